"""The chunks of episodes that `bench` gives to its workers, and the files of finished chunks."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from ..._core.files import write_text
from ...envs._registry import NAMESPACE
from ...sets import Plant
from .._policies import Source
from .._scoring import CHUNK, EnvChoice, Score
from .registration import Registration

EPISODES = 25
"""The number of episodes in a chunk that computes floors or runs a user's code or RL model.

The package's own policies get chunks of `CHUNK` episodes, which they play as one batch. Each chunk
builds a new policy, so no score depends on what a worker did before.
"""

_VERSION = 1
"""The version of the format of a finished chunk's file."""


@dataclass(frozen=True)
class Chunk:
    """Some episodes that one policy must play, or whose floors must be computed."""

    choice: EnvChoice
    source: Source | None
    """Where the policy comes from, or None if the chunk computes floors and plays no policy."""
    seeds: range
    timeout: float | None
    """The time limit for one episode, in seconds."""
    package: str
    """The `package_digest` that the worker must have."""
    at_edge: bool = False
    """Whether the episodes begin near the edge of the recoverable set."""
    step_seconds: float = 0.0
    """The mean time of a step of the policy, in seconds. Slow chunks are started first."""
    known: Plant | None = None
    """The environment's plant, with the sets and tunings that have been computed from it."""
    registration: Registration | None = None
    """The user's own environment ID, which the worker must register first."""

    @property
    def is_built_in(self) -> bool:
        """Whether the chunk needs neither the user's code nor an ID that the user registered."""
        has_our_id = self.choice.env_id.startswith(f"{NAMESPACE}/")
        runs_users_code = self.source is not None and self.source.runs_user_code
        return has_our_id and not runs_users_code

    def with_plant(self) -> "Chunk":
        """Return the chunk with its plant attached, so that workers reuse its sets and tunings."""
        return replace(self, known=self.choice.plant)

    @property
    def key(self) -> str:
        """A digest of all that decides the scores. Chunks with equal keys have equal scores."""
        source = self.source
        policy = None
        if source is not None:
            wrappers = [wrapper.digest + wrapper.text for wrapper in source.wrappers]
            policy = source.kind, source.text, source.seed, source.digest, wrappers
        facts = [
            _VERSION,
            self.package,
            self.choice.key,
            policy,
            repr(self.seeds),
            self.timeout,
            self.at_edge,
        ]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]


def cut_into_chunks(
    choice: EnvChoice, source: Source | None, seeds: range, timeout: float | None, at_edge: bool
) -> list[Chunk]:
    """Return the chunks that together hold the episodes with these seeds."""
    size = EPISODES if source is None or source.runs_user_code else CHUNK
    parts = [seeds[first : first + size] for first in range(0, len(seeds), size)]
    return [Chunk(choice, source, part, timeout, package_digest(), at_edge) for part in parts]


@cache
def package_digest() -> str:
    """Return a SHA-256 digest of the package's code and data.

    The version number alone would miss changes to an editable install.
    """
    root = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for part in ("_core", "sets", "envs", "controllers", "benchmarks"):
        for path in sorted((root / part).rglob("*"), key=Path.as_posix):
            if path.suffix in (".py", ".toml", ".npz", ".jinja"):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


class Checkpoint:
    """The finished chunks, each in one file, from which an interrupted run can resume.

    A checkpoint without a folder keeps nothing.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def get(self, chunk: Chunk) -> list[Score] | None:
        """Return the stored scores of a chunk, or None if its file is missing or damaged."""
        if self._folder is None:
            return None
        try:
            stored = json.loads((self._folder / f"{chunk.key}.json").read_bytes())
            if stored != _with_checksum(chunk, stored["scores"]):
                return None
            return [Score(*row) for row in stored["scores"]]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def put(self, chunk: Chunk, scores: list[Score]) -> None:
        if self._folder is not None:
            write_text(
                self._folder / f"{chunk.key}.json", json.dumps(_with_checksum(chunk, scores))
            )

    def discard(self, chunks: Iterable[Chunk]) -> None:
        """Delete the files of these chunks. The files of other interrupted runs stay."""
        if self._folder is not None:
            for chunk in chunks:
                (self._folder / f"{chunk.key}.json").unlink(missing_ok=True)
            with suppress(OSError):
                self._folder.rmdir()


def _with_checksum(chunk: Chunk, scores: list[Score]) -> dict[str, object]:
    """Return the content of a finished chunk's file."""
    checksum = hashlib.sha256(json.dumps([chunk.key, scores]).encode()).hexdigest()
    return {"version": _VERSION, "checksum": checksum, "scores": scores}
