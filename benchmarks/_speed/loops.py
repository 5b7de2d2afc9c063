"""Timed loops over environments, controllers, sets and the import of a module."""

import logging
import subprocess
import sys
import time
import tracemalloc
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from ..._core.errors import MissingExtraError, NumericalError
from ..._core.tolerances import RIVAL_SETS
from ...controllers import Controller, LayeredMPC
from ...sets import Plant, controllable_sets
from ...sets._plant import fresh_copy
from .._scoring import EnvChoice

Loop = Callable[[], float]
"""A function that does some work, and returns the seconds that one unit of the work took."""

COPIES = 4096
"""The number of copies in a vector environment whose step is timed."""


def median_times(loops: Sequence[Loop], rounds: int) -> list[float]:
    """Call each timing function in `loops` `rounds` times, and return the median of each.

    The functions take turns. The first quarter of the calls is a warm-up, and does not count.
    """
    seconds = np.array([[loop() for loop in loops] for _ in range(rounds)])
    medians: list[float] = np.median(seconds[rounds // 4 :], axis=0).tolist()
    return medians


def single_steps(env: Any, steps: int = 1000) -> Loop:
    """Return a function that times one `env.step` with random actions. Resets are not timed."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    env.reset(seed=0)

    def loop() -> float:
        start = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                paused = time.perf_counter()
                env.reset()
                start += time.perf_counter() - paused
        return (time.perf_counter() - start) / steps

    return loop


def vector_steps(envs: Any, steps: int = 50) -> Loop:
    """Return a function that times one vector step with random actions and automatic resets."""
    envs.action_space.seed(0)
    envs.reset(seed=0)

    def loop() -> float:
        actions = [envs.action_space.sample() for _ in range(steps)]
        start = time.perf_counter()
        for action in actions:
            envs.step(action)
        return (time.perf_counter() - start) / steps

    return loop


def batch_run(
    choice: EnvChoice, copies: int, kind: type[Controller] = LayeredMPC
) -> Iterator[float]:
    """Run a new controller on a vector environment for ever.

    Yield the seconds of each `predict`.
    """
    envs = choice.make_vec(copies)
    policy = kind.from_env(envs)
    observations, _ = envs.reset(seed=0)
    while True:
        start = time.perf_counter()
        actions, _ = policy.predict(observations)
        yield time.perf_counter() - start
        observations = envs.step(actions)[0]


def import_timer(module: str) -> Loop:
    """Return a function that times an import in a new interpreter, not counting its start."""
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return lambda: float(subprocess.check_output([sys.executable, "-P", "-c", code]))


def our_sets(plant: Plant) -> Loop:
    """Return a function that times `controllable_sets` on a copy of the plant with empty caches."""

    def loop() -> float:
        fresh = fresh_copy(plant)
        start = time.perf_counter()
        controllable_sets(fresh)
        return time.perf_counter() - start

    return loop


def projected_sets(plant: Plant) -> Loop:
    """Return a function that times the computation of the sets S_i by the `polytope` package.

    The `polytope` package is given X_s and the number of sets to compute. It runs on the solver
    GLPK, with the quickest of its projection methods.
    """
    logging.getLogger("polytope").setLevel(logging.ERROR)  # it reports which solvers it lacks
    try:
        import polytope
    except ImportError:
        raise MissingExtraError("the rival for sets needs the extra `speed`") from None
    X, U = plant.state_set, plant.input_set
    ours = controllable_sets(plant)
    n = plant.n_states
    limits = np.block([[X.H, np.zeros((len(X.H), U.dimension))], [np.zeros((len(U.H), n)), U.H]])

    def loop() -> float:
        H, h = ours[0].H, ours[0].h
        start = time.perf_counter()
        for _ in ours[1:]:
            rows = np.vstack([limits, H @ np.hstack([plant.A, plant.B])])
            lifted = polytope.Polytope(rows, np.r_[X.h, U.h, h])
            projected = polytope.projection(lifted, list(range(1, n + 1)), solver="iterhull")
            region = polytope.reduce(projected)
            H, h = region.A, region.b
        seconds = time.perf_counter() - start
        if not np.allclose(ours[-1].support(H), h, rtol=RIVAL_SETS):
            raise NumericalError("the `polytope` package found another limit")
        return seconds

    return loop


def controlled_run(choice: EnvChoice, copies: int, steps: int) -> Loop:
    """Return a function that times a whole run of the layered MPC on a vector environment.

    The time to build the controller and the environment does not count.
    """

    def loop() -> float:
        run = batch_run(choice, copies)
        first = next(run)
        start = time.perf_counter()
        _advance(run, steps - 1)
        return first + time.perf_counter() - start

    return loop


def memory(choice: EnvChoice) -> tuple[int, int]:
    """Return the bytes in use after a million steps of the layered MPC, and after half a million.

    The steps of all 1,000 copies are counted together.
    """
    run = batch_run(choice, 1000)
    held = []
    tracemalloc.start()
    for _ in range(2):
        _advance(run, 500)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return held[1], held[0]


def _advance(run: Iterator[float], steps: int) -> None:
    """Advance the generator of `batch_run` by `steps` steps, and discard their times."""
    deque(islice(run, steps), maxlen=0)
