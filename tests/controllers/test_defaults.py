"""Default weights and horizons on plants of the paper's class, however their bounds are given."""

import numpy as np
import pytest
from helpers import box

from setpoint_gym.controllers import (
    AgileMPC,
    ContractiveMPC,
    LayeredMPC,
    OutsideDomainError,
    TrackingMPC,
    TubeMPC,
)
from setpoint_gym.envs import TrackingEnv
from setpoint_gym.sets import Plant, Polytope

POLE = Plant.from_continuous(
    [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 21, 0]],
    [0, 1, 0, -2],
    0.01,
    box(3, 5, 0.2, 3),
    box(5),
)


def steps_to(policy, state, setpoint, most=3000):
    plant, state = policy.plant, np.array(state, float)
    for step in range(most):
        if np.abs(state - setpoint).max() <= 0.01:
            return step
        state = plant.A @ state + plant.B @ policy.control(state, setpoint)
    return np.inf


@pytest.mark.parametrize("kind", [LayeredMPC, TrackingMPC])
def test_a_placeholder_bound_does_no_harm(kind):
    steps = [
        steps_to(
            kind(Plant([[1.1, 1], [0, 1.3]], [1, 1], box(wide, wide), box(1)), 5),
            [0, 0],
            [28 / 3, -4 / 3],
        )
        for wide in (30, 1e4)
    ]
    assert steps[1] == pytest.approx(steps[0], rel=0.2)
    assert steps[0] <= 20


@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC, TrackingMPC, ContractiveMPC, TubeMPC])
def test_a_weight_on_the_position_alone(kind):
    plant = Plant([[1, 1], [0, 1]], [0.5, 1], box(5, 2), box(1))
    more = {"disturbance": box(0.01, 0.01)} if kind is TubeMPC else {}
    assert steps_to(kind(plant, 5, Q=[1, 0], R=0.1, **more), [-4, 0], [3, 0]) <= 12


def test_the_default_horizon_suits_a_fast_sampling_rate():
    assert steps_to(LayeredMPC.from_env(TrackingEnv(POLE)), np.zeros(4), [2, 0, 0, 0]) < 1000


def test_the_default_horizon_suits_wide_moves_of_a_plain_mass():
    """The state never leaves the first layer, so the outer layers need no explicit sets."""
    mass = Plant.from_continuous([[0, 1], [0, 0]], [0, 1], 0.01, box(10, 2), box(1))
    policy = LayeredMPC.from_env(TrackingEnv(mass), representation="implicit")
    assert steps_to(policy, [0, 0], [5, 0]) < 1000


def test_a_horizon_that_crawls_is_warned_of():
    with pytest.warns(UserWarning, match="horizon 9 the state will crawl"):
        policy = LayeredMPC(POLE, 9)
    assert steps_to(policy, np.zeros(4), [2, 0, 0, 0]) == np.inf


@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC])
def test_an_input_that_only_pushes_is_not_pushed_by_rounding(kind):
    """A lift beside an angle that its torque can only ever increase."""
    A, B = np.kron(np.eye(2), [[0, 1], [0, 0]]), np.kron(np.diag([30, 7e4]), [[0], [1]])
    U = Polytope.from_bounds([-0.3, 0], [0.1, 1e-5])
    plant = Plant.from_continuous(A, B, 0.05, box(1, 1e4, 1, 1e4), U)
    with pytest.warns(UserWarning, match="every equilibrium"):
        policy = kind(plant, 9)
    state = np.array([0, 0, 0.3, 0])
    for height in np.repeat([0.8, -0.8, 0.1], 100):
        state = plant.A @ state + plant.B @ policy.control(state, [height, 0, 0.9, 0])
    assert state[2:].tolist() == [0.3, 0]
    assert state[0] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("kind", [LayeredMPC, TrackingMPC])
def test_a_state_outside_its_bounds_is_told_which(kind):
    battery = Plant(
        1, [0.05, -0.05], Polytope.from_bounds(0.15, 0.9), Polytope.from_bounds([0, 0], [5, 5])
    )
    with pytest.raises(OutsideDomainError, match=r"x1 ≥ 0\.15 with 0\.14.*on_infeasible"):
        kind(battery, 5).control([0.14], [0.5])
