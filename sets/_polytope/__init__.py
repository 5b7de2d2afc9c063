"""Convex polytopes: their algebra, hulls and vertices, exact arithmetic, and sampling."""

from .budget import Budget as Budget
from .exact import (
    Rational as Rational,
    exact_intersection as exact_intersection,
    generators as generators,
    inequalities as inequalities,
    rational as rational,
    with_fallback as with_fallback,
)
from .halfspaces import intersection as intersection
from .hull import Frame as Frame, Geometry as Geometry
from .operations import (
    eroded as eroded,
    key_of as key_of,
    middle as middle,
    overshoot as overshoot,
    shrunk as shrunk,
    uniform_sampler as uniform_sampler,
    vertex_sampler as vertex_sampler,
)
from .polytope import (
    Polytope as Polytope,
    as_any_polytope as as_any_polytope,
    as_nonempty as as_nonempty,
    as_polytope as as_polytope,
)
from .redundancy import implied as implied, needed as needed
from .sampling import (
    Sampler as Sampler,
    StarSampler as StarSampler,
    drawn as drawn,
    on_rays as on_rays,
)
from .sparse_programs import solve_sparse as solve_sparse
