"""Load, noise and mismatch as one bounded disturbance, for controllers with a guarantee."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import BudgetError, InvalidArgumentError
from .._plant import Model, Plant, constrained, model_of
from .._polytope import Polytope
from .levels import Uncertainty
from .room import room_of
from .truths import Truths

_Built = TypeVar("_Built")
_BISECTIONS, _ROUNDED_DOWN = 8, 0.995
_LEVELS = "load", "noise", "mismatch"


def against(
    plant: Plant, levels: Uncertainty, build: Callable[[Plant, Polytope], _Built]
) -> _Built:
    """What `build` makes for the measured state. If there is no room, the error says for what."""
    model = model_of(plant)
    if levels.delay:
        raise InvalidArgumentError("there is no guarantee under a delay that the model lacks")
    if model.quantities.shown < model.n or not model.bounded:
        raise InvalidArgumentError(
            "a guarantee under uncertainty needs bounded states and inputs, and no added states"
        )

    def built_for(share: float) -> _Built:
        scaled = replace(levels, **{key: share * getattr(levels, key) for key in _LEVELS})
        return build(*_as_measured(model, scaled, share if levels.models else 1.0))

    try:
        return built_for(1.0)
    except (InvalidArgumentError, BudgetError) as error:
        cause = error
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2 if low else high / 4
        try:
            built_for(middle)
            low = middle
        except (InvalidArgumentError, BudgetError):
            high = middle
    if not low:
        raise cause
    held = [
        f"{key}={_ROUNDED_DOWN * low * value:.3g}"
        for key in _LEVELS
        if (value := getattr(levels, key))
    ]
    held += [f"{low:.1%} of the spread of the models"] * bool(levels.models)
    raise InvalidArgumentError(
        f"uncertainty leaves no room for a guarantee. There is room for {', '.join(held)}"
    )


def _as_measured(model: Model, levels: Uncertainty, spread: float) -> tuple[Plant, Polytope]:
    """The plant that the measured state y = x + v must keep to, and W in y⁺ = Ay + Bu + w.

    W is a box that holds the error of every true plant and of the corners of their range, all
    over X and U. `spread` scales that error.
    """
    A, B, X, U, drift = model.physical
    lower, upper = np.hstack([X.bounds, U.bounds])
    noise, reach = levels.noises(model, np.eye(model.n)), np.zeros(model.n)
    for truths in (Truths(model, levels, 0), Truths(model, levels, 0, corners=True)):
        true = truths.linear(np.arange(len(truths)))
        slopes = np.concatenate([true.A - A, true.B - B], axis=2)
        errors = np.abs(slopes @ (lower + upper) / 2 + true.drift - drift)
        errors += np.abs(slopes) @ (upper - lower) / 2
        errors = spread * errors + np.abs(true.loading) @ levels.loads(model)
        reach = np.maximum(reach, errors.max(axis=0))
    reach += noise + np.abs(A) @ noise
    inner = Polytope(X.H, X.h - np.abs(X.H) @ noise)
    return constrained(model, inner, U), Polytope.from_bounds(-reach, reach)


def warn_of_unguarded_starts(
    model: Model, levels: Uncertainty, covers: Callable[[Array], Mask], who: str
) -> str | None:
    """A guarantee against every true plant may not hold from every start. Returns any warning."""
    try:
        points = room_of(model, levels).points
    except InvalidArgumentError:  # no environment has these levels
        return None
    farthest = np.abs(model.task.x.inward(points)).sum(axis=2).argmax(axis=0)
    starts = points[farthest, np.arange(points.shape[1])]
    outward = np.sign(starts - model.task.x.centre) * levels.noises(model, np.eye(model.n))
    if covers(starts + outward).all():
        return None
    text = f"at this uncertainty, {who} has no guarantee from the environment's farthest starts"
    model.once((text, repr(levels)), lambda: logging.getLogger("setpoint_gym").warning(text))
    return text
