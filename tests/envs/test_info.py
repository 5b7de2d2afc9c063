"""The types in `info`, and the tools with which users count and store it."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from env_helpers import make, make_vec
from helpers import box

from setpoint_gym.controllers import SafetyFilter

FLAGS = ("setpoint_changed", "intervened", "unrecoverable")
NUMBERS = ("cost", "tracking_error", "correction")


def scalars(info):
    return {key: value for key, value in info.items() if np.ndim(value) == 0}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LimonUnstable", {}),
        ("LimonUnstable", {"dtype": np.float32, "alive_bonus": True}),
        ("LimonUnstable", {"on_violation": "continue", "disturbance": box(0.01, 0.01)}),
        ("CSTROutput", {}),
        ("CartPoleNonlinear", {}),
    ],
)
@pytest.mark.parametrize("filtered", [False, True])
def test_flags_and_numbers_are_pythons_own(name, settings, filtered):
    env = make(name, switch_probability=0.5, **settings)
    expected = {"cost": float, "tracking_error": float, "setpoint_changed": bool}
    if filtered:
        env = SafetyFilter(env, best_effort=True)
        expected = dict.fromkeys(FLAGS, bool) | dict.fromkeys(NUMBERS, float)
    infos = [env.reset(seed=0)[1]]
    for _ in range(30):  # without the filter, this goes on past a violation
        _, reward, terminated, truncated, info = env.step(np.ones(env.action_space.shape))
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        infos.append(info)
    assert filtered or infos[-1]["cost"] == 1
    for info in infos:
        assert {key: type(value) for key, value in scalars(info).items()} == expected


@pytest.fixture
def log():
    """The scalars of a filtered episode, and how often the input was not the one asked for."""
    env = SafetyFilter(make("LimonUnstable"))
    infos = [env.reset(seed=0)[1]] + [env.step([1.0])[4] for _ in range(40)]
    changed = sum(bool(info["input"][0] != 1) for info in infos[1:])
    assert changed > 1
    return [scalars(info) for info in infos], changed


def test_the_standard_library_counts_the_interventions(log):
    rows, changed = log
    assert sum(row["intervened"] is True for row in rows) == changed
    assert json.loads(json.dumps(rows)) == rows
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table steps (intervened)")
        database.executemany("insert into steps values (:intervened)", rows)
        assert database.execute("select sum(intervened) from steps").fetchone() == (changed,)


@pytest.mark.extra
def test_pandas_counts_the_interventions(log):
    import pandas as pd

    rows, changed = log
    assert pd.DataFrame(rows)["intervened"].sum() == changed


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_gymnasiums_own_vector_environments_gather_plain_arrays(mode):
    envs = make_vec("LimonUnstable", 2, vectorization_mode=mode, wrappers=[SafetyFilter])
    with closing(envs):
        infos = envs.reset(seed=0)[1], envs.step(np.ones((2, 1)))[4]
    for info in infos:
        assert {(info[key].dtype.name, info[key].shape) for key in FLAGS} == {("bool", (2,))}
        assert {(info[key].dtype.name, info[key].shape) for key in NUMBERS} == {("float64", (2,))}
