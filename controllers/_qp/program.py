"""Parametric QPs, written in linear expressions.

An expression is a matrix. It has one column for each decision variable, followed by one column for
each entry of a `Query`. Its value is its product with the vector (variables, query).
"""

from dataclasses import dataclass

import numpy as np

from ..._core.checks import Array
from ..._core.errors import BudgetError, InvalidArgumentError
from ..._core.limits import MAX_PROGRAM_ENTRIES
from ..._core.tolerances import RELAXATION
from ...sets import Polytope
from ...sets._plant import Axes, Model, stabilising_gain
from .._margins import state_bound_rows
from .query import Query


@dataclass(frozen=True)
class Program:
    """The QP that minimises ‖cost‖² subject to limits ≤ 0 and equal = 0.

    Each array is a linear expression, which is a matrix that acts on the vector (variables, query).
    If `tie` is given, the first `tied` variables do not enter the cost. The solution is then the
    minimiser with the least ‖tie‖².
    """

    variables: int
    cost: Array
    limits: Array
    output: Array
    """The physical inputs of all steps, beginning with the first step."""
    first: int
    """The number of rows of `output` that belong to the first step, and are applied."""
    states: Array
    """The scaled states x_0 to x_N."""
    theta: Array
    """The coordinates of the artificial equilibrium, if there is one."""
    equal: Array | None = None
    tie: Array | None = None
    tied: int = 0
    watched: Array | None = None
    """Further expressions that the caller wants evaluated at every solution.

    A `Solution` provides their values together with the first input.
    """


class Writer:
    """Builds one QP, by giving out decision variables and collecting constraints.

    The query has `states` entries for its state, and `references` entries for its reference.
    """

    x: list[Array]
    """The scaled states x_0 to x_N of the plan."""
    u: list[Array]
    """The scaled inputs u_0 to u_{N−1} of the plan."""

    def __init__(
        self, model: Model, steps: int, variables: int, states: int, references: int
    ) -> None:
        self.model = model
        self.steps = steps
        self.variables = variables
        self._require_memory(steps * (len(model.X.h) + len(model.U.h) + model.n + model.m))
        query = Query.symbolic(states, references, variables)
        self.state = query.state.T
        self.reference = query.reference.T
        self.one = query.p.T[[Query.ONE]]
        self.relaxation = query.p.T[[Query.RELAXATION]]
        self.limits: list[Array] = []
        self._slack_costs: list[Array] = []
        self._used = 0

    def _require_memory(self, rows: int) -> None:
        if (entries := rows * (self.variables + 2 * self.model.n)) > MAX_PROGRAM_ENTRIES:
            raise BudgetError(
                f"with horizon {self.steps}, {self.model.n} states and {self.model.m} inputs the "
                f"problem is too large for memory: it would take about {entries * 80 / 2**30:.0f} "
                "GB. Take a shorter horizon"
            )

    def within(self, H: Array, h: Array, value: Array) -> None:
        """Require H·value ≤ h, after a check that so many constraints fit in memory."""
        self._require_memory(len(h))
        self.bound(H @ value, h)

    def variable(self, size: int) -> Array:
        """Return the expression for `size` new decision variables."""
        self._used += size
        if self._used > self.variables:
            raise InvalidArgumentError(
                f"the program has room for {self.variables} variables, and at least {self._used} "
                "are asked for. Count every variable and every slack in the horizon's `extra`"
            )
        return np.eye(size, self.one.size, self._used - size)

    def constant(self, vector: Array) -> Array:
        """Return the expression whose value is always `vector`."""
        return vector[:, None] * self.one

    def scaled(self, axes: Axes, physical: Array) -> Array:
        return (physical - self.constant(axes.centre)) / axes.scale[:, None]

    def physical(self, axes: Axes, scaled: Array) -> Array:
        return axes.scale[:, None] * scaled + self.constant(axes.centre)

    def slack(self, price: float) -> Array:
        """Return a new slack s that costs price·s². Pass it to `bound` or `inside`."""
        slack = self.variable(1)
        self._slack_costs.append(price**0.5 * slack)
        return slack

    def bound(
        self, rows: Array, h: Array, *, hard: bool = False, slack: Array | float = 0.0
    ) -> None:
        """Require rows ≤ h + slack. Unless `hard` is true, the query's relaxation is added to h."""
        relaxation = 0.0 if hard else self.relaxation
        self.limits.append(rows - self.constant(h) - slack - relaxation)

    def inside(
        self,
        value: Array,
        region: Polytope,
        *,
        hard: bool = False,
        margin: Array | float = 0.0,
        slack: Array | float = 0.0,
    ) -> None:
        """Require that `value` lies in a set, tightened by `margin` and widened by `slack`."""
        self.bound(region.H @ value, region.h - margin, hard=hard, slack=slack)

    def program(
        self,
        cost: list[Array],
        *,
        theta: Array | None = None,
        equal: Array | None = None,
        tie: list[Array] | None = None,
    ) -> Program:
        """Return the QP that minimises the sum of squares of `cost`, plus the slacks' cost."""
        m = self.model.m
        return Program(
            variables=self.variables,
            cost=np.vstack([self.one[:0], *cost, *self._slack_costs]),
            limits=np.vstack(self.limits),
            output=np.vstack([self.physical(self.model.u, u) for u in self.u]),
            first=m,
            states=np.vstack(self.x),
            theta=self.one[:0] if theta is None else theta,
            equal=equal,
            tie=None if tie is None else np.vstack(tie),
            tied=0 if tie is None else self.steps * m,
        )


class Horizon(Writer):
    """A prediction of N steps, whose states and inputs are expressions.

    The first N·m variables are corrections to a stabilising feedback. That feedback keeps long
    predictions of an unstable plant well conditioned. `extra` is the number of further variables
    that `variable` and `slack` may give out.
    """

    def __init__(
        self, model: Model, steps: int, extra: int = 0, references: int | None = None
    ) -> None:
        super().__init__(model, steps, steps * model.m + extra, model.n, references or model.n)
        K = stabilising_gain(model)
        self.x = [self.scaled(model.x, self.state)]
        self.u = []
        for _ in range(steps):
            self.u.append(K @ self.x[-1] + self.variable(model.m))
            self.x.append(model.A @ self.x[-1] + model.B @ self.u[-1])

    def admissible(self, margin: float = 0.0) -> None:
        """Require x_j in X and u_j in U for all j < N, with the constraints tightened by j·margin.

        One step later, the remainder of such a plan has `margin` to spare against rounding. The
        rate limits do not apply to x_0, because the input move that x_0 records has already been
        made.
        """
        X, U = self.model.X, self.model.U
        for step, (x, u) in enumerate(zip(self.x, self.u, strict=False)):
            rows = slice(None) if step else state_bound_rows(self.model)
            self.bound(X.H[rows] @ x + self.relaxable_margin(step * margin), X.h[rows])
            self.bound(U.H @ u + self.relaxable_margin(step * margin), U.h)

    def relaxable_margin(self, margin: float) -> Array:
        """Return an expression for a margin that shrinks as the query's relaxation grows.

        Its value is `margin` without relaxation, and zero at the largest relaxation.
        """
        return margin * (self.one - self.relaxation / RELAXATION)
