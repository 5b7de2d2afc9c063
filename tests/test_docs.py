"""The examples of the README and the docs run, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import pytest

from setpoint_gym.benchmarks import _cli

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def write_plant_files(page):
    for language, text in blocks(page):
        if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", text)):
            Path(named[1]).write_text(text, encoding="utf-8")


def commands(page):
    shell = "".join(text for language, text in blocks(page) if language == "sh")
    found = re.findall(r"setpoint-gym (\w.*)", shell.replace("\\\n", " "))
    return [shlex.split(arguments, comments=True) for arguments in found]


@pytest.fixture
def registry_restored():
    before = set(gym.registry)
    yield
    for env_id in set(gym.registry) - before:
        del gym.registry[env_id]


@pytest.mark.extra
@every_page
@pytest.mark.usefixtures("registry_restored")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plant_files(page)
    namespace = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
    for name, example_test in namespace.items():
        if name.startswith("test_"):
            example_test()


@every_page
def test_commands_are_accepted(page, monkeypatch):
    for name in _cli._COMMANDS:
        monkeypatch.setattr(f"setpoint_gym.benchmarks._cli.{name}.run", lambda args: 0)
    for arguments in commands(page):
        assert _cli.main(arguments) == 0


@every_page
def test_simulations_settle_as_quoted(page, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("setpoint_gym.benchmarks._simulate.run.Run.draw", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    write_plant_files(page)
    for arguments in commands(page):
        if arguments[0] == "simulate":
            assert _cli.main(arguments) == 0
    printed = capsys.readouterr().out
    assert "not reached" not in printed
    for quoted in re.findall(r"`(Settling time: .*?)`", page.read_text("utf-8")):
        assert quoted in printed


@every_page
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(
        r"\]\((?!http)([^)#]*)(#([^)]*))?\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


@pytest.mark.parametrize(
    "command",
    [
        "coverage.py --env CSTR-v0",
        "preview.py --env LimonUnstable-v0",
        "uncertainty.py --env LimonUnstable-v0",
        "process_control.py --first 24",
        "agents_under_stress.py --env LimonUnstable-v0 --budget 10",
        "tube.py --env LimonUnstable-v0",
        "step_times.py --env LimonUnstable-v0",
        "set_sizes.py --env CSTR-v0 --kind stable",
    ],
)
@pytest.mark.usefixtures("no_figures", "short_episodes")
def test_the_scripts_print_their_tables(command, run_script):
    script, *flags = command.split()
    printed = run_script(script, *flags)
    assert re.search(r"^\|.*\|\n\|[-| ]+\|\n\|.*\d.*\|$", printed, re.M)
    assert any(f"docs/scripts/{script}" in page.read_text("utf-8") for page in PAGES)


def test_the_picture_of_the_domains_can_be_drawn(tmp_path, run_script, monkeypatch):
    monkeypatch.setattr("setpoint_gym.benchmarks._stress.maps._CELLS", 3)
    monkeypatch.setattr("setpoint_gym.benchmarks._stress.maps._BOUNDARY_POINTS", 4)
    run_script("domains.py", "--count", 10, "--out", tmp_path)
    assert (tmp_path / "domains.png").read_bytes().startswith(b"\x89PNG")


def test_the_gallery_has_a_clip_of_each_environment(tmp_path, run_script):
    run_script("gallery.py", "--env", "LimonUnstable-v0", "--out", tmp_path)
    (clip,) = tmp_path.iterdir()
    assert clip.read_bytes().startswith(b"GIF")
    shown = (ROOT / "docs" / "reference" / "gallery.md").read_text("utf-8")
    for spec in gym.registry.values():
        if spec.namespace == "setpoint_gym" and spec.kwargs:
            assert clip.name.replace("LimonUnstable", spec.name) in shown


@pytest.fixture
def short_episodes(monkeypatch):
    """Episodes of LimonUnstable-v0 have 40 steps."""
    spec = gym.spec("setpoint_gym/LimonUnstable-v0")
    short = replace(spec, max_episode_steps=40, kwargs=spec.kwargs | {"episode_steps": 40})
    monkeypatch.setitem(gym.registry, spec.id, short)


@pytest.fixture
def run_script(monkeypatch, capsys):
    """In this process, which knows the plants' sets and tunings already.

    `stress` does not simplify the failures that it finds, because no script shows them.
    """
    monkeypatch.setattr("setpoint_gym.benchmarks._stress.cases.shrink_failure", lambda _, run: run)
    monkeypatch.syspath_prepend(ROOT / "docs" / "scripts")
    monkeypatch.setattr("setpoint_gym.benchmarks._study.profile.fresh_copy", lambda plant: plant)

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--count", "2", *map(str, flags)])
        runpy.run_path(str(ROOT / "docs" / "scripts" / name), run_name="__main__")
        return capsys.readouterr().out

    return run
