"""`setpoint-gym speed`: each part of the package beside its rival, in one run."""

import argparse
from collections.abc import Sequence

import numpy as np
from rich.console import Console
from rich.text import Text

from ..._core.checks import as_count
from ..._core.errors import MissingExtraError
from ...envs._registry import PAPER_IDS
from .. import _speed as speed
from .._report import duration, print_table
from .._scoring import EnvChoice
from .._study import provenance

_PARTS = (
    "solvers",
    "offset-free",
    "controllers",
    "batches",
    "environments",
    "sets",
    "import",
    "scaling",
)
_MAX_COPIES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "default: four of growing size for the solvers, and the paper's three for the rest"
    add("--env", action="extend", nargs="+", metavar="ID", help=about)
    add("--only", action="extend", nargs="+", choices=_PARTS, help="default: all of them")
    add("--repeats", type=int, default=20, metavar="N", help="episodes or rounds (default: 20)")
    add("--copies", type=int, default=256, metavar="N", help="for the solvers (default: 256)")


def run(args: argparse.Namespace) -> int:
    repeats, parts = as_count("--repeats", args.repeats), args.only or _PARTS
    choices = [EnvChoice.of(name, {}) for name in dict.fromkeys(args.env or PAPER_IDS)]
    console, aside = Console(highlight=False), Console(stderr=True, highlight=False)
    console.print(
        Text(f"On {provenance()['machine']['processor']}. The ratio is ours over the rival's.")
    )
    copies = as_count("--copies", args.copies, 1, _MAX_COPIES)
    for name in dict.fromkeys(args.env or speed.PLANTS) if "solvers" in parts else ():
        choice = EnvChoice.of(name, {})
        with aside.status(Text(f"timing {choice.label}"), refresh_per_second=1):
            against_solvers = list(speed.solver_rows(choice, copies))
        _show(console, f"{choice.label}, beside bare solvers", against_solvers)
    for name, loop in speed.LOOPS.items() if "offset-free" in parts else ():
        with aside.status("timing the offset-free controllers", refresh_per_second=1):
            against_solvers = list(speed.offset_free_rows(loop, repeats))
        _show(console, f"{name}, beside a bare solver", against_solvers)
    for choice in choices:
        rows: list[speed.Row] = []
        with aside.status(Text(f"timing {choice.label}"), refresh_per_second=1):
            loops = speed.closed_loops(choice, repeats) if "controllers" in parts else {}
            rows += speed.controller_rows(choice, loops) if loops else []
            rows += speed.batch_rows(choice) if "batches" in parts else []
            rows += speed.environment_rows(choice, repeats) if "environments" in parts else []
            rows += (
                speed.scaling_rows(choice) if "scaling" in parts and choice is choices[0] else []
            )
        _show(console, choice.label, rows)
        if loops:
            _show_steps(console, loops)
    rows = []
    with aside.status("timing the sets and the import", refresh_per_second=1):
        try:
            rows += speed.set_rows(repeats) if "sets" in parts else []
        except MissingExtraError as error:
            if args.only:
                raise
            aside.print(Text(f"Left out: {error}"))
        rows += speed.import_rows(repeats) if "import" in parts else []
    _show(console, "Package", rows)
    return 0


def _show(console: Console, title: str, rows: Sequence[speed.Row]) -> None:
    if rows:
        console.print(Text(title, style="bold"))
        print_table(console, ("", "ours", "rival", "its", "ratio"), [_cells(row) for row in rows])


def _show_steps(console: Console, loops: dict[str, speed.Steps]) -> None:
    rows = []
    for name, steps in loops.items():
        seconds = steps.seconds
        figures = [seconds.mean(), *np.percentile(seconds, [99, 50]), np.median(seconds[:, 0])]
        figures += [seconds.max(), steps.offline]
        rows.append([name, str(steps.horizon), *map(duration, figures)])
    print_table(
        console, ("step of", "N", "mean", "p99", "median", "first", "worst", "offline"), rows
    )


def _cells(row: speed.Row) -> list[str]:
    ours, theirs = (f"{v / 2**20:.1f} MB" if row.in_bytes else duration(v) for v in row[2:4])
    quotient = row.ours / row.theirs
    shown = f"1/{1 / quotient:.0f}" if quotient < 0.1 else f"{quotient:.3g}"
    return [row.what, ours, row.rival, theirs, shown]
