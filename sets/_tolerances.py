"""Every tolerance and limit of the package.

Tolerances are relative: to the half-range of a set along each axis, or, for `ROUNDING`, to the
size of the numbers involved. They are ordered so that each absorbs the errors of those above it.
"""

ROUNDING = 1e-14
"""What floating point can do to a short sum. A set thinner than this is flat."""

INCIDENCE = 1e-12
"""A vertex this close to a facet lies on it."""

INWARD = 5e-12
"""Controllable sets are shrunk by this much, so that rounding leaves them inside the true ones."""

SOLVER = 2e-11
"""The QP solver ignores a constraint that is violated by less."""

RANK = 1e-10
"""Singular values below this share of the largest count as zero."""

FEASIBLE = 2e-10
"""Every solution is checked against its constraints to this tolerance."""

SET = 1e-9
"""Membership, equality and verification of sets."""

LAYER = 1e-8
"""A state this close to a controllable set counts as inside it, which rules out stalling."""

CONVERGED = 1e-7
"""A sequence of sets that grows by less in a step has converged."""

PATH_MARGIN = 1e-7
"""Each step of a long path keeps this much farther from the constraints than the one before."""

RELAXATION = 1e-6
"""The most by which a problem is ever relaxed for a state that rounding put outside a set."""

VIOLATION = 1e-6
"""A state this far outside X violates it. Also how far a setpoint may be from X_s."""

ROBUST_MARGINS = (1e-6, 1e-4, 1e-3, 1e-2)
"""Boxes added to a disturbance, in turn, until the recursion for a robust invariant set ends."""

MINIMAL_SET = 1e-3
"""Default excess of the outer approximation of a minimal invariant set."""

TIE_BREAK_WEIGHTS = (1e-4, 1e-6, 1e-8, 1e-10)
"""Weights of a secondary cost, tried in turn to find the active set of its vanishing limit."""

STALL = 3e-4
"""A state that moves by less than this share of its distance to the setpoint may be trapped."""

SETPOINT_SHRINK = 0.99
"""Setpoints and the invariant set for tracking keep to this share of the equilibrium set."""

MAX_STATES = 40
MAX_INPUTS = 8
MAX_HORIZON = 500
MAX_SET_STEPS = 500
"""Default length at which a sequence of sets is cut off."""

MAX_VERTICES = 2000
"""Default size at which a sequence of sets is cut off."""

MAX_HULL_FACETS = 10**8
"""Qhull cannot be interrupted, so hulls whose worst case has more facets are refused."""

MAX_INCIDENCES = 5 * 10**7
"""The largest table of facets against vertices that is held in memory."""

MAX_EXACT_WORK = 2 * 10**6
"""Exact conversions whose rows times worst-case results come to more are refused."""

MAX_SET_SECONDS = 60.0
"""Processor time after which a sequence of sets, or its certification, ends with an error."""

MAX_EXPLICIT_STATES = 3
MAX_EXPLICIT_VERTICES = 1000
"""Explicit layers are chosen if the sets converge within these limits."""

MAX_PATH_STEPS = 320
"""Implicit layers reach this far, if the path's program has at most `MAX_PATH_ENTRIES` entries."""

MAX_PATH_ENTRIES = 15_000_000

MAX_FILE_BYTES = 4 * 2**20
MAX_FILE_ROWS = 1000
MAX_BOUND = 1e9
MAX_MAGNITUDE = 1e30
"""Limits of a plant file: its size, the inequalities of one set, a bound, and any other number."""
