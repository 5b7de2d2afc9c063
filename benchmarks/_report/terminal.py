"""The results of `bench` as tables that fit the width of the terminal."""

from collections.abc import Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._study import Summary
from .captions import caption, foresight_note, join_with_and, legend, notes
from .overview import Overview, failure_note
from .tables import (
    FAILURE_KINDS,
    NOTHING,
    TableColumn,
    cost_columns,
    decimals,
    score_columns,
    share,
)

_NARROWING_ORDER = (
    "offline", "p99", "covers", "failures by kind", "Φ/floor", "mean", "difference", "filtered",
    "edge",
)  # fmt: skip
"""The columns that are dropped or merged, in this order, until a table fits the terminal.

Φ, the total of the failures, and the count of violations always stay.
"""

_LONGEST_WHOLE_NAME = 20
"""A policy's name with more characters than this is folded, so that it displaces no column."""

_NARROWEST_NAMES = 6
"""The column of names is never narrower than its title, "policy"."""

_GAP = 2
"""The spaces between two columns."""


def print_summaries(console: Console, summaries: Sequence[Summary]) -> None:
    """Print one table for each environment, an overview if there are several, and the legend."""
    given_up: set[str] = set()
    for summary in summaries:
        given_up.update(_print_environment(console, summary))
    if len(summaries) > 1:
        _print_overview(console, summaries)
    sentences = [legend(summaries), "Empty columns, and failures that are all 0%, are left out."]
    if given_up:
        in_order = [name for name in _NARROWING_ORDER if name in given_up]
        sentences.append(
            f"To fit the terminal, tables also leave out, in this order: "
            f"{join_with_and(in_order)}. "
            "With --out DIR, report.html and results.json have all of these."
        )
    console.print(Text(" ".join(sentences), "dim"))


def _print_environment(console: Console, summary: Summary) -> list[str]:
    """Print one environment's results, and return the names of the columns that did not fit."""
    episodes, scale = caption(summary)
    console.print(Text.assemble((summary.name, "bold"), f": {episodes}"))
    console.print(Text(scale, "dim"))
    if sentence := foresight_note(summary):
        console.print(Text(sentence, "dim"))
    given_up: list[str] = []
    if summary.policies:
        names = TableColumn("policy", [policy.name for policy in summary.policies])
        columns, given_up = _fitting_columns(summary, _room_beside(names, console.width))
        console.print(_table(names, columns, console.width))
    for line in summary.findings:
        console.print(Text(line))
    for line in notes(summary):
        console.print(Text(line, "yellow"))
    console.print()
    return given_up


def _fitting_columns(summary: Summary, room: int) -> tuple[list[TableColumn], list[str]]:
    """Return the columns that fit into `room` characters, and the names of those left out."""
    columns = [
        column
        for column in score_columns(summary) + cost_columns(summary)
        if column.has_data and not _is_unused_failure_kind(column)
    ]
    given_up = []
    for name in _NARROWING_ORDER:
        if _width(columns) <= room:
            break
        narrower = _without(name, columns, summary)
        if len(narrower) < len(columns):
            columns = narrower
            given_up.append(name)
    return columns, given_up


def _is_unused_failure_kind(column: TableColumn) -> bool:
    return column.title in FAILURE_KINDS and all(cell == "0%" for cell in column.cells)


def _without(name: str, columns: list[TableColumn], summary: Summary) -> list[TableColumn]:
    """Return the columns without the one called `name`, an entry of `_NARROWING_ORDER`.

    The entry "failures by kind" merges the columns of failures into one.
    """
    if name == "difference":
        return [column for column in columns if not column.title.startswith("vs ")]
    if name != "failures by kind":
        return [column for column in columns if column.title != name]
    # The kinds of failure stand side by side, and one column with their sum takes their place.
    kinds = [index for index, column in enumerate(columns) if column.title in FAILURE_KINDS]
    if not kinds:
        return columns
    failed = TableColumn("failed", [share(policy.failures.total) for policy in summary.policies])
    return [*columns[: kinds[0]], failed, *columns[kinds[-1] + 1 :]]


def _print_overview(console: Console, summaries: Sequence[Summary]) -> None:
    """Print tables of policies by environments, for Φ and for the edge starts completed."""
    overview = Overview.of(summaries)
    numbers = {summary.name: f"({number})" for number, summary in enumerate(summaries, 1)}

    heading = "Φ on each environment, with the share of failed episodes; * is the best"
    console.print(Text(heading, "bold"))
    layouts = [
        [
            _phi_column(overview, index, summary, separator)
            for index, summary in enumerate(summaries)
        ]
        for separator in (None, " ", "\n")
    ]
    uses_numbers = _print_by_environment(console, overview.names, "Φ", layouts, numbers)
    if any(column.has_data for column in overview.edges):
        console.print(Text("The share of edge starts held on each environment", "bold"))
        if _print_by_environment(console, overview.policies, "edge", [overview.edges], numbers):
            uses_numbers = True
    if uses_numbers:
        for name, number in numbers.items():
            console.print(Text(f"{number} {name}"))
        console.print()


def _phi_column(
    overview: Overview, index: int, summary: Summary, separator: str | None
) -> TableColumn:
    """Return the overview's column for one environment, with a star at the best policy.

    With a `separator` the column is narrower. It then has no intervals, which the environment's
    own table shows, and the separator stands between Φ and the share of failed episodes.
    """
    cells = list(overview.columns[index].cells)
    for policy in summary.policies:
        row = overview.names.index(policy.name)
        if separator is not None:
            phi = f"{policy.phi.mean:.{decimals(summary)}f}"
            cells[row] = f"{phi}{separator}{failure_note(policy, summary)}".rstrip()
        if policy.name == summary.best:
            cells[row] = f"* {cells[row]}"
    return TableColumn(summary.name, cells)


def _print_by_environment(
    console: Console,
    row_names: list[str],
    quantity: str,
    layouts: list[list[TableColumn]],
    numbers: dict[str, str],
) -> bool:
    """Print the first of the `layouts` that fits the terminal.

    A layout is a version of the table, with one column for each environment. The environments'
    names are replaced by their `numbers` if they are too wide as titles. If no layout fits, each
    environment gets a separate table. Returns whether numbers were printed.
    """
    for layout in layouts:
        names, named = _without_empty_cells(row_names, layout)
        numbered = [TableColumn(numbers[column.title], column.cells) for column in named]
        for columns in (named, numbered):
            if _width(columns) <= _room_beside(names, console.width):
                console.print(_table(names, columns, console.width), "")
                return columns is numbered
    for column in [each for each in layouts[0] if each.has_data]:
        console.print(Text(column.title))
        names, columns = _without_empty_cells(row_names, [TableColumn(quantity, column.cells)])
        console.print(_table(names, columns, console.width), "")
    return False


def _without_empty_cells(
    row_names: list[str], columns: list[TableColumn]
) -> tuple[TableColumn, list[TableColumn]]:
    """Return the column of names and the other columns, without empty rows or empty columns."""
    rows = [
        row
        for row in range(len(row_names))
        if any(column.cells[row] != NOTHING for column in columns)
    ]
    kept = [
        TableColumn(column.title, [column.cells[row] for row in rows])
        for column in columns
        if column.has_data
    ]
    return TableColumn("policy", [row_names[row] for row in rows]), kept


def _room_beside(names: TableColumn, width: int) -> int:
    """Return how many of the terminal's `width` characters remain beside the column of names."""
    return width - min(_column_width(names), _LONGEST_WHOLE_NAME)


def _width(columns: Sequence[TableColumn]) -> int:
    """Return the characters that the columns take, including the gap before each."""
    return sum(_GAP + _column_width(column) for column in columns)


def _column_width(column: TableColumn) -> int:
    texts = [column.title, *column.cells]
    return max(cell_len(line) for text in texts for line in text.split("\n"))


def _table(names: TableColumn, columns: Sequence[TableColumn], width: int) -> Table:
    """Return a table in which long names are folded, so that no number is cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    room_for_names = max(width - _width(columns), _NARROWEST_NAMES)
    table.add_column(names.title, overflow="fold", max_width=room_for_names)
    for column in columns:
        table.add_column(Text(column.title), justify="right", overflow="fold")
    for row in zip(names.cells, *(column.cells for column in columns), strict=True):
        table.add_row(*map(Text, row))
    return table


def print_table(console: Console, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table and an empty line. The first cell of each row is the row's name."""
    names, *columns = (
        TableColumn(title, cells) for title, *cells in zip(header, *rows, strict=True)
    )
    console.print(_table(names, columns, console.width), "")
