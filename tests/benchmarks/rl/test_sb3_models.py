"""Models and vector environments of Stable-Baselines3."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make, make_vec

from setpoint_gym.benchmarks import assert_safe, assert_tracks, evaluate, stress
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._scoring import SavedModel
from setpoint_gym.controllers import LQR
from setpoint_gym.sets import InvalidArgumentError

pytestmark = pytest.mark.extra
SHORT = {"episodes": 3, "episode_steps": 10}


def adapted(mode=None, **settings):
    from setpoint_gym.benchmarks import SB3VecEnv

    same_step = {"autoreset_mode": "SameStep"}
    if mode is not None:
        same_step = {"vectorization_mode": mode, "vector_kwargs": same_step}
    return SB3VecEnv(make_vec("CSTR", 2, **same_step, **settings))


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_a_model_is_scored_through_its_normaliser(algorithm, tmp_path):
    import stable_baselines3
    from stable_baselines3.common.vec_env import VecNormalize

    kind = getattr(stable_baselines3, algorithm)
    small = {"n_steps": 8, "batch_size": 16} if algorithm == "PPO" else {"buffer_size": 100}
    normaliser = VecNormalize(adapted())
    model = kind("MlpPolicy", normaliser, seed=0, **small).learn(16)
    by_hand = evaluate(
        lambda observation: model.predict(
            normaliser.normalize_obs(observation), deterministic=True
        )[0],
        "CSTR",
        **SHORT,
    )
    assert np.array_equal(evaluate(model, "CSTR", **SHORT).scores, by_hand.scores)
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="trained behind VecNormalize"):
        assert evaluate(kind.load(tmp_path / "model"), "CSTR", **SHORT).phi != by_hand.phi
    with pytest.raises(InvalidArgumentError, match="save its own as model_vecnormalize"):
        evaluate(tmp_path / "model.zip", "CSTR", **SHORT)
    normaliser.save(tmp_path / "model_vecnormalize.pkl")
    for env in ({}, {"wrappers": [gym.Wrapper]}):
        from_file = evaluate(tmp_path / "model.zip", "CSTR", **SHORT, **env)
        assert from_file.scores == pytest.approx(by_hand.scores)
    with pytest.raises(InvalidArgumentError, match="VecNormalize changes the observations"):
        LQR.from_env(normaliser).predict(normaliser.reset())

    kind("MlpPolicy", VecNormalize(adapted(), norm_obs=False), **small).learn(16).save(
        tmp_path / "raw"
    )
    assert evaluate(kind.load(tmp_path / "raw"), "CSTR", **SHORT).phi > 0


def test_a_model_that_was_trained_behind_a_gymnasium_wrapper():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.wrappers.RescaleAction(make("CSTR"), np.zeros(2), np.ones(2)))
    with pytest.warns(UserWarning, match="action_space is not the environment's"):
        evaluate(model, "CSTR", **SHORT)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_separate_copies_have_attributes_and_options_of_their_own(mode):
    envs, native = adapted(mode), adapted()
    assert envs.get_attr("horizon") == [5, 5]
    envs.set_attr("note", "both")
    envs.set_attr("note", "second", [1])
    assert envs.get_attr("note") == ["both", "second"]
    assert envs.env_method("get_wrapper_attr", "note") == ["both", "second"]
    states = native.reset()[:, :3]
    for each in (envs, native):
        each.seed(3)
        each.set_options([{"state": state} for state in states])
    assert np.array_equal(observations := envs.reset(), native.reset())
    assert np.array_equal(observations[:, :3], states)
    envs.close()


def test_a_training_that_cannot_fit_in_memory_is_refused(tmp_path, capsys):
    flags = ["--env", "Crazyflie", "--out", str(tmp_path / "run"), "--set", "copies=65536"]
    assert main(["train", *flags, "episode_steps=100000"]) == 2
    assert "copies × episode_steps is too large" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
@pytest.mark.usefixtures("no_figures")
def test_bench_loads_a_saved_model_with_its_own_statistics(
    algorithm, tmp_path, monkeypatch, capsys
):
    import stable_baselines3
    from stable_baselines3.common.vec_env import VecNormalize

    monkeypatch.chdir(tmp_path)
    kind = getattr(stable_baselines3, algorithm)
    small = {"n_steps": 8, "batch_size": 16} if algorithm == "PPO" else {"buffer_size": 100}
    models = [kind("MlpPolicy", VecNormalize(adapted()), seed=s, **small).learn(16) for s in (0, 1)]
    models[1].save("model")
    flags = ["bench", "--env", "CSTR", "--episodes", "3", "--episode-steps", "10"]
    flags += ["--edge-episodes", "0", "--policy"]
    assert main([*flags, "feedforward", "model.zip"]) == 1
    assert "model_vecnormalize.pkl" in capsys.readouterr().out
    for number, model in enumerate(models):
        model.get_vec_normalize_env().save(f"stats{number}.pkl")
    assert main([*flags, "feedforward", "model.zip", "--out", "out"]) == 0
    (found,) = json.loads(Path("out/results.json").read_text())["environments"]
    assert found["policies"][1]["rl"]
    assert found["policies"][1]["phi"]["mean"] == pytest.approx(
        evaluate(models[1], "CSTR", **SHORT).phi
    )
    assert "stats1.pkl" in found["problems"][0]
    Path("other.zip").write_text("no model")
    assert main([*flags, "other.zip"]) == 2


def test_statistics_that_were_saved_at_another_step_are_called_a_guess(tmp_path):
    from stable_baselines3 import SAC
    from stable_baselines3.common.vec_env import VecNormalize

    from setpoint_gym.benchmarks import SB3VecEnv

    def remark(name):
        return SavedModel(tmp_path / name, make("CSTROutput"), batched=True).remark

    def trained(wrap):
        envs = make_vec("CSTROutput", 2, autoreset_mode="SameStep", dtype=np.float32)
        return SAC("MlpPolicy", wrap(SB3VecEnv(envs)), buffer_size=100, seed=0).learn(16)

    trained(lambda envs: envs).save(tmp_path / "raw")
    model = trained(VecNormalize)
    model.save(tmp_path / "best")
    assert "does not tell whether" in remark("best.zip")
    model.learn(16, reset_num_timesteps=False)
    model.get_vec_normalize_env().save(tmp_path / "vec_normalize.pkl")
    (tmp_path / "training_stats.pkl").write_text("something else")
    assert "vec_normalize.pkl. That is a guess" in remark("best.zip")
    assert remark("raw.zip") is None
    for search in (stress, assert_safe, assert_tracks):
        with pytest.raises(UserWarning, match="That is a guess"):  # the tests raise warnings
            search(tmp_path / "best.zip", "CSTROutput")
    (tmp_path / "best_vecnormalize.pkl").write_text("cut short")
    with pytest.raises(InvalidArgumentError, match=r"cannot load .*best_vecnormalize\.pkl"):
        remark("best.zip")
