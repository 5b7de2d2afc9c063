"""The staircase form of a pair (A, B), and balanced units."""

import numpy as np

from setpoint_gym._core import linalg


def test_the_search_ends_with_a_full_basis_even_if_rounding_counts_as_a_direction(monkeypatch):
    monkeypatch.setattr(linalg, "RANK", 0.0)
    random = np.random.default_rng(0)
    ranks, basis = linalg.reachable_ranks(random.normal(size=(5, 5)), random.normal(size=(5, 2)))
    assert ranks == [2, 4, 5]
    assert np.allclose(basis.T @ basis, np.eye(5))


def test_units_beyond_the_integers_are_found_without_a_warning():
    balanced, units = linalg.balanced_with_units(np.array([[0, 2.0**200], [2.0**-200, 0]]))
    assert np.array_equal(balanced, [[0, 1], [1, 0]])
    assert units[0] / units[1] == 2.0**200
