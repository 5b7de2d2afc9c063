"""The protocol `Aim`, a controller's `Status`, and the warning of an unreachable setpoint."""

from dataclasses import dataclass
from typing import Protocol

from ..._core.checks import Array, Indices
from ..._core.errors import SetpointWarning
from ..._core.text import format_vector
from .._memory import Memory
from .._qp import Query
from .stall import StallWatch


@dataclass(frozen=True)
class Status:
    """Where a controller was heading at its last call. All values are in physical units."""

    target: Array
    """The setpoint that the controller is really heading for. It is a state if the requested
    setpoint was a state, and outputs otherwise."""
    limited_by: tuple[str, ...]
    """The bounds that keep the controller from the requested setpoint, such as "valve ≤ 100"."""
    estimate: Array
    """The controller's estimate of the plant's states, or of the outputs of a transfer matrix."""
    on_target: bool
    """Whether `target` equals the requested setpoint."""
    stalled: bool = False
    """Whether the error has stopped shrinking although the controller is `on_target`."""
    broken: tuple[str, ...] = ()
    """The bounds on states and outputs that the estimated state violates."""


class Aim(Protocol):
    """Turns setpoints into references for a law, and reports whether the law will reach them.

    Several methods take `outputs`, which is the setpoint if the user gave it as outputs. If the
    user gave a state, `outputs` is None and the setpoint is the query's reference.
    """

    takes_states: bool
    """True if a reference is a state, and False if it is a vector of outputs."""
    checks_at_switch: bool
    """True if `check` is to be called when the setpoint changes, and False if it is to be called
    every few steps."""
    stall_advice: str
    """The advice in the warning that a loop's error has stopped shrinking."""

    def stall_watch(self, memory: Memory) -> StallWatch:
        """Return a detector of errors that stop shrinking, set for the law's speed and noise."""

    def reference(self, outputs: Array) -> Array:
        """Return the reference for a setpoint of outputs. An output with NaN has no setpoint."""

    def status(self, query: Query, outputs: Array | None, episode: int) -> Status:
        """Return where the law is heading for a single query."""

    def may_miss_setpoint(self, query: Query, outputs: Array | None) -> bool:
        """Return whether a single query might miss its setpoint.

        This test is quick. The slower `check` is needed only if the result is True.
        """

    def check(self, queries: Query, outputs: Array | None, episodes: Indices) -> Indices:
        """Return the indices of the rows of a batch that will not reach their setpoints."""


def shortfall_warning(name: str, setpoint: Array, status: Status, advice: str) -> SetpointWarning:
    """Return the warning that the controller `name` will not reach a setpoint, with the cause."""
    start = f"{name} will not reach the setpoint {format_vector(setpoint)}"
    if status.stalled:
        return SetpointWarning(f"{start}: the error has stopped shrinking. {advice}")
    cause = "no equilibrium has it"
    if status.limited_by:
        cause = f"it is limited by {' and '.join(status.limited_by)}"
    return SetpointWarning(f"{start}: {cause}. It is heading for {format_vector(status.target)}")
