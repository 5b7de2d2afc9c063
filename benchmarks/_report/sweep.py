"""A figure of each policy's Φ and failure rate against the size of one kind of uncertainty."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..._core.text import printable
from .._study import Summary
from .figures import line_arguments, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLOSE_UP_FACTOR = 1.6
"""The close-up panel shows Φ up to this many times the best policy's Φ in the hardest setting."""


def sweep_figure(key: str, summaries: Sequence[Summary]) -> "Figure":
    """Return three panels: Φ, a close-up of the best policies, and the share of failures.

    `key` is the entry of `uncertainty` that varies, such as `load`. Each summary holds the results
    for one of its values.
    """
    figure = new_figure(figsize=(11, 3.6), layout="constrained")
    scores, close_up, failures = figure.subplots(1, 3, sharex=True)
    points: dict[str, list[tuple[float, float, float]]] = {}
    floors = []
    for summary in summaries:
        level = summary.settings["uncertainty"][key]
        if summary.floor is not None:
            floors.append((level, summary.floor.mean))
        for policy in summary.policies:
            failed = 100 * policy.failures.total
            points.setdefault(policy.name, []).append((level, policy.phi.mean, failed))
    lines = []
    for index, rows in enumerate(points.values()):
        levels, phis, shares = zip(*rows, strict=True)
        style = {"marker": "o", "markersize": 4, **line_arguments(index)}
        lines += scores.plot(levels, phis, **style)
        close_up.plot(levels, phis, **style)
        failures.plot(levels, shares, **style)
    if floors:
        lines += scores.plot(*zip(*floors, strict=True), color="black", ls=(0, (1, 1)), lw=2.5)
    scores.set(xlabel=key, ylabel="Φ, failures included", yscale="log")
    close_up.set(xlabel=key, ylabel="Φ of the leaders", ylim=_near_the_best(summaries))
    failures.set_yscale("symlog", linthresh=1, linscale=0.5)
    failures.set(xlabel=key, ylabel="failed episodes [%]", ylim=(-0.2, 130))
    failures.yaxis.set_major_formatter("{x:g}")
    names = [printable(name) for name in points]
    if floors:
        names.append("floor")
    for text in figure.legend(lines, names, loc="outside right upper").get_texts():
        text.set_parse_math(False)
    return figure


def _near_the_best(summaries: Sequence[Summary]) -> tuple[float, float] | None:
    """Return the range of Φ that the close-up shows, or None if Matplotlib should choose it."""
    bests = [min(each.phi.mean for each in s.policies) for s in summaries if s.policies]
    return (0.95 * min(bests), _CLOSE_UP_FACTOR * max(bests)) if any(bests) else None
