"""The short problems that `AgileMPC` tries first. Each is tuned from the plant alone."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.checks import Array
from ..._core.errors import BudgetError
from ..._core.linalg import matrix_root
from ..._core.tolerances import EDGE, NEAR_EQUILIBRIA, SLIGHT_WEIGHT
from ...sets._plant import (
    Index,
    IndexProgram,
    Model,
    Weights,
    decay_steps,
    riccati,
    steady_law,
    usual_ranges,
)
from ...sets._polytope import Polytope
from ...sets._reachable import Domain, ExplicitDomain, ends_at_equilibrium, usual_tail
from .._qp import Horizon, Program, Query, tail_problem, tracking_problem
from .cost_to_go import cost_to_go
from .late_errors import Prices, weight_on_late_errors
from .weight_search import best_tracking_problem

_INPUT_PRICE, _MOVE_PRICE = 1e-3, 3e-3
"""The weights on an input and on an input move in `whole_transition_problem`, where the weight on
an error is 1 and each quantity is measured in its usual size."""


@dataclass(frozen=True)
class ShortProblem:
    """A short problem, with what the progress check and the controller need to know about it."""

    program: Program
    """The QP. Its solutions also report the values `watched`, whose largest magnitude measures the
    remaining error and must fall."""
    settling: int
    """About how many steps a long transition takes. It sets the rate at which the remaining error
    must fall."""
    covers_the_range: bool = True
    """Whether the problem was made for the farthest transitions that the constraints allow."""
    converges: bool = False
    """Whether the closed loop is known to converge, though perhaps not quite to the setpoint."""


def task_independent_index(model: Model, index: Index) -> Index:
    """Return the index in units that follow from the dynamics and the constraints alone."""
    if index.on_moves or model.task.has_ranges:
        return index.over_the_whole_range(model)
    ranges = usual_ranges(model)
    if ranges.loose and model.has_room and index.scaled_error:
        # Some bounds are far wider than the plant can move. An error that is scaled by such a bound
        # would hardly count.
        return index._replace(rows=np.diag(1 / ranges.x), inputs=1 / ranges.u)
    return index


def short_problem(model: Model, domain: Domain, steps: int, index: Index) -> ShortProblem:
    """Return the plant's short problem. `index` must come from `task_independent_index`."""
    if index.on_moves or model.task.has_ranges or (usual_ranges(model).loose and model.has_room):
        return whole_transition_problem(model, steps, index)
    if isinstance(domain, ExplicitDomain):
        return piecewise_linear_problem(model, steps, index, domain.scaled)
    return quadratic_problem(model, steps, index)


def offset_factor(model: Model) -> float:
    """Return the ratio of T to Q.

    An offset of the artificial equilibrium then costs a hundred times as much as an equal error
    that lasts for a whole transition.
    """
    return 100.0 * max(model.motion.steps, 10)


def has_tail(model: Model) -> bool:
    """Return whether plans can end in a tail. With many slow modes, a tail may be too large."""
    if model.task.has_ranges:
        return not ends_at_equilibrium(model)
    try:
        usual_tail(model)
    except BudgetError:
        return False
    return True


def whole_transition_problem(model: Model, steps: int, index: Index) -> ShortProblem:
    """Return MPC for tracking on the index's errors, with a tail that spans a whole transition.

    Progress is measured by the largest magnitude in √P·(x − x*), where P is the cost matrix of the
    LQR with the same weights.
    """
    motion = model.motion
    errors = index.rows * model.x.scale
    state_sizes = motion.x / model.x.scale
    input_sizes = motion.u / model.u.scale
    usual_errors = np.abs(errors) @ state_sizes
    # The weights on inputs and input moves are relative to the smallest usual error, or to a
    # hundredth of the largest.
    errors /= max(usual_errors.min(), usual_errors.max() / 100)
    prices = Prices(
        Q=np.diag(SLIGHT_WEIGHT / 10 / state_sizes**2),
        R=np.diag(_INPUT_PRICE / input_sizes**2),
        on_moves=_MOVE_PRICE**0.5 / input_sizes,
    )
    Q = weight_on_late_errors(model, errors, prices) + prices.Q
    weights = Weights(Q, prices.R, offset_factor(model) * Q)
    if has_tail(model):
        program = tail_problem(model, steps, weights, prices.on_moves, usual_tail(model))
    else:
        program = tracking_problem(model, steps, weights, "equality")
    usual = Weights(motion.Q, motion.R, motion.Q).scaled(model)
    K = riccati(model, usual.Q, usual.R)[0]
    P = riccati(model, weights.Q, weights.R)[1]
    query = Query.symbolic(model.n, model.n, program.variables)
    watched = matrix_root(P / np.abs(P).max()) @ ((query.state - query.reference) / model.x.scale).T
    # A mode that the outputs do not show may take longer than a usual transition.
    slowest = decay_steps(model.A + model.B @ K, 1.5)
    settling = max(motion.steps, slowest)
    program = replace(program, watched=watched)
    return ShortProblem(program, settling, covers_the_range=not motion.cut_short, converges=True)


def piecewise_linear_problem(
    model: Model, steps: int, wanted: Index, domain: Polytope
) -> ShortProblem:
    """Return the problem that minimises Φ's terms, plus an estimate of all later terms.

    Its value is V = Σ (‖x_{j+1} − x*‖∞ + ‖u_j − u*‖∞) + (a piecewise-linear lower bound on the cost
    after x_N), where x_j and u_j are the predicted state and input at step j. The states x_1 and
    x_N must lie in `domain`. This linear program is solved as a QP, whose cost is V² plus a slight
    multiple of each term's square. The slight cost picks one of the linear program's minimisers.
    """
    n = model.n
    key = ("cuts", wanted.scaled_error, domain.h.tobytes())
    cuts = model.cached(key, lambda: cost_to_go(model, wanted, domain))
    index = IndexProgram(model, wanted, 1)
    horizon = Horizon(model, steps, 2 * steps + 1)
    horizon.admissible()
    for x in horizon.x[1 :: max(steps - 1, 1)]:  # x_1 and x_N, which coincide if N = 1
        horizon.bound(domain.H @ x, domain.h * (1 - EDGE))
    x_s, u_s = _target(horizon)

    terms = []
    gaps = []
    for x, u in zip(horizon.x[1:], horizon.u, strict=True):
        errors = np.split(index.gauge @ np.vstack([x - x_s, u - u_s]), [n])
        for error, price in zip(errors, index.cost[-2:], strict=True):
            largest = horizon.variable(1)
            horizon.bound(np.vstack([error, -error]) - largest, np.zeros(2 * len(error)), hard=True)
            terms.append(price * largest)
            gaps.append(largest)
        gaps.append(u - u_s)
    remaining = horizon.variable(1)
    at_the_end = cuts.rows @ np.vstack([horizon.x[-1], x_s, u_s, horizon.one])
    planes = np.vstack([at_the_end, 0 * remaining])  # the last plane keeps the estimate ≥ 0
    sizes = np.linalg.norm(np.c_[cuts.rows[:, : model.n], np.ones(len(cuts.rows))], axis=1)
    excess = (planes - remaining) / np.r_[sizes, 1.0][:, None]
    horizon.bound(excess, np.zeros(len(planes)), hard=True)
    value = sum(terms, remaining)
    slight = SLIGHT_WEIGHT**0.5 * np.vstack([*gaps, remaining])
    program = horizon.program([value, slight])
    return ShortProblem(replace(program, watched=value), cuts.settling)


def _target(horizon: Horizon) -> tuple[Array, Array]:
    """Require that the setpoint lies in X_s, and return it and its steady input, both scaled."""
    model = horizon.model
    equilibria = model.equilibria
    wanted = horizon.scaled(model.x, horizon.reference)
    horizon.bound(equilibria.H @ wanted, equilibria.h + NEAR_EQUILIBRIA)
    x_s = model.Mx @ np.linalg.lstsq(model.Mx, wanted, rcond=None)[0]
    gain, offset, _ = steady_law(model)
    physical = horizon.physical(model.x, x_s)
    return x_s, horizon.scaled(model.u, gain @ physical + horizon.constant(offset))


def quadratic_problem(model: Model, steps: int, wanted: Index) -> ShortProblem:
    """Return MPC for tracking, under the weights that score the least Φ in simulation.

    Progress is measured by the largest magnitude in √P·(x − x*), where P is the cost matrix of the
    terminal LQR.
    """

    def tune() -> ShortProblem:
        program, settling = best_tracking_problem(model, steps, wanted)
        return ShortProblem(program, settling)

    return model.cached(("tuned", steps, wanted.scaled_error), tune)
