"""The ranges of a task: those of its starts, its setpoints and its actions, and the units of Φ.

For a plant that is bounded, controllable and small, and for which the user gave only dynamics and
bounds, the bounds are these ranges. For any other plant, the ranges follow from the transition
between the user's start and setpoint, and from the keys that end in `_range`.
"""

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.tolerances import NEGLIGIBLE, RANK, SETPOINT_SHRINK
from .._motion import Motion, SteadyStates, inner_point, single_bounds
from .._polytope import Polytope, StarSampler, shrunk_set
from .._statement import Quantities, System
from .defaults import usual_ranges
from .model import Model, TaskModel
from .region import Axes, Region
from .scaling import scaled_by_motion

ACTION_HEADROOM = 3.0
"""If an input lacks a bound, the actions ±1 move it by this many times its typical size.

The typical size is `Motion.u`. So a policy can act more strongly than the LQR with which the motion
was measured.
"""

STEADY_OUTPUT_FACTOR = 4.0
"""An output that is the same at every equilibrium has this many times its motion as its unit.

Such an output, a speed for example, has no range of setpoints that could serve as its unit.
"""


def stated_task(system: System, quantities: Quantities, motion: Motion) -> TaskModel:
    """Returns the task model whose units are the sizes in `motion`, the motion of the task.

    Its central equilibrium lies near the user's setpoint.
    """
    n = len(system.A)
    units = np.r_[motion.x, motion.u]
    tracked = quantities.tracked
    wanted = quantities.outputs(motion.target[:n]) + np.outer([-1, 1], motion.y)
    lower, upper = _overridden(wanted, quantities, "y_range")[:, tracked]
    outputs = Axes((lower + upper) / 2 - quantities.y_offset[tracked], (upper - lower) / 2)

    def in_range(steady_states: SteadyStates) -> tuple[Array, Array, Array]:
        """Returns the matrix from θ to the scaled outputs that have a setpoint, and H and h.

        The constraints Hθ ≤ h keep the equilibrium admissible and its outputs within their range.
        """
        C = quantities.C[tracked]
        gain = C @ steady_states.basis[:n] / outputs.scale[:, None]
        at_origin = outputs.to_scaled(C @ steady_states.origin[:n])
        H = np.vstack([steady_states.H, gain, -gain])
        h = np.r_[steady_states.h, 1 - at_origin, 1 + at_origin]
        return gain, H, h

    steady_states = SteadyStates.of(system, motion.target, units)
    _, H, h = in_range(steady_states)
    centre = inner_point(H, h)
    if centre is None:
        raise InvalidArgumentError("y_range holds no output that an admissible equilibrium has")
    steady_states = SteadyStates.of(system, steady_states.pair(centre), units)
    gain, H, h = in_range(steady_states)
    directions = _output_directions(gain)
    h[: len(steady_states.h)] *= SETPOINT_SHRINK
    basis = steady_states.basis[:n] @ directions
    setpoints = StarSampler(steady_states.origin[:n], basis, H @ directions, h)

    states = Axes(motion.target[:n], motion.x)
    region = Region.of(states, _action_range(system, quantities, motion), system.U)
    model = scaled_by_motion(system, quantities, motion, steady_states, region)
    return TaskModel.like(model, setpoints=setpoints)


def start_range(model: Model) -> Array:
    """Returns the rows `lower, upper` of the box in which the user's states start.

    Episodes use only those states of the box from which a violation can be avoided.
    """
    quantities = model.quantities
    box = model.region.states.to_physical(np.array([[-1.0], [1.0]]))
    wanted = _overridden(box[:, : quantities.shown], quantities, "x_range")
    starts: Array = wanted.clip(*single_bounds(model.physical.X)[:, : quantities.shown])
    return starts


def setpoint_ranges(model: Model) -> Array:
    """Returns the rows `lower, upper` of the range of each output over the random setpoints."""
    quantities = model.quantities
    sampler = model.task.setpoints
    if sampler is None:
        setpoints = shrunk_set(model.physical_equilibria, 1 - SETPOINT_SHRINK)
        outputs = quantities.outputs(setpoints.vertices)
        return np.array([outputs.min(axis=0), outputs.max(axis=0)])
    middle = quantities.outputs(sampler.origin)
    gain = quantities.C @ sampler.basis
    if not sampler.numbers_needed:
        return np.array([middle, middle])
    support = Polytope(sampler.H, np.maximum(sampler.h, 0.0)).support
    return np.array([middle - support(-gain), middle + support(gain)])


def output_ranges(model: Model) -> Array:
    """Returns the unit of each output, which is the half-range of its setpoints.

    An output whose setpoints hardly vary gets a unit from its motion, or from the half-ranges of
    the states.
    """

    def compute() -> Array:
        half = np.ptp(setpoint_ranges(model), axis=0) / 2
        if not model.task.has_ranges:
            usual = np.abs(model.quantities.C) @ usual_ranges(model.task).x
            return np.where(half > NEGLIGIBLE * usual, half, np.where(usual > 0, usual, 1.0))
        moved = model.task.motion.y
        return np.where(half > moved / 20, half, STEADY_OUTPUT_FACTOR * moved)

    return model.task.cached("output ranges", compute)


def _action_range(system: System, quantities: Quantities, motion: Motion) -> Array:
    """Returns the rows `lower, upper` of the physical inputs for the actions −1 and 1."""
    bounds = system.U.bounds
    usual = motion.target[len(system.A) :] + np.outer([-1, 1], ACTION_HEADROOM * motion.u)
    default = np.where(np.isfinite(bounds).all(axis=0), bounds, usual)
    wanted = _overridden(default, quantities, "u_range")
    inputs: Array = wanted.clip(*bounds)
    empty = np.flatnonzero(inputs[0] >= inputs[1])
    if len(empty):
        axis = empty[0]
        raise InvalidArgumentError(f"entry {axis + 1} of u_range lies outside that input's bounds")
    return inputs


def _overridden(box: Array, quantities: Quantities, key: str) -> Array:
    """Returns the rows `lower, upper` of `box`, with the ends that the user gave under `key`."""
    given = quantities.given.get(key, box)
    found = np.where(np.isnan(given), box, given)
    empty = np.flatnonzero(found[0] >= found[1])
    if len(empty):
        axis = empty[0]
        raise InvalidArgumentError(f"entry {axis + 1} of {key} needs both of its ends")
    return found


def _output_directions(gain: Array) -> Array:
    """Returns, as columns, steps of θ that change the scaled outputs by about 1.

    `gain` maps θ to the scaled outputs. If the outputs can be chosen independently, each column
    changes only one output.
    """
    _, values, right_vectors = np.linalg.svd(gain)
    count = np.count_nonzero(values > RANK**0.5 * max(values[0], 1.0))
    if count == len(gain):
        return np.asarray(np.linalg.pinv(gain), float)
    return np.asarray(right_vectors[:count].T / values[:count])
