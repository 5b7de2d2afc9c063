"""`OffsetFreeMPC`, the MPC for a plant that differs from its linear model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask
from ...sets._plant import Plant
from .._estimators import Estimator
from .._margins import Margin
from .._pipeline import SetpointFilter
from .._plan import Plan, plan_for
from .._qp import Query
from .._solvers import CachedSolver, Solution
from .base import OffsetFree
from .soft_tracking import QPOptions, soft_tracking_problem


class OffsetFreeMPC(OffsetFree):
    """MPC on a Kalman filter's estimate of the state and of lasting disturbances.

    The controller keeps a margin from the bounds on states and outputs, and treats those bounds as
    soft. So it always returns an input, but it does not guarantee the constraints. The offset is
    zero if load and setpoint stay constant, there is no noise, the loop reaches a steady state, and
    the setpoint can be held without entering a margin (Pannocchia and Rawlings, 2003).

    `horizon` and all arguments from `output_weights` on have defaults that follow from the plant's
    step response. The property `tuning` shows their values. Give sizes in the plant's own units,
    either as one number or as one number for each entry. The cost of a step is the sum of
    weight·value² over the output errors, input moves, inputs and states.

    Args:
        plant: The model. It must be detectable from what is measured.
        horizon: The number of steps whose inputs are optimised. After these steps, a tail continues
            the prediction over a whole transition.
        observe: Whether the "state" or only the "output" is measured.
        uncertainty: The levels of uncertainty, as an environment takes them. If they are given, a
            search on simulated true plants improves the settings that you have left out.
        estimator: An `Estimator` of your own. The Kalman filter then takes the estimator's result
            as a measured state, and estimates the disturbances from that state.
        output_weights: The weights on the outputs' errors, which may also be a matrix. They decide
            which output gives way when not all setpoints can be reached. The weights that you leave
            out are scaled along with these weights.
        move_weights: The weight on the change of each input from one step to the next. Larger
            weights calm the actuators.
        sensor_noise: The standard deviation of the noise on each measurement. A larger value calms
            the filter. A value below a hundredth of the default is raised to that hundredth.
        margin: The distance that plans keep from the bounds on states and outputs. A number is a
            share of the room, which is the distance from the central equilibrium to each bound. A
            dict gives distances by name, such as {"temperature": 0.5}. The bounds that a dict
            leaves out keep their default margins.
        input_weights: The weight on each input's distance from its steady value.
        state_weights: The weight on each state's distance from its steady value.
        input_reserve: The share of the actuators' strength that the later steps of a plan do not
            use, so that braking begins in time. The first input and the steady input may use the
            full strength. If equilibria can lie near a bound on a state or an output, the first
            `horizon` steps of a plan also leave this share of the present distance to that bound
            unused.
        tail_steps: About how many steps a transition across the whole range takes.
        load: The usual size of a lasting, unmeasured offset of each input.
        model_error: The usual size of a lasting error that the model makes in one step of each
            state, and that no load explains. The states include the internal states of a transfer
            matrix.
        drift: How much the lasting disturbances change in a step, as a share of `load` and
            `model_error`. A larger value makes the filter quicker.
        input_noise: The standard deviation of the white noise that is added to each input.
        process_noise: The standard deviation of the white noise that is added to each state in a
            step. The states include the internal states of a transfer matrix.
    """

    _takes_disturbances = True
    _unsearched = ("integral_time",)
    _qp_options = QPOptions()

    def __init__(
        self,
        plant: Plant,
        horizon: int | None = None,
        *,
        observe: str = "state",
        uncertainty: Mapping[str, Any] | None = None,
        estimator: Estimator | None = None,
        output_weights: ArrayLike | None = None,
        move_weights: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        margin: Margin | None = None,
        input_weights: ArrayLike | None = None,
        state_weights: ArrayLike | None = None,
        input_reserve: float | None = None,
        tail_steps: int | None = None,
        load: ArrayLike | None = None,
        model_error: ArrayLike | None = None,
        drift: float | None = None,
        input_noise: ArrayLike | None = None,
        process_noise: ArrayLike | None = None,
    ) -> None:
        given = {
            "horizon": horizon,
            "tail_steps": tail_steps,
            "output_weights": output_weights,
            "move_weights": move_weights,
            "input_weights": input_weights,
            "state_weights": state_weights,
            "sensor_noise": sensor_noise,
            "input_noise": input_noise,
            "process_noise": process_noise,
            "load": load,
            "model_error": model_error,
            "drift": drift,
            "margin": margin,
            "input_reserve": input_reserve,
        }
        super().__init__(plant, observe, estimator, uncertainty, given)

    @property
    def horizon(self) -> int:
        """The number of steps whose inputs the MPC optimises, before the tail begins."""
        return self._tuning.horizon

    def plan(
        self,
        measurement: ArrayLike,
        output_setpoint: ArrayLike,
        measured_disturbance: ArrayLike | None = None,
    ) -> Plan:
        """Return the first `horizon` steps of the optimal prediction.

        The call does not change the controller's estimate or anything else that it remembers.

        Args:
            measurement: The measured state, or with `observe="output"` the measured outputs.
            output_setpoint: The outputs to steer to, in any form that `control` takes.
            measured_disturbance: The present values of the plant's measured disturbances. By
                default the last values are kept.
        """
        return plan_for(
            self, self._decide, self._clipped, measurement, output_setpoint, measured_disturbance
        )

    @cached_property
    def _lookahead(self) -> SetpointFilter:  # type: ignore[override]
        model = self._model
        tuning = self._tuning
        # The LQR's state is (x, last input), and its input is the input move, which is zero at
        # every equilibrium.
        equilibria = np.vstack([model.Mx, model.Mu])
        outputs = model.quantities.C * model.x.scale @ model.Mx
        lqr = tuning.regulator(model)
        errors = tuning.errors(model)
        return SetpointFilter(
            model, lqr, equilibria, 0 * model.Mu, outputs, errors, np.eye(len(outputs))
        )

    def _make_law(self) -> None:
        transient = self._feedforward.transient(self._effect.shape[1])
        program = soft_tracking_problem(
            self._model, self._effect, transient, self._tuning, self._qp_options
        )
        self._solver = CachedSolver(program)
        self._lowest, self._highest = self._plant.input_set.bounds

    def _decide(self, query: Query, episode: int) -> Solution:
        solver = self._solver
        # The QP is always feasible. Only rounding can hide its solution, and only for a state that
        # is very far outside the constraints.
        return solver.solve(query) or solver.solve(query, careful=True) or self._fallback(query)

    def _fallback(self, query: Query) -> Solution:
        """Return the unconstrained solution, with its first input made admissible."""
        solution = self._solver.unconstrained(query)
        solution.input = self._model.region.admissible(solution.input)
        return solution

    def _input(self, query: Query, episode: int) -> Array:
        solution = self._decide(query, episode)
        return solution.input if solution.unconstrained else self._clipped(solution.input)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        inputs, found = self._solver.solve_batch(queries, episodes)
        return self._clipped(inputs), found

    def _clipped(self, inputs: Array) -> Array:
        """Return the inputs clipped to their bounds, which the solver may exceed by rounding."""
        clipped: Array = np.minimum(np.maximum(inputs, self._lowest), self._highest)
        return clipped
