"""The rows of `setpoint-gym speed` for controllers, environments, sets and the import."""

import warnings
from collections.abc import Iterator
from itertools import islice

import gymnasium as gym
import numpy as np

from ..._core.errors import SetpointWarning
from ...controllers import AgileMPC, LayeredMPC, OffsetFreeMPC, VectorSafetyFilter
from ...envs._catalogue import named_plant
from .._scoring import EnvChoice
from . import loops as timed
from .controllers import Steps, predict_and_control, through_cvxpy
from .row import Row, mean_and_tail

_BATCH = 256
"""The number of episodes in a batch on which `predict` is timed."""

_UNCERTAINTY = {"load": 0.05, "noise": 0.01, "mismatch": 0.1, "delay": 1}
"""The uncertain environment is timed with these four kinds of uncertainty at once."""


def controller_rows(choice: EnvChoice, loops: dict[str, Steps]) -> Iterator[Row]:
    """Compare the layered MPC's step time with cvxpy, with other MPCs, and with its `predict`."""
    layered = loops["layered"]
    layered_mean = layered.seconds.mean()
    if (rival := through_cvxpy(choice, layered.observations)) is not None:
        whole_call, ecos_alone = rival
        yield from mean_and_tail("layered control", "cvxpy, ECOS", layered.seconds, whole_call)
        yield Row("layered control, mean", "ECOS's share", layered_mean, ecos_alone.mean())
    for name in ("mpct-long", "mpct-equality"):
        yield Row("layered control, mean", name, layered_mean, loops[name].seconds.mean())
    yield Row("agile control, mean", "layered", loops["agile"].seconds.mean(), layered_mean)
    by_predict, by_control = predict_and_control(choice, layered.observations)
    yield Row("layered predict, mean", "control", by_predict, by_control)


def batch_rows(choice: EnvChoice) -> Iterator[Row]:
    """Compare `AgileMPC` and `OffsetFreeMPC` with `LayeredMPC`, by time per state in a batch."""
    kinds = LayeredMPC, AgileMPC, OffsetFreeMPC
    runs = zip(*(timed.batch_run(choice, _BATCH, kind) for kind in kinds), strict=True)
    # Some of the random setpoints lie within the offset-free controller's margin.
    with warnings.catch_warnings(action="ignore", category=SetpointWarning):
        layered, *others = np.mean(list(islice(runs, choice.steps)), axis=0) / _BATCH
    for name, seconds in zip(("agile", "offset-free"), others, strict=True):
        yield Row(f"{name} predict on {_BATCH}, per state", "layered", seconds, layered)


def environment_rows(choice: EnvChoice, repeats: int) -> Iterator[Row]:
    """Time an environment's step beside Gymnasium's, behind the filter, and under uncertainty."""
    single = [timed.single_steps(env) for env in (choice.make(), gym.make("Pendulum-v1"))]
    ours, theirs = timed.median_times(single, repeats)
    yield Row("env.step", "Pendulum-v1", ours, theirs)
    count = timed.COPIES
    vectors = [choice.make_vec(count), gym.make_vec("CartPole-v1", count, "vector_entry_point")]
    guarded = VectorSafetyFilter(choice.make_vec(count))
    if guarded.representation == "explicit":
        vectors.append(guarded)
    bare, rival, *filtered = timed.median_times(
        [timed.vector_steps(envs) for envs in vectors], repeats
    )
    yield Row("vector step of 4,096", "CartPole-v1", bare, rival)
    for seconds in filtered:
        yield Row("the same, filtered", "unfiltered", seconds, bare)
    pair = choice.make_vec(count, uncertainty=_UNCERTAINTY), vectors[0]
    uncertain, bare = timed.median_times([timed.vector_steps(envs) for envs in pair], repeats)
    yield Row("the same, uncertain", "exact", uncertain, bare)


def scaling_rows(choice: EnvChoice) -> Iterator[Row]:
    """Measure how the layered MPC scales: time with steps and with copies, memory with steps."""
    runs = [timed.controlled_run(choice, *size) for size in ((200, 200), (200, 2000), (2000, 200))]
    base, longer, wider = timed.median_times(runs, 1)
    yield Row("layered run, 10× steps", "200 × 200", longer, base)
    yield Row("layered run, 10× copies", "200 × 200", wider, base)
    yield Row("memory at 1M steps", "at 0.5M", *timed.memory(choice), in_bytes=True)


def set_rows(repeats: int) -> Iterator[Row]:
    """Compare the time to compute all sets S_i with the time of the `polytope` package."""
    plant = named_plant("DoubleIntegratorTransposed")
    (theirs,) = timed.median_times([timed.projected_sets(plant)], 1 + repeats // 10)
    (ours,) = timed.median_times([timed.our_sets(plant)], repeats)
    yield Row("all controllable sets", "polytope", ours, theirs)


def import_rows(repeats: int) -> Iterator[Row]:
    """Compare the time to import this package with the time to import Gymnasium."""
    imports = [timed.import_timer("setpoint_gym"), timed.import_timer("gymnasium")]
    ours, theirs = timed.median_times(imports, repeats)
    yield Row("import setpoint_gym", "gymnasium", ours, theirs)
