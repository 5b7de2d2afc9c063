"""A feedback that keeps a disturbed state near a nominal one, and the room that this takes."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.immutable import frozen
from ..._core.linalg import row_norms
from ..._core.tolerances import SET, TUBE_MARGIN, TUBE_TAIL
from .._plant import Axes, Model, Plant, constrained, riccati
from .._polytope import Polytope, key_of
from .step import scaled_disturbance

_INPUT_PRICES = 10.0 ** np.arange(-4, 4.5, 0.5)
_MAX_TERMS = 2**13
_SPARE = 1.02
"""The tube holds a little more than W, so that it survives a slight change to an input."""


@dataclass(frozen=True)
class Tube:
    """With u = v + gain·(x − z), the error x − z stays in `errors` once it has been zero.

    If (z, v) keeps to the constraints of `nominal`, then (x, u) keeps to those of the plant.
    """

    gain: Array
    nominal: Plant
    errors: Polytope
    """A box."""
    allowed: Polytope
    """The scaled disturbances that this holds for: W, zero, and a margin."""


def tube_for(model: Model, disturbance: Polytope) -> Tube:
    """The tube of that LQR, among a fixed family, which takes the least share of X and U.

    Episodes start where this tube can save them, so controllers share it with the task.
    """
    task = model.task
    W = scaled_disturbance(task, disturbance).minimal()
    tube = task.once(("tube", key_of(W)), lambda: _narrowest(task, W))
    if task.x is model.x:
        return tube
    to_model = Axes(np.zeros(model.n), task.x.scale / model.x.scale)
    return replace(tube, allowed=to_model.set_outward(tube.allowed))


def _narrowest(model: Model, W: Polytope) -> Tube:
    n = model.n
    allowed = Polytope(W.H, _SPARE * np.maximum(W.h, 0.0) + TUBE_MARGIN * row_norms(W.H))
    X, U, axes = model.X, model.U, np.vstack([np.eye(n), -np.eye(n)])
    candidates = []
    for price in _INPUT_PRICES:
        try:
            K = riccati(model, np.eye(n), price * np.eye(model.m))[0]
        except InvalidArgumentError:
            continue
        reach = _reach(model.A + model.B @ K, allowed, np.vstack([X.H, U.H @ K, axes]))
        on_x, on_u, box = np.split(reach + TUBE_MARGIN, [len(X.h), len(X.h) + len(U.h)])
        shares = [
            (taken / np.maximum(S.h, SET)).max(initial=0.0) for S, taken in ((X, on_x), (U, on_u))
        ]
        candidates.append((max(shares) >= 1, sum(shares), shares, K, on_x, on_u, box))
    if not candidates:
        raise InvalidArgumentError("no LQR stabilises the plant, so it has no tube")
    too_wide, _, shares, K, on_x, on_u, box = min(candidates, key=lambda entry: entry[:2])
    if too_wide:
        raise InvalidArgumentError(
            "disturbance is too large for the plant: the best feedback found needs "
            f"{shares[0]:.0%} of the room in state_set and {shares[1]:.0%} of that in input_set "
            "to reject it"
        )
    states = model.x.set_outward(Polytope(X.H, X.h - on_x))
    inputs = model.u.set_outward(Polytope(U.H, U.h - on_u))
    return Tube(
        frozen(model.u.scale[:, None] * K / model.x.scale),
        constrained(model, states, inputs),
        Polytope.from_bounds(-box[n:] * model.x.scale, box[:n] * model.x.scale),
        allowed,
    )


def _reach(loop: Array, W: Polytope, directions: Array) -> Array:
    """An upper bound on the support of W ⊕ loop·W ⊕ loop²·W ⊕ …, or infinity if it is too slow.

    The sum F is s terms plus loopˢ·F, which bounds both the size of F and what s terms leave out.
    """
    powers, leap = np.eye(len(loop))[None], loop
    while (rest := np.abs(leap).sum(axis=1).max()) > TUBE_TAIL:
        if len(powers) >= _MAX_TERMS:
            return np.full(len(directions), np.inf)
        powers, leap = np.concatenate([powers, powers @ leap]), leap @ leap
    if W._box is None:
        total = np.array([((row @ powers) @ W.vertices.T).max(axis=1).sum() for row in directions])
    else:
        total = np.array([W._support(row @ powers).sum() for row in directions])
    size = np.abs(powers).sum(axis=2).max(axis=1).sum() * W._size.max() / (1 - rest)
    bound: Array = total + np.abs(directions).sum(axis=1) * rest * size
    return bound
