"""The way from a measurement and a setpoint to a query, and what it remembers of each episode."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_vector
from ..._core.errors import SetpointWarning, warn_caller
from ..._core.linalg import largest
from ..._core.tolerances import VIOLATION
from ...sets._plant import Model
from .._estimators import AfterEstimator, Observer
from .._margins import rows_on_lags, state_bounds
from .._memory import Memory
from .._qp import Query
from .._response import step_response
from .aim import Aim, Status, shortfall_warning
from .arguments import Observations, as_applied, as_measurement, as_output_setpoint
from .stall import StallWatch
from .start import stated_input

FIRST = np.zeros(1, np.intp)
"""As indices, the episode of single calls."""

_FIRST_CHECK = 10
"""The step at which the watch for a stalled loop begins."""

_SILENT = "a sensor is silent"

_OVERRIDDEN = 0.02
"""Where the applied input is this many half-ranges from the law's, the loop is not the law's."""


class Pipeline:
    """measurement → observer → query. The law that answers the query is the controller's own.

    Unless the pipeline `estimates`, a whole state that it is shown needs no observer. `name` is
    the controller's, for warnings. Without one there are none.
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
        self._model, self._observer, self._aim = model, observer, aim
        self._observe, self.estimates, self._name = observe, estimates, name
        self._by_outputs = model.quantities.by_outputs or observe == "output"
        self._by_outputs |= not aim.takes_states
        self._direct = not (estimates or self._by_outputs)
        self._argument_names = ("state", "setpoint")
        if not aim.takes_states:
            self._argument_names = ("measurement", "output_setpoint")
        self._measurement_sizes = (observer.sensors,) if estimates else (observer.sensors, model.n)
        rates = model.quantities.rates
        self._rates = (
            [] if rates is None else list(zip(*(each.tolist() for each in rates), strict=True))
        )

        self._lowest, self._highest = model.physical.U.bounds.tolist() if self._rates else ([], [])

        # A law on states is asked about the state alone, and any other about the whole estimate.
        outputs = len(model.quantities.C)
        self._asked = model.n if aim.takes_states else observer.size
        references = model.n if aim.takes_states else outputs
        self._blank = Query.of(np.full(self._asked, np.nan), np.full(references, np.nan))

        # These are of each episode's last step.
        self._queries = memory.column(self._blank.p)
        self._rest_of_estimate = memory.column(np.zeros(observer.size - self._asked))
        self._inputs = memory.column(np.full(model.m, np.nan))
        self._outputs = memory.column(np.full(outputs, np.nan))
        """The setpoint, if it was given as outputs."""
        self._references = memory.column()
        """For single calls: the bytes of that setpoint, and a query with its reference."""
        self._checked = memory.column()
        """For single calls: the bytes of the last reference that was checked."""
        self._last_call: int | Indices = 0
        # A law that is given states and a state to steer to may be asked about them in any order.
        self._stalls = aim.stall_watch(memory) if self._by_outputs and name else None
        self._steps_to_check = _FIRST_CHECK
        self._warned: set[Any] = set()
        self._silence, self._readings_missed = np.zeros(observer.sensors, np.intp), False
        """For single calls: the steps since each sensor's last reading, and whether any are."""
        self._measured = memory.column(np.full(outputs, np.nan))
        """The last outputs that were read, if a user's estimator might misjudge them."""
        self._keeps_outputs = observe == "output" and isinstance(observer, AfterEstimator)

    def query(self, measurement: Any, setpoint: Any, applied: Any = None) -> Query:
        """From the arguments of `control`."""
        if self._direct and applied is None and not self._readings_missed:
            query = Query.quickly(measurement, setpoint, self._asked)
            if query is not None:
                return query
        model = self._model
        first_name, second_name = self._argument_names
        readings = as_measurement(first_name, measurement, self._measurement_sizes)
        if self._readings_missed or math.isnan(sum(readings.tolist())):
            self._note_missing(readings)
        if applied is not None:
            applied = as_applied(applied, model.m)
            self._note_applied(applied)
        if not self._by_outputs:
            reference = as_vector(second_name, setpoint, model.n)
            return Query.of(self._estimate(readings, applied), reference)
        aimed = self._aimed_at(as_output_setpoint(second_name, setpoint, model))
        return aimed.at(self._estimate(readings, applied))

    def checked(self, observation: Any) -> Observations:
        """The argument of `predict`."""
        half = self._model.n if self._observe == "state" else self._observer.sensors
        return Observations.of(observation, half)

    def queries(self, observations: Observations, episodes: Indices) -> Query:
        """A query for each row of an environment's observations."""
        model, shows_state = self._model, self._observe == "state"
        shown, setpoints = observations.shown, observations.setpoints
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
        """`queries` for a single observation of a whole state that needs no observer."""
        return None if self.estimates else Query.observed(observation, self._asked)

    def limited(self, queries: Query, inputs: Array) -> Array:
        """As the rate limits let them through, where an estimate depends on that."""
        quantities = self._model.quantities
        return quantities.rate_limited(queries.state, inputs) if self.estimates else inputs

    def within_reach(self, query: Query) -> Query:
        """For the law, as if no interlock had taken a rate-limited input beyond its bounds.

        From there no input keeps both its bounds and its rate limit. The rate limit wins.
        """
        for index, previous, _, _ in self._rates:
            if not self._lowest[index] <= query.p.item(previous) <= self._highest[index]:
                model, state = self._model, query.state.copy()
                past = state[model.lags : model.n], state[model.n :][-model.m :]
                inputs = model.quantities.past, np.arange(len(past[1]))
                for values, which in zip(past, inputs, strict=True):
                    np.clip(values, *model.physical.U.bounds[:, which], out=values)
                return query.at(state)
        return query

    def within_rates(self, query: Query, inputs: Array) -> Array:
        """As the rate limits let them through, for a single query. Mostly they are as they were."""
        for index, previous, lowest, highest in self._rates:
            last = query.p.item(previous)
            if not last + lowest <= inputs.item(index) <= last + highest:
                return self._model.quantities.rate_limited(query.state, inputs)
        return inputs

    def answered(self, query: Query, inputs: Array) -> None:
        """The law has returned these inputs to a single call."""
        self._queries.entries[0] = query.p
        self._inputs.entries[0] = inputs
        self._last_call = 0
        if self._aim.knows_at_once:
            reference = query.reference_bytes()
            if reference != self._checked.entries[0]:
                self._checked.entries[0] = reference
                self._check_single(query)
        if self._stalls is not None:
            self._steps_to_check -= 1
            if not self._steps_to_check:
                self._watch_single(self._stalls, query)

    def each_answered(self, queries: Query, inputs: Array, episodes: Indices, warn: bool) -> None:
        """The same for a batch."""
        changed = None
        if warn and self._aim.knows_at_once:
            changed = queries.changed_references(self._queries.rows(episodes))
        self._queries[episodes] = queries.p
        self._inputs[episodes] = inputs
        self._last_call = episodes
        if changed is not None and len(changed):
            self._check(queries[changed], episodes[changed])
        if warn and self._stalls is not None:
            self._steps_to_check -= 1
            if not self._steps_to_check:
                self._watch(self._stalls, queries, episodes)

    def replace_inputs(self, inputs: Array, episodes: Indices) -> None:
        """These inputs were applied, and not those that the law returned."""
        self._inputs[episodes] = inputs

    def status(self) -> Status | tuple[Status | None, ...] | None:
        if isinstance(self._last_call, int):
            return self._status(self._last_call)
        return tuple(map(self._status, self._last_call.tolist()))

    def reset(self) -> None:
        self._last_call, self._steps_to_check = 0, _FIRST_CHECK
        self._warned.clear()
        self._silence, self._readings_missed = 0 * self._silence, False

    def _aimed_at(self, outputs: Array) -> Query:
        """A query that has the reference for this setpoint, and no state yet."""
        known: tuple[bytes, Query] | None = self._references.entries[0]
        if known is None or known[0] != outputs.tobytes():
            aimed = Query.of(self._blank.state, self._aim.reference(outputs.copy()))
            known = self._references[0] = outputs.tobytes(), aimed
            self._outputs[0], self._checked[0] = outputs, None
        return known[1]

    def _each_reference(self, outputs: Array, episodes: Indices) -> Array:
        references = outputs
        if self._aim.takes_states:
            references = self._blank.like(self._queries[episodes]).reference
            changed = (outputs != self._outputs[episodes]).any(axis=1) | np.isnan(references[:, 0])
            for row in np.flatnonzero(changed).tolist():
                references[row] = self._aim.reference(outputs[row])
        self._outputs[episodes], self._references[0] = outputs, None
        return references

    def _estimate(self, readings: Array, applied: Array | None) -> Array:
        observer, asked = self._observer, self._asked
        if self._keeps_outputs:
            self._measured[0] = readings
        if not self.estimates:
            if len(readings) == asked and not math.isnan(sum(readings.tolist())):
                return readings
            readings = readings[: observer.sensors]
        last = self._queries.entries[0, :asked]
        if math.isnan(last.item(0)):
            estimate = self._first_estimate(readings, applied)
        else:
            if asked < observer.size:
                last = np.concatenate((last, self._rest_of_estimate.entries[0]))
            applied = self._inputs.entries[0] if applied is None else applied
            estimate = observer.update(last, applied, readings, 0)
        if asked == observer.size:
            return estimate
        self._rest_of_estimate.entries[0] = estimate[asked:]
        return estimate[:asked]

    def _first_estimate(self, readings: Array, applied: Array | None) -> Array:
        before = applied
        if before is None:
            before = stated_input(self._model, self._observe, readings, self._aim.takes_states)
        at_rest = applied is not None
        return np.asarray(self._observer.begin(readings[None], before[None], at_rest, FIRST)[0])

    def _each_estimate(self, readings: Array, episodes: Indices) -> Array:
        if self._keeps_outputs:
            self._measured[episodes] = readings
        last = self._queries.rows(episodes)[:, : self._asked]
        has_rest = self._asked < self._observer.size
        if has_rest:
            last = np.hstack([last, self._rest_of_estimate.rows(episodes)])
        applied, new = self._inputs.rows(episodes), np.isnan(last[:, 0])
        if not new.any():
            estimates = self._observer.update(last, applied, readings, episodes)
        else:
            estimates, old = np.empty(last.shape), ~new
            estimates[new] = self._observer.begin(readings[new], applied[new], False, episodes[new])
            if old.any():
                estimates[old] = self._observer.update(
                    last[old], applied[old], readings[old], episodes[old]
                )
        if has_rest:
            self._rest_of_estimate[episodes] = estimates[:, self._asked :]
        return estimates[:, : self._asked]

    def _read_past_inputs(self, states: Array, episodes: Indices) -> None:
        """A whole state shows the inputs that were really applied."""
        if len(past := self._model.quantities.past):
            held, latest = np.unique(past, return_index=True)
            shown, place = states[:, self._model.lags + latest], np.ix_(episodes, held)
            self._inputs.entries[place] = np.where(
                np.isnan(shown), self._inputs.entries[place], shown
            )

    def _asked_outputs(self, queries: Query, episodes: int | Indices) -> Array | None:
        """The setpoints as outputs, for a user who gives them so."""
        if not self._by_outputs:
            return None
        if not self._aim.takes_states:
            return queries.reference
        known = self._references[0]
        if (
            isinstance(self._last_call, int)
            and known
            and (known[1].reference == queries.reference).all()
        ):
            return np.asarray(self._outputs[episodes])
        if self._observe == "output":
            return np.asarray(self._outputs[episodes])
        return self._model.quantities.outputs(queries.reference)

    def _status(self, episode: int) -> Status | None:
        query = self._blank.like(self._queries[episode].copy())
        if np.isnan(query.state[0]):
            return None
        outputs = self._asked_outputs(query, episode)
        status = replace(
            self._aim.status(query, outputs, episode), broken=self._broken_bounds(query)
        )
        if self._stalls is None or outputs is None or not status.on_target:
            return status
        (stalled,) = self._stalls.has_stalled(outputs[None], np.array([episode]))
        return replace(status, stalled=bool(stalled))

    def _broken_bounds(self, query: Query) -> tuple[str, ...]:
        model = self._model
        excess = model.X.H @ model.x.inward(query.state[: model.n]) - model.X.h
        beyond = rows_on_lags(model) & (excess > VIOLATION)
        return tuple(
            str(bound)
            for bound, is_broken in zip(state_bounds(model), beyond, strict=True)
            if is_broken
        )

    def _note_missing(self, readings: Array) -> None:
        """Warn once if a sensor has been silent for longer than a move takes."""
        self._silence = (self._silence + 1) * np.isnan(readings[: self._observer.sensors])
        self._readings_missed = bool(self._silence.any())
        response, longest = step_response(self._model), int(self._silence.max())
        is_long = longest > max(response.settling_steps, self._model.motion.steps, _FIRST_CHECK)
        if is_long and self._name is not None and _SILENT not in self._warned:
            self._warned.add(_SILENT)
            quantities = self._model.quantities
            labels = self._observe == "output" and quantities.y_labels
            sensor = (labels or quantities.shown_labels)[int(self._silence.argmax())]
            warn_caller(
                SetpointWarning(
                    f"{self._name} has had no reading of {sensor.name} for {longest} steps. It "
                    "goes by its model alone there, so it may miss its setpoint and its bounds"
                )
            )

    def _note_applied(self, applied: Array) -> None:
        if self._stalls is not None:
            gaps = np.abs(applied - self._inputs.entries[0]) / self._model.u.scale
            if largest(gaps) > _OVERRIDDEN:
                self._stalls.restart(0)

    def _check(self, queries: Query, episodes: Indices) -> None:
        """Warn of the setpoints that the law is not heading for."""
        if self._name is not None and len(episodes):
            outputs = self._asked_outputs(queries, episodes)
            self._warn(episodes[self._aim.check(queries, outputs, episodes)])

    def _check_single(self, query: Query) -> None:
        outputs = self._asked_outputs(query, 0)
        if self._name is None or self._has_warned(query, outputs):
            return
        if self._aim.doubts(query, outputs):
            self._check(query.like(query.p[None]), FIRST)

    def _watch(self, stalls: StallWatch, queries: Query, episodes: Indices) -> None:
        """Warn of loops that have come to rest, or oscillate, away from their setpoints."""
        outputs = self._note_errors(stalls, queries, episodes)
        self._warn(episodes[stalls.has_stalled(outputs, episodes)])
        if not self._aim.knows_at_once:
            self._check(queries, episodes)

    def _watch_single(self, stalls: StallWatch, query: Query) -> None:
        outputs = self._note_errors(stalls, query, 0)
        if stalls.may_have_stalled(0) and not self._has_warned(query, outputs):
            self._warn(FIRST[stalls.has_stalled(outputs[None], FIRST)])
        if not self._aim.knows_at_once:
            self._check_single(query)

    def _note_errors(self, stalls: StallWatch, queries: Query, episodes: int | Indices) -> Array:
        """Returns the setpoints, as outputs."""
        self._steps_to_check = stalls.interval
        outputs = self._asked_outputs(queries, episodes)
        assert outputs is not None
        reached = self._model.quantities.outputs(queries.state[..., : self._model.n])
        if self._keeps_outputs:
            measured = self._measured[episodes]
            reached = np.where(np.isnan(measured), reached, measured)
        stalls.note(reached, outputs, episodes)
        return outputs

    def _has_warned(self, query: Query, outputs: Array | None) -> bool:
        asked = query.reference_bytes() if outputs is None else outputs.tobytes()
        return asked in self._warned

    def _warn(self, episodes: Indices) -> None:
        """Once for each setpoint, and once for each cause."""
        for episode in episodes.tolist():
            query = self._blank.like(self._queries[episode])
            outputs = self._asked_outputs(query, episode)
            asked = query.reference if outputs is None else outputs
            if self._has_warned(query, outputs) or (status := self._status(episode)) is None:
                continue
            cause = status.on_target, status.limited_by
            if cause not in self._warned and (status.stalled or not status.on_target):
                self._warned |= {asked.tobytes(), cause}
                advice = self._aim.stall_advice
                warn_caller(shortfall_warning(str(self._name), asked, status, advice))
