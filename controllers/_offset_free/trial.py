"""Episodes on simulated true plants, by which a tuning is judged."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ...sets._plant import Index, Model, previous_inputs
from ...sets._polytope import drawn
from ...sets._reachable import setpoint_sampler
from ...sets._uncertain import Room, Truths, Uncertainty, measured_rows, room_of
from .law import rows_on_lags
from .loop import Loop

_HARDER = 1.3
"""They have up to this many times the stated mismatch, and loads and gains at their worst."""

_NEAR, _NEAR_MISS = 0.94, 0.2
"""Beyond this share of the way to a constraint, an episode pays up to this share of a failure."""

_LOST = 3.0
"""So many times beyond the constraints, an episode is given up."""

_SETTLED, _PER_DECADE = 1e-3, {"state": 0.2, "output": 0.7}
"""Each factor of ten by which the last error exceeds this raises the score by this share. It is
larger with outputs alone, where a timid filter scores well and leaves an offset for very long."""

_UNSEEN = 0.3
"""The farthest start where only outputs are measured, as a share of those of the environment."""

_LONGEST_LEG = 120


class Trial:
    """Each episode has three legs: to one setpoint, to another, and a quiet one at that.

    Loads that can jump do so late in the first two. The last has no noise.
    """

    def __init__(self, model: Model, observe: str, levels: Uncertainty, count: int) -> None:
        random, room = np.random.RandomState(1), _some_room(model, levels)
        harder = replace(levels, mismatch=min(_HARDER * levels.mismatch, 0.9))
        self._model, self._truths = model, Truths(model, harder, levels.delay)
        self._index, self._sensors = Index.of(model, "output", True), measured_rows(model, observe)
        self._offset = model.quantities.y_offset if observe == "output" else 0.0
        self._per_decade = _PER_DECADE[observe]
        self.worst, on_lags = self._index.worst(model), rows_on_lags(model)
        self._bounds = model.X.H[on_lags] / model.X.h[on_lags, None]

        self._which = which = random.randint(len(self._truths), size=count)
        errors = self._truths.gains[:, which] - 1
        self._gains = 1 + np.sign(errors) * np.maximum(np.abs(errors), levels.mismatch)
        centres = room.centres[which % len(room.centres)]
        self._starts = room.points[
            which % len(room.points), np.arange(count) % room.points.shape[1]
        ]
        if observe == "output":  # or else some would fail under any tuning, and drown the rest
            shares = _UNSEEN * np.linspace(0, 1, count)[:, None] ** 3
            self._starts = centres + shares * (self._starts - centres)

        leg = min(2 * model.motion.steps + 10, _LONGEST_LEG)
        steps = np.arange(5 * leg // 2)
        away = _setpoints(model, count) - model.x.centre
        self._targets = (model.x.centre + room.setpoint_share * away)[(steps // leg).clip(max=1)]
        loads = levels.loads(model)[:, None] * random.choice([-1, 1], (3, model.m, count))
        self._loads = loads[levels.jumps * ((steps + leg // 3) // leg)]
        noises = random.uniform(-1, 1, (len(steps), count, len(self._sensors)))
        self._noises = (
            noises * levels.noises(model, self._sensors) * (steps < 2 * leg)[:, None, None]
        )

    def scores(self, loop: Loop) -> Iterator[float]:
        """The mean output index, with charges for violations, near misses and a lasting offset.

        It yields the score so far after each step, and then the whole. A few episodes show no
        rare violation, but they do show how near it comes.
        """
        model, truths, (steps, count, _) = self._model, self._truths, self._noises.shape
        maps, gains = truths.maps[..., self._which], self._gains
        states, before = truths.first(self._starts.T, gains), previous_inputs(model, self._starts)
        memory, lost = np.zeros((count, loop.size)), np.zeros(count, dtype=bool)
        indices, charges = np.zeros((2, count))
        for step, targets in enumerate(self._targets):
            measured = states[: model.n].T @ self._sensors.T + self._offset + self._noises[step]
            inputs = loop.step(memory, measured, model.quantities.outputs(targets))
            states = truths.advance(states, inputs.T, self._loads[step], maps, gains)
            terms = self._index.terms(states[: model.n].T - targets, inputs - before)
            shares = (model.x.inward(states[: model.n].T) @ self._bounds.T).max(axis=1, initial=0.0)
            charges = np.maximum(charges, _charges(shares))
            if (newly := ~lost & ~(np.maximum(shares, terms / self.worst) <= _LOST)).any():
                lost, charges[newly] = lost | newly, 3 - step / steps  # sooner is worse
            if lost.any():  # they are parked, where they cost the solver nothing
                states[:, lost], memory[lost], terms[lost] = truths.axes.centre[:, None], 0.0, 0.0
            indices, before = indices + terms / steps, inputs
            yield (score := float(np.mean(indices + self.worst * charges)))
        yield score * (1 + self._per_decade * float(np.log10(1 + terms.mean() / _SETTLED)))


def _setpoints(model: Model, count: int) -> Array:
    """Two for each episode. For every third episode they are the outermost of several."""
    several = drawn(setpoint_sampler(model), 2 * count * 8, 0).reshape(2, count, 8, -1)
    outermost = np.abs(model.x.inward(several)).max(axis=3).argmax(axis=2)
    chosen = np.where(np.arange(count) % 3, 0, outermost)
    return np.take_along_axis(several, chosen[..., None, None], axis=2)[:, :, 0]


def _charges(shares: Array) -> Array:
    """In failures, for states that are these shares of the way to a constraint."""
    return np.where(shares > 1, 1.0, _NEAR_MISS * ((shares - _NEAR).clip(0) / (1 - _NEAR)) ** 2)


def _some_room(model: Model, levels: Uncertainty) -> Room:
    """That of the levels, or if no environment could have those, of none."""
    try:
        return room_of(model, levels)
    except InvalidArgumentError:
        return room_of(model, Uncertainty())
