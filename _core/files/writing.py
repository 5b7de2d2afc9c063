"""Writing files so that an interruption leaves the old one or the new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import InvalidArgumentError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which becomes `path` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def replacing_together(folder: Path) -> Iterator[Path]:
    """Yields a temporary folder, whose files all replace those of `folder`, or none does.

    Every old file goes before any new one comes, so even a power cut cannot leave a mix.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".", dir=folder) as temporary:
        new, old = Path(temporary, "new"), Path(temporary, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(path.name for path in new.iterdir())
        for name in names:
            if (folder / name).is_dir():
                raise IsADirectoryError(f"cannot write {folder / name}: it is a folder")
        moves = [(folder / name, old / name) for name in names if os.path.lexists(folder / name)]
        moves += [(new / name, folder / name) for name in names]
        done: list[tuple[Path, Path]] = []
        try:
            for source, target in moves:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            raise


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuses a folder that another run is writing to. The lock dies with its process."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise InvalidArgumentError(f"--out must be a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InvalidArgumentError(f"another run is using {folder}; choose another --out") from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / ".lock").unlink()
        lock.release()
