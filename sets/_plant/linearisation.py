"""Derives an operating point, a linear model and a simulator from a user's nonlinear function."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ..._core.checks import Array, Indices, as_array, as_count, as_flag, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import central_jacobian, row_norms, without_rounding_errors
from ..._core.text import format_vector, short_repr
from ..._core.tolerances import (
    AT_EQUILIBRIUM,
    CENTRAL_DIFFERENCE,
    INCIDENCE,
    ROUNDING,
    SAME_NUMBER,
    SIMULATION_ERROR,
)
from .._statement import as_output_matrix, as_period
from .dynamics import Dynamics, Function, WithDisturbances

_PROBES = 12
"""The number of random points at which a user's function f and its integration are tested."""

_PROBE_REACH = 0.3
"""A user's function is tested within this distance of the operating point.

The distance is along each state and input, in the units from `_Equations.units`.
"""


def linearised_keys(
    f: Function, continuous: Any, point: Any, substeps: int | None, keys: Mapping[str, Any]
) -> tuple[dict[str, Any], Dynamics]:
    """Returns the keys that describe the linearisation of f, and f as a step function.

    The keys are `A`, `B`, `continuous` and `operating_point`. `point` is the user's guess of the
    operating point, and `keys` holds the user's other keys.
    """
    continuous = as_flag("continuous", continuous)
    if conflicts := keys.keys() & {"A", "B", "E", "transfer", "system"}:
        key = min(conflicts)
        raise InvalidArgumentError(f"f and {key} both give the dynamics")
    if continuous and keys.get("dt") is None:
        raise InvalidArgumentError("dt is missing: a continuous plant needs its period")
    if callable(f) and isinstance(point, Mapping):
        _require_matching_arguments(f, has_d="d" in point)
        if "d" in point:
            return _with_disturbances(f, continuous, point, substeps, keys)
    equations = _Equations(f, continuous, point, keys)
    equilibrium = equations.equilibrium()
    n = equations.n
    units = equations.units(equilibrium)
    slopes = central_jacobian(equations.value, equilibrium, CENTRAL_DIFFERENCE * units)
    if not np.isfinite(slopes).all():
        state = equilibrium[:n]
        raise InvalidArgumentError(
            f"f has no finite slope at the operating point {format_vector(state)}"
        )
    # Tiny slopes are set to zero, so that rounding does not couple states that f keeps apart.
    slopes = without_rounding_errors(
        slopes * units, SAME_NUMBER / ROUNDING * row_norms(slopes * units)[:, None]
    )
    slopes /= units

    shares = np.random.RandomState(0).uniform(-1, 1, (_PROBES, len(equilibrium)))
    probes = equilibrium + _PROBE_REACH * units * shares
    states, inputs = np.hsplit(probes, [n])
    dynamics = Dynamics(f, takes_columns=_takes_columns(f, states, inputs))
    if continuous:
        dynamics = replace(dynamics, dt=as_period(keys["dt"]))
        if substeps is None:
            dynamics = dynamics.accurate_to(SIMULATION_ERROR * units[:n], states, inputs)
        else:
            dynamics = replace(dynamics, substeps=as_count("substeps", substeps))
    elif substeps is not None:
        raise InvalidArgumentError("substeps is for a continuous f, and this one is a whole step")
    found = {"A": slopes[:, :n], "B": slopes[:, n:], "continuous": continuous}
    operating_point = {"x": equilibrium[:n], "u": equilibrium[n:]}
    return found | {"operating_point": operating_point}, dynamics


def _require_matching_arguments(f: Function, has_d: bool) -> None:
    """Raises an error unless f can be called as f(x, u), or as f(x, u, d) if `has_d` is true."""
    try:
        # A decorator may supply arguments itself, so the function that it wraps is not inspected.
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return

    def takes(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    if takes(3 if has_d else 2):
        return
    names = ", ".join(signature.parameters)
    if takes(3):
        raise InvalidArgumentError(
            f'f takes ({names}), but operating_point["d"] is missing: give the values of the '
            "measured disturbances there. If the third argument is a constant, give it a default"
        )
    if takes(2):
        raise InvalidArgumentError(
            f'operating_point["d"] needs a function f(x, u, d), but f takes ({names})'
        )
    raise InvalidArgumentError(
        f'f must be a function of (x, u), or of (x, u, d) with operating_point["d"], but it takes '
        f"({names})"
    )


def _with_disturbances(
    f: Function,
    continuous: bool,
    point: Mapping[str, Any],
    substeps: int | None,
    keys: Mapping[str, Any],
) -> tuple[dict[str, Any], Dynamics]:
    """Returns the keys of the linearisation of f(x, u, d), and f as a step function.

    The keys are those of `linearised_keys`, and `E`, the Jacobian of f in the measured disturbances
    d.
    """
    d = as_array("operating_point's d", point["d"]).ravel()
    others = {key: value for key, value in point.items() if key != "d"}
    undisturbed = WithDisturbances(f, np.size(others.get("u", ())), tuple(d.tolist()))
    found, dynamics = linearised_keys(undisturbed, continuous, others, substeps, keys)
    equilibrium = found["operating_point"]

    def value(disturbances: Array) -> Array:
        returned = f(equilibrium["x"].copy(), equilibrium["u"].copy(), disturbances)
        return np.ravel(returned).astype(float)

    E = central_jacobian(value, d, CENTRAL_DIFFERENCE * np.where(d == 0, 1.0, np.abs(d)))
    if not np.isfinite(E).all():
        raise InvalidArgumentError(f"f has no finite slope in d at d = {format_vector(d)}")
    return found | {"E": E, "operating_point": equilibrium | {"d": d}}, dynamics


class _Equations:
    """A user's function of pairs (x, u), together with the user's guess of an equilibrium."""

    def __init__(self, f: Function, continuous: bool, point: Any, keys: Mapping[str, Any]) -> None:
        if not callable(f):
            raise InvalidArgumentError(f"f must be a function of (x, u), got {short_repr(f)}")
        if not isinstance(point, Mapping) or not {"x", "u"} <= point.keys() <= {"x", "u", "y"}:
            raise InvalidArgumentError(
                "operating_point must be a dict of x and u, and perhaps y and d, got "
                f"{short_repr(point)}"
            )
        x, u = (as_array(f"operating_point's {key}", point[key]).ravel() for key in "xu")
        self._f = f
        self._continuous = continuous
        self._keys = keys
        self.n = len(x)
        self._guess = np.r_[x, u]
        self._C = np.zeros((0, self.n))
        self._outputs = np.zeros(0)
        if "y" in point:
            self._C = as_output_matrix(keys.get("C", np.eye(self.n)), self.n)
            self._outputs = as_vector("operating_point's y", point["y"], len(self._C))
        try:
            returned = f(x.copy(), u.copy())
        except Exception as error:  # the user's function can raise anything
            error.add_note(
                f"f raised this at the operating point, with x of shape {x.shape}. It is called as "
                'f(x, u), or as f(x, u, d) if operating_point has the key "d".'
            )
            raise
        as_vector("what f returns at the operating point", returned, self.n)

    def value(self, pair: Array) -> Array:
        """Returns f at a pair (x, u)."""
        with np.errstate(all="ignore"):
            returned = self._f(pair[: self.n].copy(), pair[self.n :].copy())
        return np.asarray(returned, float).reshape(self.n)

    def units(self, pair: Array) -> Array:
        """Returns a unit for each entry of (x, u): its magnitude, but at most its half-range.

        An entry of zero gets its half-range, or 1 if it has no bounds.
        """
        half_ranges = np.r_[
            self._half_ranges("x", self.n), self._half_ranges("u", len(pair) - self.n)
        ]
        sizes = np.abs(pair)
        is_zero = sizes <= SAME_NUMBER * np.minimum(half_ranges, 1.0)
        sizes = np.where(is_zero, np.where(np.isfinite(half_ranges), half_ranges, 1.0), sizes)
        return np.asarray(np.minimum(sizes, half_ranges))

    def equilibrium(self) -> Array:
        """Returns an equilibrium (x, u) near the user's guess.

        The input keeps its guessed value if that holds some state and the user asked for no
        outputs.
        """
        everything = np.arange(len(self._guess))
        only_states = everything[: self.n]
        attempts = [everything] if len(self._C) else [only_states, everything]
        for free in attempts:
            if (found := self._equilibrium_by(free)) is not None:
                return found
        wanted = " with the outputs y" if len(self._C) else ""
        raise InvalidArgumentError(
            f"f has no equilibrium{wanted} near x = {format_vector(self._guess[: self.n])} and "
            f"u = {format_vector(self._guess[self.n :])}. Give a nearer operating_point, and "
            f"check that f returns {'the derivative' if self._continuous else 'the next state'}"
        )

    def _residual(self, pair: Array) -> Array:
        """Returns the change of the state at (x, u), and the errors of any requested outputs."""
        state = pair[: self.n]
        change = self.value(pair) if self._continuous else self.value(pair) - state
        return np.concatenate([change, self._C @ state - self._outputs])

    def _equilibrium_by(self, free: Indices) -> Array | None:
        """Returns an equilibrium found by changing the entries `free` of the guess, or None."""
        units = self.units(self._guess)

        def sizes_at(pair: Array) -> Array:
            """Returns the change of each residual if the entries of (x, u) change by one unit."""
            sizes = row_norms(
                central_jacobian(self._residual, pair, CENTRAL_DIFFERENCE * units) * units
            )
            return np.where(sizes > 0, sizes, 1.0)

        def moved(shifts: Array) -> Array:
            pair = self._guess.copy()
            pair[free] += units[free] * shifts
            return np.asarray(pair)

        sizes = sizes_at(self._guess)

        def scaled_residual(shifts: Array) -> Array:
            return self._residual(moved(shifts)) / sizes

        pair = self._guess
        if np.abs(self._residual(pair) / sizes).max() > INCIDENCE:
            solution = least_squares(
                scaled_residual, np.zeros(len(free)), xtol=ROUNDING, ftol=ROUNDING, gtol=ROUNDING
            )
            pair = moved(solution.x)
        error = np.abs(self._residual(pair) / sizes_at(pair)).max()
        return pair if error <= AT_EQUILIBRIUM else None

    def _half_ranges(self, letter: str, size: int) -> Array:
        """Returns the half-ranges of x or u, which are infinite where a bound is missing or bad.

        Bad bounds are reported later, when the plant is built.
        """
        widths = np.full(size, np.inf)
        with suppress(TypeError, ValueError):
            lower, upper = (
                np.array(self._keys.get(f"{letter}_{end}"), float) for end in ("min", "max")
            )
            widths = np.broadcast_to(upper - lower, size)
        return np.where(widths > 0, widths / 2, np.inf)


def _takes_columns(f: Function, states: Array, inputs: Array) -> bool:
    """Returns whether f can take many states and inputs at once, as the columns of two arrays.

    One such call must give the same results as separate calls. Most NumPy code passes this test.
    """
    with np.errstate(all="ignore"):
        apart = Dynamics(f, takes_columns=False)(states.copy(), inputs.copy())
        # Two numbers of columns are tried, so that the shapes cannot fit by chance.
        for count in (len(states), len(states) - 1):
            try:
                together = np.asarray(f(states[:count].T.copy(), inputs[:count].T.copy()), float)
            except Exception:  # A user's function may raise anything on unexpected shapes.
                return False
            if together.shape != apart[:count].T.shape:
                return False
            if not np.allclose(together.T, apart[:count], rtol=SAME_NUMBER, atol=0, equal_nan=True):
                return False
    return True
