"""Each policy's score and failure rate against a level of uncertainty."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..._core.text import printable
from .._study import Summary
from .figures import drawn_as, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sweep_figure(key: str, summaries: Sequence[Summary]) -> "Figure":
    figure = new_figure(figsize=(9.5, 3.4), layout="constrained")
    scores, failures = figure.subplots(1, 2, sharex=True)
    points: dict[str, list[tuple[float, float, float]]] = {}
    floors = []
    for summary in summaries:
        level = summary.settings["uncertainty"][key]
        floors += [] if summary.floor is None else [(level, summary.floor.mean)]
        for policy in summary.policies:
            failed = 100 * policy.failures.total
            points.setdefault(policy.name, []).append((level, policy.phi.mean, failed))
    lines = []
    for index, rows in enumerate(points.values()):
        levels, phis, shares = zip(*rows, strict=True)
        lines += scores.plot(levels, phis, marker="o", markersize=4, **drawn_as(index))
        failures.plot(levels, shares, marker="o", markersize=4, **drawn_as(index))
    if floors:
        lines += scores.plot(*zip(*floors, strict=True), "k--")
    scores.set(xlabel=key, ylabel="Φ, failures included", yscale="log")
    failures.set(xlabel=key, ylabel="failed episodes [%]")
    names = [*map(printable, points), "floor"][: len(lines)]
    for text in figure.legend(lines, names, loc="outside right upper").get_texts():
        text.set_parse_math(False)
    return figure
