"""What a controller remembers of the last step of each episode."""

import numpy as np

from ...sets._plant import Model
from .._memory import Memory
from .._qp import Query

FIRST = np.zeros(1, np.intp)
"""The index array of episode 0, to which every call of `control` and every other unbatched call
belongs."""


class History:
    """The last step of each episode. An entry is NaN or None until its episode has begun.

    `blank` is a query whose state and reference are NaN. `setpoints_are_outputs` says whether the
    user gives setpoints as outputs.
    """

    def __init__(
        self, model: Model, blank: Query, setpoints_are_outputs: bool, memory: Memory
    ) -> None:
        self.blank = blank
        self.setpoints_are_outputs = setpoints_are_outputs
        no_outputs = np.full(len(model.quantities.C), np.nan)
        self.queries = memory.column(blank.p)
        self.inputs = memory.column(np.full(model.m, np.nan))
        self.outputs = memory.column(no_outputs)
        """The last setpoint, if the user gave it as outputs."""
        self.references = memory.column()
        """For calls of `control`, a cached pair: the bytes of the last setpoint of outputs, and a
        query that holds the reference for that setpoint."""
        self.measured = memory.column(no_outputs)
        """The last measured outputs. They are kept only if the user gave an `Estimator`, whose
        estimate might hide a lasting error from the `StallWatch`."""

    def last_query(self, episode: int) -> Query:
        return self.blank.like(self.queries[episode].copy())
