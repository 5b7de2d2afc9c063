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
    """A mistake of the calling program, and so nothing that fails a single episode."""


class Column:
    """One kind of fact, with an entry for each episode."""

    def __init__(self, blank: Any) -> None:
        self.blank = blank
        self.entries: NDArray[Any] = np.array([blank])

    def __getitem__(self, episodes: int | Indices) -> Any:
        return self.entries[episodes]

    def __setitem__(self, episodes: int | Indices, value: Any) -> None:
        self.entries[episodes] = value

    def rows(self, episodes: Indices) -> NDArray[Any]:
        """A copy of these entries. For arrays it is several times quicker than indexing."""
        return self.entries.take(episodes, axis=0)


class Memory:
    """A table with a row for each episode: row i of a batch, or 0 for single calls.

    Each part of a controller asks for its own columns, so none has to be told of a reset.
    Every public call runs within `with memory:`, which keeps a second thread out of the memory and
    the solvers' workspaces.
    """

    def __init__(self) -> None:
        self._columns: list[Column] = []
        self._lock = threading.RLock()

    def enter(self) -> None:
        """With `leave`, it is quicker than `with memory:`, which counts in a single step."""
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
        self._columns, self._lock = columns, threading.RLock()

    def column(self, blank: Any = None) -> Column:
        """Of objects if `blank` is None, and else of numbers or arrays like it."""
        self._columns.append(Column(blank))
        return self._columns[-1]

    def include(self, other: "Memory") -> None:
        """From now on, episodes begin and end in another memory as they do in this one."""
        self._columns += other._columns

    def reserve(self, count: int) -> None:
        for column in self._columns:
            if (missing := count - len(column.entries)) > 0:
                column.entries = np.concatenate([column.entries, [column.blank] * missing])

    def begin(self, episode_start: Any, count: int) -> None:
        """Forget those of `count` episodes that `predict` is told are new."""
        if np.count_nonzero(episode_start):
            if (given := np.size(episode_start)) not in (1, count):
                raise InvalidArgumentError(f"episode_start must have {count} entries, got {given}")
            self.forget(np.resize(episode_start, count).astype(bool))

    def forget(self, episodes: Mask | None = None) -> None:
        """Some episodes, or all, begin anew."""
        for column in self._columns:
            entries = column.entries
            rows = slice(None) if episodes is None else episodes[: len(entries)].nonzero()[0]
            entries[rows] = column.blank

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Within this block every episode is new. Afterwards they go on as they were."""
        before = [column.entries.copy() for column in self._columns]
        self.forget()
        try:
            yield
        finally:
            for column, entries in zip(self._columns, before, strict=True):
                column.entries = entries

    @contextmanager
    def only(self, episodes: Indices) -> Iterator[None]:
        """Within this block there are no other episodes, and these are numbered from 0."""
        everyone = [column.entries for column in self._columns]
        for column in self._columns:
            column.entries = column.entries[episodes]
        try:
            yield
        finally:
            for column, entries in zip(self._columns, everyone, strict=True):
                entries[episodes] = column.entries
                column.entries = entries

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Whatever is remembered of episode 0 within this block is undone."""
        before = [column.entries[:1].copy() for column in self._columns]
        for column in self._columns:
            if isinstance(column[0], dict):  # the only entries that are changed in place
                column[0] = deepcopy(column[0])
        try:
            yield
        finally:
            for column, entries in zip(self._columns, before, strict=True):
                column.entries[:1] = entries


class Notebook:
    """A dict for each episode, in which a user's code keeps what it likes."""

    def __init__(self, memory: Memory) -> None:
        self._pages, self.episode = memory.column(), 0

    @property
    def page(self) -> dict[Any, Any]:
        """Of the episode that the user's code is being asked about."""
        if self._pages[self.episode] is None:
            self._pages[self.episode] = {}
        page: dict[Any, Any] = self._pages[self.episode]
        return page


class EpisodeNotes:
    """Shows the page of its owner's `_notebook`.

    Unlike a property, this leaves a subclass free to use the name for its own attribute.
    """

    def __get__(self, owner: Any, kind: type) -> Any:
        return self if owner is None else owner._notebook.page
