"""The tracking index Φ of a plant, and the linear program that minimises it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import linprog

from ..._core.checks import Array, Mask, as_choice, as_flag
from ..._core.tolerances import INDEX_PROGRAM, NEGLIGIBLE, VIOLATION
from .model import Model
from .task_ranges import ACTION_HEADROOM, STEADY_OUTPUT_FACTOR, output_ranges

_TOLERANCES = {f"{kind}_feasibility_tolerance": INDEX_PROGRAM for kind in ("primal", "dual")}

_SIMPLEX_SECONDS = 20.0
"""The time limit of one run of the simplex method, so that a hard program cannot block a caller."""

MOVE_PRICE = 0.1
"""The weight of an input move in the output index. It is part of the definition of that index."""

_UNBOUNDED_ERROR = 20.0
"""The error charged for a failure is at most this many times the error at one half-range.

The cap applies if the task's ranges do not come from the bounds, because the error may then be
unbounded.
"""


class Index(NamedTuple):
    """The definition of Φ, whose term for a step is ‖rows·(x⁺ − x*)‖∞ + ‖inputs·(u − u°)‖∞.

    States and inputs are physical, and `inputs` holds one weight for each input. In the state
    index, u° is the steady input u*. In the output index, u° is the previous input.
    """

    name: str
    rows: Array
    inputs: Array
    scaled_error: bool

    @staticmethod
    def of(model: Model, name: str | None, scaled_error: bool) -> "Index":
        """Returns the index with the name "state" or "output".

        If the name is None, a stated problem with outputs gets the output index, and any other
        plant gets the state index.
        """
        quantities = model.quantities
        region = model.region
        scaled_error = as_flag("scaled_error", scaled_error)
        if name is None:
            name = "output" if quantities.is_stated_problem and quantities.y_labels else "state"
        if as_choice("index", name, ("state", "output")) == "output":
            rows = (quantities.C / output_ranges(model)[:, None])[quantities.tracked]
            return Index(name, rows, MOVE_PRICE / region.inputs.scale, scaled_error)
        if scaled_error:
            x, u = 1 / region.states.scale, 1 / region.inputs.scale
        else:
            x, u = np.ones(model.n), np.ones(model.m)
        return Index(name, np.diag(x)[: quantities.shown], u, scaled_error)

    def over_the_whole_range(self, model: Model) -> "Index":
        """Returns the index in units that no start, setpoint or range of the task affects."""
        motion = model.motion
        quantities = model.quantities
        if self.on_moves:
            sizes = motion.y * np.where(
                _varies_between_equilibria(model), 1.0, STEADY_OUTPUT_FACTOR
            )
            rows = (quantities.C / sizes[:, None])[quantities.tracked]
            return self._replace(rows=rows, inputs=MOVE_PRICE / (ACTION_HEADROOM * motion.u))
        if not self.scaled_error:
            return self
        return self._replace(rows=np.diag(1 / motion.x)[: quantities.shown], inputs=1 / motion.u)

    @property
    def on_moves(self) -> bool:
        """Whether the index charges input moves, which the output index does."""
        return self.name == "output"

    def terms(self, errors: Array, inputs: Array) -> Array:
        """Returns the term that one step contributes to Φ, for one episode or for a whole batch.

        `errors` is x⁺ − x*. `inputs` is u − u* in the state index, and the input move in the output
        index. Both are vectors, or have a row for each episode.
        """
        on_states = np.abs(self.rows @ errors.T).max(axis=0)
        on_inputs = np.abs(self.inputs * inputs).T.max(axis=0)
        return np.asarray(on_states + on_inputs)

    def worst(self, model: Model) -> float:
        """Returns the largest term that the constraints allow, which a failure is charged.

        A term is the part of Φ that one step contributes. If the task's ranges do not come from the
        bounds, the error in this term is capped at a multiple of the error at one half-range.
        """
        states = model.region.states.scale
        if not model.task.has_ranges and not self.on_moves:
            widths = 2 * self.rows @ states
        else:
            support = model.physical.X.support
            widths = support(self.rows) + support(-self.rows)
        if model.task.has_ranges:
            least = 1.0 if self.on_moves else 0.0
            usual = np.maximum(np.abs(self.rows) @ states, least)
            widths = np.minimum(widths, _UNBOUNDED_ERROR * usual)
        on_states = (1 + VIOLATION) * widths.max()
        on_inputs = 2 * (model.region.inputs.scale * self.inputs).max()
        return float(on_states + on_inputs)


def _varies_between_equilibria(model: Model) -> Mask:
    """Returns a mask of the outputs that differ between equilibria.

    A speed, for example, is zero at every equilibrium.
    """
    on_theta = model.quantities.C * model.x.scale @ model.Mx
    return np.asarray(np.abs(on_theta).max(axis=1, initial=0.0) > NEGLIGIBLE * model.motion.y)


def previous_inputs(model: Model, states: Array) -> Array:
    """Returns the previous input for each row of whole states.

    An input that is among the state's past inputs is read from there. Any other input has its value
    at the operating point, saturated to U.
    """
    quantities = model.quantities
    inputs = np.empty((len(states), model.m))
    inputs[:] = model.cached(
        "operating input", lambda: model.region.admissible(quantities.operating_input)
    )
    if len(quantities.past):
        held, first = np.unique(quantities.past, return_index=True)
        inputs[:, held] = states[:, model.n - len(quantities.past) + first]
    return inputs


class IndexProgram:
    """The linear program that minimises the sum of an index's terms over some steps.

    The term of step k in Φ has a part for the tracking error and a part for the input. The
    variables a_k and b_k bound these two parts, and the program minimises Σ (a_k + b_k). Step k has
    the variables (x_{k+1}, u_k, a_k, b_k), in scaled coordinates. The optimal value is in multiples
    of `unit`. `margin` widens the constraints of X.
    """

    def __init__(self, model: Model, index: Index, steps: int, margin: Array | float = 0.0) -> None:
        n, m = model.n, model.m
        # Each matrix selects one part of a step's variables: the next state x, the input u, and the
        # bounds a and b on the step's tracking error and input cost.
        x, u, a, b = np.split(np.eye(n + m + 2), [n, n + m, n + m + 1])
        each = sparse.eye(steps)
        before = sparse.eye(steps, k=-1)
        self.steps = steps
        self.dynamics = sparse.csc_array(
            sparse.kron(each, x - model.B @ u) - sparse.kron(before, model.A @ x)
        )

        parts = index.rows * model.x.scale, np.diag(index.inputs * model.u.scale)
        units = [np.abs(part).max() for part in parts]
        self.gauge = block_diag(parts[0] / units[0], parts[1] / units[1])
        self.unit = float(max(units))
        self.cost = np.tile((units[0] * a + units[1] * b)[0] / self.unit, steps)
        gaps = self.gauge @ np.vstack([x, u])
        largest = np.vstack([a.repeat(len(index.rows), 0), b.repeat(m, 0)])

        H = np.vstack([model.X.H @ x, model.U.H @ u])
        h = np.r_[model.X.h + margin, model.U.h]
        # A constraint on a single variable becomes a bound of that variable, which is cheap to
        # solve.
        bounds = np.tile([-np.inf, np.inf], (n + m + 2, 1))
        bounds[-2:, 0] = 0.0
        simple = np.count_nonzero(H, axis=1) == 1
        for row, limit in zip(H[simple], h[simple], strict=True):
            axis = np.flatnonzero(row)[0]
            if row[axis] > 0:
                bounds[axis, 1] = min(bounds[axis, 1], limit / row[axis])
            else:
                bounds[axis, 0] = max(bounds[axis, 0], limit / row[axis])
        self.bounds = np.tile(bounds, (steps, 1))
        self._limits = np.tile(h[~simple], (steps, 1))
        rows = np.vstack([gaps - largest, -gaps - largest, H[~simple]])
        self.rows = sparse.csc_array(sparse.kron(each, rows))
        if index.on_moves:
            # The output index measures each input against the input of the step before.
            last = self.gauge @ np.vstack([0 * x, u])
            self.rows = self.rows - sparse.csc_array(
                sparse.kron(before, np.vstack([last, -last, 0 * H[~simple]]))
            )

    def limits(self, targets: Array) -> Array:
        """Returns the right side of the program's inequalities, whose matrix is `self.rows`.

        For each step, `targets` holds the setpoint x* and then an input, in scaled coordinates. In
        the state index, that input is u*. In the output index, it is the previous input for the
        first step, and zero for the later steps.
        """
        weighted = np.broadcast_to(targets @ self.gauge.T, (self.steps, len(self.gauge)))
        return np.hstack([weighted, -weighted, self._limits]).ravel()

    def by_simplex(self, limits: Array, pushes: Array) -> Any:
        """Solves the program, and returns SciPy's result if that is optimal or infeasible.

        Otherwise the result is None. `limits` is the right side of the inequalities `self.rows`.
        `pushes` is the right side of the equations `self.dynamics`: the disturbances, plus A·x_0 in
        the first step.
        """
        solver: Any = linprog  # The type stubs of linprog do not allow sparse matrices.
        for presolve in (False, True):
            result = solver(
                self.cost, self.rows, limits, self.dynamics, pushes, self.bounds, "highs-ds",
                options=_TOLERANCES | {"presolve": presolve, "time_limit": _SIMPLEX_SECONDS},
            )  # fmt: skip
            if result.status in (0, 2):
                return result
        return None
