"""`setpoint-gym speed`: each part of the package beside its rival, in one run."""

import argparse
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..controllers import VectorSafetyFilter
from ..envs._catalogue import named_plant
from ..envs._registry import PAPER_IDS
from ..sets import MissingExtraError
from ..sets._checks import as_count
from . import _speed_rivals as timed
from ._options import EnvChoice
from ._results import provenance
from ._speed_controllers import Steps, batched, closed_loops, through_cvxpy
from ._tables import NOTHING, duration

_PARTS = ("controllers", "environments", "sets", "import", "scaling")
_LONG = 30
"""From this horizon on, MPCT is expected to take twice the layered MPC's time."""


class Row(NamedTuple):
    what: str
    rival: str
    ours: float
    theirs: float
    limit: float | None
    """The target for ours / theirs."""
    in_bytes: bool = False

    def cells(self) -> list[str]:
        values = (self.ours, self.theirs)
        shown = [f"{v / 2**20:.1f} MB" if self.in_bytes else duration(v) for v in values]
        ratio = self.ours / self.theirs
        verdict = NOTHING
        if self.limit is not None:
            verdict = f"{'met' if ratio <= self.limit else 'MISSED'}: ≤ {_ratio(self.limit)}"
        return [self.what, shown[0], self.rival, shown[1], _ratio(ratio), verdict]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--env", action="extend", nargs="+", metavar="ID", help="default: the paper's three"
    )
    parser.add_argument(
        "--only", action="extend", nargs="+", choices=_PARTS, help="default: all of them"
    )
    parser.add_argument(
        "--repeats", type=int, default=20, metavar="N", help="episodes or rounds (default: 20)"
    )


def run(args: argparse.Namespace) -> int:
    repeats, parts = as_count("--repeats", args.repeats), args.only or _PARTS
    choices = [EnvChoice.of(name, {}) for name in dict.fromkeys(args.env or PAPER_IDS)]
    console, aside = Console(highlight=False), Console(stderr=True, highlight=False)
    console.print(
        Text(f"On {provenance()['machine']['processor']}. The ratio is ours over the rival's.")
    )
    for choice in choices:
        rows: list[Row] = []
        with aside.status(Text(f"timing {choice.label}"), refresh_per_second=1):
            loops = closed_loops(choice, repeats) if "controllers" in parts else {}
            rows += _controllers(choice, loops) if loops else []
            rows += _environments(choice, repeats) if "environments" in parts else []
            rows += _scaling(choice) if "scaling" in parts and choice is choices[0] else []
        _show(console, choice.label, rows)
        if loops:
            _show_steps(console, loops)
    rows = []
    with aside.status("timing the sets and the import", refresh_per_second=1):
        try:
            rows += _sets(repeats) if "sets" in parts else []
        except MissingExtraError as error:
            if args.only:
                raise
            aside.print(Text(f"Left out: {error}"))
        if "import" in parts:
            ours, theirs = timed.race(
                [*map(timed.importing, ("setpoint_gym", "gymnasium"))], repeats
            )
            rows.append(Row("import setpoint_gym", "gymnasium", ours, theirs, 1.5))
    _show(console, "Package", rows)
    return 0


def _controllers(choice: EnvChoice, loops: dict[str, Steps]) -> Iterator[Row]:
    median = {name: float(np.median(steps.seconds)) for name, steps in loops.items()}
    paper = choice.env_id in PAPER_IDS
    if (rival := through_cvxpy(choice, loops["layered"].observations)) is not None:
        batch = batched(choice)
        yield Row("layered control", "cvxpy, ECOS", median["layered"], rival, _if(paper, 1 / 80))
        for what, value in (("median", np.median(batch)), ("mean", batch.mean())):
            limit = _if(paper and what == "median", 1 / 500)
            yield Row(f"predict on 1,024, {what}", "cvxpy, ECOS", float(value), rival, limit)
    yield Row("agile control", "layered", median["agile"], median["layered"], _if(paper, 2))
    for name in ("mpct-long", "mpct-equality"):
        limit = _if(loops[name].horizon >= _LONG, 0.5)
        yield Row("layered control", name, median["layered"], median[name], limit)


def _environments(choice: EnvChoice, repeats: int) -> Iterator[Row]:
    paper, count = choice.env_id in PAPER_IDS, timed.COPIES
    single = [timed.single_steps(env) for env in (choice.make(), gym.make("Pendulum-v1"))]
    ours, theirs = timed.race(single, repeats)
    yield Row("env.step", "Pendulum-v1", ours, theirs, _if(paper, 1))
    vectors = [choice.make_vec(count), gym.make_vec("CartPole-v1", count, "vector_entry_point")]
    guarded = VectorSafetyFilter(choice.make_vec(count))
    vectors += [guarded] if guarded.representation == "explicit" else []
    bare, rival, *filtered = timed.race([timed.vector_steps(envs) for envs in vectors], repeats)
    yield Row("vector step of 4,096", "CartPole-v1", bare, rival, _if(paper, 1))
    for seconds in filtered:
        yield Row("the same, filtered", "unfiltered", seconds, bare, _if(paper, 5))


def _scaling(choice: EnvChoice) -> Iterator[Row]:
    runs = [timed.controlled(choice, *size) for size in ((200, 200), (200, 2000), (2000, 200))]
    base, longer, wider = timed.race(runs, 1)
    yield Row("layered run, 10× steps", "200 × 200", longer, base, 10)
    yield Row("layered run, 10× copies", "200 × 200", wider, base, 10)
    yield Row("memory at 1M steps", "at 0.5M", *timed.memory(choice), None, in_bytes=True)


def _sets(repeats: int) -> Iterator[Row]:
    plant = named_plant("DoubleIntegratorTransposed")
    (theirs,) = timed.race([timed.projected_sets(plant)], 1 + repeats // 10)
    (ours,) = timed.race([timed.our_sets(plant)], repeats)
    yield Row("all controllable sets", "polytope", ours, theirs, 1 / 50)


def _show(console: Console, title: str, rows: Sequence[Row]) -> None:
    if rows:
        console.print(Text(title, style="bold"), end="")
        header = ("", "ours", "rival", "its", "ratio", "target")
        _print(console, header, [row.cells() for row in rows])


def _show_steps(console: Console, loops: dict[str, Steps]) -> None:
    rows = []
    for name, steps in loops.items():
        seconds = steps.seconds
        figures = [*np.percentile(seconds, [50, 99]), seconds.mean(), np.median(seconds[:, 0])]
        figures += [seconds.max(), steps.offline]
        rows.append([name, str(steps.horizon), *map(duration, figures)])
    _print(console, ("step of", "N", "median", "p99", "mean", "first", "worst", "offline"), rows)


def _print(console: Console, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1))
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="right" if index else "left")
    for row in rows:
        table.add_row(*map(Text, row))
    console.print(table)


def _if(applies: bool, limit: float) -> float | None:
    return limit if applies else None


def _ratio(value: float) -> str:
    return f"1/{1 / value:.0f}" if value < 0.1 else f"{value:.3g}"
