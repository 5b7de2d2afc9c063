"""AgileMPC's score, its estimate of the remaining cost, and its progress condition."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from env_helpers import PAPER
from helpers import box
from loop_helpers import LARGER, advance, build, plant_of, setpoints_for, settle

from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.controllers import AgileMPC, LayeredMPC
from setpoint_gym.controllers._agile import short_problems
from setpoint_gym.controllers._agile.cost_to_go import cost_to_go
from setpoint_gym.sets import Plant, controllable_sets
from setpoint_gym.sets._plant import Index, model_of


@pytest.mark.parametrize("name", PAPER)
def test_it_scores_within_one_percent_of_the_floor(name):
    fixed = {"episodes": 30, "switch_probability": 0.0, "max_episode_steps": 100}
    scores, least = evaluate(build(AgileMPC, name), name, **fixed).scores, floor(name, **fixed)
    assert (scores >= least).all()
    assert scores.mean() <= 1.01 * least.mean()


@pytest.mark.parametrize("name", LARGER)
def test_it_is_no_worse_than_the_layered_mpc_on_the_larger_plants(name):
    agile, layered = (evaluate(build(kind, name), name, 6) for kind in (AgileMPC, LayeredMPC))
    assert agile.failure_rate == layered.failure_rate == 0
    assert agile.phi <= layered.phi


def test_the_cuts_bound_the_remaining_cost_closely_from_below():
    plant = plant_of(PAPER[2])
    sets, model = controllable_sets(plant), model_of(plant)
    rows = cost_to_go(model, Index.of(model, "state", False), sets._scaled[-1]).rows
    x, u, estimates, values = cp.Variable((61, 2)), cp.Variable((60, 1)), [], []
    for state, setpoint in zip(sets.limit.sample(8, 9), setpoints_for(plant, 8, 9), strict=True):
        held = plant.steady_input(setpoint)
        cost = cp.sum(cp.max(cp.abs(x[1:] - setpoint[None]), axis=1)) + cp.norm1(u - held[0])
        limits = [x[0] == state, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
        problem = cp.Problem(cp.Minimize(cost), [*limits, cp.abs(x) <= 5, cp.abs(u) <= 1])
        values.append(problem.solve(cp.CLARABEL, canon_backend="SCIPY"))
        point = np.r_[
            model.x.to_scaled(state), model.x.to_scaled(setpoint), model.u.to_scaled(held), 1
        ]
        estimates.append(5 * (rows @ point).max())  # the unit is the widest half-range
    shares = np.divide(estimates, values)
    assert 0.9 < shares.min() <= shares.max() < 1 + 1e-6


@pytest.mark.parametrize("name", [*PAPER, "OscillatingMasses"])
def test_the_bound_shrinks_geometrically_and_stays_above_the_value(name):
    policy = build(AgileMPC, name)
    for state, setpoint in setpoints_for(policy.plant, 12).reshape(6, 2, 1, -1):
        bounds, values = [], []
        for _ in range(150):
            state = advance(policy, state, setpoint)
            if (value := policy._progress._values[0]) <= 1e-8:
                break
            bounds.append(policy._progress._bounds[0])
            values.append(value)
        bounds, values = np.array(bounds), np.array(values)
        assert (values[1:] <= bounds[:-1]).all()
        assert (bounds[1:] <= policy._progress.rate * bounds[:-1]).all()
        assert 0 < bounds[-1] < bounds[0]


@pytest.mark.usefixtures("rough_cost_to_go")
def test_the_layers_take_over_from_a_problem_that_stalls(monkeypatch):
    # Without an estimate of the rest, moving this plant costs more than one step can gain.
    def blind(*given):
        cuts = cost_to_go(*given)
        return replace(cuts, rows=cuts.rows[:0])

    monkeypatch.setattr(short_problems, "cost_to_go", blind)
    policy = AgileMPC(Plant(1.0, 0.5, box(5), box(1)), 1)
    assert policy.control([4.0], [0.0]) == pytest.approx(0, abs=1e-3)
    assert settle(policy, [[4.0]], [0.0]) > 15
    assert policy.control([4.0], [1.0]) == pytest.approx(0, abs=1e-3)  # a new setpoint, a new try


@pytest.mark.parametrize("bound", [1e4, 1e8])
def test_it_converges_exactly_beside_a_placeholder_bound(bound):
    policy = AgileMPC(Plant([[1, 1], [0, 1]], [0.5, 1], box(bound, 1), box(0.1)), 5, Q=1, R=1)
    state, setpoint = np.array([[0, 0.5]]), np.array([[3.0, 0]])
    for _ in range(3000):
        state = advance(policy, state, setpoint)
    assert np.abs(state - setpoint).max() < 1e-6


def test_tuning_outlasts_the_moves_of_a_finely_sampled_plant():
    A = [[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]]
    cart = Plant.from_continuous(A, [0, 1, 0, -2], 0.02, box(2.4, 3, 0.3, 3), box(10))
    assert settle(AgileMPC(cart, 9), [[-1, 0, 0, 0]], [1, 0, 0, 0], 500, 0.01) > 0


def test_with_implicit_layers_it_reaches_the_ends_of_the_equilibria():
    policy = build(AgileMPC, PAPER[2], representation="implicit")
    starts = 0.999 * controllable_sets(policy.plant).limit.vertices[::3]
    assert settle(policy, starts, policy.plant.equilibria.vertices[0], 600, 1e-4) > 0
