"""The safety filter without an environment."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_array, as_rows
from ...sets import Plant, Polytope
from ...sets._plant import model_of
from .._environment import preview_of, read_env, require_own_signals
from .._margins import Margin, Margins
from .choice import Safety, guard_for


class Correction(NamedTuple):
    """The result of `ActionFilter.correct`. For a batch, each field has a row for each state."""

    action: Array
    intervened: Any
    unrecoverable: Any


class ActionFilter:
    """The safety filter as a plain object, for a control loop of your own.

    Row i of a batch belongs to episode i. Unlike the wrapper `SafetyFilter`, this class cannot
    check that the plant then does what the model predicts.

    Args:
        plant: The plant whose constraints the filter keeps.
        disturbance: The set W of the additive disturbances to guard against, or None.
        representation: "explicit" computes the sets as polytopes, and "implicit" searches for paths
            to an equilibrium instead. "auto" takes explicit sets for a controllable plant with at
            most three states and a bound on every state and input, if the sets converge within
            1,000 vertices. It always takes implicit sets for a plant with dead time, rate limits, a
            transfer matrix or a nonzero operating point, and for a stated problem with a bound that
            is far beyond its reach.
        margin: The distance that the filter keeps free before the bounds on states and outputs. It
            allows for a true plant that differs a little from the model. A number is a share of the
            room to each bound, and a dict gives distances by the name of a state or an output.
    """

    _accepted_preview = 0

    def __init__(
        self,
        plant: Plant,
        disturbance: Polytope | None = None,
        *,
        representation: str = "auto",
        margin: Margin | None = None,
    ) -> None:
        self._model = model_of(plant)
        margins = Margins(self._model, margin)
        self._safety = Safety(self._model, disturbance, representation, margins)

    @classmethod
    def from_env(
        cls,
        env: Any,
        *,
        representation: str = "auto",
        best_effort: bool = False,
        margin: Margin | None = None,
    ) -> Self:
        """Build the filter for an environment's plant, and for its disturbance or uncertainty.

        Args:
            env: A single or vector environment of this package.
            representation: "explicit" computes the sets as polytopes, and "implicit" searches for
                paths to an equilibrium instead. "auto" takes explicit sets for a controllable plant
                with at most three states and a bound on every state and input, if the sets converge
                within 1,000 vertices. It always takes implicit sets for a plant with dead time,
                rate limits, a transfer matrix or a nonzero operating point, and for a stated
                problem with a bound that is far beyond its reach.
            best_effort: What happens if the environment's `uncertainty` or `dynamics` allow no
                guarantee. If true, the filter relies on the model alone. If false, the environment
                is refused.
            margin: The distance that the filter keeps free before the bounds on states and outputs.
                A number is a share of the room to each bound, and a dict gives distances by the
                name of a state or an output. A state that has entered a margin is steered back.
        """
        require_own_signals(env, "the safety filter", "pass env.unwrapped, and its observations")
        made = cls.__new__(cls)
        made._model = model_of(read_env(env, "plant"))
        made._safety = guard_for(env, representation, best_effort, margin)[0]
        made._accepted_preview = preview_of(env)
        return made

    @cached_property
    def margin(self) -> dict[str, float]:
        """For each bound on a state or an output, the distance that is kept free."""
        return self._safety.margins.by_name()

    def correct(self, observation: ArrayLike, action: ArrayLike) -> Correction:
        """Return `(action, intervened, unrecoverable)` for an observation and a wanted action.

        `action` is the safe action that is nearest to the wanted action, and `intervened` says
        whether the filter changed the action. `unrecoverable` is true if the state has no safe
        action. The filter then returns the action that violates the constraints least.

        Args:
            observation: `[state, setpoint]`, or the whole state alone. If the environment that was
                given to `from_env` has a preview, the coming setpoints may follow. A batch has one
                observation per row.
            action: The wanted action. A batch has one action per row.
        """
        n, m = self._model.B.shape
        widths = 2 * n, (2 + self._accepted_preview) * n
        shape = as_array("observation", observation).shape
        width = shape[-1] if shape and shape[-1] in widths else n
        rows, single = as_rows("observation", observation, width)
        wanted = self._model.region.checked(action, (m,) if single else (len(rows), m))
        safe, changed, lost = self._safety.correct(rows[:, :n], np.array(wanted).reshape(-1, m))
        if single:
            return Correction(safe[0], bool(changed[0]), bool(lost[0]))
        return Correction(safe, changed, lost)

    def reset(self) -> None:
        """Forget what the filter remembers of all episodes."""
        self._safety.memory.forget()
