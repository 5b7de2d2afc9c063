"""What `bench --filter` counts where it plays many episodes at once."""

import csv

import gymnasium as gym
import pytest

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.controllers import LQR, SafetyFilter

ID = "setpoint_gym/DoubleIntegrator-v0"


@pytest.mark.usefixtures("no_figures")
def test_a_batch_has_the_interventions_of_its_episodes_one_by_one(tmp_path):
    flags = ["--env", ID, "--policy", "lqr", "--episodes", "6", "--episode-steps", "40", "--filter"]
    assert main(["bench", *flags, "--out", str(tmp_path)]) == 0
    with (tmp_path / "episodes.csv").open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == "lqr"]

    env, counts = SafetyFilter(gym.make(ID)), [0] * 6
    policy = LQR.from_env(env)
    for seed in range(6):
        observation, _ = env.reset(seed=seed)
        for _ in range(40):
            observation, *_, info = env.step(policy.predict(observation)[0])
            counts[seed] += info["intervened"]
    assert any(counts)
    assert [int(row["interventions"]) for row in rows] == counts
