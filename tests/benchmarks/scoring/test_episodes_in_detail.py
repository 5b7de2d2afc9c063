"""What `evaluate` gives a test: errors, seeds, trajectories, and a start for each episode."""

import numpy as np
import pytest
from env_helpers import make
from numpy.testing import assert_allclose, assert_array_equal

from setpoint_gym._core.errors import InvalidArgumentError
from setpoint_gym.benchmarks import evaluate
from setpoint_gym.benchmarks._scoring import Share
from setpoint_gym.controllers import LQR, OutsideDomainError, TrackingMPC

NAME, SHORT = "DoubleIntegrator", {"episode_steps": 6}


def lqr():
    return LQR.from_env(make(NAME))


def as_function():
    policy = lqr()
    return lambda observation: policy.predict(observation)[0]


class Broken:
    def __init__(self, batched):
        self.batched = batched

    def predict(self, observation):
        return 1 / 0


@pytest.mark.parametrize("batched", [False, True])
def test_a_policys_error_can_come_through_with_its_traceback(batched):
    with pytest.raises(ZeroDivisionError) as caught:
        evaluate(Broken(batched), NAME, 3, seed=2, on_error="raise")
    assert caught.traceback[-1].name == "predict"
    assert "step 0 of episode 0, whose reset seed is 2000000" in caught.value.__notes__[0]


def test_so_can_an_invalid_action_and_a_start_outside_the_domain():
    with pytest.raises(InvalidArgumentError, match="action"):
        evaluate(lambda observation: [np.nan, 0], NAME, 1, on_error="raise")
    with pytest.raises(OutsideDomainError):
        evaluate(TrackingMPC.from_env(make(NAME)), NAME, 10, on_error="raise", **SHORT)


def test_the_seeds_of_a_result_play_its_episodes_again():
    whole = evaluate(lqr(), NAME, 5, seed=3, **SHORT)
    assert whole.seeds == tuple(range(3_000_000, 3_000_005))
    assert whole.trajectories == ()
    assert_allclose(
        evaluate(lqr(), NAME, whole.seeds[3:1:-1], **SHORT).scores, whole.scores[3:1:-1]
    )


@pytest.mark.parametrize("build", [lqr, as_function])
def test_a_trajectory_is_what_stepping_by_hand_gives(build):
    result = evaluate(build(), NAME, 12, trajectories=True, episode_steps=30)
    assert {"completed", "violation"} == set(result.outcomes)
    env, policy = make(NAME), lqr()
    for seed, outcome, path in zip(result.seeds, result.outcomes, result.trajectories, strict=True):
        seen, inputs, ended = [env.reset(seed=seed)[0]], [], False
        while not ended and len(inputs) < 30:
            observation, _, ended, _, info = env.step(policy.predict(seen[-1])[0])
            seen.append(observation)
            inputs.append(info["input"])
        assert ended == (outcome == "violation")
        assert_allclose(np.hstack([path.states, path.setpoints]), seen, atol=1e-12)
        assert_allclose(path.inputs, inputs, atol=1e-12)
        assert_array_equal(path.outputs, path.states[:, :1])


@pytest.mark.parametrize("build", [lqr, as_function])
@pytest.mark.parametrize("as_list", [False, True])
def test_each_episode_can_have_its_own_start(build, as_list):
    starts = np.c_[np.linspace(-1, 1, 103), np.zeros(103)]
    options = {"state": starts, "setpoint": [2, 0]}
    if as_list:
        options = [options | {"state": start} for start in starts]
    result = evaluate(build(), NAME, 103, options=options, trajectories=True, episode_steps=1)
    assert_array_equal([path.states[0] for path in result.trajectories], starts)
    assert_array_equal([path.setpoints[0] for path in result.trajectories], [[2, 0]] * 103)


def test_a_plant_file_serves_as_the_environment(tmp_path):
    path = tmp_path / "lag.toml"
    path.write_text("version = 2\nA = 0.5\nB = 1\nC = 1\nu_min = -1\nu_max = 1\n")
    for name in (path, str(path)):
        assert evaluate(lambda observation: [0], name, 2, **SHORT).steps.tolist() == [6, 6]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"episodes": [1, 2], "seed": 1}, "give no seed"),
        ({"episodes": []}, "length of episodes"),
        ({"episodes": [0.5]}, "each reset seed"),
        ({"episodes": 2, "options": [None]}, "a list of 2, got a list of 1"),
        ({"on_error": "ignore"}, "on_error"),
        ({"trajectories": "yes"}, "trajectories"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InvalidArgumentError, match=message):
        evaluate(lqr(), NAME, **arguments)


def test_the_interval_of_a_share_is_clopper_and_pearsons():
    from scipy.stats import binomtest

    for count in (0, 7, 20):
        assert_allclose(Share(count, 20).interval, binomtest(count, 20).proportion_ci(), atol=1e-9)
