"""Safe controllers with a planted fault, for a stress test to find. `variant` moves each fault."""

import numpy as np
from env_helpers import half_ranges, make

from setpoint_gym.controllers import AgileMPC, LayeredMPC
from setpoint_gym.sets import controllable_sets


class Faulty:
    """It acts as `safe` until `trips` says otherwise, and then gives full inputs for ever."""

    batched = True

    def __init__(self, safe, trips):
        self._safe, self._trips = safe, trips
        self.reset()

    def reset(self):
        self._safe.reset()
        self._tripped, self._history = False, []

    def predict(self, observations):
        states, setpoints = np.hsplit(observations, 2)
        self._history.append(setpoints[:, 0].copy())
        self._tripped = self._tripped | self._trips(states, setpoints, self._history)
        actions, _ = self._safe.predict(np.where(self._tripped[:, None], 0.0, observations))
        return np.where(self._tripped[:, None], 1.0, actions), None


def _on_a_small_plant(variant):
    name = ("DoubleIntegrator", "DoubleIntegratorTransposed", "LimonUnstable")[variant % 3]
    env = make(name)
    plant = env.unwrapped.plant
    recoverable = controllable_sets(plant)[-1]
    return name, LayeredMPC.from_env(env), recoverable, half_ranges(plant.state_set)


def thin_region(variant):
    """In the outer 0.3% of the recoverable set, over a hundredth of the angles."""
    name, safe, recoverable, ranges = _on_a_small_plant(variant)
    middle = np.random.default_rng(variant).uniform(-np.pi, np.pi)

    def trips(states, setpoints, history):
        depths = (states @ recoverable.H.T / recoverable.h).max(axis=1)
        turns = np.angle((states / ranges) @ [1, 1j] * np.exp(-1j * middle))
        return (depths > 0.997) & (np.abs(turns) < np.pi / 100)

    return name, Faulty(safe, trips)


def one_corner(variant):
    """Within 0.003 half-ranges of one vertex, with a setpoint in a fifth of its range."""
    name, safe, recoverable, ranges = _on_a_small_plant(variant)
    random = np.random.default_rng(variant)
    corner, middle = random.choice(recoverable.vertices), random.uniform(-0.8, 0.8)
    farthest = safe.plant.equilibria.bounds[1, 0]

    def trips(states, setpoints, history):
        near = np.abs((states - corner) / ranges).max(axis=1) < 0.003
        return near & (np.abs(setpoints[:, 0] / farthest - middle) < 0.2)

    return name, Faulty(safe, trips)


def far_setpoint(variant):
    """Almost at rest, with the setpoint 97% of the whole range away on one side."""
    name, safe, _, _ = _on_a_small_plant(variant % 2)
    side = (-1) ** (variant // 2)

    def trips(states, setpoints, history):
        return (side * (setpoints[:, 0] - states[:, 0]) > 9.7) & (np.abs(states[:, 1]) < 0.05)

    return name, Faulty(safe, trips)


def two_reversals(variant):
    """After two large switches in opposite directions, a few steps apart and not at the start."""
    name, safe, _, _ = _on_a_small_plant(variant)
    large = 0.7 * np.ptp(safe.plant.equilibria.bounds[:, 0])
    window = 2 + variant % 4

    def trips(states, setpoints, history):
        if len(history) < 20:
            return np.zeros(len(states), dtype=bool)
        switches = np.diff(history[-window - 2 :], axis=0)
        return (switches.max(axis=0) > large) & (switches.min(axis=0) < -large)

    return name, Faulty(safe, trips)


def eight_states(variant):
    """The ball is near one corner of the plate and still rolls toward it, and is sent across."""
    env = make("BallAndPlateOutput")
    across, along = np.random.default_rng(variant).choice([-1, 1], 2)

    def trips(states, setpoints, history):
        in_corner = (across * states[:, 0] > 0.9) & (along * states[:, 4] > 0.9)
        return in_corner & (across * states[:, 1] > 0.1) & (across * setpoints[:, 0] < -0.6)

    return "BallAndPlateOutput", Faulty(AgileMPC.from_env(env), trips)


FAULTS = thin_region, one_corner, far_setpoint, two_reversals, eight_states
