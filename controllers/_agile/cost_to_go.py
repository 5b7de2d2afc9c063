"""A lower bound on the least Φ-cost that remains, as the maximum of affine functions.

The least sum of Φ's terms from a state x to a target (x*, u*) is the value of a linear program,
so it is convex in (x, x*, u*). The multipliers of one solution give a supporting plane, a cut, at
every state along its path.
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
from ...sets._polytope import Polytope, drawn
from ...sets._reachable import setpoint_sampler

_PATHS, _AT_ONCE = 120, 12
_MOST_CUTS = 160
_ACCURACY = 0.003
"""Cuts are added until they explain all but this share of the cost at every sampled state."""

_LENGTHS = (20, 40, 80, 160, 320)


@dataclass(frozen=True)
class Cuts:
    rows: Array
    """Each acts on the scaled (x, x*, u*, 1), and gives a cost in the program's unit."""
    settling: int
    """The most steps that a sampled path took to arrive."""


def cost_to_go(model: Model, index: Index, domain: Polytope) -> Cuts:
    """From optimal paths that start all over the scaled domain, and near their setpoints."""
    random = np.random.default_rng(0)
    held = setpoint_sampler(model)
    setpoints = drawn(held, _PATHS, random)
    steady = steady_inputs(model, setpoints)
    targets = np.hstack([model.x.inward(setpoints), model.u.inward(steady)])
    corners = domain.vertices[random.integers(len(domain.vertices), size=_PATHS)] * (
        1 - SETTLED_COST
    )
    kinds = [corners, domain.sample(_PATHS, random), model.x.inward(drawn(held, _PATHS, random))]
    starts = np.array([kinds[k % 3][k] for k in range(_PATHS)])
    nearness = np.where(np.arange(_PATHS) % 2, 1.0, 10 ** random.uniform(-2.5, 0, _PATHS))
    starts += (1 - nearness[:, None]) * (targets[:, : model.n] - starts)

    found = _paths(model, index, starts, targets)
    points, rows = (np.vstack(part) for part in zip(*found, strict=True))
    return Cuts(_fewest(points, rows), max(1, *(len(path[0]) for path in found)))


def _paths(model: Model, index: Index, starts: Array, targets: Array) -> list[tuple[Array, Array]]:
    """Each by `_along`. Once a path nearly fills its program, it and the rest get a longer one."""
    lengths, found = list(_LENGTHS), list[tuple[Array, Array]]()
    program = IndexProgram(model, index, lengths.pop(0))
    with progress("cost to go") as report, ThreadPoolExecutor(threads()) as pool:
        while len(found) < len(starts):
            report(f"path {len(found) + 1} of {len(starts)}")
            batch = slice(len(found), len(found) + _AT_ONCE)
            for path in pool.map(partial(_along, model, program), starts[batch], targets[batch]):
                if lengths and len(path[0]) > program.steps - 5:
                    program = IndexProgram(model, index, lengths.pop(0))
                    break
                found.append(path)
    return found


def _along(model: Model, program: IndexProgram, start: Array, target: Array) -> tuple[Array, Array]:
    """The points (x, x*, u*, 1) of an optimal path until it has arrived, and their cuts."""
    steps, size = program.steps, len(target)
    pushes = np.r_[model.A @ start, np.zeros((steps - 1) * model.n)]
    result = program.by_simplex(program.limits(target), pushes)
    if result is None or result.status:
        return np.zeros((0, model.n + size + 1)), np.zeros((0, model.n + size + 1))
    states = np.vstack([start, result.x.reshape(steps, -1)[:-1, : model.n]])
    points = np.c_[states, np.tile(target, (steps, 1)), np.ones(steps)]
    remaining = _from_each((program.cost * result.x).reshape(steps, -1).sum(axis=1))
    pulls = result.ineqlin.marginals.reshape(steps, -1)
    slopes = np.c_[
        result.eqlin.marginals.reshape(steps, -1) @ model.A,
        _from_each(pulls[:, :size] - pulls[:, size : 2 * size]) * np.diag(program.gauge),
    ]
    rows = np.c_[slopes, remaining - (slopes * points[:, :-1]).sum(axis=1)]
    moving = remaining > SETTLED_COST * max(remaining[0], SETTLED_COST)
    return points[moving], rows[moving]


def _from_each(terms: Array) -> Array:
    """The sums from each step to the end."""
    return np.cumsum(terms[::-1], axis=0)[::-1]


def _fewest(points: Array, rows: Array) -> Array:
    """Greedily, the cut of the point whose cost the cuts so far miss by the largest share."""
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
