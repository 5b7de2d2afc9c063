"""Following a long path, step by step."""

from collections.abc import Callable

from ..._core.checks import Array
from ..._core.tolerances import ON_PLAN
from ...sets._plant import Model, Weights
from ...sets._reachable import LongPath, long_path
from .._continuity import Continuity
from .._memory import Memory


class Replay:
    """Finds a path when asked to, and goes on with it while the state stays on it."""

    def __init__(self, model: Model, weights: Weights, memory: Memory) -> None:
        self._model, self._weights, self._places = model, weights, memory.column()
        self._continuity = Continuity(model, ON_PLAN)

    def path(self, state: Array, arrived: Callable[[Array], bool]) -> LongPath | None:
        """From a physical state to one that has `arrived`."""
        axes = self._model.x
        return long_path(
            self._model, self._weights, axes.inward(state), lambda end: arrived(axes.outward(end))
        )

    def place(self, state: Array, episode: int) -> tuple[LongPath, int] | None:
        """The last path and the step on it, if the state is the one it led to, or began at."""
        if (last := self._places[episode]) is None:
            return None
        path, step = last
        around = self._model.x.outward(path.states[step : step + 2])
        advanced, stayed = self._continuity.steps(state, *around)
        if advanced and step + 1 < len(path.inputs):
            return path, step + 1
        return (path, step) if stayed else None

    def follow(self, path: LongPath, step: int, state: Array, episode: int) -> Array:
        """The physical input."""
        self._places[episode] = path, step
        deviation = self._model.x.inward(state) - path.states[step]
        return self._model.u.outward(path.inputs[step] + path.gain @ deviation)
