"""`setpoint-gym paper`."""

import json

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.image import imread

from setpoint_gym.benchmarks import _paper_results as paper
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.controllers import TrackingMPC
from setpoint_gym.sets import NumericalError

EPISODES, STEPS = 3, 30


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    flags = ["--episodes", str(EPISODES), "--episode-steps", str(STEPS), "--out", str(out)]
    assert main(["paper", *flags]) == 0
    return out


def test_the_command(folder):
    pictures = sorted(folder.glob("*.png"))
    assert len(pictures) == 6
    assert all(imread(picture).std() > 0.05 for picture in pictures)
    results = json.loads((folder / "results.json").read_text())
    text = (folder / "tables.md").read_text(encoding="utf-8")
    assert all(printed in text for printed in ("2.0480", "2.0053", "0.6280", "0.6282"))

    printed, transposed = results["facts"].values()
    assert [(each["sets"], each["covering_horizon"]) for each in (printed, transposed)] == [
        (5, 13),
        (7, 19),
    ]
    np.testing.assert_allclose(transposed["gain_with_R_1"], paper.PAPER_GAIN, atol=5e-5)

    rows = results["table_1"] + results["table_2"]
    assert [row["rival_horizon"] for row in rows] == [18, 18, 19, 19, 5, 5]
    for row in rows:
        ours, theirs = row["layered"]["mean"], row["rival"]["mean"]
        assert row["floor"] <= min(ours, theirs)
        assert row["difference"]["mean"] == pytest.approx(ours - theirs)
        assert f"{ours:.3f} ± " in text

    # The same Φ from the paper's formula, in a plain loop.
    env, plant = gym.make("setpoint_gym/DoubleIntegratorTransposed-v0"), paper.TRANSPOSED.plant
    policy, terms = TrackingMPC(plant, 19, Q=0.5, R=2, T=0.01), []
    for seed in range(EPISODES):
        state = env.reset(seed=seed)[0][:2]
        for _ in range(STEPS):
            applied = policy.control(state, [0, 0])
            state = plant.A @ state + plant.B @ applied
            terms.append(np.abs(state).max() + np.abs(applied).max())
    assert rows[2]["rival"]["mean"] == pytest.approx(np.mean(terms))


@pytest.mark.parametrize("case", paper.INTEGRATORS, ids=lambda case: case.title)
def test_the_drawn_domain_is_the_controllers(case):
    policy = TrackingMPC(case.plant, case.horizon, **case.weights)
    corners = case.tracking_domain(case.horizon).vertices
    assert policy.covers(0.9999 * corners).all()
    assert not policy.covers(1.0001 * corners).any()


def test_a_failed_episode_never_enters_a_table():
    def short(T):
        return TrackingMPC(paper.PRINTED.plant, 1, T=T)

    with pytest.raises(NumericalError, match="failed in"):
        paper.comparisons(paper.PRINTED, short, episodes=10, steps=2, seed=0)


def test_bad_flags_write_nothing(tmp_path, capsys):
    assert main(["paper", "--episodes", "1", "--out", str(tmp_path / "out")]) == 2
    assert "--episodes must be at least 2" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
