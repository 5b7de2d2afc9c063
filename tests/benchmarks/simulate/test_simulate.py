"""`setpoint-gym simulate`, and the other commands on a stated problem."""

import csv
import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from problem_helpers import COLUMN, POLE, STATED, TANKS, Truth, random_problem, saved

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._simulate import Run


@pytest.fixture
def simulate(tmp_path, capsys):
    def run(problem, *flags, status=0):
        name = problem if isinstance(problem, str) else str(saved(tmp_path, problem))
        assert main(["simulate", name, "--out", str(tmp_path / "out"), *flags]) == status
        with (tmp_path / "out" / "run.csv").open(encoding="utf-8", newline="") as file:
            head, *rows = csv.reader(file)
        return capsys.readouterr().out, head, np.array(rows, float)

    return run


@pytest.fixture
def figures(monkeypatch):
    """The figures that would have been saved."""
    kept = []

    def keep(figure, path, **_):
        kept.append(figure)
        path.touch()

    monkeypatch.setattr(Figure, "savefig", keep)
    return kept


@pytest.mark.parametrize("name", STATED)
@pytest.mark.usefixtures("figures")
def test_the_table_is_what_the_plant_does(name, simulate):
    problem, truth = STATED[name], Truth(STATED[name])
    printed, head, rows = simulate(problem)
    x, y, u = (rows[:, [each[0] == letter for each in head]] for letter in "xyu")
    states = x if x.size else None
    assert rows[:, 0].tolist() == list(range(len(rows)))
    assert np.allclose(y, truth.follow(u, states)[1][:-1], rtol=1e-10, atol=1e-10)
    assert truth.excess(u, states) <= 1e-8
    errors = np.abs(y - np.array(problem["setpoint"], float))
    last = np.flatnonzero((errors > 0.02 * errors.max(axis=0)).any(axis=1)).max()
    assert f"Settling time: {last + 1} step" in printed


def test_names_bounds_and_the_picture(simulate, tmp_path):
    names = {"x_names": ["=upper", "lower"], "y_names": ["level"], "u_names": ["$valve$"]}
    printed, head, rows = simulate(TANKS | names, "--policy", "layered", "--steps", "60")
    assert head == ["step", "'=upper", "lower", "level", "$valve$"]
    assert len(rows) == 60
    nearest = re.search(r"upper ≤ 9 +\| +(\S+)", printed)[1]
    assert float(nearest) == pytest.approx(rows[:, 1].max(), rel=1e-5)
    assert imread(tmp_path / "out" / "run.png").std() > 0


@pytest.mark.usefixtures("figures")
def test_a_transfer_matrix_has_no_states_in_the_table(simulate):
    assert simulate(COLUMN, "--steps", "3")[1] == ["step", "y1", "y2", "u1", "u2"]


def test_an_environment_of_the_catalogue(simulate):
    printed, head, _ = simulate("DoubleIntegrator-v0")
    assert head == ["step", "x1", "x2", "y1", "u1", "u2"]
    assert "Settling time" in printed


def test_a_violation_is_reported_and_the_run_kept(simulate):
    printed, _, rows = simulate(POLE, "--policy", "lqr", status=1)
    assert "led to a violation" in printed
    assert len(rows) > 0


@pytest.mark.usefixtures("figures")
def test_too_few_steps_give_no_settling_time(simulate):
    assert "not reached" in simulate(TANKS, "--steps", "5")[0]


@pytest.mark.usefixtures("figures")
def test_a_file_cannot_ask_for_more_steps_than_the_flag(simulate, tmp_path, capsys, monkeypatch):
    endless = TANKS | {"episode_steps": 10**12}
    with monkeypatch.context() as patch:
        patch.setattr(Run, "of", lambda *given: pytest.fail("the run began"))
        assert main(["simulate", str(saved(tmp_path, endless)), "--out", str(tmp_path)]) == 2
    assert "episode_steps is 1000000000000, but simulate runs at most" in capsys.readouterr().err
    assert len(simulate(endless, "--steps", "5", "--policy", "lqr")[2]) == 5


def test_inspect_prints_the_derived_ranges(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", str(saved(tmp_path, TANKS | {"y_range": [[6, 16]]}))]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"y1 .*6 to 16.*y_range", printed)
    assert "u_range" in printed


@pytest.mark.usefixtures("no_figures")
def test_bench_on_a_random_problem(tmp_path, capsys):
    path = saved(tmp_path, random_problem(21) | {"episode_steps": 40})
    assert main(["bench", "--plant", str(path), "--episodes", "2", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("1/")
    assert "output index" in printed.out
    with (tmp_path / "episodes.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {"layered", "agile", "mpct"} <= {row["policy"] for row in rows}
    assert all(float(row["phi"]) >= float(row["floor"]) for row in rows)
    assert json.loads((tmp_path / "results.json").read_text("utf-8"))


@pytest.mark.parametrize(("steps", "verdict"), [(39, "not reached for certain"), (50, "38 steps")])
@pytest.mark.usefixtures("figures")
def test_a_last_moment_within_the_band_is_no_settling(steps, verdict, tmp_path, capsys):
    """The error falls as 0.9 ** step, and first below 2% at step 38."""
    path = saved(tmp_path, {"version": 2, "A": 0.9, "B": 0.1, "C": 1, "start": 0, "setpoint": 1})
    flags = ["--policy", "feedforward", "--steps", str(steps), "--out", str(tmp_path)]
    assert main(["simulate", str(path), *flags]) == 0
    assert f"Settling time: {verdict}" in capsys.readouterr().out


LAG = {"version": 2, "A": 0.9, "B": 0.1, "C": 1, "start": 0, "setpoint": 1}
HEATED = {"y_names": ["temperature"], "y_units": ["K"], "continuous": False, "dt": 2}


@pytest.mark.parametrize(
    ("problem", "name", "time", "end"),
    [
        (LAG, "$x_{1}$", "step", 4),
        (LAG | HEATED, "temperature [K]", "time", 8),
        (LAG | HEATED | {"time_unit": "s"}, "temperature [K]", "time [s]", 8),
        ("CSTR", "concentration [kmol/m³]", "time [min]", 4),
        ("CartPoleNonlinear", "position [m]", "time [s]", 0.2),
    ],
)
def test_the_picture_has_names_units_and_time(problem, name, time, end, simulate, figures):
    _, head, rows = simulate(problem, "--policy", "feedforward", "--steps", "4")
    first, *_, last = figures[0].axes
    assert (first.get_ylabel().replace("\n", " "), last.get_xlabel()) == (name, time)
    assert first.lines[0].get_xdata() == pytest.approx(np.linspace(0, end, 5))
    assert last.patches[0].get_data().edges == pytest.approx(np.linspace(0, end, 5))
    assert last.get_xlim() == pytest.approx((0, end))
    assert (head[0], rows[:, 0].tolist()) == ("step", [0, 1, 2, 3])


def test_of_very_many_outputs_the_picture_has_those_that_matter(simulate, figures):
    rows = np.random.default_rng(0).uniform(0.1, 1, (120, 2))
    problem = {"version": 2, "A": [[0.5, 0], [0, 0.6]], "B": [1, 1], "C": rows.tolist()}
    problem |= {"setpoint": [None] * 119 + [1], "y_max": [None] * 99 + [50] + [None] * 20}
    _, head, _ = simulate(problem, "--policy", "feedforward", "--steps", "5")
    [figure] = figures
    drawn = [re.sub(r"\W|_", "", axes.get_ylabel()) for axes in figure.axes]
    assert len(drawn) == 41
    assert drawn[-3:] == ["y100", "y120", "u1"]
    assert figure.get_supxlabel() == "Only 40 of the 122 states and outputs are shown."
    assert len(head) == 1 + 122 + 1
