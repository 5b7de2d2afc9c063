"""Episodes on simulated true plants, by which a tuning is judged."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.closed_loop import ClosedLoop
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_MAGNITUDE
from ...sets._plant import Index, Model, for_prediction, hidden_factors, previous_inputs
from ...sets._polytope import draw_points
from ...sets._reachable import setpoint_sampler
from ...sets._uncertain import (
    SafeRanges,
    TolerantTruePlants,
    TruePlants,
    Uncertainty,
    measured_rows,
    safe_ranges,
)
from .._base import Controller, try_rows
from .._margins import state_bound_rows

_HARDER = 1.3
"""The simulated true plants have up to this many times the stated mismatch. Their loads and their
gain errors are at least as large as the uncertainty states, so that few episodes cover the worst
cases."""

_NEAR = 0.94
"""A state that has used more than this share of the room to a bound counts as a near miss."""

_NEAR_MISS = 0.2
"""The penalty in a trial's score for a state that just touches a bound, as a share of the penalty
for a failure."""

_LOST = 3.0
"""An episode is given up once its state is this many times the room away from the centre, toward
some bound, or once its error is this many times the worst admissible error."""

_SETTLED = 1e-3
"""If the index's term for the last step of an episode is well below this value, the remaining error
does not count as an offset."""

_PER_DECADE = {"state": 0.2, "output": 0.7}
"""A trial's score rises by this share for each factor of ten by which the final error exceeds
`_SETTLED`. The share is larger if only outputs are measured, because a slow Kalman filter then
scores well although it leaves an offset for a very long time."""

_FARTHEST_OUTPUT_START = 0.3
"""If only outputs are measured, the starts are drawn in toward the centre, to at most this share of
their distance. Otherwise some episodes would fail under any tuning, and dominate the score."""

_LONGEST_LEG = 120
"""The most steps that a simulated episode allows for one transition. It bounds the time of a
trial."""


class Trial:
    """A fixed set of `count` simulated episodes, which gives a controller a score.

    Each episode has three legs. The first leg goes to one setpoint, and the second leg goes to
    another. The third leg is half as long, stays at the second setpoint, and has no noise. If loads
    can jump, they jump late in each of the first two legs.

    The true plants follow the given nonlinear `equations`. Without that argument they follow the
    plant's own equations if those have hidden factors, and are linear otherwise.
    """

    def __init__(
        self, model: Model, observe: str, levels: Uncertainty, count: int, equations: Any = None
    ) -> None:
        model = model.task
        random = np.random.RandomState(1)
        safe = _safe_ranges_or_nominal(model, levels)
        harder = replace(levels, mismatch=min(_HARDER * levels.mismatch, 0.9))
        self._model = model
        self._true_plants = TruePlants(model, harder, levels.delay)
        if equations is None and hidden_factors(model.quantities.dynamics):
            equations = for_prediction(model, model.quantities.dynamics)
        if equations is not None:
            self._true_plants = TolerantTruePlants(model, harder, equations)
        self._index = Index.of(model, "output", True)
        self._observe = observe
        sensors = measured_rows(model, observe)
        self._per_decade = _PER_DECADE[observe]
        self._worst = self._index.worst(model)
        rows = state_bound_rows(model)
        self._bounds = model.X.H[rows] / model.X.h[rows, None]

        which = random.randint(len(self._true_plants), size=count)
        self._parameters = self._true_plants.parameters(which)
        # The first m parameters of each true plant are the gains of its inputs. Each gain is off by
        # at least the stated mismatch.
        errors = self._parameters[: model.m] - 1
        self._parameters[: model.m] = 1 + np.sign(errors) * np.maximum(
            np.abs(errors), levels.mismatch
        )
        centres = safe.centres[which % len(safe.centres)]
        point_numbers = np.arange(count) % safe.points.shape[1]
        self._starts = safe.points[which % len(safe.points), point_numbers]
        if observe == "output":
            shares = _FARTHEST_OUTPUT_START * np.linspace(0, 1, count)[:, None] ** 3
            self._starts = centres + shares * (self._starts - centres)

        leg = min(2 * model.motion.steps + 10, _LONGEST_LEG)
        steps = np.arange(5 * leg // 2)
        away = _setpoints(model, count) - model.x.centre
        setpoints = model.x.centre + safe.setpoint_share * away
        self._targets = setpoints[(steps // leg).clip(max=1)]
        loads = levels.loads(model)[:, None] * random.choice([-1, 1], (3, model.m, count))
        jumps_so_far = (steps + leg // 3) // leg if levels.jumps else np.zeros_like(steps)
        self._loads = loads[jumps_so_far]
        noises = random.uniform(-1, 1, (len(steps), count, len(sensors)))
        is_noisy = steps < 2 * leg
        self._noises = noises * levels.noises(model, sensors) * is_noisy[:, None, None]

    def scores(self, controller: Controller) -> Iterator[float]:
        """Yield the controller's score so far after each step, and finally its whole score.

        The score is the mean output index, plus charges for violations and near misses. The whole
        score also has a factor for a lasting offset. Near misses are charged because a few episodes
        will not show a rare violation, but they do show how near the controller comes to a bound.
        """

        def policy(observations: Array, running: Indices) -> tuple[Array, dict[int, None]]:
            actions = np.zeros((len(observations), self._model.m))
            actions[running], _ = try_rows(controller, observations[running], running)
            return actions, {}

        loop = ClosedLoop(self, policy, len(self._starts))
        for _ in loop.steps(len(self._targets)):
            score = float(np.mean(self._indices + self._worst * self._near_miss_penalties))
            yield score
        decades = float(np.log10(1 + self._terms.mean() / _SETTLED))
        yield score * (1 + self._per_decade * decades)

    def fails_often(self, scores: list[float]) -> bool:
        """Return whether the yielded `scores` are worse than one failure in every episode.

        The comparison uses the last score before the factor for a lasting offset.
        """
        return scores[-2] > self._worst

    def start(self) -> Array:
        """Begin all episodes, and return their first observations."""
        self._step = 0
        self._states = self._true_plants.initial_states(
            self._starts.T, self._parameters[: self._model.m]
        )
        self._before = previous_inputs(self._model, self._starts)
        self._indices, self._near_miss_penalties, self._terms = np.zeros((3, len(self._starts)))
        return self._observations()

    def advance(self, actions: Array, running: Indices) -> tuple[Array, Indices]:
        """Take one step. Return the next observations, and the episodes that are given up."""
        model = self._model
        step = self._step
        steps = len(self._targets)
        inputs = model.region.inputs.to_physical(actions)
        # Only running episodes are stepped, because the state of an episode that was given up may
        # lie where nonlinear equations are undefined.
        arguments = self._states, inputs.T, self._loads[step], self._parameters
        with np.errstate(all="ignore"):
            following = self._true_plants.advance(*(part[..., running] for part in arguments))
        # An episode is also given up where the equations are undefined. It keeps its last state.
        is_defined = (np.abs(following) <= MAX_MAGNITUDE).all(axis=0)
        following = np.where(is_defined, following, self._states[:, running])
        self._states[:, running] = following
        states = following[: model.n].T
        moves = (inputs - self._before)[running]
        terms = self._index.terms(states - self._targets[step, running], moves)
        shares = (model.x.to_scaled(states) @ self._bounds.T).max(axis=1, initial=0.0)
        kept = is_defined & (np.maximum(shares, terms / self._worst) <= _LOST)
        self._terms[running] = np.where(kept, terms, 0.0)
        self._indices[running] += self._terms[running] / steps
        self._near_miss_penalties[running] = np.maximum(
            self._near_miss_penalties[running], _near_miss_penalties(shares)
        )
        penalty_for_a_loss = _LOST - step / steps  # an earlier loss costs more
        self._near_miss_penalties[running[~kept]] = penalty_for_a_loss
        self._step = min(step + 1, steps - 1)
        self._before = inputs
        return self._observations(), running[~kept]

    def _observations(self) -> Array:
        states = self._states[: self._model.n].T
        targets = self._targets[self._step]
        if self._observe == "output":
            states = self._model.quantities.outputs(states)
            targets = self._model.quantities.outputs(targets)
        observations = np.hstack([states, targets])
        observations[:, : self._noises.shape[2]] += self._noises[self._step]
        return observations


def _setpoints(model: Model, count: int) -> Array:
    """Return the first and the second setpoint of each episode, with the episodes on axis 1.

    In every third episode, each setpoint is the outermost of eight random setpoints.
    """
    several = draw_points(setpoint_sampler(model), 2 * count * 8, 0).reshape(2, count, 8, -1)
    outermost = np.abs(model.x.to_scaled(several)).max(axis=3).argmax(axis=2)
    chosen = np.where(np.arange(count) % 3 == 0, outermost, 0)
    return np.take_along_axis(several, chosen[..., None, None], axis=2)[:, :, 0]


def _near_miss_penalties(shares: Array) -> Array:
    """Return the penalty for states that use these shares of the room. A violation costs 1."""
    nearness = (shares - _NEAR).clip(0) / (1 - _NEAR)
    return np.where(shares > 1, 1.0, _NEAR_MISS * nearness**2)


def _safe_ranges_or_nominal(model: Model, levels: Uncertainty) -> SafeRanges:
    """Return the starts and setpoints of an environment with the uncertainty `levels`.

    If no environment allows that much uncertainty, the result is that for no uncertainty.
    """
    try:
        return safe_ranges(model, levels)
    except InvalidArgumentError:
        return safe_ranges(model, Uncertainty())
