"""Loads a user's `module:factory` from the present contents of its files.

A factory is a function or a class that returns a policy. A module is imported again if its files
have changed since the last import.
"""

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

from ..._core.errors import InvalidArgumentError, SetpointGymError
from ...controllers import Controller
from ...envs._registry import NAMESPACE
from .._scoring import check_policy, describe, message_of
from .seeding import seeded_generators

_imported_digests: dict[Path, str] = {}
"""The user's files that this process may have imported, each with its hash at that time."""


class Factory(NamedTuple):
    """A user's function that builds a policy or a wrapper, with a hash of its code."""

    make: Callable[..., Any]
    digest: str
    """A hash of the factory's module, and of the modules in its folder that it may import."""


def digest_of(files: Iterable[Path | None]) -> str:
    """Return one hash of the contents of these files. Missing files are left out."""
    contents = (file.read_bytes() for file in files if file is not None and file.is_file())
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


def load_factory(text: str, folder: str, what: str = "policy") -> Factory:
    """Import and return the factory that `module:factory` or `file.py:factory` names.

    The module is looked for in `folder` first. `what` names the factory's product in error
    messages.
    """
    name, _, attribute = text.rpartition(":")
    wanted = Path(folder, name).resolve() if name.endswith(".py") else None
    if wanted is not None:
        name = wanted.stem
        folder = str(wanted.parent)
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
    return Factory(factory, digest_of([file, *_helper_files(name, file)]))


def _helper_files(name: str, file: Path | None) -> list[Path]:
    """Return the other files of the user's that a module may import, ordered by module name.

    The search starts from the module's own file, because on a worker the same files may lie in
    another folder. A module of an installed package has no such files.
    """
    if file is None:
        return []
    depth = name.count(".")
    if file.name == "__init__.py":
        depth += 1
    root = file.parents[depth]
    if root.name.endswith("-packages"):  # site-packages or dist-packages
        return []
    modules = _local_modules(name, root)
    return [modules[key] for key in sorted(modules) if key != name]


def _current_module(name: str, local: dict[str, Path]) -> Any:
    """Import a module from the present contents of its files, and return it.

    `local` holds the files of the module and of the user's modules that it imports. If one of these
    modules was imported from other contents or from another folder, all of them are imported again.
    """
    files = {key: _file_of(sys.modules.get(key)) for key in local}
    loaded = {key: file for key, file in files.items() if file in _imported_digests}
    is_outdated = any(
        file != local[key] or _imported_digests[file] != digest_of([file])
        for key, file in loaded.items()
    )
    if is_outdated:
        for key in loaded:
            del sys.modules[key]
    for key, file in local.items():
        if key not in sys.modules:
            _imported_digests[file] = digest_of([file])
            # Python would reuse the cached bytecode after an edit that keeps the file's size and
            # happens within the same second.
            with suppress(OSError):
                Path(cache_from_source(file)).unlink()
    invalidate_caches()
    with seeded_generators(0):  # weights that are drawn on import are then the same in every worker
        return import_module(name)


def _local_modules(name: str, folder: Path) -> dict[str, Path]:
    """Return the files of a module and of all modules in `folder` that it imports, by name.

    Indirect imports count, and so do imports inside functions.
    """
    found: dict[str, Path] = {}
    waiting = [name]
    while waiting:
        key = waiting.pop()
        if not key or key in found or key.partition(".")[0] == NAMESPACE:
            continue
        parent = key.rpartition(".")[0]
        waiting.append(parent)
        path = folder.joinpath(*key.split("."))
        candidates = path / "__init__.py", path.with_suffix(".py")
        if file := next((each for each in candidates if each.is_file()), None):
            found[key] = file.resolve()
            package = key if file.name == "__init__.py" else parent
            waiting += _imports(file, package)
    return found


def _imports(file: Path, package: str) -> list[str]:
    """Return the full names that a file imports. Relative imports start from `package`."""
    names: list[str] = []
    with suppress(SyntaxError, ImportError):  # the real import reports these errors later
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
    """Call a factory, with the environment if it accepts one, and return the checked policy.

    A controller class is built by its method `from_env`.
    """
    if Controller in getattr(factory, "__mro__", ()):
        factory = cast(type[Controller], factory).from_env
    try:
        (parameter,) = inspect.signature(factory).bind(env).arguments
    except TypeError:
        parameter = None
    try:
        policy = factory() if parameter is None else factory(env)
        check_policy(policy)
    except Exception as error:
        # A function whose parameter is not named like `env` may be a policy, and not a factory.
        if parameter is None or "env" in parameter.lower():
            raise
        reason = message_of(error) if isinstance(error, SetpointGymError) else describe(error)
        raise InvalidArgumentError(
            f"{reason}. The function was called with the environment, and must return a policy. "
            "If it is the policy itself, name a factory instead: `def make(env): return policy`"
        ) from error
    return policy


@dataclass(frozen=True)
class NamedWrapper:
    """A user's `module:wrapper`. It is pickled by name, so that any worker can apply it."""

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
