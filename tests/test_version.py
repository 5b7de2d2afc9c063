"""Everything that tells a version tells the one of the code that runs."""

import json
import re
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest

import setpoint_gym
from setpoint_gym.benchmarks._cli import main

ROOT = Path(__file__).parent.parent


def test_the_build_and_the_changelog_have_the_packages_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert "version" not in project["project"]
    source = project["tool"]["setuptools"]["dynamic"]["version"]["attr"]
    assert resolve_name(source) == setpoint_gym.__version__
    newest = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1]
    assert newest == setpoint_gym.__version__


def test_stale_metadata_reaches_neither_the_command_nor_results(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.0.1")
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.strip() == setpoint_gym.__version__
    flags = "--env LimonUnstable-v0 --policy lqr --episodes 2 --episode-steps 5"
    assert main(["bench", *flags.split(), "--out", str(tmp_path)]) == 0
    results = json.loads((tmp_path / "results.json").read_text("utf-8"))
    assert results["packages"]["setpoint-gym"] == setpoint_gym.__version__
