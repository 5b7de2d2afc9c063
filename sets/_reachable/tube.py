"""Tubes: a feedback keeps the disturbed state near a nominal state, within tighter constraints."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.immutable import read_only
from ..._core.linalg import row_norms
from ..._core.tolerances import SET, TUBE_MARGIN, TUBE_TAIL
from .._plant import Axes, Model, Plant, constrained_plant, riccati
from .._polytope import Polytope, key_of
from .step import scaled_disturbance

_INPUT_WEIGHTS = 10.0 ** np.arange(-4, 4.5, 0.5)
"""The weights R of the LQRs that are tried as a tube's feedback, as multiples of I, for Q = I.

With a small R the tube tightens X little and U much, and with a large R the reverse.
"""

_MAX_TERMS = 2**13
"""A feedback is too slow for a tube if its closed loop has not decayed after this many steps."""

_SPARE = 1.02
"""The tube is sized for W times this factor, so that it tolerates a slight change to an input."""


class _Candidate(NamedTuple):
    """A scaled feedback gain, and the amounts by which its tube tightens X and U."""

    gain: Array
    on_states: Array
    """The amount by which each inequality of X must be tightened."""
    on_inputs: Array
    """The amount by which each inequality of U must be tightened."""
    box: Array
    """The tube's reach along each axis, first in the positive and then the negative direction."""
    shares: list[float]
    """The largest share of the room that the tube takes in X, and the largest share in U."""

    @property
    def too_wide(self) -> bool:
        return max(self.shares) >= 1


@dataclass(frozen=True)
class Tube:
    """A feedback that keeps the real state x near a nominal state z, whose input is v.

    With u = v + gain·(x − z), an error x − z that starts at zero stays in `errors`. If z and v keep
    the constraints of the plant `nominal`, then x and u keep the constraints of the real plant.
    """

    gain: Array
    nominal: Plant
    errors: Polytope
    """A box, in physical units, that contains the real state minus the nominal state."""
    allowed: Polytope
    """The scaled disturbances for which the tube is valid. They include W, zero and a margin."""


def tube_for(model: Model, disturbance: Polytope) -> Tube:
    """Return the tube that takes the smallest share of X and U, among those of some fixed LQRs.

    Episodes start at states that this tube can keep admissible. So the tube is always computed in
    the scaled coordinates of `model.task`, and controllers use the same tube as the task.
    """
    task = model.task
    W = scaled_disturbance(task, disturbance).minimal()
    tube = task.cached(("tube", key_of(W)), lambda: _narrowest(task, W))
    if task.x is model.x:
        return tube
    to_model = Axes(np.zeros(model.n), task.x.scale / model.x.scale)
    return replace(tube, allowed=to_model.set_to_physical(tube.allowed))


def _narrowest(model: Model, W: Polytope) -> Tube:
    n = model.n
    X, U = model.X, model.U
    allowed = Polytope(W.H, _SPARE * np.maximum(W.h, 0.0) + TUBE_MARGIN * row_norms(W.H))
    axes = np.vstack([np.eye(n), -np.eye(n)])
    candidates = []
    for input_weight in _INPUT_WEIGHTS:
        try:
            K, _ = riccati(model, np.eye(n), input_weight * np.eye(model.m))
        except InvalidArgumentError:
            continue
        reach = _reach(model.A + model.B @ K, allowed, np.vstack([X.H, U.H @ K, axes]))
        on_states, on_inputs, box = np.split(reach + TUBE_MARGIN, [len(X.h), len(X.h) + len(U.h)])
        shares = [
            (on_states / np.maximum(X.h, SET)).max(initial=0.0),
            (on_inputs / np.maximum(U.h, SET)).max(initial=0.0),
        ]
        candidates.append(_Candidate(K, on_states, on_inputs, box, shares))
    if not candidates:
        raise InvalidArgumentError("no LQR stabilises the plant, so it has no tube")
    best = min(candidates, key=lambda candidate: (candidate.too_wide, sum(candidate.shares)))
    if best.too_wide:
        state_share, input_share = best.shares
        raise InvalidArgumentError(
            "disturbance is too large for the plant: the best feedback found needs "
            f"{state_share:.0%} of the room in state_set and {input_share:.0%} of that in "
            "input_set to reject it"
        )
    states = model.x.set_to_physical(Polytope(X.H, X.h - best.on_states))
    inputs = model.u.set_to_physical(Polytope(U.H, U.h - best.on_inputs))
    return Tube(
        read_only(model.u.scale[:, None] * best.gain / model.x.scale),
        constrained_plant(model, states, inputs),
        Polytope.from_bounds(-best.box[n:] * model.x.scale, best.box[:n] * model.x.scale),
        allowed,
    )


def _reach(loop: Array, W: Polytope, directions: Array) -> Array:
    """Return for each direction d an upper bound on d·x over F = W ⊕ loop·W ⊕ loop²·W ⊕ ….

    The bounds are infinite if the loop decays too slowly. F equals its first s terms plus loopˢ·F.
    That identity bounds the size of F, and so also the part of F that the first s terms leave out.
    """
    powers = np.eye(len(loop))[None]
    next_power = loop  # the loop to the power len(powers)
    while (contraction := np.abs(next_power).sum(axis=1).max()) > TUBE_TAIL:
        if len(powers) >= _MAX_TERMS:
            return np.full(len(directions), np.inf)
        powers = np.concatenate([powers, powers @ next_power])
        next_power = next_power @ next_power
    if W._box is None:
        total = np.array([((row @ powers) @ W.vertices.T).max(axis=1).sum() for row in directions])
    else:
        total = np.array([W._support(row @ powers).sum() for row in directions])
    size = np.abs(powers).sum(axis=2).max(axis=1).sum() * W._size.max() / (1 - contraction)
    bound: Array = total + np.abs(directions).sum(axis=1) * contraction * size
    return bound
