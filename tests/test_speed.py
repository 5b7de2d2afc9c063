"""The speed command runs and reports every row. Nothing here asserts a time."""

import pytest

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._cmd_speed import Row


@pytest.mark.extra
def test_every_row_is_reported_beside_its_rival(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    parts = ["controllers", "environments", "sets", "import"]
    assert main(["speed", "--env", "LimonUnstable", "--repeats", "1", "--only", *parts]) == 0
    lines = capsys.readouterr().out.splitlines()
    judged = " ".join(line for line in lines if "met:" in line or "MISSED:" in line)
    for rival in ("ECOS", "Pendulum-v1", "CartPole-v1", "unfiltered", "polytope", "gymnasium"):
        assert rival in judged


def test_a_row_says_whether_its_target_is_met():
    assert Row("a", "b", 1e-5, 1e-3, 1 / 80).cells()[-2:] == ["1/100", "met: ≤ 1/80"]
    assert Row("a", "b", 2e-5, 1e-3, 1 / 80).cells()[-2:] == ["1/50", "MISSED: ≤ 1/80"]


def test_bad_flags_get_one_line(capsys):
    assert main(["speed", "--repeats", "0"]) == 2
    assert capsys.readouterr().err == "setpoint-gym: error: --repeats must be at least 1, got 0\n"
