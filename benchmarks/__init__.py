"""Scores for policies, the least possible score, and trained RL agents."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._evaluation import Evaluation, evaluate
from ._floor import floor

if TYPE_CHECKING:
    from ._agents import load_agent, read_agent
    from ._sb3 import SB3VecEnv as SB3VecEnv

# SB3VecEnv needs the extra `rl`, so `import *` leaves it out.
__all__ = ["Evaluation", "evaluate", "floor", "load_agent", "read_agent"]

_LAZY = {"load_agent": "._agents", "read_agent": "._agents", "SB3VecEnv": "._sb3"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)
