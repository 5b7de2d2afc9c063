"""The staircase form of a pair (A, B)."""

import numpy as np

from setpoint_gym._core import linalg


def test_the_search_ends_with_a_full_basis_even_if_rounding_counts_as_a_direction(monkeypatch):
    monkeypatch.setattr(linalg, "RANK", 0.0)
    random = np.random.default_rng(0)
    ranks, basis = linalg.reachable_ranks(random.normal(size=(5, 5)), random.normal(size=(5, 2)))
    assert ranks == [2, 4, 5]
    assert np.allclose(basis.T @ basis, np.eye(5))
