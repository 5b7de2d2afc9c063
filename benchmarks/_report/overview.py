"""The main table: each policy's Φ on each environment, also as Markdown and as LaTeX."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core.text import printable
from .._study import PolicySummary, Summary
from .tables import NOTHING, TableColumn, best_row, decimals, interval, share

_FLOOR = "(floor)"
NOTE = "Mean index with its 95% interval, the best in bold. In brackets: the episodes that failed."
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "*": "{*}",
    NOTHING: "--",
}


class Overview(NamedTuple):
    names: list[str]
    columns: list[TableColumn]
    best: list[str | None]
    """For each column, the name of the best policy."""

    @staticmethod
    def of(summaries: Sequence[Summary]) -> "Overview":
        names = list(dict.fromkeys(each.name for summary in summaries for each in summary.policies))
        columns = []
        for summary in summaries:
            digits = decimals(summary)
            cells = {each.name: _cell(each, digits) for each in summary.policies}
            floor = NOTHING if summary.floor is None else f"{summary.floor.mean:.{digits}f}"
            columns.append(
                TableColumn(summary.name, [*(cells.get(name, NOTHING) for name in names), floor])
            )
        return Overview([*names, _FLOOR], columns, list(map(best_row, summaries)))

    def markdown(self) -> str:
        rows = self._rows(lambda text: re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text), "**{}**")
        lines = [f"| {' | '.join(row)} |" for row in rows]
        lines.insert(1, "|---" * len(rows[0]) + "|")
        return "\n".join([*lines, "", NOTE, ""])

    def latex(self) -> str:
        """It needs the package booktabs."""
        head, *body, floor = (
            " & ".join(row) + r" \\" for row in self._rows(_in_latex, r"\textbf{{{}}}")
        )
        opening = rf"\begin{{tabular}}{{l{'r' * len(self.columns)}}}"
        lines = [f"% {NOTE}", opening, r"\toprule", head, r"\midrule", *body, r"\midrule", floor]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def _rows(self, escaped: Callable[[str], str], bold: str) -> list[list[str]]:
        rows = [["policy", *(escaped(printable(column.title)) for column in self.columns)]]
        for row, name in enumerate(self.names):
            cells = [
                (bold if name == best else "{}").format(escaped(column.cells[row]))
                for column, best in zip(self.columns, self.best, strict=True)
            ]
            rows.append([escaped(printable(name)), *cells])
        return rows


def _cell(policy: PolicySummary, digits: int) -> str:
    failed = sum(vars(policy.failures).values())
    return interval(policy.phi, digits) + (f" ({share(round(failed, 9))})" if failed else "")


def _in_latex(text: str) -> str:
    return "".join(_LATEX.get(each) or "\\" * (each in "&%$#_{}") + each for each in text)
