"""The algebra on random sets with small integer data, which are degenerate more often than not.

Each set is built in awkward units, and judged by linear programs on the integer data.
"""

import numpy as np
import pytest
from helpers import same_points, supports
from scipy.optimize import nnls
from scipy.spatial import ConvexHull

from setpoint_gym.sets import Polytope

each_case = pytest.mark.parametrize("seed", range(16))
each_placement = pytest.mark.parametrize("placement", ["plain", "scaled", "far", "scaled far"])


class Case:
    """Integer data, and the map x ↦ scale·x + shift into the coordinates that are tested."""

    def __init__(self, seed, placement):
        self.rng = rng = np.random.default_rng([seed, len(placement)])
        self.n = n = (1, 2, 2, 2, 3, 3, 4, 5)[seed % 8]
        self.scale = 10 ** rng.uniform(-5, 5, n) if "scaled" in placement else np.ones(n)
        self.shift = self.scale * rng.normal(size=n) * (1e4 if "far" in placement else 0)
        self.directions = rng.normal(size=(4, n))

    def cloud(self):
        """Points of any affine dimension, and their hull."""
        rank = self.rng.choice([self.n, self.rng.integers(self.n + 1)])
        points = self.rng.integers(-2, 3, (7, rank)) @ self.rng.integers(-2, 3, (rank, self.n))
        points += self.rng.integers(-1, 2, self.n)
        return points, Polytope.from_vertices(points * self.scale + self.shift)

    def rows(self):
        """Rows that may leave a set empty, flat or unbounded, and that set."""
        H = self.rng.integers(-2, 3, (self.rng.integers(1, 3 * self.n + 3), self.n))
        h = self.rng.integers(-1, 4, len(H))
        if self.rng.random() < 0.3:
            H, h = np.vstack([H, -H[0]]), np.r_[h, -h[0]]
        return H, h, Polytope(H / self.scale, h + H / self.scale @ self.shift)

    def supports(self, region, shifts=1):
        directions = self.directions / self.scale
        return pytest.approx(
            region.support(directions) - shifts * directions @ self.shift, abs=1e-6
        )

    def of_points(self, points):
        return (points @ self.directions.T).max(axis=0)

    def of_rows(self, H, h):
        return supports(H, h, self.directions)


def in_hull(point, points):
    return len(points) and nnls(np.c_[points, np.ones(len(points))].T, np.r_[point, 1])[1] < 1e-9


@each_case
@each_placement
def test_hulls(seed, placement):
    case = Case(seed, placement)
    points, hull = case.cloud()
    points = np.unique(points, axis=0)
    corners = [p for i, p in enumerate(points) if not in_hull(p, np.delete(points, i, axis=0))]
    for region in (hull, Polytope(hull.H, hull.h)):
        assert same_points((region.vertices - case.shift) / case.scale, corners, 1e-6)
        assert region.affine_dimension == np.linalg.matrix_rank(points - points[0])
        assert region.contains(points * case.scale + case.shift).all()
    if np.ptp(points, axis=0).all():  # an axis without extent has no unit of its own
        others = case.rng.integers(-3, 4, (20, case.n))
        inside = hull.contains(others * case.scale + case.shift)
        assert inside.tolist() == [in_hull(point, points) for point in others]


@each_case
@each_placement
def test_sets_from_rows(seed, placement):
    case = Case(seed, placement)
    H, h, region = case.rows()
    expected = case.of_rows(H, h)
    assert region.is_empty == (expected[0] == -np.inf)
    assert expected == case.supports(region)
    minimal = region.minimal()
    assert expected == case.supports(Polytope(minimal.H, minimal.h))
    spanning = np.vstack([np.eye(case.n), -np.ones(case.n)])
    assert region.is_bounded == (supports(H, h, spanning) < np.inf).all()


@each_case
@each_placement
def test_intersections_and_differences(seed, placement):
    case = Case(seed, placement)
    (H, h, P), (G, g, Q) = case.rows(), case.rows()
    assert case.of_rows(np.vstack([H, G]), np.r_[h, g]) == case.supports(P & Q)
    points, hull = case.cloud()
    assert case.of_rows(H, h - (points @ H.T).max(axis=0)) == case.supports(P - hull, shifts=0)


@each_case
@each_placement
def test_sums_and_images(seed, placement):
    case = Case(seed, placement)
    (first, P), (second, Q) = case.cloud(), case.cloud()
    assert case.of_points(first) + case.of_points(second) == case.supports(P + Q, shifts=2)
    assert case.of_points(first) == case.supports((P + Q) - Q)
    M = case.rng.integers(-1, 2, (case.n, case.n))
    image = (M * case.scale[:, None] / case.scale) @ (P - case.shift)
    assert case.of_points(first @ M.T) == case.supports(image, shifts=0)
    bounds = (P.project([case.n - 1]).bounds[:, 0] - case.shift[-1]) / case.scale[-1]
    assert bounds == pytest.approx([first[:, -1].min(), first[:, -1].max()], abs=1e-6)


@pytest.mark.extra
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("thickness", [1e-4, 1e-8, 1e-10, 1e-11])
def test_tilted_needles_keep_their_volume(n, thickness):
    rng = np.random.default_rng(n)
    for _ in range(10):
        points = rng.normal(size=(8, n)) + 3 * rng.normal(size=n)
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        hull = Polytope.from_vertices(points * np.r_[1, np.full(n - 1, thickness)] @ turn)
        volume = Polytope(hull.H, hull.h).volume / thickness ** (n - 1)
        assert volume == pytest.approx(ConvexHull(points).volume, rel=1e-13 / thickness)


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("depth", [1e-8, 1e-12, 1e-14, 1e-16])
def test_the_origin_just_inside_a_vertex(n, depth):
    rng = np.random.default_rng(n)
    for _ in range(10):
        corners, scale = rng.normal(size=(n + 1, n)), 10 ** rng.uniform(-3, 3, n)
        corners -= corners[0]
        corners -= depth * corners.mean(axis=0)
        hull = Polytope.from_vertices(corners * scale)
        assert same_points(Polytope(hull.H, hull.h).vertices / scale, corners, 1e-9)
