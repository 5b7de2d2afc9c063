"""The learning curve: how an agent in training is scored, and the table and picture of that."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import SetpointGymError
from ..._core.files import replacing, write_text
from ...controllers import AgileMPC, OffsetFreeMPC, TubeMPC
from .._scoring import VIOLATED, EnvChoice, score_episodes

VALIDATION_SEED = 2**40 + 1
"""Validation episodes have reset seeds from here on, which a benchmark does not use."""


class Point(NamedTuple):
    """The end of a round."""

    steps: int
    phi: float
    violation_rate: float
    training_violations: int
    """Since the training began."""
    survival: float | None = None
    """The mean share of an episode that passed without a violation. Older files have none."""


def best_of(curve: Sequence[Point]) -> Point:
    """The last point of least Φ. While every episode fails, it is the one that lasts longest."""
    return min(reversed(curve), key=lambda point: (point.phi, -(point.survival or 0)))


def validate(policy: Any, choice: EnvChoice, episodes: int) -> tuple[float, float, float]:
    """Φ as the benchmark scores it, the share of episodes with a violation, and the survival."""
    scores = score_episodes(policy, choice, range(VALIDATION_SEED, VALIDATION_SEED + episodes))
    violations = sum(score.outcome == VIOLATED for score in scores)
    inside = [min(score.steps, choice.steps - score.cost) for score in scores]
    phi = float(np.mean([score.phi for score in scores]))
    return phi, violations / episodes, float(np.mean(inside)) / choice.steps


def mpc_score(choice: EnvChoice, episodes: int) -> tuple[str, float] | None:
    """The name and the Φ of the MPC that suits the environment, on the validation episodes."""
    task = choice.task
    kind = OffsetFreeMPC if task.levels else AgileMPC if task.disturbance is None else TubeMPC
    try:
        return kind.__name__, validate(kind.from_env(choice.make()), choice, episodes)[0]
    except SetpointGymError:  # a training must not be lost for the sake of a line
        return None


def write_table(path: Path, curve: Sequence[Point]) -> None:
    rows = [["" if cell is None else str(cell) for cell in row] for row in (Point._fields, *curve)]
    write_text(path, "".join(",".join(row) + "\n" for row in rows))


def draw_curve(
    path: Path, curve: Sequence[Point], title: str, rival: tuple[str, float] | None
) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogFormatter, MaxNLocator

    steps, phi, rate, violations, survival = np.array(curve, float).T
    figure = Figure(figsize=(6.4, 6.4), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
    best = best_of(curve)
    top.plot(steps, phi, marker=".")
    top.plot(best.steps, best.phi, "*", markersize=12, label=f"kept: Φ = {best.phi:.4g}")
    if rival is not None:
        top.axhline(rival[1], color="black", ls="--", lw=1, label=f"{rival[0]}: Φ = {rival[1]:.4g}")
    if phi.max() > 3 * min(phi.min(), rival[1] if rival else np.inf) > 0:
        top.set_yscale("log")
        top.yaxis.set_major_formatter("{x:g}")
        labelled = LogFormatter(minor_thresholds=(2, 0.5))
        top.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if labelled(value) else "")
        labelled.set_axis(top.yaxis)
        labelled.set_locs()
    top.set_title(title, parse_math=False)
    top.set_ylabel("Φ on validation episodes")
    top.legend()
    middle.plot(steps, 100 * rate, marker=".", clip_on=False, label="episodes that violate")
    middle.plot(steps, 100 * (1 - survival), marker=".", clip_on=False, label="steps lost to them")
    middle.set(ylabel="in validation (%)", ylim=(0, max(1, 105 * rate.max())))
    middle.legend(fontsize=8)
    bottom.plot(steps, violations, marker=".", clip_on=False)
    bottom.set(ylabel="violations in\ntraining so far", ylim=(0, max(1, 1.05 * violations.max())))
    bottom.set(xlabel="training steps", xlim=(0, None))
    bottom.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    bottom.xaxis.set_major_formatter(EngFormatter())
    for axes in (top, middle, bottom):
        axes.grid(alpha=0.3)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
