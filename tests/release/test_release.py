"""Programs written against a release keep working, and what was stored with it still opens."""

import csv
import json
import shutil
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import observed
import pytest
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_allclose

from setpoint_gym.benchmarks import read_agent
from setpoint_gym.sets import Plant, Polytope

LIMON = "setpoint_gym/LimonUnstable-v0"
# They differ from run to run, or from machine to machine.
CIRCUMSTANCES = ("seconds", "machine", "packages", "package_digest", "setpoint_gym")
# A deliberate correction. In a single environment's `info`, release 0f94228 gave NumPy's types
# where a640554 had given Python's, and that broke programs which count or store them.
CORRECTED_TYPES = {"bool array ()": "bool", "numpy.float64": "float"}


def stored(path):
    return json.loads(path.read_text("utf-8"))


def releases_with(name):
    """Parametrises a test by the releases that recorded this file."""
    found = [release for release in observed.RELEASES if (release / name).exists()]
    return pytest.mark.parametrize("release", found, ids=lambda path: path.name)


def entries_of(name):
    """Parametrises a test by the keys of this file, in every release that recorded it."""
    found = [
        pytest.param(release, key, value, id=f"{release.name} {key}")
        for release in observed.RELEASES
        if (release / name).exists()
        for key, value in entries(release / name).items()
    ]
    return pytest.mark.parametrize(("release", "key", "then"), found)


@cache
def entries(path):
    if path.suffix == ".json":
        return stored(path)
    with np.load(path) as arrays:
        return dict(arrays)


every_release = releases_with("api.json")


def remade(spec):
    """The environment of a stored spec, by the fields that every version of Gymnasium has."""
    fields = json.loads(gym.spec(LIMON).to_json())
    known = {key: value for key, value in spec.items() if key in fields}
    return gym.make(EnvSpec.from_json(json.dumps(known)))


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_same_run(now, then):
    """Every recorded field is as it was. There may be more fields now."""
    for field in then.dtype.names:
        assert_allclose(now[field], then[field], rtol=1e-7, atol=1e-8, err_msg=field)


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


def test_there_are_releases_to_compare_with():
    assert {"a640554", "0f94228"} <= {release.name for release in observed.RELEASES}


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


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_environments_take_the_keywords_of_the_second_release(make):
    settings = {"index": "output", "observe": "output", "on_violation": "continue"}
    settings |= {"alive_bonus": True, "dynamics": lambda states, inputs: 0.5 * states}
    levels = {"load": 0.02, "noise": 0.001, "mismatch": 0.03, "delay": 1, "jump_probability": 0.2}
    env = make("setpoint_gym/DoubleIntegrator-v0", uncertainty=levels, dtype="float32", **settings)
    assert {name: getattr(env.unwrapped, name) for name in settings} == settings
    assert levels.items() <= env.unwrapped.uncertainty.items()
    assert env.observation_space.dtype == np.float32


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
            assert (remade(spec).reset(seed=0)[0] == gym.make(env_id).reset(seed=0)[0]).all()


@entries_of("composed.json")
def test_specs_with_wrappers_and_plants_make_their_environments(release, key, then):
    assert_same_run(observed.episodes(remade(then)), entries(release / "composed.npz")[key])


@entries_of("tasks.json")
def test_a_seed_gives_the_episodes_that_it_gave(release, key, then):
    runs = entries(release / "episodes.npz")
    cases = [case for case in runs if case.split()[0] == key]
    assert cases
    with observed.registered(key, release) as env_id:
        assert_holds(observed.task_numbers(gym.make(env_id)), then, key)
        for case in cases:
            assert_same_run(observed.seeded_run(env_id, *case.split()[1:]), runs[case])


@entries_of("info.json")
def test_info_has_the_types_that_it_had(release, key, then):
    now = observed.info_types(*key.split())
    for call, types in then.items():
        for name, kind in types.items():
            assert now[call][name] == CORRECTED_TYPES.get(kind, kind), (call, name)


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.OutsideDomainWarning")
@entries_of("loops.npz")
def test_closed_loops_are_unchanged(release, key, then):
    name, policy = key.split(" ", 1)
    assert_allclose(observed.closed_loop(f"setpoint_gym/{name}", policy), then, rtol=0, atol=1e-8)


@every_release
def test_plant_files_mean_what_they_meant(release):
    for name, numbers in stored(release / "plants.json").items():
        with observed.registered(name, release) as env_id:
            assert_holds(observed.plant_numbers(gym.make(env_id)), numbers, name)


@entries_of("stated.json")
def test_stated_problems_mean_what_they_meant(release, key, then):
    plant = Plant.from_file(release / key)
    for name in "ABC":
        assert_allclose(getattr(plant, name), then[name], rtol=0, atol=1e-10, err_msg=name)
    for name, region in (("X", plant.state_set), ("U", plant.input_set)):
        recorded = Polytope(then[f"{name}.H"], then[f"{name}.h"])
        assert region <= recorded, name
        assert recorded <= region, name


@every_release
def test_an_agent_acts_as_it_did(release):
    agent = read_agent(release / "trained", gym.make(LIMON))
    with np.load(release / "actions.npz") as then:
        assert_allclose(agent.predict(then["observations"])[0], then["actions"], atol=1e-12)
    assert agent.settings["recipe"]["width"] == 8


@entries_of("agents.json")
def test_an_agent_with_memory_acts_as_it_did(release, key, then):
    with observed.registered(then["env"], release) as env_id:
        agent, env = observed.stored_agent(then, env_id, release)
        rows = entries(release / "agents.npz")[key]
        observations, actions = np.hsplit(rows, env.observation_space.shape)
        found = np.array([agent.predict(each)[0] for each in observations])
    if "score" in then:
        # Near a constraint, a residual agent's advisor plans otherwise than it did. Its score is
        # what is promised, and the next test has that.
        assert_allclose(found[0], actions[0], atol=0.02)
    else:
        assert_allclose(found, actions, atol=1e-6)


@releases_with("agents.json")
def test_residual_agents_score_as_they_did(release):
    cases = entries(release / "agents.json")
    scored = {key: case for key, case in cases.items() if "score" in case}
    assert scored
    for key, case in scored.items():
        with observed.registered(case["env"], release) as env_id:
            agent = observed.stored_agent(case, env_id, release)[0]
            score = observed.score(agent, env_id, case["settings"])
        assert score == pytest.approx(case["score"], rel=0.02), key


@pytest.mark.extra
@every_release
@pytest.mark.usefixtures("copied")
def test_an_unfinished_training_goes_on(capsys):
    assert observed.run(f"{observed.TRAIN} --out unfinished --resume") == 0
    assert "Resuming from step 128" in capsys.readouterr().err
    with np.load("actions.npz") as then:
        actions = read_agent("unfinished", gym.make(LIMON)).predict(then["observations"])[0]
        assert_allclose(actions, then["actions"], atol=1e-4)  # torch trains in float32


@pytest.mark.extra
@releases_with("history-unfinished")
@pytest.mark.usefixtures("copied")
def test_an_unfinished_training_with_a_history_goes_on(capsys):
    assert observed.run(f"{observed.TRAIN_WITH_HISTORY} --out history-unfinished --resume") == 0
    assert "Resuming from step 128" in capsys.readouterr().err
    agent = read_agent("history-unfinished", gym.make(LIMON))
    with np.load("agents.npz") as then:
        observations, actions = np.hsplit(then["history"], [4])
    assert_allclose([agent.predict(each)[0] for each in observations], actions, atol=1e-4)


@every_release
@pytest.mark.usefixtures("copied", "no_figures")
def test_a_benchmark_knows_its_old_results_and_repeats_them(release):
    # The default reference of `difference` was `layered` in the first release, and has changed.
    reference = "--reference layered" if release.name == "a640554" else ""
    assert observed.run(f"{observed.BENCH} {reference} --out bench") == 0
    assert_holds(stored(Path("bench/results.json")), stored(release / "bench/results.json"))
    tables = []
    for folder in (Path(), release):
        rows = rows_of(folder / "bench/episodes.csv")
        tables.append([row | {key: float(row[key]) for key in ("phi", "floor")} for row in rows])
    assert_holds(*tables)


def test_the_papers_results_are_repeated(tmp_path, monkeypatch):
    shutil.copytree(observed.RELEASES[0] / "paper", tmp_path / "paper")
    monkeypatch.chdir(tmp_path)
    assert observed.run(f"{observed.PAPER} --out paper") == 0
    for release in observed.RELEASES:
        assert_holds(stored(Path("paper/results.json")), stored(release / "paper/results.json"))


@releases_with("simulate")
@pytest.mark.usefixtures("copied")
def test_a_simulation_writes_the_table_that_it_wrote(release):
    assert observed.run(f"{observed.SIMULATE} --out again") == 0
    tables = [
        [{key: float(value) for key, value in row.items()} for row in rows_of(folder / "run.csv")]
        for folder in (Path("again"), release / "simulate")
    ]
    assert_holds(*tables)
