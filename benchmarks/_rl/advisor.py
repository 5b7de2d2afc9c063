"""Builds the `OffsetFreeMPC` of a residual agent.

A residual agent learns a correction to the action of that MPC, which is called its *advisor*.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.checks import Array, as_number
from ...controllers import OffsetFreeMPC
from ...controllers._margins import named_margins, state_bound_rows
from ...controllers._offset_free import QPOptions, stated_noise
from ...sets._plant import Model, Plant, model_of, output_ranges, steady_inputs
from ...sets._polytope import draw_points
from ...sets._reachable import setpoint_sampler
from ...sets._uncertain import MARGIN, Uncertainty, jump_effects


def advisor_for(env: Any) -> dict[str, Any]:
    """Tune the MPC that a residual agent corrects, and return its settings for the agent's file."""
    return {"tuning": OffsetFreeMPC.from_env(env).tuning}


def advisor_of(plant: Plant, observe: str, stored: Mapping[str, Any]) -> OffsetFreeMPC:
    """Build the MPC that a residual agent corrects, from the settings in the agent's file."""
    if "tuning" in stored:
        return OffsetFreeMPC(plant, observe=observe, **stored["tuning"])
    return _AdvisorOfVersion2(plant, observe=observe, **_from_version_2(plant, observe, stored))


class _AdvisorOfVersion2(OffsetFreeMPC):
    """The MPC that a residual agent corrects, if the agent's file has format version 2.

    The MPC keeps the cost that such agents were trained with. In that cost, the setpoint appears
    only in the offset of the artificial equilibrium.
    """

    _qp_options = QPOptions(charges_transient=False, centring=1.0, keeps_reserve=False)


def _from_version_2(plant: Plant, observe: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a residual agent's `OffsetFreeMPC`, from a file of version 2.

    Such a file holds six factors under the key "knobs". They scale defaults that follow from the
    ranges of the task. The numbers in this function and in `_backed_off` are part of the file
    format, so they must not change.
    """
    task = model_of(plant).task
    levels = Uncertainty.of(task, stored["uncertainty"])
    factors = {key: as_number(key, value, 0.0) for key, value in stored["knobs"].items()}
    input_ranges = task.region.inputs.scale
    noise = stated_noise(task, observe, levels)
    noise = noise._replace(
        process_noise=factors["distrust"] * noise.process_noise,
        drift=factors["speed"] * noise.drift,
    )

    back_off = factors["caution"] ** 0.4
    state_limits, input_limits = _backed_off(task, levels, back_off)
    # The MPC of an agent file of version 2 keeps a fixed distance from the bound of each input.
    reserve = 1 - input_limits.sum() / task.U.h.sum() if task.U.h.sum() > 0 else 0.0
    rooms = named_margins(model_of(plant), model_of(plant).X.h)
    margins = named_margins(task, task.X.h - state_limits)
    return {
        "horizon": stored["horizon"],
        "tail_steps": task.motion.steps,
        "output_weights": output_ranges(task) ** -2.0,
        "move_weights": factors["smoothing"] / input_ranges**2,
        "input_weights": factors["price"] / input_ranges**2,
        "state_weights": factors["damping"] / task.x.scale**2,
        **noise._asdict(),
        "margin": {name: min(margins.get(name, 0.0), room) for name, room in rooms.items()},
        "input_reserve": max(float(reserve), 0.0),
    }


def _backed_off(task: Model, levels: Uncertainty, back_off: float) -> tuple[Array, Array]:
    """Return the right sides h of the scaled X and U, tightened by a margin.

    The margin grows with the uncertainty and with the factor `back_off`. It is limited so that the
    setpoints stay admissible, except for a further margin against jumps of the load.
    """
    wanted = levels.load + levels.mismatch + 3 * levels.noise
    if levels.models or levels.delay:
        wanted += 0.1
    X, U = task.X, task.U
    states = draw_points(setpoint_sampler(task), 500, 0)
    inputs = task.u.to_scaled(steady_inputs(task, states))
    loads = np.abs(U.H) @ (levels.loads(task) / task.u.scale)

    def tightened_limits(limits: Array, used: Array) -> Array:
        """Return the right sides h of a polytope, tightened by the margin.

        `limits` is the original h, and `used` is the largest value of each row at the setpoints.
        """
        least = np.clip(used, 0.3 * limits, (1 - 0.9 * MARGIN) * limits)
        return np.asarray(np.maximum((1 - back_off * wanted) * limits, least))

    on_states = tightened_limits(X.h, (task.x.to_scaled(states) @ X.H.T).max(axis=0))
    on_inputs = tightened_limits(
        U.h, ((inputs @ U.H.T).max(axis=0) + loads) / (1 - levels.mismatch)
    )
    jumps = min(back_off, 1.0) * jump_effects(task, levels)
    on_states = np.minimum(on_states, np.maximum((1 - 0.9 * MARGIN) * X.h - jumps, 0.0))
    return np.where(state_bound_rows(task), on_states, X.h), on_inputs
