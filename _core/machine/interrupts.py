"""The detection of Ctrl-C while the solver ECOS runs."""

import ctypes
import sys
from functools import cache


def raise_if_ecos_was_interrupted() -> None:
    """Raise `KeyboardInterrupt` if the user pressed Ctrl-C while the solver ECOS was running.

    ECOS catches Ctrl-C itself, and may then report only that its solution is inaccurate.
    """
    was_interrupted = getattr(_ecos_library(), "check_ctrlc", None)
    if was_interrupted is not None and was_interrupted():
        raise KeyboardInterrupt


@cache
def _ecos_library() -> ctypes.CDLL:
    return ctypes.CDLL(sys.modules["_ecos"].__file__)
