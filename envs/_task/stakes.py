"""What is at stake in an episode: what a violation does, and what staying alive earns."""

from typing import Any

import numpy as np

from ..._core.checks import Array, as_choice, as_flag, as_number
from ..._core.linalg import row_norms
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
        self.terminates, self.alive_bonus = (
            on_violation == "terminate",
            as_flag("alive_bonus", bonus),
        )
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

    def rewards(self, terms: Any, costs: Any, stepped: Any = True) -> Any:
        """For one step or an array of them. A cost is 1 for a violation."""
        rewards = costs * -self._loss - terms
        return rewards + self.bonus * stepped if self.alive_bonus else rewards

    def margins(self, states: Array) -> Array:
        """The room to each row of X in half-ranges, for one state or for each row."""
        return self._h - states @ self._H.T
