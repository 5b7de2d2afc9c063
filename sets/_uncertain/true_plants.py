"""The true plants from which each episode draws one."""

import warnings
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, logm

from ..._core.checks import Array, Indices, as_array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import without_rounding_errors
from ..._core.tolerances import NEGLIGIBLE
from .._plant import Axes, HiddenFactor, Model, WholeStep, hidden_factors, previous_inputs
from .levels import Uncertainty

_COUNT = 128
"""The number of random true plants, for a mismatch or for a list of models."""

_COUNT_WITH_FACTORS = 2**16
"""The number of true plants for equations with hidden factors.

It is so large that two episodes of a study hardly ever share their hidden factors.
"""


class LinearDynamics(NamedTuple):
    """The dynamics ξ⁺ = Aξ + Bu + loading·load + drift of true plants with the state ξ.

    The first axis of each array runs over the true plants.
    """

    A: Array
    B: Array
    loading: Array
    drift: Array


class TruePlants:
    """A fixed sample of true plants. Arrays are physical, with a column for each episode.

    A true plant feels the input u₀ + gain·(u − u₀) + load, where u₀ is the operating point's input
    and u arrives `delay` steps late. The true state ξ consists of the model's whole state, then the
    past inputs as the plant felt them, and then the inputs that are still delayed. The *parameters*
    of a true plant are the numbers that define it: its input gains, the matrix of its linear step,
    and its hidden factors.
    """

    def __init__(
        self, model: Model, levels: Uncertainty, delay: int, *, corners: bool = False
    ) -> None:
        """Samples true plants whose inputs arrive `delay` steps late.

        If `corners` is true, each factor by which the mismatch changes a gain or a rate is at one
        end of its range.
        """
        quantities = model.quantities
        self._model = model
        self._delay = delay
        self.order = model.order
        self.size = model.n + len(quantities.past) + delay * model.m
        if quantities.C[:, self.order :].any():
            raise InvalidArgumentError("uncertainty needs outputs that no input reaches directly")
        self.maps, self.gains = model.task.cached(
            ("true plants", levels.mismatch, levels.models, corners),
            lambda: _sample_linear_parts(model.task, levels, corners),
        )
        """The last axis of `maps` and of `gains` runs over the true plants.

        A map is the matrix that gives the next own states from (x, felt input, 1). A gain is a
        factor on an input.
        """
        self.factors = np.zeros((0, self.gains.shape[1]))
        """The hidden factors of the equations, with a column for each true plant."""
        self._linear_parameters = np.vstack([self.gains, *self.maps])
        self._operating_input = quantities.operating_input[:, None]
        self._shift = np.c_[model.physical.A, model.physical.B][self.order :]

    @property
    def axes(self) -> Axes:
        """The conversion of a true plant's state between physical units and scaled coordinates."""
        model = self._model
        x, u = model.x, model.u
        inputs = np.r_[model.quantities.past, np.tile(np.arange(model.m), self._delay)].astype(int)
        return Axes(np.r_[x.centre, u.centre[inputs]], np.r_[x.scale, u.scale[inputs]])

    def __len__(self) -> int:
        return int(self.factors.shape[1])

    def parameters(self, which: Indices) -> Array:
        """Returns the numbers that define each true plant in `which`, as one column per plant.

        A column holds the input gains, the flattened matrix of the linear step, and the hidden
        factors.
        """
        # The sample of hidden factors may be larger than the sample of linear plants. The linear
        # plants then repeat.
        linear = self._linear_parameters.take(which % self.gains.shape[1], axis=1)
        return np.vstack([linear, self.factors[:, which]]) if len(self.factors) else linear

    def initial_states(self, states: Array, gains: Array) -> Array:
        """Returns the true plants' states at the start of episodes, from the model's whole states.

        Each array has a column for each episode. `gains` holds the factors on the inputs.
        """
        model = self._model
        past = model.quantities.past
        felt = self._operating_input[past] + gains[past] * (
            states[self.order :] - self._operating_input[past]
        )
        waiting = [previous_inputs(model, states.T).T] * self._delay
        return np.concatenate([states, felt, *waiting])

    def advance(self, states: Array, inputs: Array, loads: Array, parameters: Array) -> Array:
        """Returns the next states of true plants. Each array has a column for each episode.

        `parameters` holds the numbers that define each episode's true plant, from
        `TruePlants.parameters`.
        """
        n, m = self._model.n, self._model.m
        order = self.order
        gains = parameters[:m]
        felt_past = states[n : 2 * n - order]
        waiting = states[2 * n - order :]
        arriving = waiting[-m:] if self._delay else inputs
        felt = self._operating_input + gains * (arriving - self._operating_input) + loads
        causes = np.concatenate((states[:order], felt_past, felt))
        parts = [self._next_own_states(causes, parameters)]
        if order < n:
            parts += [self._shift @ np.concatenate((states[:n], inputs)), self._shift @ causes]
        if self._delay:
            parts += [inputs, waiting[:-m]]
        return np.concatenate(parts)

    def _next_own_states(self, causes: Array, parameters: Array) -> Array:
        """Returns the next own states, from own states, felt past inputs and felt inputs.

        `causes` stacks these three parts, and `parameters` holds the numbers that define the true
        plants. Both have a column for each episode.
        """
        maps = parameters[self._model.m : len(self._linear_parameters)].reshape(
            *self.maps.shape[:2], -1
        )
        found: Array = np.einsum("ijc,jc->ic", maps[:, :-1], causes)
        found += maps[:, -1]
        return found

    def linear(self, which: Indices) -> LinearDynamics:
        """Returns the matrices of the dynamics of the true plants with the indices `which`."""
        m = self._model.m
        # Each true plant is stepped from every unit vector of (state, input, load), and then from
        # zero.
        width = self.size + 2 * m + 1
        basis = np.tile(np.eye(width - 1, width), len(which))
        each = which.repeat(width)
        states, inputs, loads = np.split(basis, [self.size, self.size + m])
        images = self.advance(states, inputs, loads, self.parameters(each))
        images = images.reshape(self.size, len(which), width).transpose(1, 0, 2)
        slopes = images[..., :-1] - images[..., -1:]
        slopes = without_rounding_errors(slopes, 100 * np.abs(images[..., -1:]))
        A, B, loading = np.split(slopes, [self.size, self.size + m], axis=2)
        return LinearDynamics(A, B, loading, images[..., -1])


class NonlinearTruePlants(TruePlants):
    """True plants with the step x⁺ = f(x, felt input) of nonlinear equations.

    A mismatch adds to this step what it would add to the step of the linear model.
    """

    def __init__(self, model: Model, levels: Uncertainty, dynamics: Any) -> None:
        super().__init__(model, levels, levels.delay)
        self._step = WholeStep(model, dynamics)
        if hidden := hidden_factors(dynamics):
            self.factors = model.task.cached(("factors", hidden), lambda: _sample_factors(hidden))

    def _next_own_states(self, causes: Array, parameters: Array) -> Array:
        factors = parameters[len(self._linear_parameters) :]
        linear = super()._next_own_states(causes, parameters)
        return linear + self._checked(self._step.beyond_the_model(causes.T, factors)).T

    def _checked(self, nonlinear_part: Array) -> Array:
        """Returns its argument, or raises an error where the equations are not finite."""
        return as_array("what dynamics returns", nonlinear_part)


class TolerantTruePlants(NonlinearTruePlants):
    """Nonlinear true plants whose next state is not finite where the equations are undefined."""

    def _checked(self, nonlinear_part: Array) -> Array:
        return nonlinear_part


def _sample_factors(hidden: tuple[HiddenFactor, ...]) -> Array:
    """Returns a fixed sample of hidden factors, with a column for each true plant.

    Each factor is uniform in its range, and independent of the other factors.
    """
    lowest = [factor.lowest for factor in hidden]
    highest = [factor.highest for factor in hidden]
    return np.random.RandomState(0).uniform(lowest, highest, (_COUNT_WITH_FACTORS, len(hidden))).T


def _sample_linear_parts(model: Model, levels: Uncertainty, corners: bool) -> tuple[Array, Array]:
    """Returns the matrices of one step, and the input gains, of a fixed sample of true plants.

    The last axis of both arrays runs over the true plants.
    """
    A, B, _, _, drift = model.physical
    quantities = model.quantities
    order = model.order
    random = np.random.RandomState(0)
    if levels.models:
        given = np.array([np.hstack(pair) for pair in levels.models])
        mixes = np.vstack([np.eye(len(given)), random.dirichlet(np.ones(len(given)), _COUNT)])
        slopes = np.tensordot(mixes, given, 1)
        offsets = (
            quantities.operating_state
            - slopes @ np.r_[quantities.operating_state, quantities.operating_input]
        )
        return np.dstack([slopes, offsets]).transpose(1, 2, 0), np.ones((model.m, len(mixes)))
    count = _COUNT if levels.mismatch else 1
    errors = random.uniform(-1, 1, (count, order + model.m))
    if corners and levels.mismatch:
        errors = _box_corners(order + model.m)
    factors = 1 + levels.mismatch * errors
    units = model.x.scale[:order]
    unchanged = np.eye(order, model.n + model.m + 1)
    speeds = _changed_speeds(model.A[:order, :order], factors[:, :order]) * units[:, None] / units
    nominal = np.c_[A, B, drift][:order]
    maps = unchanged + speeds @ (nominal - unchanged) if levels.mismatch else nominal[None]
    return maps.transpose(1, 2, 0), factors[:, order:].T


def _box_corners(size: int) -> Array:
    """Returns the corners of [−1, 1]^size as rows, or a fixed sample if there are too many."""
    if 2**size <= 2 * _COUNT:
        return np.array(list(product((-1.0, 1.0), repeat=size)))
    return np.random.RandomState(0).choice([-1.0, 1.0], (2 * _COUNT, size))


def _changed_speeds(A: Array, factors: Array) -> Array:
    """Returns, for each row of `factors`, the matrix that multiplies the state's change in a step.

    Each factor multiplies the derivative of one state in continuous time. If A is not the result of
    sampling a continuous plant, the factors multiply the change in a step directly.
    """
    n = len(A)
    values = np.linalg.eigvals(A)
    scalings = factors[:, :, None] * np.eye(n)
    # A sampled continuous plant has no eigenvalue at zero or on the negative real axis.
    if ((values.real <= NEGLIGIBLE) & (np.abs(values.imag) <= NEGLIGIBLE)).any():
        return scalings
    # `logm` may warn that its result is inaccurate.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        rates = np.real(logm(A))

    def step_change(scaling: Array) -> Array:
        """Returns the matrix that maps the nominal derivative to the change over one step."""
        generator = np.block([[scaling @ rates, scaling], [np.zeros((n, 2 * n))]])
        return np.asarray(expm(generator))[:n, n:]

    found: Array = np.array([step_change(each) for each in scalings]) @ np.linalg.inv(
        step_change(np.eye(n))
    )
    return found
