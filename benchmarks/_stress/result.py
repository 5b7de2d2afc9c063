"""What a stress test found: as an object, a text, a file and a picture."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._core.files import json_safe, replacing, write_text
from ..._version import __version__
from .._scoring import Share
from .cases import StressCase, as_record
from .maps import INK, VERDICTS, Plane, draw_plane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "setpoint-gym stress", 1
_SHARES = "ordinary_safe", "ordinary_arrives", "edge_safe", "edge_arrives"
_MAPS_IN_A_ROW = 3


@dataclass(frozen=True, eq=False, repr=False)
class StressResult:
    """What `stress` found. Printed, it is a short report.

    Each share has a `count` and a `total`, their ratio as `value`, and a 95% `interval`.
    """

    cases: tuple[StressCase, ...]
    """Failures that could have been avoided: one for each bound or fault, the plainest first."""
    stalls: tuple[StressCase, ...]
    """An episode that ended without arriving, if any. Given more time, it may have failed."""
    ordinary_safe: Share
    """The environment's own starts from which the policy completed the episode."""
    ordinary_arrives: Share
    """Those from which it also arrived."""
    edge_safe: Share
    edge_arrives: Share
    """The same two, for starts at 0.999 of the way to the edge, with an extreme setpoint."""
    without_witness: int
    """Failures for which no better inputs were found. They are in no case and in no share."""
    episodes: int
    """Those that the search played."""
    first_failure: int | None
    """How many of them it took to find a failure."""
    settings: dict[str, Any]
    """The environment's label, the seed, the budget and the tolerance."""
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
        """Write it as JSON. `evaluate` takes a stored case's seed and options as they are.

        Args:
            path: The file, which is replaced if it exists.
        """
        write_results(Path(path), {"policy": self})

    def draw(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The map of the policy's domain of attraction, as a Matplotlib figure.

        The first call plays some 2,500 more episodes.

        Args:
            path: A file to save it in. Its suffix gives the format.
        """
        return draw_maps({"": self}, None if path is None else Path(path))


def write_results(path: Path, results: Mapping[str, StressResult], **more: Any) -> None:
    """By the names of their policies."""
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
    """Side by side, for policies on one environment. Slices take a row for each policy."""
    from matplotlib.figure import Figure

    panels = [
        (name, result, index, plane)
        for name, result in results.items()
        for index, plane in enumerate(result._planes())
    ]
    slices = len(panels) // len(results)
    columns = slices if slices > 1 else min(len(panels), _MAPS_IN_A_ROW)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3.9 * columns, 6.4), 3.3 * rows + 0.7), layout="constrained")
    for number, (name, result, index, plane) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        draw_plane(axes, plane, next(iter(result.cases + result.stalls), None))
        if not index:
            held = f"safe from {result.edge_safe.count} of {result.edge_safe.total} edge starts"
            title = f"{name}\n{held}" if name else held.capitalize()
            axes.set_title(title, fontsize=10, loc="left", parse_math=False)
    if slices > 1:
        figure.suptitle("Slices through the centre, with the worst run projected", fontsize=10)
    _add_legend(figure)
    if path is not None:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=130, format=path.suffix[1:] or "png")
    return figure


def _add_legend(figure: "Figure") -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [Patch(color=colour, label=name) for name, colour in VERDICTS.items()]
    handles.append(Line2D([], [], color=INK, marker="X", label="the worst run"))
    figure.legend(
        title="The worst that happens from each start, for extreme setpoints",
        title_fontsize=9,
        handles=handles,
        loc="outside lower center",
        ncols=len(handles),
        frameon=False,
        fontsize=9,
    )
