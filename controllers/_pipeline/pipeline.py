"""The `Pipeline`, which turns a measurement and a setpoint into a query."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_vector
from ..._core.limits import MAX_PREVIEW
from ...sets._plant import Model
from .._estimators import AfterEstimator, Observer
from .._memory import Memory
from .._qp import Query
from .aim import Aim
from .arguments import Observations, as_applied, as_measurement, as_output_setpoint
from .history import FIRST, History
from .report import Reporter
from .start import stated_input


class Pipeline:
    """Passes a measurement through an observer, and joins the state and the reference in a query.

    The law that answers the query belongs to the controller.

    Args:
        model: The plant.
        observe: Whether the "state" or only the "output" is measured.
        observer: The part that finds the whole state from the measurements.
        aim: The part that turns a setpoint into a reference.
        memory: The controller's memory of its episodes.
        estimates: Whether every measurement passes through the observer. If not, a whole state
            without missing readings goes straight into the query.
        name: The controller's name in warnings, or None for no warnings.
    """

    def __init__(
        self,
        model: Model,
        observe: str,
        observer: Observer,
        aim: Aim,
        memory: Memory,
        *,
        estimates: bool,
        name: str | None,
    ) -> None:
        self._model = model
        self._observe = observe
        self._observer = observer
        self._aim = aim
        self.estimates = estimates
        self.setpoints_are_outputs = (
            model.quantities.is_stated_problem or observe == "output" or not aim.takes_states
        )
        """Whether `control` takes its setpoint as outputs."""
        self._direct = not (estimates or self.setpoints_are_outputs)
        """Whether the arguments of `control` can form a query without any conversion."""
        self.argument_names = ("state", "setpoint")
        """The names of the first two arguments of `control`, for error messages."""
        if not aim.takes_states:
            self.argument_names = ("measurement", "output_setpoint")
        self._measurement_sizes = (observer.sensors,) if estimates else (observer.sensors, model.n)
        self._output_count = len(model.quantities.C)

        # Each call of `control` tests the rate limits, and Python's numbers are quicker for that
        # than NumPy's arrays.
        self._rates: list[tuple[Any, ...]] = []
        """For each rate limit: the input's index, the index of the state that holds its last value,
        and the lowest and the highest input move."""
        if (rates := model.quantities.rates) is not None:
            self._rates = list(zip(*(each.tolist() for each in rates), strict=True))
        self._lowest, self._highest = model.physical.U.bounds.tolist() if self._rates else ([], [])

        # If references are states, a query holds only the state. Otherwise it holds the observer's
        # whole estimate, which includes disturbances and the last input.
        self._state_size = model.n if aim.takes_states else observer.size
        references = model.n if aim.takes_states else self._output_count
        blank = Query.of(np.full(self._state_size, np.nan), np.full(references, np.nan))
        self.history = History(model, blank, self.setpoints_are_outputs, memory)
        self.reporter = Reporter(model, observe, observer.sensors, aim, self.history, memory, name)
        self._estimate_remainder = memory.column(np.zeros(observer.size - self._state_size))
        """The entries of the last estimate that are not part of the query."""
        self._keeps_outputs = observe == "output" and isinstance(observer, AfterEstimator)
        self._known_references: dict[bytes, Array] = {}
        """A cache from the bytes of a setpoint to its reference. It saves work because a preview
        shows the same setpoints again at the next step."""

    def query(
        self,
        measurement: Any,
        setpoint: Any,
        applied: Any = None,
        read_disturbance: Callable[[], None] | None = None,
    ) -> Query:
        """Return the query for the arguments of `control`. `setpoint` includes no preview.

        `read_disturbance` is called only after the other arguments have passed their checks, so a
        refused call changes no stored disturbance.
        """
        model = self._model
        reporter = self.reporter
        is_plain = applied is None and read_disturbance is None
        if self._direct and is_plain and not reporter.readings_missed:
            query = Query.try_from_arguments(measurement, setpoint, self._state_size)
            if query is not None:
                return query
        first_name, second_name = self.argument_names
        readings = as_measurement(
            first_name, measurement, self._measurement_sizes, self._output_count
        )
        if applied is not None:
            applied = as_applied(applied, model.m)
        if self.setpoints_are_outputs:
            with_reference = self._aimed_at(as_output_setpoint(second_name, setpoint, model))
        else:
            with_reference = Query.of(
                self.history.blank.state, as_vector(second_name, setpoint, model.n)
            )
        if read_disturbance is not None:
            read_disturbance()
        if reporter.readings_missed or math.isnan(sum(readings.tolist())):
            reporter.note_missing(readings)
        if applied is not None:
            reporter.note_applied(applied)
        return with_reference.at(self._estimate(readings, applied))

    def checked(self, observation: Any, preview: int) -> Observations:
        """Check and split the argument of `predict`, which may show `preview` coming setpoints."""
        size = self._model.n if self._observe == "state" else self._observer.sensors
        return Observations.of(observation, size, preview)

    def queries(self, observations: Observations, episodes: Indices) -> Query:
        """Return a batch with a query for each row of an environment's observations."""
        model = self._model
        shows_state = self._observe == "state"
        shown = observations.shown
        setpoints = observations.setpoints
        if shows_state and self._aim.takes_states:
            references = setpoints
        else:
            outputs = model.quantities.outputs(setpoints) if shows_state else setpoints
            references = self._each_reference(outputs, episodes)
        if shows_state and not self.estimates and observations.complete:
            return Query.of(shown, references)
        if shows_state:
            self._read_past_inputs(shown, episodes)
        estimates = self._each_estimate(shown[:, : self._observer.sensors], episodes)
        return Query.of(estimates, references)

    def quick_query(self, observation: Any) -> Query | None:
        """Return the query for one observation of a whole state, or None if it needs more work."""
        return None if self.estimates else Query.try_from_observation(observation, self._state_size)

    def given_references(self, setpoints: Array) -> Array:
        """Return the reference for each row of the setpoints that `control` was given."""
        return self._references_of(setpoints) if self.setpoints_are_outputs else setpoints

    def shown_references(self, observations: Observations) -> Array:
        """Return the references of the observed setpoints, indexed by episode and step."""
        setpoints = observations.preview
        if self._observe == "state" and self._aim.takes_states:
            return setpoints
        rows = setpoints.reshape(-1, setpoints.shape[2])
        outputs = self._model.quantities.outputs(rows) if self._observe == "state" else rows
        references = self._references_of(outputs) if self._aim.takes_states else outputs
        return references.reshape(*setpoints.shape[:2], -1)

    def limited(self, queries: Query, inputs: Array) -> Array:
        """Return the inputs clipped to the rate limits if the state is estimated, else unchanged.

        An estimate is right only for the input that the plant really gets.
        """
        return self._model.rate_limited(queries.state, inputs) if self.estimates else inputs

    def clip_past_inputs(self, query: Query) -> Query:
        """Return a single query whose past inputs lie within their bounds.

        Something outside the controller, such as an interlock, may have taken a rate-limited input
        beyond its bounds. From there, no input may satisfy both the bounds and the rate limit. So
        the law gets clipped past inputs, and `clip_to_rate_limits` enforces the rate limit
        afterwards.
        """
        for index, previous, _, _ in self._rates:
            if not self._lowest[index] <= query.p.item(previous) <= self._highest[index]:
                model = self._model
                state = query.state.copy()
                bounds = model.physical.U.bounds
                past_inputs = state[model.order : model.n]
                np.clip(past_inputs, *bounds[:, model.quantities.past], out=past_inputs)
                # This slice is empty unless the query's state also holds d and the last input.
                last_input = state[model.n :][-model.m :]
                np.clip(last_input, *bounds[:, : len(last_input)], out=last_input)
                return query.at(state)
        return query

    def clip_to_rate_limits(self, query: Query, inputs: Array) -> Array:
        """Return the inputs for a single query, clipped to the rate limits.

        The `for` loop is a quick test for the usual case, in which no input needs clipping.
        """
        for index, previous, lowest, highest in self._rates:
            last = query.p.item(previous)
            if not last + lowest <= inputs.item(index) <= last + highest:
                return self._model.rate_limited(query.state, inputs)
        return inputs

    def _references_of(self, outputs: Array) -> Array:
        """Return the reference for each row of outputs. Repeated rows are converted only once."""
        known = self._known_references
        if len(known) > 4 * MAX_PREVIEW:
            known.clear()
        is_new = np.r_[True, (outputs[1:] != outputs[:-1]).any(axis=1)]
        found = []
        for row in outputs[is_new]:
            if (key := row.tobytes()) not in known:
                known[key] = self._aim.reference(row.copy())
            found.append(known[key])
        return np.asarray(np.take(found, is_new.cumsum() - 1, axis=0))

    def _aimed_at(self, outputs: Array) -> Query:
        """Return a query that holds the reference for this setpoint, and NaN for the state."""
        known: tuple[bytes, Query] | None = self.history.references.entries[0]
        if known is None or known[0] != outputs.tobytes():
            aimed = Query.of(self.history.blank.state, self._aim.reference(outputs.copy()))
            known = outputs.tobytes(), aimed
            self.history.references[0] = known
            self.history.outputs[0] = outputs
            self.reporter.note_new_setpoint()
        return known[1]

    def _each_reference(self, outputs: Array, episodes: Indices) -> Array:
        """Return the reference for each episode's setpoint of outputs, and store the setpoints."""
        references = outputs
        if self._aim.takes_states:
            references = self.history.blank.like(self.history.queries[episodes]).reference
            changed = (outputs != self.history.outputs[episodes]).any(axis=1)
            is_first_step = np.isnan(references[:, 0])
            for row in np.flatnonzero(changed | is_first_step).tolist():
                references[row] = self._aim.reference(outputs[row])
        self.history.outputs[episodes] = outputs
        self.history.references[0] = None
        return references

    def _estimate(self, readings: Array, applied: Array | None) -> Array:
        """Return the state of the query for a single call, and advance the observer."""
        observer = self._observer
        size = self._state_size
        if self._keeps_outputs:
            self.history.measured[0] = readings
        if not self.estimates:
            if len(readings) == size and not math.isnan(sum(readings.tolist())):
                return readings
            readings = readings[: observer.sensors]
        last = self.history.queries.entries[0, :size]
        if math.isnan(last.item(0)):
            estimate = self._first_estimate(readings, applied)
        else:
            if size < observer.size:
                last = np.concatenate((last, self._estimate_remainder.entries[0]))
            applied = self.history.inputs.entries[0] if applied is None else applied
            estimate = observer.update(last, applied, readings, 0)
        if size == observer.size:
            return estimate
        self._estimate_remainder.entries[0] = estimate[size:]
        return estimate[:size]

    def _first_estimate(self, readings: Array, applied: Array | None) -> Array:
        """Return the observer's whole estimate at the first single call of an episode."""
        before = applied
        if before is None:
            before = stated_input(self._model, self._observe, readings, self._aim.takes_states)
        is_steady = applied is not None
        estimates = self._observer.begin(readings[None], before[None], is_steady, FIRST)
        return np.asarray(estimates[0])

    def _each_estimate(self, readings: Array, episodes: Indices) -> Array:
        """Return the states of the queries for a batch, and advance the observer."""
        if self._keeps_outputs:
            self.history.measured[episodes] = readings
        last = self.history.queries.rows(episodes)[:, : self._state_size]
        has_remainder = self._state_size < self._observer.size
        if has_remainder:
            last = np.hstack([last, self._estimate_remainder.rows(episodes)])
        applied = self.history.inputs.rows(episodes)
        new = np.isnan(last[:, 0])
        if not new.any():
            estimates = self._observer.update(last, applied, readings, episodes)
        else:
            estimates = np.empty(last.shape)
            old = ~new
            estimates[new] = self._observer.begin(readings[new], applied[new], False, episodes[new])
            if old.any():
                estimates[old] = self._observer.update(
                    last[old], applied[old], readings[old], episodes[old]
                )
        if has_remainder:
            self._estimate_remainder[episodes] = estimates[:, self._state_size :]
        return estimates[:, : self._state_size]

    def _read_past_inputs(self, states: Array, episodes: Indices) -> None:
        """Read the last applied inputs from the past inputs in observed states, and store them."""
        past = self._model.quantities.past
        if len(past):
            which_inputs, latest = np.unique(past, return_index=True)
            shown = states[:, self._model.order + latest]
            place = np.ix_(episodes, which_inputs)
            stored = self.history.inputs.entries
            stored[place] = np.where(np.isnan(shown), stored[place], shown)
