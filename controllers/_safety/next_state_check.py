"""The check that an environment does what the filter's model says."""

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import largest_entry
from ..._core.text import format_vector
from ..._core.tolerances import LAYER
from ...sets import Polytope
from ...sets._plant import Model

_ONE = np.ones(1)


class NextStateCheck:
    """Checks that each step of an environment ends in the set Ax + Bu + W.

    Call `expect` before the step, and `check` after it. For speed, the internal arrays have one
    column for each episode.
    """

    def __init__(self, model: Model, disturbance: Polytope | None) -> None:
        self._model = model
        self._disturbance = disturbance
        system = model.physical
        inputs = model.region.inputs
        self._on_states = system.A
        self._on_actions = system.B * inputs.scale
        self._drift = system.step(np.zeros(model.n), inputs.centre)[:, None]
        self._slack = LAYER * (model.x.scale + np.abs(model.x.centre))[:, None]
        self._expected = np.zeros((model.n, 0))
        self._excused: Mask | None = None
        self._surely_possible = self._quick_test()
        self._before = np.zeros(0)

    def _quick_test(self) -> Array:
        """Return rows such that `check` passes whenever rows·(next state, state, action, 1) ≤ 0."""
        n = self._model.n
        W = self._disturbance
        H = np.vstack([np.eye(n), -np.eye(n)]) if W is None else W.H
        room = np.abs(H) @ self._slack + (0.0 if W is None else W.h[:, None])
        rows: Array = H @ np.hstack([np.eye(n), -self._on_states, -self._on_actions, -self._drift])
        rows[:, -1:] -= room
        return rows

    def expect_one(self, state: Array, action: Array) -> None:
        """Record the state and the action of a single environment, faster than `expect` does."""
        self._before = np.concatenate((state, action, _ONE))

    def check_one(self, state: Array) -> None:
        """Check the next state of a single environment, after a call of `expect_one`."""
        excess = self._surely_possible.dot(np.concatenate((state, self._before)))
        if not len(excess) or largest_entry(excess) <= 0:
            return
        n = self._model.n
        self.expect(self._before[None, :n], self._before[None, n:-1])
        self.check(state[None], True)

    def expect(self, states: Array, actions: Array, excused: Mask | None = None) -> None:
        """Record the next states that the model predicts for a batch.

        The rows in the mask `excused` will not be checked. Such a row has a state that may leave X,
        in an environment with `on_violation="continue"`, which then moves the state back.
        """
        self._excused = excused
        if self._model.quantities.rates is not None:
            inputs = self._model.region.inputs
            limited = self._model.applied_inputs(states, inputs.to_physical(actions))
            actions = inputs.to_scaled(limited)
        self._expected = self._on_states.dot(states.T)
        self._expected += self._on_actions.dot(actions.T)

    def check(self, observations: Array, stepped: Mask | bool) -> None:
        """Raise an error if a row in the mask `stepped` shows a state that the model rules out."""
        states = observations[:, : self._model.n]
        W = self._disturbance
        if self._excused is not None:
            stepped = stepped & ~self._excused
        pushes = states.T - self._drift - self._expected
        if W is None and not (stepped & ~(np.abs(pushes) <= self._slack)).any():
            return
        expected = self._expected + self._drift
        slack = self._slack + LAYER * np.abs(expected)
        if W is None:
            possible = np.abs(pushes) <= slack
        else:
            possible = W.H @ pushes <= W.h[:, None] + np.abs(W.H) @ slack
        if len(impossible := np.flatnonzero(stepped & ~possible.all(axis=0))):
            row = impossible[0]
            shown = self._model.quantities.shown
            raise InvalidArgumentError(
                f"the safety filter cannot protect this environment: a step led to "
                f"{format_vector(states[row, :shown])}, where the model gives "
                f"{format_vector(expected[:shown, row])}"
                f"{'' if W is None else ' and a disturbance'}. "
                "Most likely a wrapper inside the filter repeats, delays or changes actions or "
                "observations; put the filter inside that wrapper"
            )
