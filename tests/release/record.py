"""Record a release: `python tests/release/record.py NAME`, with that release installed.

It writes the folder NAME beside this file, which then never changes.
"""

import json
import shutil
import sys
import tomllib
import warnings
from contextlib import chdir
from importlib import resources
from itertools import product
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import observed
from gymnasium.wrappers import ClipReward, TimeAwareObservation
from scipy.io import savemat

from setpoint_gym.benchmarks import read_agent
from setpoint_gym.controllers import SafetyFilter
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import Plant, Polytope

CRANE = """\
version = 1
name = "Gantry crane"
description = "A trolley with a load on a rope"
source = "docs/plants.md"
chosen_here = "Everything"
continuous = true
dt = 0.2
time_unit = "s"
A = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -4.905, 0]]
B = [0, 1, 0, -0.5]
C = [1, 0, 0, 0]
D = 0
x_names = ["position", "speed", "swing", "swing rate"]
x_units = ["m", "m/s", "rad", "rad/s"]
u_names = ["acceleration"]
u_units = ["m/s²"]
x_min = [0, -1, -0.15, -0.5]
x_max = [6, 1, 0.15, 0.5]
u_min = -0.6
u_max = 0.6
horizon = 10
"""
MIXER = {
    "A": [[0.9, 0.4], [-0.3, 1.0]],
    "B": [[0.5, 0.1], [-0.2, 0.6]],
    "C": [[1, 1]],
    "x_min": [-2, -1],
    "x_max": 3,
    "x_H": [[1, 1]],
    "x_h": [4],
    "u_H": [[-1, 0], [0, -1], [1, 1]],
    "u_h": [0.5, 0.5, 1],
    "Q": [1, 2],
    "R": 0.5,
    "T": [[90, 1], [1, 80]],
    "episode_steps": 50,
    "switch_probability": 0.1,
    "scaled_error": False,
}
OVEN = """\
version = 2
continuous = true
dt = 1
A = [[-0.1, 0.05], [0.02, -0.04]]
B = [0.2, 0]
C = [[1, 0], [0, 1]]
input_delay = 1.5
operating_point = { x = [120, 100], u = [30] }
y_names = ["air", "load"]
y_max = [160, inf]
u_min = 0
du_max = 4
start = [120, 100]
setpoint = [nan, 112]
"""
COLUMN = {
    "version": 2,
    "continuous": True,
    "dt": 2,
    "transfer": [
        [{"num": [3], "den": [12, 1], "delay": 3}, None],
        [{"num": [2, 1], "den": [9, 1], "delay": 2}, {"num": [4, -3], "den": [40, 13, 1]}],
    ],
    "operating_point": {"u": [10, 20], "y": [90, 5]},
    "u_min": [9, 19],
    "u_max": [11, 21],
    "du_min": [-0.2, None],
    "du_max": [0.3, None],
    "y_max": [92, None],
    "start_output": [90, 5],
    "setpoint": [91, 5],
}
# In discrete time, with feedthrough, and with its ranges and episodes given.
VALVE = {
    "version": 2,
    "A": [[0.8, 0], [0.2, 0.9]],
    "B": [[0.4], [0]],
    "C": [[0, 1]],
    "D": 0.1,
    "continuous": False,
    "dt": 0.5,
    "input_delay": 0.5,
    "operating_point": {"x": [4, 8], "u": 2, "y": 20},
    "x_max": [9, np.inf],
    "u_min": 0,
    "du_min": -0.5,
    "du_max": 0.5,
    "x_range": [[3, 5], [6, 10]],
    "y_range": [18, 23],
    "u_range": [0, 5],
    "episode_steps": 7,
    "switch_probability": 0.2,
}
STATED_FILES = ("oven.toml", "column.json", "valve.mat")

# Later IDs keep their episodes, but the default tuning of controllers on them is no promise.
WITH_FIXED_TUNING = (
    "DoubleIntegrator-v0",
    "DoubleIntegratorTransposed-v0",
    "LimonUnstable-v0",
    "CSTR-v0",
    "QuadrupleTank-v0",
    "AFTI16-v0",
    "OscillatingMasses-v0",
    "BallAndPlate-v0",
    "Crazyflie-v0",
)
FURTHER_VARIANTS = {
    "DoubleIntegrator-v0": ("disturbed", "corners", "delayed", "output-index"),
    "LimonUnstable-v0": ("uncertain", "continuing"),
    "CSTROutput-v0": ("uncertain", "continuing"),
    "QuadrupleTankNonlinear-v0": ("delayed",),
    "oven.toml": ("uncertain",),
    "column.json": ("delayed",),
}
INFO_CASES = (
    "LimonUnstable-v0 default single",
    "LimonUnstable-v0 default vector",
    "LimonUnstable-v0 default single-filtered",
    "LimonUnstable-v0 default vector-filtered",
    "LimonUnstable-v0 continuing single",
    "LimonUnstable-v0 continuing vector",
    "CSTROutput-v0 default single",
    "CSTROutput-v0 default vector",
    "DoubleIntegratorUncertain-v0 default single",
)


def catalogue():
    return [env_id.split("/")[1] for env_id, spec in observed.specs().items() if spec["kwargs"]]


def write_lines(name, content):
    """JSON with one line for each key."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write(name, content):
    Path(name).write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")


def interface():
    write_lines("api.json", observed.public_names())
    write("flags.json", {name: observed.flags(name) for name in ("", *observed.COMMANDS)})
    write("specs.json", observed.specs())


def info_types():
    write_lines("info.json", {case: observed.info_types(*case.split()) for case in INFO_CASES})


def closed_loops():
    """Those that no earlier release has recorded with the same numbers."""
    earlier, loops = {}, {}
    for release in observed.RELEASES:
        with np.load(release / "loops.npz") as stored:
            earlier |= stored
    for name, policy in product(WITH_FIXED_TUNING, observed.POLICIES):
        with warnings.catch_warnings(action="ignore"):
            rows = observed.closed_loop(f"setpoint_gym/{name}", policy)
        if isinstance(rows, str):
            continue
        key = f"{name} {policy}"
        if key in earlier:
            np.testing.assert_allclose(rows, earlier[key], rtol=0, atol=1e-8, err_msg=key)
        else:
            loops[key] = rows
    np.savez_compressed("loops.npz", **loops)


def plant_files():
    Path("crane.toml").write_text(CRANE, "utf-8")
    Path("mixer.json").write_text(json.dumps(MIXER) + "\n")
    table = tomllib.loads(CRANE)
    savemat("crane.mat", {key: table[key] for key in table if not key.endswith(("names", "units"))})
    meanings = {}
    for name in ("crane.toml", "mixer.json", "crane.mat"):
        register_plant(name, name)
        meanings[name] = observed.plant_numbers(gym.make(name))
    Path("plants.json").write_text(json.dumps(meanings) + "\n")


def stated_files():
    Path("oven.toml").write_text(OVEN, "utf-8")
    Path("column.json").write_text(json.dumps(COLUMN) + "\n")
    savemat("valve.mat", VALVE)
    meanings = {}
    for name in STATED_FILES:
        with observed.registered(name, Path()) as env_id:
            meanings[name] = observed.stated_numbers(gym.make(env_id))
    write_lines("stated.json", meanings)


def episodes():
    tasks, runs = {}, {}
    for name in (*catalogue(), *STATED_FILES):
        cases = [("default", "single"), ("default", "vector"), ("switching", "single")]
        cases += product(FURTHER_VARIANTS.get(name, ()), ("single", "vector"))
        with observed.registered(name, Path()) as env_id:
            tasks[name] = observed.task_numbers(gym.make(env_id))
            for variant, kind in cases:
                runs[f"{name} {variant} {kind}"] = observed.seeded_run(env_id, variant, kind)
    write_lines("tasks.json", tasks)
    np.savez_compressed("episodes.npz", **runs)


def composed_specs():
    """Specs with wrappers, and with plants and sets written out, and the episodes of each."""
    limon, linear = "setpoint_gym/LimonUnstable-v0", "setpoint_gym/Linear-v0"
    triangle = Polytope.from_vertices([[-0.002, -0.001], [0.003, 0], [0, 0.002]])
    models = [([[1.27, -1.34], [1, 0]], [0, 0.98])]
    filtered = SafetyFilter(gym.make(limon, dtype=np.float32), representation="explicit")
    envs = {
        "filter": SafetyFilter(gym.make(limon)),
        "filter inside wrappers": TimeAwareObservation(ClipReward(filtered, -3.0, 0.0)),
        "plant and disturbance": gym.make(
            linear, plant=Plant.from_file("mixer.json"), disturbance=triangle, Q=np.diag([1, 2])
        ),
        "models": gym.make(limon, uncertainty={"models": models, "noise": 0.01}),
    }
    envs |= {name: gym.make(linear, plant=Plant.from_file(name)) for name in STATED_FILES}
    specs = {name: json.loads(env.spec.to_json()) for name, env in envs.items()}
    write_lines("composed.json", specs)
    runs = {name: observed.episodes(env) for name, env in envs.items()}
    np.savez_compressed("composed.npz", **runs)


def train(command, folder):
    assert observed.run(f"{command} --out {folder}") == 0
    Path(folder, "curve.png").unlink()


def interrupt(command, folder):
    rename = Path.replace

    def stop_after_a_checkpoint(source, target):
        rename(source, target)
        if target.name == "curve.csv":
            raise KeyboardInterrupt

    with patch.object(Path, "replace", stop_after_a_checkpoint):
        assert observed.run(f"{command} --out {folder}") == 130


def trainings():
    train(observed.TRAIN, "trained")
    observations = gym.make_vec("setpoint_gym/LimonUnstable-v0", 8).reset(seed=0)[0]
    agent = read_agent("trained", gym.make("setpoint_gym/LimonUnstable-v0"))
    np.savez("actions.npz", observations=observations, actions=agent.predict(observations)[0])
    interrupt(observed.TRAIN, "unfinished")


def trainings_with_memory():
    """Small agents in files of version 2. It returns their cases for `agents`."""
    train(observed.TRAIN_WITH_HISTORY, "history")
    interrupt(observed.TRAIN_WITH_HISTORY, "history-unfinished")
    recipe = observed.TRAIN.partition(" --set ")[2]
    flags = f"--uncertainty load=0.05 noise=0.005 --observe output --set {recipe} history=3"
    train(f"train --plant oven.toml --agent residual --episode-steps 20 {flags}", "residual")
    outputs = {"uncertainty": {"load": 0.05, "noise": 0.005}, "observe": "output"}
    return {
        "history": {"env": "LimonUnstable-v0", "settings": {}, "agent": "ppo", "folder": "history"},
        "residual": {
            "env": "oven.toml",
            "settings": outputs,
            "agent": "residual",
            "folder": "residual",
        },
    }


def shipped_agents():
    """The cases of those that `closed_loops` leaves out, by the files that the package holds."""
    cases = {}
    for path in sorted((resources.files("setpoint_gym.benchmarks") / "agents").iterdir()):
        name, agent, seed = path.stem.split("_")
        if name not in WITH_FIXED_TUNING:
            cases[path.stem] = {"env": name, "settings": {}, "agent": agent, "seed": int(seed)}
    return cases


def agents():
    """What each agent saw and did in an episode's first steps, and a residual one's score."""
    cases, runs = trainings_with_memory() | shipped_agents(), {}
    for key, case in cases.items():
        with observed.registered(case["env"], Path()) as env_id:
            agent, env = observed.stored_agent(case, env_id, Path())
            rows, (observation, _) = [], env.reset(seed=3)
            for _ in range(observed.EPISODE_STEPS):
                action = agent.predict(observation)[0]
                rows.append([*observation, *action])
                observation = env.step(action)[0]
            runs[key] = np.array(rows)
            if case["agent"] == "residual":
                case["score"] = observed.score(agent, env_id, case["settings"])
    write_lines("agents.json", cases)
    np.savez_compressed("agents.npz", **runs)


def results():
    commands = {"bench": observed.BENCH, "paper": observed.PAPER, "simulate": observed.SIMULATE}
    for folder, command in commands.items():
        assert observed.run(f"{command} --out {folder}") == 0
        for path in Path(folder).iterdir():
            if path.suffix not in (".json", ".csv"):
                path.unlink()


PARTS = (
    interface,
    info_types,
    plant_files,
    stated_files,
    episodes,
    composed_specs,
    trainings,
    agents,
    results,
    closed_loops,
)

if __name__ == "__main__":
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    try:
        with chdir(folder):
            for part in PARTS:
                part()
    except BaseException:
        shutil.rmtree(folder)
        raise
