"""The recoverable set, found by linear programs over paths where explicit sets do not apply."""

from functools import cached_property

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import NumericalError
from ..._core.limits import MAX_LONG_PATH_STEPS
from ..._core.tolerances import EDGE_GAIN
from .._plant import Model
from .._reachable import ends_at_equilibrium, path_lengths
from .extent import Extent
from .path_program import Limits, PathProgram

_RAYS = 128
"""Random points on the recoverable set's boundary lie on this many fixed rays from its centre.

Each ray costs a linear program, so its result is computed once and then reused.
"""

_PROBES = 8
"""Path lengths are compared in this many directions, by the farthest start that has a path."""

_TAIL_AFTER = 20
"""The number of steps with free inputs in a path that ends in a tail."""


class PathExtent(Extent):
    """The states from which some path keeps the constraints for ever. They lie within S_∞.

    A path normally ends at an equilibrium. Its length is doubled until the set stops growing, up to
    the longest path that a controller searches for. If that length is not enough, or if the plant
    is only stabilisable, paths that end in the tail of `usual_tail` are tried too.
    """

    def __init__(self, model: Model, basis: Array, limits: Limits) -> None:
        super().__init__(model.x.centre, basis)
        self._model = model
        self._limits = limits
        self.numbers_needed = 1
        lower, upper = limits.start_box
        # This legacy generator gives the same numbers in every version of NumPy.
        directions = np.random.RandomState(0).uniform(lower, upper, (_RAYS, self.dimension))
        self._rays = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self._ray_lengths = np.full(_RAYS, np.nan)

    def lengths(self, directions: Array) -> Array:
        return self._paths.lengths(directions)

    def sample_boundary(self, numbers: Array) -> Array:
        which: Indices = (numbers[:, 0] * _RAYS).astype(np.intp)
        missing = np.unique(which[np.isnan(self._ray_lengths[which])])
        if len(missing):
            self._ray_lengths[missing] = self.lengths(self._rays[missing])
        return np.asarray(self._rays[which] * self._ray_lengths[which, None])

    def onto_boundary(self, coordinates: Array) -> Array:
        return coordinates

    def _farthest(self, directions: Array) -> Array:
        return self._paths.farthest(directions)

    @cached_property
    def _paths(self) -> PathProgram:
        """The linear program whose path length and terminal condition allow the farthest starts."""
        model = self._model
        delay = self._limits.delay
        best = None
        reached = np.zeros(_PROBES)
        lengths = path_lengths(delay + model.shortest_horizon, MAX_LONG_PATH_STEPS)
        for steps in lengths if model.controllable else ():
            try:
                paths, supports = self._probed(steps, to_equilibrium=True)
            except NumericalError:  # longer paths would be even worse conditioned
                break
            if best is not None and (supports < (1 + EDGE_GAIN) * reached).all():
                if not paths.holds_inputs:
                    return best
                break
            if supports.sum() > reached.sum():
                best = paths
                reached = supports
        if best is not None and ends_at_equilibrium(model):
            return best
        in_a_tail, supports = self._probed(delay + _TAIL_AFTER, to_equilibrium=False)
        return in_a_tail if best is None or supports.sum() > reached.sum() else best

    def _probed(self, steps: int, *, to_equilibrium: bool) -> tuple[PathProgram, Array]:
        """Return the linear program for paths of this length, and how far their starts can lie.

        The distances are measured along the first `_PROBES` of the fixed random directions.
        """
        scaled = self.basis / self._model.x.scale[:, None]
        paths = PathProgram(self._model, scaled, self._limits, steps, to_equilibrium=to_equilibrium)
        probes = self._rays[:_PROBES]
        return paths, (paths.farthest(probes) * probes).sum(axis=1)
