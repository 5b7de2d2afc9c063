"""`setpoint-gym paper`."""

import json

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.image import imread

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._paper import document, results as paper
from setpoint_gym.controllers import LayeredMPC, TrackingMPC
from setpoint_gym.sets import NumericalError

EPISODES, STEPS = 3, 30
PRINTED_GAIN = [[0.0509, -0.3910], [-0.4335, -0.7736]]  # in the paper's Section 6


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
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    table = [cells for cells in lines if len(cells) == 7 and cells[1].endswith(" I")]

    printed, transposed = results["facts"].values()
    assert [(each["sets"], each["covering_horizon"]) for each in (printed, transposed)] == [
        (5, 13),
        (7, 19),
    ]
    np.testing.assert_allclose(transposed["gain_with_R_1"], PRINTED_GAIN, atol=5e-5)

    rows = results["table_1"] + results["table_2"]
    assert [row["rival_horizon"] for row in rows] == [18, 18, 19, 19, 5, 5]
    for row, cells in zip(rows, table, strict=True):
        ours, theirs = row["layered"]["mean"], row["rival"]["mean"]
        assert row["floor"] <= min(ours, theirs)
        assert row["difference"]["mean"] == pytest.approx(ours - theirs)
        assert cells[:2] == [row["plant"], f"{row['T']:g} I"]
        shown = [float(cell.partition(" ±")[0]) for cell in cells[2:]]
        expected = [ours, theirs, row["rival_horizon"], ours - theirs, row["floor"]]
        assert shown == pytest.approx(expected, abs=5e-4)

    # The same Φ from the paper's formula, in a plain loop.
    env = gym.make("setpoint_gym/DoubleIntegratorTransposed-v0")
    plant = env.unwrapped.plant
    for column, kind, horizon in (("layered", LayeredMPC, 3), ("rival", TrackingMPC, 19)):
        for row, T in ((rows[2], 0.01), (rows[3], 100)):
            policy, terms = kind(plant, horizon, Q=0.5, R=2, T=T), []
            for seed in range(EPISODES):
                state = env.reset(seed=seed)[0][:2]
                for _ in range(STEPS):
                    applied = policy.control(state, [0, 0])
                    state = plant.A @ state + plant.B @ applied
                    terms.append(np.abs(state).max() + np.abs(applied).max())
            assert row[column]["mean"] == pytest.approx(np.mean(terms))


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


def test_other_results_in_the_folder_are_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(document, "FIGURES", {})
    monkeypatch.setattr(paper, "INTEGRATORS", ())
    flags = ["paper", "--episodes", "2", "--episode-steps", "2", "--out", str(tmp_path)]
    assert main(flags) == main(flags) == 0
    first = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert sorted(first) == ["results.json", "tables.md"]
    assert main([*flags, "--seed", "1"]) == main([*flags, "--seed", "2"]) == 0
    assert "earlier-2" in capsys.readouterr().out
    assert {path.name: path.read_bytes() for path in (tmp_path / "earlier-1").iterdir()} == first
    assert json.loads((tmp_path / "results.json").read_text())["seed"] == 2


def test_the_results_of_bench_are_not_replaced(tmp_path, capsys):
    (tmp_path / "results.json").write_text('{"format": "setpoint-gym bench"}')
    assert main(["paper", "--episodes", "2", "--episode-steps", "2", "--out", str(tmp_path)]) == 2
    assert "not of `paper`" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["results.json"]


def test_bad_flags_write_nothing(tmp_path, capsys):
    assert main(["paper", "--episodes", "1", "--out", str(tmp_path / "out")]) == 2
    assert "--episodes must be at least 2" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
