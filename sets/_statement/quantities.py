"""The user's states, outputs and bounds, and how they follow from the whole state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import RANK
from .._polytope import Polytope
from .disturbances import DisturbancePaths

CHANGE_OF = "the change of"
"""The words with which the name of a rate limit begins. The input's name follows them."""


class Label(NamedTuple):
    """The name and the unit of a state, an input or an output."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


def numbered_labels(letter: str, count: int) -> tuple[Label, ...]:
    """Returns `count` default labels, such as x1, x2, … for the letter x."""
    return tuple(Label(f"{letter}{index + 1}") for index in range(count))


class Rates(NamedTuple):
    """The rate limits of a plant: bounds on the change of some inputs from one step to the next."""

    inputs: Indices
    """The indices of the inputs that have a rate limit."""
    previous: Indices
    """For each input with a rate limit, the index of the state that holds its previous value.

    The state with the next higher index holds the value from one step earlier.
    """
    lowest: Array
    highest: Array


class Bound(NamedTuple):
    """The named bound row·x + offset ≤ limit. If `upper` is false, the sign is ≥."""

    name: str
    row: Array
    offset: float
    limit: float
    upper: bool

    def __str__(self) -> str:
        return f"{self.name} {'≤' if self.upper else '≥'} {self.limit + 0.0:.10g}"

    def room(self, states: Array) -> Array:
        """Returns how far a state, or each row of states, is inside the bound.

        The result is negative for a state that breaks the bound.
        """
        return (self.limit - self.offset - states @ self.row) * (1 if self.upper else -1)


class Series(NamedTuple):
    """One of the user's states or outputs, with the value row·x + offset, for tables and plots."""

    symbol: str
    """The short name of the quantity, such as x1 or y2."""
    label: Label
    row: Array
    offset: float
    lower: float
    upper: float

    def of(self, states: Array) -> Array:
        """Returns the value of the quantity at a whole state, or at each row of states."""
        return states @ self.row + self.offset


@dataclass(frozen=True, eq=False)
class Quantities:
    """What the user sees of a plant, and how it follows from the whole state.

    The first `shown` states are the user's states, or the outputs if the plant is a transfer
    matrix. The user does not see the other states. Those are the internal states of a transfer
    matrix, followed by the past inputs.
    """

    shown: int
    C: Array
    y_offset: Array
    """The outputs are Cx + y_offset. If the user gave no outputs, they are the user's states."""
    operating_state: Array
    """The whole state at the operating point."""
    operating_input: Array
    """The input at the operating point."""
    x_labels: tuple[Label, ...]
    """The labels of the user's states. A transfer matrix has none."""
    y_labels: tuple[Label, ...]
    """The labels of the outputs. There are none if the user gave no outputs."""
    u_labels: tuple[Label, ...]
    past: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """For each state that is a past input, the index of that input.

    The past values of each input stand together, with the latest value first.
    """
    rates: Rates | None = None
    given: Mapping[str, Array] = field(default_factory=dict)
    """The values that the user gave for keys of the task, such as `start`. NaN is a free entry."""
    statement: dict[str, Any] | None = None
    """All keys of a stated problem, in JSON types. It is None for any other plant."""
    dynamics: Any = None
    """The nonlinear step function of which the system is the linearisation, or None."""
    disturbances: DisturbancePaths | None = None
    """How the measured disturbances act on the plant, or None if the user stated none."""

    @staticmethod
    def plain(n: int, m: int, C: Array | None) -> "Quantities":
        """Returns the quantities of x⁺ = Ax + Bu with n states, m inputs and default labels."""
        rows = np.eye(n) if C is None else C
        return Quantities(
            shown=n,
            C=rows,
            y_offset=np.zeros(len(rows)),
            operating_state=np.zeros(n),
            operating_input=np.zeros(m),
            x_labels=numbered_labels("x", n),
            y_labels=numbered_labels("y", 0 if C is None else len(C)),
            u_labels=numbered_labels("u", m),
        )

    @property
    def is_stated_problem(self) -> bool:
        """Whether the plant is a stated problem, whose setpoints the user gives as outputs."""
        return self.statement is not None

    @property
    def is_plain(self) -> bool:
        """Whether the plant is x⁺ = Ax + Bu, with no added states and no operating point."""
        has_operating_point = self.operating_state.any() or self.operating_input.any()
        return (
            self.shown == len(self.operating_state)
            and bool(self.x_labels)
            and not has_operating_point
        )

    @property
    def is_bare(self) -> bool:
        """Whether the user gave only x⁺ = Ax + Bu and bounds, and no key such as `start`.

        That is, `is_plain` holds and `given` is empty.
        """
        return self.is_plain and not self.given

    @property
    def tracked(self) -> Mask:
        """A mask of the outputs that have a setpoint. The other outputs are free."""
        return ~np.isnan(self.given.get("setpoint", self.y_offset))

    @property
    def shown_labels(self) -> tuple[Label, ...]:
        """The labels of the user's states, or of the outputs if the plant is a transfer matrix."""
        return self.x_labels or self.y_labels

    def output_label(self, index: int) -> Label:
        """Returns an output's label. An unnamed output is named after a state that equals it."""
        unnamed = Label(f"y{index + 1}")
        own = self.y_labels[index] if self.y_labels else unnamed
        state = self._state_equal_to(index)
        if own.name != unnamed.name or state is None:
            return own
        label = self.x_labels[state]
        return own if label.name == f"x{state + 1}" else Label(label.name, own.unit or label.unit)

    def _state_equal_to(self, output: int) -> int | None:
        """Returns the index of the user's state that always equals this output, or None."""
        state_rows = np.eye(len(self.x_labels), len(self.operating_state))
        equal = np.flatnonzero((state_rows == self.C[output]).all(axis=1))
        return int(equal[0]) if len(equal) and not self.y_offset[output] else None

    def outputs(self, states: Array) -> Array:
        """Returns the outputs at a whole state, or at each row of states."""
        if states.ndim == 2:  # NumPy is several times quicker if the long axis comes last.
            return np.asarray(self.C @ states.T + self.y_offset[:, None]).T
        return states @ self.C.T + self.y_offset

    def rate_limited(self, states: Array, inputs: Array) -> Array:
        """Returns the inputs, clipped to their rate limits around the past inputs in `states`.

        The arguments are one whole state and one input, or rows of both.
        """
        if (rates := self.rates) is None:
            return inputs
        last = states[..., rates.previous]
        limited = inputs.copy()
        wanted = inputs[..., rates.inputs]
        limited[..., rates.inputs] = wanted.clip(last + rates.lowest, last + rates.highest)
        return limited

    def series(self, X: Polytope) -> list[Series]:
        """Returns the quantities to plot, each with its own bounds in X.

        They are the user's states. A stated problem also has those outputs that are not states.
        """
        axes = np.eye(len(self.operating_state))
        known = self.bounds(X)
        listed = [(f"x{i + 1}", label, axes[i], 0.0) for i, label in enumerate(self.x_labels)]
        if self.is_stated_problem:
            for i, label in enumerate(self.y_labels):
                if self._state_equal_to(i) is None:
                    listed.append((f"y{i + 1}", label, self.C[i], self.y_offset[i]))
        found = []
        for symbol, label, row, offset in listed:
            own = [bound for bound in known if (bound.row == row).all()]
            lower = max((bound.limit for bound in own if not bound.upper), default=-np.inf)
            upper = min((bound.limit for bound in own if bound.upper), default=np.inf)
            found.append(Series(symbol, label, row, offset, lower, upper))
        return found

    def input_bounds(self, U: Polytope) -> list[Bound]:
        """Returns each inequality of U as a bound that is named after the user's inputs."""
        known = [
            (label.name, row, 0.0)
            for label, row in zip(self.u_labels, np.eye(U.dimension), strict=True)
        ]
        return [_named(row, limit, known) for row, limit in zip(U.H, U.h, strict=True) if row.any()]

    def bounds(self, X: Polytope) -> list[Bound]:
        """Returns each inequality of X as a bound on a user's state, output or input move."""
        axes = np.eye(len(self.operating_state))
        known = [
            (label.name, row, 0.0) for label, row in zip(self.shown_labels, axes, strict=False)
        ]
        names = (label.name for label in self.y_labels)
        outputs = list(zip(names, self.C, self.y_offset, strict=False))
        # A bound is named after the first quantity in `known` that it matches. So a quantity that
        # is both a state and an output is named as a state, unless the plant is a stated problem
        # with no keys for bounds on states.
        on_states = {"x_min", "x_max", "x_H"} & set(self.statement or ["x_min"])
        known = known + outputs if on_states else outputs + known
        if (rates := self.rates) is not None:
            for index, last in zip(rates.inputs, rates.previous, strict=True):
                name = f"{CHANGE_OF} {self.u_labels[index].name}"
                known.append((name, axes[last] - axes[last + 1], 0.0))
        return [_named(row, limit, known) for row, limit in zip(X.H, X.h, strict=True) if row.any()]


def _named(row: Array, limit: float, known: list[tuple[str, Array, float]]) -> Bound:
    """Returns row·x ≤ limit as a bound on the first `known` quantity that `row` is a multiple of.

    Each known quantity is a triple of a name, a row and an offset. If none matches, the name of the
    bound spells out `row` as a weighted sum.
    """
    for name, own, offset in known:
        factor = float(row @ own / (own @ own or 1.0))
        if np.abs(row - factor * own).max() <= RANK * np.abs(row).max():
            return Bound(name, own, offset, limit / factor + offset, factor > 0)
    terms = [f"{each:+.6g} {name}" for each, (name, *_) in zip(row, known, strict=False) if each]
    return Bound(" ".join(terms).removeprefix("+"), row, 0.0, float(limit), True)
