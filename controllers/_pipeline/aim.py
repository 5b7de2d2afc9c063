"""What a law makes of a setpoint, and how it reports one that it will not reach."""

from dataclasses import dataclass
from typing import Protocol

from ..._core.checks import Array, Indices
from ..._core.errors import SetpointWarning
from ..._core.text import show
from .._qp import Query


@dataclass(frozen=True)
class Status:
    """Where a controller was heading at its last call, in physical units."""

    target: Array
    """The setpoint that it is really heading for, as states or outputs like the one asked for."""
    limited_by: tuple[str, ...]
    """The bounds that keep it from the setpoint that was asked for, such as "valve ≤ 100"."""
    estimate: Array
    """The controller's estimate of the plant's own states, or of a transfer matrix's outputs."""
    on_target: bool
    """Whether `target` is the setpoint that was asked for."""


class Aim(Protocol):
    """Turns setpoints into the references of a law's queries, and says where those lead."""

    takes_states: bool
    """Whether a reference is a state. Otherwise it is outputs."""
    interval: int
    """Every so many steps `check` is due. With 0 it is due only when the setpoint changes."""

    def reference(self, outputs: Array) -> Array:
        """For a setpoint of outputs, among which NaN leaves one free."""

    def status(self, query: Query, outputs: Array | None) -> Status:
        """`outputs` is the setpoint that was asked for, unless that was the query's reference."""

    def check(self, queries: Query, outputs: Array | None, episodes: Indices) -> Indices:
        """The rows that will not reach their setpoints."""


def shortfall_warning(name: str, setpoint: Array, status: Status) -> SetpointWarning:
    start = f"{name} will not reach the setpoint {show(setpoint)}"
    if status.on_target:
        return SetpointWarning(
            f"{start}: the error has stopped shrinking. The plant may be far from its model, so "
            "try larger move_weights. If the sensor is noisy, give its sensor_noise"
        )
    cause = "no equilibrium has it"
    if status.limited_by:
        cause = f"it is limited by {' and '.join(status.limited_by)}"
    return SetpointWarning(f"{start}: {cause}. It is heading for {show(status.target)}")
