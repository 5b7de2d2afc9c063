"""Reads the dynamics of a stated problem: how its inputs and measured disturbances act."""

from typing import Any

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_INPUTS, MAX_STATES
from ..._core.tolerances import SAME_NUMBER
from .delays import DelayedDynamics, SampledDynamics, discretise
from .disturbances import DisturbancePaths, paths_to_outputs, paths_to_states
from .fields import numbers, vector
from .magnitudes import require_finite
from .matrices import as_columns, as_dynamics, as_output_matrix
from .transfer import outputs_first, realisation

_STATE_KEYS = ("A", "B", "C", "D", "E", "Q", "T", "start", "x_range")
"""These keys, and all that begin with x_, need the user's states. A transfer matrix has none."""

_INPUT_KEYS = "transfer", "input_delay"
_DISTURBANCE_KEYS = "disturbance_transfer", "disturbance_delay"


def input_dynamics(table: dict[str, Any]) -> tuple[DelayedDynamics, int]:
    """Returns the dynamics that the inputs drive, before sampling, and the number of inputs."""
    return _transfer_matrix(table) if "transfer" in table else _state_space(table)


def sampled_plant(
    table: dict[str, Any],
    delayed: DelayedDynamics,
    kept: Indices,
    dt: float | None,
    continuous: bool,
) -> SampledDynamics:
    """Returns the discrete plant, in which at least `kept[i]` past values of input i are states.

    `delayed` holds the dynamics with their dead times before sampling, from `input_dynamics`.
    """
    m = len(kept)
    delayed = _in_periods(table, _INPUT_KEYS, delayed, m, dt, continuous)
    plant = discretise(delayed, m, dt if continuous else None, kept)
    return outputs_first(plant) if "transfer" in table else plant


def disturbance_dynamics(
    table: dict[str, Any], plant: DelayedDynamics
) -> tuple[DelayedDynamics | None, int]:
    """Returns the dynamics that the measured disturbances drive, and the number of disturbances.

    The dynamics are None if the problem has no measured disturbances.
    """
    if "E" in table and "disturbance_transfer" not in table:
        E = numbers(table, "E")
        if E.ndim < 2:
            E = E.reshape(-1, 1)
        if E.ndim != 2 or len(E) != len(plant.A) or not 0 < E.shape[1] <= MAX_INPUTS:
            raise InvalidArgumentError(
                f"E must have a row for each of the {len(plant.A)} states, and a column for each "
                f"of 1 to {MAX_INPUTS} measured disturbances, got shape {E.shape}"
            )
        count = E.shape[1]
        no_feedthrough = np.zeros((len(plant.C), count))
        driven = DelayedDynamics(
            plant.A, E, plant.C, no_feedthrough, np.arange(count), np.zeros(count)
        )
        return driven, count
    if (key := "disturbance_transfer") in table:
        if "transfer" not in table:
            raise InvalidArgumentError(f"{key} goes with transfer. With A and B, give E")
        driven, count = realisation(key, table[key])
        if len(driven.C) != len(plant.C):
            raise InvalidArgumentError(
                f"{key} must have a row for each of the {len(plant.C)} outputs, got {len(driven.C)}"
            )
        return driven, count
    if "disturbance_delay" in table:
        raise InvalidArgumentError("disturbance_delay needs E or disturbance_transfer")
    return None, 0


def disturbance_paths(
    table: dict[str, Any],
    driven: DelayedDynamics,
    plant: SampledDynamics,
    operating_disturbance: Array,
    dt: float | None,
    continuous: bool,
) -> DisturbancePaths:
    """Returns what the measured disturbances add to each step of the discrete plant.

    `driven` holds the dynamics from the disturbances to the outputs, before sampling.
    `operating_disturbance` holds the values of the disturbances at the operating point.
    """
    count = len(operating_disturbance)
    driven = _in_periods(table, _DISTURBANCE_KEYS, driven, count, dt, continuous)
    effects = discretise(driven, count, dt if continuous else None, np.zeros(count, np.intp))
    if "transfer" in table:
        paths = paths_to_outputs(effects, plant, operating_disturbance)
    else:
        paths = paths_to_states(effects, plant, operating_disturbance, driven.delays)
    require_finite(paths.A, paths.B, paths.C, paths.D)
    return paths


def _state_space(table: dict[str, Any]) -> tuple[DelayedDynamics, int]:
    """Returns the dynamics from the keys `A`, `B`, `C` and `D`, and the number of inputs."""
    if "A" not in table:
        raise InvalidArgumentError("A is missing: give A and B, or transfer")
    A, B = as_dynamics(numbers(table, "A"), numbers(table, "B"))
    n, m = B.shape
    C = as_output_matrix(numbers(table, "C"), n) if "C" in table else np.eye(n)
    D = numbers(table, "D") if "D" in table else np.zeros(())
    if not D.any():
        D = np.zeros((len(C), m))
    else:
        if "C" in table:
            D = as_columns("D", D, m)
        if "C" not in table or D.shape != (len(C), m):
            raise InvalidArgumentError(f"D must have a row for each row of C, got shape {D.shape}")
    return DelayedDynamics(A, B, C, D, np.arange(m), np.zeros(m)), m


def _transfer_matrix(table: dict[str, Any]) -> tuple[DelayedDynamics, int]:
    """Returns the dynamics from the key `transfer`, and the number of inputs."""
    for key in table:
        if key in _STATE_KEYS or key.startswith("x_"):
            raise InvalidArgumentError(
                f"{key} does not go with transfer, which has no states of yours. The keys on "
                "outputs are y_min, y_max, start_output, output_weights and disturbance_transfer"
            )
    if "continuous" not in table:
        raise InvalidArgumentError(
            "continuous is missing: say whether transfer is in s (true) or in z (false)"
        )
    return realisation("transfer", table["transfer"])


def _in_periods(
    table: dict[str, Any],
    keys: tuple[str, str],
    model: DelayedDynamics,
    m: int,
    dt: float | None,
    continuous: bool,
) -> DelayedDynamics:
    """Returns the model with the dead times of its m inputs added, and all delays in periods.

    `keys` names two keys of the plant file `table`: that of the model's transfer matrix, and that
    of the dead times.
    """
    transfer_key, delay_key = keys
    late = vector(table, delay_key, m) if delay_key in table else np.zeros(m)
    negative = np.flatnonzero(late < 0)
    if len(negative):
        index = negative[0]
        raise InvalidArgumentError(
            f"entry {index + 1} of {delay_key} is {late[index]:g}, but a delay cannot be negative"
        )
    delays = (model.delays + late[model.sources]) / (dt or 1.0)
    key = delay_key if late.any() else transfer_key
    if delays.max() > MAX_STATES:
        raise InvalidArgumentError(
            f"{key} has a delay of {delays.max():g} periods; the limit is {MAX_STATES} states, "
            "with one for each. A longer period dt needs fewer"
        )
    if not continuous:
        fractional = delays[np.abs(delays - delays.round()) > SAME_NUMBER]
        if len(fractional):
            raise InvalidArgumentError(
                f"{key} has a delay of {fractional[0]:g} periods. A model that is already sampled "
                "can only be late by whole periods; give it in continuous time"
            )
        if (model.D.any(axis=0) & (delays < 0.5)).any():
            raise InvalidArgumentError(
                f"{transfer_key if transfer_key in table else 'D'} lets an input reach an output "
                "in the same step, but outputs are read before the input is chosen. Give that path "
                "a delay of one period"
            )
    return model._replace(delays=delays)
