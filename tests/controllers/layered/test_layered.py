"""The guarantees of the layered MPC, which AgileMPC keeps."""

import numpy as np
import pytest
from env_helpers import LOPSIDED, PAPER
from helpers import KINDS, box, random_plant
from loop_helpers import advance, build, plant_of, setpoints_for, settle
from numpy.testing import assert_allclose

from setpoint_gym.controllers import AgileMPC, LayeredMPC, SetpointWarning, TrackingMPC
from setpoint_gym.sets import InvalidArgumentError, Plant, Polytope, controllable_sets

both = pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC])


@pytest.mark.parametrize("solver", ["daqp", "ecos"])
@pytest.mark.parametrize(
    ("name", "state", "setpoint", "first", "cost"),
    [
        (PAPER[0], (1, 0.02), (1.05, 0), (-0.00469628, 0.00478307), 0.00245272),
        (PAPER[1], (1, 0.02), (1.05, 0), (-0.00943998, 0.00719202), 0.00321589),
        (PAPER[2], (1, 0.5), (0, 0), (-0.43471347,), 5.76149803),
    ],
)
def test_known_problem_of_layer_zero(name, state, setpoint, first, cost, solver):
    policy = build(LayeredMPC, name, solver=solver)
    plan = policy.plan(state, setpoint)
    assert plan.layer == 0
    assert plan.cost == pytest.approx(cost, abs=1e-8)
    assert_allclose(policy.control(state, setpoint), first, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "start", "layer", "count"),
    [(PAPER[0], (-4.9, 0.96), 4, 5), (PAPER[1], (-4.9, 0.96), 6, 7), (PAPER[2], (-4.17, -2), 1, 5)],
)
def test_the_papers_start_descends_a_layer_at_least_every_horizon(name, start, layer, count):
    policy, state, layers = build(LayeredMPC, name), np.array(start), []
    assert (len(policy.sets), policy.representation, policy.exact) == (count, "explicit", True)
    assert policy.contractive is (name != PAPER[2])
    while not layers or layers[-1]:
        plan = policy.plan(state, (0, 0))
        layers.append(plan.layer)
        assert not plan.layer or policy.sets[plan.layer - 1].contains(plan.states[-1])
        state = plan.states[1]
        assert len(layers) < 60
    assert layers[0] == layer
    assert layers == sorted(layers, reverse=True)
    assert np.bincount(layers).max() <= policy.horizon


@pytest.mark.parametrize("name", PAPER)
def test_from_any_start_each_step_descends_a_layer_or_lowers_the_cost(name):
    """The paper's argument. It bounds no stay: Limon's plant can spend N + 1 steps in a layer."""
    policy, stays = build(LayeredMPC, name), 0
    for start in policy.sets[-1].sample(40, 0):
        plan = policy.plan(start, (0, 0))
        while plan.layer:
            last, plan = plan, policy.plan(plan.states[1], (0, 0))
            assert (plan.layer, plan.cost) < (last.layer, last.cost)
            stays += plan.layer == last.layer
    assert stays > 10


@both
@pytest.mark.parametrize("name", PAPER)
def test_converges_from_every_layer_vertex_and_from_random_states(kind, name):
    policy = build(kind, name)
    random = policy.sets[-1].sample(1000 if kind is LayeredMPC else 200, 1)
    starts = np.vstack([*(region.vertices for region in policy.sets), random])
    assert settle(policy, starts, setpoints_for(policy.plant, len(starts))) > policy.horizon


@both
def test_converges_where_the_layers_never_end(kind):
    policy = build(kind, "OtherLimon")
    assert not policy.exact
    vertices = np.vstack([region.vertices for region in policy.sets])
    starts = np.vstack([vertices[::120], policy.sets[-1].sample(20, 1)])
    assert settle(policy, starts, setpoints_for(policy.plant, len(starts))) > 50


@both
@pytest.mark.parametrize("name", PAPER)
def test_stays_feasible_when_the_setpoint_changes_at_every_step(kind, name):
    policy, rng = build(kind, name), np.random.default_rng(2)
    states, ends = policy.sets[-1].vertices, policy.plant.equilibria.vertices
    for _ in range(80):
        states = advance(policy, states, ends[rng.integers(len(ends), size=len(states))])
    assert policy.covers(states).all()


@both
@pytest.mark.parametrize("family", KINDS)
@pytest.mark.parametrize(("n", "seed"), [(2, 1), (3, 2)])
@pytest.mark.usefixtures("rough_cost_to_go")
def test_converges_on_random_plants(kind, family, n, seed):
    policy = kind(random_plant(seed, n, family), 3)
    domain = policy.sets[-1]
    starts = np.vstack([domain.vertices[:8], domain.sample(20, seed)])
    assert settle(policy, starts, setpoints_for(policy.plant, len(starts)), 600, 1e-4) > 0


@both
@pytest.mark.parametrize("horizon", [1, 2, 7, 20])
def test_any_horizon_that_can_move_the_plant_has_the_whole_domain(kind, horizon):
    policy = build(kind, PAPER[1], horizon=horizon)
    starts = controllable_sets(policy.plant).limit.vertices[::3]
    assert settle(policy, starts, (3, 0), 1000, 1e-4) > 0


def test_a_horizon_that_cannot_move_the_plant_is_refused():
    with pytest.raises(InvalidArgumentError, match=r"horizon 1 is too short.*at least 2"):
        LayeredMPC(plant_of(PAPER[2]), 1)


@both
def test_a_setpoint_that_is_no_equilibrium_leads_to_the_nearest_in_t(kind):
    policy, states = build(kind, PAPER[2], T=[100, 400]), np.zeros((1, 2))
    wanted, along = np.array([0.2, 0.9]), policy.plant.equilibria.vertices[0]
    with pytest.warns(SetpointWarning, match="no equilibrium has it"):
        states = advance(policy, states, wanted[None])
    for _ in range(150):
        states = advance(policy, states, wanted[None])
    nearest = along * (along * [1, 4] @ wanted) / (along * [1, 4] @ along)
    assert_allclose([states[0], policy.status[0].target], [nearest] * 2, atol=1e-6)


@both
def test_reaches_the_very_ends_of_the_equilibria(kind):
    policy = build(kind, PAPER[2])
    ends = policy.plant.equilibria.vertices
    assert settle(policy, ends, ends[::-1], 1000, 1e-4) > 0


@both
@pytest.mark.usefixtures("rough_cost_to_go")
def test_inputs_that_b_ignores_end_at_the_steady_input_of_least_norm(kind):
    plant = Plant([[0.9, 0.2], [0, 0.7]], [[0, 0], [1, 2]], box(5, 5), box(1, 1))
    policy, setpoint = kind(plant, 3), np.array([2.0, 1.0])
    assert settle(policy, [[-4, 3]], setpoint) > 0
    assert_allclose(policy.control(setpoint, setpoint), [0.06, 0.12], atol=1e-6)


@both
def test_constraints_that_are_neither_boxes_nor_centred(kind):
    policy = kind(LOPSIDED, 2)
    starts = policy.sets[-1].vertices
    assert settle(policy, starts, setpoints_for(LOPSIDED, len(starts))) > 0


@pytest.mark.parametrize("solver", ["daqp", "ecos"])
def test_leaves_an_edge_of_the_equilibria_that_traps_the_terminal_equality(solver):
    # With two slow modes, a nearby equilibrium needs inputs on both sides of the saturated one.
    plant = Plant(np.diag([0.9, 0.8]), [1, 1], box(20, 20), box(1))
    edge, setpoint = np.array([10.0, 5.0]), np.zeros(2)
    trapped = TrackingMPC(plant, 3, terminal="equality")
    assert_allclose(trapped.plan(edge, setpoint).states[-1], edge, atol=1e-7)
    policy = LayeredMPC(plant, 3, solver=solver)
    assert_allclose(
        policy.plan(edge, setpoint).inputs[0], policy.control(edge, setpoint), atol=1e-6
    )
    assert settle(policy, edge, setpoint, 100, 1e-3) > 0


@pytest.mark.parametrize("representation", ["explicit", "implicit"])
def test_duplicate_and_idle_inputs(representation):
    U = Polytope.from_bounds([-0.1, 0, -1], [0.1, 0.3, 2])
    plant = Plant([[1, 1], [0, 1]], [[0.5, 0.5, 0], [1, 1, 0]], box(5, 1), U)
    assert settle(LayeredMPC(plant, 5, representation=representation), [[-0.2, 0]], [-4.9, 0]) > 0
    assert TrackingMPC(plant, 63).covers(controllable_sets(plant).limit.vertices).all()


def test_vertices_of_an_unstable_plant_do_not_drift_out_of_a_lopsided_domain():
    rng = np.random.default_rng(101)
    A = rng.normal(size=(3, 3))
    A *= rng.uniform(0.9, 1.6) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(3, 1))
    X = Polytope.from_vertices(np.r_[rng.normal(size=(6, 3)) * 3, np.eye(3), -np.eye(3)])
    policy = LayeredMPC(
        Plant(A, B, X, Polytope.from_bounds(-rng.uniform(0.1, 1), rng.uniform(0.2, 1))), 7
    )
    states = policy.sets[-1].vertices[:5]
    for _ in range(50):
        states = advance(policy, states, setpoints_for(policy.plant, 5))
    assert policy.covers(states).all()


def test_an_equilibrium_with_no_input_to_spare_is_held():
    policy = LayeredMPC(Plant(2.0, 1.0, box(5), box(1)), 2)
    assert_allclose(policy.control([1.0], [0.0]), [-1.0], atol=1e-12)
    assert settle(policy, [[1 - 1e-9], [-0.999]], [0.5]) > 20


@both
def test_no_set_is_computed_after_construction(kind, monkeypatch):
    policy = build(kind, PAPER[1])
    starts, setpoints = policy.sets[-1].sample(20, 0), setpoints_for(policy.plant, 20)
    monkeypatch.setattr("setpoint_gym.sets._polytope.Polytope._set", None)  # makes any new set fail
    monkeypatch.setattr("setpoint_gym.controllers._solvers.PathSolvers.__iter__", None)
    for step in range(60):
        starts = advance(policy, starts, np.roll(setpoints, step // 5, axis=0))
