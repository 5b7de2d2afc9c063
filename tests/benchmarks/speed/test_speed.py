"""The speed command runs and reports every row. Nothing here asserts a time."""

import re

import numpy as np
import pytest

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._speed.by_hand import DaqpByHand
from setpoint_gym.benchmarks._speed.offset_free import LOOPS, closed_loop
from setpoint_gym.benchmarks._speed.offset_free_by_hand import OffsetFreeByHand
from setpoint_gym.controllers import OffsetFreeMPC


@pytest.mark.extra
def test_every_row_is_reported_beside_its_rival(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    # Large samples only make the times more precise.
    monkeypatch.setattr("setpoint_gym.benchmarks._speed.controllers._RIVAL_SOLVES", 20)
    monkeypatch.setattr("setpoint_gym.benchmarks._speed.loops.COPIES", 64)
    monkeypatch.setattr("setpoint_gym.benchmarks._speed.rows._BATCH", 16)
    parts = ["solvers", "offset-free", "controllers", "batches", "environments", "sets", "import"]
    flags = ["--env", "LimonUnstable", "--repeats", "1", "--copies", "3", "--only", *parts]
    assert main(["speed", *flags]) == 0
    printed = capsys.readouterr().out
    time = r"([\d.]+) (µs|ms|s)"
    rows = re.findall(
        rf"{time} +([a-zA-Z]\S*(?: ECOS| by hand| share| at \S+)?) +{time} +(1/)?([\d.]+) *$",
        printed,
        re.M,
    )
    rivals = {"cvxpy, ECOS", "Pendulum-v1", "CartPole-v1", "unfiltered", "polytope", "gymnasium"}
    assert "OSQP at" in printed
    for row in ("offset-free build", "with the Plant", "offset-free control, mean"):
        assert printed.count(row) == len(LOOPS)
    rivals |= {"DAQP by hand", "ECOS's share", "layered", "control", "exact"}
    assert rivals <= {row[2] for row in rows}
    seconds = {"µs": 1e-6, "ms": 1e-3, "s": 1.0}
    for ours, our_unit, _, theirs, their_unit, inverse, ratio in rows:
        expected = float(ours) * seconds[our_unit] / (float(theirs) * seconds[their_unit])
        # Each of the three is printed to two digits or more, and the fastest to one.
        assert float(ratio) ** (-1 if inverse else 1) == pytest.approx(expected, rel=0.3)


def test_bad_flags_get_one_line(capsys):
    assert main(["speed", "--repeats", "0"]) == 2
    assert capsys.readouterr().err == "setpoint-gym: error: --repeats must be at least 1, got 0\n"


def test_a_rival_that_gives_other_inputs_is_not_timed(capsys, monkeypatch):
    control = DaqpByHand.control
    monkeypatch.setattr(DaqpByHand, "control", lambda *arguments: 0.9 * control(*arguments))
    assert main(["speed", "--env", "LimonUnstable", "--copies", "3", "--only", "solvers"]) == 2
    assert "DaqpByHand gives other inputs" in capsys.readouterr().err


@pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)
def test_the_offset_free_rival_controls_a_wrong_plant_about_as_well_as_ours(loop):
    process = loop.process()
    rival = closed_loop(OffsetFreeByHand(process), process, loop.steps)
    ours = closed_loop(OffsetFreeMPC(loop.plant(), observe="output"), process, loop.steps)
    errors = rival.errors.reshape(-1, loop.steps, rival.errors.shape[1])
    assert np.abs(errors[:, -1]).max() < 1e-3
    assert (-np.sign(errors[:, :1]) * errors).max() < 0.1
    assert np.abs(errors).sum() < 1.5 * np.abs(ours.errors).sum()

    rounding = 1e-5 * (process.highest - process.lowest)
    assert (process.lowest - rounding <= rival.inputs).all()
    assert (rival.inputs <= process.highest + rounding).all()
    moves = np.abs(np.diff(rival.inputs, axis=0, prepend=[process.operating_input]))
    assert moves.max() == pytest.approx(loop.rate, abs=rounding.max())


def test_a_rival_that_misses_its_setpoint_is_not_timed(capsys, monkeypatch):
    control = OffsetFreeByHand.control
    monkeypatch.setattr(OffsetFreeByHand, "control", lambda self, y, r: control(self, y, r - 1))
    assert main(["speed", "--repeats", "1", "--only", "offset-free"]) == 2
    assert "OffsetFreeByHand did not reach its setpoint" in capsys.readouterr().err
