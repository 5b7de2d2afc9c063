"""Timed loops over environments, sets and the import. Each returns the seconds of one unit."""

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
COPIES = 4096


def race(loops: Sequence[Loop], rounds: int) -> list[float]:
    """The median of each loop. They take turns, and the first quarter of the rounds warms up."""
    seconds = np.array([[loop() for loop in loops] for _ in range(rounds)])
    medians: list[float] = np.median(seconds[rounds // 4 :], axis=0).tolist()
    return medians


def single_steps(env: Any, steps: int = 1000) -> Loop:
    """`env.step` with random actions. Resets are made but not timed."""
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
    """The vector step with fresh random actions, autoresets included."""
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
    """A controller on a vector environment, from empty caches: each `predict`'s seconds."""
    envs = choice.make_vec(copies)
    policy, (observations, _) = kind.from_env(envs), envs.reset(seed=0)
    while True:
        start = time.perf_counter()
        actions, _ = policy.predict(observations)
        yield time.perf_counter() - start
        observations = envs.step(actions)[0]


def importing(module: str) -> Loop:
    """In a new interpreter, without its own start."""
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return lambda: float(subprocess.check_output([sys.executable, "-P", "-c", code]))


def our_sets(plant: Plant) -> Loop:
    def loop() -> float:
        fresh, start = fresh_copy(plant), time.perf_counter()
        controllable_sets(fresh)
        return time.perf_counter() - start

    return loop


def projected_sets(plant: Plant) -> Loop:
    """The same sets by the `polytope` package, which is told X_s and the number of steps.

    It runs on GLPK, with the quickest of its projection methods.
    """
    logging.getLogger("polytope").setLevel(logging.ERROR)  # it reports which solvers it lacks
    try:
        import polytope
    except ImportError:
        raise MissingExtraError("the rival for sets needs the extra `speed`") from None
    X, U, ours, axes = plant.state_set, plant.input_set, controllable_sets(plant), plant.n_states
    limits = np.block([[X.H, np.zeros((len(X.H), U.dimension))], [np.zeros((len(U.H), axes)), U.H]])

    def loop() -> float:
        H, h, start = ours[0].H, ours[0].h, time.perf_counter()
        for _ in ours[1:]:
            rows = np.vstack([limits, H @ np.hstack([plant.A, plant.B])])
            lifted = polytope.Polytope(rows, np.r_[X.h, U.h, h])
            shadow = polytope.projection(lifted, list(range(1, axes + 1)), solver="iterhull")
            region = polytope.reduce(shadow)
            H, h = region.A, region.b
        seconds = time.perf_counter() - start
        if not np.allclose(ours[-1].support(H), h, rtol=RIVAL_SETS):
            raise NumericalError("the `polytope` package found another limit")
        return seconds

    return loop


def controlled(choice: EnvChoice, copies: int, steps: int) -> Loop:
    def loop() -> float:
        run = batch_run(choice, copies)
        first, start = next(run), time.perf_counter()
        deque(islice(run, steps - 1), maxlen=0)
        return first + time.perf_counter() - start

    return loop


def memory(choice: EnvChoice) -> tuple[int, int]:
    """Bytes that such a run holds after a million steps, and after half as many."""
    run, held = batch_run(choice, 1000), []
    tracemalloc.start()
    for _ in range(2):
        deque(islice(run, 500), maxlen=0)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return held[1], held[0]
