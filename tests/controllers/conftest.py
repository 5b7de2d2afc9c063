"""Fixtures that shorten the set-up of a controller, for tests that do not judge its tuning.

A plant keeps what was computed for it, so these are for plants that no other test uses.
"""

import pytest

from setpoint_gym.controllers._offset_free.search import SearchEffort


@pytest.fixture
def brief_tuning(monkeypatch):
    """`OffsetFreeMPC` and `lqi` try a few tunings on a few episodes."""
    effort = SearchEffort(episodes=(8, 16), first_tries=4, strides=0)
    monkeypatch.setattr("setpoint_gym.controllers._offset_free.base.OffsetFree._effort", effort)


@pytest.fixture
def rough_cost_to_go(monkeypatch):
    """`AgileMPC` estimates the remaining cost from a few paths. No guarantee depends on that."""
    monkeypatch.setattr("setpoint_gym.controllers._agile.cost_to_go._PATHS", 24)
