"""One closed loop, with its settling time, its distances to the bounds, and its files."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.files import atomic_write
from ..._core.text import as_cell, distinguishing_digits
from ..._core.tolerances import LAYER, NEAR_SETPOINT
from ...envs._rendering import TimeAxis
from ...sets._plant import Model
from ...sets._statement import CHANGE_OF, Bound
from .._report import time_series
from .._scoring import EnvChoice, Score, Trace, play

_SETTLED = 0.02
"""An output has settled when its error stays within this share of its largest error in the run.

The tolerance is relative, so that the choice of units does not matter.
"""


@dataclass(frozen=True)
class Run:
    """One episode of a policy, with a fixed setpoint."""

    model: Model
    score: Score
    trace: Trace

    @staticmethod
    def of(policy: Any, choice: EnvChoice) -> "Run":
        """Play the policy from the plant's stated start to its stated setpoint, and return the run.

        If the plant gives no start or no setpoint, the missing value comes from the episode with
        seed 0.
        """
        model = choice.task.model
        trace = Trace()
        options = {"setpoint": model.quantities.given.get("setpoint")}
        if model.has_ranges:
            options["state"] = model.motion.start
        score = play(policy, choice.make(), 0, options, trace)
        return Run(model, score, trace)

    @property
    def states(self) -> Array:
        """The whole state at each step, in rows. There is one more row than in `inputs`."""
        return np.array(self.trace.observations)[:, : self.model.n]

    @property
    def inputs(self) -> Array:
        return np.array(self.trace.inputs).reshape(-1, self.model.m)

    @property
    def setpoint(self) -> Array:
        """The setpoint, as a state."""
        return self.trace.observations[0][self.model.n :]

    @property
    def settling_steps(self) -> int | None:
        """The step from which each tracked output stays within 2% of its largest error, or None."""
        C = self.model.quantities.C[self.model.quantities.tracked]
        errors = np.abs((self.states - self.setpoint) @ C.T)
        rounding = NEAR_SETPOINT * np.abs(C) @ self.model.x.scale
        band = np.maximum(_SETTLED * errors.max(axis=0), rounding)
        outside_band = (errors > band).any(axis=1)
        steps = int(np.flatnonzero(outside_band).max(initial=-1)) + 1
        return steps if steps < len(errors) else None

    def bound_distances(self) -> list[list[str]]:
        """Return a table of how near the run came to each bound. The first row is the header.

        Each row has the bound, the nearest value, its distance from the bound, and its step.
        """
        quantities = self.model.quantities
        rows = [["bound", "nearest value", "room left", "at step"]]
        for bounds, values in (
            (quantities.bounds(self.model.physical.X), self.states),
            (quantities.input_bounds(self.model.physical.U), self.inputs),
        ):
            if len(values):
                in_order = sorted(bounds, key=lambda bound: (bound.name, bound.upper))
                rows += [_nearest_approach(bound, values) for bound in in_order]
        return rows

    def write_csv(self, path: Path) -> None:
        """Write the user's states, the outputs and the inputs, with one row for each step."""
        quantities = self.model.quantities
        states = self.states[: len(self.inputs)]
        labels = quantities.x_labels + quantities.y_labels + quantities.u_labels
        outputs = quantities.outputs(states)[:, : len(quantities.y_labels)]
        values = np.hstack([states[:, : len(quantities.x_labels)], outputs, self.inputs])
        with (
            atomic_write(path) as temporary,
            temporary.open("w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(["step", *(as_cell(label.name) for label in labels)])
            writer.writerows([step, *row] for step, row in enumerate(values.tolist()))

    def draw(self, path: Path, title: str, time: TimeAxis) -> None:
        """Save a plot of the states, outputs and inputs over time."""
        setpoints = np.tile(self.setpoint, (max(len(self.inputs), 1), 1))
        figure = time_series(self.model, setpoints, [self.trace], time)
        figure.suptitle(
            f"{title}. Dashed lines are setpoints, and dotted ones bounds", parse_math=False
        )
        with atomic_write(path) as temporary:
            figure.savefig(temporary, dpi=110)


def _nearest_approach(bound: Bound, values: Array) -> list[str]:
    """Return one row of `Run.bound_distances`. `values` has the state or the input of each step."""
    distances = bound.room(values)
    # If several steps are equally near up to rounding, the first of them is reported.
    rounding = LAYER * max(abs(bound.limit), np.ptp(distances))
    step = int((distances <= distances.min() + rounding).argmax())
    distance = 0.0 if abs(distances[step]) <= rounding else distances[step]
    nearest = bound.limit + (-distance if bound.upper else distance)
    digits = distinguishing_digits(bound.limit + np.array([0.0, np.ptp(distances) / 100]), 6)
    if bound.name.startswith(CHANGE_OF):
        # An input move shows in the state one step after it was made.
        step = max(step - 1, 0)
    # Adding 0.0 turns −0.0 into 0.0.
    return [str(bound), f"{nearest + 0.0:.{digits}g}", f"{distance:.3g}", str(step)]
