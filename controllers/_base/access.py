"""The functions through which other code uses the private parts of a `Controller`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices
from .._environment import changed_signals, preview_of
from .._memory import Memory
from .controller import Controller, has_own_law


def require_readable_observations(policy: Any) -> None:
    """Raise an error if the policy is a controller whose `predict` would misread a wrapper."""
    if isinstance(policy, Controller) and policy._changed_signals:
        raise policy._changed_signals_error()


@contextmanager
def adapted_to_env(env: Any, policy: Any) -> Iterator[None]:
    """Adapt a policy of this package to an environment, for the duration of a `with` block.

    The policy accepts the preview of this environment. A controller refuses `predict` if it was
    made for a wrapper that changes observations or actions. That refusal is lifted if `env` has no
    such wrapper.
    """
    changes: dict[str, Any] = {}
    if hasattr(type(policy), "_accepted_preview"):
        changes["_accepted_preview"] = preview_of(env)
    if isinstance(policy, Controller) and policy._changed_signals and not changed_signals(env):
        changes["_changed_signals"] = None
    before = {name: getattr(policy, name) for name in changes}
    try:
        for name, value in changes.items():
            setattr(policy, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(policy, name, value)


def accept_preview(controller: Controller, steps: int) -> None:
    """Let the controller accept observations with a preview of `steps` steps from now on."""
    controller._accepted_preview = steps


def try_rows(
    controller: Controller, observations: Array, episodes: Indices
) -> tuple[Array, dict[int, Exception]]:
    """Return the actions for a batch, and the error of each row that failed.

    A row that failed gets the action 0. This function is meant for scoring. It does not warn of a
    setpoint that is not reached, because the score shows that.
    """
    require_readable_observations(controller)
    checked = controller._pipeline.checked(observations, controller._accepted_preview)
    return controller._actions_for_batch(checked, episodes, warn=False)


def share_episodes(controller: Controller, memory: Memory) -> None:
    """Make the controller forget an episode whenever `memory` forgets that episode."""
    memory.include(controller._memory)


def replace_inputs(controller: Controller, inputs: Array) -> None:
    """Tell the controller which inputs the plant really got after the last batch of `predict`."""
    controller._pipeline.history.inputs[np.arange(len(inputs))] = inputs


def is_built_in(policy: Any) -> bool:
    """Whether the policy is a controller of this package that runs no code of a user.

    Only then can `try_rows` replace its `predict`, because a user's code might mix up the episodes
    of a batch.
    """
    method = getattr(getattr(policy, "predict", None), "__func__", None)
    return (
        method is Controller.predict and not has_own_law(policy) and policy._own_estimator is None
    )
