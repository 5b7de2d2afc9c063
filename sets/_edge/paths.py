"""The recoverable set of a plant that has no explicit sets, by linear programs for paths."""

from functools import cached_property

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import NumericalError
from ..._core.limits import MAX_LONG_PATH_STEPS
from ..._core.tolerances import EDGE_GAIN
from .._plant import Model
from .._reachable import depths, ends_at_rest
from .extent import Extent
from .path_program import Limits, PathProgram

_RAYS = 128
"""Random points of the edge are drawn from so many fixed ones."""

_PROBES = 8
"""The length of the paths is chosen by how far the set reaches in so many directions."""

_TAIL_AFTER = 20
"""The free steps of a path that ends in a tail."""


class PathExtent(Extent):
    """The states from which a path keeps to the constraints for ever. It lies within S_∞.

    A path comes to rest at an equilibrium. Its steps are doubled until the set stops growing, up
    to the longest path that a controller looks for. Where that is too few, or the plant is only
    stabilisable, a path that ends in the plant's usual tail may reach farther.
    """

    def __init__(self, model: Model, basis: Array, limits: Limits) -> None:
        super().__init__(model.x.centre, basis)
        self._model, self._limits = model, limits
        self.needs = 1
        lower, upper = limits.start_box
        # NumPy keeps the stream of this legacy generator the same in every version.
        directions = np.random.RandomState(0).uniform(lower, upper, (_RAYS, self.dimension))
        self._rays = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self._ray_lengths = np.full(_RAYS, np.nan)

    def lengths(self, directions: Array) -> Array:
        return self._paths.lengths(directions)

    def rim(self, numbers: Array) -> Array:
        which: Indices = (numbers[:, 0] * _RAYS).astype(np.intp)
        missing = np.unique(which[np.isnan(self._ray_lengths[which])])
        if len(missing):
            self._ray_lengths[missing] = self.lengths(self._rays[missing])
        return np.asarray(self._rays[which] * self._ray_lengths[which, None])

    def pushed_out(self, coordinates: Array) -> Array:
        return coordinates

    def _farthest(self, pulls: Array) -> Array:
        return self._paths.farthest(pulls)

    @cached_property
    def _paths(self) -> PathProgram:
        model, delay = self._model, self._limits.delay
        best, reached = None, np.zeros(_PROBES)
        lengths = depths(delay + model.moving_horizon, MAX_LONG_PATH_STEPS)
        for steps in lengths if model.controllable else ():
            try:
                paths, supports = self._probed(steps, to_rest=True)
            except NumericalError:  # longer paths would be worse conditioned still
                break
            if best is not None and (supports < (1 + EDGE_GAIN) * reached).all():
                if not paths.holds_inputs:
                    return best
                break
            if supports.sum() > reached.sum():
                best, reached = paths, supports
        if best is not None and ends_at_rest(model):
            return best
        in_a_tail, supports = self._probed(delay + _TAIL_AFTER, to_rest=False)
        return in_a_tail if best is None or supports.sum() > reached.sum() else best

    def _probed(self, steps: int, *, to_rest: bool) -> tuple[PathProgram, Array]:
        """The paths of this length, and how far their starts reach in some fixed directions."""
        scaled = self.basis / self._model.x.scale[:, None]
        paths = PathProgram(self._model, scaled, self._limits, steps, to_rest=to_rest)
        probes = self._rays[:_PROBES]
        return paths, (paths.farthest(probes) * probes).sum(axis=1)
