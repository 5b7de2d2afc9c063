"""The constrained linear plant."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_rows
from ..._core.errors import InvalidArgumentError, prefix_errors
from ..._core.immutable import Immutable
from .._polytope import Polytope, as_nonempty
from .._statement import (
    PathLike,
    Problem,
    Quantities,
    System,
    as_dynamics,
    as_output_matrix,
    as_period,
    blame_extreme_number,
    in_json_types,
    problem_of,
    read_plant_file,
    require_finite,
    system_keys,
    system_matrices,
    time_base,
    without_subnormals,
    zero_order_hold,
)
from .assembly import build_model, with_constraints
from .dynamics import Dynamics
from .equilibria import as_outputs, checked_steady_inputs, equilibrium_with
from .linearisation import linearised_keys
from .model import Model


class Sampling(NamedTuple):
    """The sampling period of a plant, if it is known, and its unit. They only label plots."""

    period: float | None = None
    unit: str = ""


class Plant(Immutable):
    """The system x⁺ = Ax + Bu, with x in `state_set` (X) and u in `input_set` (U).

    X and U are polytopes with an interior, and they need not be bounded. The pair (A, B) must be
    stabilisable, and the plant must have an admissible equilibrium. A plant never changes, so
    whatever is computed from it, such as its controllable sets, is computed once and shared.

    `from_problem` and `from_file` also accept transfer functions, dead time, bounds on outputs,
    rate limits and an operating point. The attributes `A`, `B`, `C` and `state_set` then refer to
    the whole state, in which added states follow yours. With an operating point, A and B act on the
    deviations from that point.

    Args:
        A: The square state matrix. For a plant with one state, it may be a scalar.
        B: The input matrix. A flat list is taken as one column, or as one row if there is one
            state.
        state_set: The polytope X of admissible states.
        input_set: The polytope U of admissible inputs.
        C: The output matrix of y = Cx. With it, setpoints can be given as outputs.
    """

    A: Array
    B: Array
    C: Array | None
    state_set: Polytope
    input_set: Polytope
    _model: Model
    _sampling = Sampling()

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
        C = None if C is None else as_output_matrix(C, len(A))
        for name, region, size in zip(
            ("state_set", "input_set"), (state_set, input_set), B.shape, strict=True
        ):
            if as_nonempty(name, region, size).affine_dimension < size:
                raise InvalidArgumentError(
                    f"{name} is flat: it spans {region.affine_dimension} of {size} dimensions. "
                    "Remove the components that the others determine"
                )
        system = System(A, B, state_set, input_set, np.zeros(len(A)))
        quantities = Quantities.plain(len(A), B.shape[1], C)
        given = {"A": A, "B": B, "C": C, "state_set": state_set.h, "input_set": input_set.h}
        self._hold(_checked_model(system, quantities, given))

    def _hold(self, model: Model) -> None:
        """Sets the attributes of the plant from its model."""
        A, B, X, U, _ = model.physical
        quantities = model.quantities
        C = quantities.C if quantities.y_labels else None
        self._set(A=A, B=B, C=C, state_set=X, input_set=U, _model=model)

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
        """Returns the plant ẋ = Ax + Bu, sampled with a zero-order hold.

        The input is constant during each period. X constrains the state only at the sampling times.

        Args:
            A: The state matrix in continuous time.
            B: The input matrix in continuous time.
            dt: The sampling period.
            state_set: The polytope X of admissible states.
            input_set: The polytope U of admissible inputs.
            C: The output matrix of y = Cx. With it, setpoints can be given as outputs.
        """
        A, B = as_dynamics(A, B)
        A, B = zero_order_hold(A, B, dt)
        return _sampled(cls(A, B, state_set, input_set, C=C), Sampling(as_period(dt)))

    @classmethod
    def from_state_space(
        cls, system: Any, state_set: Polytope, input_set: Polytope, *, dt: float | None = None
    ) -> "Plant":
        """Returns the plant of a `StateSpace` object of python-control or SciPy.

        Args:
            system: The state-space object. If its D is not zero, its C is left out with a warning.
            state_set: The polytope X of admissible states.
            input_set: The polytope U of admissible inputs.
            dt: The sampling period. It is required if `system` is in continuous time.
        """
        A, B, C = system_matrices(system, dt)
        _, period = time_base(system, dt)
        return _sampled(cls(A, B, state_set, input_set, C=C), Sampling(period))

    @classmethod
    def from_file(cls, path: PathLike) -> "Plant":
        """Returns the plant that a TOML, JSON or MATLAB file describes.

        The keys of such a file are listed in docs/reference/plant-files.md. An error names the file
        and the key.

        Args:
            path: The path of the file. Its suffix gives the format: `.toml`, `.json` or `.mat`.
        """
        return plant_from_problem(read_plant_file(path), cls)

    @classmethod
    def from_problem(
        cls, system: Any = None, *, delay: ArrayLike | None = None, **keys: Any
    ) -> "Plant":
        """Returns the plant that the keys of a plant file of version 2 describe, given as keywords.

        Args:
            system: A transfer function or a state-space object of python-control or SciPy. It
                replaces the key `transfer`, or the keys `A` and `B`. A system in continuous time
                also needs the key `dt`.
            delay: The dead time of a transfer function that is given as `system`. It is one number,
                or a matrix with a row for each output and a column for each input.
            **keys: The keys of the plant, such as `y_max`, `du_max`, `operating_point`, `start` and
                `setpoint`. Settings such as `horizon` are refused here. Give those to the
                environment or the controller.
        """
        if system is not None:
            own = system_keys(system, keys.pop("dt", None), delay)
            if conflicts := keys.keys() & {*own, "A", "B", "transfer"}:
                key = next(iter(conflicts))
                raise InvalidArgumentError(f"system and {key} both give the dynamics")
            keys |= own
        elif delay is not None:
            raise InvalidArgumentError(
                "delay goes with a transfer function as system; use input_delay"
            )
        return plant_from_problem(_stated(keys), cls)

    @classmethod
    def from_dynamics(
        cls,
        f: Callable[..., ArrayLike],
        *,
        continuous: bool,
        operating_point: Mapping[str, ArrayLike],
        substeps: int | None = None,
        **keys: Any,
    ) -> "Plant":
        """Returns the linearisation of nonlinear equations at an equilibrium, as a plant.

        The plant keeps the equations. An environment on this plant simulates them, and
        `NonlinearMPC` predicts with them. Every other controller takes the linearisation as its
        model.

        Args:
            f: The equations, as a function f(x, u) of one state and one input, which are NumPy
                vectors. If `operating_point` has measured disturbances `d`, the function is f(x, u,
                d).
            continuous: True if f returns the derivative of the state, in which case the key `dt` is
                required. False if f returns the next state.
            operating_point: A dict with a guess `x` of an equilibrium, and the input `u` that holds
                it. If the dict also asks for outputs `y`, or if that input holds no state, `u` is
                only a guess too.
            substeps: The number of Runge–Kutta steps in one period, for a continuous f. By default
                it is doubled until a step near the equilibrium is accurate to 1e-7 of each state's
                size.
            **keys: Further keys of the plant as `from_problem` takes them, such as `dt`, `C`,
                `u_max` and `input_delay`.
        """
        linear, dynamics = linearised_keys(f, continuous, operating_point, substeps, keys)
        return with_equations(keys | linear, dynamics, cls)

    @property
    def dynamics(self) -> Callable[[Array, Array], Array] | None:
        """The nonlinear step function, or None if the plant is linear.

        A plant from `from_dynamics` has such a function. It takes an array of states and an array
        of inputs, each with one vector in a row, and returns the next states as rows.
        """
        dynamics: Callable[[Array, Array], Array] | None = self._model.quantities.dynamics
        return dynamics

    @property
    def operating_point(self) -> dict[str, Array]:
        """The point from which A and B count deviations, as a dict.

        The dict has the state `x`, the input `u` and the outputs `y`. For a plant with measured
        disturbances, it also has their values `d`.
        """
        quantities = self._model.quantities
        state, inputs = quantities.operating_state.copy(), quantities.operating_input.copy()
        point = {"x": state[: quantities.shown], "u": inputs, "y": quantities.outputs(state)}
        if quantities.disturbances is not None:
            point["d"] = quantities.disturbances.operating_disturbance.copy()
        return point

    @property
    def n_states(self) -> int:
        """The number of states, including any that were added to yours, such as past inputs."""
        return self._model.n

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return self._model.m

    @property
    def equilibria(self) -> Polytope:
        """The set X_s of admissible states that some admissible input holds still.

        This polytope is often flat, which means that it has no interior.
        """
        return self._model.task.physical_equilibria

    def steady_input(self, state: ArrayLike) -> Array:
        """Returns the admissible input of least norm that holds a state still.

        Args:
            state: A state in `equilibria`, or an array with one such state in each row.
        """
        states, single = as_rows("state", state, self.n_states)
        inputs = checked_steady_inputs(self._model.task, "state", states)
        return inputs[0] if single else inputs

    def equilibrium_for(self, output: ArrayLike) -> Array:
        """Returns the state in `equilibria` at which the outputs have given values.

        If there are several such states, the result is the one nearest to the central equilibrium.
        For this distance, states and steady inputs are measured in their ranges.

        Args:
            output: The values of the outputs, or an array with such values in each row. An entry of
                None leaves that output free.
        """
        if self.C is None:
            raise InvalidArgumentError("this plant has no outputs: give it the matrix C")
        outputs, single = as_outputs("output", output, self._model)
        states = np.array([equilibrium_with(self._model.task, "output", row) for row in outputs])
        return states[0] if single else states.reshape(-1, self.n_states)

    def action_from_input(self, inputs: ArrayLike) -> Array:
        """Returns the action with which an environment applies a physical input.

        Args:
            inputs: An input in physical units, or an array with one input in each row.
        """
        rows, single = as_rows("inputs", inputs, self.n_inputs)
        actions = self._model.region.action(rows)
        return actions[0] if single else actions

    def input_from_action(self, actions: ArrayLike) -> Array:
        """Returns the physical input that an environment applies for an action.

        Args:
            actions: An action, or an array with one action in each row.
        """
        rows, single = as_rows("actions", actions, self.n_inputs)
        inputs = self._model.region.inputs.to_physical(self._model.region.saturated(rows))
        return inputs[0] if single else inputs

    def __repr__(self) -> str:
        return f"<Plant with {self.n_states} states and {self.n_inputs} inputs>"


def _stated(keys: dict[str, Any]) -> Problem:
    """Returns the stated problem that the keys of a plant file describe, given as Python values.

    A key that is a setting of the environment, such as `horizon`, is refused.
    """
    problem = problem_of({"version": 2} | in_json_types(keys))
    if problem.settings:
        raise InvalidArgumentError(
            f"{next(iter(problem.settings))} is no part of a plant: give it to the environment or "
            "the controller"
        )
    return problem


def with_equations(keys: dict[str, Any], dynamics: Dynamics, kind: type[Plant] = Plant) -> Plant:
    """Returns the plant that `keys` describe, with `dynamics` as its nonlinear step function.

    The keys must describe the linearisation of `dynamics`.
    """
    problem = _stated(keys)
    quantities = replace(problem.quantities, dynamics=dynamics)
    return plant_from_problem(replace(problem, quantities=quantities), kind)


def plant_from_problem(problem: Problem, kind: type[Plant] = Plant) -> Plant:
    """Returns the plant that a problem describes. Errors name the problem's file, if it has one."""
    with prefix_errors(problem.path) if problem.path else nullcontext():
        plant = plant_of(_checked_model(problem.system, problem.quantities, problem.table), kind)
    return _sampled(plant, Sampling(problem.dt, problem.notes.get("time_unit", "")))


def _sampled(plant: Plant, sampling: Sampling) -> Plant:
    """Gives a plant that has just been built its sampling period, and returns the plant."""
    plant._set(_sampling=sampling)
    return plant


def sampling_of(plant: Plant) -> Sampling:
    """Returns the sampling period of a plant and its unit."""
    return plant._sampling


def _checked_model(system: System, quantities: Quantities, given: dict[str, Any]) -> Model:
    """Returns the model of a system, after checking that its numbers are finite.

    If floating point fails on the way, the error names the number among the user's values `given`
    whose magnitude is farthest from 1.
    """
    system = system._replace(A=without_subnormals(system.A), B=without_subnormals(system.B))
    with blame_extreme_number(given):
        model = build_model(system, quantities)
        require_finite(model.A, model.B, model.Mx, model.Mu, model.x.scale, model.u.scale)
    return model


def plant_of(model: Model, kind: type[Plant] = Plant) -> Plant:
    """Returns a plant of the class `kind` that wraps an existing model."""
    plant = kind.__new__(kind)
    plant._hold(model)
    return plant


def model_of(plant: Any) -> Model:
    """Returns the model of a plant. This is the only way for other code to reach the model."""
    if not isinstance(plant, Plant):
        raise InvalidArgumentError(f"plant must be a Plant, got {type(plant).__name__}")
    return plant._model


def fresh_copy(plant: Plant) -> Plant:
    """Returns a copy of the plant without the sets and tunings that have been computed from it."""
    return _sampled(plant_of(model_of(plant).without_cache()), sampling_of(plant))


def constrained_plant(model: Model, X: Polytope, U: Polytope) -> Plant:
    """Returns a plant with the model's dynamics and task, and the physical constraints X and U."""
    return plant_of(with_constraints(model, X, U))
