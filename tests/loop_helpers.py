"""Closed loops with their own dynamics and constraint checks, for the tests of controllers."""

import json
from functools import cache

import numpy as np
from env_helpers import half_ranges, make
from heaters import heater
from helpers import box

from setpoint_gym.sets import Plant

LARGER = ["CSTR", "QuadrupleTank", "AFTI16", "OscillatingMasses", "BallAndPlate", "Crazyflie"]
LIMON_WEIGHTS = {"Q": 1.0, "R": 10.0, "T": 100.0}
# Its S_∞ is only approached, so its outer layers are ever thinner.
OTHER_LIMON = Plant([[1.2775, -1.3499], [1, 0]], [1, 0], box(5, 5), box(1))


@cache
def plant_of(name):
    return make(name).unwrapped.plant


def _once_for_equal_arguments(make_plant):
    """Tests that get the same plant object share the sets and tunings that it keeps."""
    plants = {}

    def shared(*values, **keys):
        key = json.dumps([values, keys], sort_keys=True, default=lambda array: array.tolist())
        if key not in plants:
            plants[key] = make_plant(*values, **keys)
        return plants[key]

    return shared


shared_plant = _once_for_equal_arguments(Plant.from_problem)
shared_heater = _once_for_equal_arguments(heater)


def build(kind, name, **overrides):
    if name == "OtherLimon":
        return kind(OTHER_LIMON, 5, **LIMON_WEIGHTS | overrides)
    return kind.from_env(make(name), **overrides)


def setpoints_for(plant, count, seed=0):
    middle = plant.equilibria.vertices.mean(axis=0)
    return middle + 0.99 * (plant.equilibria.sample(count, seed) - middle)


def excess(region, rows):
    """By what share of its half-ranges the farthest row lies outside a set."""
    return ((rows @ region.H.T - region.h) / (np.abs(region.H) @ half_ranges(region))).max()


def advance(policy, states, setpoints):
    """One checked step of a batch, with the action scaled here and never saturated."""
    plant = policy.plant
    actions, _ = policy.predict(np.hstack([states, setpoints]))
    inputs = plant.input_set.bounds.mean(axis=0) + actions * half_ranges(plant.input_set)
    following = states @ plant.A.T + inputs @ plant.B.T
    assert excess(plant.input_set, inputs) <= 1e-8
    assert excess(plant.state_set, following) <= 1e-8
    return following


def settle(policy, states, setpoints, steps=400, tolerance=1e-5):
    """The steps until every state is at its setpoint. It fails on a violation or a stall."""
    states, ranges = np.atleast_2d(states), half_ranges(policy.plant.state_set)
    setpoints = np.broadcast_to(setpoints, states.shape)
    for step in range(steps):
        errors = (np.abs(states - setpoints) / ranges).max(axis=1)
        if errors.max() <= tolerance:
            return step
        states = advance(policy, states, setpoints)
    raise AssertionError(f"{(errors > tolerance).sum()} states are up to {errors.max()} away")
