"""The replay of a long path, one step at a time."""

from collections.abc import Callable

from ..._core.checks import Array
from ..._core.tolerances import ON_PLAN
from ...sets._plant import Model, Weights
from ...sets._reachable import LongPath, long_path
from .._continuity import Continuity
from .._memory import Memory


class Replay:
    """Finds long paths, and applies a path's inputs for as long as the state stays on the path."""

    def __init__(self, model: Model, weights: Weights, memory: Memory) -> None:
        self._model = model
        self._weights = weights
        self._places = memory.column()
        self._continuity = Continuity(model, ON_PLAN)

    def path(self, state: Array, arrived: Callable[[Array], bool]) -> LongPath | None:
        """Return a path from a physical state to a state for which `arrived` is true, or None."""
        axes = self._model.x
        return long_path(
            self._model,
            self._weights,
            axes.to_scaled(state),
            lambda end: arrived(axes.to_physical(end)),
        )

    def place(self, state: Array, episode: int) -> tuple[LongPath, int] | None:
        """Return the episode's path and the present step on it, or None if it does not continue.

        The step advances if the state matches the last prediction. If the state has not changed,
        the last step is repeated.
        """
        if (last := self._places[episode]) is None:
            return None
        path, step = last
        around = self._model.x.to_physical(path.states[step : step + 2])
        advanced, stayed = self._continuity.steps(state, *around)
        if advanced and step + 1 < len(path.inputs):
            return path, step + 1
        return (path, step) if stayed else None

    def follow(self, path: LongPath, step: int, state: Array, episode: int) -> Array:
        """Return the physical input for a step of the path, and remember that step."""
        self._places[episode] = path, step
        deviation = self._model.x.to_scaled(state) - path.states[step]
        return self._model.u.to_physical(path.inputs[step] + path.gain @ deviation)
