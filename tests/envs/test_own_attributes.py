"""Users put attributes of their own on environments, and a later setting must not take the name."""

import json
from pathlib import Path

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from setpoint_gym.envs import TrackingEnv, TrackingVectorEnv
from setpoint_gym.envs._task import setting_of

FIRST = json.loads((Path(__file__).parents[1] / "release/a640554/api.json").read_text("utf-8"))


def later_names(kind):
    """Those that can be read as a value, and that the first release left free."""
    names = {name for name in dir(kind) if name[0] != "_" and not callable(getattr(kind, name))}
    taken = {key.rpartition(".")[2] for key in FIRST if key.startswith(f"envs.{kind.__name__}.")}
    return sorted(names - taken - set(dir(kind.__bases__[-1])))


@pytest.mark.parametrize("kind", [TrackingEnv, TrackingVectorEnv])
def test_a_subclass_may_use_every_later_name(kind):
    class Mine(kind):
        pass

    mine, ours = Mine(plant="DoubleIntegrator"), kind(plant="DoubleIntegrator")
    names = later_names(kind)
    assert {"index", "observe", "dynamics", "uncertainty", "on_violation"} < set(names)
    for name in names:
        setattr(mine, name, [name])
        assert getattr(mine, name) == [name]
        assert setting_of(mine, name) == getattr(ours, name)
    action = np.full(ours.action_space.shape, 0.3)
    runs = [(env.reset(seed=3), env.step(action)) for env in (mine, ours)]
    assert data_equivalence(*runs, exact=True)


def test_an_assignment_that_looks_like_a_change_of_setting_warns():
    env = TrackingEnv("DoubleIntegrator")
    with pytest.warns(UserWarning, match="give alive_bonus to gym.make"):
        env.alive_bonus = True
    del env.alive_bonus
    assert env.alive_bonus is False
    with pytest.raises(AttributeError):
        env.horizon = 3
