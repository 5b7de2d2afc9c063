"""Policies that hang, crash or change, on real processes and on the Dask cluster of the docs."""

import csv
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import setpoint_gym
from setpoint_gym.benchmarks import evaluate
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._study import profile, workers
from setpoint_gym.controllers import LayeredMPC
from setpoint_gym.envs import TrackingEnv
from setpoint_gym.sets import Plant

TANK = "A = 0.5\nB = 1\nx_min = -2\nx_max = 2\nu_min = -0.5\nu_max = 0.5\nepisode_steps = 5"
POLICIES = """
import os, pathlib, signal, time
import numpy as np

GAIN = 1.0

def steady(env):
    return lambda observation: GAIN * observation[..., 1:]

class Unless:
    def __init__(self, fault, batched=False):
        self.fault, self.batched = fault, batched

    def predict(self, observation):
        if (observation[..., 1] == float(pathlib.Path("fatal").read_text())).any():
            self.fault()
        return observation[..., 1:]

hangs = lambda: Unless(lambda: time.sleep(600))
aborts = lambda: Unless(lambda: os.abort() if os.fork() else time.sleep(600))
exits = lambda: Unless(lambda: os._exit(3), batched=True)
stillborn = lambda: os.abort()

def killed_once():
    def fault():
        with open("lives", "a") as file:
            file.write("x")
        if pathlib.Path("lives").read_text() == "xxxxxx":  # the first five were in the timing
            os.kill(os.getpid(), signal.SIGKILL)
    return Unless(fault)

def waits(env):
    pathlib.Path("pid").write_text(str(os.getpid()))
    while not pathlib.Path("go").exists():
        time.sleep(0.02)
    return steady(env)

def noisy(env):
    return lambda observation: env.action_space.sample() + np.random.normal()

def wanders(env):
    os.chdir("elsewhere")
    os.mkdir("elsewhere")
    return steady(env)

def torchy(env):
    import torch
    offset = torch.rand(1).item()
    return lambda observation: offset * torch.rand(1).numpy()
"""
COMMAND = [sys.executable, "-m", "setpoint_gym.benchmarks", "bench", "--plant", "tank.toml"]


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch, no_figures):
    """The name of a module of policies, some of which fail on the setpoint of episode 0."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(profile, "_COVERAGE_STATES", 10)
    monkeypatch.setenv("COLUMNS", "300")
    name = f"mine_{uuid.uuid4().hex}"
    text = POLICIES.replace('Path("', f'Path(r"{tmp_path}", "')
    Path(f"{name}.py").write_text(text.replace('open("lives"', f'open(r"{tmp_path / "lives"}"'))
    Path("tank.toml").write_text(TANK)
    plant = Plant.from_file("tank.toml")
    Path("fatal").write_text(repr(float(TrackingEnv(plant).reset(seed=0)[0][1])))
    return name


def bench(*arguments, episodes=3):
    flags = ["--plant", "tank.toml", "--setpoints", "fixed", "--episodes", episodes, *arguments]
    return main(["bench", "--out", "out", "--overwrite", "--edge-episodes=0", *map(str, flags)])


def column(name, policy, folder="out"):
    with Path(folder, "episodes.csv").open(encoding="utf-8", newline="") as file:
        return [row[name] for row in csv.DictReader(file) if row["policy"] == policy]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_pid():
    return Path("pid").exists() and Path("pid").read_text()


@contextmanager
def running(command, **settings):
    with subprocess.Popen(command, start_new_session=True, **settings) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_a_policy_that_hangs_or_crashes_fails_its_own_episodes(mine, capsys):
    names = ("hangs", "aborts", "exits", "stillborn", "steady")
    own = [f"{name}={mine}:{name}" for name in names]
    assert bench("--policy", "lqr", *own, "--jobs", 2, "--timeout", 1) == 0
    for name, outcome in (("hangs", "timeout"), ("aborts", "crash"), ("exits", "crash")):
        assert column("outcome", name) == [outcome, "completed", "completed"]
        assert column("phi", name)[1:] == column("phi", "steady")[1:]
    assert column("outcome", "stillborn") == ["crash"] * 3
    assert column("outcome", "lqr") == ["completed"] * 3
    assert json.loads(Path("out/results.json").read_text("utf-8"))["settings"]["timeout"] == 1
    for text in (capsys.readouterr().out, Path("out/report.html").read_text("utf-8")):
        assert "hangs timed out in 1 of 3 episodes" in text
        assert "aborts crashed in 1 of 3 episodes" in text
        assert "exits: it could not be timed, as its process ended with status 3" in text


@pytest.mark.usefixtures("no_replay")
def test_a_worker_that_is_killed_once_costs_the_policy_nothing(mine):
    flags = "--timeout", 60, "--edge-episodes", 3
    assert bench("--policy", "lqr", f"own={mine}:killed_once", *flags) == 0
    assert Path("lives").read_text() == "x" * 11
    assert column("outcome", "own") == ["completed"] * 3


@pytest.mark.extra
@pytest.mark.usefixtures("no_replay")
def test_torch_is_seeded_however_late_it_is_imported(mine):
    """This process has imported torch long before, and its child has not."""
    import torch  # noqa: F401

    scores = []
    for place in ([], ["--timeout", 60]):
        assert bench("--policy", "lqr", f"own={mine}:torchy", *place) == 0
        scores.append(column("phi", "own"))
    assert scores[0] == scores[1]


@pytest.mark.parametrize("edited", ["own", "helper"])
def test_a_second_run_in_one_process_scores_the_edited_code(edited, mine):
    Path(f"{mine}_helper.py").write_text("GAIN = 1.0")
    file = Path(f"{mine}_helper.py" if edited == "helper" else f"{mine}.py")
    if edited == "helper":
        Path(f"{mine}.py").write_text(POLICIES + f"\nfrom {mine}_helper import GAIN")
    assert bench("--policy", "lqr", f"own={mine}:steady") == 0
    before = column("phi", "own")
    file.write_text(file.read_text().replace("GAIN = 1.0", "GAIN = 0.0"))
    assert bench("--policy", "lqr", f"own={mine}:steady") == 0
    assert column("phi", "own") != before


def test_a_folder_in_use_is_refused(mine, capsys):
    with running(
        [*COMMAND, "--episodes", "2", "--out", "out", "--policy", "lqr", f"{mine}:waits"]
    ) as first:
        eventually(has_pid)
        assert bench("--policy", "lqr") == 2
        Path("go").touch()
        assert first.wait() == 0
    assert "another run is using" in capsys.readouterr().err
    assert sorted(os.listdir("out")) == [
        "episodes.csv",
        "report.html",
        "results.json",
        "table.md",
        "table.tex",
    ]


@pytest.mark.parametrize("failing", ["write_text", "replace"])
def test_a_failed_write_leaves_the_earlier_run_whole(failing, monkeypatch):
    assert bench("--policy", "lqr") == 0
    before, works = (
        {path: path.read_bytes() for path in Path("out").iterdir()},
        getattr(Path, failing),
    )
    failures = [OSError("no space left on device")]

    def full_disk(path, *arguments, **settings):
        staged = failing == "write_text" or Path(arguments[0]).parent.name == "out"
        if "report" in path.name and staged and failures:
            raise failures.pop()
        return works(path, *arguments, **settings)

    monkeypatch.setattr(Path, failing, full_disk)
    assert bench("--policy", "lqr", episodes=2) == 2
    assert {path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()} == before


@pytest.mark.parametrize("command", ["bench", "simulate"])
def test_a_factory_that_changes_the_folder_does_not_move_the_results(command, mine, tmp_path):
    Path("elsewhere").mkdir()
    flags = {
        "bench": ["--plant", "tank.toml", "--episodes", "1", "--policy", "lqr"],
        "simulate": ["tank.toml", "--policy"],
    }
    assert main([command, *flags[command], f"{mine}:wanders", "--out", "out"]) == 0
    assert list((tmp_path / "out").glob("*.csv"))


@pytest.mark.parametrize("method", ["__init__", "_inputs", "_input"])
def test_a_bug_of_ours_is_not_passed_off_as_a_result(method, monkeypatch):
    monkeypatch.setattr(LayeredMPC, method, lambda *arguments, **settings: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bench("--policy", "layered", "lqr")


def test_a_batch_that_is_replayed_is_not_replayed_in_silence():
    class Single:
        batched = True

        def predict(self, observations):
            return observations.reshape(1, 4)[:, :2] * 0

    with pytest.warns(UserWarning, match="failed on a batch but on none of its episodes"):
        evaluate(Single(), "DoubleIntegrator", 3, episode_steps=3)


@pytest.mark.extra
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL, signal.SIGINT])
def test_workers_end_with_the_run(ending, mine, request):
    import psutil

    # A shell makes its background jobs ignore SIGINT, and the run would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    with running([*COMMAND, "--jobs", "2", "--policy", "lqr", f"{mine}:waits"]) as run:
        eventually(has_pid)
        children = psutil.Process(run.pid).children(recursive=True)
        assert children
        run.send_signal(ending)
        run.wait(timeout=60)

        def gone(child):
            try:
                return child.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        eventually(lambda: all(map(gone, children)), 10)


def test_ctrl_c_within_ecos_is_not_swallowed():
    script = """
import os, signal, threading, time, ecos
from setpoint_gym.controllers import TrackingMPC
from setpoint_gym.envs import TrackingEnv

# A shell makes its background jobs ignore SIGINT, and this script would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

policy = TrackingMPC.from_env(TrackingEnv("DoubleIntegrator"), horizon=200, solver="ecos")
policy.control([1, 0], [0, 0])
solve, caught = ecos.solve, 0

def interrupted(*arguments, **settings):
    ecos.solve = solve
    threading.Timer(0.003, os.kill, (os.getpid(), signal.SIGINT)).start()
    return solve(*arguments, **settings)

for _ in range(5):
    ecos.solve = interrupted
    try:
        policy.control([1, 0], [0, 0])
        time.sleep(1)
    except KeyboardInterrupt:
        caught += 1
print(caught)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split()[-1] == "5"


@pytest.fixture
def cluster():
    """Starts the docs' scheduler on free ports. Gives its address, process and worker command."""
    with socket.socket() as first, socket.socket() as second:
        ports = {}
        for usual, probe in (("8786", first), ("8787", second)):
            probe.bind(("127.0.0.1", 0))
            ports[usual] = str(probe.getsockname()[1])
    docs = Path(__file__).parents[3].joinpath("docs/how-to/run-a-large-study.md").read_text("utf-8")
    docs = re.sub("878[67]", lambda found: ports[found[0]], docs).replace(
        "nthreads 4", "nthreads 2"
    )
    lines = re.findall(r"^(dask .*) &$", docs, re.M)
    scheduler, worker = ([sys.executable, "-m", *shlex.split(line)] for line in lines)
    with running(scheduler) as process:
        yield f"tcp://127.0.0.1:{ports['8786']}", process, worker


@pytest.mark.extra
@pytest.mark.usefixtures("no_replay")
def test_on_a_cluster_scores_are_the_same_edits_are_seen_and_faults_contained(mine, cluster):
    import psutil

    address, scheduler, worker = cluster
    several = "layered", f"own={mine}:steady", f"{mine}:noisy"
    assert bench("--policy", *several) == 0
    here = Path("out/episodes.csv").read_bytes()
    with running(worker) as process:
        assert bench("--policy", *several, "--scheduler", address) == 0
        assert Path("out/episodes.csv").read_bytes() == here
        before, file = column("phi", "own"), Path(f"{mine}.py")
        file.write_text(file.read_text().replace("GAIN = 1.0", "GAIN = 0.0"))
        own = (f"own={mine}:steady", f"aborts={mine}:aborts")
        assert bench("--policy", "lqr", *own, "--scheduler", address) == 0
        after = column("phi", "own")
        assert column("outcome", "aborts") == ["crash", "completed", "completed"]

        parents = [psutil.Process(each.pid) for each in (scheduler, process)]
        family = [*parents, *parents[1].children(recursive=True)]
        sockets = [each for member in family for each in member.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert bench("--policy", "lqr", own[0]) == 0
    assert before != after == column("phi", "own")


@pytest.mark.extra
@pytest.mark.filterwarnings("default:the cluster has no workers")
def test_a_worker_of_another_version_and_then_none_end_the_run(
    cluster, monkeypatch, capsys, tmp_path
):
    from distributed import Client

    address, _, worker = cluster
    other = tmp_path / "other" / "setpoint_gym"
    root = Path(setpoint_gym.__file__).parent
    for part in ("_core", "sets", "envs", "controllers", "benchmarks"):
        shutil.copytree(root / part, other / part)
    shutil.copy(root / "__init__.py", other)
    shutil.copy(root / "_version.py", other)
    (other / "_core" / "changed.py").write_text("# another version")
    with running(worker, env=os.environ | {"PYTHONPATH": str(other.parent)}):
        for _ in ("there from the start", "as if it had joined later"):
            assert bench("--policy", "lqr", "--scheduler", address) == 2
            assert "another version of setpoint-gym" in capsys.readouterr().err
            monkeypatch.setattr(workers, "_check_cluster", lambda *_: None)

    with Client(address, set_as_default=False) as client:
        eventually(lambda: not client.nthreads())
    monkeypatch.setattr(workers, "_LAST_WORKER_SECONDS", 0.5)
    assert bench("--policy", "lqr", "--scheduler", address) == 2
    assert re.search("(?s)no workers left.*has had no worker", capsys.readouterr().err)


def test_a_timeout_must_be_positive(capsys):
    for bad in ("0", "nan"):
        assert bench("--timeout", bad) == 2
        assert "--timeout must be above 0" in capsys.readouterr().err


@pytest.mark.parametrize("place", [[], ["--timeout", 60]], ids=["here", "in a child"])
@pytest.mark.usefixtures("no_replay")
def test_each_policy_gets_the_helper_of_its_own_folder(place, mine):
    late = f"def make():\n    from {mine}_helper import GAIN\n    return lambda o: GAIN * o[1:]"
    for folder, gain in (("a", 1.0), ("b", 0.0)):
        Path(folder).mkdir()
        Path(folder, f"{mine}_{folder}.py").write_text(late)
        Path(folder, f"{mine}_helper.py").write_text(f"GAIN = {gain}")
    own = [f"{folder}={folder}/{mine}_{folder}.py:make" for folder in "ab"]
    assert bench("--policy", "lqr", f"steady={mine}:steady", *own, *place) == 0
    assert column("phi", "steady") == column("phi", "a") != column("phi", "b")
