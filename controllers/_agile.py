"""Near-optimal tracking with a short horizon, backed by the layered MPC."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..sets import Plant
from ..sets._checks import Array, Indices, Mask
from ..sets._linalg import largest
from ..sets._tolerances import LAYER, RELAXATION
from ._layered import LayeredMPC
from ._lqr import Targets
from ._program import parameters
from ._proposals import moves, piecewise_linear, quadratic
from ._solver import FastSolver
from ._standard import Solution

_SLACK = 4.0
"""The bound on the value starts this many times above it."""

_REHEARSAL = 100, 60
"""Moves, and the most steps of each."""

_SHORT = 10


@dataclass(slots=True)
class _Progress:
    bound: float
    """On the next value. It is zero once the layers have taken over."""
    value: float
    query: Array
    applied: Array


class AgileMPC(LayeredMPC):
    """Minimises Φ itself over the short horizon, with all the guarantees of `LayeredMPC`.

    With explicit sets, it minimises N terms of Φ plus a piecewise-linear estimate of the rest, and
    stays in S_∞. With implicit layers, it is MPC for tracking with the invariant set, under weights
    tuned for Φ. Either problem yields a value V, which must stay below a bound that shrinks
    geometrically. If it does not, or once it is nil, the layered MPC takes over until the setpoint
    changes. It also acts wherever the problem has no solution. `Q`, `R` and `T` are its weights.

    `scaled_error` selects the form of Φ, as in the environments.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        *,
        scaled_error: bool = False,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        on_infeasible: str = "raise",
        representation: str = "auto",
    ) -> None:
        super().__init__(
            plant,
            horizon,
            Q=Q,
            R=R,
            T=T,
            on_infeasible=on_infeasible,
            representation=representation,
        )
        if self._sequence is None:
            proposal = quadratic(plant, self._horizon, scaled_error)
        else:
            domain = self._sequence._scaled[-1]
            proposal = piecewise_linear(plant, self._horizon, scaled_error, domain)
        self._proposal = FastSolver(proposal.program)
        if self._sequence is not None and self._horizon <= _SHORT:
            # Its laws are many, so learn the common ones beforehand.
            deque(moves(plant, self._proposal, *_REHEARSAL), maxlen=0)
        self._rate = 1 - 1 / (1 + proposal.settling)
        self._targets = Targets(plant, self._weights.T)
        self._progress: dict[int, _Progress] = {}

    def reset(self) -> None:
        super().reset()
        self._progress.clear()
        self._proposal.forget()

    def _forget(self, slots: Indices) -> None:
        super()._forget(slots)
        for slot in slots.tolist():
            self._progress.pop(slot, None)

    def _input(self, p: Array, slot: int) -> Array:
        found = self._proposal.recall(p)
        if found is None:
            found = self._propose(p)[1]
        value = None if found is None else max(map(abs, found.tolist()[self._m :]))
        bound, value = self._checked(p, slot, value)
        applied = found[: self._m] if found is not None and bound else super()._input(p, slot)
        self._progress[slot] = _Progress(bound, value, p, applied)
        return applied

    def _inputs(self, P: Array, slots: Indices) -> tuple[Array, Mask]:
        m = self._m
        outputs, found = self._proposal.first_inputs(P, self._proposal.outputs)
        values = np.abs(outputs[:, m:]).max(axis=1)
        inputs, rows = outputs[:, :m], found.nonzero()[0]
        checks = [self._checked(P[row], int(slots[row]), float(values[row])) for row in rows]
        if len(handed := rows[[not bound for bound, _ in checks]]):
            inputs[handed], found[handed] = super()._inputs(P[handed], slots[handed])
        for row, (bound, value) in zip(rows.tolist(), checks, strict=True):
            if found[row]:
                progress = _Progress(bound, value, P[row].copy(), inputs[row].copy())
                self._progress[int(slots[row])] = progress
        return inputs, found

    def _plan(self, p: Array) -> tuple[Solution, int | None]:
        query, found = self._propose(p)
        if found is not None:
            value = float(np.abs(found[self._m :]).max())
            if (
                self._checked(p, 0, value)[0]
                and (solution := self._proposal.solve(query)) is not None
            ):
                return solution, None
        return super()._plan(p)

    def _propose(self, p: Array) -> tuple[Array, Array | None]:
        """The query that was solved, and the first input followed by the watched rows."""
        found, n = self._proposal.first_input(p), self._n
        if found is None:
            nearest = self._targets(p[None, n : 2 * n])[0][0]
            if (nearest != p[n : 2 * n]).any():
                p = parameters(p[:n], nearest)
                found = self._proposal.first_input(p)
        return p, found

    def _checked(self, p: Array, slot: int, value: float | None) -> tuple[float, float]:
        """The next bound, or zero if the layers take over, and the value that was checked.

        A step without a solution counts as no progress. The bound starts afresh when the setpoint
        changes, or when a setback comes from a jump of the state.
        """
        if value is not None and value <= LAYER:  # the short problem can resolve no more
            return 0.0, value
        last, tail = self._progress.get(slot), 8 * self._n  # where the setpoint's bytes begin
        bound = previous = math.inf
        if last is not None and last.query.tobytes()[tail:] == p.tobytes()[tail:]:
            falls = value is not None and value <= min(last.bound, last.value)
            if falls or self._follows(last, p):
                bound, previous = last.bound, last.value
        value = previous if value is None else value
        return (self._rate * min(bound, _SLACK * value) if value <= bound else 0.0), value

    def _follows(self, last: _Progress, p: Array) -> bool:
        """Whether the state is the one that the last step led to."""
        plant, n = self._plant, self._n
        jump = plant.A.dot(last.query[:n]) + plant.B.dot(last.applied) - p[:n]
        return largest(np.abs(jump) / plant._scaled.x.scale) <= RELAXATION
