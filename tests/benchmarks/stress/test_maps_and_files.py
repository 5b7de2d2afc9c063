"""The map, the stored result, the command, and the edge starts of `bench`."""

import json

import numpy as np
import pytest
from env_helpers import make
from helpers import box

from setpoint_gym.benchmarks import evaluate, load_agent, stress
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._stress.maps import VERDICTS
from setpoint_gym.controllers import LQR, TrackingMPC
from setpoint_gym.sets import Plant

LAG_FILE = """version = 2
A = 0.9
B = 0.1
x_names = ["$level"]
x_min = -1
x_max = 1
u_min = -2
u_max = 2
episode_steps = 12
"""


@pytest.fixture(autouse=True)
def _coarse_maps_in_a_new_folder(monkeypatch, tmp_path):
    monkeypatch.setattr("setpoint_gym.benchmarks._stress.maps._CELLS", 10)
    monkeypatch.setattr("setpoint_gym.benchmarks._stress.maps._BOUNDARY_POINTS", 16)
    monkeypatch.chdir(tmp_path)


def test_the_legend_fits_under_a_single_map():
    figure = stress(LQR.from_env(make("DoubleIntegrator")), "DoubleIntegrator", budget=10).draw()
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert legend.get_window_extent().width < figure.bbox.width


def test_the_map_shows_the_controllers_own_domain():
    policy = TrackingMPC.from_env(make("DoubleIntegrator"))
    (plane,) = stress(policy, "DoubleIntegrator", budget=10, episode_steps=60)._planes()
    names = np.array(list(VERDICTS))
    assert (
        names[plane.boundary_verdicts]
        == np.where(policy.covers(plane.boundary), "arrives", "gives no action")
    ).all()
    centres = (plane.mesh[1:, 1:] + plane.mesh[:-1, :-1]) / 2
    middle = slice(3, 7)
    covered = policy.covers(centres[:, middle].reshape(-1, 2))
    assert ((names[plane.cells[:, middle].ravel()] == "arrives") == covered).all()
    assert plane.cells[-1, -1] == -1 != plane.cells[-1, 0]


def test_a_larger_plant_gets_slices_of_states_that_belong_together():
    pair = np.array([[1, 0.5], [0, 0.8]])
    plant = Plant(
        np.kron(pair, np.eye(2)), np.kron([[0], [1]], np.eye(2)), box(4, 4, 1, 1), box(1, 1)
    )
    result = stress(LQR(plant), "Linear", budget=10, plant=plant, episode_steps=10)
    figure = result.draw("map.svg")
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert labels == [("x1", "x3"), ("x2", "x4")]


def test_a_saved_case_replays_from_its_file(tmp_path):
    agent = load_agent("ppo", "DoubleIntegrator")
    result = stress(agent, "DoubleIntegrator", budget=30, episode_steps=30)
    result.save("found.json")
    stored = json.loads((tmp_path / "found.json").read_text())
    assert (stored["format"], stored["version"]) == ("setpoint-gym stress", 1)
    (record,) = stored["results"]
    assert record["edge_safe"]["count"] == result.edge_safe.count
    assert len(record["cases"]) == len(result.cases) > 0
    for case in record["cases"]:
        again = evaluate(agent, "DoubleIntegrator", 1, case["seed"], options=case["options"])
        assert (again.outcomes[0], again.steps[0]) == (case["outcome"], case["step"])
        assert np.shape(case["witness"]["actions"]) == (30, 2)


def test_the_command_tests_a_users_policy_on_a_plant_file(tmp_path, capsys):
    (tmp_path / "lag.toml").write_text(LAG_FILE)
    (tmp_path / "reckless.py").write_text("def make():\n    return lambda observation: [1.0]\n")
    command = ["stress", "--plant", "lag.toml", "--budget", "10", "--policy", "reckless:make"]
    assert main([*command, "layered", "--out", "found"]) == 1
    assert "broke the bound $level ≤ 1" in capsys.readouterr().out
    stored = (tmp_path / "found" / "stress.json").read_bytes()
    cases = {each["policy"]: len(each["cases"]) for each in json.loads(stored)["results"]}
    assert cases == {"layered": 0, "reckless:make": 1}
    assert (tmp_path / "found" / "map.png").read_bytes().startswith(b"\x89PNG")

    assert main([*command, "--out", "found"]) == 2
    assert "add --overwrite" in capsys.readouterr().err
    assert (tmp_path / "found" / "stress.json").read_bytes() == stored
    assert main([*command, "--filter"]) == 0


def test_the_command_takes_one_environment(capsys):
    assert main(["stress", "--env", "DoubleIntegrator", "LimonUnstable"]) == 2
    assert "one environment at a time" in capsys.readouterr().err


def bench(*flags):
    assert main(["bench", "--episode-steps", "20", "--out", "run", *flags]) == 0
    with open("run/results.json", encoding="utf-8") as file:
        return json.load(file)["environments"][0]


@pytest.mark.usefixtures("no_figures")
def test_bench_gives_every_policy_its_share_of_edge_starts(tmp_path):
    flags = "--env", "DoubleIntegrator", "--episodes", "2", "--edge-episodes", "30"
    found = bench(*flags, "--policy", "layered", "ppo")
    layered, ppo = found["policies"]
    failures = [
        evaluate(
            load_agent("ppo", "DoubleIntegrator", seed),
            "DoubleIntegrator",
            30,
            edge_share=1,
            episode_steps=20,
        ).failure_rate
        for seed in range(3)
    ]
    assert (found["edge_episodes"], layered["edge_held"]) == (30, 1)
    assert 0 < ppo["edge_held"] == pytest.approx(1 - np.mean(failures))
    assert [each["edge"]["count"] for each in ppo["members"]] == [
        round(30 * (1 - each)) for each in failures
    ]
    for name in ("table.md", "report.html"):
        assert f"{ppo['edge_held']:.1%}" in (tmp_path / "run" / name).read_text("utf-8")


@pytest.mark.usefixtures("no_figures")
def test_bench_leaves_out_edge_episodes_that_may_be_impossible(monkeypatch, tmp_path):
    def witness_for(env, seed, options):
        return None if seed < 2 else "inputs"

    monkeypatch.setattr("setpoint_gym.benchmarks._study.runner.witness_for", witness_for)
    (tmp_path / "broken.py").write_text("def make():\n    return lambda observation: None\n")
    flags = "--env", "DoubleIntegratorUncertain", "--episodes", "5", "--overwrite"
    found = bench(*flags, "--policy", "feedforward", "broken:make")
    assert found["policies"][1]["members"][0]["edge"] == {"count": 0, "total": 3}
    assert "2 of 5 edge episodes are left out" in found["problems"][-1]
    found = bench(*flags, "--policy", "mpct-long", "broken:make")
    assert found["policies"][1]["members"][0]["edge"] == {"count": 0, "total": 5}
