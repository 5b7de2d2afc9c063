"""Three nonlinear plants from their published equations, each with its linearisation as model."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import fsolve

from .._core.checks import Array
from .._core.tolerances import DIFFERENCE, ROUNDING, SET
from ..sets import Plant
from ..sets._plant import Dynamics


class Physics(NamedTuple):
    rates: Callable[[Array, Array], Array]
    """ẋ = f(x, u), for one state or with a column for each."""
    dt: float
    substeps: int
    x: tuple[float, ...]
    u: tuple[float, ...]
    """Near a rest, which is the operating point."""
    keys: dict[str, Any]
    """The other keys of its plant file."""

    @property
    def step(self) -> Dynamics:
        return Dynamics(self.rates, self.dt, self.substeps)


def _tanks(x: Array, u: Array) -> Array:
    """Johansson (2000), at its minimum-phase setting. In cm, s and V."""
    areas, holes = np.array([[28, 32, 28, 32], [0.071, 0.057, 0.071, 0.057]])
    outflows = (holes * np.sqrt(2 * 981 * np.maximum(x.T, 0.0))).T
    left, right = 3.33 * u[0], 3.35 * u[1]
    inflows = [0.7 * left + outflows[2], 0.6 * right + outflows[3], 0.4 * right, 0.3 * left]
    rates: Array = ((np.array(inflows) - outflows).T / areas).T
    return rates


def _reactor(x: Array, u: Array) -> Array:
    """Pannocchia and Rawlings (2003). In kmol, m, K and min."""
    (concentration, temperature, level), (coolant, outflow) = x, u
    feed, radius, heat_capacity = 0.1, 0.219, 1000 * 0.239
    area = np.pi * radius**2
    flushing = feed / (area * level)
    # The cap keeps a reaction that runs away, far beyond the bounds, within what can be integrated.
    reaction = 7.2e10 * np.exp(-8750 / np.minimum(temperature, 380.0)) * concentration
    heat = 5e4 * reaction + 2 * 54.94 / radius * (coolant - temperature)
    return np.array(
        [
            flushing * (1 - concentration) - reaction,
            flushing * (350 - temperature) + heat / heat_capacity,
            (feed - outflow) / area,
        ]
    )


def _cart_and_pole(x: Array, u: Array) -> Array:
    """Barto, Sutton and Anderson (1983), without friction. In m, s and N."""
    (_, speed, angle, turning), total, pole, half_length = x, 1.1, 0.1, 0.5
    sin, cos = np.sin(angle), np.cos(angle)
    push = (u[0] + pole * half_length * turning**2 * sin) / total
    tilting = (9.8 * sin - cos * push) / (half_length * (4 / 3 - pole * cos**2 / total))
    return np.array([speed, push - pole * half_length * tilting * cos / total, turning, tilting])


PHYSICS = {
    "QuadrupleTankNonlinear": Physics(
        _tanks, 5.0, 10, (12.3, 12.8, 1.6, 1.4), (3.0, 3.0),
        {
            "C": np.eye(2, 4), "x_max": 20, "u_min": 0, "u_max": 6, "time_unit": "s",
            "y_range": [[8, 17], [8, 17]], "x_range": [[6, 18], [6, 18], [0.5, 4], [0.5, 4]],
            "x_names": [f"level {tank}" for tank in "1234"], "x_units": ["cm"] * 4,
            "u_names": ["pump 1", "pump 2"], "u_units": ["V"] * 2,
        },
    ),
    "CSTRNonlinear": Physics(
        _reactor, 1.0, 40, (0.878, 324.5, 0.659), (300.0, 0.1),
        {
            "C": np.eye(3)[[0, 2]], "x_min": [0.7, 305, 0.45], "x_max": [1, 335, 0.85],
            "u_min": [290, 0.085], "u_max": [310, 0.115], "time_unit": "min",
            "y_range": [[0.86, 0.93], [0.58, 0.74]],
            "x_range": [[0.84, 0.92], [318, 326], [0.58, 0.74]],
            "x_names": ["concentration", "temperature", "level"], "x_units": ["kmol/m³", "K", "m"],
            "u_names": ["coolant temperature", "outflow"], "u_units": ["K", "m³/min"],
        },
    ),
    "CartPoleNonlinear": Physics(
        _cart_and_pole, 0.05, 5, (0.0, 0.0, 0.0, 0.0), (0.0,),
        {
            "C": np.eye(1, 4), "x_min": [-2.4, -5, -0.7, -6], "x_max": [2.4, 5, 0.7, 6],
            "u_min": -10, "u_max": 10, "time_unit": "s", "y_range": [[-1.8, 1.8]],
            "x_range": [[-1, 1], [-0.5, 0.5], [-0.6, 0.6], [-0.5, 0.5]],
            "x_names": ["position", "speed", "angle", "angular speed"],
            "x_units": ["m", "m/s", "rad", "rad/s"], "u_names": ["force"], "u_units": ["N"],
        },
    ),
}  # fmt: skip


@cache
def linearised(name: str) -> Plant:
    physics = PHYSICS[name]
    n, point = len(physics.x), np.r_[physics.x, physics.u]

    def rates(pairs: Array) -> Array:
        return physics.rates(pairs[:n], pairs[n:])

    # An integrator rests anywhere, and keeps its published value.
    free = np.flatnonzero(np.abs(rates(point[:, None])[:, 0]) > ROUNDING)

    def moved(values: Array) -> Array:
        found = point.copy()
        found[free] = values
        return np.asarray(found)

    def drift(values: Array) -> Array:
        return np.asarray(rates(moved(values)[:, None])[free, 0])

    if len(free):
        point = moved(fsolve(drift, point[free], xtol=SET))
    nudges = np.diag(DIFFERENCE * np.maximum(np.abs(point), 1.0))
    slopes = (rates(point[:, None] + nudges) - rates(point[:, None] - nudges)) / (2 * nudges.sum(0))
    return Plant.from_problem(
        continuous=True,
        dt=physics.dt,
        A=slopes[:, :n],
        B=slopes[:, n:],
        operating_point={"x": point[:n], "u": point[n:]},
        **physics.keys,
    )
