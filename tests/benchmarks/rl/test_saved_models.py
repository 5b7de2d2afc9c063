"""A saved model acts as it did in training, or the table says that it may not."""

from pathlib import Path

import numpy as np
import pytest
from env_helpers import make

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._policies import chosen_policies
from setpoint_gym.benchmarks._scoring import EnvChoice

pytestmark = pytest.mark.extra
SHORT = {"episodes": 2, "episode_steps": 3}
ON_POLICY = {"n_steps": 8, "batch_size": 8}
OFF_POLICY = {"buffer_size": 20}
SETTINGS = {
    "PPO": ON_POLICY | {"n_epochs": 1},
    "A2C": {},
    "SAC": OFF_POLICY,
    "TD3": OFF_POLICY,
    "DDPG": OFF_POLICY,
    "ARS": {"n_delta": 1, "zero_policy": False},
    "TRPO": ON_POLICY,
    "TQC": OFF_POLICY,
    "CrossQ": OFF_POLICY,
    "RecurrentPPO": ON_POLICY | {"n_epochs": 1},
}
both_families = pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copies(normalised, dtype=np.float64, name="CSTR"):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    envs = DummyVecEnv([lambda: make(name, dtype=dtype, max_episode_steps=20)])
    return VecNormalize(envs) if normalised else envs


def trained(algorithm, envs, seed=0, own_policy=False):
    import sb3_contrib
    import stable_baselines3

    kind = getattr(stable_baselines3, algorithm, None) or getattr(sb3_contrib, algorithm)
    policy = kind.policy_aliases["MlpLstmPolicy" if algorithm == "RecurrentPPO" else "MlpPolicy"]
    if own_policy:
        policy = type("Mine", (policy,), {"__module__": "__main__"})
    small = {"policy_kwargs": {"net_arch": [4]}, "seed": seed}
    return kind(policy, envs, **small, **SETTINGS[algorithm]).learn(8)


def loaded(text, name="CSTR"):
    """The policy that `--policy text` gives."""
    choice = EnvChoice.of(name, {})
    (source,) = chosen_policies(["lqr", text], [choice])[-1].sources
    return source.maker(choice)(choice.make())


def acts_as(policy, model, normaliser=None):
    observation = make("CSTR").reset(seed=1)[0]
    seen = observation if normaliser is None else normaliser.normalize_obs(observation)
    expected = model.predict(seen, deterministic=True)[0]
    return np.array_equal(policy.predict(observation)[0], expected)


@pytest.mark.parametrize("algorithm", SETTINGS)
@pytest.mark.parametrize("own_policy", [False, True])
def test_every_algorithm_loads_behind_its_statistics(algorithm, own_policy):
    model = trained(algorithm, envs := copies(normalised=True), own_policy=own_policy)
    model.save("model")
    envs.save("model_vecnormalize.pkl")
    assert acts_as(loaded("model.zip"), model, envs)
    assert not acts_as(loaded("model.zip"), model)


def test_a_name_with_a_dot_needs_no_suffix(capsys):
    models = {}
    for seed, name in enumerate(("ppo_gamma0.95", "ppo_gamma0.99")):
        models[name] = trained("PPO", envs := copies(normalised=True), seed)
        models[name].save(name)
        envs.reset()  # as an evaluation does, after which only the name tells
        envs.save(f"{name}_vecnormalize.pkl")
    for name, model in models.items():
        assert acts_as(loaded(f"mine={name}"), model, model.env)
    assert main(["simulate", "CSTR", "--steps", "2", "--policy", "ppo_gamma0.95"]) == 0
    assert "ppo_gamma0.95_vecnormalize.pkl, by its name alone" in capsys.readouterr().out


@both_families
@both_dtypes
def test_a_leftover_file_is_not_put_before_a_model_of_raw_observations(algorithm, dtype):
    trained(algorithm, copies(True, dtype)).env.save("model_vecnormalize.pkl")
    model = trained(algorithm, copies(False, dtype))
    model.save("model")
    policy = loaded("model.zip")
    assert acts_as(policy, model)
    assert "model_vecnormalize.pkl is unused" in policy.remark


@both_dtypes
def test_an_off_policy_model_finds_its_statistics_after_set_env(dtype):
    trained("SAC", copies(True, dtype), seed=1).env.save("another_normaliser.pkl")
    model = trained("SAC", envs := copies(True, dtype))
    model.set_env(envs)
    model.save("model")
    envs.save("vec_normalize.pkl")
    assert acts_as(loaded("model.zip"), model, envs)


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("file", [None, "vec_normalize.pkl", "model_vecnormalize.pkl"])
def test_where_the_files_cannot_tell_that_is_said(normalised, file):
    model = trained("SAC", envs := copies(normalised))
    model.set_env(envs)
    model.save("model")
    if file:
        trained("SAC", copies(normalised=True), seed=1).env.save(file)
    remark = loaded("model.zip").remark
    assert "does not tell whether it was trained behind VecNormalize" in remark
    assert (file or "raw observations") in remark


def test_an_entry_that_is_always_zero_does_not_pass_for_a_raw_observation():
    model = trained("SAC", copies(True, np.float32, "CartPoleNonlinear"))
    assert (model._last_obs == 0).any()
    model.save("model")
    assert "does not tell whether" in loaded("model.zip", "CartPoleNonlinear").remark


def test_a_normaliser_of_rewards_alone_needs_no_file():
    from stable_baselines3.common.vec_env import VecNormalize

    model = trained("PPO", VecNormalize(copies(False), norm_obs=False))
    model.save("model")
    assert acts_as(loaded("model.zip"), model)


def test_evaluate_warns_of_observations_that_may_be_the_wrong_ones():
    raw = trained("PPO", copies(normalised=False))
    raw.set_env(copies(normalised=True))
    with pytest.warns(UserWarning, match="trained on raw observations"):
        evaluate(raw, "CSTR", **SHORT)
    moved = trained("SAC", copies(normalised=True))
    moved.set_env(copies(normalised=False))
    with pytest.warns(UserWarning, match="does not tell whether"):
        warned = evaluate(moved, "CSTR", **SHORT)
    assert evaluate(moved.policy, "CSTR", **SHORT).phi == warned.phi


def test_a_damaged_model_is_refused_by_name(capsys):
    trained("A2C", copies(normalised=False)).save("a2c_0.5")
    Path("a2c_0.5").write_bytes(Path("a2c_0.5").read_bytes()[:-100])
    assert main(["bench", "--env", "CSTR", "--policy", "a2c_0.5"]) == 2
    assert "a2c_0.5" in capsys.readouterr().err
