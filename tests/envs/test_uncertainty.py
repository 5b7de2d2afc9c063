"""True plants that differ from the model, as their observable behaviour shows them."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import NONLINEAR, half_ranges, make, make_vec
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import box
from problem_helpers import COLUMN, TANKS
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import linprog, root

from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.controllers import LQR, AgileMPC, OffsetFreeMPC
from setpoint_gym.envs._nonlinear import PHYSICS
from setpoint_gym.sets import InvalidArgumentError, Plant

ALL = {"load": 0.1, "noise": 0.01, "mismatch": 0.1, "delay": 1}
NAME = "LimonUnstable"
ADDER = Plant(1.0, 1.0, box(100), box(2))


def lag(dt):
    return Plant.from_continuous(-0.5, 1.0, dt, box(10), box(2))


def states_under(plant, uncertainty, inputs, copies=200):
    """The true state of a scalar plant from zero, with a column for each episode."""
    envs = make_vec("Linear", copies, plant=plant, uncertainty=uncertainty, max_episode_steps=-1)
    envs.reset(seed=0, options={"state": [0.0]})
    infos = [envs.step(np.full((copies, 1), each / 2))[4] for each in inputs]
    return np.array([np.zeros(copies), *(info["state"][:, 0] for info in infos)])


def test_a_load_offsets_the_input_and_jumps_now_and_then():
    loads = np.diff(states_under(ADDER, {"load": 0.1}, np.zeros(200)), axis=0)
    assert 0.19 < np.abs(loads).max() <= 0.2 + 1e-12
    assert (np.abs(np.diff(loads, axis=0)) > 1e-9).mean() == pytest.approx(0.01, rel=0.2)
    steady = np.diff(
        states_under(ADDER, {"load": 0.1, "jump_probability": 0}, np.zeros(200)), axis=0
    )
    assert np.ptp(steady, axis=0).max() < 1e-9 < np.ptp(steady[0])


def test_a_delay_holds_back_the_inputs():
    assert np.allclose(
        states_under(ADDER, {"delay": 2}, [1, 2, -1, 0, 0], 1)[:, 0], [0, 0, 0, 1, 3, 2]
    )


def test_a_mismatch_means_the_same_at_any_sampling_rate():
    coarse = states_under(lag(2.0), {"mismatch": 0.2}, np.ones(40))
    assert np.allclose(states_under(lag(0.1), {"mismatch": 0.2}, np.ones(60))[::20], coarse[:4])
    gains, rates = coarse[-1] / 2, -np.log(1 - coarse[1] / coarse[-1]) / 2 / 0.5
    for factors in (gains, rates):
        assert 0.18 < np.abs(factors - 1).max() <= 0.2 + 1e-6


def test_a_mismatch_keeps_an_integrator():
    states = states_under(ADDER, {"mismatch": 0.2}, [1, 0, 0, 0])
    assert np.ptp(states[1:], axis=0).max() < 1e-12 < np.ptp(states[1])


def test_vertex_models_are_mixed():
    models = [(0.5, 1.0), Plant(0.7, 1.4, box(1), box(1))]
    states = states_under(Plant(0.6, 1.2, box(10), box(2)), {"models": models}, [1, 0])
    assert np.allclose(states[2] / states[1], states[1] / 2)
    assert 1 - 1e-12 <= states[1].min() < 1.05
    assert 1.35 < states[1].max() <= 1.4 + 1e-12


@pytest.mark.parametrize("observe", ["state", "output"])
def test_noise_is_bounded_and_spares_the_reward(observe):
    noisy, clean = (
        make_vec(NAME, 300, uncertainty={"noise": level}, observe=observe) for level in (0.02, 0.0)
    )
    for envs in (noisy, clean):
        envs.reset(seed=0)
    (seen, reward, _, _, info), truth = (envs.step(np.zeros((300, 1))) for envs in (noisy, clean))
    size = seen.shape[1] // 2
    assert np.allclose(truth[0][:, :size], info[observe])
    assert np.array_equal(seen[:, size:], truth[0][:, size:])
    assert 0.095 < np.abs(seen - truth[0]).max() <= 0.1
    assert np.array_equal(reward, truth[1])


def combinations():
    for chosen, observe in product(product([False, True], repeat=4), ("state", "output")):
        levels = {key: ALL[key] for key, on in zip(ALL, chosen, strict=True) if on}
        yield NAME, {"uncertainty": levels, "observe": observe}
    for problem in (TANKS, COLUMN):
        slight = ALL | {"load": 0.02, "mismatch": 0.03}
        yield "Linear", {"plant": Plant.from_problem(**problem), "uncertainty": slight}
    yield from ((name, {"uncertainty": ALL}) for name in NONLINEAR)


@pytest.mark.parametrize(("name", "settings"), list(combinations()))
def test_the_checker_passes_and_copies_step_as_single_environments_do(name, settings):
    settings |= {"switch_probability": 0.3, "max_episode_steps": 7}
    check_env(make(name, **settings).unwrapped, skip_render_check=True)
    native = make_vec(name, 2, **settings)
    singles = make_vec(name, 2, vectorization_mode="sync", **settings)
    assert np.allclose(native.reset(seed=7)[0], singles.reset(seed=7)[0])
    for actions in np.random.default_rng(0).uniform(-0.3, 0.3, (20, *native.action_space.shape)):
        ours, theirs = (np.column_stack(envs.step(actions)[:4]) for envs in (native, singles))
        assert np.allclose(ours, theirs)


def responses(settings, seed, steps):
    """The true states of an episode as an affine function of its inputs, by trying each."""
    envs = make_vec("DoubleIntegrator", 2 * steps + 1, violation_penalty=0, **settings)
    _, info = envs.reset(seed=[seed] * envs.num_envs)
    pulses, rows, setpoints = np.eye(2 * steps + 1, 2 * steps, -1), [], []
    for step in range(steps):
        setpoints.append(info["output_setpoint"][0, 0])
        _, _, violated, _, info = envs.step(1e-3 * pulses[:, 2 * step : 2 * step + 2])
        assert not violated.any()
        rows.append(info["state"].T)
    free = np.array(rows)[..., 0]
    return free, 1e3 * (np.array(rows)[..., 1:] - free[..., None]), np.array(setpoints)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_floor_is_that_of_the_true_plant(seed):
    steps, levels = 5, ALL | {"jump_probability": 0.3}
    settings = {"uncertainty": levels, "switch_probability": 0.3}
    free, effect, setpoints = responses(settings, seed, steps)
    each, moves = np.eye(steps), np.eye(2 * steps) - np.eye(2 * steps, k=-2)
    rows, limits = [], []
    for sign in (1, -1):
        rows += [np.c_[sign * effect[:, 0] / 4.95, -each, 0 * each]]
        rows += [np.c_[sign * 0.1 * moves, np.zeros((2 * steps, steps)), -each.repeat(2, axis=0)]]
        rows += [np.c_[sign * np.concatenate(effect), np.zeros((2 * steps, 2 * steps))]]
        limits += [sign * (setpoints - free[:, 0]) / 4.95, np.zeros(2 * steps)]
        limits += [([5, 1] - sign * free).ravel()]
    bounds = [(-1, 1)] * 2 * steps + [(0, None)] * 2 * steps
    cost = np.repeat([0, 1 / steps], 2 * steps)
    least = linprog(cost, np.vstack(rows), np.hstack(limits), bounds=bounds).fun
    found = floor("DoubleIntegrator", seed + 1, episode_steps=steps, **settings)[seed]
    assert found == pytest.approx(least, abs=1e-6)


def true_dynamics(probes, seed):
    """A, B and c of x⁺ = Ax + B·(the input before) + c, from the second step of many copies."""
    plant, random = probes.unwrapped.plant, np.random.default_rng(0)
    spread = random.uniform(-0.01, 0.01, (probes.num_envs, plant.n_states))
    starts = plant.equilibria.vertices.mean(axis=0) + spread * half_ranges(plant.state_set)
    probes.reset(seed=[seed] * probes.num_envs, options={"state": starts})
    actions = random.uniform(-0.01, 0.01, probes.action_space.shape)
    first, second = (probes.step(actions)[4] for _ in range(2))
    causes = np.c_[first["state"], first["input"], np.ones(probes.num_envs)]
    fit = np.linalg.lstsq(causes, second["state"], rcond=None)[0].T
    return fit[:, : plant.n_states], fit[:, plant.n_states : -1], fit[:, -1]


def roomiest_inputs(plant, A, B, start, pushes):
    """The inputs, each felt a step late, that keep the states farthest from their bounds."""
    steps, n = pushes.shape
    now, before = sparse.eye(steps), sparse.eye(steps, k=-1)
    on_states, on_inputs = sparse.eye(steps * n) - sparse.kron(before, A), -sparse.kron(before, B)
    dynamics = sparse.hstack([on_states, on_inputs, np.zeros((steps * n, 1))])
    known = pushes + np.eye(steps, 1) * (A @ start)
    X = plant.state_set
    room = np.tile(np.abs(X.H) @ half_ranges(X), steps)[:, None]
    unused = sparse.csr_matrix((len(room), on_inputs.shape[1]))
    rows = sparse.hstack([sparse.kron(now, X.H), unused, room])
    free = [(None, None)]
    bounds = free * (steps * n) + list(zip(*plant.input_set.bounds, strict=True)) * steps + free
    cost = np.r_[np.zeros(len(bounds) - 1), -1]
    best = linprog(cost, rows, np.tile(X.h, steps), dynamics, known.ravel(), bounds, "highs-ipm")
    assert best.success, best.message
    return best.x[steps * n : -1].reshape(steps, -1)


def can_complete(env, probes, seed):
    """Whether some inputs are found that last the episode. Each try shows more of the loads."""
    plant, steps = env.unwrapped.plant, env.spec.max_episode_steps
    A, B, push = true_dynamics(probes, seed)
    pushes = np.tile(push, (steps, 1))
    for _ in range(10):
        infos = [env.reset(seed=seed)[1]]
        inputs = roomiest_inputs(plant, A, B, infos[0]["state"], pushes)
        for action in plant.action_from_input(inputs):
            _, _, violated, _, info = env.step(action)
            infos.append(info)
            if violated:
                break
        else:
            return True
        states, applied = (np.array([info[key] for info in infos]) for key in ("state", "input"))
        seen = states[1:] - states[:-1] @ A.T - applied[:-1] @ B.T
        pushes[:] = seen[-1]
        pushes[: len(seen)] = seen
    return False


DELAYED = {"episode_steps": 60, "uncertainty": ALL | {"load": 0.05}}


@pytest.mark.parametrize("name", [NAME, "DoubleIntegratorTransposed", "CSTR"])
def test_every_episode_can_be_completed(name):
    """Of 2,000 episodes, those are played to the end that an LQR on the model loses soonest."""
    env, probes = make(name, max_episode_steps=60, **DELAYED), make_vec(name, 12, **DELAYED)
    lasted = evaluate(LQR.from_env(env), name, 2000, **DELAYED).steps
    hardest = np.argsort(lasted, kind="stable")[:10].tolist()
    assert [seed for seed in hardest if not can_complete(env, probes, seed)] == []


@pytest.mark.parametrize("name", [NAME, "DoubleIntegratorTransposed", "CSTR"])
@pytest.mark.usefixtures("rough_tuning")
def test_no_episode_scores_below_its_floor(name):
    least, env = floor(name, 15, **DELAYED), make(name, **DELAYED)
    assert least.max() < env.unwrapped.violation_penalty / 60 / 2
    for kind in (LQR, OffsetFreeMPC if name == "CSTR" else AgileMPC):
        assert (evaluate(kind.from_env(env), name, 15, **DELAYED).scores >= least).all()


def test_the_spec_is_json():
    env = make(NAME, uncertainty={"models": [(np.array([[1.2, -1.3], [1, 0]]), [0, 1])]})
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.uncertainty == env.unwrapped.uncertainty


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"uncertainty": 0.1}, "must be a dict"),
        ({"uncertainty": {"gain": 0.1}}, "unknown key 'gain'"),
        ({"uncertainty": {"load": -0.1}}, "uncertainty: load"),
        ({"uncertainty": {"delay": 0.5}}, "uncertainty: delay"),
        ({"uncertainty": {"load": 0.95}}, "too large for the plant"),
        ({"uncertainty": {"delay": 30, "load": 0.1}}, "too large for the plant"),
        ({"uncertainty": {"models": [(1, 1)]}}, "entry 1 of models: B must have shape"),
        ({"uncertainty": {}, "index": "state"}, "output index"),
        ({"observe": "outputs"}, "observe"),
        ({"dynamics": 3}, "dynamics must be a function"),
    ],
)
def test_bad_input(settings, words):
    with pytest.raises(InvalidArgumentError, match=words):
        make(NAME, **settings)


def test_a_users_own_dynamics():
    env = make("Linear", plant=ADDER, dynamics=lambda x, u: x + u - 0.01 * x**3)
    env.reset(seed=0, options={"state": [2.0]})
    assert env.step([0.5])[4]["state"] == pytest.approx([2.92])
    with pytest.raises(InvalidArgumentError, match="no floor"):
        floor("Linear", 1, **env.spec.kwargs)


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_integration_agrees_with_scipy_and_the_model_does_not(name):
    envs, physics = make_vec(name, 100), PHYSICS[name]
    starts = envs.reset(seed=0)[1]["state"]
    info = envs.step(np.random.default_rng(0).uniform(-0.5, 0.5, envs.action_space.shape))[4]
    moves = np.abs(info["state"] - starts).max(axis=0)

    def rates(_, states):
        """Of all copies as one system."""
        return physics.rates(states.reshape(-1, len(starts)), info["input"].T).ravel()

    path = solve_ivp(rates, (0, physics.dt), starts.T.ravel(), rtol=1e-11, atol=1e-13).y
    exact = path[:, -1].reshape(-1, len(starts)).T
    assert (np.abs(info["state"] - exact) <= 1e-5 * moves).all()
    linear = make_vec("Linear", 100, plant=envs.unwrapped.plant)
    linear.reset(seed=0, options={"state": starts})
    modelled = linear.step(envs.unwrapped.plant.action_from_input(info["input"]))[4]["state"]
    assert (np.abs(modelled - info["state"]) / moves).max() > 0.03


def held(name, state, push, steps):
    states = [np.array([state], float)]
    for _ in range(steps):
        states.append(PHYSICS[name].step(states[-1], np.array([push], float)))
    return np.vstack(states)


def test_a_tank_drains_by_torricellis_law_and_rests_at_the_square_of_its_inflow():
    levels = held("QuadrupleTankNonlinear", [16, 9, 0, 0], [0, 0], 8)[:, 0]
    assert np.abs(np.diff(np.sqrt(levels), 2)).max() < 1e-8
    low, high = (
        held("QuadrupleTankNonlinear", [9] * 4, [volts] * 2, 400)[-1] for volts in (1.5, 3)
    )
    assert np.allclose(high / low, 4, rtol=1e-4)
    assert np.allclose(high, [12.4, 12.7, 1.8, 1.4], atol=0.2)  # as Johansson measured them


def test_the_reactor_rests_where_it_is_published_to_and_ignites_when_warmed():
    rest = held("CSTRNonlinear", [0.9, 320, 0.659], [300, 0.1], 40)[-1]
    assert np.allclose(rest, [0.878, 324.5, 0.659], rtol=1e-3)
    assert held("CSTRNonlinear", rest, [310, 0.1], 3)[:, 1].max() > 350


def test_the_free_cart_and_pole_keeps_its_momentum_and_energy():
    _, speed, angle, turning = held("CartPoleNonlinear", [0, 0.3, 0.5, 0], [0], 60).T
    coupling = 0.05 * turning * np.cos(angle)
    energy = 0.55 * speed**2 + coupling * speed + turning**2 / 60 + 0.49 * np.cos(angle)
    assert np.ptp(1.1 * speed + coupling) < 1e-5
    assert np.ptp(energy) < 1e-5 < 5 < angle.max()


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_nonlinear_plant_can_hold_every_setpoint(name):
    envs = make_vec(name, 60)
    plant, physics = envs.unwrapped.plant, PHYSICS[name]
    for setpoint in envs.reset(seed=0)[0][:, plant.n_states :]:

        def misfit(pair, setpoint=setpoint):
            state, push = np.split(pair[:, None], [plant.n_states])
            return np.r_[physics.rates(state, push)[:, 0], plant.C @ (state[:, 0] - setpoint)]

        found = root(misfit, np.r_[physics.x, physics.u], tol=1e-13)
        assert np.abs(found.fun).max() < 1e-7
        assert plant.state_set.contains(found.x[: plant.n_states])
        assert plant.input_set.contains(found.x[plant.n_states :])


def test_noise_goes_by_an_outputs_own_bounds():
    bounds = {"x_min": -10, "x_max": 10, "y_min": -1, "y_max": 1, "u_min": -10, "u_max": 10}
    plant = Plant.from_problem(A=np.diag([0.9, 0.8]), B=np.diag([0.1, 0.2]), C=[[1, -1]], **bounds)
    envs = make_vec("Linear", 300, plant=plant, uncertainty={"noise": 0.01}, observe="output")
    seen, info = envs.reset(seed=0)
    assert 0.009 < np.abs(seen[:, 0] - info["output"][:, 0]).max() <= 0.01


def test_no_lag_of_a_transfer_function_is_shown_without_noise():
    path = {"num": [-5, 1], "den": [30, 11, 1]}
    plant = Plant.from_problem(transfer=[[path]], continuous=True, dt=1, u_min=-1, u_max=1)
    noisy, clean = (
        make("Linear", plant=plant, uncertainty={"noise": level}).reset(seed=0)[0]
        for level in (0.2, 0)
    )
    assert (noisy != clean).tolist() == [True, True, False, False]


def test_vertex_models_that_could_be_misread_are_refused():
    lagging = {"A": -0.5, "B": 1, "u_min": -2, "u_max": 2, "continuous": True, "dt": 0.1}
    plant, slower = (Plant.from_problem(**lagging | {"A": A}) for A in (-0.5, -0.4))
    elsewhere = Plant.from_problem(**lagging, operating_point={"x": [1], "u": [0]})
    for entry, words in (((-0.4, 1), "ambiguous"), (elsewhere, "operating point")):
        with pytest.raises(InvalidArgumentError, match=words):
            make("Linear", plant=plant, uncertainty={"models": [entry]})
    levels = make("Linear", plant=plant, uncertainty={"models": [slower]}).unwrapped.uncertainty
    env = make("Linear", plant=plant, uncertainty=levels)
    env.reset(options={"state": [1]})
    assert env.step([0.0])[4]["state"] == pytest.approx([np.exp(-0.04)])
