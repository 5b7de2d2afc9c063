"""A lower bound on the least remaining sum of Φ's terms, as the maximum of affine functions.

The least sum of Φ's terms from a state x to a target (x*, u*) is the value of a linear program, so
it is convex in (x, x*, u*). The multipliers of one solution give a supporting plane of this
function at every state along the optimal path. Such a plane is called a *cut*.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._core.checks import Array
from ..._core.machine import threads
from ..._core.progress import progress
from ..._core.tolerances import SETTLED_COST
from ...sets._plant import Index, IndexProgram, Model, steady_inputs
from ...sets._polytope import Polytope, draw_points
from ...sets._reachable import setpoint_sampler

_PATHS = 120
"""The number of optimal paths that supply the affine lower bounds on the remaining cost. Each path
costs one linear program."""

_AT_ONCE = 12
"""The number of optimal paths whose linear programs are handed to the threads together."""

_MOST_CUTS = 160
"""The most affine lower bounds on the remaining cost that are kept. Each is a constraint of the QP
that is solved at every step."""

_ACCURACY = 0.003
"""Affine lower bounds are added until their maximum is within about this share of the remaining
cost at every sampled state."""

_LENGTHS = (20, 40, 80, 160, 320)
"""The horizons of the linear program that finds an optimal path. A longer program is used only once
a path needs it."""


@dataclass(frozen=True)
class Cuts:
    """The affine functions whose maximum bounds the remaining cost from below."""

    rows: Array
    """Each row acts on the scaled (x, x*, u*, 1), and gives a cost in the unit of
    `IndexProgram`."""
    settling: int
    """The most steps that a sampled path took to reach its target."""


def cost_to_go(model: Model, index: Index, domain: Polytope) -> Cuts:
    """Return affine lower bounds (cuts) on the remaining cost, from optimal paths in `domain`.

    `domain` is in scaled coordinates. The paths start at vertices of the domain, random points of
    the domain, and random equilibria. Every second start is then moved toward its target, so that
    the cuts are also accurate for small errors.
    """
    random = np.random.default_rng(0)
    sampler = setpoint_sampler(model)
    setpoints = draw_points(sampler, _PATHS, random)
    steady = steady_inputs(model, setpoints)
    targets = np.hstack([model.x.to_scaled(setpoints), model.u.to_scaled(steady)])
    vertex_numbers = random.integers(len(domain.vertices), size=_PATHS)
    corners = domain.vertices[vertex_numbers] * (1 - SETTLED_COST)
    inner_points = domain.sample(_PATHS, random)
    equilibria = model.x.to_scaled(draw_points(sampler, _PATHS, random))
    kinds = [corners, inner_points, equilibria]
    starts = np.array([kinds[k % 3][k] for k in range(_PATHS)])
    random_shares = 10 ** random.uniform(-2.5, 0, _PATHS)
    distance_shares = np.where(np.arange(_PATHS) % 2 == 0, random_shares, 1.0)
    starts += (1 - distance_shares[:, None]) * (targets[:, : model.n] - starts)

    found = _paths(model, index, starts, targets)
    points, rows = (np.vstack(part) for part in zip(*found, strict=True))
    longest = max(len(path_points) for path_points, _ in found)
    return Cuts(_chosen_cuts(points, rows), max(1, longest))


def _paths(model: Model, index: Index, starts: Array, targets: Array) -> list[tuple[Array, Array]]:
    """Return for each start the points of its optimal path, and the cost's tangent plane at each.

    If a path nearly fills its linear program, that path and all later paths get a longer program.
    """
    lengths = list(_LENGTHS)
    found: list[tuple[Array, Array]] = []
    program = IndexProgram(model, index, lengths.pop(0))
    with progress("cost to go") as report, ThreadPoolExecutor(threads()) as pool:
        while len(found) < len(starts):
            report(f"path {len(found) + 1} of {len(starts)}")
            batch = slice(len(found), len(found) + _AT_ONCE)
            solve = partial(_cuts_along_path, model, program)
            for points, cuts in pool.map(solve, starts[batch], targets[batch]):
                if lengths and len(points) > program.steps - 5:
                    program = IndexProgram(model, index, lengths.pop(0))
                    break
                found.append((points, cuts))
    return found


def _cuts_along_path(
    model: Model, program: IndexProgram, start: Array, target: Array
) -> tuple[Array, Array]:
    """Return the points (x, x*, u*, 1) of an optimal path before its arrival, and a cut at each.

    A cut is an affine lower bound on the remaining cost that is exact at its point. Both arrays are
    empty if the linear program has no solution.
    """
    steps = program.steps
    size = len(target)
    pushes = np.r_[model.A @ start, np.zeros((steps - 1) * model.n)]
    result = program.by_simplex(program.limits(target), pushes)
    if result is None or result.status:
        return np.zeros((0, model.n + size + 1)), np.zeros((0, model.n + size + 1))
    states = np.vstack([start, result.x.reshape(steps, -1)[:-1, : model.n]])
    points = np.c_[states, np.tile(target, (steps, 1)), np.ones(steps)]
    stage_costs = (program.cost * result.x).reshape(steps, -1).sum(axis=1)
    remaining = _sums_to_the_end(stage_costs)
    multipliers = result.ineqlin.marginals.reshape(steps, -1)
    state_slopes = result.eqlin.marginals.reshape(steps, -1) @ model.A
    net_multipliers = multipliers[:, :size] - multipliers[:, size : 2 * size]
    target_slopes = _sums_to_the_end(net_multipliers) * np.diag(program.gauge)
    slopes = np.c_[state_slopes, target_slopes]
    rows = np.c_[slopes, remaining - (slopes * points[:, :-1]).sum(axis=1)]
    moving = remaining > SETTLED_COST * max(remaining[0], SETTLED_COST)
    return points[moving], rows[moving]


def _sums_to_the_end(terms: Array) -> Array:
    """Return for each step the sum of the terms from that step to the last."""
    return np.cumsum(terms[::-1], axis=0)[::-1]


def _chosen_cuts(points: Array, rows: Array) -> Array:
    """Return a few of the affine lower bounds (cuts) `rows` that fit the cost at all `points`.

    The choice is greedy. Each round adds the cut of the point at which the chosen cuts miss the
    largest share of the cost.
    """
    values = (points * rows).sum(axis=1)
    scale = values + _ACCURACY * values.max(initial=0.0)
    chosen: list[int] = []
    bound = np.zeros(len(points))
    while len(chosen) < min(_MOST_CUTS, len(points)):
        misses = (values - bound) / scale
        if misses.max() <= _ACCURACY:
            break
        chosen.append(int(misses.argmax()))
        bound = np.maximum(bound, points @ rows[chosen[-1]])
    return rows[chosen]
