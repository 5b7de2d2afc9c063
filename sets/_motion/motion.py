"""Measures the motion of a plant by simulating given transitions under an LQR."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.limits import MAX_MAGNITUDE
from ..._core.linalg import row_norms, spectral_radius, trajectory
from ..._core.tolerances import RANK, ROUNDING, SLIGHT_WEIGHT
from .._statement import Quantities, System
from .reference_loop import Loop, Transitions
from .response import half_widths, require_stabilisable, response_sizes
from .steady_states import SteadyStates

_STATE_WEIGHT = SLIGHT_WEIGHT
"""The slight weight that every state gets, so that the LQR's cost includes every mode."""

_LEAST_SHARE = SLIGHT_WEIGHT**0.5
"""Each state, input and output moves by at least this share of its unit in `RoughScaling`.

So a quantity gets a positive unit even if no transition changes it.
"""


class Motion(NamedTuple):
    """The typical sizes and the duration of a plant's transitions, in physical units."""

    x: Array
    """How far each state moves from the target."""
    u: Array
    """How far each input moves from its steady value."""
    y: Array
    """How far each output moves from its value at the target."""
    steps: int
    """The number of steps that a transition takes."""
    Q: Array
    R: Array
    """Q and R are the weights of the LQR under which the motion was measured."""
    fast_Q: Array
    fast_R: Array
    """`fast_Q` and `fast_R` are weights for a quicker loop than that of Q and R.

    They suit a controller that can saturate, such as an MPC.
    """
    steady_states: SteadyStates
    target: Array
    """The equilibrium (x, u) at which the transitions end."""
    start: Array | None
    """The whole state that the user stated as the start. Only the motion of a task can have one."""
    is_one_transition: bool = False
    """Whether the motion is that from `start` to a setpoint, and not that between equilibria."""
    cut_short: bool = False
    """Whether the plant has an integrator, and the transitions cover only part of its range.

    With more time for a transition, the motion would then be larger.
    """


class RoughScaling(NamedTuple):
    """A system with rough units: first estimates of how far its states, inputs and outputs move.

    In these units, a transition has a size of about 1.
    """

    system: System
    quantities: Quantities
    steady_states: SteadyStates
    """The equilibria. Their `units` are first estimates of how far the states and inputs move."""
    y_units: Array

    @staticmethod
    def of(
        system: System, quantities: Quantities, y_units: Array, least_x: Array | float = 0.0
    ) -> "RoughScaling":
        """Returns the system with units of states and inputs that follow from the outputs' units.

        An input's unit is the step that soon moves some output with a setpoint by its entry of
        `y_units`, but at most the input's half-range. A state's unit is how far such inputs move
        it, but at least `least_x`.
        """
        A, B = system.A, system.B
        gains = early_gains(system, quantities) / y_units[:, None]
        strength = gains[quantities.tracked].max(axis=0)
        needed = 1 / np.where(strength > 0, strength, 1 / MAX_MAGNITUDE)
        u_units = np.minimum(half_widths(system.U), needed)
        u_units[u_units >= MAX_MAGNITUDE / 2] = 1.0
        x_units = np.maximum(response_sizes(A, B) @ u_units, least_x)
        x_units = np.where(x_units > ROUNDING * x_units.max(), x_units, 1.0)
        require_stabilisable(
            A * x_units / x_units[:, None], B * u_units / x_units[:, None], quantities
        )
        origin = np.r_[quantities.operating_state, quantities.operating_input]
        steady_states = SteadyStates.of(system, origin, np.r_[x_units, u_units])
        return RoughScaling(system, quantities, steady_states, y_units)

    @property
    def x_units(self) -> Array:
        return self.steady_states.units[: len(self.system.A)]

    @property
    def u_units(self) -> Array:
        return self.steady_states.units[len(self.system.A) :]

    @property
    def outputs(self) -> Array:
        """The output matrix C, for states divided by `x_units` and outputs divided by `y_units`."""
        return np.asarray(self.quantities.C * self.x_units / self.y_units[:, None])

    def steps_between_equilibria(self) -> Array:
        """Returns differences between steady states as columns, divided by `x_units`.

        There is one column for each independent direction in which the outputs with a setpoint can
        differ between equilibria. Each column changes those outputs by at most one unit.
        """
        n = len(self.x_units)
        outputs = self.outputs[self.quantities.tracked]
        states = self.steady_states.basis[:n] / self.x_units[:, None]
        _, values, right_vectors = np.linalg.svd(outputs @ states)
        rank = np.count_nonzero(values > RANK**0.5 * values[0])
        directions = right_vectors[:rank].T
        if not directions.size:
            return np.eye(n, 1)
        steps: Array = states @ directions / np.abs(outputs @ states @ directions).max(axis=0)
        return steps

    def transitions(self, starts: Array, target: Array, touching: float) -> Transitions:
        """Returns the transitions that end at the equilibrium `target`, which is physical.

        The columns of `starts` are deviations from the target, divided by `x_units`. A constraint
        within the distance `touching` of the target is left out, because every loop would overstep
        it.
        """
        sx, su = self.x_units, self.u_units
        A, B = self.system.A * sx / sx[:, None], self.system.B * su / sx[:, None]
        limits = _limits(self.system, self.steady_states.units, target, touching)
        return Transitions(A, B, self.outputs[self.quantities.tracked], starts, limits)

    def output_weight(self, starts: Array) -> Array:
        """Returns a weight Q on the state that penalises the errors of outputs with a setpoint.

        The columns of `starts` are the first deviations of some transitions from their target. An
        output weighs more if its error there is larger.
        """
        outputs = self.outputs
        tracked = self.quantities.tracked
        # An output that is zero at the start and at every equilibrium, such as a speed, gets only a
        # slight weight. A larger weight would slow the transitions down.
        errors = np.abs(outputs @ starts).max(axis=1) * tracked
        shares = np.clip(errors / (errors.max() or 1.0), _LEAST_SHARE, 1.0)
        wanted = np.diag(shares**2 * tracked)
        return np.asarray(outputs.T @ wanted @ outputs + _STATE_WEIGHT * np.eye(len(starts)))

    def motion(self, loop: Loop, transitions: Transitions, shares: Array, target: Array) -> Motion:
        """Returns the motion from the peak values that the transitions reach under `loop`.

        Each transition is first scaled down by its entry of `shares`.
        """
        system = self.system
        n = len(transitions.A)
        sx, su = self.x_units, self.u_units
        paths = transitions.paths(loop.gain)
        peaks = np.abs(paths).max(axis=0)
        y_peaks = np.abs(self.outputs @ paths[:, :n]).max(axis=0)
        reach = np.maximum((peaks * shares).max(axis=1), _LEAST_SHARE) * self.steady_states.units
        reach = np.minimum(reach, np.r_[half_widths(system.X), half_widths(system.U)])
        y = np.maximum((y_peaks * shares).max(axis=1), _LEAST_SHARE) * self.y_units
        Q, R = loop.Q / np.outer(sx, sx), loop.R / np.outer(su, su)
        return Motion(
            x=reach[:n],
            u=reach[n:],
            y=y,
            steps=loop.steps,
            Q=Q,
            R=R,
            fast_Q=Q,
            fast_R=R,
            steady_states=self.steady_states,
            target=target,
            start=None,
        )


def early_gains(system: System, quantities: Quantities) -> Array:
    """Returns how far a unit step of each input (column) soon moves each output (row).

    The response is followed for ten steps more than there are states, so any dead time has passed.
    """
    A, B = system.A, system.B
    without_growth = A / max(1.0, spectral_radius(A))
    early = trajectory(without_growth, B, len(A) + 10).cumsum(axis=0)
    return np.asarray(np.abs(quantities.C @ early).max(axis=0))


def _limits(system: System, units: Array, target: Array, touching: float) -> Array:
    """Returns the constraints as rows·(x, u) ≤ 1, for deviations from the target in `units`.

    Constraints within the distance `touching` of the target are left out.
    """
    H, h = block_diag(system.X.H, system.U.H), np.r_[system.X.h, system.U.h]
    room = h - H @ target
    widths = np.r_[half_widths(system.X), half_widths(system.U)]
    clear = room > touching * row_norms(H * np.minimum(units, widths))
    rows: Array = (H * units)[clear] / room[clear, None]
    return rows
