"""The interface between the paper's control law and the two representations of the layers."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from ..._core.checks import Array, Indices, Mask
from ...sets._plant import Model, Weights
from .._qp import Query
from .._solvers import Backend, Solution


class Design(NamedTuple):
    """The data from which all problems of one layered MPC are built."""

    model: Model
    horizon: int
    weights: Weights
    solvers: Backend
    terminal: str
    """The terminal condition of layer 0: "equality" or "invariant"."""


class Layer(NamedTuple):
    """The number of a state's layer, with the function that computes the input in that layer.

    The set of states that forms the layer is not stored here. `solve` solves the layer's QP or
    takes a step along a stored path, and returns None if it fails.
    """

    number: int
    solve: Callable[[Query], Solution | None]


class Layers(Protocol):
    """The layers of one layered MPC, either explicit or implicit."""

    limit: str
    """The reason that the error message gives for a state that is in no layer."""

    def containing(self, query: Query, episode: int) -> Iterator[Layer]:
        """Yield the state's layer, and then other layers to try if rounding makes its QP fail."""

    def on_long_path(self, episodes: Indices) -> Mask:
        """Return a mask of the episodes that may be replaying the inputs of a stored long path.

        These episodes must be solved one at a time.
        """

    def must_replay_path(self, query: Query, episode: int) -> bool:
        """Whether the episode must go on replaying a stored long path, without trying layer 0.

        Along such a path, the problem of layer 0 is tried only every N steps.
        """

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """Return the inputs of the paper's law for a batch, and a mask of the solved rows."""

    def covers(self, query: Query) -> bool:
        """Whether the state of the query is in some layer."""

    def least_violation(self, state: Array) -> Array:
        """Return the physical input to apply at a state that is in no layer."""
