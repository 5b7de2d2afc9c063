"""The result of a stress test, with its report, its JSON file and its figure."""

import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._core.files import atomic_write, json_safe, write_text
from ..._version import __version__
from .._scoring import Share
from .cases import StressCase, as_record
from .drawing import add_legend, draw_plane
from .maps import Plane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "setpoint-gym stress"
VERSION = 1
_SHARES = "ordinary_safe", "ordinary_arrives", "edge_safe", "edge_arrives"
_MAPS_IN_A_ROW = 3


@dataclass(frozen=True, eq=False, repr=False)
class StressResult:
    """The result of `stress`. Printing it gives a short report.

    `ordinary_safe`, `ordinary_arrives`, `edge_safe` and `edge_arrives` are shares of episodes. Each
    has a `count`, a `total`, their ratio as `value`, and a 95% confidence `interval`. The ordinary
    starts take 7% of the budget, and the edge starts 10%.
    """

    cases: tuple[StressCase, ...]
    """Up to five avoidable failures, the simplest first.

    There is one for each bound that was broken, and one for each other outcome of a failed episode.
    """
    stalls: tuple[StressCase, ...]
    """At most one episode in which the policy did not arrive at its setpoint.

    If the episode was extended to give the policy more time, the policy may have failed in the
    extra steps.
    """
    ordinary_safe: Share
    """The share of ordinary starts from which the policy completed the episode."""
    ordinary_arrives: Share
    """The share of ordinary starts from which the policy was safe and reached its setpoint."""
    edge_safe: Share
    """The share of edge starts, each with an extreme setpoint, from which the policy completed the
    episode. An edge start lies at 0.999 of the way to the edge of the recoverable set."""
    edge_arrives: Share
    """The share of edge starts from which the policy was safe and reached its setpoint."""
    without_witness: int
    """The number of failures for which a witness was sought and not found.

    Such failures may have been unavoidable, so they are not among `cases`. Under uncertainty they
    are also left out of `edge_safe` and the other three shares.
    """
    episodes: int
    """The number of episodes that the search played."""
    first_failure: int | None
    """The number of episodes up to the first avoidable failure, or None if `cases` is empty."""
    settings: dict[str, Any]
    """The environment's ID, the episode length, the seed, the budget and the tolerance."""
    _planes: Callable[[], list[Plane]] = field(default=list)

    def __str__(self) -> str:
        lines = [
            f"Ordinary starts: safe from {self.ordinary_safe}, arrives from "
            f"{self.ordinary_arrives}.",
            f"Edge starts: safe from {self.edge_safe}, arrives from {self.edge_arrives}.",
        ]
        if self.without_witness:
            lines.append(
                f"Counted apart: {self.without_witness} failures for which no better inputs were "
                "found, so they may have been unavoidable."
            )
        if not self.cases:
            lines.append(
                f"No avoidable failure was found in {self.episodes:,} episodes of up to "
                f"{self.settings['episode_steps']} steps. That is no proof that there is none."
            )
        return "\n\n".join(["\n".join(lines), *map(str, self.cases + self.stalls)])

    def __repr__(self) -> str:
        return (
            f"<StressResult: {len(self.cases)} cases in {self.episodes:,} episodes, safe from "
            f"{self.edge_safe.value:.1%} of the edge starts>"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file.

        The file has the `seed` and the `options` of each failure, which can be passed to `evaluate`
        unchanged.

        Args:
            path: The file to write. An existing file is replaced.
        """
        write_results(Path(path), {"policy": self})

    def draw(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Return a Matplotlib figure with a map of the policy's domain of attraction.

        The first call plays up to about 2,500 more episodes.

        Args:
            path: A file in which to save the figure. The suffix of the name gives the format.
        """
        return draw_maps({"": self}, None if path is None else Path(path))


def write_results(path: Path, results: Mapping[str, StressResult], **more: Any) -> None:
    """Write results, keyed by the names of their policies, to one JSON file.

    The keywords in `more` become further keys of the file.
    """
    records = [{"policy": name} | _as_record(result) for name, result in results.items()]
    content = {"format": FORMAT, "version": VERSION, "setpoint_gym": __version__}
    text = json.dumps(json_safe(content | more | {"results": records}), indent=1, allow_nan=False)
    write_text(path, text + "\n")


def _as_record(result: StressResult) -> dict[str, Any]:
    record = dict(result.settings)
    for name in _SHARES:
        share: Share = getattr(result, name)
        record[name] = {"count": share.count, "total": share.total, "interval": [*share.interval]}
    for name in ("without_witness", "episodes", "first_failure"):
        record[name] = getattr(result, name)
    record["cases"] = [as_record(case) for case in result.cases]
    record["stalls"] = [as_record(case) for case in result.stalls]
    return record


def draw_maps(results: Mapping[str, StressResult], path: Path | None) -> "Figure":
    """Return a figure with the domains of attraction of several policies on one environment.

    If a map consists of several slices, each policy gets a row. The figure is saved if a `path` is
    given.
    """
    from matplotlib.figure import Figure

    panels = [
        (name, result, index, plane)
        for name, result in results.items()
        for index, plane in enumerate(result._planes())
    ]
    slices = len(panels) // len(results)
    columns = slices if slices > 1 else min(len(panels), _MAPS_IN_A_ROW)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(3.9 * columns, 6.4), 3.3 * rows + 0.7), layout="constrained")
    for number, (name, result, index, plane) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        worst = next(iter(result.cases + result.stalls), None)
        draw_plane(axes, plane, worst)
        if index == 0:
            held = f"safe from {result.edge_safe.count} of {result.edge_safe.total} edge starts"
            title = f"{name}\n{held}" if name else held.capitalize()
            axes.set_title(title, fontsize=10, loc="left", parse_math=False)
    if slices > 1:
        figure.suptitle("Slices through the centre, with a failing episode projected", fontsize=10)
    add_legend(figure)
    if path is not None:
        with atomic_write(path) as temporary:
            figure.savefig(temporary, dpi=130, format=path.suffix[1:] or "png")
    return figure
