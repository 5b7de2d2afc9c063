"""What controllers and guards remember of running episodes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.checks import Indices, Mask
from .._core.errors import InvalidArgumentError

__all__ = ["Memory"]


class SharedControllerError(RuntimeError):
    """Two threads called one controller at once.

    This is a mistake of the calling program. It is not a `SetpointGymError`, so it is never counted
    as the failure of a single episode.
    """


class Column:
    """One remembered quantity, with an entry for each episode. A new episode starts at `blank`."""

    def __init__(self, blank: Any) -> None:
        self.blank = blank
        self.entries: NDArray[Any] = np.array([blank])

    def __getitem__(self, episodes: int | Indices) -> Any:
        return self.entries[episodes]

    def __setitem__(self, episodes: int | Indices, value: Any) -> None:
        self.entries[episodes] = value

    def rows(self, episodes: Indices) -> NDArray[Any]:
        """Return a copy of these episodes' entries. This is several times faster than indexing."""
        return self.entries.take(episodes, axis=0)


class Memory:
    """A table with a row for each episode. Row i serves row i of a batch, and row 0 single calls.

    Each part of a controller creates its own columns here, so a reset of the table resets every
    part. Every public call runs inside `with memory:`, which keeps a second thread out of the
    memory and out of the solvers' workspaces.
    """

    def __init__(self) -> None:
        self._columns: list[Column] = []
        self._lock = threading.RLock()

    def enter(self) -> None:
        """Lock the memory, or raise an error if another thread holds the lock.

        `enter` and `leave` are faster than `with memory:`, which matters for a single step.
        """
        if not self._lock.acquire(False):
            raise SharedControllerError(
                "two threads called one controller at once; build one for each thread"
            )

    def leave(self) -> None:
        self._lock.release()

    __enter__ = enter

    def __exit__(self, *details: object) -> None:
        self._lock.release()

    def __getstate__(self) -> list[Column]:
        return self._columns

    def __setstate__(self, columns: list[Column]) -> None:
        self._columns = columns
        self._lock = threading.RLock()

    def column(self, blank: Any = None) -> Column:
        """Add a column, which remembers one quantity for each episode, and return it.

        The column holds any objects if `blank` is None. Otherwise it holds numbers or arrays of the
        type and shape of `blank`.
        """
        self._columns.append(Column(blank))
        return self._columns[-1]

    def include(self, other: "Memory") -> None:
        """Make the quantities that `other` holds so far grow and reset with this memory."""
        self._columns += other._columns

    def reserve(self, count: int) -> None:
        """Make sure that every remembered quantity has entries for at least `count` episodes."""
        for column in self._columns:
            if (missing := count - len(column.entries)) > 0:
                column.entries = np.concatenate([column.entries, [column.blank] * missing])

    def begin(self, episode_start: Any, count: int) -> None:
        """Forget the episodes that `episode_start` marks as new, in a batch of `count` episodes."""
        if np.count_nonzero(episode_start):
            if (given := np.size(episode_start)) not in (1, count):
                raise InvalidArgumentError(f"episode_start must have {count} entries, got {given}")
            self.forget(np.resize(episode_start, count).astype(bool))

    def forget(self, episodes: Mask | None = None) -> None:
        """Reset the entries of the episodes in a mask, or of all episodes if there is no mask."""
        for column in self._columns:
            entries = column.entries
            rows = slice(None) if episodes is None else episodes[: len(entries)].nonzero()[0]
            entries[rows] = column.blank

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Treat every episode as new inside a `with` block, and restore the entries afterwards."""
        before = [column.entries.copy() for column in self._columns]
        self.forget()
        try:
            yield
        finally:
            for column, entries in zip(self._columns, before, strict=True):
                column.entries = entries

    @contextmanager
    def restricted_to(self, episodes: Indices) -> Iterator[None]:
        """Show only the given episodes inside a `with` block, renumbered from 0.

        Changes to their entries are kept.
        """
        all_entries = [column.entries for column in self._columns]
        for column in self._columns:
            column.entries = column.entries[episodes]
        try:
            yield
        finally:
            for column, entries in zip(self._columns, all_entries, strict=True):
                entries[episodes] = column.entries
                column.entries = entries

    @contextmanager
    def restored_afterwards(self) -> Iterator[None]:
        """Undo, at the end of a `with` block, all changes to the entries of episode 0."""
        before = [column.entries[:1].copy() for column in self._columns]
        for column in self._columns:
            if isinstance(column[0], dict):  # Dicts are the only entries that change in place.
                column[0] = deepcopy(column[0])
        try:
            yield
        finally:
            for column, entries in zip(self._columns, before, strict=True):
                column.entries[:1] = entries


class EpisodeDicts:
    """A dict for each episode, in which a user's code can keep any data."""

    def __init__(self, memory: Memory) -> None:
        self._dicts = memory.column()
        self.episode = 0

    @property
    def current(self) -> dict[Any, Any]:
        """The dict of the episode for which the user's code is being called."""
        if self._dicts[self.episode] is None:
            self._dicts[self.episode] = {}
        current: dict[Any, Any] = self._dicts[self.episode]
        return current


class CurrentEpisodeDict:
    """A descriptor that returns the current episode's dict from its owner's `_episode_dicts`.

    Unlike a property, it lets a subclass assign its own attribute of that name.
    """

    def __get__(self, owner: Any, kind: type) -> Any:
        return self if owner is None else owner._episode_dicts.current
