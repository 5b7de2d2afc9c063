"""The layered MPC of Anderson, D'Jorge, González, Ferramosca and Actis (2018)."""

from dataclasses import replace

from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask, as_choice, as_count
from ..._core.limits import MAX_HORIZON
from ...sets import Plant, Polytope, is_contractive
from ...sets._plant import definite
from ...sets._reachable import ExplicitDomain, domain_of, ends_at_rest
from .._estimators import Estimator
from .._margins import Margin
from .._mpc import MPC
from .._qp import Query
from .._solvers import Solution, backend
from .escape import Escape
from .explicit import ExplicitLayers
from .implicit import ImplicitLayers
from .layers import Design, Layers
from .paths import Follower


class LayeredMPC(MPC):
    """With a short horizon N, steers every state of S_∞ to any equilibrium.

    In layer k ≥ 1, that is in S_{(k+1)N} without S_{kN}, it minimises
    Σ d_Q(x_j, S_{kN}) + d_R(u_j, Ψ(S_{kN})) subject to x_N in S_{kN}, where d is a squared
    distance, and of the minimisers takes the one with least Σ ‖u_j‖²_R. In layer 0, which is S_N,
    it is `TrackingMPC` with the terminal equality. No set depends on the setpoint. The one addition
    to the paper: a state that stalls on the edge of X_s leaves it along a longer path.

    The layers are explicit sets, or implicit: hulls of X_s and the points of one long path.

    Args:
        plant: The plant.
        horizon: N, the steps of a prediction.
        terminal: Where the predictions of layer 0 end: "equality" at an equilibrium, as in the
            paper, or "invariant" in the LQR's invariant set for tracking, which is quicker on a
            finely sampled plant. By default it is "equality" in the paper's class, and "invariant"
            for a plant outside it or with a stated task.
        Q: The weight on states: a scalar, a diagonal or a matrix. By default 1/range².
        R: The weight on inputs, likewise. By default 0.01/range².
        T: The weight on the distance from the artificial equilibrium to the setpoint. By default
            1000·Q.
        solver: "daqp", or "ecos" for the same problems as cvxpy formulations.
        on_infeasible: Outside its domain the controller raises `OutsideDomainError` with "raise".
            With "recover" it warns, and returns the admissible input that violates least.
        representation: "auto" takes explicit sets if the plant has at most three states and they
            converge within 1,000 vertices. "explicit" or "implicit" overrides that choice.
        observe: Whether the "state" or only the "output" is measured.
        estimator: An `Estimator` of your own, which finds the state from the measurement.
        margin: What plans keep free before the bounds on states and outputs. A number is a share
            of the room to each, and a dict gives distances by name. The bounds are then soft, so a
            state outside the domain is steered back, whatever `on_infeasible` says.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        *,
        terminal: str | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        solver: str = "daqp",
        on_infeasible: str = "raise",
        representation: str = "auto",
        observe: str = "state",
        estimator: Estimator | None = None,
        margin: Margin | None = None,
    ) -> None:
        super().__init__(plant, Q, R, T, on_infeasible, observe, estimator, margin)
        self._horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        model, N, weights, solvers = self._model, self._horizon, self._weights, backend(solver)
        self._domain = domain_of(model, representation)
        explicit = isinstance(self._domain, ExplicitDomain)
        if terminal is None:
            at_rest = representation == "explicit" or ends_at_rest(model)
            terminal = "equality" if at_rest else "invariant"
        self._terminal = as_choice("terminal", terminal, ("equality", "invariant"))
        if terminal == "equality":
            self._require_mobility()
        self._invariant = None
        if explicit and terminal == "invariant":
            # Explicit layers lead to S_N, so the paper's rule acts until this has a solution.
            self._invariant = solvers.tracking(model, N, weights, terminal)
            terminal = "equality"
        self._tracking = solvers.tracking(model, N, weights, terminal)
        design = Design(model, N, replace(weights, Q=definite(weights.Q)), solvers, terminal)
        places, self._escape = self._memory.column(), None
        if terminal == "equality" and model.has_room:
            follower = Follower(design._replace(weights=weights), places)
            self._escape = Escape(follower, self._tracking, self._memory)
        if isinstance(self._domain, ExplicitDomain):
            self._layers: Layers = ExplicitLayers(design, self._domain, self._tracking)
        else:
            self._layers = ImplicitLayers(design, places, self._tracking, self._memory)

    def _solve_in_layer(self, query: Query, episode: int) -> Solution:
        """The paper's Section 4: find the layer of the state, and solve that layer's problem.

        The layer gives the target set Ω_x of (4.11), and so the problem P_N of (4.2) to (4.10). In
        layer k ≥ 1 that is (4.12), `layer_problem`. In S_N it is Section 3's, `tracking_problem`.
        """
        for layer in self._layers.containing(query, episode):
            solution = layer.solve(query)
            if solution is not None:
                solution.layer = layer.number
                return solution
        raise self._outside(query, self._layers.limit)

    def _cached(self, query: Query, episode: int) -> Solution:
        """The same. A law of layer 0 holds only within S_N, so it saves finding the layer."""
        solution = self._tracking.recall(query)
        if solution is None or self._layers.far_out(query, episode):
            return self._solve_in_layer(query, episode)
        solution.layer = 0
        return solution

    def _decide(self, query: Query, episode: int) -> Solution:
        if self._invariant is not None and (solution := self._invariant.solve(query)) is not None:
            solution.layer = 0
            return solution
        if self._escape is None:
            return self._solve_in_layer(query, episode)
        return self._escape.around(self._cached, query, episode)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        if self._invariant is not None:
            return self._invariant.solve_batch(queries, episodes)
        inputs, found = self._layers.solve_batch(queries, episodes)
        if self._escape is not None:
            found &= ~self._escape.may_act(queries, inputs, episodes)
        return inputs, found

    def _covers(self, query: Query) -> bool:
        if self._layers.covers(query):
            return True
        return self._invariant is not None and self._invariant.feasible(query)

    def _least_violation(self, state: Array) -> Array:
        return self._layers.least_violation(state)

    @property
    def terminal(self) -> str:
        """Whether the predictions of layer 0 end in an "equality" or in an "invariant" set."""
        return self._terminal

    @property
    def representation(self) -> str:
        """Whether the layers are "explicit" or "implicit"."""
        return self._domain.representation

    @property
    def exact(self) -> bool:
        """Whether the domain is known to be all of S_∞. Otherwise it lies within S_∞."""
        return self._domain.exact

    @property
    def sets(self) -> tuple[Polytope, ...]:
        """S_N, S_2N, … up to the domain. Implicit layers have none."""
        return self._domain.layers(self._horizon)

    @property
    def contractive(self) -> bool | None:
        """Whether the paper's sufficient condition for its Assumption 5.1 holds.

        The controller converges either way. For implicit layers it is unknown, and None.
        """
        return is_contractive(self._narrowed, self._horizon) if self.sets else None
