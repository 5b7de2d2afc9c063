"""The main table: each policy's Φ on each environment, also as Markdown and as LaTeX."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core.text import printable
from .._study import PolicySummary, Summary
from .captions import caption, foresight_note
from .latex import definitions, in_latex
from .tables import NOTHING, TableColumn, decimals, interval, policy_names, share

_FLOOR, _BEST_PLAN = "(floor)", "(best plan)"
NOTE = "Mean index with its 95% interval, the best in bold. In brackets: the episodes that failed."


class Overview(NamedTuple):
    """A table with a row for each policy and a column for each environment."""

    names: list[str]
    """The names of the rows: the policies, then the floor, and then any best plan."""
    columns: list[TableColumn]
    best: list[str | None]
    """For each column, the name of the best policy."""
    conditions: list[str]
    """Sentences under the table, on the episodes, the floor and the episodes with edge starts."""
    edges: list[TableColumn]
    """For each environment with edge starts, the share of them that each policy completed."""

    @property
    def policies(self) -> list[str]:
        """The names of the policies, which are the rows above the floor."""
        last_rows = 2 if self.names[-1] == _BEST_PLAN else 1
        return self.names[:-last_rows]

    @staticmethod
    def of(summaries: Sequence[Summary]) -> "Overview":
        names = policy_names(summaries)
        has_plans = any(summary.best_plan is not None for summary in summaries)
        last_rows = [_FLOOR, _BEST_PLAN] if has_plans else [_FLOOR]
        columns = []
        edges = []
        for summary in summaries:
            cells = {each.name: _cell(each, summary) for each in summary.policies}
            column = [cells.get(name, NOTHING) for name in names]
            lowest = [summary.floor, summary.best_plan] if has_plans else [summary.floor]
            for least in lowest:
                column.append(NOTHING if least is None else f"{least.mean:.{decimals(summary)}f}")
            columns.append(TableColumn(summary.name, column))
            if summary.edge_episodes:
                held = {each.name: share(each.edge_held) for each in summary.policies}
                edges.append(TableColumn(summary.name, [held.get(name, NOTHING) for name in names]))
        best = [summary.best for summary in summaries]
        return Overview([*names, *last_rows], columns, best, _conditions(summaries), edges)

    def markdown(self) -> str:
        """Return the table and its notes as Markdown."""
        rows = self._rows(_in_markdown, "**{}**")
        lines = [f"| {' | '.join(row)} |" for row in rows]
        lines.insert(1, "|---" * len(rows[0]) + "|")
        return "\n".join([*lines, "", NOTE, *map(_in_markdown, self.conditions), ""])

    def latex(self) -> str:
        """Return the table as LaTeX, with its notes as comments. It needs the package booktabs."""
        head, *body = (" & ".join(row) + r" \\" for row in self._rows(in_latex, r"\textbf{{{}}}"))
        opening = rf"\begin{{tabular}}{{l{'r' * len(self.columns + self.edges)}}}"
        notes = [f"% {line}" for line in (NOTE, *self.conditions)]
        body.insert(len(self.policies), r"\midrule")
        lines = [opening, r"\toprule", head, r"\midrule", *body]
        table = "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
        return "\n".join([*notes, *definitions(table), table])

    def _rows(self, escaped: Callable[[str], str], bold: str) -> list[list[str]]:
        """Return the header and the rows. `bold` is the format of each column's best cell."""
        titles = [column.title for column in self.columns]
        titles += [f"edge on {column.title}" for column in self.edges]
        rows = [["policy", *(escaped(printable(title)) for title in titles)]]
        for row, name in enumerate(self.names):
            cells = []
            for column, best in zip(self.columns, self.best, strict=True):
                cell = escaped(column.cells[row])
                cells.append(bold.format(cell) if name == best else cell)
            for column in self.edges:
                # The floor and the best plan have no results for edge starts.
                cells.append(escaped(column.cells[row] if row < len(column.cells) else NOTHING))
            rows.append([escaped(printable(name)), *cells])
        return rows


def _conditions(summaries: Sequence[Summary]) -> list[str]:
    """Return the notes for the main table, on the episodes, the floor and the edge starts."""
    conditions = [
        f"{where or 'Each'}: {text}."
        for where, text in _grouped(summaries, lambda summary: caption(summary)[0])
    ]
    conditions += [
        f"{where}: {text}" if where else text for where, text in _grouped(summaries, foresight_note)
    ]
    if counts := {summary.edge_episodes for summary in summaries} - {0}:
        conditions.append(
            f"Edge: the share of {max(counts)} further episodes, from near the edge of the "
            "recoverable set and with extreme setpoints, that were completed."
        )
    return list(map(printable, conditions))


def _grouped(
    summaries: Sequence[Summary], text_of: Callable[[Summary], str | None]
) -> list[tuple[str, str]]:
    """Group the environments by `text_of(summary)`, and return pairs (their names, the text).

    The names are an empty string if all environments have the same text.
    """
    alike: dict[str | None, list[str]] = {}
    for summary in summaries:
        alike.setdefault(text_of(summary), []).append(summary.name)
    return [
        (", ".join(names) if len(alike) > 1 else "", text) for text, names in alike.items() if text
    ]


def _cell(policy: PolicySummary, summary: Summary) -> str:
    phi = interval(policy.phi, decimals(summary))
    return f"{phi} {failure_note(policy, summary)}".rstrip()


def failure_note(policy: PolicySummary, summary: Summary) -> str:
    """Return the share of failed episodes in brackets, or an empty string if no episode failed."""
    failed = policy.failures.total
    if not failed:
        return ""
    if summary.settings["on_violation"] == "continue":
        return f"({share(failed)}, cost {policy.cost.mean:.3g})"
    return f"({share(failed)})"


def _in_markdown(text: str) -> str:
    """Escape the characters that have a meaning in Markdown."""
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)
