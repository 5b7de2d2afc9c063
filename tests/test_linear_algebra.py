"""The Riccati equation of a plant with many states, against SciPy's solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from setpoint_gym._core import lqr

STATES = 30


def delayed_lag(pole):
    """Its first state is the lag, and the others are past inputs, the oldest first."""
    A, B = np.eye(STATES, k=1), np.eye(STATES)[:, -1:]
    A[0, :2] = pole, 0.05
    return A, B


def assert_scipys(found, A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    assert_allclose(found[0], K, atol=1e-7 * np.abs(K).max())
    assert_allclose(found[1], P, atol=1e-7 * np.abs(P).max())


@pytest.mark.parametrize("price", [1e-6, 1.0, 1e4])
@pytest.mark.parametrize("pole", [0.9, 1.0, 1.05, None])
def test_a_large_regulator_is_scipys_without_its_slow_method(pole, price, monkeypatch):
    if pole is None:
        rng = np.random.default_rng(0)
        A, B = rng.normal(size=(STATES, STATES)) / STATES**0.5, rng.normal(size=(STATES, 3))
    else:
        A, B = delayed_lag(pole)
    Q, R = np.diag([1.0] + [1e-4] * (STATES - 1)), price * np.eye(B.shape[1])
    monkeypatch.delattr(lqr, "solve_discrete_are")
    assert_scipys(lqr.lqr_gain(A, B, Q, R), A, B, Q, R)


def test_an_unstable_mode_that_the_cost_does_not_see_is_still_stabilised():
    A, B = delayed_lag(1.05)
    Q, R = np.diag([0.0] + [1.0] * (STATES - 1)), np.eye(1)
    assert_scipys(lqr.lqr_gain(A, B, Q, R), A, B, Q, R)


@pytest.mark.parametrize("pole", [1.0, 1.05])
def test_a_lasting_mode_that_no_input_reaches_has_no_regulator(pole):
    A, B = delayed_lag(pole)
    A[0, 1] = 0.0
    assert lqr.lqr_gain(A, B, np.eye(STATES), np.eye(1)) is None
