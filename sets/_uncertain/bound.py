"""Bounds load, noise and mismatch by one disturbance set W, for controllers with a guarantee."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import BudgetError, InvalidArgumentError
from .._plant import Model, Plant, constrained_plant, model_of
from .._polytope import Polytope
from .levels import Uncertainty
from .safe_ranges import safe_ranges
from .true_plants import TruePlants

_Built = TypeVar("_Built")

_BISECTIONS = 8
"""The number of tries in the search for a smaller uncertainty that still allows a guarantee.

It is small because each try builds the robust controller's sets anew.
"""

_ROUNDED_DOWN = 0.995
"""The factor on a load, noise or mismatch that an error suggests.

It ensures that rounding to three digits cannot raise the suggested value.
"""

_SCALED_LEVELS = "load", "noise", "mismatch"


def build_robust(
    plant: Plant, levels: Uncertainty, build: Callable[[Plant, Polytope], _Built]
) -> _Built:
    """Returns `build(plant, W)`, with a disturbance set W that covers the uncertainty `levels`.

    The state of the plant that `build` gets is the noisy measurement, so its bounds are narrowed by
    the noise. If `build` fails, the error suggests a smaller load, noise and mismatch for which it
    succeeds.
    """
    model = model_of(plant)
    if levels.delay:
        raise InvalidArgumentError("there is no guarantee under a delay that the model lacks")
    if model.quantities.shown < model.n or not model.bounded:
        raise InvalidArgumentError(
            "a guarantee under uncertainty needs bounded states and inputs, and no added states"
        )

    def built_for(share: float) -> _Built:
        scaled = replace(levels, **{key: share * getattr(levels, key) for key in _SCALED_LEVELS})
        spread = share if levels.models else 1.0
        measured_plant, W = _for_measured_state(model, scaled, spread)
        return build(measured_plant, W)

    try:
        return built_for(1.0)
    except (InvalidArgumentError, BudgetError) as error:
        cause = error

    # `build` has failed. A bisection finds a share of the uncertainty for which it succeeds, so
    # that the error can suggest that share.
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
    possible = [
        f"{key}={_ROUNDED_DOWN * low * value:.3g}"
        for key in _SCALED_LEVELS
        if (value := getattr(levels, key))
    ]
    if levels.models:
        possible.append(f"{low:.1%} of the spread of the models")
    raise InvalidArgumentError(
        f"uncertainty leaves no room for a guarantee. There is room for {', '.join(possible)}"
    )


def _for_measured_state(model: Model, levels: Uncertainty, spread: float) -> tuple[Plant, Polytope]:
    """Returns the plant for the measured state y = x + v, and the set W in y⁺ = Ay + Bu + w.

    The plant's X is narrowed by the noise v. W is a box that contains the effects of load and
    noise, and the model's error anywhere in X and U. That error is taken over every true plant and
    over plants whose mismatch factors are all at their extremes, and is multiplied by `spread`.
    """
    A, B, X, U, drift = model.physical
    lower, upper = np.hstack([X.bounds, U.bounds])
    noise = levels.noises(model, np.eye(model.n))
    reach = np.zeros(model.n)
    for true_plants in (TruePlants(model, levels, 0), TruePlants(model, levels, 0, corners=True)):
        true = true_plants.linear(np.arange(len(true_plants)))
        slopes = np.concatenate([true.A - A, true.B - B], axis=2)
        errors = np.abs(slopes @ (lower + upper) / 2 + true.drift - drift)
        errors += np.abs(slopes) @ (upper - lower) / 2
        errors = spread * errors + np.abs(true.loading) @ levels.loads(model)
        reach = np.maximum(reach, errors.max(axis=0))
    reach += noise + np.abs(A) @ noise
    inner = Polytope(X.H, X.h - np.abs(X.H) @ noise)
    return constrained_plant(model, inner, U), Polytope.from_bounds(-reach, reach)


def warn_of_unguarded_starts(
    model: Model, levels: Uncertainty, covers: Callable[[Array], Mask], who: str
) -> str | None:
    """Logs a warning if a controller has no guarantee from the environment's farthest starts.

    `covers` tells for each row of states whether the guarantee holds there, and `who` names the
    controller. Returns the text of the warning, or None if there is nothing to warn of.
    """
    try:
        points = safe_ranges(model, levels).points
    except InvalidArgumentError:  # No environment allows this uncertainty.
        return None
    farthest = np.abs(model.task.x.to_scaled(points)).sum(axis=2).argmax(axis=0)
    starts = points[farthest, np.arange(points.shape[1])]
    outward = np.sign(starts - model.task.x.centre) * levels.noises(model, np.eye(model.n))
    if covers(starts + outward).all():
        return None
    text = f"at this uncertainty, {who} has no guarantee from the environment's farthest starts"
    model.cached((text, repr(levels)), lambda: logging.getLogger("setpoint_gym").warning(text))
    return text
