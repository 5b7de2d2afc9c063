"""A user's `dynamics` is called for running episodes only. Here it is a tank that runs dry."""

import numpy as np
import pytest
from env_helpers import make_vec

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.sets import Plant

TANK = Plant.from_problem(
    A=0.95, B=0.1, C=1, operating_point={"x": [1], "u": [1]}, x_min=0, x_max=2, u_min=-1, u_max=3
)


class Levels:
    """Its root is undefined below the bottom. It counts the states that it is asked about."""

    asked = 0

    def __call__(self, states, inputs):
        self.asked += len(states)
        return states + 0.1 * (inputs - np.sqrt(states))

    def __deepcopy__(self, memo):
        return self


class Drain:
    def __init__(self, batched):
        self.batched = batched

    def predict(self, observation):
        return -np.ones((*observation.shape[:-1], 1))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.parametrize("uncertainty", [None, {"load": 0.02, "noise": 0.01, "delay": 1}])
def test_copies_run_dry_as_single_environments_do(mode, copies, uncertainty):
    settings = {"plant": TANK, "uncertainty": uncertainty, "max_episode_steps": 9}
    ours, theirs = Levels(), Levels()
    native = make_vec("Linear", copies, dynamics=ours, autoreset_mode=mode, **settings)
    sync = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    singles = make_vec("Linear", copies, dynamics=theirs, **sync, **settings)
    assert np.allclose(native.reset(seed=0)[0], singles.reset(seed=0)[0])
    violations = 0
    for _ in range(40):
        found, expected = (envs.step(-np.ones((copies, 1)))[:4] for envs in (native, singles))
        for part, expected_part in zip(found, expected, strict=True):
            assert np.allclose(part, expected_part)
        *_, terminated, truncated = found
        violations += terminated.sum()
        if mode == "Disabled" and (ended := terminated | truncated).any():
            for envs in (native, singles):
                envs.reset(options={"reset_mask": ended})
    assert violations
    assert ours.asked == theirs.asked


def test_a_batched_policy_gets_the_violations_of_a_plain_one():
    def scored(batched):
        dynamics = Levels()
        settings = {"plant": TANK, "dynamics": dynamics, "episode_steps": 20}
        return evaluate(Drain(batched), "Linear", 8, **settings), dynamics.asked

    (together, asked_together), (alone, asked_alone) = scored(True), scored(False)
    assert "violation" in alone.outcomes
    assert together.outcomes == alone.outcomes
    assert together.scores == pytest.approx(alone.scores)
    assert asked_together == asked_alone
