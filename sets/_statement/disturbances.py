"""Describes measured disturbances by what they add to each step of the plant.

Measured disturbances add no states to the plant. Their dead times and dynamics form a separate
system, which a controller needs to simulate only if it is told the disturbances.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, schur

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.tolerances import NEGLIGIBLE
from .delays import SampledDynamics


class DisturbancePaths(NamedTuple):
    """The stable system z⁺ = Az + Bδ, through which measured disturbances act on the plant.

    z is the state of this system, and δ is the deviation of the measured disturbances from their
    values at the operating point. The push Cz + Dδ is added to the plant's next state, in physical
    units.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    operating_disturbance: Array
    """The values of the measured disturbances at the operating point."""
    delays: Array | None = None
    """The dead time of each disturbance in periods, or None if the plant is a transfer matrix."""


def paths_to_states(
    driven: SampledDynamics, plant: SampledDynamics, operating_disturbance: Array, delays: Array
) -> DisturbancePaths:
    """Returns the system through which measured disturbances act on the user's states.

    `driven` is the plant's own dynamics, with the disturbances in place of the inputs.
    """
    order = len(driven.A) - len(driven.past)
    to_whole_state = np.eye(len(plant.A), order)
    return DisturbancePaths(
        driven.A[order:, order:],
        driven.B[order:],
        to_whole_state @ driven.A[:order, order:],
        to_whole_state @ driven.B[:order],
        operating_disturbance,
        delays,
    )


def paths_to_outputs(
    driven: SampledDynamics, plant: SampledDynamics, operating_disturbance: Array
) -> DisturbancePaths:
    """Returns the system through which measured disturbances act on a transfer matrix's outputs.

    `driven` is the system z⁺ = Az + Bδ that gives what the disturbances δ add to the outputs, which
    are the plant's first states. A matrix T, which is not a weight here, maps z to its part Tz of
    the plant's state. The push is then the difference between T(Az + Bδ) and the plant's own step
    from Tz. A mode that does not decay, such as a tank's level, must be mapped to a mode of the
    plant. Otherwise the push would grow for ever.
    """
    A, B, C, lasting = _lasting_modes_first(driven)
    T = plant.C.T @ C
    T[:, :lasting] = _as_own_modes(plant, A[:lasting, :lasting], C[:, :lasting])
    pushes = T @ A - plant.A @ T
    return DisturbancePaths(
        A[lasting:, lasting:], B[lasting:], pushes[:, lasting:], T @ B, operating_disturbance
    )


def _lasting_modes_first(driven: SampledDynamics) -> tuple[Array, Array, Array, int]:
    """Returns A, B and C with the modes that do not decay first, and the number of those modes.

    In the new coordinates, these first states have no effect on the other states.
    """
    order = len(driven.A) - len(driven.past)
    if not order:
        return driven.A, driven.B, driven.C, 0

    def lasts(real: float, imaginary: float = 0.0) -> bool:
        return abs(complex(real, imaginary)) > 1 - NEGLIGIBLE

    _, rotation, count = schur(driven.A[:order, :order], sort=lasts)
    rotation = block_diag(rotation, np.eye(len(driven.past)))
    return rotation.T @ driven.A @ rotation, rotation.T @ driven.B, driven.C @ rotation, int(count)


def _as_own_modes(plant: SampledDynamics, modes: Array, outputs: Array) -> Array:
    """Returns the matrix T with A·T = T·modes and C·T = outputs, for the plant's A and C.

    `modes` is the state matrix of some modes of a disturbance, and `outputs` is their output
    matrix. T expresses them as modes of the plant. Each column of T is a whole state of the plant
    in which the past inputs are zero.
    """
    order = len(plant.A) - len(plant.past)
    count = len(modes)
    if not count:
        return np.zeros((len(plant.A), 0))
    # A·T = T·modes and C·T = outputs are linear in the entries of the unknown matrix T, which the
    # Kronecker products spell out.
    identity = np.eye(count)
    dynamics_rows = np.kron(plant.A[:order, :order], identity) - np.kron(np.eye(order), modes.T)
    rows = np.vstack([dynamics_rows, np.kron(plant.C[:, :order], identity)])
    wanted = np.r_[np.zeros(len(dynamics_rows)), outputs.ravel()]
    states = np.linalg.lstsq(rows, wanted)[0]
    if np.abs(rows @ states - wanted).max() > NEGLIGIBLE * np.abs(wanted).max():
        raise InvalidArgumentError(
            "disturbance_transfer has an integrating or unstable pole that transfer lacks at that "
            "output, so no bounded input could make up for a lasting disturbance"
        )
    return np.pad(states.reshape(order, count), ((0, len(plant.past)), (0, 0)))
