"""The shipped agents and the agent file."""

import io
import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from importlib import resources
from itertools import product

import gymnasium as gym
import numpy as np
import pytest

from setpoint_gym.benchmarks import evaluate, load_agent, read_agent
from setpoint_gym.benchmarks._rl.agents import shipped_seeds
from setpoint_gym.benchmarks._rl.perception import Features
from setpoint_gym.controllers import AgileMPC, OffsetFreeMPC, TrackingMPC
from setpoint_gym.envs._registry import HARD_IDS, OUTPUT_IDS, PAPER_IDS, UNCERTAIN_IDS
from setpoint_gym.sets import InvalidArgumentError, Plant, Polytope

PRINTED, TRANSPOSED, LIMON = PAPER_IDS
ON_THE_PAPERS_PLANTS = ("ppo", "sac", "ppo-filtered")
SHIPPED = resources.files("setpoint_gym.benchmarks") / "agents"
SAMPLE = SHIPPED / "LimonUnstable-v0_ppo_0.npz"


def observations(env_id, count=64):
    return gym.make_vec(env_id, count).reset(seed=0)[0]


def edited(path, header=None, **changes):
    """A copy of the sample with other arrays (None drops one) or another header."""
    with np.load(SAMPLE) as file:
        arrays = dict(file) | changes
    if header is not None:
        text = json.dumps(header(json.loads(arrays["header"].tobytes())))
        arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize(
    ("name", "env_id"),
    [
        *product(ON_THE_PAPERS_PLANTS, PAPER_IDS),
        *product(["ppo-filtered"], OUTPUT_IDS),
        *product(["ppo", "residual"], UNCERTAIN_IDS + HARD_IDS),
    ],
)
def test_three_different_agents_are_shipped(name, env_id):
    assert shipped_seeds(name, env_id) == (0, 1, 2)
    agents, rows = [load_agent(name, env_id, seed) for seed in range(3)], observations(env_id, 16)
    for seed, agent in enumerate(agents):
        assert (agent.settings["agent"], agent.settings["seed"]) == (name, seed)
        assert agent.settings["environment"] == {"id": env_id}
        assert (agent.settings["recipe"].get("history", 0) > 0) == (
            env_id in UNCERTAIN_IDS + HARD_IDS
        )
        if name.endswith("filtered"):
            assert agent.settings["training_violations"] == 0
    assert len({agent.predict(rows)[0].tobytes() for agent in agents}) == 3


def test_the_shipped_files_are_small():
    sizes = [len(file.read_bytes()) for file in SHIPPED.iterdir()]
    assert len(sizes) == 87
    assert sum(sizes) < 6_000_000


@pytest.mark.parametrize("env_id", PAPER_IDS)
def test_each_kind_of_agent_rivals_long_horizon_mpc(env_id):
    mpc = evaluate(TrackingMPC.from_env(gym.make(env_id), horizon=None), env_id, 20, 0)
    for name in ON_THE_PAPERS_PLANTS:
        assert evaluate(load_agent(name, env_id), env_id, 20, 0).phi < 1.2 * mpc.phi, name


@pytest.mark.parametrize("env_id", OUTPUT_IDS)
def test_the_filtered_agents_of_the_larger_plants_come_near_the_mpc(env_id):
    mpc = evaluate(AgileMPC.from_env(gym.make(env_id)), env_id, 20)
    found = evaluate(load_agent("ppo-filtered", env_id), env_id, 20)
    assert found.failure_rate == 0
    assert found.phi < 1.5 * mpc.phi


@pytest.mark.parametrize("name", ["ppo", "residual"])
def test_an_agent_with_memory_keeps_its_episodes_apart(name):
    env_id = UNCERTAIN_IDS[0]
    agent = load_agent(name, env_id)
    together = evaluate(agent, env_id, 3, episode_steps=30)
    in_turn = evaluate(agent, gym.make(env_id, max_episode_steps=30), 3)
    np.testing.assert_allclose(in_turn.scores, together.scores, atol=1e-7)
    first, second = observations(env_id, 2) / 100
    agent.reset()
    fresh = agent.predict(first)[0]
    agent.predict(second)
    copy = pickle.loads(pickle.dumps(agent))
    np.testing.assert_allclose(copy.predict(first)[0], later := agent.predict(first)[0], atol=1e-7)
    assert not np.allclose(later, fresh)
    np.testing.assert_allclose(agent.predict(first, episode_start=[True])[0], fresh, atol=1e-7)


def test_a_residual_agent_without_a_correction_is_its_mpc(tmp_path):
    env_id = "setpoint_gym/CSTRNonlinear-v0"
    env = gym.make(env_id)
    mpc = OffsetFreeMPC.from_env(env, uncertainty=None, move_weights=[0.1, 300])
    with np.load(SHIPPED / "CSTRNonlinear-v0_residual_0.npz") as file:
        changes = {name: 0 * file[name] for name in ("weights_2", "bias_2")}
        header = json.loads(file["header"].tobytes()) | {"version": 3}
        header["network"]["perception"]["advisor"] = {"tuning": mpc.tuning}
        changes["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(tmp_path / "agent.npz", **dict(file) | changes)
    agent, mpc = (
        evaluate(policy, env_id, 4, episode_steps=40).scores
        for policy in (read_agent(tmp_path, env), mpc)
    )
    np.testing.assert_allclose(agent, mpc, atol=1e-7)


def test_shipped_agents_run_without_torch():
    code = f"""
import sys
from setpoint_gym.benchmarks import load_agent
for name in {ON_THE_PAPERS_PLANTS}:
    assert load_agent(name, "LimonUnstable").predict([1.0, 0.0, 0.0, 0.0])[0].shape == (1,)
assert load_agent("residual", "CSTRNonlinear").predict([0.9, 320, 0.6] * 2)[0].shape == (2,)
assert not {{"torch", "stable_baselines3"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ON_THE_PAPERS_PLANTS)
def test_batches_single_observations_and_pickles_agree(name):
    agent, rows = load_agent(name, PRINTED), observations(PRINTED)
    actions, state = agent.predict(rows, "kept", np.ones(len(rows), bool))
    assert (agent.batched, state, actions.shape) == (True, "kept", (64, 2))
    assert np.abs(actions).max() <= 1
    singles = [agent.predict(row, episode_start=np.array([True]))[0] for row in rows]
    np.testing.assert_allclose(singles, actions, atol=1e-7)
    copy = pickle.loads(pickle.dumps(agent))
    np.testing.assert_allclose(copy.predict(rows)[0], actions, atol=1e-7)
    assert agent.predict(rows[:0])[0].shape == (0, 2)
    for bad in (rows[0, :3], [np.nan, 0, 0, 0]):
        with pytest.raises(InvalidArgumentError, match="observation"):
            agent.predict(bad)


@pytest.mark.parametrize("disturbed", [False, True])
def test_the_filter_makes_a_reckless_network_safe_on_the_bare_environment(tmp_path, disturbed):
    def named(name):
        return lambda header: header | {"settings": header["settings"] | {"agent": name}}

    settings = {}
    if disturbed:
        box = Polytope.from_bounds([-0.01, -0.01], [0.01, 0.01])
        settings = {"disturbance": box, "disturbance_mode": "vertices"}
    env, rates = gym.make(LIMON, **settings), {}
    for name in ("ppo", "ppo-filtered"):
        path = edited(tmp_path / "a.npz", named(name), bias_2=np.array([1e3]))
        result = evaluate(read_agent(path, env), LIMON, 10, 0, episode_steps=40, **settings)
        rates[name] = result.violation_rate, result.failure_rate
    assert rates["ppo"][0] > 0.5
    assert rates["ppo-filtered"] == (0, 0)


def test_a_filtered_agent_covers_the_states_that_can_be_saved():
    agent = load_agent("ppo-filtered", PRINTED)
    assert agent.covers([[-4.9, 0.96], [4.9, 0.96], [5.1, -0.5]]).tolist() == [True, False, False]
    assert agent.covers([0, 0]) is True


def test_the_file_means_what_the_manual_says():
    rows = observations(LIMON)
    with np.load(SAMPLE) as file:
        errors = np.arcsinh((rows[:, :2] - rows[:, 2:]) / file["error_scale"]) / 2
        values = np.c_[(rows - file["centre"]) / file["scale"], errors]
        for layer in range(2):
            values = np.tanh(values @ file[f"weights_{layer}"] + file[f"bias_{layer}"])
        gain = json.loads(file["header"].tobytes())["network"]["gain"]
        expected = (gain * (values @ file["weights_2"] + file["bias_2"])).clip(-1, 1)
    np.testing.assert_allclose(load_agent("ppo", LIMON).predict(rows)[0], expected, atol=1e-12)


@pytest.mark.parametrize("name", ["DoubleIntegrator", "CSTR", "AFTI16", "OscillatingMasses"])
def test_features_have_unit_size_whatever_the_units(name):
    envs = gym.make_vec(f"setpoint_gym/{name}-v0", 32)
    plant = envs.unwrapped.plant
    features = Features.of(plant, 20.0)(envs.reset(seed=0)[0])
    assert np.abs(features).max() < 4
    assert features[:, : plant.n_states].std(axis=0).min() > 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dqn", LIMON), "name must be one of"),
        (("ppo", "Nothing-v0"), "unknown environment"),
        (("ppo", "Linear-v0"), "no ppo agent is shipped"),
        (("ppo", LIMON, 3), "seeds 0, 1, 2"),
        (("ppo", LIMON, True), "seed must be an integer"),
    ],
)
def test_load_agent_explains_what_it_lacks(arguments, message):
    with pytest.raises(InvalidArgumentError, match=message):
        load_agent(*arguments)


def test_an_agent_is_for_its_own_plant():
    assert shipped_seeds("sac", "Linear-v0") == ()
    with pytest.raises(InvalidArgumentError, match=r"another plant.*its B differs"):
        load_agent("ppo", PRINTED, env=gym.make(TRANSPOSED))
    plant = gym.make(LIMON).unwrapped.plant
    A, B, X, U = plant.A, plant.B, plant.state_set, plant.input_set
    for part, other in {
        "A": Plant(A * 1.000001, B, X, U),
        "state set": Plant(A, B, X * 1.01, U),
        "input set": Plant(A, B, X, U * 0.99),
    }.items():
        with pytest.raises(InvalidArgumentError, match=f"its {part} differs"):
            read_agent(SAMPLE, gym.make("setpoint_gym/Linear-v0", plant=other))
    same = Plant(A, B, Polytope.from_vertices(X.vertices), U)
    assert read_agent(SAMPLE, gym.make("setpoint_gym/Linear-v0", plant=same)).plant is same


def test_read_agent_takes_a_folder(tmp_path):
    env = gym.make(LIMON)
    with pytest.raises(InvalidArgumentError, match=r"holds no agent\.npz"):
        read_agent(tmp_path, env)
    with pytest.raises(InvalidArgumentError, match="there is no agent file"):
        read_agent(tmp_path / "agent.npz", env)
    shutil.copy(SAMPLE, tmp_path / "agent.npz")
    assert read_agent(str(tmp_path), env).settings == load_agent("ppo", LIMON).settings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": lambda header: header | {"version": 4}}, "version 4.*upgrade"),
        ({"header": lambda header: header | {"format": "other"}}, "not a setpoint-gym agent"),
        ({"header": lambda header: [header]}, "not a setpoint-gym agent"),
        ({"header": lambda header: header | {"settings": {"agent": "dqn"}}}, "damaged: agent"),
        ({"weights_1": None}, "damaged: 'weights_1' is missing"),
        ({"weights_1": np.zeros((3, 3))}, "damaged: weights_1 has shape"),
        ({"bias_2": np.array([np.nan])}, "damaged: bias_2.*finite"),
        ({"scale": np.zeros(4)}, "damaged: .*positive"),
        ({"bias_2": np.array([{}], dtype=object)}, "damaged: Object arrays"),
    ],
)
def test_an_edited_file_is_refused(tmp_path, changes, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read_agent(edited(tmp_path / "agent.npz", **changes), gym.make(LIMON))


def test_foreign_cut_and_corrupted_files_are_refused(tmp_path):
    env, path, whole = gym.make(LIMON), tmp_path / "agent.npz", SAMPLE.read_bytes()
    other = io.BytesIO()
    with zipfile.ZipFile(other, "w") as archive:
        archive.writestr("policy.pth", b"")
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content, message in [
        (b"", "not a setpoint-gym agent"),
        (pickle.dumps({}), "not a setpoint-gym agent"),
        (other.getvalue(), "not a setpoint-gym agent"),
        (whole[:-100], "damaged"),
        (flipped, "damaged: Bad CRC"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InvalidArgumentError, match=message):
            read_agent(path, env)
