"""The constrained linear plant."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Array, Immutable, as_rows, show
from ._dynamics import as_columns, as_dynamics, system_matrices, zero_order_hold
from ._errors import BudgetError, InvalidArgumentError, NumericalError
from ._linalg import row_norms, split
from ._nearest import nearest_in
from ._plant_file import PathLike, PlantFile, naming, read_plant_file
from ._polytope import Polytope, as_polytope
from ._scaled import Axes, Scaled, box_axes, scale_plant
from ._tolerances import ROUNDING, SET, VIOLATION

_Result = TypeVar("_Result")


class Plant(Immutable):
    """The system x⁺ = Ax + Bu with x in `state_set` (X) and u in `input_set` (U).

    X and U are bounded polytopes with an interior, (A, B) is controllable, and some admissible
    input holds some admissible state still. A plant never changes, so whatever is computed from
    it, such as its controllable sets, is computed once and shared by everything that uses it.

    The optional matrix `C` defines outputs y = Cx, in which setpoints can then be given.
    """

    A: Array
    B: Array
    C: Array | None
    state_set: Polytope
    input_set: Polytope
    _scaled: Scaled
    _results: dict[Hashable, Any]

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        state_set: Polytope,
        input_set: Polytope,
        *,
        C: ArrayLike | None = None,
    ) -> None:
        A, B = as_dynamics(A, B)
        C = None if C is None else as_columns("C", C, len(A))
        for name, region, size in zip(
            ("state_set", "input_set"), (state_set, input_set), B.shape, strict=True
        ):
            if as_polytope(name, region, size).affine_dimension < size:
                raise InvalidArgumentError(
                    f"{name} is flat: it spans {region.affine_dimension} of {size} dimensions. "
                    "Remove the components that the others determine"
                )
        self._set(A=A, B=B, C=C, state_set=state_set, input_set=input_set, _results={})
        self._set(_scaled=scale_plant(A, B, state_set, input_set))

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        dt: float,
        state_set: Polytope,
        input_set: Polytope,
        *,
        C: ArrayLike | None = None,
    ) -> "Plant":
        """ẋ = Ax + Bu, with u held for each period `dt`. X then binds at the samples only."""
        return cls(*zero_order_hold(A, B, dt), state_set, input_set, C=C)

    @classmethod
    def from_state_space(
        cls, system: Any, state_set: Polytope, input_set: Polytope, *, dt: float | None = None
    ) -> "Plant":
        """From a `StateSpace` of python-control or SciPy. A continuous one needs `dt`."""
        A, B, C = system_matrices(system, dt)
        return cls(A, B, state_set, input_set, C=C)

    @classmethod
    def from_file(cls, path: PathLike) -> "Plant":
        """From a TOML, JSON or MATLAB file with the keys A, B, x_min, x_max, u_min and u_max.

        With `continuous` true, A and B are sampled with the period `dt`. docs/plants.md lists
        the other keys. An error names the file and the key.
        """
        return cls._described(read_plant_file(path))

    @classmethod
    def _described(cls, file: PlantFile) -> "Plant":
        with naming(file.path):
            return cls(file.A, file.B, file.state_set, file.input_set, C=file.C)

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

    def equilibrium_for(self, output: ArrayLike) -> Array:
        """The state of X_s at which y = Cx equals `output` (or each row).

        Of several it takes the one nearest to the middle of the equilibria, with the state and
        its input measured in their ranges.
        """
        if self.C is None:
            raise InvalidArgumentError("this plant has no outputs: give it the matrix C")
        outputs, single = as_rows("output", output, len(self.C))
        states = np.array([self._equilibrium_for(self.C, row) for row in outputs])
        return states[0] if single else states.reshape(-1, self.n_states)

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
        try:
            return Polytope._hull(self._scaled.theta_vertices @ self._scaled.Mx.T, 1.0)
        except BudgetError as error:
            raise BudgetError(
                f"the equilibrium set X_s is too complex: {error}. It has a dimension for each "
                "input, so use fewer inputs"
            ) from None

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

    def _equilibrium_for(self, C: Array, output: Array) -> Array:
        model = self._scaled
        units = row_norms(C * model.x.scale)
        units[units == 0] = 1.0
        gain = C * model.x.scale @ model.Mx / units[:, None]
        wanted = (output - C @ model.x.centre) / units
        inverse, free, _ = split(gain, 1.0)
        theta = inverse @ wanted
        if np.abs(gain @ theta - wanted).max() > VIOLATION:
            raise InvalidArgumentError(
                f"no equilibrium has the output {show(output)}: at rest, only "
                f"{len(theta) - free.shape[1]} of the {len(C)} outputs can be chosen freely"
            )
        slack = model.theta_h - model.theta_H @ theta
        for margin in (0.0, SET):
            shift = nearest_in(model.theta_H @ free, slack + margin, np.zeros(free.shape[1]))
            if shift is not None:
                return model.x.outward(model.Mx @ (theta + free @ shift))
        held = self.equilibria.vertices @ C.T
        raise InvalidArgumentError(
            f"no admissible equilibrium has the output {show(output)}. At rest the outputs range "
            f"from {show(held.min(axis=0))} to {show(held.max(axis=0))}"
            + (", though not in every combination" if len(C) > 1 else "")
        )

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


def as_plant(value: Any) -> Plant:
    if not isinstance(value, Plant):
        raise InvalidArgumentError(f"plant must be a Plant, got {type(value).__name__}")
    return value
