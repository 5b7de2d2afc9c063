"""The built-in nonlinear plants, whose models are their linearisations."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import fsolve

from .._core.checks import Array
from .._core.tolerances import CENTRAL_DIFFERENCE, ROUNDING, SET
from ..sets import Plant
from ..sets._plant import Dynamics, HiddenFactor, with_equations
from ._equations import cart_and_pole, reactor, tanks


class Physics(NamedTuple):
    """A nonlinear plant's equations, with its sampling period, operating point and bounds."""

    rates: Callable[..., Array]
    """The derivative ẋ = f(x, u)."""
    dt: float
    substeps: int
    """The number of Runge–Kutta steps in one sampling period `dt`."""
    x: tuple[float, ...]
    """A state near the operating point. `linearised_plant` finds the equilibrium from there."""
    u: tuple[float, ...]
    """The input at the operating point."""
    keys: dict[str, Any]
    """The plant's bounds, ranges, names and outputs, under the keys that a plant file uses."""
    hidden: tuple[HiddenFactor, ...] = ()

    @property
    def step(self) -> Dynamics:
        """The function that integrates the equations over one sampling period."""
        return Dynamics(self.rates, self.dt, self.substeps, hidden=self.hidden)


PHYSICS = {
    "QuadrupleTankNonlinear": Physics(
        tanks, 5.0, 10, (12.3, 12.8, 1.6, 1.4), (3.0, 3.0),
        {
            "C": np.eye(2, 4), "x_max": 20, "u_min": 0, "u_max": 6, "time_unit": "s",
            "y_range": [[8, 17], [8, 17]], "x_range": [[6, 18], [6, 18], [0.5, 4], [0.5, 4]],
            "x_names": [f"level {tank}" for tank in "1234"], "x_units": ["cm"] * 4,
            "u_names": ["pump 1", "pump 2"], "u_units": ["V"] * 2,
        },
    ),
    "CSTRNonlinear": Physics(
        reactor, 1.0, 40, (0.878, 324.5, 0.659), (300.0, 0.1),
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
        cart_and_pole, 0.05, 5, (0.0, 0.0, 0.0, 0.0), (0.0,),
        {
            "C": np.eye(1, 4), "x_min": [-2.4, -5, -0.7, -6], "x_max": [2.4, 5, 0.7, 6],
            "u_min": -10, "u_max": 10, "time_unit": "s", "y_range": [[-1.8, 1.8]],
            "x_range": [[-1, 1], [-0.5, 0.5], [-0.6, 0.6], [-0.5, 0.5]],
            "x_names": ["position", "speed", "angle", "angular speed"],
            "x_units": ["m", "m/s", "rad", "rad/s"], "u_names": ["force"], "u_units": ["N"],
        },
    ),
}  # fmt: skip


def _with_hidden_factors(
    name: str, dt: float, substeps: int, factors: dict[str, tuple[float, float]], **keys: Any
) -> Physics:
    """Return `PHYSICS[name]` with hidden factors and with the sampling period `dt`.

    `factors` gives the lowest and the highest value of each hidden factor. `keys` overrides entries
    of `Physics.keys`, such as bounds and ranges.
    """
    published = PHYSICS[name]
    hidden = tuple(HiddenFactor(factor, *limits) for factor, limits in factors.items())
    return published._replace(dt=dt, substeps=substeps, hidden=hidden, keys=published.keys | keys)


# The plants below have hidden factors. For each plant, the range of the setpoints ends at a bound
# of a state. The transition from `start_output` to `setpoint` covers about half of the distance
# between that state's bounds. So the state's half-range is about the same, whether it is taken from
# the transition or from the bounds.
PHYSICS |= {
    "QuadrupleTankUncertain": _with_hidden_factors(
        "QuadrupleTankNonlinear", 5.0, 2,
        {
            "pump_1": (0.7, 1.3), "pump_2": (0.7, 1.3),
            "bypass_1": (0.6, 1.2), "bypass_2": (0.6, 1.1),
            "outlet_1": (0.85, 1.15), "outlet_2": (0.85, 1.15),
        },
        x_min=[0, 0, None, None], x_max=[14.5, 14.5, 8, 8], u_max=10,
        start_output=[5.5, 5.5], setpoint=[13, 13],
        y_range=[[11.5, 14.5], [11.5, 14.5]],
        x_range=[[10, 14], [10, 14], [0.5, 3], [0.5, 3]],
    ),
    "CSTRUncertain": _with_hidden_factors(
        "CSTRNonlinear", 0.5, 10,
        {"catalyst": (0.7, 1.3), "cooling": (0.7, 1.3), "valve": (0.96, 1.04)},
        x_min=[0.7, 305, 0.25], x_max=[1, 332, 0.72], u_min=[280, 0.06], u_max=[315, 0.14],
        start_output=[0.95, 0.445], setpoint=[0.9, 0.68],
        y_range=[[0.87, 0.93], [0.64, 0.72]],
        x_range=[[0.86, 0.93], [317, 324], [0.62, 0.7]],
    ),
    "CartPoleUncertain": _with_hidden_factors(
        "CartPoleNonlinear", 0.08, 2,
        {"motor": (0.7, 1.3), "pole_mass": (0.5, 3.0), "pole_length": (0.6, 1.5)},
        x_min=[-2.4, -5, -0.5, -6], x_max=[2.4, 5, 0.5, 6],
        start_output=[-0.3], setpoint=[2.1],
        y_range=[[1.8, 2.4]],
        x_range=[[1.6, 2.2], [-0.3, 0.3], [-0.1, 0.1], [-0.3, 0.3]],
    ),
}  # fmt: skip


@cache
def linearised_plant(name: str) -> Plant:
    """Return the plant whose model is the linearisation of `PHYSICS[name]` at its equilibrium."""
    physics = PHYSICS[name]
    n = len(physics.x)
    point = np.r_[physics.x, physics.u]

    def rates(pairs: Array) -> Array:
        return physics.rates(pairs[:n], pairs[n:])

    # Solve only for the states whose derivative is not yet zero. An integrator is in equilibrium at
    # any value, so it keeps its published value.
    free = np.flatnonzero(np.abs(rates(point[:, None])[:, 0]) > ROUNDING)

    def point_with(free_values: Array) -> Array:
        changed = point.copy()
        changed[free] = free_values
        return np.asarray(changed)

    def free_rates(free_values: Array) -> Array:
        return np.asarray(rates(point_with(free_values)[:, None])[free, 0])

    if len(free):
        point = point_with(fsolve(free_rates, point[free], xtol=SET))

    # Central differences give the Jacobian [A B].
    increments = np.diag(CENTRAL_DIFFERENCE * np.maximum(np.abs(point), 1.0))
    differences = rates(point[:, None] + increments) - rates(point[:, None] - increments)
    jacobian = differences / (2 * increments.sum(0))
    keys = physics.keys | {
        "continuous": True,
        "dt": physics.dt,
        "A": jacobian[:, :n],
        "B": jacobian[:, n:],
        "operating_point": {"x": point[:n], "u": point[n:]},
    }
    return with_equations(keys, physics.step) if physics.hidden else Plant.from_problem(**keys)
