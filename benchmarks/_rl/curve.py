"""The learning curve: validation of an agent in training, and the table and figure of results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import SetpointGymError
from ..._core.files import atomic_write, write_text
from ...controllers import AgileMPC, OffsetFreeMPC, TubeMPC
from .._scoring import VIOLATED, EnvChoice, score_episodes

VALIDATION_SEED = 2**40 + 1
"""The first reset seed of the validation episodes. Benchmarks use only smaller seeds."""


class Point(NamedTuple):
    """One point of the learning curve: the results of one validation during a training."""

    steps: int
    phi: float
    violation_rate: float
    training_violations: int
    """The number of violations in training episodes since the training began."""
    survival: float | None = None
    """The mean share of an episode that passed without a violation. Older files have none."""


def best_of(curve: Sequence[Point]) -> Point:
    """Return the point with the lowest Φ.

    Among points of equal Φ, as when every episode fails, the point whose episodes lasted longest
    without a violation wins, and then the latest point.
    """
    return min(reversed(curve), key=lambda point: (point.phi, -(point.survival or 0)))


def validate(policy: Any, choice: EnvChoice, episodes: int) -> tuple[float, float, float]:
    """Play the validation episodes, and return the mean Φ, the violation rate and the survival.

    Φ is scored as in a benchmark. The survival is the mean share of an episode that passed without
    a violation.
    """
    scores = score_episodes(policy, choice, range(VALIDATION_SEED, VALIDATION_SEED + episodes))
    violations = sum(score.outcome == VIOLATED for score in scores)
    safe_steps = [min(score.steps, choice.steps - score.cost) for score in scores]
    phi = float(np.mean([score.phi for score in scores]))
    return phi, violations / episodes, float(np.mean(safe_steps)) / choice.steps


def mpc_score(choice: EnvChoice, episodes: int) -> tuple[str, float] | None:
    """Return the name of the MPC that suits the environment, and its Φ in validation.

    The result is None if that MPC cannot be built or scored.
    """
    task = choice.task
    kind: type[OffsetFreeMPC | AgileMPC | TubeMPC]
    if task.levels:
        kind = OffsetFreeMPC
    elif task.disturbance is None:
        kind = AgileMPC
    else:
        kind = TubeMPC
    try:
        return kind.__name__, validate(kind.from_env(choice.make()), choice, episodes)[0]
    except SetpointGymError:  # the score is only a line in a figure, so the training goes on
        return None


def write_table(path: Path, curve: Sequence[Point]) -> None:
    """Write the learning curve as a CSV file."""
    rows = [["" if cell is None else str(cell) for cell in row] for row in (Point._fields, *curve)]
    write_text(path, "".join(",".join(row) + "\n" for row in rows))


def draw_curve(
    path: Path, curve: Sequence[Point], title: str, rival: tuple[str, float] | None
) -> None:
    """Save a figure of the learning curve. `rival` is the name and the Φ of an MPC, or None."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogFormatter, MaxNLocator

    steps, phi, rate, violations, survival = np.array(curve, float).T
    figure = Figure(figsize=(6.4, 6.4), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
    best = best_of(curve)
    top.plot(steps, phi, marker=".")
    top.plot(best.steps, best.phi, "*", markersize=12, label=f"kept: Φ = {best.phi:.4g}")
    lowest = phi.min()
    if rival is not None:
        rival_name, rival_phi = rival
        label = f"{rival_name}: Φ = {rival_phi:.4g}"
        top.axhline(rival_phi, color="black", ls="--", lw=1, label=label)
        lowest = min(lowest, rival_phi)
    if lowest > 0 and phi.max() > 3 * lowest:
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
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=120)
