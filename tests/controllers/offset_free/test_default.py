"""`OffsetFreeMPC` with no arguments, on plants that differ from their models."""

from functools import cache

import numpy as np
import pytest
from env_helpers import make, make_vec
from heaters import ROOM, Heater, heater
from loop_helpers import shared_plant
from process_loops import SkogestadPI, closed_loop, process_loop

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.controllers import OffsetFreeMPC, SetpointWarning

RATES = {"du_min": -50, "du_max": 50}
LOOPS = [process_loop(seed) for seed in range(60)]
SHORT_SEEDS = [seed for seed, loop in enumerate(LOOPS) if loop.leg < 900]
SINGLE_SEEDS = [seed for seed in SHORT_SEEDS if LOOPS[seed].is_stable_and_single]


def default(plant):
    return OffsetFreeMPC(plant, observe="output")


@cache
def default_run(seed, noise=0.0):
    loop = LOOPS[seed]
    return closed_loop(loop, default(shared_plant(**loop.problem)), noise)


@pytest.mark.parametrize(("gain", "lag", "peak"), [(0.6, 160, 34), (0.8, 120, 38)])
def test_a_heater_that_is_stronger_than_its_model_does_not_run_away(gain, lag, peak):
    plant = heater(**RATES, start_output=[ROOM], setpoint=[30])
    temperatures, _ = Heater(gain, lag).run(default(plant), 30, 1500)
    assert temperatures.max() < peak
    assert temperatures[-1] == pytest.approx(30, abs=0.01)


def test_a_heater_can_idle_and_run_near_full_power():
    controller, truth = default(heater(**RATES, setpoint=[30])), Heater()
    assert truth.run(controller, ROOM, 100)[1].max() < 1e-3
    temperatures, powers = truth.run(controller, 62, 1500)
    assert temperatures[-1] == pytest.approx(62, abs=0.01)
    assert powers[-1] == pytest.approx(97.5, abs=0.05)


@pytest.mark.parametrize("seed", SHORT_SEEDS)
def test_generated_loops_end_at_their_setpoints(seed):
    run = default_run(seed)
    assert run.offset <= 0.005
    assert run.inputs.min() >= -1e-9
    assert run.inputs.max() <= 1 + 1e-9
    assert np.abs(np.diff(run.inputs, axis=0)).max() <= LOOPS[seed].rate + 1e-6


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.SetpointWarning")
@pytest.mark.parametrize("seed", SINGLE_SEEDS)
def test_single_loops_are_as_well_controlled_as_by_a_tuned_pi(seed):
    loop = LOOPS[seed]
    ours, theirs = default_run(seed), closed_loop(loop, SkogestadPI(loop))
    assert ours.summed_error <= 1.2 * theirs.summed_error
    assert ours.overshoot <= max(0.15, 1.5 * theirs.overshoot)
    ours, theirs = default_run(seed, 0.003), closed_loop(loop, SkogestadPI(loop), 0.003)
    assert ours.travel <= 1.5 * theirs.travel


@pytest.mark.parametrize(
    "task",
    [
        {"setpoint": [60]},
        {"start_output": [ROOM], "setpoint": [23.01]},
        {"start_output": [60], "setpoint": [25]},
    ],
)
def test_the_default_does_not_depend_on_the_task(task):
    plain, stated = (default(heater(**RATES, **keys)).tuning for keys in ({}, task))
    for name, value in plain.items():
        assert stated[name] == pytest.approx(value, rel=1e-6), name


def test_the_default_margin_is_visible_and_small():
    controller = default(heater(20, y_max=45))
    margin = controller.tuning["margin"]["temperature ≤ 45"]
    assert 0.1 < margin < 0.02 * (45 - ROOM)
    with pytest.warns(SetpointWarning, match="temperature ≤ 45"):
        temperatures, _ = Heater(0.5, 20).run(controller, 45, 400)
    assert temperatures[-1] == pytest.approx(45 - margin, abs=0.02)


@pytest.mark.parametrize("name", ["CSTR", "AFTI16", "Crazyflie"])
def test_plants_that_a_load_throws_far_in_one_step_stay_within_their_bounds(name):
    levels = {"load": 0.1, "mismatch": 0.15}
    policy = OffsetFreeMPC(make(name).unwrapped.plant)
    assert not evaluate(policy, name, 8, uncertainty=levels, episode_steps=60).failure_rate


def test_wrong_dynamics_are_not_taken_for_a_load_that_makes_the_loop_swing():
    settings = {"uncertainty": {"mismatch": 0.15}, "switch_probability": 0.0, "episode_steps": 150}
    envs = make_vec("AFTI16", 8, **settings)
    policy, observations = OffsetFreeMPC(envs.unwrapped.plant), envs.reset(seed=0)[0]
    outputs = []
    for _ in range(149):
        observations = envs.step(policy.predict(observations)[0])[0]
        outputs.append(observations[:, :4] @ policy.plant.C.T)
    assert np.ptp(outputs[-50:], axis=0).max() < 0.5  # degrees
