"""Programs written against a release keep working, and what was stored with it still opens."""

import csv
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import observed
import pytest
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_allclose

from setpoint_gym.benchmarks import read_agent
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import Polytope

every_release = pytest.mark.parametrize("release", observed.RELEASES, ids=lambda path: path.name)
LIMON = "setpoint_gym/LimonUnstable-v0"
# They differ from run to run, or from machine to machine.
CIRCUMSTANCES = ("seconds", "machine", "packages", "package_digest", "setpoint_gym")


def stored(path):
    return json.loads(path.read_text("utf-8"))


def recorded_loops():
    for release in observed.RELEASES:
        with np.load(release / "loops.npz") as loops:
            yield from (pytest.param(*key.split(" ", 1), loops[key], id=key) for key in loops)


def assert_holds(new, old, place="top"):
    """Everything in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key in old.keys() - set(CIRCUMSTANCES):
            assert_holds(new[key], old[key], f"{place}.{key}")
    elif isinstance(old, list):
        for index, (one, other) in enumerate(zip(new, old, strict=True)):
            assert_holds(one, other, f"{place}[{index}]")
    else:
        assert new == (pytest.approx(old, abs=1e-7) if isinstance(old, float) else old), place


@pytest.fixture
def copied(release, tmp_path, monkeypatch):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_there_is_a_release_to_compare_with():
    assert "a640554" in [release.name for release in observed.RELEASES]


@every_release
def test_every_name_takes_the_arguments_that_it_took(release):
    now = observed.public_names()
    for name, then in stored(release / "api.json").items():
        assert set(then.get("bases", ())) <= set(now[name].get("bases", ())), name
        parameters = now[name]["parameters"]
        by_name = {each[0]: each for each in parameters}
        for position, (parameter, kind, default) in enumerate(then["parameters"]):
            current = by_name.pop(parameter)
            if kind != "KEYWORD_ONLY" and not kind.startswith("VAR"):
                assert parameters[position][:2] == [parameter, kind], name
            assert default is None or current[2] == default, (name, parameter)
        assert all(default or kind.startswith("VAR") for _, kind, default in by_name.values()), name


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_environments_take_the_keywords_of_the_first_release(make):
    settings = {"horizon": 4, "switch_probability": 0.5, "violation_penalty": 7.0}
    settings |= {"scaled_error": True, "disturbance_mode": "vertices", "render_mode": "rgb_array"}
    settings |= {"disturbance": Polytope.from_bounds([-1e-3, 0], [1e-3, 0])}
    settings |= {"plant": gym.make(LIMON).unwrapped.plant}
    env = make("setpoint_gym/Linear-v0", Q=2, R=3, T=4, episode_steps=9, **settings).unwrapped
    assert {name: getattr(env, name) for name in settings} == settings
    assert (env.Q[0, 0], env.R[0, 0], env.T[0, 0]) == (2, 3, 4)


@every_release
def test_every_flag_takes_what_it_took(release):
    for command, then in stored(release / "flags.json").items():
        now = observed.flags(command)
        for name, flag in then.items():
            assert set(flag.pop("choices")) <= set(now[name]["choices"]), (command, name)
            assert_holds(now[name], flag, f"{command} {name}")
        assert not any(now[name]["required"] for name in now.keys() - then.keys())


@every_release
def test_specs_are_unchanged_and_make_their_environments(release):
    now = observed.specs()
    for env_id, spec in stored(release / "specs.json").items():
        assert now[env_id]["kwargs"] == spec["kwargs"]
        assert now[env_id]["max_episode_steps"] == spec["max_episode_steps"]
        if spec["kwargs"]:
            # Only the fields that every version of Gymnasium has.
            known = {key: spec[key] for key in now[env_id].keys() & spec.keys()}
            remade, registered = gym.make(EnvSpec.from_json(json.dumps(known))), gym.make(env_id)
            assert (remade.reset(seed=0)[0] == registered.reset(seed=0)[0]).all()


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.OutsideDomainWarning")
@pytest.mark.parametrize(("name", "policy", "rows"), list(recorded_loops()))
def test_closed_loops_are_unchanged(name, policy, rows):
    assert_allclose(observed.closed_loop(f"setpoint_gym/{name}", policy), rows, rtol=0, atol=1e-8)


@every_release
def test_plant_files_mean_what_they_meant(release):
    for name, numbers in stored(release / "plants.json").items():
        register_plant(name, release / name)
        try:
            assert_holds(observed.plant_numbers(gym.make(name)), numbers, name)
        finally:
            del gym.registry[name]


@every_release
def test_an_agent_acts_as_it_did(release):
    agent = read_agent(release / "trained", gym.make(LIMON))
    with np.load(release / "actions.npz") as then:
        assert_allclose(agent.predict(then["observations"])[0], then["actions"], atol=1e-12)
    assert agent.settings["recipe"]["width"] == 8


@pytest.mark.extra
@every_release
@pytest.mark.usefixtures("copied")
def test_an_unfinished_training_goes_on(capsys):
    assert observed.run(f"{observed.TRAIN} --out unfinished --resume") == 0
    assert "Resuming from step 128" in capsys.readouterr().err
    with np.load("actions.npz") as then:
        actions = read_agent("unfinished", gym.make(LIMON)).predict(then["observations"])[0]
        assert_allclose(actions, then["actions"], atol=1e-4)  # torch trains in float32


@every_release
@pytest.mark.usefixtures("copied", "no_figures")
def test_a_benchmark_knows_its_old_results_and_repeats_them(release):
    assert observed.run(f"{observed.BENCH} --reference layered --out bench") == 0
    assert_holds(stored(Path("bench/results.json")), stored(release / "bench/results.json"))
    tables = []
    for folder in (Path(), release):
        with (folder / "bench/episodes.csv").open(newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        tables.append([row | {key: float(row[key]) for key in ("phi", "floor")} for row in rows])
    assert_holds(*tables)


@every_release
@pytest.mark.usefixtures("copied")
def test_the_papers_results_are_repeated(release):
    assert observed.run(f"{observed.PAPER} --out paper") == 0
    assert_holds(stored(Path("paper/results.json")), stored(release / "paper/results.json"))
