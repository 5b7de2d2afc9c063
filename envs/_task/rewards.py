"""The reward of a step, and the consequences of a violation."""

from typing import Any

import numpy as np

from ..._core.checks import Array, as_choice, as_flag, as_number
from ..._core.linalg import row_norms
from ..._core.tolerances import ROUNDING
from ...sets._plant import Model


class Rewards:
    """Computes rewards, and decides whether a violation ends the episode.

    `worst` is the largest tracking error of a step. `steps`, `on_violation`, `penalty` and `bonus`
    are the arguments `episode_steps`, `on_violation`, `violation_penalty` and `alive_bonus` of
    `TrackingEnv`.
    """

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
        self.has_default_penalty = penalty is None and self.terminates and not bonus
        """Whether the violation penalty is the default, which outweighs an episode's errors."""
        if penalty is None:
            penalty = worst * steps if self.has_default_penalty else 0.0
        self.penalty = as_number("violation_penalty", penalty, 0.0)
        # A violation that ends the episode also loses the bonus of its step.
        lost_bonus = self.bonus if self.terminates else 0.0
        self._loss = self.penalty + lost_bonus

        X = model.physical.X
        half_ranges = model.region.states.scale
        sizes = row_norms(X.H * half_ranges)
        self._H = X.H / sizes[:, None]
        self._h = X.h / sizes
        if not self.terminates:
            self.state_limits = X.bounds + np.outer([-1, 1], half_ranges)
            """The lower and upper corners of the bounding box of X, widened by one half-range."""
        self._centre = model.x.centre
        self._order = model.order

    def compute(self, terms: Any, costs: Any, stepped: Any = True) -> Any:
        """Return the reward of one step, or the rewards of a batch.

        `terms` are the tracking errors of the step. A cost is 1 for a violation, and otherwise 0.
        `stepped` is false for an episode that was reset in place of a step, and so gets no
        `alive_bonus`.
        """
        rewards = costs * -self._loss - terms
        return rewards + self.bonus * stepped if self.alive_bonus else rewards

    def margins(self, states: Array) -> Array:
        """Return the distance to each constraint of X, for one state or for each row of states.

        Distances are in half-ranges, and are negative beyond a constraint.
        """
        return self._h - states @ self._H.T

    def clip_states(self, states: Array) -> Array:
        """Return the states, moved back to at most one half-range beyond each constraint of X.

        Each entry is first clipped to the box `state_limits`. A constraint on several states, such
        as a bound on an output, may then still be exceeded by more than a half-range. In that case
        the plant's own states are moved toward the central equilibrium, and the past inputs are
        left as they are.
        """
        states = states.clip(*self.state_limits)
        room = self.margins(self._centre)
        # `shares` is 0 at the central equilibrium, and 1 at one half-range beyond a constraint.
        shares = (room - self.margins(states)) / (room + 1)
        excess = shares.max(axis=-1, initial=1.0)
        moved_back = self._centre + (states - self._centre) / excess[..., None]
        beyond = excess[..., None] > 1 + ROUNDING
        states[..., : self._order] = np.where(beyond, moved_back, states)[..., : self._order]
        return states
