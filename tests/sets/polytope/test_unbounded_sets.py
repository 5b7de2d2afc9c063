"""Images, projections and sums of unbounded sets, against linear programs."""

import numpy as np
import pytest
from helpers import solve_together
from scipy.linalg import block_diag

from setpoint_gym.sets import Polytope

SEEDS = range(20)


def unbounded(rng, n):
    """Rows that all leave one direction open, and for some sets its opposite too."""
    direction, H = rng.normal(size=n), rng.normal(size=(rng.integers(1, 2 * n + 2), n))
    H *= -np.sign(H @ direction)[:, None]
    if n > 1 and rng.random() < 0.3:
        H -= np.outer(H @ direction, direction) / (direction @ direction)
    return Polytope(H, rng.uniform(0.5, 2, len(H)) + H @ rng.normal(size=n))


def assert_image(result, H, h, M, rng):
    """That `result` is {Mp : Hp ≤ h}, by how far inside Hp ≤ h a point's best preimage is."""
    count = H.shape[1]
    sources = rng.normal(size=(40, count)) * np.repeat([2, 50], 20)[:, None]
    points = sources @ M.T
    # The variables are the preimage p, and its excess over h, which is at least −1.
    last = np.eye(count + 1)[-1]
    rows, equal = np.vstack([np.c_[H, -np.ones(len(H))], -last]), np.c_[M, np.zeros(len(M))]
    _, excesses = solve_together(np.tile(last, (len(points), 1)), rows, np.r_[h, 1], equal, points)
    for point, excess in zip(points, excesses, strict=True):
        assert abs(excess) < 1e-5 or result.contains(point) == (excess < 0)
    assert result.affine_dimension == np.linalg.matrix_rank(M)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_image(seed):
    rng = np.random.default_rng(seed)
    P = unbounded(rng, n := int(rng.integers(2, 5)))
    M = rng.normal(size=(rng.choice([n - 1, n + 1]), n))
    assert_image(M @ P, P.H, P.h, M, rng)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_projection(seed):
    rng = np.random.default_rng(seed)
    P = unbounded(rng, n := int(rng.integers(2, 5)))
    axes = rng.permutation(n)[: n - 1].tolist()
    assert_image(P.project(axes), P.H, P.h, np.eye(n)[axes], rng)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_sum(seed):
    rng = np.random.default_rng(seed)
    P = unbounded(rng, n := int(rng.integers(1, 4)))
    Q = unbounded(rng, n) if seed % 3 == 0 else Polytope.from_vertices(rng.normal(size=(n + 3, n)))
    assert_image(P + Q, block_diag(P.H, Q.H), np.r_[P.h, Q.h], np.tile(np.eye(n), 2), rng)


def test_known_answers():
    strip = Polytope([[1, -1], [-1, 1]], [1, 1])
    assert np.allclose((np.array([[1, -1]]) @ strip).bounds, [[-1], [1]])
    assert np.isinf(strip.project([0]).bounds).all()
    wedge = Polytope([[1, -1], [-1, -1]], [0, 0])
    assert wedge.project([1]).bounds.tolist() == [[0], [np.inf]]
    assert np.array_equal((np.zeros((1, 2)) @ wedge).vertices, [[0]])
    grown = wedge + Polytope.from_bounds([-1, -1], [1, 1])
    assert grown <= Polytope([[1, -1], [-1, -1], [0, -1]], [2, 2, 1]) <= grown
