"""Near-optimal tracking with a short horizon, backed by the layered MPC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask, as_count
from ..._core.machine import one_blas_thread
from ...sets._plant import Index, NearestEquilibrium, Plant
from .._estimators import Estimator
from .._layered import LayeredMPC
from .._margins import Margin
from .._qp import Query
from .._solvers import CachedSolver, Solution
from .anticipation import Anticipation, best_anticipation
from .far_transitions import FarTransitions
from .preview import PreviewPlanner, QueryWithPreview
from .progress import ProgressCheck
from .short_problems import short_problem, task_independent_index


class AgileMPC(LayeredMPC):
    """Minimises the index Φ over a short horizon, with all the guarantees of `LayeredMPC`.

    At each step the controller first tries a *short problem*, whose form depends on the plant:

    - With explicit sets, it minimises N terms of Φ plus a piecewise-linear estimate of all later
      terms, and it keeps the state in S_∞.
    - With implicit layers, it is MPC for tracking under weights that are tuned for Φ.
    - For the output index, for stated problems, and where bounds are far wider than the plant can
      move, it is MPC for tracking with a tail. A few smooth functions of the inputs in that tail
      extend the prediction over a whole transition.

    The short problem yields a measure V of the remaining error, which must stay below a bound that
    shrinks geometrically. If V exceeds the bound, or once the transition is over, the layered MPC
    takes over until the setpoint changes. The layered MPC also acts at every step at which the
    short problem has no solution.

    While a preview shows a change of the setpoint, the controller plans over that preview instead.
    That plan minimises the squares of the index's errors, and keeps the constraints for ever. On
    some plants it is better simply to switch to each new setpoint some steps early. A simulated
    trial chooses between planning and switching early when the controller first sees a preview.

    Args:
        plant: The plant to control.
        horizon: N, the number of steps of a prediction.
        scaled_error: Whether Φ divides each component by its half-range, as in the environments.
        index: The index to minimise, "state" or "output". The default is "output" for a stated
            problem with outputs, and "state" for any other plant.
        terminal: The layered MPC's terminal condition, "equality" or "invariant".
        Q: The layered MPC's weight on states.
        R: The layered MPC's weight on inputs.
        T: The layered MPC's weight on the offset of the artificial equilibrium from the setpoint.
        on_infeasible: What happens at a state outside the domain. With "raise", the controller
            raises `OutsideDomainError`. With "recover", it warns and returns the admissible input
            that violates the constraints least.
        representation: How the layers are represented, "explicit", "implicit" or "auto". "auto"
            takes explicit sets if the plant has at most three states and the sets converge within
            1,000 vertices.
        observe: Whether the "state" or only the "output" is measured.
        estimator: An `Estimator` of your own, which finds the state from the measurement.
        margin: The distance that plans keep from the bounds on states and outputs. A number is a
            share of the room, which is the distance from the central equilibrium to each bound. A
            dict gives distances by name. With a margin the bounds are soft, so a state outside the
            domain is steered back, whatever `on_infeasible` says.
        anticipation: How a preview is used, as a dict like the result of `anticipation_for`. By
            default a simulated trial chooses it.
    """

    _warns_of_slow_horizon = False

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        *,
        scaled_error: bool = False,
        index: str | None = None,
        terminal: str | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        on_infeasible: str = "raise",
        representation: str = "auto",
        observe: str = "state",
        estimator: Estimator | None = None,
        margin: Margin | None = None,
        anticipation: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            plant, horizon, terminal=terminal, Q=Q, R=R, T=T, on_infeasible=on_infeasible,
            representation=representation, observe=observe, estimator=estimator, margin=margin,
        )  # fmt: skip
        model = self._model
        N = self._horizon
        wanted = Index.of(model, index, scaled_error)
        problem = short_problem(model, self._domain, N, task_independent_index(model, wanted))
        self._short = CachedSolver(problem.program)
        self._far = None
        if not problem.covers_the_range:
            self._far = FarTransitions(model, N, wanted, problem.program)
        self._progress = ProgressCheck(model, problem.settling, problem.converges, self._memory)
        self._nearest = NearestEquilibrium(model, self._weights.T)
        self._given_anticipation = None if anticipation is None else Anticipation.of(anticipation)
        self._previewer = PreviewPlanner(
            model, task_independent_index(model, wanted), self._anticipation
        )
        self._lookahead = self._previewer
        # The trial that chooses how to use a preview can fall back on the layered MPC, so its
        # cached result depends on that MPC's weights and layers.
        weights = self._weights.Q.tobytes(), self._weights.R.tobytes(), self._weights.T.tobytes()
        layers = N, self._terminal, self._domain.representation
        self._trial_settings = wanted.name, wanted.scaled_error, layers, weights

    def anticipation_for(self, preview: int) -> dict[str, Any]:
        """Return how the controller uses a preview, as a dict with the keys "price" and "lead".

        "price" is the factor on the cost of the inputs in the plan over the preview. If "lead" is
        not None, a jump of the setpoint gets no such plan, and the controller switches to the new
        setpoint that many steps early. The first call for a length of preview may take some
        seconds, because it runs a simulated trial.

        Args:
            preview: The number of coming setpoints that are shown.
        """
        with self._memory:
            steps = self._previewer.steps_for(as_count("preview", preview))
            return self._anticipation(steps)._asdict()

    def _anticipation(self, steps: int) -> Anticipation:
        """Return the user's preview settings, or else those that a trial finds for this horizon."""

        def by_trial() -> Anticipation:
            index = self._previewer.index
            forget = self._memory.forget
            with self._memory.set_aside(), one_blas_thread:
                best = best_anticipation(self._model, index, steps, self._inputs_under, forget)
            self._previewer.keep_only(steps, best.price)
            return best

        key = "anticipation", steps, self._trial_settings
        return self._given_anticipation or self._model.cached(key, by_trial)

    def _inputs_under(self, anticipation: Anticipation, queries: Query, references: Array) -> Array:
        """Return the inputs for a batch of simulated episodes, under candidate preview settings."""
        asked = self._previewer.query_with_preview(anticipation, queries, references)
        self._memory.reserve(len(queries))
        inputs, found = self._inputs(asked, np.arange(len(queries)))
        for row in np.flatnonzero(~found).tolist():
            inputs[row] = self._clipped(self._solution(asked[row], row).input)
        return inputs

    def _decide(self, query: Query, episode: int) -> Solution:
        if isinstance(query, QueryWithPreview) and self._plans_ahead(query):
            must_replay_path = self._layers.must_replay_path(query, episode)
            if not must_replay_path and (solution := self._previewer.solve(query)) is not None:
                self._progress.restart(episode)
                return solution
        return self._decide_for_one_setpoint(query, episode)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        if not isinstance(queries, QueryWithPreview):
            return self._inputs_for_one_setpoint(queries, episodes)
        inputs, found = np.zeros((len(queries), self._m)), np.zeros(len(queries), dtype=bool)
        ahead = self._plans_ahead(queries)
        rows = np.flatnonzero(ahead & ~self._layers.on_long_path(episodes))
        if len(rows):
            inputs[rows], found[rows] = self._previewer.solve_batch(queries[rows], episodes[rows])
            self._progress.restart(episodes[found])
        rows = np.flatnonzero(~ahead)
        if len(rows):
            plain = queries.like(queries.p[rows])
            inputs[rows], found[rows] = self._inputs_for_one_setpoint(plain, episodes[rows])
        return inputs, found

    def _plans_ahead(self, query: QueryWithPreview) -> Mask:
        """Return for each query whether to try the QP that plans over the preview.

        That QP is made for usual transitions. It is skipped for far transitions, on which it
        would steer slowly.
        """
        if self._far is None:
            return query.plans_ahead
        to_the_last = Query.of(query.state, query.references[..., -1, :])
        return query.plans_ahead & ~self._far.needed(to_the_last)

    def _decide_for_one_setpoint(self, query: Query, episode: int) -> Solution:
        """Return the short problem's solution if it makes progress, or else the layered MPC's."""
        solution = None
        if not self._layers.must_replay_path(query, episode):
            if self._far is not None and self._far.needed(query):
                solution = self._far.solve(query)
            if solution is None:
                solution = self._short.solve(query) or self._toward_nearest_equilibrium(query)
            if solution is None and self._progress.is_on_a_plan(query, episode):
                # The last plan may run along the edge of S_∞, where rounding can make its remaining
                # steps look infeasible.
                solution = self._short.solve_leniently(query)
        value = None if solution is None else max(map(abs, solution.watched.tolist()))
        bound, value = self._progress.check(query, episode, value)
        if solution is None or not bound:
            solution = super()._decide(query, episode)
        self._progress.record(query, episode, bound, value, solution.input)
        return solution

    def _inputs_for_one_setpoint(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """Return the inputs for a batch without a preview, and a mask of the rows answered.

        The caller passes each unanswered row to `_decide`.
        """
        count = len(queries)
        check = self._progress
        inputs = np.zeros((count, self._m))
        found = np.ones(count, dtype=bool)
        bounds, values = np.zeros((2, count))
        handed_over = check.handed_to_layered_mpc(queries, episodes)
        layered = handed_over | self._layers.on_long_path(episodes)
        if self._far is not None:
            found = layered | ~self._far.needed(queries)

        rows = (found & ~layered).nonzero()[0]
        if len(rows):
            short_queries = queries[rows]
            short_episodes = episodes[rows]
            results, found[rows] = self._short.solve_batch(short_queries, short_episodes)
            inputs[rows] = results[:, : self._m]
            values[rows] = np.abs(results[:, self._m :]).max(axis=1)
            bounds[rows] = check.check_each(short_queries, short_episodes, values[rows])

        # The progress check gives a bound of zero where the layered MPC is in charge.
        rows = (found & (bounds == 0)).nonzero()[0]
        if len(rows):
            inputs[rows], found[rows] = super()._inputs(queries[rows], episodes[rows])
        check.record(queries[found], episodes[found], bounds[found], values[found], inputs[found])
        return inputs, found

    def _toward_nearest_equilibrium(self, query: Query) -> Solution | None:
        """Solve the short problem for the equilibrium nearest to a setpoint that is outside X_s.

        The short problem may have no solution for such a setpoint itself. The result is None if the
        setpoint is in X_s, or if there is still no solution.
        """
        nearest = self._nearest(query.reference)
        if (nearest == query.reference).all():
            return None
        return self._short.solve(Query.of(query.state, nearest))
