"""Linear programs about a set {x : Hx ≤ h}: an interior point, the affine hull, support values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog, nnls

from ..._core.checks import Array, Indices
from ..._core.errors import NumericalError
from ..._core.linalg import pinv_and_null_spaces, row_norms, without_rounding_errors
from ..._core.tolerances import PARALLEL_ANGLE, RANK, ROUNDING, SET, SET_PROGRAM
from .redundancy import irredundant_rows

_HIGHS: Any = {f"{kind}_feasibility_tolerance": SET_PROGRAM for kind in ("primal", "dual")}
_FAR_ALONG_A_LINE = 1e4
"""The bound on each coordinate when the search for a polytope's deepest point is repeated.

The deepest point is the one farthest from all facets. The first search has no bound, so rounding
errors can lead the solver far along an unbounded flat set.
"""


@dataclass(frozen=True)
class Interior:
    """A set in the form {point + basis·y : Gy ≤ 1}, so that y = 0 is strictly inside.

    For a flat set, `basis` spans only the directions within the set.
    """

    point: Array
    basis: Array
    G: Array
    rows: Indices
    """For each row of G, the index of the same inequality in the original description Hx ≤ h."""
    normals: Array
    """The directions, as rows, in which the set is flat."""

    def whitened(self) -> tuple["Interior", Array]:
        """Return the set as {y : Gy ≤ 1} with orthonormal columns in G, and the set's lines.

        A line is a direction in which the set is unbounded both ways. The lines are returned as
        rows, and the new coordinates leave them out.
        """
        scale = row_norms(self.G.T)
        constrained = scale > 0
        G = self.G[:, constrained] / scale[constrained]
        basis = self.basis[:, constrained] / scale[constrained]
        lines = self.basis[:, ~constrained].T
        if constrained.any():
            _, values, rotation = np.linalg.svd(G, full_matrices=len(G) < G.shape[1])
            rank = int((values > ROUNDING * values[0]).sum())
            change = without_rounding_errors(rotation[:rank].T) / values[:rank]
            slanted = without_rounding_errors(
                rotation[rank:] @ basis.T, 100 * np.abs(basis).sum(axis=1)
            )
            lines = np.vstack([lines, slanted])
            G = G @ change
            basis = basis @ change
        return Interior(self.point, basis, G, self.rows, self.normals), lines

    def moved(self, y: Array) -> "Interior":
        """Return the same set, with the interior point moved to the coordinates `y`."""
        G = self.G / (1 - self.G @ y)[:, None]
        return Interior(self.point + self.basis @ y, self.basis, G, self.rows, self.normals)

    def refreshed(self, H: Array, h: Array) -> "Interior":
        """Return the same bounded set, with its inequalities Gy ≤ 1 computed anew from Hx ≤ h.

        This removes the rounding errors that `moved` and `whitened` have left in G.
        """
        rows = H[self.rows]
        slack = h[self.rows] - rows @ self.point
        if not (slack > 0).all():
            raise NumericalError("rounding moved a set's centre out of it")
        G = rows @ self.basis / slack[:, None]
        return Interior(self.point, self.basis, G, self.rows, self.normals)

    def minimal(self, H: Array, h: Array) -> tuple[Array, Array]:
        """Return the set's inequalities Hx ≤ h without redundant ones. An equality becomes two."""
        frame, _ = self.whitened()
        kept = self.rows[irredundant_rows(frame.G)]
        level = self.normals @ self.point
        return np.vstack([H[kept], self.normals, -self.normals]), np.r_[h[kept], level, -level]

    def support(self, direction: Array) -> float:
        """Return the maximum of direction·x over the set, which may be infinite."""
        frame, lines = self.whitened()
        if (np.abs(lines @ direction) > RANK * (np.abs(lines) @ np.abs(direction))).any():
            return np.inf
        cost = direction @ frame.basis
        norm = np.linalg.norm(cost)
        if norm == 0:
            return float(direction @ self.point)
        ones = np.ones(len(frame.G))
        result = linprog(-cost / norm, frame.G, ones, bounds=(None, None), options=_HIGHS)
        # Status 2 is "infeasible" and 3 is "unbounded". As y = 0 is feasible, both mean unbounded.
        if result.status in (2, 3):
            return np.inf
        if result.x is None:
            raise NumericalError(f"a linear program failed: {result.message}")
        return float(direction @ self.point + cost @ result.x)


def interior_around(H: Array, h: Array, point: Array, spread: Array) -> Interior | None:
    """Return {x : Hx ≤ h} as an `Interior` around `point`, or None if that is not well inside."""
    slack = h - H @ point
    if not (slack > SET * (np.abs(h) + np.abs(H) @ np.abs(point) + spread)).all():
        return None
    size = len(point)
    return Interior(point, np.eye(size), H / slack[:, None], np.arange(len(H)), H[:0])


def interior(H: Array, h: Array, spread: Array) -> Interior | None:
    """Return {x : Hx ≤ h} as an `Interior`, or None if the set is empty. The set may be flat.

    Each round solves a linear program for the point that is deepest inside the set. The program's
    multipliers combine some rows into the inequality `0 ≤ gap`, which is accurate to rounding
    whatever the solver's tolerances are. A negative gap proves that the set is empty. A zero gap
    proves that those rows are equalities, and the search continues within them.

    No row of H may be zero. `spread` is, for each row, the size of the numbers from which its entry
    of h was computed. That size sets the entry's rounding error.
    """
    size = H.shape[1]
    scale = _column_scale(H)
    norms = row_norms(H * scale)
    spread = (np.abs(h) + spread) / norms
    H = H / norms[:, None]
    h = h / norms
    point = np.zeros(size)
    point_error = np.zeros(size)  # the rounding errors that equalities have passed on to the point
    free = np.eye(size)  # the directions, as columns, that no equality has ruled out
    rows = np.arange(len(H))  # the rows that are still treated as inequalities
    unit = 1.0  # the unit of length in the next linear program
    if len(h):
        unit = float(np.median(np.abs(h))) or 1.0

    def noise(which: Indices) -> Array:
        """Return the rounding errors of h − Hx at the current point, for the rows `which`."""
        own: Array = ROUNDING * spread[which]
        return own + np.abs(H[which]) @ (ROUNDING * np.abs(point) + point_error)

    def farthest() -> float:
        """Return a generous bound on the distance at which the set could still have a point.

        Almost opposite inequalities, such as the long sides of a thin wedge, seem to contradict
        each other but may meet far away. The set counts as empty only if they do not meet within
        this distance.
        """
        values = np.linalg.svd(H * scale, compute_uv=False)
        weakest = values[values > ROUNDING * values[0]][-1]
        return float(1e3 * (np.abs(point / scale).max() + np.abs(h).max()) / weakest)

    deep = False  # the origin is not accepted at once, because it may be only barely inside
    for _ in range(size + 12):
        basis = scale[:, None] * free
        G = H[rows] @ basis
        slack = h[rows] - H[rows] @ point
        if free.shape[1] < size:
            G = without_rounding_errors(G, 10.0)

        # An inequality that is constant along all remaining directions holds everywhere or nowhere.
        constant = row_norms(G) <= RANK
        violated = constant & (slack < -noise(rows) * (SET / RANK) ** 2)
        if violated.any():
            if (-slack > row_norms(G) * farthest())[violated].any():
                return None
            break
        rows, G, slack = rows[~constant], G[~constant], slack[~constant]
        if (deep or not len(rows)) and (slack > noise(rows)).all():
            normals = pinv_and_null_spaces(free.T)[1].T / scale
            return _centred(Interior(point, basis, G / slack[:, None], rows, normals))

        step, multipliers = _deepest(G, slack / unit)
        point = point + basis @ step * unit
        slack = h[rows] - H[rows] @ point
        gap = multipliers @ slack
        gap_error = multipliers @ noise(rows)
        proven = multipliers.any() and np.abs(multipliers @ G).max() <= RANK * multipliers.sum()
        # If all multipliers are zero, the linear program has reached its cap on the point's
        # distance from the facets. The point may then lie in a corner of a far larger set.
        deep = proven or slack.max() < 1e4 * unit
        if proven and gap < -gap_error:
            if -gap > np.abs(multipliers @ G).max() * farthest():
                return None
            break
        if proven and gap <= gap_error:
            # The inequalities with positive multipliers hold with equality on the whole set. Move
            # the point onto them, and from now on search only along them.
            tight = multipliers > SET * multipliers.max()
            inverse, null, _ = pinv_and_null_spaces(G[tight])
            point = point + basis @ (inverse @ slack[tight])
            point_error = point_error + np.abs(basis @ inverse) @ noise(rows[tight]) / 10
            point[np.abs(point) <= point_error] = 0.0
            free = without_rounding_errors(free @ null)
            rows = rows[~tight]
            if len(rows):
                unit = float(np.abs(h[rows] - H[rows] @ point).max()) or unit
        elif not deep:
            unit *= 1e4
        else:
            # If the point is not yet inside, the next linear program takes the remaining violation
            # or gap as its unit of length.
            unit = max(-slack.min(), gap if proven else 0.0, noise(rows).max() / SET * RANK)
            if not proven:
                unit = unit * 1e3
    raise NumericalError("could not decide whether a set has an interior")


def _deepest(G: Array, slack: Array) -> tuple[Array, Array]:
    """Return the point that is deepest inside {y : Gy ≤ slack}, and the rows' multipliers.

    The depth is the distance to the nearest facet, and is capped at 1. If the set is empty, the
    point is the one with the smallest violation.
    """
    size = G.shape[1]
    norms = row_norms(G)
    for y_bounds in ((None, None), (-_FAR_ALONG_A_LINE, _FAR_ALONG_A_LINE)):
        result = linprog(
            np.r_[np.zeros(size), -1.0],
            np.c_[G / norms[:, None], np.ones(len(G))],
            np.minimum(slack / norms, 1e15),
            bounds=[y_bounds] * size + [(None, 1.0)],
            options=_HIGHS,
        )
        if result.x is not None:
            return result.x[:size], np.maximum(-result["ineqlin"]["marginals"], 0.0) / norms
    raise NumericalError(f"a linear program failed: {result.message}")


def _centred(inside: Interior) -> Interior:
    """Return the same set with a more central interior point.

    The point moves to the middle of the chord along each axis in turn. Seen from a point that is
    very close to one facet, the other facets would look infinitely far away.
    """
    for sweep in range(3):
        frame = inside
        if sweep > 0:
            frame, lines = inside.whitened()
            if len(lines) or not _is_bounded(frame.G):
                break
        for axis in np.eye(frame.G.shape[1]):
            rates = frame.G @ axis
            if not (len(rates) and rates.max() > 0 > rates.min()):
                continue
            # A chord that only grazes a facet may follow a ray of the set. Its middle would then
            # be so far away that all precision is lost.
            ends = [rates.argmax(), rates.argmin()]
            if (np.abs(rates[ends]) > PARALLEL_ANGLE * row_norms(frame.G[ends])).all():
                frame = frame.moved(axis * (1 / rates[ends]).mean())
        inside = frame
    return inside


def _is_bounded(G: Array) -> bool:
    """Return whether {y : Gy ≤ 1} is bounded, for a G of full column rank.

    The set is bounded if some positive weights combine the rows to zero.
    """
    if not G.size:
        return True
    rows = G / row_norms(G)[:, None]
    try:
        return bool(nnls(rows.T, -rows.sum(axis=0))[1] <= SET)
    except RuntimeError:
        return False


def _column_scale(H: Array) -> Array:
    """Return a power of two for each axis, as a unit that evens out the entries in H's rows."""
    present = H != 0
    logs = np.log2(np.abs(H), where=present, out=np.zeros_like(H))
    # An entry is ignored if it is negligible in both its row and its column. It is probably a
    # rounding error, which says nothing about units.
    relative = np.abs(H) / np.abs(H).max(axis=1, keepdims=True, initial=0.0)
    mixed = relative[present.sum(axis=1) > 1].max(axis=0, initial=0.0)
    present &= relative > RANK * mixed
    present &= (mixed > ROUNDING) | (relative == 1)
    columns = np.zeros(H.shape[1])
    for _ in range(20):
        rows = ((logs + columns) * present).sum(axis=1) / present.sum(axis=1).clip(1)
        columns = ((rows[:, None] - logs) * present).sum(axis=0) / present.sum(axis=0).clip(1)
    scale: Array = 2.0 ** columns.round()
    return scale
