"""The default OffsetFreeMPC on generated process loops, beside a PI controller and AgileMPC."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from _common import make, print_rows

from setpoint_gym.controllers import AgileMPC, OffsetFreeMPC, SetpointWarning
from setpoint_gym.sets import Plant

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from process_loops import SkogestadPI, closed_loop, process_loop

OFFSET, NOISE, OVERSHOOT = 0.005, 0.003, 0.15
"""In ranges: the error that counts as none, the sensor's noise, and an overshoot that is large."""


def play(loop: Any, controller: Any, noise: float = 0.0) -> tuple[Any, bool]:
    """The run, and whether the controller warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SetpointWarning)
        return closed_loop(loop, controller, noise), bool(caught)


def beside_pi(loop: Any, controller: Any, noisy: bool) -> list[float]:
    """The ratio of the errors, both overshoots, and the ratio of the inputs' travels."""
    ours, _ = play(loop, controller)
    theirs = closed_loop(loop, SkogestadPI(loop))
    travel = np.nan
    if noisy:
        controller.reset()
        travel = play(loop, controller, NOISE)[0].travel
        travel /= closed_loop(loop, SkogestadPI(loop), NOISE).travel
    return [ours.summed_error / theirs.summed_error, ours.overshoot, theirs.overshoot, travel]


def cells(rows: list[list[float]]) -> list[str]:
    errors, ours, theirs, travels = np.array(rows).T
    excessive = np.count_nonzero(ours > np.maximum(OVERSHOOT, 1.5 * theirs))
    return [
        f"{np.median(errors):.2f} ({errors.max():.2f})",
        f"{np.median(ours):.1%} ({ours.max():.1%})",
        str(excessive),
        "–" if np.isnan(travels).any() else f"{np.median(travels):.2f} ({travels.max():.2f})",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=4000, help="the first seed (default: 4000)")
    parser.add_argument("--count", type=int, default=200, help="loops (default: 200)")
    args = parser.parse_args()

    missed, silent, false_alarms, default, agile = [], [], [], [], []
    for seed in range(args.first, args.first + args.count):
        loop = process_loop(seed)
        plant = Plant.from_problem(**loop.problem)
        run, warned = play(loop, OffsetFreeMPC(plant, observe="output"))
        if run.offset > OFFSET:
            (missed if warned else silent).append(seed)
        elif warned:
            false_alarms.append(seed)
        if loop.is_stable_and_single:
            default.append(beside_pi(loop, OffsetFreeMPC(plant, observe="output"), noisy=True))
            exact = AgileMPC.from_env(make("Linear-v0", plant=plant))
            agile.append(beside_pi(loop.exact(), exact, noisy=False))

    print(f"Missed with a warning: {missed}. Missed in silence: {silent}.")
    print(f"Arrived after a warning: {false_alarms}. Stable single loops: {len(default)}.\n")
    if default:
        print_rows(
            ["", "summed error over the PI's", "overshoot", "too much", "travel over the PI's"],
            [["`OffsetFreeMPC`", *cells(default)], ["`AgileMPC`, exact model", *cells(agile)]],
        )


if __name__ == "__main__":
    main()
