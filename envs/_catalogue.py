"""The plants behind the registered environments."""

from functools import cache

from ..sets import Plant, Polytope
from ..sets._checks import as_choice

# Anderson, D'Jorge, González, Ferramosca and Actis (2018), Section 6: A, B, and the half-ranges
# of X and U. Its figures come from the transpose of the double integrator's printed B.
_PAPER = {
    "DoubleIntegrator": ([[1, 1], [0, 1]], [[0, 0.5], [1, 0.5]], [5, 1], [0.05, 0.05]),
    "DoubleIntegratorTransposed": ([[1, 1], [0, 1]], [[0, 1], [0.5, 0.5]], [5, 1], [0.05, 0.05]),
    "LimonUnstable": ([[1.2775, -1.3499], [1, 0]], [[0], [1]], [5, 5], [1]),
}


@cache
def named_plant(name: str) -> Plant:
    """One object per name, so that its sets are computed once per process."""
    A, B, *ranges = _PAPER[as_choice("plant", name, tuple(_PAPER))]
    X, U = (Polytope.from_bounds([-bound for bound in half], half) for half in ranges)
    return Plant(A, B, X, U)
