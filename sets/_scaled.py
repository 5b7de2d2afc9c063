"""A plant in the coordinates that every algorithm works in."""

from dataclasses import dataclass

import numpy as np

from ._checks import Array
from ._errors import InvalidArgumentError
from ._hull import Frame
from ._linalg import cleaned, reachable_ranks, row_norms
from ._polytope import Polytope
from ._tolerances import SET

_HEADROOM = 100.0
"""A bound more than this many times what the plant can use is a placeholder, not a unit."""


@dataclass(frozen=True)
class Axes:
    """The change of coordinates value = centre + scale · scaled value."""

    centre: Array
    scale: Array

    def inward(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def outward(self, values: Array) -> Array:
        return values * self.scale + self.centre

    def set_inward(self, region: Polytope) -> Polytope:
        return region._mapped(1 / self.scale, -self.centre / self.scale)

    def set_outward(self, region: Polytope) -> Polytope:
        return region._mapped(self.scale, self.centre)

    def weight_inward(self, weight: Array) -> Array:
        return weight * np.outer(self.scale, self.scale)


@dataclass(frozen=True)
class Scaled:
    """The plant around its central equilibrium, with states and inputs of about unit range.

    The admissible equilibria are (Mx·θ, Mu·θ) for θ in {theta_H·θ ≤ theta_h}, a set with θ = 0
    strictly inside. The rows of X, U and that set have unit norm in x, u or (x, u).
    """

    A: Array
    B: Array
    X: Polytope
    U: Polytope
    x: Axes
    u: Axes
    Mx: Array
    Mu: Array
    theta_H: Array
    theta_h: Array
    theta_vertices: Array
    ranks: tuple[int, ...]
    """The dimension that 1, 2, … steps of input can span."""
    moving_horizon: int
    """The fewest steps in which the input can take one equilibrium to any near one."""

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def m(self) -> int:
        return int(self.B.shape[1])

    @property
    def has_room(self) -> bool:
        """Whether the central equilibrium, and so any, is strictly inside the constraints."""
        return bool(min(self.X.h.min(), self.U.h.min()) > SET)

    @property
    def default_horizon(self) -> int:
        """Short, yet with steps to spare once the input has spanned the state space."""
        return max(len(self.ranks) + 2, min(10, 2 * len(self.ranks) + 1))


def scale_plant(A: Array, B: Array, X: Polytope, U: Polytope) -> Scaled:
    n = len(A)
    x_box, u_box = box_axes(X), box_axes(U)
    with np.errstate(divide="ignore"):
        usable = (x_box.scale[:, None] / np.abs(B)).min(axis=0)
    u_scale = np.minimum(u_box.scale, _HEADROOM * usable)
    push, reach = B * u_scale, np.zeros(n)
    for _ in range(n):
        reach, push = reach + np.abs(push).sum(axis=1), A @ push

    # Controllability is judged in units of what the input can do to each state.
    ranges = np.minimum(x_box.scale, 1e6 * x_box.scale.min())  # a placeholder may be 1e20
    felt = np.maximum(reach, 1e-6 * ranges * ((reach / ranges).max() or 1.0))
    ranks, staircase = reachable_ranks(A * felt / felt[:, None], B * u_scale / felt[:, None])
    if staircase.shape[1] < n:
        raise InvalidArgumentError(
            f"the pair (A, B) is not controllable: the input reaches {staircase.shape[1]} of "
            f"{n} dimensions of the state"
        )

    pairs = _equilibria(A, B, X, U, np.r_[felt, u_scale])
    centre = cleaned(pairs.mean(axis=0), np.abs(pairs).max(axis=0))
    held = np.abs(pairs - centre).max(axis=0)[:n]
    x = Axes(centre[:n], np.minimum(x_box.scale, _HEADROOM * np.maximum(felt, held)))
    u = Axes(centre[n:], u_scale)
    X, U = x.set_inward(X.minimal()), u.set_inward(U.minimal())

    corners = (pairs - centre) / np.r_[x.scale, u.scale]
    dimension = len(Frame.around(pairs, np.r_[x.scale, u.scale]).inward)
    A_scaled, B_scaled = A * x.scale / x.scale[:, None], B * u.scale / x.scale[:, None]
    M = _steady_basis(A_scaled, B_scaled)
    if dimension < M.shape[1]:
        M = cleaned(M @ np.linalg.svd(corners @ M)[2][:dimension].T)
    H, h = np.vstack([X.H @ M[:n], U.H @ M[n:]]), np.r_[X.h, U.h]
    theta = corners @ M
    binding = (H @ theta.T).max(axis=1) > np.maximum(h * (1 - 1e-6), 1e-12)

    moves = M[:n] * (x.scale / felt)[:, None]
    moves = np.abs(staircase.T @ moves) / (np.linalg.norm(moves) or 1.0)
    needed = np.flatnonzero(row_norms(moves) > 1e-9).max(initial=-1) + 1
    horizon = next(steps for steps, rank in enumerate(ranks, 1) if rank >= needed)
    return Scaled(
        A_scaled, B_scaled, X, U, x, u, M[:n], M[n:], H[binding], h[binding], theta,
        tuple(ranks), horizon,
    )  # fmt: skip


def box_axes(region: Polytope) -> Axes:
    """The coordinates in which a set's bounding box is [−1, 1]."""
    lower, upper = region.bounds
    return Axes((lower + upper) / 2, (upper - lower) / 2)


def _steady_basis(A: Array, B: Array) -> Array:
    """An orthonormal basis of {(x, u) : x = Ax + Bu}, for a controllable pair."""
    rows = np.hstack([A - np.eye(len(A)), B])
    return cleaned(np.linalg.svd(rows / row_norms(rows)[:, None])[2][len(A) :].T)


def _equilibria(A: Array, B: Array, X: Polytope, U: Polytope, units: Array) -> Array:
    """The vertices (x, u) of the set of admissible equilibria."""
    n = len(A)
    sx, su = units[:n], units[n:]
    M = _steady_basis(A * sx / sx[:, None], B * su / sx[:, None])
    middle = np.r_[box_axes(X).centre, box_axes(U).centre]
    guess = M.T @ (middle / units)
    M = M * units[:, None]
    H = np.vstack(
        [cleaned(S.H @ part, np.abs(S.H) @ np.abs(part)) for S, part in ((X, M[:n]), (U, M[n:]))]
    )
    theta = Polytope(H, np.r_[X.h, U.h])
    theta._set(_guess=guess)
    if not len(theta.vertices):
        raise InvalidArgumentError(
            "there is no admissible equilibrium: no state of state_set is held still by an "
            "input of input_set"
        )
    return cleaned(theta.vertices @ M.T, np.abs(theta.vertices).max(axis=0) @ np.abs(M).T)
