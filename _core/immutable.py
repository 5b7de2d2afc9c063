"""Objects and arrays that never change."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def read_only(array: NDArray[np.float64]) -> NDArray[np.float64]:
    """Make the array read-only, and return it. The array is not copied."""
    array.flags.writeable = False
    return array


class Immutable:
    """A base class for objects whose attributes cannot be assigned or deleted.

    A deep copy returns the object itself, so all users of the object share its cached results.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def _set(self, **values: Any) -> None:
        """Set attributes while the object is being built, and make their arrays read-only."""
        for name, value in values.items():
            self.__dict__[name] = read_only(value) if isinstance(value, np.ndarray) else value
