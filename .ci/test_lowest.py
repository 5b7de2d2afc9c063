"""A real use of each plain dependency. `.ci/lowest` runs this on their lowest allowed versions."""

import csv
import json

import clarabel
import gymnasium as gym
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.io import savemat
from scipy.sparse import csc_array

import setpoint_gym.envs  # noqa: F401
from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.controllers import (
    AgileMPC,
    LayeredMPC,
    OffsetFreeMPC,
    SafetyFilter,
    VectorSafetyFilter,
)
from setpoint_gym.sets import Plant, Polytope

LIMON = "setpoint_gym/LimonUnstable-v0"
TANK = """
version = 2
continuous = true
dt = 1
transfer = [[{ num = [2], den = [10, 1], delay = 1.5 }]]
u_min = -1
u_max = 1
start_output = 0
setpoint = 1
"""


def test_an_environment_steps_draws_and_is_rebuilt_from_its_spec():
    env = gym.make(LIMON, render_mode="rgb_array")
    twin = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=0)[0], twin.reset(seed=0)[0])
    assert np.array_equal(env.step(np.zeros(1))[0], twin.step(np.zeros(1))[0])
    assert env.render().std() > 0


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_the_filter_keeps_random_actions_safe_in_a_batch(mode):
    envs = VectorSafetyFilter(gym.make_vec(LIMON, 4, vectorization_mode=mode))
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (50, 4, 1)):
        assert not envs.step(actions)[2].any()


def test_the_filter_keeps_a_saturated_action_safe():
    env = SafetyFilter(gym.make(LIMON))
    env.reset(seed=0)
    assert not any(env.step(np.ones(1))[2] for _ in range(50))


@pytest.mark.parametrize("solver", ["daqp", "ecos"])
def test_each_solver_gives_the_known_input(solver):
    policy = LayeredMPC.from_env(gym.make(LIMON), solver=solver)
    assert policy.control([1, 0.5], [0, 0]) == pytest.approx([-0.43471347], abs=1e-5)


@pytest.mark.parametrize("kind", [AgileMPC, OffsetFreeMPC])
def test_a_controller_reaches_its_setpoint(kind):
    plant = Plant.from_problem(A=0.8, B=0.2, C=1, u_min=-2, u_max=2, start=0, setpoint=1)
    policy, state = kind(plant, horizon=5), np.zeros(1)
    for _ in range(60):
        state = 0.8 * state + 0.2 * policy.control(state, [1])
    assert state == pytest.approx([1], abs=1e-3)


def test_a_path_of_a_thousand_steps(monkeypatch):
    """A mass that coasts at the speed 1 needs 1,000 steps to stop."""
    solved, solver = [], clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *data: solved.append(1) or solver(*data))
    X, U = Polytope.from_bounds([-1000, -2], [1000, 2]), Polytope.from_bounds(-0.001, 0.001)
    plant = Plant([[1, 1], [0, 1]], [0, 1], X, U)
    policy, state = LayeredMPC(plant, 5, representation="implicit"), np.array([0.0, 1.0])
    for _ in range(1000):
        state = plant.A @ state + plant.B @ policy.control(state, [0, 0])
        assert X.contains(state)
    assert solved
    assert state[1] < 0.5


def test_the_floor_of_a_large_plant_is_below_a_score():
    settings = {"episodes": 1, "episode_steps": 30}
    env_id = "setpoint_gym/BallAndPlateOutput-v0"
    score = evaluate(LayeredMPC.from_env(gym.make(env_id)), env_id, **settings)
    assert score.violation_rate == 0
    assert 0 < floor(env_id, **settings)[0] <= score.phi


def test_bench_writes_a_report_from_two_workers(tmp_path, capsys):
    flags = ["--policy", "layered", "lqr", "--episodes", "4", "--jobs", "2", "--out", str(tmp_path)]
    assert main(["bench", "--env", LIMON, *flags]) == 0
    assert "layered" in capsys.readouterr().out
    assert "image/svg+xml" in (tmp_path / "report.html").read_text("utf-8")
    assert json.loads((tmp_path / "results.json").read_text("utf-8"))


def test_simulate_reaches_the_setpoint_of_a_file(tmp_path):
    (tmp_path / "tank.toml").write_text(TANK)
    assert main(["simulate", str(tmp_path / "tank.toml"), "--out", str(tmp_path)]) == 0
    with (tmp_path / "run.csv").open(encoding="utf-8") as file:
        *_, last = csv.DictReader(file)
    assert float(last["y1"]) == pytest.approx(1, abs=1e-3)
    assert imread(tmp_path / "run.png").std() > 0


def test_inspect_draws_the_sets_of_a_matlab_file(tmp_path):
    bounds = {"x_min": -2, "x_max": 2, "u_min": -1, "u_max": 1}
    savemat(tmp_path / "cart.mat", {"A": csc_array([[1.0, 1], [0, 1]]), "B": [0.5, 1]} | bounds)
    assert Plant.from_file(tmp_path / "cart.mat").A.tolist() == [[1, 1], [0, 1]]
    assert main(["inspect", str(tmp_path / "cart.mat"), "--out", str(tmp_path / "sets.png")]) == 0
    assert imread(tmp_path / "sets.png").std() > 0


def test_speed_runs_its_rival_solvers(capsys):
    assert main(["speed", "--env", LIMON, "--only", "solvers", "--copies", "4"]) == 0
    assert "OSQP" in capsys.readouterr().out
