"""The layered MPC of Anderson, D'Jorge, González, Ferramosca and Actis (2018)."""

from dataclasses import replace

from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask, as_choice, as_count
from ..._core.limits import MAX_HORIZON
from ...sets import Plant, Polytope, is_contractive
from ...sets._plant import positive_definite
from ...sets._reachable import ExplicitDomain, domain_of, ends_at_equilibrium
from .._estimators import Estimator
from .._margins import Margin
from .._mpc import MPC
from .._qp import Query
from .._solvers import Solution, backend
from .escape import Escape
from .explicit import ExplicitLayers
from .implicit import ImplicitLayers
from .layers import Design, Layers
from .paths import PathFollower


class LayeredMPC(MPC):
    """The paper's MPC, which steers every state of S_∞ to any equilibrium with a short horizon N.

    Layer k ≥ 1 is the set S_{(k+1)N} without S_{kN}. In this layer the controller minimises
    Σ d_Q(x_j, S_{kN}) + d_R(u_j, Ψ(S_{kN})) subject to x_N in S_{kN}. Here d_Q and d_R are squared
    distances to a set, in the weights Q and R. Among the minimisers it takes the plan with the
    least Σ ‖u_j‖²_R. Layer 0 is S_N, and there the controller is `TrackingMPC`. No set depends on
    the setpoint.

    There is one addition to the paper: a state that stalls on the boundary of X_s leaves that
    boundary along a longer path.

    The layers are either explicit or implicit. Explicit layers are polytopes. Implicit layers are
    convex hulls of X_s and the points of one long path.

    Args:
        plant: The plant to control.
        horizon: The number N of steps that the controller plans ahead.
        terminal: The terminal condition in layer 0. With "equality", plans end at an equilibrium,
            as in the paper. With "invariant", they end in the LQR's invariant set for tracking,
            which makes transitions faster on a finely sampled plant. The default is "equality" for
            a task without ranges (see the glossary), and with `representation="explicit"`.
            Otherwise the default is "invariant", unless the plant is controllable and its invariant
            set is too large to compute.
        Q: The weight on the states, as a scalar, a diagonal or a matrix. The default follows from
            the plant's output weights if it has any, and otherwise from its bounds or its motion.
            See docs/background/defaults.md.
        R: The weight on the inputs, as a scalar, a diagonal or a matrix. The default follows from
            the plant's bounds or its motion. See docs/background/defaults.md.
        T: The weight on the distance from the artificial equilibrium to the setpoint. The default
            is at least 1000·Q. See docs/background/defaults.md.
        solver: "daqp" is the fast QP solver. "ecos" solves the same problems as they are written in
            cvxpy, which is slower and serves as a check.
        on_infeasible: What happens at a state outside the domain. With "raise", the controller
            raises `OutsideDomainError`. With "recover", it warns and returns the admissible input
            that violates the constraints least. With `observe="output"` or an `estimator`, it
            always recovers and does not warn.
        representation: "explicit" computes the sets as polytopes, and "implicit" searches for paths
            to an equilibrium instead. "auto" takes explicit sets for a controllable plant with at
            most three states and a bound on every state and input, if the sets converge within
            1,000 vertices. It always takes implicit sets for a plant with dead time, rate limits, a
            transfer matrix or a nonzero operating point, and for a stated problem with a bound that
            is far beyond its reach.
        observe: "state" if the state is measured, or "output" if only the outputs are measured.
        estimator: An `Estimator` of your own, which computes the state from the measurement.
        margin: The distance that plans keep free before the bounds on states and outputs. A number
            is a share of the room to each bound, and a dict gives distances by the name of a state
            or an output. With a margin the bounds are soft, so a state outside the domain is
            steered back, whatever `on_infeasible` says.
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
        model = self._model
        N = self._horizon
        weights = self._weights
        solvers = backend(solver)
        self._domain = domain_of(model, representation)
        explicit = isinstance(self._domain, ExplicitDomain)
        if terminal is None:
            uses_equality = representation == "explicit" or ends_at_equilibrium(model)
            terminal = "equality" if uses_equality else "invariant"
        self._terminal = as_choice("terminal", terminal, ("equality", "invariant"))
        if terminal == "equality":
            self._require_mobility()
        self._invariant = None
        if explicit and terminal == "invariant":
            # Explicit layers lead to S_N, which belongs to the terminal equality. So the paper's
            # law acts until the problem with the invariant terminal set has a solution.
            self._invariant = solvers.tracking(model, N, weights, terminal)
            terminal = "equality"
        self._tracking = solvers.tracking(model, N, weights, terminal)
        design = Design(
            model, N, replace(weights, Q=positive_definite(weights.Q)), solvers, terminal
        )
        places = self._memory.column()
        self._escape = None
        if terminal == "equality" and model.has_room:
            follower = PathFollower(design._replace(weights=weights), places)
            self._escape = Escape(follower, self._tracking, self._memory)
        if isinstance(self._domain, ExplicitDomain):
            self._layers: Layers = ExplicitLayers(design, self._domain, self._tracking)
        else:
            self._layers = ImplicitLayers(design, places, self._tracking, self._memory)

    def _solve_in_layer(self, query: Query, episode: int) -> Solution:
        """The paper's Section 4: find the layer of the state, and solve that layer's problem.

        The layer gives the set in which plans must end, by the paper's (4.11). In layer k ≥ 1, the
        problem is (4.12), which `layer_problem` builds. In S_N, it is the problem of Section 3,
        which `tracking_problem` builds.
        """
        for layer in self._layers.containing(query, episode):
            solution = layer.solve(query)
            if solution is not None:
                solution.layer = layer.number
                return solution
        raise self._outside(query, self._layers.limit)

    def _cached(self, query: Query, episode: int) -> Solution:
        """Return the solution of `_solve_in_layer`, but try the cached laws of layer 0 first.

        A law of layer 0 holds only inside S_N. So if such a law holds, the layer is known without a
        search.
        """
        solution = self._tracking.recall(query)
        if solution is None or self._layers.must_replay_path(query, episode):
            return self._solve_in_layer(query, episode)
        solution.layer = 0
        return solution

    def _decide(self, query: Query, episode: int) -> Solution:
        if self._invariant is not None and (solution := self._invariant.solve(query)) is not None:
            solution.layer = 0
            return solution
        if self._escape is None:
            return self._solve_in_layer(query, episode)
        return self._escape.solve(self._cached, query, episode)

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
        """The terminal condition in layer 0, which is "equality" or "invariant"."""
        return self._terminal

    @property
    def representation(self) -> str:
        """Whether the layers are "explicit" or "implicit"."""
        return self._domain.representation

    @property
    def exact(self) -> bool:
        """Whether the domain is known to be all of S_∞. If not, the domain may be smaller."""
        return self._domain.exact

    @property
    def sets(self) -> tuple[Polytope, ...]:
        """The sets S_N, S_2N, … up to the domain. The tuple is empty for implicit layers."""
        return self._domain.layers(self._horizon)

    @property
    def contractive(self) -> bool | None:
        """Whether the paper's sufficient condition for its Assumption 5.1 holds.

        The controller converges whether or not the condition holds. For implicit layers the answer
        is unknown, and the value is None.
        """
        return is_contractive(self._narrowed, self._horizon) if self.sets else None
