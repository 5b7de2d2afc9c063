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
    growth_to_contain as growth_to_contain,
    key_of as key_of,
    pontryagin_difference as pontryagin_difference,
    shrunk_set as shrunk_set,
    uniform_sampler as uniform_sampler,
    vertex_mean as vertex_mean,
    vertex_sampler as vertex_sampler,
)
from .polytope import (
    Polytope as Polytope,
    as_any_polytope as as_any_polytope,
    as_nonempty as as_nonempty,
    as_polytope as as_polytope,
)
from .redundancy import irredundant_rows as irredundant_rows, is_implied as is_implied
from .sampling import (
    Sampler as Sampler,
    StarSampler as StarSampler,
    draw_points as draw_points,
    on_rays as on_rays,
)
from .sparse_programs import solve_sparse as solve_sparse
