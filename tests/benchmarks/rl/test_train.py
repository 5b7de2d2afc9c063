"""Training, and the environments and controllers under Stable-Baselines3."""

import csv
import shlex
import sys
from dataclasses import asdict

import gymnasium as gym
import numpy as np
import pytest

from setpoint_gym import benchmarks
from setpoint_gym.benchmarks import evaluate, load_agent, read_agent
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._rl import training as _training
from setpoint_gym.benchmarks._rl.agents import AGENT_NAMES, shipped_seeds, write_agent
from setpoint_gym.benchmarks._rl.curve import VALIDATION_SEED
from setpoint_gym.benchmarks._rl.recipe import recipe_for
from setpoint_gym.benchmarks._scoring.environment import EnvChoice
from setpoint_gym.controllers import (
    AgileMPC,
    LayeredMPC,
    SafetyFilter,
    TrackingMPC,
    VectorSafetyFilter,
)
from setpoint_gym.envs._registry import OUTPUT_IDS, PAPER_IDS, UNCERTAIN_IDS
from setpoint_gym.envs._task import true_states_and_setpoints
from setpoint_gym.sets import InvalidArgumentError

pytestmark = pytest.mark.extra

PRINTED, TRANSPOSED, LIMON = PAPER_IDS
SMALL = "steps=384 rounds=3 copies=16 episode_steps=8 width=16 batch_size=64 validation_episodes=4"


def small(agent):
    """SAC's buffer is one that wraps round before the second checkpoint."""
    return SMALL.split() + (["updates=1", "buffer_size=208"] if agent.startswith("sac") else [])


def train(out, agent="ppo", *more, env="LimonUnstable"):
    flags = ["--env", env, "--episode-steps", "20", "--agent", agent, "--out", str(out)]
    return main(["train", *flags, "--set", *small(agent), *more])


def contents(folder):
    with np.load(folder / "agent.npz") as file:
        return {name: array.tobytes() for name, array in file.items()}


def curve(folder):
    with (folder / "curve.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


@pytest.fixture
def no_picture(monkeypatch):
    """A training does not draw its curve, and does not score the MPC that the picture shows."""
    monkeypatch.setattr(_training, "mpc_score", lambda *arguments: None)
    monkeypatch.setattr(_training, "draw_curve", lambda *arguments: None)


def interrupt(out, agent, round_number):
    """A training that is stopped at the end of a round, before its checkpoint."""
    validate, calls = _training.validate, iter(range(round_number))

    def stopping(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return validate(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_training, "validate", stopping)
        assert train(out, agent) == 130


def adapted(env_id, count, filtered=False, **settings):
    envs = gym.make_vec(env_id, count, autoreset_mode="SameStep", **settings)
    return benchmarks.SB3VecEnv(VectorSafetyFilter(envs) if filtered else envs)


@pytest.mark.parametrize(
    ("name", "history", "settings"),
    [
        ("ppo", 0, {}),
        ("sac", 0, {}),
        ("ppo", 3, {"uncertainty": {"load": 0.1}}),
        ("sac", 2, {"uncertainty": {"noise": 0.01}, "observe": "output"}),
        ("residual", 2, {"uncertainty": {"load": 0.03}}),
    ],
)
@pytest.mark.usefixtures("rough_tuning")
def test_an_exported_agent_acts_as_its_model(tmp_path, name, history, settings):
    from setpoint_gym.benchmarks._rl.learner import Learner

    recipe = recipe_for(name, [*small(name), "learning_rate=0.02", f"history={history}"])
    learner = Learner(EnvChoice.of(PRINTED, settings), recipe, 0, name)
    learner.train_round(0, lambda steps: None)
    env = gym.make(PRINTED, **settings)
    write_agent(tmp_path / "agent.npz", learner.network(), {"agent": name}, env.unwrapped.plant)
    agent = read_agent(tmp_path, env)

    # The model drives the training environment, and the agent a bare one, into a second episode.
    limit = {"autoreset_mode": "SameStep", "max_episode_steps": recipe.episode_steps}
    bare = gym.make_vec(PRINTED, recipe.copies, **limit, **settings)
    observations, _ = bare.reset(seed=5)
    learner.view.seed(5)
    features, starts = learner.view.reset(), None
    for _ in range(recipe.episode_steps + 3):
        actions, _ = agent.predict(observations, episode_start=starts)
        observations, _, terminated, truncated, info = bare.step(actions)
        starts = terminated | truncated
        features = learner.view.step(learner.model.predict(features, deterministic=True)[0])[0]
        np.testing.assert_allclose(
            true_states_and_setpoints(learner.view.envs), true_states_and_setpoints(bare), atol=1e-5
        )
        assert info["input"].std() > 1e-3


@pytest.mark.parametrize("agent", ["ppo", "sac", "ppo-filtered", "residual"])
def test_a_resumed_training_repeats_an_unbroken_one(tmp_path, agent, no_picture, capsys):
    assert train(tmp_path / "whole", agent) == 0
    interrupt(tmp_path / "broken", agent, 2)
    assert curve(tmp_path / "broken") == curve(tmp_path / "whole")[:2]
    assert train(tmp_path / "broken", agent, "--resume") == 0
    assert "Resuming from step 256" in capsys.readouterr().err
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")
    # The comparison saw the last round: in its weights, or else in a score of its own.
    *earlier, last = (point["phi"] for point in curve(tmp_path / "whole"))
    assert last <= min(earlier) or last not in earlier


def test_a_resumed_training_keeps_the_defaults_that_it_began_with(
    tmp_path, no_picture, monkeypatch
):
    from setpoint_gym.benchmarks._rl import learner

    assert train(tmp_path / "whole", "residual") == 0
    interrupt(tmp_path / "broken", "residual", 1)
    advisor_for, features_of = learner.advisor_for, learner.Features.of

    def another_advisor(envs):
        return {"tuning": advisor_for(envs)["tuning"] | {"horizon": 2}}

    monkeypatch.setattr(learner, "advisor_for", another_advisor)
    monkeypatch.setattr(learner.Features, "of", lambda plant, _, how: features_of(plant, 3, how))
    assert train(tmp_path / "broken", "residual", "--resume") == 0
    assert curve(tmp_path / "broken") == curve(tmp_path / "whole")


def test_the_recorded_command_repeats_a_training_and_the_seed_matters(tmp_path, no_picture):
    assert train(tmp_path / "a", "ppo", "--seed", "3", "--setpoints", "fixed") == 0
    command = read_agent(tmp_path / "a", gym.make(LIMON)).settings["command"]
    words = shlex.split(command)[1:]
    assert main([*words, "--out", str(tmp_path / "b")]) == 0
    assert main([*words, "--out", str(tmp_path / "c"), "--seed", "4"]) == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert contents(tmp_path / "a")["weights_0"] != contents(tmp_path / "c")["weights_0"]


@pytest.mark.parametrize("name", AGENT_NAMES)
def test_the_commands_of_the_shipped_agents_still_mean_their_settings(name):
    env_ids = [each for each in PAPER_IDS + OUTPUT_IDS + UNCERTAIN_IDS if shipped_seeds(name, each)]
    assert env_ids
    for env_id in env_ids:
        settings = load_agent(name, env_id).settings
        words = shlex.split(settings["command"])
        recipe = asdict(recipe_for(name, words[words.index("--set") + 1 :]))
        assert recipe == {"history": 0} | settings["recipe"]
        assert all(
            load_agent(name, env_id, s).settings["recipe"] == settings["recipe"] for s in (1, 2)
        )


@pytest.mark.parametrize(
    ("agent", "budget"),
    [
        ("ppo", "steps=30000 batch_size=256"),
        ("sac", "steps=12000 copies=32 updates=1 batch_size=128"),
    ],
)
def test_a_short_training_learns(tmp_path, monkeypatch, capsys, agent, budget):
    monkeypatch.chdir(tmp_path)
    settings = f"copies=64 episode_steps=16 width=32 rounds=4 validation_episodes=50 {budget}"
    flags = f"--env LimonUnstable --episode-steps 50 --agent {agent} --set {settings}"
    assert main(["train", *flags.split()]) == 0
    folder = tmp_path / "runs" / f"LimonUnstable-v0_{agent}_0"
    assert {path.name for path in folder.iterdir()} == {"agent.npz", "curve.csv", "curve.png"}
    assert (folder / "curve.png").read_bytes().startswith(b"\x89PNG")
    points, trained = curve(folder), read_agent(folder, gym.make(LIMON))
    violations = int(points[-1]["training_violations"])
    assert violations > 0
    assert f"with {violations:,} violations" in capsys.readouterr().out

    idle = evaluate(lambda _: np.zeros(1), LIMON, 10, 0, episode_steps=50)
    assert evaluate(trained, LIMON, 50, 0, episode_steps=50).phi < idle.phi / 2
    choice = EnvChoice.of(LIMON, {"episode_steps": 50})
    assert _training.validate(trained, choice, 50)[0] == min(point["phi"] for point in points)


def test_progress_shows_while_every_episode_fails_and_the_curve_has_an_mpc(
    tmp_path, monkeypatch, capsys
):
    drawn = []
    monkeypatch.setattr(_training, "draw_curve", lambda *arguments: drawn.extend(arguments))
    assert train(tmp_path, "ppo", "--episode-steps", "100", env="BallAndPlateOutput") == 0
    last = curve(tmp_path)[-1]
    assert last["violation_rate"] == 1 > last["survival"] > 0
    assert f"all episodes fail, {last['survival']:.0%} of the way" in capsys.readouterr().err
    choice = EnvChoice.of("BallAndPlateOutput", {"episode_steps": 100})
    mpc = _training.validate(AgileMPC.from_env(choice.make()), choice, 4)[0]
    assert drawn[-1] == ("AgileMPC", pytest.approx(mpc))


@pytest.mark.parametrize("env_id", PAPER_IDS)
def test_a_whole_filtered_training_has_no_violation(tmp_path, env_id, no_picture):
    counts = {}
    for agent in ("ppo", "ppo-filtered"):
        more = ["steps=4096", "episode_steps=64", "copies=32", "batch_size=1024"]
        assert train(tmp_path / agent, agent, *more, env=env_id) == 0
        counts[agent] = curve(tmp_path / agent)[-1]["training_violations"]
    assert counts["ppo"] > 10
    assert counts["ppo-filtered"] == 0


@pytest.mark.parametrize(("env", "agent"), [("CSTR", "sac-filtered"), ("OscillatingMasses", "ppo")])
def test_larger_plants_train(tmp_path, env, agent, no_picture):
    assert train(tmp_path, agent, "steps=128", env=env) == 0
    made = gym.make(f"setpoint_gym/{env}-v0")
    assert read_agent(tmp_path, made).predict(made.reset(seed=0)[0])[0] in made.action_space


def test_no_run_is_overwritten(tmp_path, no_picture, capsys):
    def refused(message, *more, out=tmp_path, **options):
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        assert train(out, *more, **options) == 2
        assert message in capsys.readouterr().err
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

    (tmp_path / "notes.txt").write_text("mine")
    refused("holds other files", "ppo", "--resume")
    refused("is a file", out=tmp_path / "notes.txt")
    (tmp_path / "notes.txt").unlink()

    interrupt(tmp_path, "ppo", 0)
    refused("add --resume")
    (tmp_path / "checkpoint.npz").unlink()
    interrupt(tmp_path, "ppo", 1)
    with pytest.raises(InvalidArgumentError, match="unfinished"):
        read_agent(tmp_path, gym.make(LIMON))
    refused("add --resume")
    refused("seed 0 (not 1)", "ppo", "--resume", "--seed", "1")
    refused("agent ppo (not sac)", "sac", "--resume")
    refused("width=16 (not 8)", "ppo", "width=8", "--resume")
    refused("other environment flags", "ppo", "--resume", env=PRINTED)
    whole = (tmp_path / "checkpoint.npz").read_bytes()
    (tmp_path / "checkpoint.npz").write_bytes(whole[:-50])
    refused("is damaged", "ppo", "--resume")
    (tmp_path / "checkpoint.npz").write_bytes(whole)

    assert train(tmp_path, "ppo", "--resume") == 0
    refused("already holds a trained agent")
    refused("seed 0 (not 1)", "ppo", "--resume", "--seed", "1")
    assert train(tmp_path, "ppo", "--resume") == 0
    assert "already finished" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "takes one environment"),
        ("--env LimonUnstable DoubleIntegrator", "takes one environment"),
        ("--env LimonUnstable --seed -1", "--seed must be at least 0"),
        ("--env LimonUnstable --observe output", "an agent needs memory"),
        ("--env CSTRNonlinear --agent ppo-filtered", "only where that is exact"),
        ("--env LimonUnstable --steps 0", "steps must be at least 1"),
        ("--env LimonUnstable --set tau=0.1", "ppo has steps, rounds"),
        ("--env LimonUnstable --set width=1.5", "width must be an integer"),
        ("--env LimonUnstable --set gamma=nan", "gamma must be a finite number"),
        ("--env LimonUnstable --set activation=gelu", "activation must be one of"),
        ("--env LimonUnstable --set copies=3 episode_steps=3 batch_size=2", "batch_size must"),
    ],
)
def test_bad_flags_fail_before_anything_is_written(tmp_path, capsys, flags, message):
    assert main(["train", "--out", str(tmp_path / "run"), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3.common.vec_env.base_vec_env", None)
    monkeypatch.delitem(sys.modules, "setpoint_gym.benchmarks._rl.sb3", raising=False)
    assert train(tmp_path / "run") == 2
    assert "pip install '.[rl]'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("filtered", [False, True])
def test_the_adapter_matches_dummy_vec_env(filtered):
    from stable_baselines3.common.vec_env import DummyVecEnv

    def single():
        env = gym.make(LIMON, max_episode_steps=4, violation_penalty=1e4)
        return SafetyFilter(env) if filtered else env

    ours = adapted(LIMON, 8, filtered, max_episode_steps=4, violation_penalty=1e4)
    theirs = DummyVecEnv([single] * 8)
    for envs in (ours, theirs):
        envs.seed(3)
        envs.set_options([{"state": [0.1 * index, 0.0]} for index in range(8)])
    np.testing.assert_allclose(ours.reset(), theirs.reset(), atol=1e-12)
    endings, ages = set(), np.zeros(8)
    for actions in np.random.default_rng(0).choice([-1.0, 1.0], (60, 8, 1)):
        (*got, infos), (*expected, references) = ours.step(actions), theirs.step(actions)
        for one, other in zip(got, expected, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-7)
        ages += 1
        for info, reference, age in zip(infos, references, ages, strict=True):
            assert info.keys() == reference.keys()
            for key, value in reference.items():
                np.testing.assert_allclose(info[key], value, atol=1e-7, err_msg=key)
            if "terminal_observation" in info:
                endings.add((info["cost"], age == 4, info["TimeLimit.truncated"]))
        ages[got[2]] = 0
    violations = {(1.0, False, False), (1.0, True, False)}
    assert endings == {(0.0, True, True)} | (set() if filtered else violations)
    np.testing.assert_allclose(ours.reset(), theirs.reset(), atol=1e-12)


def test_the_adapter_shows_attributes_and_refuses_what_it_cannot_do():
    envs = adapted(LIMON, 3, filtered=True)
    assert envs.get_attr("horizon", [0, 2]) == [5, 5]
    assert envs.env_is_wrapped(VectorSafetyFilter) == [True] * 3
    assert not envs.has_attr("nothing")
    envs.set_attr("note", 1)
    assert envs.get_attr("note") == [1] * 3
    with pytest.raises(InvalidArgumentError, match="indices"):
        envs.set_attr("note", 2, indices=0)
    envs.set_options({"schedule": {0: [0.0, 0.0]}})
    assert not envs.reset()[:, 2:].any()
    envs.set_options([{"schedule": {step: [0.0, 0.0]}} for step in range(3)])
    with pytest.raises(InvalidArgumentError, match="same schedule"):
        envs.reset()
    with pytest.raises(InvalidArgumentError, match="SameStep"):
        benchmarks.SB3VecEnv(gym.make_vec(LIMON, 2))
    with pytest.raises(InvalidArgumentError, match="make_vec"):
        benchmarks.SB3VecEnv(gym.make(LIMON))


@pytest.mark.parametrize("env_id", PAPER_IDS)
def test_check_env_only_advises_float32(env_id):
    from stable_baselines3.common.env_checker import check_env

    for env in (gym.make(env_id), SafetyFilter(gym.make(env_id))):
        with pytest.warns(UserWarning, match="float32") as caught:
            check_env(env)
        assert len(caught) == 1


@pytest.mark.parametrize("controller", [LayeredMPC, TrackingMPC])
def test_evaluate_policy_gives_the_return_of_a_plain_loop(controller):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecMonitor

    settings = {"max_episode_steps": 20}
    overrides = {"horizon": None} if controller is TrackingMPC else {}
    env, expected = gym.make(LIMON, **settings), [0.0, 0.0]
    for index in range(2):
        policy, (observation, _) = controller.from_env(env, **overrides), env.reset(seed=7 + index)
        for _ in range(20):
            observation, reward, *_ = env.step(policy.predict(observation)[0])
            expected[index] += reward
    for envs in (
        make_vec_env(LIMON, 2, env_kwargs=settings),
        VecMonitor(adapted(LIMON, 2, **settings)),
    ):
        envs.seed(7)
        policy = controller.from_env(envs, **overrides)
        returns, lengths = evaluate_policy(policy, envs, 2, return_episode_rewards=True)
        np.testing.assert_allclose(returns, expected, rtol=1e-5)
        assert lengths == [20, 20]


def test_survival_counts_the_steps_inside_where_episodes_go_on():
    settings = {"episode_steps": 30, "on_violation": "continue"}
    env = gym.make(PRINTED, **settings)
    env.reset(seed=VALIDATION_SEED)
    costs = [env.step(np.ones(2))[4]["cost"] for _ in range(30)]
    *_, survival = _training.validate(lambda _: np.ones(2), EnvChoice.of(PRINTED, settings), 1)
    assert 0 < survival == pytest.approx(1 - np.mean(costs))
    assert survival < 1


def test_an_agent_that_is_trained_with_preview_uses_it_and_needs_it(tmp_path, no_picture):
    assert train(tmp_path / "a", "ppo-filtered", "--preview", "3") == 0
    agent = read_agent(tmp_path / "a", env := gym.make(LIMON, preview=3))
    observation = env.reset(seed=0, options={"state": [0, 0], "setpoint": [0, 0]})[0]
    changed = observation + np.eye(10)[-2]
    assert agent.predict(changed)[0] != agent.predict(observation)[0]
    assert "--preview 3" in agent.settings["command"]
    with pytest.raises(InvalidArgumentError, match="needs preview=3"):
        read_agent(tmp_path / "a", gym.make(LIMON))
