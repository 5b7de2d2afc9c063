"""The constrained linear plant."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Array, Immutable, as_array, as_matrix, as_rows, show
from ._errors import InvalidArgumentError, NumericalError
from ._linalg import row_norms, split
from ._nearest import nearest_in
from ._polytope import Polytope, as_polytope
from ._scaled import Axes, Scaled, box_axes, scale_plant
from ._tolerances import MAX_INPUTS, MAX_STATES, ROUNDING, SET, VIOLATION

_Result = TypeVar("_Result")


class Plant(Immutable):
    """The system x⁺ = Ax + Bu with x in `state_set` (X) and u in `input_set` (U).

    X and U are bounded polytopes with an interior, (A, B) is controllable, and some admissible
    input holds some admissible state still. A plant never changes, so whatever is computed from
    it, such as its controllable sets, is computed once and shared by everything that uses it.
    """

    A: Array
    B: Array
    state_set: Polytope
    input_set: Polytope
    _scaled: Scaled
    _results: dict[Hashable, Any]

    def __init__(
        self, A: ArrayLike, B: ArrayLike, state_set: Polytope, input_set: Polytope
    ) -> None:
        A, B = as_dynamics(A, B)
        for name, region, size in zip(
            ("state_set", "input_set"), (state_set, input_set), B.shape, strict=True
        ):
            if as_polytope(name, region, size).affine_dimension < size:
                raise InvalidArgumentError(
                    f"{name} is flat: it spans {region.affine_dimension} of {size} dimensions. "
                    "Remove the components that the others determine"
                )
        self._set(A=A, B=B, state_set=state_set, input_set=input_set, _results={})
        self._set(_scaled=scale_plant(A, B, state_set, input_set))

    @property
    def n_states(self) -> int:
        return self._scaled.n

    @property
    def n_inputs(self) -> int:
        return self._scaled.m

    @cached_property
    def equilibria(self) -> Polytope:
        """X_s: the states that some admissible input holds still. It is often flat."""
        return self._scaled.x.set_outward(self._scaled_equilibria)

    def steady_input(self, state: ArrayLike) -> Array:
        """The admissible input of least norm that holds a state of X_s (or each row) still."""
        states, single = as_rows("state", state, self.n_states)
        inputs = self._checked_steady_inputs("state", states)
        return inputs[0] if single else inputs

    def action_from_input(self, inputs: ArrayLike) -> Array:
        """The environment action in [−1, 1] that applies a physical input (or each row)."""
        rows, single = as_rows("inputs", inputs, self.n_inputs)
        actions = self._action_axes.inward(rows).clip(-1.0, 1.0)
        return actions[0] if single else actions

    def input_from_action(self, actions: ArrayLike) -> Array:
        """The physical input that an environment applies for an action (or each row)."""
        rows, single = as_rows("actions", actions, self.n_inputs)
        inputs = self._action_axes.outward(self._saturated(rows.T).T)
        return inputs[0] if single else inputs

    def __repr__(self) -> str:
        return f"<Plant with {self.n_states} states and {self.n_inputs} inputs>"

    def _once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        if key not in self._results:
            self._results[key] = compute()
        result: _Result = self._results[key]
        return result

    @cached_property
    def _scaled_equilibria(self) -> Polytope:
        return Polytope._hull(self._scaled.theta_vertices @ self._scaled.Mx.T, 1.0)

    @cached_property
    def _state_axes(self) -> Axes:
        return box_axes(self.state_set)

    @cached_property
    def _action_axes(self) -> Axes:
        return box_axes(self.input_set)

    @cached_property
    def _action_set(self) -> Polytope | None:
        """U in action coordinates, or None if that is the whole box."""
        if self.input_set.minimal()._box is not None:
            return None
        return self._action_axes.set_inward(self.input_set.minimal())

    def _saturated(self, actions: Array) -> Array:
        """Each column clipped to [−1, 1], then moved to the nearest action that lies in U."""
        actions = np.minimum(np.maximum(actions, -1.0), 1.0)
        allowed = self._action_set
        if allowed is not None:
            excess = (allowed.H @ actions - allowed.h[:, None]).max(axis=0)
            for column in np.flatnonzero(excess > ROUNDING):
                nearest = nearest_in(allowed.H, allowed.h, actions[:, column])
                if nearest is None:
                    raise NumericalError("could not saturate an action to the input set")
                actions[:, column] = nearest
        return actions

    @cached_property
    def _steady_law(self) -> tuple[Array, Array, Array]:
        """u = gain·x + offset holds x with least norm; `free` spans the inputs without effect."""
        model = self._scaled
        inverse, null, _ = split(model.B)
        gain = model.u.scale[:, None] * (inverse @ (np.eye(model.n) - model.A)) / model.x.scale
        offset = model.u.centre - gain @ model.x.centre
        free = np.linalg.qr(null * model.u.scale[:, None])[0]
        visible = np.eye(model.m) - free @ free.T
        return visible @ gain, visible @ offset, free

    def _steady_inputs(self, states: Array) -> Array:
        """`steady_input` for columns that are known to lie in X_s."""
        gain, offset, free = self._steady_law
        inputs: Array = gain @ states + offset[:, None]
        if free.size:
            U, axes = self._scaled.U, self._scaled.u
            size = axes.scale.max()
            rows = U.H / axes.scale @ free * size
            slack = U.h[:, None] - U.H @ axes.inward(inputs.T).T
            for column in np.flatnonzero(slack.min(axis=0) < 0):
                for margin in (0.0, SET, VIOLATION):
                    shift = nearest_in(rows, slack[:, column] + margin, np.zeros(free.shape[1]))
                    if shift is not None:
                        inputs[:, column] += free @ shift * size
                        break
        return inputs

    def _checked_steady_inputs(self, name: str, states: Array) -> Array:
        held = self._scaled_equilibria
        excess = self._scaled.x.inward(states) @ held.H.T - held.h
        units = row_norms(held.H * self._state_axes.scale / self._scaled.x.scale)
        for row in np.flatnonzero((excess > VIOLATION * units).any(axis=1)):
            raise InvalidArgumentError(
                f"{name} {show(states[row])} is not an admissible equilibrium: it lies outside "
                "plant.equilibria"
            )
        inputs = self._action_axes.inward(self._steady_inputs(states.T).T)
        return self._action_axes.outward(self._saturated(inputs.T).T)


def as_dynamics(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    """Matrices of matching shapes. Scalars serve for one state, and a flat B for one input."""
    A, B = as_array("A", A), as_array("B", B)
    A = as_matrix("A", A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A)
    n = len(A)
    if A.shape != (n, n) or not n:
        raise InvalidArgumentError(f"A must be square, got shape {A.shape}")
    if B.ndim < 2 and (B.size == n or n == 1):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n or not B.size:
        raise InvalidArgumentError(f"B must have shape ({n}, inputs) to match A, got {B.shape}")
    if n > MAX_STATES or B.shape[1] > MAX_INPUTS:
        raise InvalidArgumentError(
            f"A and B have {n} states and {B.shape[1]} inputs; the limits are {MAX_STATES} and "
            f"{MAX_INPUTS}"
        )
    return A, B


def as_plant(value: Any) -> Plant:
    if not isinstance(value, Plant):
        raise InvalidArgumentError(f"plant must be a Plant, got {type(value).__name__}")
    return value
