"""A user's `module:factory`, from the code that is in its files now."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from importlib import import_module, invalidate_caches
from importlib.util import cache_from_source, resolve_name
from pathlib import Path
from typing import Any, NamedTuple, cast

from ..._core.errors import InvalidArgumentError
from ...controllers import Controller
from ...envs._registry import NAMESPACE
from .._scoring import check_policy, describe
from .seeding import seeded

_seen: dict[Path, str] = {}
"""The user's files that this process may have imported, with the digest that each had then."""


class Factory(NamedTuple):
    make: Callable[..., Any]
    digest: str
    """Of its module, and of those in its folder that this may import."""


def digest_of(files: Iterable[Path | None]) -> str:
    contents = (file.read_bytes() for file in files if file is not None and file.is_file())
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


def load_factory(text: str, folder: str, what: str = "policy") -> Factory:
    """The one that `module:factory` or `file.py:factory` names."""
    name, _, attribute = text.rpartition(":")
    wanted = Path(folder, name).resolve() if name.endswith(".py") else None
    if wanted is not None:
        name, folder = wanted.stem, str(wanted.parent)
    sys.path[:] = [folder, *(each for each in sys.path if each != folder)]
    try:
        module = _current_module(name, _local_modules(name, Path(folder).resolve()))
        factory = reduce(getattr, attribute.split("."), module)
    except (Exception, SystemExit) as error:
        raise InvalidArgumentError(f"cannot load the {what} {text}: {describe(error)}") from error
    file = _file_of(module)
    if wanted is not None and file != wanted:
        raise InvalidArgumentError(
            f"cannot load the {what} {text}: the module name {name} is taken by {file or 'Python'}"
        )
    if not callable(factory):
        raise InvalidArgumentError(
            f"{text} must be a function that takes an environment and returns a {what}, got "
            f"{type(factory).__name__}"
        )
    # On a worker, the same files may lie in another folder.
    depth = name.count(".") + (file is not None and file.name == "__init__.py")
    installed = file is None or file.parents[depth].name.endswith("-packages")
    helpers = {} if file is None or installed else _local_modules(name, file.parents[depth])
    return Factory(
        factory, digest_of([file, *(helpers[key] for key in sorted(helpers) if key != name)])
    )


def _current_module(name: str, local: dict[str, Path]) -> Any:
    """If one of its modules was imported from other contents or another folder, all are anew."""
    loaded = {key: file for key in local if (file := _file_of(sys.modules.get(key))) in _seen}
    if any(file != local[key] or _seen[file] != digest_of([file]) for key, file in loaded.items()):
        for key in loaded:
            del sys.modules[key]
    for key, file in local.items():
        if key not in sys.modules:
            _seen[file] = digest_of([file])
            with suppress(OSError):  # bytecode survives an edit that keeps the size and the second
                Path(cache_from_source(file)).unlink()
    invalidate_caches()
    with seeded(0):  # weights that are drawn on import are then the same in every worker
        return import_module(name)


def _local_modules(name: str, folder: Path) -> dict[str, Path]:
    """A module of a folder, and those there that its import statements lead to, however late."""
    found: dict[str, Path] = {}
    waiting = [name]
    while waiting:
        key = waiting.pop()
        if not key or key in found or key.partition(".")[0] == NAMESPACE:
            continue
        waiting.append(key.rpartition(".")[0])
        path = folder.joinpath(*key.split("."))
        candidates = path / "__init__.py", path.with_suffix(".py")
        if file := next((each for each in candidates if each.is_file()), None):
            found[key] = file.resolve()
            waiting += _imports(file, key if file.name == "__init__.py" else key.rpartition(".")[0])
    return found


def _imports(file: Path, package: str) -> list[str]:
    names: list[str] = []
    with suppress(SyntaxError, ImportError):  # importing it will say so
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [each.name for each in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{base}.{each.name}" for each in node.names]
    return names


def _file_of(module: Any) -> Path | None:
    found = inspect.getattr_static(module, "__file__", None)
    return Path(found).resolve() if isinstance(found, str) else None


def call_factory(factory: Callable[..., Any], env: Any) -> Any:
    if Controller in getattr(factory, "__mro__", ()):
        factory = cast(type[Controller], factory).from_env
    try:
        inspect.signature(factory).bind(env)
    except TypeError:
        policy = factory()
    else:
        policy = factory(env)
    check_policy(policy)
    return policy


@dataclass(frozen=True)
class NamedWrapper:
    """A user's `module:wrapper`. It pickles by name, so any worker can apply it."""

    text: str
    folder: str
    digest: str

    @staticmethod
    def of(text: str, folder: str) -> "NamedWrapper":
        if ":" not in text:
            raise InvalidArgumentError(
                f"--wrapper takes module:Class or module:function, got {text!r}"
            )
        return NamedWrapper(text, folder, load_factory(text, folder, "wrapper").digest)

    def __call__(self, env: Any) -> Any:
        wrap, digest = load_factory(self.text, self.folder, "wrapper")
        if digest != self.digest:
            raise InvalidArgumentError(f"{self.text} is not the file that the run began with")
        return wrap(env)
