"""The table columns and number formats of `bench`, for the terminal and the HTML report."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len

from .._scoring import Estimate
from .._study import Failures, Summary

NOTHING = "–"
"""The content of a cell that has no value."""

FAILURE_KINDS = "violated", "outside", "other"
_LONGEST_NAME_IN_TITLE = 12
"""The title "vs NAME" becomes "vs reference" if the compared policy's name is longer than this."""


class TableColumn(NamedTuple):
    title: str
    cells: list[str]

    @property
    def has_data(self) -> bool:
        return any(cell != NOTHING for cell in self.cells)


def score_columns(summary: Summary) -> list[TableColumn]:
    """Return the columns on Φ and on failures, with a cell for each policy."""
    policies = summary.policies
    digits = decimals(summary)
    reference = summary.reference or ""
    versus = reference if cell_len(reference) <= _LONGEST_NAME_IN_TITLE else "reference"
    return [
        TableColumn("Φ", [interval(each.phi, digits) for each in policies]),
        TableColumn("Φ/floor", [ratio(each.over_floor) for each in policies]),
        TableColumn(f"vs {versus}", [interval(each.difference, digits, "+") for each in policies]),
        *failure_columns([each.failures for each in policies]),
        *_count_columns(summary),
    ]


def _count_columns(summary: Summary) -> Iterator[TableColumn]:
    """Yield the columns that count violations and safety filter interventions, if they apply."""
    if summary.settings["on_violation"] == "continue":
        yield TableColumn("cost", [interval(each.cost, 1) for each in summary.policies])
    if "filter" in summary.settings:
        yield TableColumn("filtered", [share(each.intervened) for each in summary.policies])


def failure_columns(failures: Sequence[Failures]) -> list[TableColumn]:
    """Return one column for each kind of failure."""
    return [
        TableColumn(name, [share(getattr(each, name)) for each in failures])
        for name in FAILURE_KINDS
    ]


def cost_columns(summary: Summary) -> list[TableColumn]:
    """Return the columns on computing times and on the domain, with a cell for each policy."""
    policies = summary.policies
    return [
        TableColumn("mean", [duration(each.seconds.mean_step) for each in policies]),
        TableColumn("p99", [duration(each.seconds.p99_step) for each in policies]),
        TableColumn("offline", [duration(each.seconds.offline) for each in policies]),
        TableColumn("covers", [share(each.covered) for each in policies]),
        TableColumn("edge", [share(each.edge_held) for each in policies]),
    ]


def policy_names(summaries: Sequence[Summary]) -> list[str]:
    """Return the names of the policies that ran on any of the environments, in their order."""
    return list(dict.fromkeys(each.name for summary in summaries for each in summary.policies))


def decimals(summary: Summary) -> int:
    """Return the number of decimals that gives the best Φ three significant digits, up to 8."""
    best = min((policy.phi.mean for policy in summary.policies), default=1.0)
    return min(max(2 - math.floor(math.log10(best)), 0), 8) if best > 0 else 3


def interval(value: Estimate | None, digits: int, sign: str = "") -> str:
    """Return "mean ± half-width of the 95% interval", or only the mean if that is infinite."""
    if value is None:
        return NOTHING
    mean = f"{value.mean:{sign}z.{digits}f}"
    return f"{mean} ± {value.margin:.{digits}f}" if math.isfinite(value.margin) else mean


def ratio(value: float | None) -> str:
    if value is None:
        return NOTHING
    return f"{value:.2f}" if value < 100 else f"{value:.0f}"


def share(value: float | None) -> str:
    """Return a share as a percentage. Rounding never turns a share into 0% or 100%."""
    if value is None:
        return NOTHING
    if value in (0, 1):
        return f"{value:.0%}"
    if value < 0.001:
        return "<0.1%"
    if value > 0.999:
        return ">99.9%"
    return f"{value:.1%}"


def duration(seconds: float | None) -> str:
    """Return a time in µs, ms or s, with two or three digits."""
    if seconds is None:
        return NOTHING
    # A time that would be rounded to 1000 of one unit is shown in the next larger unit.
    if seconds >= 0.9995:
        unit, size = "s", 1.0
    elif seconds >= 0.9995 * 1e-3:
        unit, size = "ms", 1e-3
    else:
        unit, size = "µs", 1e-6
    digits = 1 if seconds < 9.95 * size else 0
    return f"{seconds / size:.{digits}f} {unit}"


NamedRows = tuple[list[str], list[TableColumn]]
"""A table, as a pair: the names of its rows, and the list of its columns."""


def report_tables(summary: Summary) -> dict[str, NamedRows]:
    """Return one environment's tables of scores, computing times and training seeds."""
    policies = summary.policies
    names = [each.name for each in policies]
    completed = [ratio(each.completed_over_floor) for each in policies]
    scores = [*score_columns(summary), TableColumn("Φ/floor if completed", completed)]
    mean, p99, *other_costs = cost_columns(summary)
    costs = [
        TableColumn("horizon", [str(each.horizon or NOTHING) for each in policies]),
        mean,
        p99,
        TableColumn("median", [duration(each.seconds.median_step) for each in policies]),
        TableColumn("worst", [duration(each.seconds.worst_step) for each in policies]),
        *other_costs,
    ]
    return {
        "scores": (names, [column for column in scores if column.has_data]),
        "costs": (names, [column for column in costs if column.has_data]),
        "seeds": _seed_table(summary),
    }


def _seed_table(summary: Summary) -> NamedRows:
    """Return a table with a row for each training seed of the policies that have several."""
    pooled = [policy for policy in summary.policies if len(policy.members) > 1]
    names = [f"{policy.name}, {member.name}" for policy in pooled for member in policy.members]
    members = [member for policy in pooled for member in policy.members]
    columns = [
        TableColumn("Φ", [interval(member.phi, decimals(summary)) for member in members]),
        *failure_columns([member.failures for member in members]),
    ]
    if summary.edge_episodes:
        held = [share(member.edge.value if member.edge.total else None) for member in members]
        columns.append(TableColumn("edge", held))
    return names, columns
