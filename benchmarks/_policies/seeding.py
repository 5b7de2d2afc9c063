"""The global random generators, which a user's policy may draw from."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Sole use of Python's, NumPy's and torch's generators, freshly seeded."""
    with _ONE_AT_A_TIME:
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        random.seed(seed)
        np.random.seed(divmod(seed, 2**32))  # noqa: NPY002
        if (torch := sys.modules.get("torch")) is not None:
            torch.manual_seed(seed)
        sys.meta_path.insert(0, finder := _SeedOnImport(seed))
        try:
            yield
        finally:
            with suppress(ValueError):
                sys.meta_path.remove(finder)
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002


class _SeedOnImport(MetaPathFinder):
    """Seeds torch if a policy imports it, however late. Importing it just in case takes seconds."""

    def __init__(self, seed: int) -> None:
        self._seed, self._searching = seed, False

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != "torch" or self._searching:
            return None
        self._searching = True
        try:
            spec = find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_seed(module: ModuleType) -> None:
                execute(module)
                module.manual_seed(self._seed)

            spec.loader.exec_module = execute_and_seed  # type: ignore[method-assign]
        return spec
