"""Whether a state is the one that the last step predicted."""

import numpy as np
import pytest
from helpers import box

from setpoint_gym.controllers._continuity import Continuity
from setpoint_gym.sets import Plant, Polytope
from setpoint_gym.sets._plant import model_of

RANGES = np.array([1000.0, 0.001])
MODEL = model_of(Plant(0.5 * np.eye(2), np.diag(RANGES), box(*RANGES), box(1, 1)))
LAST, PREDICTED = 0.1 * RANGES, 0.3 * RANGES


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("miss", "close"), [(0.9e-6, True), (-0.9e-6, True), (1.1e-6, False)])
def test_the_tolerance_is_a_share_of_each_range(axis, miss, close):
    continuity, away = Continuity(MODEL, 1e-6), miss * np.diag(RANGES)[axis]
    assert continuity.follows(PREDICTED + away, PREDICTED) == close
    assert continuity.steps(PREDICTED + away, LAST, PREDICTED) == (close, False)
    assert continuity.steps(LAST + away, LAST, PREDICTED) == (False, close)


def test_of_two_close_states_the_nearer_counts_and_the_prediction_wins_a_tie():
    continuity, near = Continuity(MODEL, 1e-6), LAST + 1e-7 * RANGES
    assert continuity.steps(near, LAST, near) == (True, False)
    assert continuity.steps(LAST, LAST, near) == (False, True)
    assert continuity.steps(LAST, LAST, LAST) == (True, False)


def test_a_disturbance_may_push_each_row_within_its_own_set_only():
    upward = Polytope(np.vstack([np.eye(2), -np.eye(2)]), [0.1, 0.1, 0, 0])
    states = np.array([[0.35, 0.39], [0.35, 0.41], [0.29, 0.35], [0.1, 0.1]]) * RANGES
    advanced, stayed = Continuity(MODEL, 0.0, upward).steps(states, LAST, PREDICTED)
    assert advanced.tolist() == [True, False, False, False]
    assert stayed.tolist() == [False, False, False, True]


def test_nothing_continues_an_episode_that_has_not_begun():
    unknown = np.full(2, np.nan)
    assert Continuity(MODEL, 1e-6).steps(LAST, unknown, unknown) == (False, False)
