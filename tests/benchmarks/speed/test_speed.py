"""The speed command runs and reports every row. Nothing here asserts a time."""

import re

import pytest

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._speed.by_hand import DaqpByHand


@pytest.mark.extra
def test_every_row_is_reported_beside_its_rival(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    parts = ["solvers", "controllers", "batches", "environments", "sets", "import"]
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
