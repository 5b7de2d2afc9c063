"""Writing files so that an interruption never leaves a half-written file."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import InvalidArgumentError


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. If the block succeeds, that file replaces `path`.

    The temporary path has the same suffix as `path`.
    """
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
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def atomic_write_together(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder to write to. If the block succeeds, its files move to `folder`.

    Either all of the files replace their old versions, or none does. All old versions are moved
    away before any new file is moved in, so even a power cut cannot leave a mix of old and new.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".", dir=folder) as temporary:
        new = Path(temporary, "new")
        old = Path(temporary, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(path.name for path in new.iterdir())
        for name in names:
            if (folder / name).is_dir():
                raise IsADirectoryError(f"cannot write {folder / name}: it is a folder")
        renames = [(folder / name, old / name) for name in names if os.path.lexists(folder / name)]
        renames += [(new / name, folder / name) for name in names]
        done: list[tuple[Path, Path]] = []
        try:
            for source, target in renames:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            raise


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Lock a folder during a `with` block. Raise `InvalidArgumentError` if it is locked already.

    The lock is released even if its process is killed.
    """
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
