"""A solver that has failed must not poison the next solve."""

import pytest
from helpers import box

from setpoint_gym.controllers import OutsideDomainError, TrackingMPC
from setpoint_gym.sets import Plant


def test_an_infeasible_problem_stays_infeasible_when_it_is_repeated():
    plant = Plant([[1, 0.2], [0, 1]], [0.02, 0.2], box(1, 2), box(1))
    controller = TrackingMPC(plant, 4, terminal="equality")
    first = controller.control([0.1, 0.1], [0, 0])
    for _ in range(4):
        with pytest.raises(OutsideDomainError):
            controller.control([0.9, 1.5], [0, 0])
    assert controller.control([0.1, 0.1], [0, 0]) == pytest.approx(first)
