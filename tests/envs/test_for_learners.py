"""What RL libraries and constrained RL need of an environment."""

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import LATER, make, make_vec
from gymnasium.utils.env_checker import check_env
from helpers import box

from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.controllers import ActionFilter, AgileMPC, SafetyFilter, VectorSafetyFilter
from setpoint_gym.controllers._feedforward import Feedforward
from setpoint_gym.sets import InvalidArgumentError, Plant

OUTPUT = [name for name in LATER if name.endswith("Output")]
DOUBLING = Plant(2.0, 1.0, box(4), box(1))


@pytest.mark.parametrize("name", OUTPUT)
def test_an_output_task_keeps_the_dynamics_and_needs_feedback(name):
    env, released = make(name).unwrapped, make(name.removesuffix("Output")).unwrapped
    check_env(env, skip_render_check=True)
    np.testing.assert_allclose(env.plant.A, released.plant.A, atol=1e-14)
    np.testing.assert_allclose(env.plant.B, released.plant.B, atol=1e-14)
    assert env.index == "output"
    settings = {"episodes": 2, "episode_steps": 100}
    open_loop = evaluate(Feedforward.from_env(env), name, **settings)
    assert open_loop.phi >= 1.5 * floor(name, **settings).mean()


def test_the_reactor_is_in_absolute_units():
    env = make("CSTROutput")
    env.reset(options={"state": [0.878, 324.5, 0.659]})
    info = env.step(np.zeros(2))[4]
    assert info["state"] == pytest.approx([0.878, 324.5, 0.659])
    assert info["input"] == pytest.approx([300, 0.1])


def clipped_returns(name, policy, **settings):
    """The mean discounted return under CleanRL's usual stack."""
    env = gym.wrappers.NormalizeReward(make(name, **settings), gamma=0.99)
    env, returns = gym.wrappers.ClipReward(env, -10, 10), []
    for seed in range(12):
        observation, rewards, ended = env.reset(seed=seed)[0], [], False
        crashes = seed % 2
        while not ended:
            action = np.ones(2) if crashes else policy(observation)
            observation, reward, terminated, truncated, _ = env.step(action)
            rewards.append(reward)
            ended = terminated or truncated
        assert terminated == crashes
        returns.append(np.polyval(rewards[::-1], 0.99))
    return np.mean(returns[::2]), np.mean(returns[1::2])


def test_with_the_alive_bonus_a_clipped_crash_never_pays():
    def staying_put(name):
        policy = AgileMPC.from_env(make(name))
        centre = policy.plant.equilibrium_for(rest[name])
        return lambda observation: policy.predict(np.r_[observation[:3], centre])[0]

    rest = {"CSTR": [0, 0], "CSTROutput": [0.878, 0.659]}
    staying, crashing = clipped_returns("CSTR", staying_put("CSTR"), violation_penalty=5)
    assert crashing > staying
    for name, settings in (("CSTR", {"alive_bonus": True}), ("CSTROutput", {})):
        staying, crashing = clipped_returns(name, staying_put(name), **settings)
        assert staying > crashing


@pytest.mark.parametrize("uncertainty", [None, {"delay": 0}])
def test_an_episode_can_go_on_beyond_the_constraints(uncertainty):
    settings = {"plant": DOUBLING, "on_violation": "continue", "uncertainty": uncertainty}
    env = make("Linear", **settings)
    env.reset(seed=0, options={"state": [1.5], "setpoint": [0]})
    steps = [env.step([0.0]) for _ in range(5)]
    assert [step[0][0] for step in steps] == pytest.approx([3, 6, 8, 8, 8])
    assert [step[4]["cost"] for step in steps] == [0, 1, 1, 1, 1]
    assert sorted(steps[1][4]["margins"]) == pytest.approx([-0.5, 2.5])
    for observation, reward, terminated, _, info in steps:
        assert observation in env.observation_space
        assert (reward, terminated) == (-info["tracking_error"], False)
    start = {"state": [1.5], "setpoint": [0]}

    class Idle:
        batched = True

        def predict(self, rows):
            return np.zeros((len(rows), 1))

    for policy in (lambda observation: [0.0], Idle()):
        found = evaluate(policy, "Linear", 1, options=start, episode_steps=2, **settings)
        assert (found.outcomes, found.costs.tolist()) == (("violation",), [1])


def test_walls_hold_a_plant_whose_output_alone_is_bounded():
    matrices = {"A": [[1.3, 0.1], [0, 1.2]], "B": [0, 1], "C": [[1, 1]]}
    plant = Plant.from_problem(**matrices, u_min=-1, u_max=1, y_min=-2, y_max=2)
    envs = make_vec("Linear", 2, plant=plant, on_violation="continue")
    envs.reset(seed=0)
    for _ in range(150):
        observations, *_, info = envs.step(np.array([[1.0], [-1.0]]))
    assert info["margins"].min(axis=1) == pytest.approx(-1)
    assert np.abs(observations).max() < 1e3


def test_a_spec_keeps_the_dtype():
    spec = gym.envs.registration.EnvSpec.from_json(make("CSTR", dtype=np.float32).spec.to_json())
    assert gym.make(spec).reset()[0].dtype == np.float32


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(
    "settings", [{"on_violation": "continue"}, {"alive_bonus": True}, {"dtype": np.float32}]
)
def test_copies_step_as_single_environments_do(settings, mode):
    settings = settings | {"max_episode_steps": 9}
    native = make_vec("LimonUnstable", 3, autoreset_mode=mode, **settings)
    singles = make_vec(
        "LimonUnstable",
        3,
        vectorization_mode="sync",
        vector_kwargs={"autoreset_mode": mode},
        **settings,
    )
    assert native.autoreset_mode == singles.autoreset_mode
    assert native.reset(seed=0)[1].keys() == singles.reset(seed=0)[1].keys()
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 3, 1)):
        for ours, theirs in zip(native.step(actions)[:4], singles.step(actions)[:4], strict=True):
            assert ours.dtype == theirs.dtype
            assert np.allclose(ours, theirs)


def test_the_filter_is_as_safe_on_rounded_observations():
    env = SafetyFilter(make("LimonUnstable", dtype=np.float32))
    check_env(env.unwrapped, skip_render_check=True)
    assert env.reset(seed=0)[0].dtype == env.action_space.dtype == np.float32
    assert not any(env.step(np.ones(1, np.float32))[2] for _ in range(100))
    for mode in ("NextStep", "SameStep"):
        settings = {"dtype": "float32", "autoreset_mode": mode, "max_episode_steps": 30}
        (envs := VectorSafetyFilter(make_vec("LimonUnstable", 20, **settings))).reset(seed=0)
        assert not any(envs.step(np.ones((20, 1)))[2].any() for _ in range(70))


def test_the_plain_filter_corrects_as_the_wrapper_does():
    wrapped, bare = SafetyFilter(make("LimonUnstable")), make("LimonUnstable")
    guard, changes = ActionFilter(bare.unwrapped.plant), 0
    observation, _ = wrapped.reset(seed=0)
    for wanted in np.random.default_rng(0).choice([-1.0, 1.0], (100, 1)):
        action, intervened, lost = guard.correct(observation, wanted)
        rows = ActionFilter.from_env(bare).correct([observation[:2]], [wanted])
        observation, _, _, _, info = wrapped.step(wanted)
        assert action == pytest.approx(info["input"]) == rows.action[0]
        assert (intervened, lost) == (info["intervened"], False)
        changes += intervened
    assert changes
    with pytest.raises(InvalidArgumentError, match="shows the state"):
        ActionFilter.from_env(make("QuadrupleTankOutput", observe="output"))


@pytest.mark.parametrize(
    "settings", [{"on_violation": "stop"}, {"dtype": int}, {"dtype": "single!"}, {"alive_bonus": 1}]
)
def test_bad_input(settings):
    with pytest.raises(InvalidArgumentError, match=next(iter(settings))):
        make("LimonUnstable", **settings)


@pytest.mark.extra
@pytest.mark.filterwarnings("ignore::UserWarning")  # Minari asks for an author and the like
@pytest.mark.parametrize("wrap", [lambda env: env, SafetyFilter])
def test_minari_records_the_infos(wrap, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    env = minari.DataCollector(wrap(make("CSTROutput", max_episode_steps=4)), record_infos=True)
    env.reset(seed=0)
    errors = [env.step(np.zeros(2))[4]["tracking_error"] for _ in range(4)]
    data = env.create_dataset("test/reactor-v0")
    env.close()
    assert type(data.recover_environment()) is type(env.env)
    (episode,) = data.iterate_episodes()
    assert episode.infos["tracking_error"].tolist() == [0, *errors]
    assert episode.infos["setpoint_changed"].dtype == bool


@pytest.mark.extra
@pytest.mark.filterwarnings("ignore")  # TorchRL's own
def test_torchrl_steps_single_and_vector_environments():
    import torch
    from torchrl.envs import GymWrapper, check_env_specs, default_info_dict_reader

    class InfoReader(default_info_dict_reader):
        def __call__(self, info, data):
            return super().__call__({key: np.asarray(info[key]) for key in info}, data)

    single = GymWrapper(SafetyFilter(make("CSTROutput", dtype=np.float32)))
    single.auto_register_info_dict(info_dict_reader=InfoReader())
    check_env_specs(single)
    steps = single.rollout(3)
    torch.nn.Linear(6, 1)(steps["observation"])
    assert steps["next", "cost"].shape[0] == len(steps)
    assert steps["next", "intervened"].dtype == torch.bool
    assert (steps["next", "tracking_error"] > 0).all()
    many = GymWrapper(make_vec("LimonUnstable", 3, dtype=np.float32, autoreset_mode="SameStep"))
    GymWrapper(VectorSafetyFilter(make_vec("LimonUnstable", 3, autoreset_mode="SameStep"))).rollout(
        3
    )
    many.set_info_dict_reader(default_info_dict_reader([]))
    assert many.rollout(40, break_when_any_done=False)["next", "terminated"].any()
