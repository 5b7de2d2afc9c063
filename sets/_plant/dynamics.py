"""Evaluates a plant's nonlinear equations, for its own states and for the whole state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, as_array
from ..._core.errors import InvalidArgumentError
from ..._core.tolerances import FORWARD_DIFFERENCE, PREDICTION_ERROR
from .model import Model

Function = Callable[..., Any]

_MOST_SUBSTEPS = 4096
"""Equations that need more Runge–Kutta steps than this in one period are refused as too stiff."""

_PROBES = 32
"""The number of random pairs of a state and an input at which a prediction's accuracy is tested."""


class HiddenFactor(NamedTuple):
    """A factor on a physical parameter, which each episode draws anew. Its nominal value is 1."""

    name: str
    """The name of the keyword argument by which the equations take the factor."""
    lowest: float
    highest: float


@dataclass(frozen=True)
class _Wrapper:
    """A function that is built on a function `f`, which is the user's or another wrapper."""

    f: Function


def user_function(function: Function) -> Function:
    """Returns the function that the user wrote, without this module's wrappers or a `partial`."""
    while isinstance(function, _Wrapper):
        function = function.f
    return function.func if isinstance(function, partial) else function


@dataclass(frozen=True)
class Dynamics(_Wrapper):
    """A function that maps rows of states and rows of inputs to the rows of next states.

    It is built on a function f(x, u) of one state and one input. If there is a period `dt`, f
    returns the derivative, and the classical Runge–Kutta method integrates it in `substeps` steps.
    Otherwise f returns the next state.
    """

    dt: float | None = None
    substeps: int = 1
    takes_columns: bool = True
    """Whether f also accepts many states and inputs at once, as the columns of two arrays."""
    hidden: tuple[HiddenFactor, ...] = ()
    """The hidden factors that f accepts as keywords. They are 1 unless `given` sets them."""

    def __call__(self, states: Array, inputs: Array) -> Array:
        if len(states) == 1 or not self.takes_columns:
            # For a single state, f is quicker on scalars than on arrays of length one.
            following = [self._step(x, u) for x, u in zip(states, inputs, strict=True)]
            return np.reshape(following, states.shape)
        return self._step(states.T, inputs.T).T

    def given(self, factors: Array) -> "Dynamics":
        """Returns the equations with their hidden factors fixed.

        `factors` has a row for each hidden factor. It may have a column for each state that the
        result will be called with.
        """
        if factors.shape[1:] == (1,):
            factors = factors[:, 0]
        names = [factor.name for factor in self.hidden]
        return replace(self, f=partial(self.f, **dict(zip(names, factors, strict=True))), hidden=())

    def accurate_to(
        self, errors: Array, states: Array, inputs: Array, most: int | None = None
    ) -> "Dynamics":
        """Returns a copy with the fewest Runge–Kutta substeps that are accurate to `errors`.

        `errors` has a tolerance for each state. The substeps are doubled until one more doubling
        changes no next state of the rows `states` and `inputs` by more than that. Next states that
        are not finite are ignored, as long as they are the minority. The result has at most `most`
        substeps, if `most` is given.
        """
        if self.dt is None:
            return self
        with np.errstate(all="ignore"):
            coarse = replace(self, substeps=1)
            found = coarse(states, inputs)
            while coarse.substeps <= _MOST_SUBSTEPS:
                if most is not None and coarse.substeps >= most:
                    return replace(self, substeps=most)
                fine = replace(self, substeps=2 * coarse.substeps)
                better = fine(states, inputs)
                finite = np.isfinite(better).all(axis=1)
                if finite.mean() > 0.5 and (abs(found - better) <= errors)[finite].all():
                    return coarse
                coarse, found = fine, better
        raise InvalidArgumentError(
            f"the dynamics are too stiff, or not finite, for {_MOST_SUBSTEPS} Runge–Kutta steps in "
            "a period. Integrate them yourself, and pass the function of a whole step"
        )

    def _step(self, x: Array, u: Array) -> Array:
        """Returns the state after one period."""
        if self.dt is None:
            return self._value(x, u)
        h = self.dt / self.substeps
        for _ in range(self.substeps):
            first = self._value(x, u)
            second = self._value(x + h / 2 * first, u)
            third = self._value(x + h / 2 * second, u)
            x = x + h / 6 * (first + 2 * second + 2 * third + self._value(x + h * third, u))
        return x

    def _value(self, x: Array, u: Array) -> Array:
        return np.asarray(self.f(x, u), float).reshape(x.shape)


@dataclass(frozen=True)
class WithDisturbances(_Wrapper):
    """Wraps f(x, u, d) as a function of x and u.

    If u has more than m entries, the further entries are the measured disturbances d. Otherwise d
    is `operating_disturbance`, its value at the operating point.
    """

    m: int
    operating_disturbance: tuple[float, ...]

    def __call__(self, x: Array, u: Array) -> Any:
        if len(u) > self.m:
            return self.f(x, u[: self.m], u[self.m :])
        d = np.array(self.operating_disturbance)
        return self.f(x, u, d if u.ndim == 1 else d[:, None].repeat(u.shape[1], axis=1))


def takes_disturbances(dynamics: Any) -> bool:
    """Returns whether a step function accepts measured disturbances after its inputs."""
    return isinstance(dynamics, Dynamics) and isinstance(dynamics.f, WithDisturbances)


def hidden_factors(dynamics: Any) -> tuple[HiddenFactor, ...]:
    """Returns the hidden factors of a step function. A plain function, or None, has none."""
    return dynamics.hidden if isinstance(dynamics, Dynamics) else ()


def for_prediction(model: Model, dynamics: Any) -> Any:
    """Returns the step function with only as many Runge–Kutta substeps as a prediction needs.

    A controller's prediction may be less accurate than a simulator. Only equations in continuous
    time change.
    """
    if not isinstance(dynamics, Dynamics):
        return dynamics

    def compute() -> Dynamics:
        shares = np.random.RandomState(0).uniform(-1, 1, (_PROBES, model.n + model.m))
        states = model.x.to_physical(shares[:, : model.n].clip(*model.X.bounds))[:, : model.order]
        inputs = model.u.to_physical(shares[:, model.n :].clip(*model.U.bounds))
        # No plan contains a step that leaves the bounds, so such steps need not be accurate.
        lower, upper = model.physical.X.bounds[:, : model.order]
        with np.errstate(all="ignore"):
            following = dynamics(states, inputs)
        kept = ((lower <= following) & (following <= upper)).all(axis=1)
        if not kept.any():
            return dynamics
        errors = PREDICTION_ERROR * model.x.scale[: model.order]
        return dynamics.accurate_to(errors, states[kept], inputs[kept], dynamics.substeps)

    return model.cached(("for prediction", dynamics), compute)


class WholeStep:
    """The step of the whole state, for a plant whose own states follow a nonlinear function.

    That function takes rows of states and inputs. It sees only the user's states, and each input as
    it arrives after its dead time. Arrays are physical, with a row for each case. A row of `pairs`
    holds a whole state and an input, and then any measured disturbances that the function takes.
    """

    def __init__(self, model: Model, dynamics: Any) -> None:
        if not callable(dynamics):
            raise InvalidArgumentError("dynamics must be a function of (states, inputs)")
        shown = model.quantities.shown
        if shown < model.order:
            raise InvalidArgumentError(
                f"dynamics takes the outputs of transfer as its states, but this one needs "
                f"{model.order} states and its outputs give {shown}. State the plant by A and B"
            )
        self._model = model
        self._dynamics = dynamics
        self._arriving = [self._arrival(index) for index in range(model.m)]

    def beyond_the_model(self, pairs: Array, factors: Array) -> Array:
        """Returns the next own states of the nonlinear function minus those of the linear model.

        A row of `pairs` holds a whole state, an input and any measured disturbances. `factors` has
        a row for each hidden factor, and a column for each row of `pairs`.
        """
        states, inputs = np.hsplit(pairs, [self._model.n])
        dynamics = self._dynamics.given(factors) if len(factors) else self._dynamics
        following = self._own_step(dynamics, pairs)
        return following - self._model.physical.step(states, inputs)[:, : self._model.order]

    def predicted(self, pairs: Array) -> Array:
        """Returns the next whole state for each row of `pairs`, which holds a state and an input.

        Where the nonlinear function is not finite, the linear model gives the next state instead.
        """
        states, inputs, _ = np.hsplit(pairs, [self._model.n, self._model.n + self._model.m])
        following = self._model.physical.step(states, inputs)
        with np.errstate(all="ignore"):
            own = self._own_step(self._dynamics, pairs)
        finite = np.isfinite(own).all(axis=1)
        following[finite, : self._model.order] = own[finite]
        return following

    def linearised(self, pairs: Array) -> tuple[Array, Array]:
        """Returns the next whole states, and the Jacobian [A B] at each row (x, u) of `pairs`.

        The Jacobians are forward differences, for which the nonlinear function is called only once.
        """
        model = self._model
        count = len(pairs)
        # The nonlinear function sees only the own states and the inputs that act in this step. For
        # the other entries of (x, u), the slopes are those of the linear model.
        arguments = np.r_[: model.order, self._arriving]
        nudges = FORWARD_DIFFERENCE * np.r_[model.x.scale, model.u.scale][arguments]
        tried = np.tile(pairs, (len(arguments) + 1, 1, 1))
        tried[np.arange(len(arguments)) + 1, :, arguments] += nudges[:, None]
        following = self.predicted(tried.reshape(-1, pairs.shape[1])).reshape(len(tried), count, -1)
        slopes = np.tile(np.c_[model.physical.A, model.physical.B], (count, 1, 1))
        changes = (following[1:] - following[0])[..., : model.order] / nudges[:, None, None]
        slopes[:, : model.order, arguments] = changes.transpose(1, 2, 0)
        return following[0], slopes

    def _own_step(self, dynamics: Any, pairs: Array) -> Array:
        """Returns the next values of the plant's own states, after checking their shape."""
        model = self._model
        own_states = pairs[:, : model.order].copy()
        arriving = np.hstack([pairs[:, self._arriving], pairs[:, model.n + model.m :]])
        returned = dynamics(own_states, arriving)
        try:
            following = np.asarray(returned, float)
        except (TypeError, ValueError):
            following = as_array("what dynamics returns", returned)
        if following.shape != own_states.shape:
            raise InvalidArgumentError(
                f"dynamics must return a row for each state, {own_states.shape}, got "
                f"{following.shape}"
            )
        return following

    def _arrival(self, index: int) -> int:
        """Returns the position in (x, u) of the value of input `index` that acts in this step.

        For an input with dead time, that value is one of the past inputs in the whole state x.
        """
        model = self._model
        quantities = model.quantities
        latest_first = np.r_[
            model.n + index, model.order + np.flatnonzero(quantities.past == index)
        ]
        effects = np.c_[model.physical.A, model.physical.B][: model.order, latest_first]
        acting = latest_first[effects.any(axis=0)]
        name = quantities.u_labels[index].name
        if len(acting) > 1:
            key = "input_delay" if quantities.x_labels else "the delay in transfer"
            raise InvalidArgumentError(
                f"dynamics holds each input for a whole period, but {len(acting)} successive "
                f"values of {name} act within one. Make {key} one whole number of periods dt for it"
            )
        if len(acting):
            return int(acting[0])
        stated_delays = np.ravel((quantities.statement or {}).get("input_delay", 0))
        if np.broadcast_to(stated_delays, model.m)[index]:
            raise InvalidArgumentError(
                f"dynamics cannot be given {name} after its input_delay: it has no effect in the "
                "linear model, so the plant keeps none of its past values"
            )
        return model.n + index
