"""What the paper's rule needs to know of the layers, however they are represented."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from ..._core.checks import Array, Indices, Mask
from ...sets._plant import Model, Weights
from .._qp import Query
from .._solvers import Backend, Solution


class Design(NamedTuple):
    """What every problem of one layered MPC is written from."""

    model: Model
    horizon: int
    weights: Weights
    solvers: Backend
    terminal: str
    """The terminal condition of layer 0: "equality" or "invariant"."""


class Layer(NamedTuple):
    """Layer k, and its problem P_N."""

    number: int
    solve: Callable[[Query], Solution | None]


class Layers(Protocol):
    limit: str
    """Why a state is in no layer."""

    def containing(self, query: Query, episode: int) -> Iterator[Layer]:
        """The layer of the state, then those to fall back on if rounding defeats its problem."""

    def on_long_path(self, episodes: Indices) -> Mask:
        """The episodes that may be `far_out`, which a batch must leave to `containing`."""

    def far_out(self, query: Query, episode: int) -> bool:
        """Whether the state is in the middle of a layer of a long path, which it is to stay on."""

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """The same rule on cached laws: the inputs that they give, and for which rows."""

    def covers(self, query: Query) -> bool: ...

    def least_violation(self, state: Array) -> Array: ...
