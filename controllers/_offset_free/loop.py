"""An estimator and a law in closed loop."""

import numpy as np

from ..._core.checks import Array
from ...sets._plant import Model, output_ranges, previous_inputs
from .estimator import Estimator
from .law import Law


class Loop:
    """Its memory has a row for each episode: the step, the next estimate, the input, the notes."""

    def __init__(self, model: Model, estimator: Estimator, law: Law) -> None:
        self._model, self._estimator, self._law = model, estimator, law
        ends = np.cumsum([1, estimator.size, model.m, law.notes]).tolist()
        self._parts, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        self._tracked = model.quantities.tracked
        self._central = model.quantities.outputs(model.x.centre)[self._tracked]
        self._units = output_ranges(model)[self._tracked]

    def step(self, memory: Array, measurements: Array, setpoints: Array) -> Array:
        """The inputs for measurements and output setpoints. All are physical."""
        model, estimator, steps = self._model, self._estimator, memory[:, 0]
        expected, last, notes = (memory[:, part] for part in self._parts)
        if (new := steps == 0).any():
            expected[new] = estimator.first(measurements[new])
            last[new] = model.u.inward(previous_inputs(model, self._states(expected[new])))
        estimates = estimator.corrected(expected, measurements, steps.astype(np.intp))
        wanted = (setpoints[:, self._tracked] - self._central) / self._units
        inputs = model.u.outward(self._law.inputs(estimates, last, wanted, notes))
        inputs = model.region.admissible(inputs)
        if model.quantities.rates is not None:
            inputs = model.quantities.rate_limited(self._states(estimates), inputs)
        last[:] = model.u.inward(inputs)
        expected[:] = estimator.predicted(estimates, last)
        steps += 1
        return inputs

    def replace_inputs(self, memory: Array, inputs: Array) -> None:
        """These physical inputs are applied, and not those that `step` returned."""
        expected, last, _ = (memory[:, part] for part in self._parts)
        changes = self._model.u.inward(inputs) - last
        expected[:, : self._model.n] += changes @ self._model.B.T
        last += changes

    def _states(self, estimates: Array) -> Array:
        return self._model.x.outward(estimates[:, : self._model.n])
