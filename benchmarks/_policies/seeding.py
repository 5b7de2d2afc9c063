"""Seeds the global random generators, from which a user's policy may draw."""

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
def seeded_generators(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch for the duration of the context.

    Only one thread at a time can be inside the context. The generators of Python and NumPy get
    their earlier states back at the end.
    """
    with _ONE_AT_A_TIME:
        python_state = random.getstate()
        numpy_state = np.random.get_state()  # noqa: NPY002
        random.seed(seed)
        np.random.seed(divmod(seed, 2**32))  # noqa: NPY002
        if (torch := sys.modules.get("torch")) is not None:
            torch.manual_seed(seed)
        finder = _SeedOnImport(seed)
        sys.meta_path.insert(0, finder)
        try:
            yield
        finally:
            with suppress(ValueError):
                sys.meta_path.remove(finder)
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


class _SeedOnImport(MetaPathFinder):
    """An import hook that seeds torch at the moment when a policy imports it.

    Importing torch in advance would take seconds, even for policies that do not use it.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._searching = False  # keeps this hook out of its own search for torch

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
