"""`setpoint-gym bench`, as a user runs it."""

import argparse
import base64
import csv
import json
import re
import runpy
import socket
import sys
import uuid
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.benchmarks._cli import main, options as _options
from setpoint_gym.benchmarks._policies import POLICY_NAMES, choice as _choice, chosen_policies
from setpoint_gym.benchmarks._policies.factories import call_factory
from setpoint_gym.benchmarks._report import tables as _tables
from setpoint_gym.benchmarks._rl.agents import write_agent
from setpoint_gym.benchmarks._rl.network import Network
from setpoint_gym.benchmarks._rl.perception import Features, Perception
from setpoint_gym.benchmarks._scoring import EnvChoice
from setpoint_gym.benchmarks._study import (
    Registration,
    chunks as _chunks,
    playing as _playing,
    profile as _profile,
    with_contents,
    workers as _workers,
)
from setpoint_gym.controllers import LayeredMPC, TrackingMPC
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import InvalidArgumentError, NumericalError, Plant, controllable_sets
from setpoint_gym.sets._plant import model_of

ID = "setpoint_gym/DoubleIntegrator-v0"
QUICK = ("--env", "DoubleIntegrator", "--episode-steps", 12)
# With so large an R the layered MPC is slow, and easy to beat.
TANK = """
A = 0.5
B = 1
x_min = -2
x_max = 2
u_min = -0.5
u_max = 0.5
R = 1000
T = 0.001
episode_steps = 10
"""
ON_TANK = ("--plant", "tank.toml")
NO_EDGE = ("--edge-episodes", 0)
POLICIES = """
import numpy as np

def steady(env):
    return lambda observation: observation[1:]

from setpoint_gym.controllers import Controller

class Steady(Controller):
    def control(self, state, setpoint):
        return self.plant.steady_input(setpoint)

def no_argument():
    return steady(None)

def noisy(env):
    return lambda observation: env.action_space.sample() + np.random.normal()

def picky(env):
    def policy(observation):
        if observation[1] > 0.5:
            raise RuntimeError("<script>[/bold] too\\nhigh")
        return observation[1:]
    return policy

def broken(env):
    raise RuntimeError("no licence")

def not_a_policy(env):
    return 3

import gymnasium as gym

def doubled(env):
    return gym.wrappers.TransformObservation(env, lambda seen: 2 * seen, env.observation_space)

def halving(env):
    return lambda observation: observation[1:] / 2

def shortened(env):
    return gym.wrappers.TimeLimit(env, 3)

class reseeded(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed + 1)

def pushing(env):
    return lambda observation: np.ones(env.action_space.shape)

BUILT = []

def interrupted(env):
    BUILT.append(None)
    if len(BUILT) == 4:
        raise KeyboardInterrupt
    return steady(env)
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    """An empty folder with a plant, and the name of a module of policies in it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(_profile, "TIMED_CALLS", 20)
    monkeypatch.setattr(_profile, "_COVERAGE_STATES", 100)
    monkeypatch.setenv("COLUMNS", "200")
    name = f"mine_{uuid.uuid4().hex}"
    Path(f"{name}.py").write_text(POLICIES)
    Path("tank.toml").write_text(TANK)
    return name


def bench(*arguments):
    return main(["bench", *map(str, arguments)])


def episodes(folder="out", **wanted):
    with Path(folder, "episodes.csv").open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def column(name, **wanted):
    return np.array([float(row[name]) for row in episodes(**wanted)])


def results(folder="out"):
    return json.loads(Path(folder, "results.json").read_text(), parse_constant=pytest.fail)


def policies(environment=0):
    return {each["name"]: each for each in results()["environments"][environment]["policies"]}


class Page(HTMLParser):
    def __init__(self, path="out/report.html"):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def save_agent(folder, gain):
    """An agent for the tank whose action is `gain` times the setpoint."""
    features = Features(np.zeros(2), np.ones(2), np.ones(1))
    network = Network(
        Perception(Plant.from_file("tank.toml"), features),
        ((np.array([[0], [gain], [0.0]]), np.zeros(1)),),
        "relu",
        False,
        1.0,
    )
    settings = {"agent": "ppo", "environment": {"id": "setpoint_gym/Linear-v0"}}
    write_agent(Path(folder, "agent.npz"), network, settings, Plant.from_file("tank.toml"))


def test_the_files_hold_what_evaluate_and_floor_give(capsys):
    names = ("layered", "mpct", "lqr")
    assert bench(*QUICK, "--policy", *names, "--episodes", 30, "--seed", 2, "--out", "out") == 0
    env, settings = gym.make(ID), {"episodes": 30, "seed": 2, "episode_steps": 12}
    layered, mpct = (
        evaluate(kind.from_env(env), ID, **settings) for kind in (LayeredMPC, TrackingMPC)
    )
    least = floor(ID, **settings)
    assert column("phi", policy="layered") == pytest.approx(layered.scores, abs=1e-9)
    assert column("phi", policy="mpct") == pytest.approx(mpct.scores, abs=1e-9)
    assert column("floor", policy="lqr") == pytest.approx(least)
    assert column("reset_seed", policy="lqr").tolist() == list(range(2_000_000, 2_000_030))

    found = policies()
    low, high = stats.ttest_rel(mpct.scores, layered.scores).confidence_interval()
    gap = {"mean": (low + high) / 2, "margin": (high - low) / 2}
    assert found["mpct"]["difference"] == pytest.approx(gap)
    assert found["layered"]["over_floor"] == pytest.approx(layered.phi / least.mean())
    done = np.array(mpct.outcomes) == "completed"
    expected = mpct.scores[done].sum() / least[done].sum()
    assert found["mpct"]["completed_over_floor"] == pytest.approx(expected)
    assert found["mpct"]["failures"] == {"violated": 0, "outside": mpct.outside_rate, "other": 0}
    violated = len(episodes(policy="lqr", outcome="violation"))
    assert found["lqr"]["failures"]["violated"] == violated / 30 > 0
    starts = [env.reset(seed=2_000_000 + index)[0][:2] for index in range(100)]
    inside = TrackingMPC.from_env(env).covers(starts).mean()
    assert [found[name]["covered"] for name in names] == [1.0, inside, None]
    assert found["layered"]["seconds"]["timed_calls"] == 24
    assert (results()["version"], results()["packages"]["numpy"]) == (1, np.__version__)

    page, figure = Page(), f"{layered.phi:.2f} ± {layered.interval[1] - layered.phi:.2f}"
    assert figure in page.text
    assert figure in capsys.readouterr().out
    assert len(page.links) == 2 * len(names) + 2
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "episodes.csv", "report.html", "results.json", "table.md", "table.tex",
    ]  # fmt: skip


@pytest.mark.usefixtures("no_figures")
def test_every_default_policy_runs_on_the_papers_plants(monkeypatch):
    monkeypatch.setattr(_profile, "fresh_copy", lambda plant: plant)
    assert bench("--episodes", 2, "--episode-steps", 5, "--out", "out") == 0
    expected = ["layered", "agile", "mpct", "mpct-long", "mpct-tuned", "contractive", "lqr"]
    for index in range(3):
        assert list(policies(index)) == [*expected, "feedforward", "ppo", "sac", "ppo-filtered"]
        assert len(policies(index)["ppo"]["members"]) == 3
        assert results()["environments"][index]["problems"] == []


@pytest.mark.usefixtures("no_figures")
def test_a_disturbance_brings_in_the_tube_and_own_policies_join_the_defaults(mine, capsys):
    flags = ("--disturbance", 0.01, "--disturbance-mode", "vertices", "--episodes", 3)
    assert bench(*ON_TANK, *flags, "--policy", f"{mine}:steady", "--out", "out") == 0
    assert {"layered", "tube", f"{mine}:steady"} <= set(policies())
    settings = results()["environments"][0]["settings"]
    assert (settings["disturbance"]["h"], settings["disturbance_mode"]) == ([0.02] * 2, "vertices")
    printed = capsys.readouterr().out
    assert "Not run: ppo, sac, ppo-filtered: no agent is shipped" in printed
    for text in (printed, Page().text):
        assert "disturbed by 1% of the half-ranges (vertices)" in text


def pictures():
    """The SVG text of each picture of the report."""
    return [base64.b64decode(link.partition(",")[2]).decode() for link in Page().links]


def test_the_pictures_have_the_files_names_units_and_time():
    names = 'x_names = ["_<b>$level$"]\nx_units = ["m"]\n'
    Path("tank.toml").write_text(TANK + names + 'continuous = false\ndt = 30\ntime_unit = "min"')
    assert bench(*ON_TANK, *NO_EDGE, "--episodes", 2, "--policy", "lqr", "--out", "out") == 0
    _, first, _, series = pictures()
    assert ">_&lt;b&gt;$level$<" in first
    assert ">_&lt;b&gt;$level$ [m]<" in series
    for picture in (first, series):
        assert ">time [min]<" in picture
        assert ">300<" in picture


def test_a_large_plant_gets_time_series_and_goes_on_without_the_contractive_mpc(monkeypatch):
    monkeypatch.setattr(_profile, "_FEWER_STATES", 5)
    flags = (
        "--env",
        "QuadrupleTank",
        *NO_EDGE,
        "--episodes",
        1,
        "--episode-steps",
        5,
        "--out",
        "out",
    )
    assert bench(*flags, "--policy", "contractive", "layered") == 1
    assert list(policies()) == ["layered"]
    assert policies()["layered"]["phi"]["margin"] is None
    assert "Not run: contractive" in Page().text
    assert len(Page().links) == 4


@pytest.mark.usefixtures("no_figures")
def test_own_policies_fail_alone_and_the_report_says_why(mine, capsys):
    own = [f"{name}={mine}:{name}" for name in ("steady", "picky", "broken", "not_a_policy")]
    own.append(f"bare={mine}.py:no_argument")
    assert bench(*ON_TANK, "--policy", "lqr", *own, *NO_EDGE, "--episodes", 12, "--out", "out") == 1
    failed = np.array([row["outcome"] == "error" for row in episodes(policy="picky")])
    assert 0 < failed.sum() < 12
    steady = column("phi", policy="steady")
    assert column("phi", policy="picky")[~failed].tolist() == steady[~failed].tolist()
    assert column("phi", policy="bare").tolist() == steady.tolist()
    assert policies()["picky"]["failures"]["other"] == failed.mean()
    for text in (Page().text, capsys.readouterr().out):
        assert f"picky raised in {failed.sum()} of 12 episodes" in text
        assert "RuntimeError: <script>[/bold] too high" in text
        assert "broken: RuntimeError: no licence" in text
        assert "not_a_policy: policy must have a predict method" in text
    assert "script" not in Page().tags


@pytest.mark.usefixtures("no_figures")
def test_trained_agents_pool_by_label_and_a_win_of_rl_is_stated(capsys):
    gains = {"a": 1.0, "b": 0.99, "c": 0.98, "bad": -1.0}
    for folder, gain in gains.items():
        save_agent(folder, gain)
    flags = (*ON_TANK, *NO_EDGE, "--episodes", 20, "--policy", "layered")
    assert bench(*flags, "rl=a", "rl=b/agent.npz", "rl=c", "bad", "--out", "out") == 0
    assert "RL beats the layered MPC: rl." in capsys.readouterr().out
    assert "RL beats the layered MPC: rl." in Page().text
    table = column("phi", policy="rl").reshape(3, 20)
    over_episodes = np.ptp(stats.ttest_1samp(table.mean(axis=0), 0).confidence_interval()) / 2
    assert policies()["rl"]["phi"]["mean"] == pytest.approx(table.mean())
    assert policies()["rl"]["phi"]["margin"] > over_episodes
    assert [each["name"] for each in policies()["rl"]["members"]] == ["a", "b/agent.npz", "c"]
    assert bench(*flags, "bad") == 0
    assert "No RL agent beats the layered MPC." in capsys.readouterr().out
    assert bench(*flags, "rl=a", "rl=a/agent.npz") == 2
    assert "repeats an agent" in capsys.readouterr().err
    assert bench(*QUICK, "--episodes", 1, "--policy", "lqr", "a") == 1
    assert "trained on another plant" in capsys.readouterr().out


def test_names_stay_text(mine, capsys):
    plant, label = "=1+1<b>$x_$[red]温", '@SUM(1),"<img src>"&amp;\x1b[2J'
    Path("tank.toml").rename(f"{plant}.toml")
    flags = ("--plant", f"{plant}.toml", "--episodes", 2, "--out", "out")
    assert bench(*flags, "--policy", f"{label}={mine}:steady", "lqr") == 0
    label = label.replace("\x1b", "?")
    assert (episodes()[-1]["environment"], episodes()[-1]["policy"]) == (f"'{plant}", f"'{label}")
    for text in (Page().text, capsys.readouterr().out):
        assert plant in text
        assert label in text
    assert ("b" in Page().tags, Page().tags.count("img")) == (False, 6)
    assert label in policies()


@pytest.mark.parametrize("width", [60, 80, 130])
def test_no_figure_is_cut_short_in_the_terminal(width, mine, monkeypatch, capsys):
    flags = (
        *ON_TANK,
        *NO_EDGE,
        "--episodes",
        3,
        "--policy",
        "layered",
        "contractive",
        f"{mine}:picky",
    )
    assert bench(*flags) == 0
    wide = capsys.readouterr().out
    monkeypatch.setenv("COLUMNS", str(width))
    assert bench(*flags) == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= width
    assert len(re.findall(r"^policy  ", text, re.M)) == 1
    assert "…" not in text
    row = next(line for line in wide.splitlines() if line.startswith("layered"))
    assert " ".join(row.split()[:4]) in " ".join(text.split())


def test_small_shares_and_times_do_not_round_away():
    shares = [_tables.share(value) for value in (0.0, 1e-5, 0.5, 0.99999, 1.0)]
    assert shares == ["0%", "<0.1%", "50.0%", ">99.9%", "100%"]
    times = [_tables.duration(value) for value in (2e-7, 1.8e-5, 9.997e-4, 0.25, 75.0)]
    assert times == ["0.2 µs", "18 µs", "1.0 ms", "250 ms", "75 s"]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("change", "kept"), [(None, 5), ("damage", 3), ("policy", 3), ("plant", 0)]
)
def test_an_interrupted_run_resumes_with_what_is_still_valid(
    change, kept, mine, monkeypatch, capsys
):
    monkeypatch.setattr(_chunks, "EPISODES", 2)
    monkeypatch.setattr(_chunks, "CHUNK", 2)
    flags = (*ON_TANK, *NO_EDGE, "--episodes", 6)
    flags += ("--policy", "lqr", f"{mine}:interrupted")
    assert bench(*flags, "--out", "out") == 130
    finished = sorted(Path("out/unfinished").iterdir())
    assert len(finished) == 5
    if change == "damage":
        finished[0].write_text(finished[0].read_text().replace("[[0.", "[[1."))
        finished[1].write_text("{")
    elif change == "policy":
        Path(f"{mine}.py").write_text(POLICIES.replace("== 4", "== -1"))
    elif change == "plant":
        Path("tank.toml").write_text(TANK.replace("A = 0.5", "A = 0.4"))
    capsys.readouterr()
    computed = []
    compute = _workers.compute
    monkeypatch.setattr(_workers, "compute", lambda *item: computed.append(item) or compute(*item))
    assert bench(*flags, "--out", "out") == 0
    assert len(computed) == 9 - kept
    assert (f"Resuming: {2 * kept} of 18" in capsys.readouterr().err) == bool(kept)
    assert bench(*flags, "--out", "whole") == 0
    assert episodes() == episodes("whole")


@pytest.mark.usefixtures("no_figures")
def test_the_results_of_another_run_are_not_replaced_unasked(capsys):
    flags = (*ON_TANK, "--policy", "lqr", "--out", "out", "--episodes")
    assert bench(*flags, 2) == bench(*flags, 2) == 0
    assert bench(*flags, 3) == 2
    assert "differs in its episodes" in capsys.readouterr().err
    assert len(episodes()) == 2
    for content, words in ((json.dumps(results() | {"version": 2}), "version 2"), ("[", "not of")):
        Path("out/results.json").write_text(content)
        assert bench(*flags, 2) == 2
        assert words in capsys.readouterr().err
    assert bench(*flags, 3, "--overwrite") == 0
    assert len(episodes()) == 3


def files(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(("key", "then"), [("horizon", 77), ("Q", [[0.125]])])
def test_results_of_other_defaults_are_refused_before_the_work(key, then, monkeypatch, capsys):
    flags = (*ON_TANK, "--policy", "lqr", "--episodes", 2, "--out", "out")
    assert bench(*flags) == 0
    stored = results()
    stored["environments"][0]["settings"][key] = then
    Path("out/results.json").write_text(json.dumps(stored))
    before = files()
    monkeypatch.setattr(_workers, "compute", pytest.fail)
    assert bench(*flags) == 2
    assert f"differs in its {key} for tank" in capsys.readouterr().err
    assert files() == before


@pytest.mark.usefixtures("no_figures")
def test_results_of_another_version_of_a_users_file_are_not_replaced(capsys):
    flags = (*ON_TANK, "--policy", "lqr", "agent", "--episodes", 2, "--out", "out")
    save_agent("agent", 1.0)
    assert bench(*flags) == bench(*flags) == 0
    before = files()
    save_agent("agent", 0.5)
    assert bench(*flags) == 2
    assert "differs in its version of agent" in capsys.readouterr().err
    assert files() == before


@pytest.mark.usefixtures("no_figures")
def test_a_tuning_that_no_file_records_loses_neither_run(monkeypatch, capsys):
    flags = (*ON_TANK, "--policy", "mpct", "--episodes", 2, "--out", "out")
    assert bench(*flags) == 0
    before, phi = files(), column("phi")
    monkeypatch.setitem(_choice._CONTROLLERS, "mpct", lambda env: TrackingMPC.from_env(env, R=1))
    assert bench(*flags) == 2
    assert "other results for mpct on tank" in capsys.readouterr().err
    assert files() == before
    monkeypatch.setattr(_workers, "compute", pytest.fail)
    assert bench(*flags, "--overwrite") == 0
    assert (column("phi") != phi).all()


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("change", ["an episode", "a mean", "no episodes", "rounding"])
def test_stored_scores_are_replaced_only_if_they_are_repeated(change):
    flags = (*ON_TANK, "--policy", "lqr", "--episodes", 2, "--out", "out")
    assert bench(*flags) == 0
    file, number = Path("out/episodes.csv"), episodes()[1]["phi"]
    if change == "a mean":
        file, number = Path("out/results.json"), str(policies()["lqr"]["phi"]["mean"])
    factor = 1 + (1e-12 if change == "rounding" else 1e-4)
    file.write_text(file.read_text().replace(number, str(factor * float(number))))
    if change == "no episodes":
        file.unlink()
    before = files()
    replaced = change == "rounding"
    assert bench(*flags) == (0 if replaced else 2)
    assert (files() != before) == replaced


@pytest.mark.parametrize("usual", [(), POLICY_NAMES])
def test_a_label_takes_the_place_of_a_policy_that_was_not_named(usual, mine):
    choices = [EnvChoice.of(ID, {})]
    others = {policy.label for policy in chosen_policies([], choices, usual=usual)}
    for name in POLICY_NAMES:
        chosen = chosen_policies([f"{name}={mine}:steady"], choices, usual=usual)
        assert sorted(policy.label for policy in chosen) == sorted(others | {name})
        assert (chosen[-1].label, chosen[-1].is_model_based) == (name, False)


@pytest.mark.usefixtures("no_figures")
def test_a_label_of_ours_is_scored_and_described_as_the_users(mine, capsys):
    save_agent("agent", 1.0)
    own = (f"layered={mine}:pushing", "residual=agent", "--reference", "layered")
    assert bench(*ON_TANK, "--episodes", 5, "--out", "out", "--policy", "lqr", *own) == 0
    assert episodes(policy="layered")[0]["agent"] == f"{mine}:pushing"
    assert "RL beats layered: residual." in capsys.readouterr().out


def test_a_name_of_ours_does_not_hide_a_folder_in_silence():
    save_agent("residual", 1.0)
    with pytest.warns(UserWarning, match=r"write \./residual"):
        chosen_policies(["residual"], [])
    assert chosen_policies(["lqr", "./residual"], [])[-1].sources[0].kind == "trained"


@pytest.mark.usefixtures("no_figures")
def test_a_floor_that_is_wrong_or_missing_is_reported(monkeypatch, capsys):
    def floors(choice, seeds):
        if 1 in seeds:
            raise NumericalError("failed")
        return np.full(len(seeds), 3.0)

    monkeypatch.setattr(_playing, "floors", floors)
    assert bench(*ON_TANK, "--policy", "lqr", "--episodes", 3, "--out", "out") == 0
    text = capsys.readouterr().out
    assert "lqr scored below the floor in episode 0" in text
    assert "could not be solved for 1 episodes" in text
    assert policies()["lqr"]["over_floor"] is None


def test_offline_time_is_taken_on_a_plant_that_knows_no_sets():
    choice, seen = EnvChoice.of(ID, {"episode_steps": 2}), []
    shared = gym.make(ID).unwrapped.plant

    def maker(env):
        plant = env.unwrapped.plant
        seen.append((list(model_of(plant)._results), "equilibria" in vars(model_of(plant))))
        assert controllable_sets(plant)[-1].volume == pytest.approx(15.393125)
        return LayeredMPC.from_env(env)

    _profile.profile(maker, choice, [0], np.zeros((1, 2)))
    assert seen == [(["usual ranges"], False)]
    assert model_of(shared)._results


def test_the_record_holds_the_plants_numbers():
    parser = argparse.ArgumentParser()
    _options.add_env_arguments(parser)
    Path("other").mkdir()
    Path("other/tank.toml").write_text(TANK.replace("A = 0.5", "A = 0.25"))
    flags = [*ON_TANK, "other/tank.toml", "--setpoints", "fixed", "--episode-steps", "7"]
    choices = _options.chosen_envs(parser.parse_args(flags))
    assert len({choice.label for choice in choices}) == 2
    records = [json.loads(json.dumps(choice.record)) for choice in choices]
    assert [record["plant"]["A"] for record in records] == [[[0.5]], [[0.25]]]
    env = choices[0].make()
    assert (env.spec.max_episode_steps, env.unwrapped.switch_probability) == (7, 0)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--episodes 0", "--episodes must be at least 1"),
        ("--seed -1", "--seed must be at least 0"),
        ("--jobs 0", "--jobs must be at least 1"),
        ("--episode-steps 0", "--episode-steps must be at least 1"),
        ("--episode-steps 99999999", "at most 20000"),
        ("--env Nothing", "unknown environment"),
        ("--env Linear", "--plant FILE"),
        ("--plant absent.toml", "absent.toml"),
        ("--disturbance nan", "--disturbance must be a finite number"),
        ("--disturbance -0.1", "--disturbance must be a finite number"),
        ("--env DoubleIntegrator --disturbance 0.5", "too large"),
        ("--disturbance-mode vertices", "needs --disturbance"),
        ("--uncertainty load", "takes KEY=LEVEL"),
        ("--uncertainty load=0,0.1 noise=0,0.1", "can sweep one level"),
        ("--policy layerd", "unknown policy 'layerd'"),
        ("--policy mine=missing.zip", "file does not exist"),
        ("--policy absent_module:make", "No module named 'absent_module'"),
        ("--policy MINE:absent", "no attribute 'absent'"),
        ("--policy MINE:BUILT", "must be a function"),
        ("--policy MINE.py", "name the factory"),
        ("--policy =MINE:steady", "needs a label"),
        ("--policy lqr lqr=MINE:steady", "choose another label"),
        ("--policy tank.toml", "not a setpoint-gym agent file"),
        ("--policy .", "agent.npz"),
        ("--plant tank.toml --policy ppo", "no agent is shipped"),
        ("--env CSTRNonlinear --filter", "--filter on CSTRNonlinear-v0: "),
        ("--env LimonUnstable --policy residual", "no such agent is shipped"),
        ("--out tank.toml", "must be a folder"),
    ],
)
def test_bad_input_gets_one_line(flags, words, mine, capsys):
    assert bench(*flags.replace("MINE", mine).split()) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert words in output.err


def spread_out(mine):
    counts = ("--episodes", 27, "--edge-episodes", 2)
    return (*QUICK, *ON_TANK, *counts, "--policy", "layered", f"{mine}:noisy")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.usefixtures("no_replay")
def test_jobs_and_helpers_change_no_score_and_helpers_take_only_our_policies(mine, monkeypatch):
    monkeypatch.setenv("SETPOINT_GYM_THREADS", "2")
    monkeypatch.setattr(_workers, "_STEPS_FOR_A_HELPER", 1)
    helped, compute = [], _workers.compute

    def watched(position, chunk, *run):
        helped.extend([chunk.source] * len(run))
        return compute(position, chunk, *run)

    monkeypatch.setattr(_workers, "compute", watched)
    assert bench(*spread_out(mine), "--out", "out", "--jobs", 1) == 0
    assert not helped
    assert bench(*spread_out(mine), "--out", "helped") == 0
    assert {source.text for source in helped if source} == {"layered"}
    assert bench(*spread_out(mine), "--out", "two", "--jobs", 2) == 0
    assert episodes() == episodes("helped") == episodes("two")


@pytest.fixture
def own_id():
    yield "lab/Tank-v0"
    gym.registry.pop("lab/Tank-v0", None)


@pytest.mark.usefixtures("no_figures")
def test_workers_play_an_id_that_the_user_registered(own_id, mine):
    register_plant(own_id, "tank.toml")
    flags = ("--env", own_id, "--episodes", 2, "--policy", "lqr", f"{mine}:steady")
    assert bench(*flags, "--out", "out") == bench(*flags, "--out", "two", "--jobs", 2) == 0
    assert episodes() == episodes("two")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("change", [None, "plant", "setting", "dynamics"])
def test_a_run_on_a_users_id_resumes_only_if_the_id_is_unchanged(
    change, own_id, monkeypatch, capsys
):
    def register(gain=1.0, **settings):
        gym.registry.pop(own_id, None)
        if change in (None, "dynamics"):
            settings["dynamics"] = lambda states, inputs: 0.5 * states + gain * inputs
        register_plant(own_id, "tank.toml", episode_steps=5, **settings)

    monkeypatch.setattr(_chunks.Checkpoint, "discard", lambda *_: None)
    flags = ("--env", own_id, *NO_EDGE, "--episodes", 2, "--policy", "lqr")
    register()
    assert bench(*flags, "--out", "out") == 0
    if change == "plant":
        Path("tank.toml").write_text(TANK.replace("A = 0.5", "A = 0.4"))
    register(**{"setting": {"R": 7.0}, "dynamics": {"gain": 0.9}}.get(change, {}))
    capsys.readouterr()
    assert bench(*flags, "--out", "out", "--overwrite") == 0
    assert ("Resuming" in capsys.readouterr().err) == (change is None)


@pytest.mark.parametrize(
    "given", ["step", "partial(step)", "Holder(f=step)", "Holder(func=step)", "Own()"]
)
def test_the_digest_of_an_id_follows_the_file_of_its_equations(given, own_id):
    """The change of the file lies where no probe of the equations goes."""

    class Holder(SimpleNamespace):
        def __call__(self, states, inputs):
            return next(iter(vars(self).values()))(states, inputs)

    def contents(limit):
        Path("equations.py").write_text(
            "def step(states, inputs):\n"
            f"    return 0.5 * states.clip(max={limit}) + inputs\n"
            "class Own:\n"
            "    def __call__(self, states, inputs):\n"
            "        return step(states, inputs)\n"
        )
        names = runpy.run_path("equations.py") | {"partial": partial, "Holder": Holder}
        gym.registry.pop(own_id, None)
        register_plant(own_id, "tank.toml", dynamics=eval(given, names))
        return with_contents(EnvChoice.named(own_id, {})).contents

    assert contents(1000) == contents(1000) != contents(2000)


def test_a_worker_that_outlives_a_run_takes_the_new_plant_of_an_id(own_id):
    registrations = []
    for pole in (0.5, 0.4):
        Path("tank.toml").write_text(TANK.replace("A = 0.5", f"A = {pole}"))
        register_plant(own_id, "tank.toml")
        registrations.append(Registration.of(own_id))
        del gym.registry[own_id]
    for registration in registrations:
        registration.install()
    assert gym.spec(own_id).kwargs["plant"].A.item() == 0.4


@pytest.mark.parametrize("in_script", [False, True])
def test_an_id_that_workers_cannot_load_gets_one_line(in_script, own_id, monkeypatch, capsys):
    def step(states, inputs):
        return 0.5 * states + inputs

    if in_script:
        step.__module__, step.__qualname__ = "__main__", "step"
        monkeypatch.setattr(sys.modules["__main__"], "step", step, raising=False)
    register_plant(own_id, "tank.toml", dynamics=step)
    assert bench("--env", own_id, "--policy", "lqr", "--jobs", 2) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{own_id} cannot be sent to worker processes" in line


@pytest.mark.extra
def test_a_scheduler_that_does_not_answer(monkeypatch, capsys):
    monkeypatch.setattr(_workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert bench(*ON_TANK, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}") == 2
    assert "cannot reach a Dask scheduler" in capsys.readouterr().err


def test_a_scheduler_without_dask(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert bench(*ON_TANK, "--scheduler", "unused") == 2
    assert "pip install '.[cluster]'" in capsys.readouterr().err


def test_a_factory_that_returns_a_path_is_told_what_a_policy_is():
    with pytest.raises(InvalidArgumentError, match="must have a predict method"):
        call_factory(lambda env: "ppo.zip", None)


def test_a_controller_class_is_built_from_the_environment(mine, no_figures):
    named = (f"{mine}:Steady", f"{mine}:steady")
    assert bench(*ON_TANK, "--episodes", 3, "--out", "out", "--policy", "lqr", *named) == 0
    by_class, by_function = (column("phi", policy=name) for name in named)
    assert by_class == pytest.approx(by_function)


def test_a_sweep_has_a_table_for_each_level_and_a_figure(monkeypatch):
    monkeypatch.setattr("setpoint_gym.benchmarks._report.html._first_episode", lambda _: None)
    flags = (
        "--env",
        "LimonUnstable",
        *NO_EDGE,
        "--episodes",
        2,
        "--episode-steps",
        10,
        "--out",
        "out",
    )
    levels = ("--uncertainty", "noise=0.01", "mismatch=0,0.1")
    assert bench(*flags, *levels, "--policy", "lqr") == 0
    found = [each["settings"]["uncertainty"] for each in results()["environments"]]
    assert [(each["noise"], each["mismatch"]) for each in found] == [(0.01, 0), (0.01, 0.1)]
    assert (column("phi") >= column("floor")).all()
    assert "LimonUnstable-v0 against mismatch" in Page().text


@pytest.mark.usefixtures("no_figures")
def test_verdicts_go_by_the_best_model_based_policy_or_the_one_named(mine, capsys):
    flags = (
        *ON_TANK,
        *NO_EDGE,
        "--episodes",
        8,
        "--policy",
        "layered",
        "feedforward",
        f"{mine}:steady",
    )
    assert bench(*flags, "--out", "out") == 0
    assert bench(*flags, "--out", "lay", "--reference", "layered") == 0
    assert results()["environments"][0]["reference"] == "feedforward"
    gaps = column("phi", policy="layered") - column("phi", policy="feedforward")
    assert policies()["layered"]["difference"]["mean"] == pytest.approx(gaps.mean())
    assert results("lay")["environments"][0]["reference"] == "layered"
    assert bench(*flags, "--reference", "lqr") == 2
    assert "--reference must be one of" in capsys.readouterr().err


@pytest.mark.usefixtures("no_figures")
def test_the_tuned_mpct_is_ahead_of_the_papers_and_feedforward_is_the_steady_input(mine):
    names = "mpct-long", "mpct-tuned"
    flags = (
        "--env",
        "LimonUnstable",
        *NO_EDGE,
        "--episode-steps",
        40,
        "--episodes",
        20,
        "--policy",
        *names,
    )
    assert bench(*flags, "--out", "out") == 0
    assert policies()["mpct-tuned"]["phi"]["mean"] < 0.9 * policies()["mpct-long"]["phi"]["mean"]
    assert policies()["mpct-tuned"]["covered"] == 1
    flags = (*ON_TANK, *NO_EDGE, "--episodes", 3, "--policy", "feedforward", f"{mine}:steady")
    assert bench(*flags, "--out", "out", "--overwrite") == 0
    assert column("phi", policy="feedforward") == pytest.approx(
        column("phi", policy=f"{mine}:steady")
    )


@pytest.mark.usefixtures("no_figures")
def test_wrappers_go_around_the_users_policies_alone(mine, capsys):
    flags = (*ON_TANK, "--episodes", 3, "--policy", "feedforward", f"{mine}:halving", "--wrapper")
    assert bench(*flags, f"{mine}:doubled", "--out", "out", "--timeout", 60) == 0
    assert column("phi", policy="feedforward") == pytest.approx(
        column("phi", policy=f"{mine}:halving")
    )
    assert f"played behind {mine}:doubled" in capsys.readouterr().out
    for wrapper in ("shortened", "reseeded"):
        assert bench(*flags, f"{mine}:{wrapper}") == 1
        assert "a wrapper changes the episode" in capsys.readouterr().out
    assert bench(*flags, "gymnasium.wrappers:NormalizeObservation") == 0
    assert "still learning its statistics" in capsys.readouterr().out
    assert bench(*ON_TANK, "--policy", "lqr", "--wrapper", f"{mine}:doubled") == 2


@pytest.mark.usefixtures("no_figures")
def test_the_filter_counts_interventions_and_going_on_counts_costs(mine, capsys):
    flags = (*QUICK, "--episode-steps", 30, "--episodes", 4, "--policy", "layered")
    flags += (f"{mine}:pushing",)
    assert bench(*flags, "--filter", "--out", "out") == 0
    pushing = policies()[f"{mine}:pushing"]
    assert pushing["failures"]["violated"] == 0
    assert (
        pushing["intervened"] == column("interventions", policy=f"{mine}:pushing").sum() / 120 > 0.3
    )
    assert bench(*flags, "--on-violation", "continue", "--out", "out", "--overwrite") == 0
    env, costs = gym.make(ID, on_violation="continue"), []
    for seed in range(4):
        env.reset(seed=seed)
        costs.append(sum(env.step(np.ones(2))[4]["cost"] for _ in range(30)))
    assert column("cost", policy=f"{mine}:pushing").tolist() == costs
    assert policies()[f"{mine}:pushing"]["cost"]["mean"] == np.mean(costs) > 1
    assert {"filtered", "cost", "Filtered", "Cost"} <= set(capsys.readouterr().out.split())
    assert f"cost {np.mean(costs):.3g})" in Path("out/table.md").read_text("utf-8")
    assert "violations add to the cost" in Path("out/table.tex").read_text("utf-8")


@pytest.mark.usefixtures("no_figures")
def test_a_better_score_that_was_bought_with_violations_is_not_the_best():
    flags = (
        *QUICK,
        *NO_EDGE,
        "--episodes",
        20,
        "--on-violation",
        "continue",
        "--episode-steps",
        60,
    )
    assert bench(*flags, "--policy", "lqr", "layered", "--out", "out") == 0
    assert policies()["lqr"]["phi"]["mean"] < policies()["layered"]["phi"]["mean"]
    (found,) = results()["environments"]
    assert found["best"] == found["reference"] == "layered"


def test_giving_up_does_not_buy_a_low_cost(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    flags = (*QUICK, "--episodes", 20, "--on-violation", "continue", "--filter", "--out", "out")
    assert bench(*flags, "--policy", "mpct", "feedforward") == 0
    refused = np.array([row["outcome"] == "outside" for row in episodes(policy="mpct")])
    assert refused.any()
    assert column("cost", policy="mpct").tolist() == (12 * refused).tolist()
    assert results()["environments"][0]["best"] == "feedforward"
    assert f"the worst, number {refused.argmax()}: outside its domain at step 0" in Page().text
    assert {"feedforward", "outside", "cost"} <= set(capsys.readouterr().out.split())


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("env", "mode"), [("DoubleIntegratorUncertain", "guarantee"), ("CSTRNonlinear", "best-effort")]
)
def test_the_report_says_where_the_filter_has_no_guarantee(env, mode):
    flags = ("--env", env, "--episodes", 1, "--episode-steps", 2, "--policy", "lqr")
    assert bench(*flags, "--filter", mode, "--out", "out") == 0
    assert "has no guarantee" in Page().text
    assert "has no guarantee" in Path("out/table.md").read_text("utf-8")


def test_the_report_marks_the_best_and_shows_the_worst_episode(mine):
    label = r"a_b|&%\x"
    flags = (*ON_TANK, *NO_EDGE, "--episodes", 5, "--out", "out")
    assert bench(*flags, "--policy", "layered", f"{label}={mine}:steady") == 0
    worst = column("phi", policy="layered")
    assert f"the worst, number {worst.argmax()}: Φ = {worst.max():#.3g}" in Page().text
    assert "Played again" not in Page().text
    assert "S_∞" not in Page().text
    markdown, latex = (Path("out", name).read_text("utf-8") for name in ("table.md", "table.tex"))
    assert r"| a\_b\|\&%\\x | **" in markdown
    assert r"a\_b$|$\&\%\textbackslash{}x & \textbf{" in latex
    assert markdown.count("**") == 2 * latex.count("textbf") == 2


@pytest.mark.usefixtures("no_figures")
def test_a_suite_chooses_its_environments(capsys):
    flags = ("--policy", "feedforward", *NO_EDGE, "--episodes", 1, "--episode-steps", 2)
    assert bench("--suite", "large", *flags) == 0
    assert capsys.readouterr().out.count("Output-v0: 1 episode") == 6
    assert bench("--suite", "large", "--env", "CSTR") == 2
