"""Random plants, and linear programs that share no code with the package's set algorithms."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from setpoint_gym.sets import Plant, Polytope

KINDS = ("stable", "unstable", "singular", "polytopic")
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_SOLVED, _INFEASIBLE, _UNBOUNDED = 0, 2, 3


def box(*half_ranges):
    """The box |x_i| ≤ half_ranges[i]."""
    return Polytope.from_bounds(-np.array(half_ranges), half_ranges)


def random_plant(seed, n, kind):
    """A controllable plant of `n` states, with one input for an even seed and two for an odd one.

    `kind` is one of `KINDS`: A is stable, unstable or singular, or X and U are not boxes.
    """
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    m = 1 + seed % 2
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    if kind == "singular":
        A[:, -1] = A[:, :-1] @ rng.normal(size=n - 1)
    low, high = {"stable": (0.6, 0.95), "unstable": (1.05, 1.4)}.get(kind, (0.7, 1.2))
    A *= rng.uniform(low, high) / (np.abs(np.linalg.eigvals(A)).max() or 1.0)

    def limits(size, least, most):
        region = Polytope.from_bounds(
            -rng.uniform(least, most, size), rng.uniform(least, most, size)
        )
        if kind != "polytopic":
            return region
        cuts = rng.normal(size=(size + 1, size))
        return region & Polytope(cuts, rng.uniform(0.5, 0.8, size + 1) * region.support(cuts))

    return Plant(A, B, limits(n, 2.0, 5.0), limits(m, 0.3, 1.0))


def solve_together(costs, H, h, equal=None, values=None, **options):
    """Minimise each row of `costs` over Hx ≤ h and equal·x = the same row of `values`.

    The programs are the independent blocks of one program, because a call of `linprog` takes far
    longer than the solution of a small program. Returns the status of `linprog`, and the minima
    if every program has one.
    """
    each, equalities = sparse.eye_array(len(costs)), {}
    if equal is not None:
        equalities = {"A_eq": sparse.kron(each, equal, "csr"), "b_eq": np.ravel(values)}
    rows, bounds = sparse.kron(each, H, "csr"), np.tile(h, len(costs))
    result = linprog(
        np.ravel(costs), rows, bounds, **equalities, bounds=(None, None), options=_TIGHT | options
    )
    assert result.status in (_SOLVED, _INFEASIBLE, _UNBOUNDED), result.message
    if result.status != _SOLVED:
        return result.status, None
    return result.status, (costs * result.x.reshape(len(costs), -1)).sum(axis=1)


def shortfall(plant, state, steps, target=None):
    """By how much the constraints must widen for `steps` inputs to take `state` to `target`.

    It is negative if there is room to spare, and infinite if no widening helps. The unit is a
    half-range of X or U. The default target is any admissible equilibrium.
    """
    return shortfalls(plant, [state], steps, target)[0]


def shortfalls(plant, states, steps, target=None):
    """The `shortfall` of each of the states."""
    A, B, X, U = plant.A, plant.B, plant.state_set, plant.input_set
    n, m = B.shape
    # The variables are (x_0, u_0, …, x_steps, u_steps), then the widening.
    pick = np.eye((steps + 1) * (n + m) + 1)
    stages = pick[:-1].reshape(steps + 1, n + m, -1)
    x, u = stages[:, :n], stages[:, n:]
    equal = [x[0], *(x[k + 1] - A @ x[k] - B @ u[k] for k in range(steps))]
    limits = [(X, X, x[k]) for k in range(steps)] + [(U, U, u[k]) for k in range(steps + 1)]
    if target is None:
        equal.append(x[-1] - A @ x[-1] - B @ u[-1])
    limits.append((X if target is None else target, X, x[-1]))
    rows, bounds = [], []
    for region, ruler, variable in limits:
        units = np.linalg.norm(region.H * np.ptp(ruler.bounds, axis=0) / 2, axis=1)
        rows.append(region.H @ variable / units[:, None] - pick[-1])
        bounds.append(region.h / units)
    costs = np.tile(pick[-1], (len(states), 1))
    values = np.c_[states, np.zeros((len(states), n * (len(equal) - 1)))]
    status, least = solve_together(
        costs, np.vstack(rows), np.hstack(bounds), np.vstack(equal), values
    )
    if status == _SOLVED:
        return least
    assert status == _INFEASIBLE
    if len(states) == 1:
        return np.array([np.inf])
    return np.array([shortfall(plant, state, steps, target) for state in states])


def reaches(plant, state, steps, target=None, tolerance=1e-8):
    """Whether `steps` admissible inputs take `state` through X to an equilibrium, or `target`."""
    return bool(shortfall(plant, state, steps, target) <= tolerance)


def supports(H, h, directions):
    """For each direction d, the maximum of d·x over Hx ≤ h: ∞ if unbounded, and −∞ if empty."""
    # Presolve takes some unbounded programs for infeasible.
    status, least = solve_together(-np.asarray(directions), H, h, presolve=False)
    if status == _SOLVED:
        return -least
    if status == _INFEASIBLE:
        return np.full(len(directions), -np.inf)
    if len(directions) == 1:
        return np.array([np.inf])
    return np.hstack([supports(H, h, [direction]) for direction in directions])


def same_points(found, expected, tolerance=1e-8):
    """Whether two lists hold the same points, in any order."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        return False
    near = np.abs(found[:, None] - expected).max(axis=2) <= tolerance
    return bool(near.any(axis=0).all() and near.any(axis=1).all())
