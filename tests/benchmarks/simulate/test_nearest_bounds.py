"""The table of `simulate` that says where a run came nearest to each bound."""

import re

from problem_helpers import saved

from setpoint_gym.benchmarks._cli import main


def test_a_change_of_the_input_is_dated_by_the_step_that_made_it(tmp_path, capsys, monkeypatch):
    """The policy holds the input at 0, and at step 4 raises it to 0.2."""
    source = "def make():\n    actions = iter([0] * 4 + [0.2] * 4)\n"
    source += "    return lambda observation: [next(actions)]\n"
    (tmp_path / "late_step.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    lag = {"A": 0.9, "B": 0.1, "C": 1, "u_min": -1, "u_max": 1, "du_max": 0.5}
    path = saved(tmp_path, lag | {"start": 0, "setpoint": 0.2})
    assert main(["simulate", str(path), "--policy", "late_step:make", "--steps", "8"]) == 0
    (row,) = re.findall(r"change of u1 ≤ 0\.5 *\|(.*)\|", capsys.readouterr().out)
    assert [cell.strip() for cell in row.split("|")] == ["0.2", "0.3", "4"]
