"""Describes the admissible equilibria of a system without computing their vertices."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.least_distance import nearest_in
from ..._core.linalg import pinv_and_null_spaces, row_norms, without_rounding_errors
from ..._core.text import distinguishing_digits, format_vector
from ..._core.tolerances import CENTRE_DEPTHS, NEAR_SETPOINT, RANK, ROUNDING, SET
from .._statement import System

_AIMED_BEYOND = 10.0
"""`SteadyStates.farthest_pair` projects a point onto the equilibria from this many times `limit`.

The projection of so distant a point is about the farthest equilibrium in its direction.
"""


class SteadyStates(NamedTuple):
    """The admissible equilibria, as pairs (x, u) = origin + basis·θ with Hθ ≤ h.

    The pairs are in physical units. The basis is orthonormal after each component is divided by its
    entry of `units`. If several equilibria meet a method's conditions, the method takes the one
    that is nearest to θ = 0.
    """

    origin: Array
    units: Array
    basis: Array
    H: Array
    h: Array

    @staticmethod
    def of(system: System, origin: Array, units: Array) -> "SteadyStates":
        """Returns the admissible equilibria of a stabilisable system.

        `origin` is a pair (x, u) that the system holds still. It need not be admissible.
        """
        n = len(system.A)
        rows = block_diag(system.X.H, system.U.H)
        sx, su = units[:n], units[n:]
        basis = steady_basis(system.A * sx / sx[:, None], system.B * su / sx[:, None])
        norms = row_norms(rows * units)
        norms[norms == 0] = 1.0
        limits = np.r_[system.X.h, system.U.h]
        room = without_rounding_errors(limits - rows @ origin, np.abs(limits) * 100)
        H = without_rounding_errors(rows * units @ basis / norms[:, None], RANK / ROUNDING)
        return SteadyStates(origin, units, units[:, None] * basis, H, room / norms)

    def pair(self, theta: Array) -> Array:
        """Returns the equilibrium (x, u) that has the coordinates θ."""
        return self.origin + self.basis @ theta

    def interior_pair(self) -> Array:
        """Returns an equilibrium (x, u) near the origin, away from the constraints if possible."""
        if (theta := inner_point(self.H, self.h)) is None:
            raise NumericalError("could not find an admissible equilibrium")
        return self.pair(theta)

    def farthest_pair(self, row: Array, limit: float) -> Array:
        """Returns an equilibrium (x, u) at which row·(x, u) is about as large as possible.

        The value exceeds that at the origin by at most `limit`. The origin must be admissible. If
        several equilibria have this value, the result is one near the origin.
        """
        gain = row @ self.basis
        direction = gain / np.linalg.norm(gain)
        length = limit / np.linalg.norm(gain)
        H, h = np.vstack([self.H, direction]), np.r_[self.h.clip(0) + SET, length]
        theta = nearest_in(H, h, _AIMED_BEYOND * length * direction)
        if theta is None:
            raise NumericalError("could not find the edge of the equilibria")
        return self.pair(theta)

    def matching_theta(self, rows: Array, wanted: Array) -> Array | None:
        """Returns an admissible θ at which rows·(x, u) = wanted, or None if there is none."""
        gain, values = self._equations(rows, wanted)
        inverse, free, _ = pinv_and_null_spaces(gain, 1.0)
        theta = inverse @ values
        is_solved = np.abs(gain @ theta - values).max(initial=0.0) <= NEAR_SETPOINT
        if not is_solved:
            return None
        # A shift of θ along the columns of `free` keeps rows·(x, u) = wanted, and may make θ
        # admissible.
        slack = self.h - self.H @ theta
        for margin in (0.0, SET):
            shift = nearest_in(self.H @ free, slack + margin, np.zeros(free.shape[1]))
            if shift is not None:
                found: Array = theta + free @ shift
                return found
        return None

    def nearest_theta(self, rows: Array, wanted: Array) -> Array:
        """Returns the admissible θ that minimises ‖rows·(x, u) − wanted‖."""
        gain = rows @ self.basis
        values = wanted - rows @ self.origin
        size = np.abs(gain).max(initial=0.0) or 1.0
        count = gain.shape[1]
        # A slight weight on θ makes the minimiser unique. In the coordinates triangle·θ from the QR
        # factorisation, the least-squares problem is a projection onto a polytope.
        orthogonal, triangle = np.linalg.qr(np.vstack([gain / size, NEAR_SETPOINT * np.eye(count)]))
        back = np.linalg.inv(triangle)
        H = self.H @ back
        norms = np.maximum(row_norms(H), 1.0)
        point = nearest_in(
            H / norms[:, None], self.h / norms, orthogonal[: len(gain)].T @ values / size
        )
        if point is None:
            raise NumericalError("could not find the nearest equilibrium")
        theta: Array = back @ point
        return theta

    def matching_pair(self, name: str, rows: Array, wanted: Array, offset: Array) -> Array:
        """Returns the equilibrium (x, u) at which rows·(x, u) + offset = wanted.

        An entry of `wanted` that is NaN is free. If there is no such equilibrium, the error calls
        `wanted` by `name`, and gives the nearest values that can be held.
        """
        given = ~np.isnan(wanted)
        used = rows[given]
        values = (wanted - offset)[given]
        if (theta := self.matching_theta(used, values)) is not None:
            return self.pair(theta)

        # No equilibrium matches. The remaining lines only compose the error.
        gain, scaled = self._equations(used, values)
        sizes = self._sizes(used)
        best = self.pair(self.nearest_theta(used / sizes[:, None], values / sizes))
        nearest = without_rounding_errors(
            rows @ best + offset, np.abs(rows) @ self.units * SET / ROUNDING * 100
        )
        inverse = pinv_and_null_spaces(gain, 1.0)[0]
        cause = "the bounds do not allow it"
        if np.abs(gain @ inverse @ scaled - scaled).max() > NEAR_SETPOINT:
            free = round(float(np.trace(gain @ inverse)))
            kind = "inputs" if name == "start_input" else "outputs"
            cause = f"at equilibrium, only {free} of the {len(used)} {kind} can be chosen freely"
        digits = distinguishing_digits(np.array([wanted, nearest])[:, given], 6)
        raise InvalidArgumentError(
            f"no admissible equilibrium has the {name} {format_vector(wanted, digits)}: {cause}. "
            "The nearest that can be held is "
            f"{format_vector(np.where(given, nearest, np.nan), digits)}"
        )

    def _sizes(self, rows: Array) -> Array:
        """Returns the norm of each row in `units`, or 1 for a row of zeros."""
        sizes = row_norms(rows * self.units)
        return np.where(sizes > 0, sizes, 1.0)

    def _equations(self, rows: Array, wanted: Array) -> tuple[Array, Array]:
        """Returns the equations rows·(x, u) = wanted in the scaled form gain·θ = values."""
        sizes = self._sizes(rows)
        return rows @ self.basis / sizes[:, None], (wanted - rows @ self.origin) / sizes


def steady_basis(A: Array, B: Array) -> Array:
    """Returns orthonormal columns that span {(x, u) : x = Ax + Bu}, for a stabilisable pair."""
    rows = np.hstack([A - np.eye(len(A)), B])
    _, _, directions = np.linalg.svd(rows / row_norms(rows)[:, None])
    return without_rounding_errors(directions[len(A) :].T)


def inner_point(H: Array, h: Array) -> Array | None:
    """Returns a point of the set Hθ ≤ h that is near zero, or None if the set is empty.

    The point stays away from the constraints, by the largest of the distances `CENTRE_DEPTHS` that
    the set allows.
    """
    for depth in CENTRE_DEPTHS:
        inset = depth * row_norms(H) if depth else -SET
        if (point := nearest_in(H, h - inset, np.zeros(H.shape[1]))) is not None:
            return point
    return None
