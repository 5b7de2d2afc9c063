"""Whatever a plant file holds, it loads or is refused by name, in little memory and time."""

import os
import re
import resource
import subprocess
import sys
import tracemalloc
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from file_helpers import CART, SUFFIXES, encoded, odd_table

from setpoint_gym.sets import InvalidArgumentError, Plant, Polytope, SetpointGymError

LAG = {"num": [1], "den": [10, 1]}
CAUSES = ("no admissible equilibrium", "inputs are too weak", "is missing", "MiB", "MATLAB object")
"""Refusals that concern the plant or the file as a whole, or a key that it does not have."""


def transfer(*rows):
    return {"version": 2, "continuous": True, "dt": 1, "transfer": list(rows)}


def load(table, suffix, folder):
    """From a file, or from keywords where there is no suffix."""
    if suffix is None:
        return Plant.from_problem(**table)
    path = folder / f"odd.{suffix}"
    path.write_bytes(encoded(table, suffix))
    return Plant.from_file(path)


def load_odd_tables(seeds, folder):
    """Returns how many of them loaded."""
    loaded = 0
    for seed in seeds:
        print("seed", seed, flush=True)
        table, suffix = odd_table(seed), (*SUFFIXES, None)[seed % 4]
        if suffix == "mat" and not fits_a_mat_file(table):
            suffix = "json"
        try:
            plant = load(table, suffix, folder)
        except SetpointGymError as error:
            message = str(error).removeprefix(str(folder))
            names = "|".join([*table, *CAUSES])
            assert re.search(rf"\b({names})\b", message), message
        else:
            assert np.isfinite(np.c_[plant.A, plant.B]).all()
            assert np.isfinite(plant.input_from_action(np.ones(plant.n_inputs))).all()
            loaded += 1
    return loaded


def fits_a_mat_file(table):
    with suppress(TypeError, ValueError):
        return bool(encoded(table, "mat"))
    return False


def test_every_odd_table_loads_or_is_refused_by_name(tmp_path):
    """In a process apart, which the caps below can end."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, __file__, str(tmp_path)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, (done.stdout.splitlines()[-1:], done.stderr)


@pytest.mark.parametrize("suffix", ["toml", "json", None])
@pytest.mark.parametrize(
    ("table", "words"),
    [
        (CART | {"C": [[1, 0]] * 1001}, "C has 1001 rows; the limit is 1000 outputs"),
        (CART | {"version": 2, "C": [[1, 0]] * 1001}, "C has 1001 rows"),
        (transfer([LAG], *[[{"num": 1, "den": 1}]] * 200), "transfer has 201 rows"),
        (transfer([LAG | {"den": [1e-320, 1]}]), "row 1 of transfer: den begins with 1e-320"),
        (transfer([LAG | {"den": [1e-300, 1e29]}]), "den begins with 1e-300"),
        (transfer([LAG | {"delay": 10**400}]), "delay of transfer holds a number of about 1e400"),
        (CART | {"continuous": True, "dt": -(10**400)}, "dt holds a number of about 1e400"),
        (CART | {"episode_steps": 10**400}, "episode_steps holds a number"),
        (transfer([LAG | {"num": [1e-320]}]), "1e-320, in num of transfer"),
    ],
)
def test_a_refusal_names_the_key(table, words, suffix, tmp_path):
    with pytest.raises(SetpointGymError, match=words):
        load(table, suffix, tmp_path)


def test_an_integer_too_long_to_print(tmp_path):
    path = tmp_path / "cart.toml"
    path.write_bytes(encoded(CART, "toml") + b"name = 0x" + b"f" * 5000)
    with pytest.raises(InvalidArgumentError, match="name holds a number of about 1e6021"):
        Plant.from_file(path)


def test_a_value_nested_deeply(tmp_path):
    path = tmp_path / "cart.json"
    path.write_text('{"A": ' + "[" * 100 + "]" * 100 + "}")
    with pytest.raises(InvalidArgumentError, match="A is nested too deeply"):
        Plant.from_file(path)


def test_poles_are_counted_before_their_matrices_are_made():
    """Those matrices would take 32 MB."""
    table = transfer(*[[{"num": [1], "den": [1] * 200}] * 10] * 10)
    tracemalloc.start()
    try:
        with pytest.raises(InvalidArgumentError, match="transfer has 19900 poles"):
            Plant.from_problem(**table)
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


def test_the_constructors_have_the_same_limits():
    X, U = Polytope.from_bounds(-1, 1), Polytope.from_bounds(-1, 1)
    assert Plant(0.5, 1, X, U, C=np.ones(1000)).C.shape == (1000, 1)
    with pytest.raises(InvalidArgumentError, match="C has 1001 rows"):
        Plant(0.5, 1, X, U, C=np.ones(1001))
    with pytest.raises(InvalidArgumentError, match="dt must be a finite number"):
        Plant.from_continuous(-1, 1, 10**400, X, U)


@pytest.mark.parametrize("rate", [100, 700, 730])
def test_a_pole_far_faster_than_the_period_is_no_fault(rate):
    """Sampled, it is as small as 1e-317. At rest the slow state equals the input."""
    A, B = [[-rate, 0], [1, -1]], [rate, 0]
    plant = Plant.from_problem(A=A, B=B, C=[0, 1], continuous=True, dt=1, u_min=-2, u_max=2)
    assert plant.steady_input(plant.equilibrium_for(1.5)) == pytest.approx([1.5])


def test_a_bound_too_small_to_divide_by_counts_as_zero():
    tiny, zero = (Plant.from_problem(**transfer([LAG]), du_max=limit) for limit in (1e-320, 0))
    assert np.array_equal(tiny.state_set.h, zero.state_set.h)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
    warnings.simplefilter("error", RuntimeWarning)
    assert load_odd_tables(range(300), Path(sys.argv[1])) > 30
    # On numbers this small, the search for the reachable states has no rank to go by.
    load(CART | {"A": [[1e-320, 5e-321], [1e-320, 1e-320]]}, "json", Path(sys.argv[1]))
