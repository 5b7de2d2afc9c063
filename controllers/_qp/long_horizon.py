"""A prediction of a disturbed plant that spans whole transitions with few variables.

The prediction is in scaled coordinates.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.linalg import matrix_root
from ..._core.lqr import lqr_gain
from ...sets._plant import Model, decay_steps
from .program import Writer

_FEWEST_FUNCTIONS = 4
"""After the horizon, corrections to the LQR combine at least this many decaying exponentials."""

_SPACING = 2.5
"""Neighbouring time constants are at most this factor apart in the tail.

They belong to the decaying exponentials that correct the LQR after the horizon.
"""

_QUICKEST = 2.0
"""The fastest exponential that corrects the LQR in the tail has at most this time constant.

The time constant is in steps.
"""

_SLOWEST_SHARE = 0.3
"""The slowest exponential that corrects the LQR has this share of the tail as time constant.

So the correction decays within the tail.
"""

_TAIL_CHECKS = 24
"""Constraints are checked at about this many steps of the tail, which keeps the QP small.

The gaps between these steps grow geometrically.
"""

_LONGEST = 20_000
"""No constraint is checked beyond this step of a prediction."""


class Regulator(NamedTuple):
    """An LQR for the system ξ⁺ = Aξ + B·Δu, with the law Δu = Kξ and the optimal cost ξᵀPξ.

    R is the weight on Δu. In a regulator built by `of`, ξ consists of the state x, the last input,
    and any integrator states.
    """

    A: Array
    B: Array
    K: Array
    P: Array
    R: Array

    @staticmethod
    def of(model: Model, Q: Array, R: Array, summed: Array | None = None) -> "Regulator":
        """Return the LQR with the weight R on the input move, and Q on its extended state.

        The extended state is x followed by the last input. If `summed` is given, it ends with
        integrator states that add up summed·x over time.
        """
        n, m = model.B.shape
        summed = np.zeros((0, n)) if summed is None else summed
        A = block_diag(model.A, np.eye(m), np.eye(len(summed)))
        A[:n, n : n + m] = model.B
        A[n + m :, :n] = summed
        B = np.vstack([model.B, np.eye(m), np.zeros((len(summed), m))])
        if (found := lqr_gain(A, B, Q, R)) is None:
            raise NumericalError("no LQR stabilises the plant with these weights")
        return Regulator(A, B, *found, R)

    @property
    def loop(self) -> Array:
        """The matrix A + BK of the closed loop."""
        return self.A + self.B @ self.K


class Transient(NamedTuple):
    """A known response to disturbances that is added to a prediction.

    At step k it is pair·loopᵏ·start·d, where d is the vector of disturbances in the query. That
    product is a state, stacked on the input that led to that state.
    """

    start: Array
    loop: Array
    pair: Array


def equilibrium(model: Model, theta: Array, push: Array) -> Array:
    """Return the equilibrium (x, u) with the coordinates θ, if `push` is added at every step."""
    resisting = np.linalg.pinv(np.hstack([np.eye(model.n) - model.A, -model.B]))
    return np.asarray(np.vstack([model.Mx, model.Mu]) @ theta + resisting @ push)


class LongHorizon(Writer):
    """A prediction in which each input move is an LQR's move plus a correction.

    The LQR steers toward an artificial equilibrium. The corrections are free variables for the
    first `steps` steps. After that they are any combination of a few decaying exponentials, of
    which the slowest lasts about `tail_steps` steps.

    The state of the query is (x, d, the last input), and `effect`·d is added to the state at every
    step. The reference of the query has an entry for each output. The `transient` is added to the
    prediction, but the LQR's cost does not count it. `delay` is the dead time in steps.
    """

    def __init__(
        self,
        model: Model,
        lqr: Regulator,
        effect: Array,
        transient: Transient,
        steps: int,
        tail_steps: int,
        delay: int,
    ) -> None:
        n, m = model.B.shape
        count = effect.shape[1]
        self._first_values, self._shift = _fading_functions(tail_steps)
        longest = max(3 * tail_steps, decay_steps(lqr.loop, 2.0))
        self.length = min(steps + delay + longest, _LONGEST)
        """The last step at which constraints are checked."""
        corrections = (steps + len(self._shift)) * m
        # Reserve one slack variable for the input bounds. If states are bounded, reserve another
        # slack each time that the number of the step doubles.
        slacks = 1
        if model.X.H[:, : model.order].any():
            slacks += self.length.bit_length()
        variables = corrections + model.Mx.shape[1] + slacks
        super().__init__(model, steps, variables, n + count + m, len(model.quantities.C))
        self._lqr = lqr
        self._corrections = self.variable(corrections)

        x, disturbances, last = np.split(self.state, [n, n + count])
        self.last = self.scaled(model.u, last)
        now = np.vstack([self.scaled(model.x, x), self.last])
        self.theta = self.variable(model.Mx.shape[1])
        self.steady_state = equilibrium(model, self.theta, effect @ disturbances)
        """The artificial equilibrium (x_s, u_s)."""
        fading = transient.start @ disturbances
        powers = [transient.loop]
        self._start = now - self.steady_state - transient.pair @ fading
        self.path = {
            step: self.steady_state + deviation + transient.pair @ _advanced(fading, step, powers)
            for step, deviation in self._deviations(delay).items()
        }
        """For each step at which constraints are checked, the state and the input before it."""
        self.x = [now[:n], *(self.path[step + 1][:n] for step in range(steps))]
        self.u = [self.path[step + 1][n:] for step in range(steps)]

    def lqr_cost(self) -> list[Array]:
        """Return the LQR's stage costs around the artificial equilibrium, summed over all steps.

        The LQR's gain is optimal, so this infinite sum equals a cost on the first deviation from
        that equilibrium, plus a cost on the corrections that the plan adds to the LQR's moves.
        """
        lqr = self._lqr
        price = matrix_root(lqr.R + lqr.B.T @ lqr.P @ lqr.B)
        # The tail's corrections combine orthonormal functions of time, so each coefficient costs as
        # much as the correction of one step.
        each = np.eye(self.steps + len(self._shift))
        return [matrix_root(lqr.P) @ self._start, np.kron(each, price) @ self._corrections]

    def summed_deviation(self) -> Array:
        """Return the sum over all steps of (x, the last input) minus the equilibrium."""
        lqr = self._lqr
        identity = np.eye(len(self._shift))
        function_sums = self._first_values @ np.linalg.inv(identity - self._shift)
        sums = np.r_[np.ones(self.steps), function_sums]
        pushes = lqr.B @ np.kron(sums, np.eye(self.model.m)) @ self._corrections
        return np.asarray(np.linalg.solve(np.eye(len(lqr.A)) - lqr.loop, self._start + pushes))

    def _deviations(self, delay: int) -> dict[int, Array]:
        """Return the deviation from the artificial equilibrium wherever constraints are checked.

        They are checked at every step of the horizon, and then at growing intervals. The keys of
        the result are these steps.
        """
        lqr = self._lqr
        steps = self.steps
        size, m = lqr.B.shape
        loop = lqr.loop
        deviation = self._start
        found = {}
        for step, correction in enumerate(np.split(self._corrections[: steps * m], steps), 1):
            deviation = loop @ deviation + lqr.B @ correction
            found[step] = deviation

        checks = np.geomspace(1, self.length - 1, _TAIL_CHECKS).astype(int)
        if self.model.X.H[:, : self.model.order].any():
            # Inputs reach the states only after the dead time, so also check the constraints at the
            # early steps shifted by that time.
            checks = np.r_[checks, checks[checks < delay] + delay]
        # In the tail, the deviation from the equilibrium and the coefficients of the decaying
        # corrections form a linear system without an input.
        tail = block_diag(loop, np.kron(self._shift, np.eye(m)))
        tail[:size, size:] = lqr.B @ np.kron(self._first_values, np.eye(m))
        whole = np.vstack([deviation, self._corrections[steps * m :]])
        powers = [tail]
        for before, step in pairwise([steps, *np.unique(checks[checks > steps]).tolist()]):
            whole = _advanced(whole, step - before, powers)
            found[step] = whole[:size]
        return found


def _fading_functions(steps: int) -> tuple[Array, Array]:
    """Return `(first, shift)`, which describe orthonormal combinations of decaying exponentials.

    At step k, these functions have the values first·shiftᵏ. Their time constants are evenly spread
    on a logarithmic scale, so that a plan can combine a brief action with a long one. This is the
    basis of Takenaka and Malmquist.
    """
    slowest = max(_SLOWEST_SHARE * steps, _QUICKEST)
    count = max(int(np.log(slowest / _QUICKEST) / np.log(_SPACING)) + 2, _FEWEST_FUNCTIONS)
    poles = np.exp(-1 / np.geomspace(min(_QUICKEST, slowest / count), slowest, count))
    sizes = np.sqrt(1 - poles**2)
    first = sizes * np.cumprod(np.r_[1.0, -poles[:-1]])
    shift = np.diag(poles)
    for row in range(count - 1):
        between = np.cumprod(np.r_[1.0, -poles[row + 1 : -1]])
        shift[row, row + 1 :] = sizes[row] * sizes[row + 1 :] * between
    return first, shift


def _advanced(state: Array, steps: int, powers: list[Array]) -> Array:
    """Return the state of a linear system after `steps` steps.

    `powers[i]` is the matrix that advances the system by 2^i steps. Missing powers are appended to
    the list.
    """
    while len(powers) < steps.bit_length():
        powers.append(powers[-1] @ powers[-1])
    for power, matrix in enumerate(powers):
        if steps >> power & 1:
            state = matrix @ state
    return state
