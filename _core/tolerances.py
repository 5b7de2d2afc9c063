"""All numerical tolerances of the package.

The tolerances are relative. A distance is a share of a set's half-range along each axis, and
`ROUNDING` is a share of the size of the numbers involved. Two tolerances with different meanings
have different names even if their values are equal, so that each can be changed alone.
"""


# Sets and solvers. The tolerances of this group are in ascending order, so that each one covers the
# errors that the smaller ones allow.

ROUNDING = 1e-14
"""The rounding error of a short floating-point sum. A set that is thinner than this is flat."""

INCIDENCE = 1e-12
"""A vertex that is this close to a facet counts as lying on the facet."""

SET_SHRINK = 5e-12
"""Each computed set S_i is shrunk by this share, to lie inside the true set despite rounding."""

SOLVER = 2e-11
"""The QP solver ignores a constraint that is violated by less than this."""

RANK = 1e-10
"""A singular value counts as zero if it is below this share of the largest singular value."""

FEASIBLE = 2e-10
"""A solution of the QP solver is accepted only if it violates no constraint by more than this."""

SET = 1e-9
"""The tolerance for testing membership and inclusion of sets, and for verifying computed sets."""

LAYER = 1e-8
"""A state that is this close to one of the sets S_i counts as inside that set.

Otherwise the closed loop could stall just outside the set.
"""

EDGE = 1e-8
"""Controllers keep their plans this far inside S_∞ and X_s.

On the boundary of either set, no spare input is left to correct a rounding error.
"""

CONVERGED = 1e-7
"""A sequence of sets has converged when one step changes the set by less than this share."""

PATH_MARGIN = 1e-7
"""Each step of a planned path keeps this much more margin to the bounds than the step before.

The margin starts small because the first state may lie on a bound.
"""

RELAXATION = 1e-6
"""The largest relaxation of a QP's constraints, for a state that rounding has put outside a set."""

VIOLATION = 1e-6
"""A state counts as a violation if it is more than this far outside X."""

# Plants and their sets.

STABLE = 1e-9
"""A closed loop counts as stable if its spectral radius is at least this far below 1."""

RICCATI = 1e-10
"""A cost matrix P solves its Riccati equation if the residual is below this share of P."""

MARGINAL = 1e-7
"""A closed loop counts as marginally stable if its spectral radius is this close to 1."""

SAME_NUMBER = 1e-9
"""Two sampling periods, matrices or scores are equal if they differ by less than this share."""

INTERIOR = 1e-6
"""An equilibrium this close to a constraint counts as having no invariant set around it."""

NEAR_SETPOINT = 1e-6
"""A setpoint that is this close to X_s counts as an equilibrium.

A state that is this close to its setpoint counts as having reached the setpoint.
"""

NEGLIGIBLE = 1e-6
"""An effect, a range or a distance counts as negligible below this share of its usual size.

A size that serves as a unit is never taken to be smaller than this share. For example, the choice
of scaled coordinates assumes that the input moves every state by at least this share of its effect
on the most affected state.
"""

SETPOINT_SHRINK = 0.99
"""Random setpoints and the invariant set for tracking use X_s shrunk by this factor.

An equilibrium on the boundary of X_s may leave no spare input, so a state can be trapped there.
"""

RAY_SHARE = 0.99
"""Without explicit sets, a random start lies at most this share of the way along a ray.

The ray runs from an equilibrium to the farthest state that is known to be recoverable.
"""

EDGE_SHARE = 0.999
"""An edge start lies this share of the way from the central equilibrium to the boundary of S_∞."""

EDGE_GAIN = 1e-4
"""The search for the boundary of S_∞ stops when the boundary moves by less than this share.

Each round of the search doubles the steps within which a state must reach an equilibrium.
"""

SETTLED_MARGIN = 1e-5
"""The search for a witness ends when a new linearisation changes its margin by less than this.

The margin is the distance that the planned path keeps from the constraints. It is negative for a
violation, and a path that violates them by less than this number is tried as a witness.
"""

SAME_CORNER = 1e-4
"""Two corners of a set count as the same corner if they are this close."""

PERTURBATION = 1e-8
"""The size of the fixed perturbations that decide how a facet is split into simplices.

Without the perturbations, rounding would decide, and the split could differ between computers.
"""

PARALLEL_ANGLE = 1e-3
"""A line that meets a polytope's facet at less than this angle counts as parallel to the facet.

The angle is in radians. Such a line may run along a direction in which the polytope is unbounded.
"""

ROBUST_MARGINS = (1e-6, 1e-4, 1e-3, 1e-2)
"""The half-widths of the boxes that are added to W in the search for a robust invariant set.

They are tried in turn, until a set is found within the limits on vertices and steps.
"""

MINIMAL_SET = 1e-3
"""By default, `minimal_invariant_set` may exceed the true set by this share of its range."""

TUBE_MARGIN = 1e-6
"""A tube is this much wider than necessary, to cover the errors of the nominal controller's QP."""

TUBE_TAIL = 1e-9
"""A tube's width is summed step by step until a disturbance's effect has decayed to this share.

One upper bound then covers the effects of all later steps.
"""

# Linear programs, and the solvers against which the package's controllers are compared.

SET_PROGRAM = 1e-10
"""The feasibility tolerance of the solver HiGHS in linear programs about a polytope."""

INDEX_PROGRAM = 1e-9
"""The feasibility tolerance of the solver HiGHS in linear programs that minimise Φ."""

FLOOR_GAP = 1e-6
"""An interior-point solver has found the floor if its duality gap and residual are below this."""

SAME_COST = 1e-12
"""When costs are minimised one after another, an earlier cost may rise again by this share."""

REFERENCE_ACCURACIES = (1e-12, 1e-9)
"""The accuracies that the cvxpy versions of the MPCs request from the solver ECOS, in turn."""

REFERENCE_FEASIBLE = 1e-8
"""The cvxpy version of an MPC rejects a solution that violates a constraint by more than this."""

OSQP_ACCURACIES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
"""The accuracies that the speed comparison requests from the solver OSQP.

They are tried in turn, until OSQP's inputs agree with those of the package's controller.
"""

RIVAL_SETS = 1e-4
"""The speed comparison requires another package's sets to match this package's to this share."""

# Controllers.

TIE_BREAK_WEIGHTS = (1e-4, 1e-6, 1e-8, 1e-10)
"""The weights of the secondary cost that chooses among equally good solutions of a QP.

They are tried in turn, to find the active set that is optimal as the weight tends to zero.
"""

TIE_BREAK_TEST = 1e-7
"""The weight of a QP's tie-breaking cost in the test of whether an active set is optimal.

The tie-breaking cost chooses among the solutions that are equally good for the main cost.
"""

SLIGHT_WEIGHT = 1e-4
"""The weight of a small cost that is added permanently, only to make a minimiser unique."""

LEAST_PATH_COST = 1e-8
"""This share of Q's largest entry is added to the cost that remains along a planned path.

That cost then never reaches zero, so the QPs that use it stay well scaled.
"""

ON_PLAN = 1e-8
"""If the state is this close to the planned state, the plan's remaining inputs can be applied."""

SAME_EPISODE = 1e-6
"""A state continues the same episode if it is this close to the state that was predicted for it."""

STALL = 3e-4
"""A controller's step makes no progress if it cuts the error or the cost by less than this share.

The state may then be trapped near a bound, away from its setpoint.
"""

NEAR_CONSTRAINT = 0.99
"""A state can count as stuck at a bound only if it or its input uses this share of the room."""

LEAST_VALUE = 1e-8
"""An optimal cost of `AgileMPC`'s short-horizon QP counts as zero if it is at most this."""

STEADY_VALUE = 1e-5
"""`AgileMPC` is not in a steady state if a step changes its optimal cost by more than this share.

The cost is that of the short-horizon QP that the controller tries first at each step.
"""

NEAR_EQUILIBRIA = 1e-7
"""`AgileMPC`'s short-horizon QP uses a setpoint this close to X_s without projecting it."""

SETTLED_COST = 1e-4
"""An optimal path has reached its setpoint when only this share of its cost remains."""

CONTRACTIVE_SHRINK = 0.999
"""`ContractiveMPC` limits its setpoints to X_s shrunk by this factor.

An equilibrium on the boundary of X_s has no invariant set around it.
"""

CLEARLY_OUTSIDE = 1e-5
"""If every short plan enters a margin by more than this, the margin clearly cannot be kept.

The search for a long path that keeps the margin is then skipped.
"""

SAME_ACTION = 1e-3
"""A safety filter with soft bounds leaves an action unchanged if its correction is below this."""

SHORTFALL = 1e-3
"""A controller reports that it will miss its setpoint if its target is farther away than this."""

CENTRING = 1e-6
"""The weight that draws a target toward the central equilibrium, relative to that on outputs."""

STEADY_COVARIANCE = 1e-2
"""A Kalman filter uses its steady-state gain when its variances have converged to this share."""

SAME_SCORE = 1e-6
"""One policy beats another only if its Φ is lower by more than this share."""


# Plants beyond the paper's class.

TERMINAL_MARGIN = 1e-4
"""In a terminal set, the artificial equilibrium keeps this far from the constraints.

The margin lets finitely many inequalities describe the infinite tail.
"""

THINNED_MARGIN = 5e-3
"""The margin that a tail keeps from the constraints if only some of its steps are constrained.

The margin covers the steps in between, which then need no inequalities.
"""

CENTRE_DEPTHS = (0.3, 0.1, 1e-2, 1e-3, 1e-5, 0.0)
"""The distances from the constraints at which a central equilibrium is sought, tried in turn."""

SPARSE_QP_ACCURACY = 1e-10
"""The accuracy that is requested from the solver Clarabel for a sparse QP."""

SLOWEST_LOOP = 1e-6
"""If an LQR's closed loop decays by less than this share per step, Q is taken to miss a mode.

Every state then gets a slight extra weight.
"""


# Nonlinear equations.

AT_EQUILIBRIUM = 1e-8
"""A state counts as an equilibrium of a user's equations if its scaled change is at most this."""

SIMULATION_ERROR = 1e-7
"""The error that numerical integration may make in one step of a true plant."""

PREDICTION_ERROR = 2e-3
"""The error that numerical integration may make in one step of a controller's prediction."""

SETTLED_PLAN = 1e-6
"""A nonlinear plan has converged when a new linearisation changes it by less than this."""

PLAN_MARGIN = 1e-3
"""A best plan keeps this far from the bounds, to cover the error of its last linearisation."""

FORWARD_DIFFERENCE = 1e-6
"""The relative step size for derivatives by forward differences."""

CENTRAL_DIFFERENCE = 1e-6
"""The relative step size for derivatives by central differences."""
