"""What a user can observe of the installed package, through its public names alone.

`record.py` stores these observations for a release, and the tests beside it compare them with the
package as it is now.
"""

import argparse
import inspect
import json
from contextlib import contextmanager, suppress
from importlib import import_module, metadata
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from setpoint_gym import controllers
from setpoint_gym.benchmarks import evaluate, load_agent, read_agent
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import Polytope, SetpointGymError

RELEASES = sorted(path for path in Path(__file__).parent.iterdir() if (path / "api.json").exists())
PACKAGES = ("sets", "envs", "controllers", "benchmarks")
COMMANDS = ("bench", "train", "paper", "speed", "inspect", "simulate")
STEPS = 30
EPISODE_STEPS = 12
COPIES = 100

# Small runs whose files are kept. They work in a folder that holds a copy of the plant files.
TRAIN = (
    "train --env LimonUnstable --episode-steps 20 --agent ppo --seed 1 --set steps=384 rounds=3 "
    "copies=16 episode_steps=8 width=8 batch_size=64 validation_episodes=4"
)
TRAIN_WITH_HISTORY = f"{TRAIN} history=2"
SIMULATE = "simulate oven.toml --policy feedforward --steps 12"
BENCH = "bench --env LimonUnstable --plant crane.toml --episodes 3 --episode-steps 10 "
BENCH += "--policy layered lqr ppo"
PAPER = "paper --episodes 2 --episode-steps 10"


def run(command):
    """The exit status of the installed `setpoint-gym`."""
    (script,) = metadata.entry_points(group="console_scripts", name="setpoint-gym")
    return script.load()(command.split())


def public_names():
    """Every exported name and public member, with its parameters, and each class's bases."""
    found = {}
    for package in PACKAGES:
        module = import_module(f"setpoint_gym.{package}")
        for name in [*module.__all__, *(["SB3VecEnv"] if package == "benchmarks" else [])]:
            found |= _described(f"{package}.{name}", getattr(module, name))
    for name in ("ppo", "ppo-filtered"):
        agent = _described(f"agent {name}", type(load_agent(name, "LimonUnstable-v0")))
        found |= {key: value for key, value in agent.items() if "." in key}
    return found


def _described(name, value):
    found = {name: {"parameters": _parameters(value)}}
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("setpoint_gym")]
        found[name]["bases"] = [base.__name__ for base in value.__mro__[1:] if _is_public(base)]
        for base in ours:
            for member in [*vars(base), *vars(base).get("__annotations__", ())]:
                if not member.startswith("_") or member in _OPERATORS:
                    parameters = _parameters(getattr(value, member, None))
                    found[f"{name}.{member}"] = {"parameters": parameters}
    return found


_OPERATORS = {
    f"__{name}__"
    for name in ("and", "add", "radd", "sub", "mul", "rmul", "neg", "rmatmul", "le", "getitem")
}


def _is_public(kind):
    if not kind.__module__.startswith("setpoint_gym"):
        return kind.__name__ not in ("object", "Generic", "ABC")
    return any(kind.__name__ in import_module(f"setpoint_gym.{name}").__all__ for name in PACKAGES)


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in parameters
        if not each.name.startswith("_")
    ]


def flags(command):
    """Each flag of a command, with what it takes."""
    parsers = []

    def keep(parser, *arguments):
        parsers.append(parser)
        raise SystemExit

    with patch.object(argparse.ArgumentParser, "parse_args", keep), suppress(SystemExit):
        run(command)
    (parser,) = parsers
    if command:
        parser = parser._subparsers._group_actions[0].choices[command]
    return {
        name: {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "default": str(action.default),
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for action in parser._actions
        for name in action.option_strings or [action.metavar]
    }


def specs():
    ours = [spec for spec in gym.registry.values() if spec.namespace == "setpoint_gym"]
    return {spec.id: json.loads(spec.to_json()) for spec in ours}


def _pushing(env):
    """An agent that holds full input, behind the safety filter."""
    return controllers.SafetyFilter(env), lambda observation: np.ones(env.action_space.shape)


def _controller(kind, **overrides):
    def build(env):
        policy = getattr(controllers, kind).from_env(env, **overrides)
        return env, lambda observation: policy.predict(observation)[0]

    return build


def _agent(name):
    def build(env):
        agent = load_agent(name, env.spec.id, env=env)
        return env, lambda observation: agent.predict(observation)[0]

    return build


POLICIES = {
    "layered": _controller("LayeredMPC"),
    "implicit": _controller("LayeredMPC", representation="implicit"),
    "agile": _controller("AgileMPC"),
    "mpct": _controller("TrackingMPC", on_infeasible="recover"),
    "mpct-equality": _controller("TrackingMPC", horizon=50, terminal="equality"),
    "contractive": _controller("ContractiveMPC"),
    "lqr": _controller("LQR"),
    "filter": _pushing,
    "disturbed tube": _controller("TubeMPC"),
    "disturbed filter": _pushing,
    **{name: _agent(name) for name in ("ppo", "sac", "ppo-filtered")},
}


def closed_loop(env_id, policy):
    """A row (observation, input, reward) for each step, or the name of the error that refuses it.

    States and inputs are in half-ranges.
    """
    plant = gym.make(env_id).unwrapped.plant
    states, inputs = (np.ptp(S.bounds, axis=0) / 2 for S in (plant.state_set, plant.input_set))
    settings = {"switch_probability": 0.1}
    if policy.startswith("disturbed"):
        settings["disturbance"] = Polytope.from_bounds(-1e-4 * states, 1e-4 * states)
    try:
        env, act = POLICIES[policy](gym.make(env_id, **settings))
    except SetpointGymError as error:
        return type(error).__name__
    rows, (observation, _) = [], env.reset(seed=3)
    for _ in range(STEPS):
        observation, reward, terminated, _, info = env.step(act(observation))
        rows.append([*observation / np.tile(states, 2), *info["input"] / inputs, reward])
        if terminated:
            break
    return np.array(rows)


def plant_numbers(env):
    """What a plant file means."""
    task, plant = env.unwrapped, env.unwrapped.plant
    numbers = {"A": plant.A, "B": plant.B, "C": plant.C, "steps": env.spec.max_episode_steps}
    numbers |= {"X": plant.state_set.vertices, "U": plant.input_set.vertices}
    for name in ("horizon", "Q", "R", "T", "switch_probability", "scaled_error"):
        numbers[name] = getattr(task, name)
    numbers["first observation"] = env.reset(seed=0)[0]
    return {name: np.asarray(value, float).tolist() for name, value in numbers.items()}


@contextmanager
def registered(name, folder):
    """The ID for a name, which is one of the catalogue or that of a plant file in the folder."""
    if not Path(name).suffix:
        yield f"setpoint_gym/{name}"
        return
    register_plant(name, folder / name)
    try:
        yield name
    finally:
        del gym.registry[name]


def stated_numbers(env):
    """What a plant file of version 2 means. Default weights and horizons are no part of that."""
    plant = env.unwrapped.plant
    numbers = {"A": plant.A, "B": plant.B, "C": plant.C}
    for name, region in (("X", plant.state_set), ("U", plant.input_set)):
        numbers |= {f"{name}.H": region.H, f"{name}.h": region.h}
    return {name: value.tolist() for name, value in numbers.items()}


def task_numbers(env):
    """The spaces of an environment, and the settings that its episodes and rewards follow."""
    numbers = {"steps": env.spec.max_episode_steps}
    for name in ("switch_probability", "violation_penalty", "alive_bonus", "index", "uncertainty"):
        numbers[name] = getattr(env.unwrapped, name)
    for name in ("observation_space", "action_space"):
        space = getattr(env, name)
        numbers[name] = [space.low.tolist(), space.high.tolist(), space.dtype.name]
    return numbers


_LEVELS = {"load": 0.03, "noise": 0.005, "mismatch": 0.03, "jump_probability": 0.3}
_SMALL_BOX = Polytope.from_bounds([-1e-3, -2e-3], [2e-3, 1e-3])
VARIANTS = {
    "default": {},
    "switching": {"switch_probability": 0.3},
    "uncertain": {"uncertainty": _LEVELS, "switch_probability": 0.3},
    "delayed": {"uncertainty": _LEVELS | {"delay": 1}, "observe": "output"},
    "disturbed": {"disturbance": _SMALL_BOX},
    "corners": {"disturbance": _SMALL_BOX, "disturbance_mode": "vertices"},
    "continuing": {"on_violation": "continue", "dtype": "float32"},
    "output-index": {"index": "output"},
}


def _fixed_actions(space):
    """Actions that follow from no random generator, and so are the same everywhere."""
    shape = (EPISODE_STEPS, *space.shape)
    return 0.6 * np.sin(np.arange(1, 1 + np.prod(shape)) ** 2).reshape(shape)


def _table(rows):
    """An array with a field for each key of the rows."""
    fields = [(key, float, np.shape(value)) for key, value in rows[0].items()]
    return np.array([tuple(row[key] for key in rows[0]) for row in rows], fields)


def _row(observation, reward, terminated, truncated, info):
    ends = {"terminated": terminated, "truncated": truncated}
    return {"observation": observation, "reward": reward} | ends | info


def _first_row(observation, info):
    nothing = np.zeros(np.shape(observation)[:-1])
    return _row(observation, nothing, nothing, nothing, info)


def episodes(env):
    """All that a single environment gives from seed 0 on, under fixed actions."""
    rows = [_first_row(*env.reset(seed=0))]
    for action in _fixed_actions(env.action_space):
        ended = rows[-1]["terminated"] or rows[-1]["truncated"]
        rows.append(_first_row(*env.reset()) if ended else _row(*env.step(action)))
    return _table(rows)


def vector_episodes(envs):
    """The same for many copies, as means over them. Each copy has its own weight in the means."""
    rows = [_first_row(*envs.reset(seed=0))]
    rows += [_row(*envs.step(actions)) for actions in _fixed_actions(envs.action_space)]
    weights = np.linspace(1, 2, envs.num_envs)
    return _table([{key: np.average(row[key], 0, weights) for key in row} for row in rows])


def seeded_run(env_id, variant, kind):
    """The `episodes` of a "single" environment, or the `vector_episodes` of a "vector" one."""
    if kind == "single":
        return episodes(gym.make(env_id, **VARIANTS[variant]))
    return vector_episodes(gym.make_vec(env_id, COPIES, **VARIANTS[variant]))


def info_types(name, variant, kind):
    """The type of each value in the `info` of a reset and of a step."""
    env_id, settings = f"setpoint_gym/{name}", VARIANTS[variant]
    env = {
        "single": lambda: gym.make(env_id, **settings),
        "vector": lambda: gym.make_vec(env_id, 3, **settings),
        "single-filtered": lambda: controllers.SafetyFilter(gym.make(env_id, **settings)),
        "vector-filtered": lambda: controllers.VectorSafetyFilter(gym.make_vec(env_id, 3)),
    }[kind]()
    infos = {"reset": env.reset(seed=0)[1], "step": env.step(np.ones(env.action_space.shape))[4]}
    return {call: {key: _type(info[key]) for key in info} for call, info in infos.items()}


def _type(value):
    if isinstance(value, np.ndarray):
        return f"{value.dtype} array {value.shape}"
    return f"numpy.{value.dtype}" if isinstance(value, np.generic) else type(value).__name__


def stored_agent(case, env_id, folder):
    """A shipped agent, or one that was trained into the folder, with its environment."""
    env = gym.make(env_id, **case["settings"])
    if "folder" in case:
        return read_agent(folder / case["folder"], env), env
    return load_agent(case["agent"], env_id, case["seed"], env=env), env


def score(agent, env_id, settings):
    """Mean Φ over a few episodes."""
    return evaluate(agent, env_id, 8, episode_steps=60, **settings).phi
