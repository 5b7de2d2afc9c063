"""Finds steady inputs, the equilibrium with given outputs, and the one nearest to a setpoint.

Arrays are in physical units. They hold one state or input, or one in each row.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, as_array, as_rows
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.least_distance import nearest_in
from ..._core.linalg import matrix_root, pinv_and_null_spaces, row_norms
from ..._core.text import format_vector
from ..._core.tolerances import NEAR_SETPOINT, SET
from .._motion import SteadyStates
from .model import Model
from .region import box_axes


class SteadyLaw(NamedTuple):
    """The input u = gain·x + offset of least norm that holds an equilibrium x. It ignores U."""

    gain: Array
    offset: Array
    free: Array
    """The columns of this matrix span the inputs that have no effect on the state."""


def steady_law(model: Model) -> SteadyLaw:
    """Returns the affine law for the steady input, in physical units."""

    def compute() -> SteadyLaw:
        inverse, null, _ = pinv_and_null_spaces(model.B)
        gain = model.u.scale[:, None] * (inverse @ (np.eye(model.n) - model.A)) / model.x.scale
        offset = model.u.centre - gain @ model.x.centre
        free = np.linalg.qr(null * model.u.scale[:, None])[0]
        onto_effective = np.eye(model.m) - free @ free.T
        return SteadyLaw(onto_effective @ gain, onto_effective @ offset, free)

    return model.cached("steady law", compute)


def steady_inputs(model: Model, states: Array) -> Array:
    """Returns the admissible inputs of least norm that hold the states, which must lie in X_s."""
    gain, offset, free = steady_law(model)
    inputs: Array = (gain @ np.atleast_2d(states).T + offset[:, None]).T
    if free.size:
        # An input outside U is shifted into U along the directions that have no effect.
        U = model.U
        size = model.u.scale.max()
        rows = U.H / model.u.scale @ free * size
        slack = U.h - model.u.to_scaled(inputs) @ U.H.T
        for row in np.flatnonzero(slack.min(axis=1, initial=0.0) < 0):
            for margin in (0.0, SET, NEAR_SETPOINT):
                shift = nearest_in(rows, slack[row] + margin, np.zeros(free.shape[1]))
                if shift is not None:
                    inputs[row] += free @ shift * size
                    break
    return inputs if states.ndim == 2 else inputs[0]


def checked_steady_inputs(model: Model, name: str, states: Array) -> Array:
    """Returns the steady inputs for rows of states that a user gave.

    If a state is not in X_s, the error calls that state `name`.
    """
    outside = np.flatnonzero(_distances(model, states) > NEAR_SETPOINT)
    if len(outside):
        row = outside[0]
        raise InvalidArgumentError(
            f"{name} {format_vector(states[row])} is not an admissible equilibrium: it lies "
            "outside plant.equilibria"
        )
    return model.region.admissible(steady_inputs(model, states))


def _distances(model: Model, states: Array) -> Array:
    """Returns, for each row of states, the most by which it breaks a condition of X_s.

    The result is in half-ranges.
    """
    scaled = model.x.to_scaled(states)
    if model.has_vertices:
        equilibria = model.equilibria
        units = row_norms(equilibria.H * box_axes(model.physical.X).scale / model.x.scale)
        return np.asarray(((scaled @ equilibria.H.T - equilibria.h) / units).max(axis=1))
    inputs = model.u.to_scaled(steady_inputs(model, states))
    change = np.abs(scaled @ model.A.T + inputs @ model.B.T - scaled)
    excess = scaled @ model.X.H.T - model.X.h, inputs @ model.U.H.T - model.U.h
    return np.asarray(np.hstack([change, *excess]).max(axis=1))


def equilibrium_with(model: Model, name: str, output: Array) -> Array:
    """Returns the whole state of the equilibrium with these outputs. An output of NaN is free.

    If there is no such equilibrium, the error calls the outputs `name`.
    """
    rows = np.pad(model.quantities.C, ((0, 0), (0, model.m)))
    pair = model.steady_states.matching_pair(name, rows, output, model.quantities.y_offset)
    return pair[: model.n]


def equilibrium_near(model: Model, output: Array, weights: Array | None = None) -> Array:
    """Returns the whole state of the equilibrium whose outputs are nearest to `output`.

    An output of NaN is free. The errors of the outputs are weighted by the matrix `weights`, or by
    default each error is divided by how far its output moves in a typical transition.
    """
    quantities = model.quantities
    steady_states = model.steady_states
    given = ~np.isnan(output)
    rows = np.pad(quantities.C[given], ((0, 0), (0, model.m)))
    wanted = (output - quantities.y_offset)[given]
    if (theta := steady_states.matching_theta(rows, wanted)) is None:
        weigh = np.diag(1 / model.motion.y[given])
        if weights is not None and weights[np.ix_(given, given)].any():
            weigh = matrix_root(weights[np.ix_(given, given)])
        theta = steady_states.nearest_theta(weigh @ rows, weigh @ wanted)
    return steady_states.pair(theta)[: model.n]


def as_outputs(name: str, value: Any, model: Model) -> tuple[Array, bool]:
    """Returns checked rows of outputs, and whether `value` was a single vector.

    An entry that is None or NaN marks a free output, and becomes NaN.
    """
    try:
        entries = np.array(value, dtype=object)
        free = np.vectorize(lambda entry: entry is None or entry != entry, [bool])(entries)
    except ValueError:  # The rows differ in length, which `as_rows` will report.
        entries = value
        free = np.zeros((), dtype=bool)
    numbers = np.where(free, 0.0, entries) if free.any() else value
    rows, single = as_rows(name, numbers, len(model.quantities.C))
    rows[np.broadcast_to(free, rows.shape)] = np.nan
    if np.isnan(rows).all(axis=1).any():
        raise InvalidArgumentError(f"{name} leaves every output free")
    return rows, single


def to_whole_states(model: Model, shown: Array) -> Array:
    """Returns the whole state for each row of the user's states, as at the start of an episode.

    Past inputs have their values at the operating point. For a transfer matrix, the rows are
    outputs, and all other states are those of the equilibrium nearest to these outputs.
    """
    quantities = model.quantities
    if quantities.x_labels:
        whole = np.tile(quantities.operating_state, (len(shown), 1))
    else:
        whole = np.array([equilibrium_near(model, row) for row in shown]).reshape(-1, model.n)
    return np.hstack([shown, whole[:, quantities.shown :]])


def as_states(name: str, value: Any, model: Model) -> tuple[Array, bool]:
    """Returns checked rows of whole states, and whether `value` was a single vector.

    `value` may hold only the user's states, or whole states as an observation has them.
    """
    shown = model.quantities.shown
    if shown == model.n or as_array(name, value).shape[-1:] == (model.n,):
        return as_rows(name, value, model.n)
    rows, single = as_rows(name, value, shown)
    return to_whole_states(model, rows), single


class NearestEquilibrium:
    """Maps setpoints to the nearest admissible equilibria, in the norm of the weight T."""

    def __init__(self, model: Model, T: Array, share: float = 1.0) -> None:
        """Takes the weight `T` in scaled coordinates, and a factor `share` that shrinks X_s.

        X_s is shrunk toward the central equilibrium.
        """
        self._model = model
        self._share = share
        self._weigh = matrix_root(T) / np.abs(matrix_root(T)).max()

    def __call__(self, setpoints: Array) -> Array:
        """Returns the nearest equilibrium for one setpoint, or for each row of setpoints."""
        model = self._model
        found = np.array(setpoints, ndmin=2)
        scaled = model.x.to_scaled(found)
        outside = _distances(model, model.x.to_physical(scaled / self._share)) > SET
        for row in np.flatnonzero(outside):
            found[row] = model.x.to_physical(self._nearest(scaled[row]))
        return found.reshape(setpoints.shape)

    def _nearest(self, scaled: Array) -> Array:
        """Returns the nearest equilibrium for one setpoint. Both are in scaled coordinates."""
        model = self._model
        weigh = self._weigh
        if not model.has_vertices:
            M = np.vstack([model.Mx, model.Mu])
            origin = np.zeros(model.n + model.m)
            units = np.ones(model.n + model.m)
            steady_states = SteadyStates(
                origin, units, M, model.theta_H, self._share * model.theta_h
            )
            theta = steady_states.nearest_theta(
                np.pad(weigh, ((0, 0), (0, model.m))), weigh @ scaled
            )
            return model.Mx @ theta
        equilibria = model.equilibria
        nearest = nearest_in(
            equilibria.H @ np.linalg.inv(weigh), equilibria.h * self._share, weigh @ scaled
        )
        if nearest is None:
            raise NumericalError("could not find the equilibrium nearest to a setpoint")
        return np.asarray(np.linalg.solve(weigh, nearest))
