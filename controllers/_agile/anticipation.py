"""How `AgileMPC` uses a preview, and the trial that chooses those settings for a plant."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, Indices, as_count, as_number
from ..._core.closed_loop import ClosedLoop
from ..._core.errors import InvalidArgumentError, SetpointGymError
from ..._core.limits import MAX_PREVIEW
from ..._core.progress import progress
from ..._core.search import Search
from ..._core.text import short_repr
from ..._core.tolerances import ROUNDING, SLIGHT_WEIGHT
from ...sets._plant import Index, Model, steady_inputs
from .._qp import Query
from .._response import step_response

_PRICES = 1.5, 4.0, 10.0, 0.5, 0.15, 0.05
"""The factors on the cost of the inputs that are tried for plans over a preview. A high factor is
best where a quick input makes the plant oscillate, and a low factor is best elsewhere."""

_EPISODES = 12
"""The number of episodes of the trial that chooses how a preview is used. They are few, because the
first call with a preview waits for the trial."""

_HELD_STEPS = 15, 60
"""The trial holds each setpoint for the dead time plus the duration of a usual transition. That
duration is clipped to these limits."""

_FARTHEST = 0.9
"""The trial's setpoints lie within this share of the way from the centre to the edge of X_s."""

_SMALLEST = 0.1
"""The setpoint jumps of the trial's episodes are scaled by factors from this value to 1, so that
some of them do not saturate the inputs."""

_EXTRA_CHARGE = 0.5
"""In the trial's score, any error beyond the error without a preview is charged again with this
factor. So a preview may trade some error for calmer inputs, but only where that gains much."""

_LEAST_GAIN = 0.02
"""A candidate `Anticipation` becomes the best only if it lowers the best score by at least this
share."""

_LEAD_GAIN = 0.05
"""Switching to each new setpoint a fixed number of steps early is chosen only if it lowers the
score by this share, both against planning over the preview and against no preview. It must gain
more than planning, because one number of steps suits setpoint jumps of only one size."""


class Anticipation(NamedTuple):
    """The settings by which `AgileMPC` plans over a preview, or switches setpoints early."""

    price: float
    """The factor on the index's cost of the inputs, in a plan over the preview."""
    lead: int | None = None
    """If this is not None, a jump of the setpoint gets no plan over the preview. The controller
    switches to the new setpoint this many steps early instead."""

    @staticmethod
    def of(given: Any) -> "Anticipation":
        """Check a user's dict `anticipation`, and return it as an `Anticipation`."""
        if not isinstance(given, Mapping) or not given.keys() <= {"price", "lead"}:
            raise InvalidArgumentError(
                f"anticipation must be a dict of price and lead, got {short_repr(given)}"
            )
        price = as_number("price", given.get("price", 1.0), SLIGHT_WEIGHT, 1 / SLIGHT_WEIGHT)
        lead = given.get("lead")
        return Anticipation(price, None if lead is None else as_count("lead", lead, 0, MAX_PREVIEW))


Law = Callable[[Anticipation, Query, Array], Array]
"""A function that returns the inputs for a batch. It takes an `Anticipation`, the queries, and the
present and coming references, which are indexed by episode and step."""


def best_anticipation(
    model: Model, index: Index, steps: int, law: Law, forget: Callable[[], None]
) -> Anticipation:
    """Return the preview settings with the least index on setpoint jumps shown `steps` ahead.

    Each episode's index is divided by its index without a preview. If the summed error exceeds the
    summed error without a preview, the excess is charged extra. `forget` clears the controller's
    memory before each run of the trial.
    """
    trial = _Trial(model, index, steps)

    def play(anticipation: Anticipation) -> Iterator[int]:
        forget()
        loop: ClosedLoop[None] = ClosedLoop(
            trial, lambda shown, _: (law(anticipation, *shown), {}), _EPISODES
        )
        return loop.steps(trial.length)

    def judge(anticipation: Anticipation) -> Iterator[float]:
        for _ in play(anticipation):
            extra_errors = np.maximum(trial.error_sums - usual_errors, 0)
            charged = trial.index_sums + _EXTRA_CHARGE * extra_errors
            yield float(np.mean(charged / usual_indices))

    with progress("tuning the preview") as report:
        # Switching 0 steps early ignores the preview of a setpoint jump, so this run is the
        # baseline with the score 1.
        with suppress(SetpointGymError):
            list(play(Anticipation(1.0, lead=0)))
        usual_indices = trial.index_sums + ROUNDING
        usual_errors = trial.error_sums

        planned = Search(judge, report, least_gain=_LEAST_GAIN, failures=(SetpointGymError,))
        planned.try_each(map(Anticipation, _PRICES))

        # `lead` is how many steps early the setpoint switches. It is doubled for as long as that
        # helps, up to the length of the preview.
        early = Search(judge, report, least_gain=_LEAST_GAIN, failures=(SetpointGymError,))
        lead = max(step_response(model).dead_steps, 1)
        while lead < 2 * steps:
            candidate = planned.best._replace(lead=min(lead, steps))
            if not early.improves(candidate):
                break
            lead *= 2
    if early.score < (1 - _LEAD_GAIN) * min(planned.score, 1.0):
        return early.best
    return planned.best if planned.score < 1 else planned.best._replace(lead=0)


class _Trial:
    """Episodes that start at a random equilibrium, and whose setpoint then jumps twice."""

    def __init__(self, model: Model, index: Index, preview: int) -> None:
        self._model = model
        self._index = index
        self._preview = preview
        held = int(np.clip(model.motion.steps, *_HELD_STEPS)) + step_response(model).dead_steps
        self.length = preview + 2 * held
        equilibria = _random_equilibria(model, 3 * _EPISODES).reshape(_EPISODES, 3, -1)
        factors = np.linspace(_SMALLEST, 1, _EPISODES)[:, None, None]
        equilibria = model.x.centre + factors * (equilibria - model.x.centre)
        self._setpoints = equilibria.repeat([preview, held, held + preview + 1], axis=1)

    def start(self) -> tuple[Query, Array]:
        self._step = 0
        self._states = self._setpoints[:, 0]
        self._last_inputs = steady_inputs(self._model, self._states)
        self.index_sums, self.error_sums = np.zeros((2, _EPISODES))
        return self._shown()

    def advance(self, inputs: Array, running: Indices) -> tuple[tuple[Query, Array], list[int]]:
        model = self._model
        index = self._index
        setpoints = self._setpoints[:, self._step]
        self._states = model.physical.step(self._states, inputs)
        reference_inputs = self._last_inputs if index.on_moves else steady_inputs(model, setpoints)
        self.index_sums += index.terms(self._states - setpoints, inputs - reference_inputs)
        self.error_sums += index.terms(self._states - setpoints, 0 * inputs)
        self._step += 1
        self._last_inputs = inputs
        return self._shown(), []

    def _shown(self) -> tuple[Query, Array]:
        """Return the queries of this step, and the present and coming references."""
        references = self._setpoints[:, self._step : self._step + self._preview + 1]
        return Query.of(self._states, references[:, 0]), references


def _random_equilibria(model: Model, count: int) -> Array:
    """Return random equilibria as physical states.

    None of them is farther from the centre than a transition over the model's whole range.
    """
    random = np.random.RandomState(0)
    directions = random.normal(size=(count, model.Mx.shape[1]))
    states = directions @ model.Mx.T * model.x.scale
    to_the_edge = directions @ model.theta_H.T / np.maximum(model.theta_h, ROUNDING)
    sizes = np.hstack([to_the_edge, np.abs(states) / model.motion.x]).max(axis=1, initial=ROUNDING)
    shares = _FARTHEST * random.uniform(size=count) ** (1 / model.Mx.shape[1]) / sizes
    return np.asarray(model.x.centre + shares[:, None] * states)
