"""What every controller shares: checks, batches, actions, and the answer to infeasibility."""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..sets import InvalidArgumentError, NumericalError, Plant, SetpointGymError
from ..sets._checks import Array, Indices, Mask, as_choice, as_rows, as_vector, show
from ..sets._lqr import Weights
from ..sets._plant import as_plant
from ._errors import OutsideDomainError, OutsideDomainWarning
from ._program import parameters
from ._standard import Solution

_TAIL = np.array([1.0, 0.0])
_FAR = 1e4
"""A setpoint this many half-ranges away swamps the rest of the cost."""

_FLOAT = np.dtype(np.float64)
_FROM_ENV = ("plant", "horizon", "Q", "R", "T", "disturbance", "scaled_error")


@dataclass(frozen=True)
class Plan:
    """An MPC's optimal prediction, in physical units."""

    states: Array
    """x_0 to x_N, one per row."""
    inputs: Array
    """u_0 to u_{N−1}, one per row."""
    cost: float
    layer: int | None = None


def read_env(env: Any, name: str) -> Any:
    """A setting of an environment, through wrappers and any kind of vector environment."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "plant"):
        return getattr(inner, name, None)
    with suppress(AttributeError):
        return inner.get_attr(name)[0]
    raise InvalidArgumentError(f"env must be a setpoint_gym environment, got {env!r}")


class Controller(ABC):
    """A feedback law on a plant. One instance is for one thread.

    Inside, a query is the vector p = (state, setpoint, 1, 0). A slot names the episode that it
    belongs to, for controllers that remember something: 0, or the row of a batch.
    """

    def __init__(
        self,
        plant: Plant,
        Q: ArrayLike | None,
        R: ArrayLike | None,
        T: ArrayLike | None = None,
        on_infeasible: str = "raise",
    ) -> None:
        self._plant = as_plant(plant)
        self._physical_weights = Weights.of(plant, Q, R, T)
        self._weights = self._physical_weights.scaled(plant._scaled)
        self._recovers = as_choice("on_infeasible", on_infeasible, ("raise", "recover")) != "raise"
        self._n, self._m = plant.n_states, plant.n_inputs
        self._lowest, self._highest = plant.input_set.bounds
        self._memory: dict[int, Any] = {}

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """The controller for an environment's plant, horizon and weights."""
        accepted = inspect.signature(cls).parameters
        wanted = [name for name in _FROM_ENV if name in accepted and name not in overrides]
        return cls(**{name: read_env(env, name) for name in wanted}, **overrides)

    @property
    def plant(self) -> Plant:
        return self._plant

    def control(self, state: ArrayLike, setpoint: ArrayLike) -> Array:
        """The input, in physical units."""
        return self._answer(self._query(state, setpoint), 0)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """`(action, state)` for one observation or a batch, as Stable-Baselines3 calls it."""
        rows, single = as_rows("observation", observation, 2 * self._n)
        if episode_start is not None and len(started := np.flatnonzero(episode_start)):
            self._forget(started)
        if single:
            return self._actions(self._answer(np.concatenate((rows[0], _TAIL)), 0)), state
        actions, failures = self._try_rows(rows, np.arange(len(rows)))
        for row, error in failures.items():
            error.add_note(f"This is row {row} of the batch; {len(failures)} rows failed.")
            raise error
        return actions, state

    def reset(self) -> None:
        """Forget the last episode."""
        self._memory.clear()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self._plant!r}>"

    def _forget(self, slots: Indices) -> None:
        for slot in slots.tolist() if self._memory else ():
            self._memory.pop(slot, None)

    def _try_rows(self, observations: Array, slots: Indices) -> tuple[Array, dict[int, Exception]]:
        """The actions for a batch, and the errors of the rows that have none and get 0."""
        P = parameters(observations[:, : self._n], observations[:, self._n :])
        inputs, found = self._inputs(P, slots)
        failures: dict[int, Exception] = {}
        for row in np.flatnonzero(~found).tolist():
            try:
                inputs[row] = self._answer(P[row], int(slots[row]))
            except SetpointGymError as error:
                inputs[row], failures[row] = self._plant._action_axes.centre, error
        return self._actions(inputs), failures

    @abstractmethod
    def _input(self, p: Array, slot: int) -> Array:
        """The physical input for a query, or `OutsideDomainError`."""

    def _inputs(self, P: Array, slots: Indices) -> tuple[Array, Mask]:
        """The inputs of those rows that can be answered at once, and which they are."""
        return np.zeros((len(P), self._m)), np.zeros(len(P), dtype=bool)

    def _recovery(self, state: Array) -> Array:
        """The admissible input that violates least."""
        raise NotImplementedError

    def _answer(self, p: Array, slot: int) -> Array:
        try:
            found = self._input(p, slot)
        except (OutsideDomainError, NumericalError) as error:
            setpoint = p[self._n : -2]
            if np.abs(self._plant._scaled.x.inward(setpoint)).max() > _FAR:
                raise InvalidArgumentError(
                    f"setpoint {show(setpoint)} is too far outside the state set to solve for"
                ) from None
            if not self._recovers or isinstance(error, NumericalError):
                raise
            warnings.warn(
                f"{type(self).__name__} is outside its domain, and returns the admissible input "
                "that violates least",
                OutsideDomainWarning,
                stacklevel=3,
            )
            found = self._recovery(p[: self._n])
        applied: Array = np.minimum(np.maximum(found, self._lowest), self._highest)
        return applied

    def _actions(self, inputs: Array) -> Array:
        return np.minimum(np.maximum(self._plant._action_axes.inward(inputs), -1.0), 1.0)

    def _query(self, state: Any, setpoint: Any) -> Array:
        n = self._n
        if type(state) is type(setpoint) is np.ndarray and state.shape == setpoint.shape == (n,):
            p: Array = np.concatenate((state, setpoint, _TAIL))
            if p.dtype is _FLOAT and math.isfinite(sum(p.tolist())):
                return p
        return parameters(as_vector("state", state, n), as_vector("setpoint", setpoint, n))


class MPC(Controller):
    """A controller that plans."""

    _horizon: int

    @property
    def horizon(self) -> int:
        return self._horizon

    def plan(self, state: ArrayLike, setpoint: ArrayLike) -> Plan:
        """The optimal prediction. It changes no memory, and raises outside the domain."""
        p = self._query(state, setpoint)
        solution, layer = self._plan(p)
        inputs = solution.inputs.clip(self._lowest, self._highest)
        states = self._plant._scaled.x.outward(solution.states)
        states[0] = p[: self._n]
        return Plan(states, inputs, solution.cost, layer)

    def covers(self, states: ArrayLike) -> Any:
        """Whether a state is in the domain (a bool), or which rows are (an array of bools)."""
        rows, single = as_rows("states", states, self._n)
        inside = np.array([self._covers(parameters(row, row)) for row in rows], dtype=bool)
        return bool(inside[0]) if single else inside

    @abstractmethod
    def _plan(self, p: Array) -> tuple[Solution, int | None]:
        """The solution and the layer, or `OutsideDomainError`."""

    @abstractmethod
    def _covers(self, p: Array) -> bool: ...

    def _outside(self, p: Array, reason: str) -> OutsideDomainError:
        return OutsideDomainError(
            f"state {show(p[: self._n])} is outside the domain of {type(self).__name__}: {reason}"
        )

    def _require_mobility(self) -> None:
        """Refuse a terminal equality under which the artificial equilibrium could never move."""
        model = self._plant._scaled
        if self._horizon < model.moving_horizon:
            raise InvalidArgumentError(
                f"horizon {self._horizon} is too short to move this plant between equilibria, so "
                f"it would never reach a new setpoint; use at least {model.moving_horizon}"
            )
        if not model.has_room:
            warnings.warn(
                "every equilibrium of the plant lies on a constraint, so some setpoints may be "
                "out of reach",
                stacklevel=3,
            )
