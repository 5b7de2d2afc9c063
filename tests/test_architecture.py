"""The rules of docs/background/architecture.md that import-linter cannot check."""

import ast
import inspect
import re
import tomllib
from collections import Counter
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path

import pytest

from setpoint_gym.envs import TrackingEnv
from setpoint_gym.envs._task import Task

ROOT = Path(__file__).parent.parent
FOLDERS = ("_core", "sets", "envs", "controllers", "benchmarks")
SOURCE = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*.py")
}


def nodes(*kinds):
    for path, tree in SOURCE.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kinds))


def test_no_folder_has_more_than_a_dozen_files():
    sizes = Counter(path.parent for path in SOURCE if path.name != "__init__.py")
    assert max(sizes.values()) <= 12, sizes.most_common(1)


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {".".join(("setpoint_gym", *path.parent.parts)) for path in SOURCE} <= set(listed)


def test_a_subpackage_is_entered_through_its_init():
    entered = set()
    for path, node in nodes(ast.ImportFrom):
        if node.level and node.module:
            package = path.parts[: len(path.parts) - node.level]
            target = (*package, *node.module.split("."))
            inside = path.parts[:2] in (target[:2], (target[0], "__init__.py"))
            if len(target) > 2 and not inside:
                entered.add((path, node.module))
    assert not entered


def test_private_parts_are_read_only_by_their_own():
    """Polytopes are open to the set algorithms, and a controller's hooks to other controllers."""
    owners = {}
    for path, node in nodes(ast.FunctionDef, ast.Attribute, ast.Name):
        if isinstance(node, ast.FunctionDef) or isinstance(node.ctx, ast.Store):
            name = next(getattr(node, key) for key in ("name", "attr", "id") if hasattr(node, key))
            owners.setdefault(name, set()).add(path)
    hooks = {Path("controllers/_base/controller.py"), Path("controllers/_mpc.py")}
    strangers = set()
    for path, node in nodes(ast.Attribute):
        private = re.match("_[a-z]", node.attr) and node.attr in owners
        if private and ast.unparse(node.value) not in ("self", "cls", "super()"):
            allowed = {path} | (hooks if path.parts[0] == "controllers" else set())
            if path.parts[0] != "sets" and not owners[node.attr] & allowed:
                strangers.add((path, ast.unparse(node)))
    assert not strangers


def test_small_numbers_are_named_among_the_tolerances():
    # These hold the ranges of training settings, and the length of a microsecond.
    exempt = ("tolerances.py", "recipe.py", "tables.py")
    small = [
        (path, node.value)
        for path, node in nodes(ast.Constant)
        if isinstance(node.value, float) and 0 < node.value < 1e-3 and path.name not in exempt
    ]
    assert not small


def public_callables():
    for package in FOLDERS[1:]:
        module = import_module(f"setpoint_gym.{package}")
        for name in [*module.__all__, *(["SB3VecEnv"] if package == "benchmarks" else [])]:
            value = getattr(module, name)
            if not inspect.isclass(value):
                yield name, value
            elif not issubclass(value, Exception):
                if not is_dataclass(value) and "__init__" in vars(value):
                    yield name, value
                foreign = [base for base in value.__mro__ if "setpoint_gym" not in base.__module__]
                for member, method in inspect.getmembers(value, callable):
                    if member[0] != "_" and not any(hasattr(base, member) for base in foreign):
                        yield f"{name}.{member}", method


@pytest.mark.extra
def test_every_public_argument_is_documented():
    for name, value in public_callables():
        parameters = set(inspect.signature(value).parameters) - {"self"}
        if value is TrackingEnv:
            parameters |= set(inspect.signature(Task).parameters)
            parameters -= {"settings", "limit", "unknown"}
        listed = re.findall(r"^    \**(\w+): ", inspect.getdoc(value).partition("Args:")[2], re.M)
        assert set(listed) == parameters, name
