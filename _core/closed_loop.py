"""The closed loop of a policy and a plant, in which every score is earned.

It runs episodes side by side, or a single one, and knows only which of them are still running.
The plant and the policy agree between them on what observations and actions are.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from .checks import Indices

Fault = TypeVar("Fault")
"""Why a policy has no action for an episode, in whatever form its scorer needs."""


class Episodes(Protocol):
    """The plant's side of the loop. It keeps whatever the episodes are scored by."""

    def start(self) -> Any:
        """Begin the episodes, and return their first observations."""

    def advance(self, actions: Any, running: Indices) -> tuple[Any, Collection[int]]:
        """Take one step. Return the next observations, and the episodes that ended with it.

        Only the episodes in `running` count. The actions of the others mean nothing.
        """


class ClosedLoop(Generic[Fault]):
    """A policy plays `count` episodes. Each runs until the plant ends it or the policy fails in it.

    The policy is given the observations and the running episodes. It returns the actions, and
    the fault of each episode for which it has none. Whatever either side raises passes through.
    """

    def __init__(
        self,
        episodes: Episodes,
        policy: Callable[[Any, Indices], tuple[Any, Mapping[int, Fault]]],
        count: int = 1,
    ) -> None:
        self._episodes = episodes
        self._policy = policy
        self.running: Indices = np.arange(count)
        self.faults: dict[int, Fault] = {}
        """Of the episodes in which the policy failed."""

    def steps(self, length: int) -> Iterator[int]:
        """Play at most `length` steps, and yield the number of each, from 0, once it is taken.

        A caller can so read a score on the way, and give up.
        """
        observations = self._episodes.start()
        for step in range(length):
            actions, faults = self._policy(observations, self.running)
            if faults:
                self.faults.update(faults)
                self._drop(faults)
                if not len(self.running):
                    return
            observations, ended = self._episodes.advance(actions, self.running)
            if len(ended):
                self._drop(ended)
            yield step
            if not len(self.running):
                return

    def run(self, length: int) -> None:
        """Play at most `length` steps."""
        for _ in self.steps(length):
            pass

    def _drop(self, episodes: Collection[int]) -> None:
        dropped = set(episodes)
        kept = [episode for episode in self.running.tolist() if episode not in dropped]
        self.running = np.array(kept, np.intp)
