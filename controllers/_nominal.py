"""The nominal states of running episodes, for everything that steers inside a tube."""

import numpy as np

from ..sets import Plant
from ..sets._checks import Array, Indices, Mask
from ..sets._tube import Tube


class NominalStates:
    """Arrays have one row per episode, in physical units.

    A nominal state is used only if the state is where the last input and some allowed disturbance
    lead, or has not changed. So a new episode needs no announcement.
    """

    def __init__(self, plant: Plant, tube: Tube) -> None:
        self._plant, self._tube = plant, tube
        # By slot: the last state, its nominal state, and what each became without a disturbance.
        self._table = np.full((1, 4, plant.n_states), np.nan)

    def recall(self, states: Array, slots: Indices) -> tuple[Array, Mask]:
        """The nominal states, and which are remembered. The others are the states themselves."""
        if (missing := int(slots.max(initial=0)) + 1 - len(self._table)) > 0:
            blank = np.full((max(missing, len(self._table)), *self._table.shape[1:]), np.nan)
            self._table = np.concatenate([self._table, blank])
        last, nominal, expected, following = self._table[slots].transpose(1, 0, 2)
        W = self._tube.allowed
        moved = ((states - expected) / self._plant._scaled.x.scale @ W.H.T <= W.h).all(axis=1)
        same = (states == last).all(axis=1)
        return np.where(
            moved[:, None], following, np.where(same[:, None], nominal, states)
        ), moved | same

    def feedback(self, states: Array, nominal: Array) -> Array:
        return (states - nominal) @ self._tube.gain.T

    def advance(self, states: Array, slots: Indices, nominal: Array, planned: Array) -> Array:
        """The inputs to apply for these nominal inputs, which are now remembered."""
        A, B = self._plant.A.T, self._plant.B.T
        inputs = planned + self.feedback(states, nominal)
        rows = (states, nominal, states @ A + inputs @ B, nominal @ A + planned @ B)
        self._table[slots] = np.stack(rows, axis=1)
        return inputs

    def forget(self, slots: Indices | None = None) -> None:
        self._table[slice(None) if slots is None else slots[slots < len(self._table)]] = np.nan
