"""`assert_safe` and `assert_tracks`, as a user's test meets them."""

import textwrap

import numpy as np
import pytest
from env_helpers import make
from helpers import box

from setpoint_gym.benchmarks import assert_safe, assert_tracks, evaluate
from setpoint_gym.controllers import LQR, LayeredMPC, OutsideDomainError, TrackingMPC
from setpoint_gym.sets import Plant

NAME = "DoubleIntegrator-v0"
LAG = {"plant": Plant(0.9, 0.1, box(1.0), box(2.0)), "episode_steps": 50}
either = pytest.mark.parametrize("assertion", [assert_safe, assert_tracks])


@either
def test_a_good_controller_passes(assertion):
    policy = LayeredMPC.from_env(make("LimonUnstable"))
    assert assertion(policy, "LimonUnstable-v0", budget=100, episode_steps=40) is None


@either
def test_a_failure_names_bound_step_and_start_and_its_lines_replay_it(assertion):
    policy = LQR.from_env(make("DoubleIntegrator"))
    pattern = r"broke the bound x\d [≤≥] -?\d at step (\d+).*\nStart: x1 = "
    with pytest.raises(AssertionError, match=pattern) as caught:
        assertion(policy, NAME, budget=20, episode_steps=40, scaled_error=True)
    story, _, lines = str(caught.value).partition("To play it again:\n")
    namespace = {"policy": policy}
    exec(textwrap.dedent(lines), namespace)
    assert "episode_steps=40, scaled_error=True" in lines
    assert namespace["result"].outcomes == ("violation",)
    assert f"at step {namespace['result'].steps[0]}," in story


@either
def test_the_policys_own_exception_comes_through(assertion):
    def policy(observation):
        return {}["gain"]

    with pytest.raises(KeyError, match="gain") as caught:
        assertion(policy, NAME, budget=10)
    assert caught.traceback[-1].name == "policy"
    assert "To play it again" in caught.value.__notes__[0]


def test_a_start_outside_the_domain_and_an_invalid_action_fail_the_test():
    with pytest.raises(AssertionError, match="had no action at step 0") as caught:
        assert_safe(TrackingMPC.from_env(make("DoubleIntegrator")), NAME, episode_steps=20)
    assert isinstance(caught.value.__cause__, OutsideDomainError)
    with pytest.raises(AssertionError, match="invalid action"):
        assert_safe(lambda observation: [np.nan, 0], NAME)


def test_tracking_has_a_tolerance_and_a_deadline():
    def policy(observation):
        """It ends 10% short of its setpoint, and has gone 90% of its way after 22 steps."""
        return observation[1:] * 0.45

    settings = {"budget": 10, **LAG}
    assert_safe(policy, "Linear-v0", **settings)
    with pytest.raises(AssertionError, match="did not arrive"):
        assert_tracks(policy, "Linear-v0", **settings)
    assert_tracks(policy, "Linear-v0", tolerance=0.15, within=40, **settings)
    with pytest.raises(AssertionError, match="not within 10 steps"):
        assert_tracks(policy, "Linear-v0", tolerance=0.15, within=10, **settings)


def test_a_loop_that_only_passes_through_its_setpoint_has_not_arrived():
    class Leaving:
        def reset(self):
            self.steps = 0

        def predict(self, observation):
            self.steps += 1
            state, setpoint = observation
            return [np.clip(((setpoint if self.steps < 40 else 0) - 0.9 * state) / 0.2, -1, 1)]

    with pytest.raises(AssertionError, match="did not arrive"):
        assert_tracks(Leaving(), "Linear-v0", budget=10, **LAG)


def test_the_edge_can_be_left_out():
    def policy(observation):
        state, setpoint = observation
        return [1 if state > 0.9985 else np.clip((setpoint - 0.9 * state) / 0.2, -1, 1)]

    assert_tracks(policy, "Linear-v0", budget=10, edge=False, **LAG)
    with pytest.raises(AssertionError, match="x1 ≤ 1"):
        assert_tracks(policy, "Linear-v0", budget=10, **LAG)


@either
def test_an_impossible_environment_does_not_pass_for_lack_of_witnesses(assertion):
    settings = {"plant": Plant(0.9, 0.1, box(1.0), box(2.0), C=[1]), "episode_steps": 3}
    with pytest.raises(AssertionError, match="may be too hard"):
        assertion(
            lambda observation: [0], "Linear-v0", budget=10, dynamics=lambda x, u: x + 3, **settings
        )


@pytest.mark.parametrize("raises", [False, True])
def test_a_failure_in_overtime_is_told_and_replays(raises):
    class Late:
        """It creeps toward its setpoint, and goes wrong after 60 steps."""

        def reset(self):
            self.steps = 0

        def predict(self, observation):
            self.steps += 1
            if self.steps > 60:
                return 1 / 0 if raises else [1]
            return observation[:1] * 0.495

    with pytest.raises(ZeroDivisionError if raises else AssertionError) as caught:
        assert_tracks(Late(), "Linear-v0", budget=10, **LAG)
    told = caught.value.__notes__[0] if raises else str(caught.value)
    assert "after 50 steps, so it was given 250" in told
    assert ("raised at step 60" if raises else "broke the bound x1 ≤ 1") in told
    assert "episode_steps=250" in told


def test_an_environment_that_was_used_before_gives_no_warning():
    env = make("DoubleIntegrator", dtype=np.float32)
    evaluate(LayeredMPC.from_env(env), env, 1)
    with pytest.raises(AssertionError, match="broke the bound"):
        assert_safe(lambda observation: [1, 1], env)
    with pytest.raises(AssertionError, match="dtype='float32'"):
        assert_safe(lambda observation: [1, 1], NAME, dtype=np.float32)
