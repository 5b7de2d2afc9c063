"""`margin` on the MPCs that trust their model, and on the filters."""

import json
import pickle

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make, make_vec
from gymnasium.envs.registration import EnvSpec
from helpers import box, random_plant, shortfall
from loop_helpers import shared_plant
from numpy.testing import assert_allclose, assert_array_equal

from setpoint_gym.controllers import (
    ActionFilter,
    AgileMPC,
    ContractiveMPC,
    LayeredMPC,
    OffsetFreeMPC,
    OutsideDomainError,
    SafetyFilter,
    SetpointWarning,
    TrackingMPC,
    TubeMPC,
    VectorSafetyFilter,
)
from setpoint_gym.envs._nonlinear import PHYSICS
from setpoint_gym.sets import InvalidArgumentError, Plant, controllable_sets

pytestmark = pytest.mark.usefixtures("rough_cost_to_go")

A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
CART = Plant(A, B, box(4.0, 1.0), box(0.5))
NARROWER = Plant(A, B, box(3.6, 0.9), box(0.5))
WEIGHTS = {"Q": 1.0, "R": 0.1}
HEATER = {"A": 0.9, "B": 0.1, "C": 1, "y_names": ["T"], "y_min": -1, "y_max": 1, "u_min": -2}
HEATER |= {"u_max": 2}

MPCS = {
    "layered": lambda plant, **more: LayeredMPC(plant, 4, **more),
    "implicit": lambda plant, **more: LayeredMPC(plant, 4, representation="implicit", **more),
    "ecos": lambda plant, **more: LayeredMPC(plant, 4, solver="ecos", **more),
    "agile": lambda plant, **more: AgileMPC(plant, 4, **more),
    "tracking": lambda plant, **more: TrackingMPC(plant, 4, **more),
    "contractive": lambda plant, **more: ContractiveMPC(plant, 4, **more),
    "tube": lambda plant, **more: TubeMPC(plant, 4, box(1e-4, 1e-4), **more),
}
every_mpc = pytest.mark.parametrize("build", MPCS.values(), ids=MPCS)
both_representations = pytest.mark.parametrize("representation", ["explicit", "implicit"])


def run(law, start, steps, step=lambda x, u: A @ x + B @ u):
    states = [np.array(start, float)]
    for _ in range(steps):
        states.append(step(states[-1], law(states[-1])))
    return np.array(states)


def filtered(guard, plant, action):
    return lambda x: plant.input_from_action(guard.correct(x, action).action)


def test_a_plan_is_the_optimum_under_narrower_state_bounds_and_the_same_input_bounds():
    start, setpoint, steps = np.array([-3.0, 0.2]), np.array([3.0, 0.0]), 12
    x, u = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1))
    rest = np.ones((steps, 1)) @ x[steps:]
    cost = cp.sum_squares(x[:-1] - rest) + 0.1 * cp.sum_squares(u)
    cost += 50 * cp.sum_squares(x[steps] - setpoint)
    limits = [cp.abs(x[:, 0]) <= 3.6, cp.abs(x[:, 1]) <= 0.9, cp.abs(u) <= 0.5]
    moves = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, x[steps, 1] == 0]
    cp.Problem(cp.Minimize(cost), limits + moves).solve(cp.CLARABEL)

    controller = TrackingMPC(CART, steps, terminal="equality", T=50, margin=0.1, **WEIGHTS)
    plan = controller.plan(start, setpoint)
    assert_allclose(plan.inputs, u.value, atol=1e-5)
    assert_allclose([plan.states[:, 1].max(), plan.inputs.max()], [0.9, 0.5])


@every_mpc
def test_the_margin_stays_free_on_the_way_to_a_setpoint(build):
    controller = build(CART, margin=0.1, **WEIGHTS)
    states = run(lambda x: controller.control(x, [3.5, 0]), [-3, 0.9 - 0.01], 40)
    assert (np.abs(states) <= np.array([3.6, 0.9]) + 1e-6).all()
    assert_allclose(states[-1], [3.5, 0], atol=1e-3)
    assert controller.covers([0, 0.85])
    assert not controller.covers([0, 0.95])


@every_mpc
@pytest.mark.parametrize("speed", [0.95, 1.05])
def test_an_overshoot_of_the_margin_or_of_the_bound_is_steered_back(build, speed):
    controller = build(CART, margin=0.1, **WEIGHTS)
    plan = controller.plan([-2, speed], [3, 0])
    states = run(lambda x: controller.control(x, [3, 0]), [-2, speed], 40)
    assert states[1:, 1].max() <= 0.901
    assert_allclose(states[-1], [3, 0], atol=1e-3)
    assert plan.inputs.shape == (4, 1)
    assert_allclose(plan.states[:2], states[:2], atol=1e-9)


@pytest.mark.parametrize("margin", [None, 0, {}, {"x1": 0}])
def test_without_a_margin_the_bounds_are_hard(margin):
    with pytest.raises(OutsideDomainError):
        LayeredMPC(CART, 4, margin=margin).control([0, 1.05], [0, 0])


@every_mpc
def test_the_status_names_the_users_bound(build):
    controller = build(CART, margin={"x1 <= 4": 0.5})
    with pytest.warns(SetpointWarning, match="limited by x1 ≤ 4"):
        controller.control([0, 0], [3.8, 0])
    assert controller.status.limited_by == ("x1 ≤ 4",)
    assert_allclose(controller.status.target, [3.5, 0], atol=0.04)
    assert controller.margin == pytest.approx(
        {"x1 ≤ 4": 0.5, "x1 ≥ -4": 0, "x2 ≤ 1": 0, "x2 ≥ -1": 0}
    )


@pytest.mark.parametrize("task", [{}, {"start": 0.98, "setpoint": 0.99}, {"du_max": 0.2}])
@pytest.mark.parametrize("observe", ["state", "output"])
def test_it_means_what_it_means_for_offset_free_mpc(task, observe):
    plant = shared_plant(**HEATER | task)
    controller = AgileMPC(plant, 5, margin=0.2, observe=observe)
    assert controller.margin == OffsetFreeMPC(plant, margin=0.2).tuning["margin"]
    again = AgileMPC(plant, 5, margin=controller.margin, observe=observe)
    with pytest.warns(SetpointWarning, match="T ≤ 1"):
        states = run(lambda x: again.control(x, [1]), [1.02], 60, lambda x, u: 0.9 * x + 0.1 * u)
    assert_allclose(states[-1], 0.8, atol=1e-3)


def test_a_free_state_gives_way_before_the_output_does():
    plant = Plant.from_problem(
        A=np.eye(2) / 2, B=np.eye(2), C=[[1, 1]], x_min=-1, x_max=1, u_min=-1, u_max=1
    )
    controller = AgileMPC(plant, 4, margin={"x1": 0.5})
    controller.control([0, 0], [1.4])
    assert controller.status.on_target


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.SetpointWarning")
@pytest.mark.parametrize(("seed", "kind"), [(0, "unstable"), (1, "polytopic"), (2, "singular")])
def test_every_start_that_can_be_saved_still_is(seed, kind):
    plant = random_plant(seed, 2, kind)
    X, middle = plant.state_set, plant.equilibria.vertices.mean(axis=0)
    controller, guard = LayeredMPC(plant, 4, margin=0.3), ActionFilter(plant, margin=0.3)
    for corner in controllable_sets(plant)[-1].vertices[::2][:4]:
        start = middle + 0.99 * (corner - middle)
        assert shortfall(plant, start, 60) <= 0
        pushed = filtered(guard, plant, np.ones(plant.n_inputs))
        for law in (lambda x: controller.control(x, middle), pushed):
            states = run(law, start, 30, lambda x, u: plant.A @ x + plant.B @ u)
            shares = (states - middle) @ X.H.T / (X.h - X.H @ middle)
            assert shares.max() <= 1 + 1e-6
            assert shares[-1].max() <= 0.71


def test_no_bound_is_broken_to_spare_a_margin():
    """The soft problem alone would share the overshoot out, and so give some to x2."""
    plant = Plant(np.eye(2) * 0.99, [[0.1], [-0.1]], box(1.0, 1.0), box(1.0))
    controller = TrackingMPC(plant, 4, margin={"x1": 0.5})
    inputs = controller.control([0.99, 0.99], [0, 0])
    assert_allclose((plant.A @ [0.99, 0.99] + plant.B @ inputs)[1], 1, atol=1e-4)
    assert (plant.A @ [0.99, 0.99] + plant.B @ inputs)[1] <= 1


@pytest.mark.parametrize(("seed", "kind"), [(10, "unstable"), (205, "singular")])
def test_the_way_back_is_not_caught_on_the_edge_of_the_domain(seed, kind):
    """To spare the margin, it is cheapest here to give up all input, or to break a bound."""
    plant = random_plant(seed, 3, kind)
    middle = plant.equilibria.vertices.mean(axis=0)
    controller = TrackingMPC(plant, 5, margin=0.1)
    for corner in controllable_sets(plant)[-1].vertices[:8]:
        start = middle + 0.995 * (corner - middle)
        states = run(
            lambda x: controller.control(x, middle),
            start,
            80,
            lambda x, u: plant.A @ x + plant.B @ u,
        )
        assert_allclose(states[-1], middle, atol=0.01)


def test_an_inverse_response_leaves_a_margin_that_a_load_has_pushed_it_into():
    """y = x1 − x2 must rise before it can fall."""
    dynamics, push = np.diag([0.95, 0.7]), np.array([[0.1], [0.15]])
    plant = Plant.from_problem(
        A=dynamics, B=push, C=[[1, -1]], y_min=-1, y_max=1, u_min=-2, u_max=2
    )
    controller = TrackingMPC(plant, 10, margin=0.1)

    def step(x, u):
        return dynamics @ x + push @ (u + 0.01)

    states = run(lambda x: controller.control(x, [0]), [1.21, 0.3], 90, step)
    assert (states @ [1, -1]).max() < 1
    assert abs(states[-1] @ [1, -1]) < 0.01


@pytest.mark.parametrize("name", ["layered", "implicit", "agile", "contractive", "tube"])
def test_a_batch_and_a_pickled_copy_act_like_single_calls(name):
    controller = MPCS[name](CART, margin=0.1)
    states = np.array([[0, 0], [-2, 0.95], [3.7, 0.1], [-1, 1.1], [2.9, 0.88], [1, -0.5]])
    singles = [pickle.loads(pickle.dumps(controller)) for _ in states]
    for _ in range(4):
        inputs = 0.5 * controller.predict(np.c_[states, np.tile([3, 0], (6, 1))])[0]
        expected = [one.control(x, [3, 0]) for one, x in zip(singles, states, strict=True)]
        assert_allclose(inputs, expected, atol=1e-6)
        states = states @ A.T + inputs @ B.T


def test_a_tube_keeps_the_margin_under_its_disturbance():
    controller, random = TubeMPC(CART, 8, box(0.01, 0.01), margin=0.1), np.random.default_rng(0)

    def step(x, u):
        return A @ x + B @ u + 0.01 * random.choice([-1, 1, 1], 2)

    states = run(lambda x: controller.control(x, [3, 0]), [-3.9, 0.97], 30, step)
    assert 0.85 < states[3:, 1].max() <= 0.9


@both_representations
def test_a_filter_keeps_the_margin_under_its_disturbance(representation):
    """The first row begins in the margin, so the guard is asked about the second alone."""
    guard = ActionFilter(CART, box(0.01, 0.01), margin=0.1, representation=representation)
    states = np.array([[-2, 0.97], [-3, 0.8]])
    for _ in range(20):
        inputs = 0.5 * guard.correct(states, np.ones((2, 1))).action
        states = states @ A.T + inputs @ B.T + 0.01
        assert (np.abs(states) <= [[4, 1], [3.6, 0.9]]).all()


def test_under_uncertainty_the_margin_comes_on_top_of_the_noise():
    levels = {"noise": 0.005}
    plain, wary = (
        TubeMPC(CART, 4, uncertainty=levels, margin=margin).nominal_plant.state_set.bounds[1]
        for margin in (None, {"x2 ≤ 1": 0.1})
    )
    assert_allclose(plain[1] - wary[1], 0.1, atol=0.002)
    guard = SafetyFilter(make("Linear", plant=CART, uncertainty=levels), margin={"x2 ≤ 1": 0.1})
    assert guard.margin["x2 ≤ 1"] == pytest.approx(0.1)


@pytest.fixture(scope="module")
def pole():
    """The catalogue's cart and pole, with a bound on the angle that quick moves run into."""
    model = make("CartPoleNonlinear").unwrapped.plant
    limits = np.array([2.4, np.inf, 0.2, np.inf])
    plant = Plant.from_problem(
        A=model.A, B=model.B, C=model.C, x_min=-limits, x_max=limits, u_min=-10, u_max=10
    )
    return plant, PHYSICS["CartPoleNonlinear"].step


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.OutsideDomainWarning")
@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC, TrackingMPC, ActionFilter])
def test_a_nonlinear_pole_falls_without_a_margin_and_stands_with_one(pole, kind):
    plant, dynamics = pole

    def largest_angle(margin):
        if kind is ActionFilter:
            law = filtered(kind(plant, margin=margin), plant, [1.0])
        else:
            controller = kind(plant, 15, margin=margin, on_infeasible="recover")
            law = lambda x: controller.control(x, [2.0])  # noqa: E731
        return np.abs(run(law, [-1, 0, 0, 0], 25, dynamics)[:, 2]).max()

    assert largest_angle(None) > 0.2 > largest_angle(0.1) > 0.17


@both_representations
def test_a_filter_corrects_as_it_would_for_the_narrower_plant(representation):
    guard = ActionFilter(CART, margin=0.1, representation=representation)
    narrower = ActionFilter(NARROWER, representation=representation)
    states, actions = [[0, 0], [0, 0.8], [3, 0.6], [-3, 0.9]], [[0.3], [1], [1], [1]]
    ours, theirs = guard.correct(states, actions), narrower.correct(states, actions)
    assert_allclose(ours.action, theirs.action, atol=1e-6)
    assert_array_equal(ours.intervened, [False, True, True, True])


@both_representations
def test_in_a_margin_a_filter_steers_back_and_passes_an_action_that_does(representation):
    guard = ActionFilter(CART, margin=0.1, representation=representation)
    states = [[0, 0.95], [0, 0.95], [0, 1.05], [3.9, 1]]
    action, intervened, unrecoverable = guard.correct(states, [[1], [-0.7], [1], [1]])
    assert_allclose(action[:, 0], [-0.2, -0.7, -0.6, -1], atol=1e-3)
    assert_array_equal(intervened, [True, False, True, True])
    assert_array_equal(unrecoverable[[0, 1, 3]], [False, False, True])


def test_the_wrappers_keep_the_margin_and_a_stored_spec_has_it():
    single = SafetyFilter(make("LimonUnstable"), margin={"x1": np.float32(1), "x2": 1})
    text = single.spec.to_json()
    assert json.loads(text)["additional_wrappers"][0]["kwargs"]["margin"] == {"x1": 1, "x2": 1}
    copy = gym.make(EnvSpec.from_json(text))
    assert copy.margin == single.margin == pickle.loads(pickle.dumps(single)).margin

    envs = VectorSafetyFilter(make_vec("LimonUnstable", 16), margin=0.2)
    assert envs.margin == pytest.approx(single.margin)
    starts, _ = envs.reset(seed=0)
    assert np.abs(starts[:, :2]).max() > 4
    for _ in range(25):
        observations, _, terminated, _, info = envs.step(np.ones((16, 1)))
        assert not terminated.any()
        assert not info["unrecoverable"].any()
    assert np.abs(observations[:, :2]).max() <= 4.01


@pytest.mark.parametrize("build", [MPCS["layered"], MPCS["tube"], ActionFilter])
@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (-0.1, "margin must be a finite number from 0 to 0.9"),
        (10, "margin must be a finite number from 0 to 0.9"),
        ([0.1, 0.1], "margin must be a finite number"),
        ({"u1": 0.1}, "'u1', which is no bounded state or output. The bounds are .*x2 ≤ 1"),
        ({"x2": 2}, "the margin of x2 must be a finite number from 0 to 1"),
        ({"x2": 1}, "margin is too large"),
    ],
)
def test_a_bad_margin_is_named(build, margin, message):
    with pytest.raises(InvalidArgumentError, match=message):
        build(CART, margin=margin)
