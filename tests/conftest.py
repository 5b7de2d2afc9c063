"""Fixtures that spare a test the slow work that it does not look at, and the tests' order."""

import gc

import pytest

_SLOW_TO_SET_UP = ("Crazyflie", "AFTI16", "BallAndPlate", "OscillatingMasses", "QuadrupleTank")


def pytest_collection_modifyitems(items):
    """A process computes a plant's sets once, so the tests of a large plant go to one worker."""
    items.sort(key=lambda item: not any(name in item.name for name in _SLOW_TO_SET_UP))


def pytest_collection_finish():
    """Keep the garbage collector from scanning all imported modules and tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def no_figures(monkeypatch):
    """Reports of `bench` without pictures."""
    report = "setpoint_gym.benchmarks._report.html"
    monkeypatch.setattr(f"{report}._first_episode", lambda env_run: None)
    monkeypatch.setattr(f"{report}.score_chart", lambda summaries: None)
    monkeypatch.setattr(f"{report}.as_svg", lambda figure: "")


@pytest.fixture
def no_replay(monkeypatch):
    """`bench` starts no further child process to record the worst episodes for its pictures."""
    monkeypatch.setattr("setpoint_gym.benchmarks._study.replay_worst", lambda runs, apart: None)


@pytest.fixture
def rough_tuning(monkeypatch):
    """`OffsetFreeMPC` and `lqi` stop after their first tries.

    A plant keeps its tunings, so this is for plants or levels that no other test uses.
    """
    monkeypatch.setattr("setpoint_gym.controllers._offset_free.search.STRIDES", ())
