"""The safety filter where an episode begins anew, or is already lost."""

import gymnasium as gym
import numpy as np
from env_helpers import make, make_vec
from helpers import box

from setpoint_gym.controllers import SafetyFilter, VectorSafetyFilter
from setpoint_gym.sets import Plant


def test_a_copy_that_restarts_is_filtered_as_a_new_single_episode_is():
    """The disturbance is so large that a new start could often pass for the old run's next step."""
    settings = {"plant": Plant(0.5, 1.0, box(1), box(2)), "disturbance": box(0.4)}
    settings |= {"max_episode_steps": 2}
    together = VectorSafetyFilter(make_vec("Linear", 4, **settings), representation="implicit")
    apart = gym.vector.SyncVectorEnv(
        [lambda: SafetyFilter(make("Linear", **settings), representation="implicit")] * 4
    )
    assert np.allclose(together.reset(seed=0)[0], apart.reset(seed=0)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 4, 1)):
        assert np.allclose(together.step(actions)[0], apart.step(actions)[0])


def test_a_lost_state_behind_a_rate_limit_is_reported_and_blamed_on_no_wrapper():
    """Full braking would keep the next step within bounds, but the input changes only slowly."""
    cart = {"A": [[1, 1], [0, 1]], "B": [0.5, 1], "C": [1, 0], "x_max": [10, None]}
    plant = Plant.from_problem(**cart, u_min=-2, u_max=2, du_min=-0.05, du_max=0.05)
    env = SafetyFilter(make("Linear", plant=plant))
    env.reset(seed=0, options={"state": [8.5, 2]})
    info = env.step(np.zeros(1))[4]
    assert info["unrecoverable"]
    assert np.allclose(info["input"], -0.05)
