"""What is at stake in an episode: what a violation does, and what staying alive earns."""

from typing import Any

import numpy as np

from ..._core.checks import Array, as_choice, as_flag, as_number
from ..._core.linalg import row_norms
from ..._core.tolerances import ROUNDING
from ...sets._plant import Model


class Stakes:
    """The arguments are documented on `TrackingEnv`. `worst` is the largest term of the index."""

    def __init__(
        self,
        model: Model,
        worst: float,
        steps: int,
        on_violation: str,
        penalty: float | None,
        bonus: bool,
    ) -> None:
        self.on_violation = as_choice("on_violation", on_violation, ("terminate", "continue"))
        self.terminates = on_violation == "terminate"
        self.alive_bonus = as_flag("alive_bonus", bonus)
        self.bonus = worst if bonus else 0.0
        self.covers_steps = penalty is None and self.terminates and not bonus
        """Whether it takes the default penalty to make leaving X worse than staying."""
        if penalty is None:
            penalty = worst * steps * self.covers_steps
        self.penalty = as_number("violation_penalty", penalty, 0.0)
        self._loss = self.penalty + self.bonus * self.terminates

        X, half_ranges = model.physical.X, model.region.states.scale
        sizes = row_norms(X.H * half_ranges)
        self._H, self._h = X.H / sizes[:, None], X.h / sizes
        if not self.terminates:
            self.walls = X.bounds + np.outer([-1, 1], half_ranges)
        self._centre, self._own = model.x.centre, model.n - len(model.quantities.past)

    def rewards(self, terms: Any, costs: Any, stepped: Any = True) -> Any:
        """For one step or an array of them. A cost is 1 for a violation."""
        rewards = costs * -self._loss - terms
        return rewards + self.bonus * stepped if self.alive_bonus else rewards

    def margins(self, states: Array) -> Array:
        """The room to each row of X in half-ranges, for one state or for each row."""
        return self._h - states @ self._H.T

    def walled(self, states: Array) -> Array:
        """The states, no more than one half-range beyond any row of X.

        Each is clipped to its bounds. Rows that join several states, such as an output's bound,
        then draw the plant's own states toward the central equilibrium.
        """
        states = states.clip(*self.walls)
        central = self.margins(self._centre)
        excess = ((central - self.margins(states)) / (central + 1)).max(axis=-1, initial=1.0)
        drawn_in = self._centre + (states - self._centre) / excess[..., None]
        beyond = excess[..., None] > 1 + ROUNDING
        states[..., : self._own] = np.where(beyond, drawn_in, states)[..., : self._own]
        return states
