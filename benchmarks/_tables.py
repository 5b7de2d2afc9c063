"""The columns and sentences that the terminal and the report share, and the terminal's tables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ._statistics import Estimate
from ._summary import Failures, Summary

NOTHING = "–"
LEGEND = (
    "Lower Φ is better; ± is a 95% interval. Differences are paired by episode. An episode fails "
    "if it violated X, began outside the policy's domain, or ended on any other fault, and then "
    "scores the largest Φ that the constraints allow. Median and p99 are times per step."
)
_NAME_WIDTH = 12


class Column(NamedTuple):
    title: str
    cells: list[str]


def score_columns(summary: Summary) -> list[Column]:
    policies = summary.policies
    digits = decimals(summary)
    reference = summary.reference or ""
    versus = reference if cell_len(reference) <= 12 else "first"
    return [
        Column("Φ", [interval(each.phi, digits) for each in policies]),
        Column("Φ/floor", [ratio(each.over_floor) for each in policies]),
        Column(f"vs {versus}", [interval(each.difference, digits, "+") for each in policies]),
        *failure_columns([each.failures for each in policies]),
    ]


def failure_columns(failures: Sequence[Failures]) -> list[Column]:
    return [
        Column(name, [share(getattr(each, name)) for each in failures])
        for name in ("violated", "outside", "other")
    ]


def cost_columns(summary: Summary) -> list[Column]:
    policies = summary.policies
    return [
        Column("median", [duration(each.seconds.median_step) for each in policies]),
        Column("p99", [duration(each.seconds.p99_step) for each in policies]),
        Column("offline", [duration(each.seconds.offline) for each in policies]),
        Column("covers", [share(each.covered) for each in policies]),
    ]


def caption(summary: Summary) -> tuple[str, str]:
    """The episodes, and the range of the scores."""
    settings = summary.settings
    parts = [
        f"{summary.episodes} episode{'s' * (summary.episodes > 1)} of {summary.steps} steps",
        f"{'switching' if settings['switch_probability'] else 'fixed'} setpoints",
    ]
    if settings["disturbance"] is not None:
        size, mode = 100 * settings["disturbance_share"], settings["disturbance_mode"]
        parts.append(f"disturbed by {size:g}% of the half-ranges ({mode})")
    scale = f"a failed episode scores {summary.failure_score:.4g}"
    if summary.floor is not None:
        scale = f"floor {summary.floor.mean:.{decimals(summary)}f}, {scale}"
    return ", ".join(parts), (
        "Φ scaled by the ranges, " if settings["scaled_error"] else ""
    ) + scale


def notes(summary: Summary) -> list[str]:
    """What went wrong. Policies that are missing for one reason share a line."""
    missing: dict[str, list[str]] = {}
    for name, reason in summary.unavailable.items():
        missing.setdefault(reason, []).append(name)
    return summary.problems + [
        f"Not run: {', '.join(names)}: {why}" for why, names in missing.items()
    ]


def decimals(summary: Summary) -> int:
    """Enough for three significant digits of the best score."""
    best = min((policy.phi.mean for policy in summary.policies), default=1.0)
    return min(max(2 - math.floor(math.log10(best)), 0), 8) if best > 0 else 3


def interval(value: Estimate | None, digits: int, sign: str = "") -> str:
    if value is None:
        return NOTHING
    mean = f"{value.mean:{sign}z.{digits}f}"
    return f"{mean} ± {value.margin:.{digits}f}" if math.isfinite(value.margin) else mean


def ratio(value: float | None) -> str:
    return NOTHING if value is None else f"{value:.{2 if value < 100 else 0}f}"


def share(value: float | None) -> str:
    """Only none is 0% and only all is 100%."""
    if value is None:
        return NOTHING
    if value in (0, 1):
        return f"{value:.0%}"
    return "<0.1%" if value < 0.001 else ">99.9%" if value > 0.999 else f"{value:.1%}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    unit, size = "µs", 1e-6
    for larger in (("ms", 1e-3), ("s", 1.0)):
        if seconds >= 0.9995 * larger[1]:
            unit, size = larger
    return f"{seconds / size:.{1 if seconds < 9.95 * size else 0}f} {unit}"


def show(console: Console, summaries: Sequence[Summary]) -> None:
    """One table for each environment, or more where the terminal is too narrow for one."""
    for summary in summaries:
        episodes, scale = caption(summary)
        console.print(Text.assemble((summary.name, "bold"), f": {episodes}"))
        console.print(Text(scale, "dim"))
        names = [policy.name for policy in summary.policies]
        scores, costs = score_columns(summary), cost_columns(summary)
        room = console.width - min(max(map(cell_len, ["policy", *names])), _NAME_WIDTH)
        parts = [scores + costs]
        if _width(scores + costs) > room:
            split = len(scores) if _width(scores) <= room else 3
            parts = [scores[:split], scores[split:] + costs]
        for index, columns in enumerate(parts if names else ()):
            if index:
                console.print()
            console.print(_table(names, columns, console.width))
        for line in summary.findings:
            console.print(Text(line))
        for line in notes(summary):
            console.print(Text(line, "yellow"))
        console.print()
    console.print(Text(LEGEND, "dim"))


def _width(columns: Sequence[Column]) -> int:
    return sum(2 + max(map(cell_len, [column.title, *column.cells])) for column in columns)


def _table(names: Sequence[str], columns: Sequence[Column], width: int) -> Table:
    """Long names fold, so that no figure is cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column("policy", overflow="fold", max_width=max(width - _width(columns), 6))
    for column in columns:
        table.add_column(Text(column.title), justify="right", overflow="fold")
    for row in zip(names, *(column.cells for column in columns), strict=True):
        table.add_row(*map(Text, row))
    return table
