"""What a law makes of a setpoint, and how it reports one that it will not reach."""

from dataclasses import dataclass
from typing import Protocol

from ..._core.checks import Array, Indices
from ..._core.errors import SetpointWarning
from ..._core.text import show
from .._memory import Memory
from .._qp import Query
from .stall import StallWatch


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
    stalled: bool = False
    """Whether the error has stopped shrinking although the controller is `on_target`."""
    broken: tuple[str, ...] = ()
    """The bounds on states and outputs that the estimate is beyond."""


class Aim(Protocol):
    """Turns setpoints into the references of a law's queries, and says where those lead."""

    takes_states: bool
    """Whether a reference is a state. Otherwise it is outputs."""
    knows_at_once: bool
    """Whether `check` is due when the setpoint changes. Otherwise it is due every few steps."""
    stall_advice: str
    """What a user can do about a loop that has stalled."""

    def stall_watch(self, memory: Memory) -> StallWatch:
        """A watch that suits the law's speed, and what it knows of the sensors."""

    def reference(self, outputs: Array) -> Array:
        """For a setpoint of outputs, among which NaN leaves one free."""

    def status(self, query: Query, outputs: Array | None, episode: int) -> Status:
        """`outputs` is the setpoint that was asked for, unless that was the query's reference."""

    def doubts(self, query: Query, outputs: Array | None) -> bool:
        """A quick test for a single call, which needs no `check` unless there are doubts."""

    def check(self, queries: Query, outputs: Array | None, episodes: Indices) -> Indices:
        """The rows that will not reach their setpoints."""


def shortfall_warning(name: str, setpoint: Array, status: Status, advice: str) -> SetpointWarning:
    start = f"{name} will not reach the setpoint {show(setpoint)}"
    if status.stalled:
        return SetpointWarning(f"{start}: the error has stopped shrinking. {advice}")
    cause = "no equilibrium has it"
    if status.limited_by:
        cause = f"it is limited by {' and '.join(status.limited_by)}"
    return SetpointWarning(f"{start}: {cause}. It is heading for {show(status.target)}")
