"""The status of a controller's last call, and its warnings about setpoints and sensors."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import SetpointWarning, warn_caller
from ..._core.linalg import largest_entry
from ..._core.tolerances import VIOLATION
from ...sets._plant import Model
from .._margins import state_bound_rows, state_bounds
from .._memory import Memory
from .._qp import Query
from .._response import step_response
from .aim import Aim, Status, shortfall_warning
from .history import FIRST, History
from .stall import StallWatch

_FIRST_CHECK = 10
"""The step of the first check for an error that has stopped shrinking. A sensor may also be silent
for at least this many steps without a warning."""

_SILENT = "a sensor is silent"
"""The key under which the warning about a silent sensor is remembered."""

_OVERRIDDEN = 0.02
"""If an applied input is more than this many half-ranges from the law's input, something else is
steering the plant. The law is then not to blame for an error, so the `StallWatch` forgets the
errors that it has recorded."""


class Reporter:
    """Records the calls that a controller answers, and gives its status and its warnings.

    `name` is the controller's name in warnings. If it is None, there are no warnings.
    """

    def __init__(
        self,
        model: Model,
        observe: str,
        sensors: int,
        aim: Aim,
        history: History,
        memory: Memory,
        name: str | None,
    ) -> None:
        self._model = model
        self._observe = observe
        self._aim = aim
        self._history = history
        self._name = name
        self._checked = memory.column()
        """The bytes of the last reference that was checked in a single call."""
        self._last_call: int | Indices = 0
        """The episodes of the last batch, or the integer 0 after a single call."""
        # If setpoints are states, successive calls need not form a loop, so nothing checks whether
        # the error keeps shrinking.
        self._stalls = aim.stall_watch(memory) if history.setpoints_are_outputs and name else None
        self._steps_to_check = _FIRST_CHECK
        self._warned: set[Any] = set()
        """The setpoints (as bytes) and the causes about which a warning has been given."""
        self._silence = np.zeros(sensors, np.intp)
        """The number of single calls since each sensor's last reading."""
        self.readings_missed = False
        """Whether the last single call lacked a reading."""

    def record(self, query: Query, inputs: Array) -> None:
        """Record the query and the inputs of a single call, and give any warning that is due."""
        self._history.queries.entries[0] = query.p
        self._history.inputs.entries[0] = inputs
        self._last_call = 0
        if self._aim.checks_at_switch:
            reference = query.reference_bytes()
            if reference != self._checked.entries[0]:
                self._checked.entries[0] = reference
                self._check_single(query)
        if self._stalls is not None:
            self._steps_to_check -= 1
            if not self._steps_to_check:
                self._watch_single(self._stalls, query)

    def record_each(self, queries: Query, inputs: Array, episodes: Indices, warn: bool) -> None:
        """Record the queries and the inputs of a batch. With `warn`, also give due warnings."""
        history = self._history
        changed = None
        if warn and self._aim.checks_at_switch:
            changed = queries.changed_references(history.queries.rows(episodes))
        history.queries[episodes] = queries.p
        history.inputs[episodes] = inputs
        self._last_call = episodes
        if changed is not None and len(changed):
            self._check(queries[changed], episodes[changed])
        if warn and self._stalls is not None:
            self._steps_to_check -= 1
            if not self._steps_to_check:
                self._watch(self._stalls, queries, episodes)

    def status(self) -> Status | tuple[Status | None, ...] | None:
        """Return the status of the last call. After a batch, return a status for each row."""
        if isinstance(self._last_call, int):
            return self._status(self._last_call)
        return tuple(map(self._status, self._last_call.tolist()))

    def reset(self) -> None:
        self._last_call = 0
        self._steps_to_check = _FIRST_CHECK
        self._warned.clear()
        self._silence[:] = 0
        self.readings_missed = False

    def note_new_setpoint(self) -> None:
        """Make the next call of `control` check whether its new setpoint can be reached.

        A comparison of references can miss a new setpoint, since two setpoints of outputs may have
        the same reference.
        """
        self._checked[0] = None

    def note_missing(self, readings: Array) -> None:
        """Count missing readings, and warn once if a sensor is silent longer than a transition."""
        missing = np.isnan(readings[: len(self._silence)])
        self._silence = np.where(missing, self._silence + 1, 0)
        self.readings_missed = bool(self._silence.any())
        response = step_response(self._model)
        longest = int(self._silence.max())
        is_long = longest > max(response.settling_steps, self._model.motion.steps, _FIRST_CHECK)
        if is_long and self._name is not None and _SILENT not in self._warned:
            self._warned.add(_SILENT)
            quantities = self._model.quantities
            labels = quantities.shown_labels
            if self._observe == "output" and quantities.y_labels:
                labels = quantities.y_labels
            sensor = labels[int(self._silence.argmax())]
            warn_caller(
                SetpointWarning(
                    f"{self._name} has had no reading of {sensor.name} for {longest} steps. It "
                    "relies on its model alone there, so it may miss its setpoint and its bounds"
                )
            )

    def note_applied(self, applied: Array) -> None:
        """Forget the recorded errors if the plant got another input than the controller gave."""
        if self._stalls is not None:
            gaps = np.abs(applied - self._history.inputs.entries[0]) / self._model.u.scale
            if largest_entry(gaps) > _OVERRIDDEN:
                self._stalls.restart(0)

    def _asked_outputs(self, queries: Query, episodes: int | Indices) -> Array | None:
        """Return the requested setpoints as outputs, or None if the user gives them as states."""
        history = self._history
        if not history.setpoints_are_outputs:
            return None
        if not self._aim.takes_states:
            return queries.reference
        known = history.references[0]
        was_single = isinstance(self._last_call, int)
        is_known = was_single and known and (known[1].reference == queries.reference).all()
        if is_known or self._observe == "output":
            return np.asarray(history.outputs[episodes])
        return self._model.quantities.outputs(queries.reference)

    def _status(self, episode: int) -> Status | None:
        """Return the status of one episode, or None before its first step."""
        query = self._history.last_query(episode)
        if np.isnan(query.state[0]):
            return None
        outputs = self._asked_outputs(query, episode)
        status = self._aim.status(query, outputs, episode)
        status = replace(status, broken=self._broken_bounds(query))
        if self._stalls is None or outputs is None or not status.on_target:
            return status
        (stalled,) = self._stalls.has_stalled(outputs[None], np.array([episode]))
        return replace(status, stalled=bool(stalled))

    def _broken_bounds(self, query: Query) -> tuple[str, ...]:
        """Return the names of the bounds on states and outputs that the query's state violates."""
        model = self._model
        excess = model.X.H @ model.x.to_scaled(query.state[: model.n]) - model.X.h
        beyond = state_bound_rows(model) & (excess > VIOLATION)
        return tuple(
            str(bound)
            for bound, is_broken in zip(state_bounds(model), beyond, strict=True)
            if is_broken
        )

    def _check(self, queries: Query, episodes: Indices) -> None:
        """Warn of the setpoints that the law is not heading for."""
        if self._name is not None and len(episodes):
            outputs = self._asked_outputs(queries, episodes)
            self._warn(episodes[self._aim.check(queries, outputs, episodes)])

    def _check_single(self, query: Query) -> None:
        """Warn if the law is not heading for the setpoint of a single call."""
        outputs = self._asked_outputs(query, 0)
        if self._name is None or self._has_warned(query, outputs):
            return
        if self._aim.may_miss_setpoint(query, outputs):
            self._check(query.like(query.p[None]), FIRST)

    def _watch(self, stalls: StallWatch, queries: Query, episodes: Indices) -> None:
        """Warn of loops in a batch that have settled, or oscillate, away from their setpoints."""
        outputs = self._note_errors(stalls, queries, episodes)
        self._warn(episodes[stalls.has_stalled(outputs, episodes)])
        if not self._aim.checks_at_switch:
            self._check(queries, episodes)

    def _watch_single(self, stalls: StallWatch, query: Query) -> None:
        """Warn if the loop of single calls has settled, or oscillates, away from its setpoint."""
        outputs = self._note_errors(stalls, query, 0)
        if stalls.may_have_stalled(0) and not self._has_warned(query, outputs):
            self._warn(FIRST[stalls.has_stalled(outputs[None], FIRST)])
        if not self._aim.checks_at_switch:
            self._check_single(query)

    def _note_errors(self, stalls: StallWatch, queries: Query, episodes: int | Indices) -> Array:
        """Record the present output errors in `stalls`, and return the setpoints as outputs."""
        self._steps_to_check = stalls.interval
        outputs = self._asked_outputs(queries, episodes)
        assert outputs is not None
        reached = self._model.quantities.outputs(queries.state[..., : self._model.n])
        measured = self._history.measured[episodes]
        reached = np.where(np.isnan(measured), reached, measured)
        stalls.note(reached, outputs, episodes)
        return outputs

    def _has_warned(self, query: Query, outputs: Array | None) -> bool:
        asked = query.reference_bytes() if outputs is None else outputs.tobytes()
        return asked in self._warned

    def _warn(self, episodes: Indices) -> None:
        """Warn that these episodes miss their setpoints. No setpoint or cause is reported twice."""
        for episode in episodes.tolist():
            query = self._history.last_query(episode)
            outputs = self._asked_outputs(query, episode)
            asked = query.reference if outputs is None else outputs
            if self._has_warned(query, outputs):
                continue
            status = self._status(episode)
            if status is None:
                continue
            cause = status.on_target, status.limited_by
            if cause not in self._warned and (status.stalled or not status.on_target):
                self._warned |= {asked.tobytes(), cause}
                advice = self._aim.stall_advice
                warn_caller(shortfall_warning(str(self._name), asked, status, advice))
