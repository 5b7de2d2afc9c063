"""The script of an episode: all of its random events, listed in advance."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from gymnasium.utils import seeding

from ..._core.checks import Array
from .episodes import NONE, ONLY, Episodes
from .options import Options
from .random import Keys, first_key
from .task import Task


class Script(NamedTuple):
    """Everything in an episode that does not depend on the actions.

    `setpoints`, `steady_inputs` and `pushes` have a row for each step.
    """

    start: Array
    setpoints: Array
    steady_inputs: Array
    pushes: Array
    """The disturbances, or the loads if the task has uncertainty."""
    true_plant: int
    key: Keys
    """The 64-bit number that fixes the episode. `Scenarios` draws the measurement noise from it."""

    def same_as(self, other: "Script") -> bool:
        pairs: Iterable[tuple[Any, Any]] = zip(self, other, strict=True)
        return all(np.array_equal(ours, theirs) for ours, theirs in pairs)


def script(task: Task, seed: int, steps: int, *, with_edges: bool = True) -> Script:
    """Return the random events of the first `steps` steps of the episode that has this seed.

    If `with_edges` is false, the episode is drawn as if the task's `edge_share` were 0.
    """
    episode = Episodes(task, 1, with_edges=with_edges)
    generator, _ = seeding.np_random(seed)
    episode.keys[0] = first_key(generator)
    episode.begin(ONLY, Options())
    return running_script(episode, steps)


def running_script(begun: Episodes, steps: int) -> Script:
    """Return the random events of the first `steps` steps of an episode that has just begun.

    `begun` holds that single episode, and is not changed.
    """
    task = begun.task
    shared = {id(task): task, id(task.edges): task.edges}  # `deepcopy` does not copy these objects
    episode = deepcopy(begun, shared)
    targets = np.empty((steps, task.n + task.m))
    # Jump from each switch of the setpoint to the next.
    while (step := int(episode.steps[0])) < steps:
        targets[step:] = episode.table[task.rows.target, 0]
        episode.steps[0] = episode.switch_at[0]
        if episode.steps[0] < steps:
            episode.renew(NONE, ONLY)
    start = episode.table[task.rows.state, 0]
    setpoints, steady_inputs = np.hsplit(targets, [task.n])
    pushes = begun.pushes(steps)
    return Script(
        start, setpoints, steady_inputs, pushes, int(begun.plant_indices[0]), episode.keys
    )
