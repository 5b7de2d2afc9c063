"""The text that `inspect` prints about a plant."""

from collections.abc import Iterator

import numpy as np

from ..._core.checks import Array
from ..._core.limits import MAX_LONG_PATH_STEPS
from ..._core.linalg import spectral_radius
from ..._core.text import distinguishing_digits, markdown_table
from ..._core.tolerances import RANK, STABLE
from ...envs._task import Task
from ...sets import SetSequence
from ...sets._plant import Model, model_of, setpoint_ranges, start_range
from ...sets._reachable import domain_of, layer_indices
from ...sets._statement import Problem
from .inspection import HORIZONS, SETTLED, TRANSITIONS, Inspection

_MOST_ROWS = 12
"""A table with more layers than this is shortened to its first rows and its last row."""


def sections(name: str, file: Problem | None, inspection: Inspection) -> Iterator[str]:
    """Yield the sections that `inspect` prints one by one, because the later ones can be slow."""
    if inspection.task.model.has_ranges:
        yield "\n".join(_stated(name, file, inspection.task))
    else:
        yield "\n".join(_plant(name, file, inspection))
        yield "\n".join(_layers(inspection))
        yield "\n".join(_horizon(inspection))
    yield "\n".join(_observation(inspection.task))


def _heading(name: str, file: Problem | None, task: Task) -> Iterator[str]:
    """Yield the plant's name and sizes, and the notes of its file."""
    quantities = task.model.quantities
    notes = file.notes if file else {}
    counts = {
        "state": len(quantities.x_labels),
        "input": task.m,
        "output": len(quantities.y_labels),
        "measured disturbance": len(quantities.disturbances.operating_disturbance)
        if quantities.disturbances
        else 0,
    }
    sizes = [_counted(count, word) for word, count in counts.items() if count]
    if file and file.dt:
        sizes.append(f"period {file.dt:g} {notes.get('time_unit', '')}".strip())
    yield f"{notes.get('name', name)}: {', '.join(sizes)}"
    for key in ("description", "source", "chosen_here"):
        if key in notes:
            yield f"{key.replace('_', ' ').capitalize()}: {notes[key]}"


def _open_loop(model: Model) -> str:
    """Return a line on the stability of the plant without control."""
    radius = spectral_radius(model.A)
    # The tolerance is a square root, because a rounding error ε moves a double eigenvalue by √ε.
    if abs(radius - 1) <= STABLE**0.5:
        kind = "marginal"
    elif radius < 1:
        kind = "stable"
    else:
        kind = "unstable"
    return f"Open loop: {kind}, spectral radius {radius:.5g}"


def _episodes(task: Task) -> str:
    scaled = "scaled by the ranges" if task.index.scaled_error else "in physical units"
    return (
        f"Episodes: {task.episode_steps} steps, switch probability {task.switch_probability:g}, "
        f"Φ {'is the output index' if task.index.on_moves else scaled}"
    )


def _ranges_table(model: Model) -> str:
    """Return a table of the bounds and the ranges of each state, output and input."""
    quantities = model.quantities
    rows = [["", "bounds", "range", "of"]]
    for label, series, span in zip(
        quantities.x_labels, model.series, start_range(model).T, strict=False
    ):
        bounds = _bounds(series.lower, series.upper)
        rows.append([str(label), bounds, _span(span), "starts (x_range)"])
    by_symbol = {series.symbol: series for series in model.series}
    for index, (label, span) in enumerate(
        zip(quantities.y_labels, setpoint_ranges(model).T, strict=False)
    ):
        # An output that equals a state has no series of its own.
        own = by_symbol.get(f"y{index + 1}")
        bounds = _bounds(own.lower, own.upper) if own else _as_its_state(model, index)
        kind = "setpoints (y_range)" if quantities.tracked[index] else "free"
        span = np.where(np.abs(span) > RANK * model.motion.y[index], span, 0.0)
        rows.append([str(label), bounds, _span(span), kind])
    actions = model.region.inputs.to_physical(np.array([[-1.0], [1.0]]))
    for label, limits, span in zip(
        quantities.u_labels, model.physical.U.bounds.T, actions.T, strict=True
    ):
        rows.append([str(label), _bounds(*limits), _span(span), "actions (u_range)"])
    return markdown_table(rows)


def _as_its_state(model: Model, output: int) -> str:
    """Return words that name the state which equals the output with this index, or else a dash."""
    quantities = model.quantities
    for label, row in zip(quantities.x_labels, np.eye(model.n), strict=False):
        if (quantities.C[output] == row).all() and not quantities.y_offset[output]:
            return f"as the state {label.name}"
    return "–"


def _observation(task: Task) -> Iterator[str]:
    """Yield lines that say what each slice of an observation holds."""
    quantities = task.model.quantities
    size = task.sensor.size // 2
    if task.observe == "output":
        labels = quantities.y_labels or quantities.x_labels
        past = 0
    else:
        labels = quantities.shown_labels
        past = len(quantities.past)
    parts = [
        (len(labels), ", ".join(label.name for label in labels)),
        (size - len(labels) - past, "internal states of the plant"),
        (past, "past inputs"),
        (size, f"the setpoint of [0:{size}]"),
        (size * task.preview, f"the setpoints of the next {_counted(task.preview, 'step')}"),
    ]
    yield f"Observation: {sum(count for count, _ in parts)} numbers"
    start = 0
    for count, meaning in parts:
        if count:
            yield f"  [{start}:{start + count}] {meaning}"
            start += count


def _stated(name: str, file: Problem | None, task: Task) -> Iterator[str]:
    """Yield the whole description of a plant whose ranges do not come from its bounds."""
    model = task.model
    quantities = model.quantities
    yield from _heading(name, file, task)
    yield f"\n{_ranges_table(model)}\n"
    listed = [each.row.tolist() for each in model.series]
    bounds = quantities.bounds(model.physical.X)
    others = [str(bound) for bound in bounds if bound.row.tolist() not in listed]
    if others:
        yield f"Further bounds: {', '.join(others)}"
    if inside := model.n - quantities.shown:
        past = len(quantities.past)
        yield f"Kept inside: {_counted(inside, 'state')}, {past} of them past inputs"
    yield _open_loop(model)
    if not model.controllable:
        reached = f"{max(model.ranks, default=0)} of {model.n} dimensions"
        yield f"Stabilisable: the inputs reach {reached}, and the rest decays"
    duration = _counted(model.motion.steps, "step")
    yield f"An LQR that about keeps to the bounds makes a transition in {duration}"
    yield from _controllers(task)
    yield _episodes(task)


def _controllers(task: Task) -> Iterator[str]:
    """Yield lines on the controllers' default motion, their horizon and the kind of layers.

    The motion follows from the whole range of the plant, and not from the ranges of the task.
    """
    model = model_of(task.plant)
    quantities = model.quantities
    motion = model.motion
    labels = (quantities.y_labels or quantities.x_labels) + quantities.u_labels
    sizes = zip(labels, np.r_[motion.y, motion.u], strict=True)
    changes = ", ".join(f"{label} by {size:.4g}" for label, size in sizes)
    duration = _counted(motion.steps, "step")
    yield f"Controllers are made for transitions of {changes}, in {duration}"
    yield f"Horizon in use: {task.horizon}"
    if domain_of(model).representation == "explicit":
        yield "Layers: explicit"
    else:
        yield f"Layers: implicit, on paths of up to {MAX_LONG_PATH_STEPS} steps"


def _bounds(lower: float, upper: float) -> str:
    if np.isfinite([lower, upper]).all():
        return _span(np.array([lower, upper]))
    if np.isfinite(lower):
        return f"≥ {lower:.10g}"
    return f"≤ {upper:.10g}" if np.isfinite(upper) else "none"


def _plant(name: str, file: Problem | None, inspection: Inspection) -> Iterator[str]:
    """Yield the lines on the bounds, the equilibria and the dynamics of a plant."""
    task = inspection.task
    plant = task.plant
    yield from _heading(name, file, task)
    equilibria = plant.equilibria
    model = task.model
    assert model.theta_vertices is not None
    steady_inputs = model.u.to_physical(model.theta_vertices @ model.Mu.T)
    rows = [["", "bounds", "at equilibrium"]]
    for labels, region, steady_values in (
        (inspection.state_labels, plant.state_set, equilibria.vertices),
        (inspection.input_labels, plant.input_set, steady_inputs),
    ):
        for label, bounds, values in zip(labels, region.bounds.T, steady_values.T, strict=True):
            values = np.where(np.abs(values) > RANK * np.ptp(bounds), values, 0.0)
            rows.append([label, _span(bounds), _span(values)])
    yield f"\n{markdown_table(rows)}\n"

    yield _open_loop(model)
    spans = ", ".join(map(str, model.ranks))
    yield f"Controllable in {_counted(len(model.ranks), 'step')}; dimensions spanned: {spans}"
    corners = _counted(len(equilibria.vertices), "vertex", "vertices")
    yield f"X_s: dimension {equilibria.affine_dimension}, {corners}"


def _layers(inspection: Inspection) -> Iterator[str]:
    """Yield the lines on the layers, with their volumes or with their shares of the starts."""
    horizon = inspection.task.horizon
    sets = inspection.sets
    if sets is not None:
        yield from _explicit_layers(inspection, sets)
        return
    yield f"Layers with N = {horizon}: implicit, so the domain is an inner approximation of S_∞"
    depths = inspection.depths
    rows = [["set", f"share of {len(depths)} starts"]]
    for steps in np.unique(depths[depths > 0]).tolist():
        rows.append([f"S_{steps}", f"{((depths > 0) & (depths <= steps)).mean():.1%}"])
    yield f"\n{markdown_table(rows)}"


def _explicit_layers(inspection: Inspection, sets: SetSequence) -> Iterator[str]:
    horizon = inspection.task.horizon
    plant = inspection.task.plant
    ending = "exact: S_∞ is" if sets.status == "exact" else "within tolerance: S_∞ is just beyond"
    yield f"Layers with N = {horizon}: explicit and {ending} S_{len(sets) - 1}"
    rows = [["layer", "set", "vertices", "volume, of X's"]]
    indices = layer_indices(len(sets), horizon)
    for layer, index in enumerate(indices):
        if layer < _MOST_ROWS - 2 or layer == len(indices) - 1 or len(indices) <= _MOST_ROWS:
            share = 100 * sets[index].volume / plant.state_set.volume
            rows.append([str(layer), f"S_{index}", str(len(sets[index].vertices)), f"{share:.4g}%"])
        elif layer == _MOST_ROWS - 2:
            rows.append(["…", "", "", ""])
    yield f"\n{markdown_table(rows)}\n"
    if not isinstance(controller := inspection.controller, str):
        verdict = "holds" if controller.contractive else "fails; the layered MPC converges anyway"
        yield f"The paper's condition S_N ⊂ int S_(N+1) {verdict}"


def _horizon(inspection: Inspection) -> Iterator[str]:
    """Yield the lines on how long a transition takes, and on the episodes."""
    task = inspection.task
    useful = inspection.useful_horizon
    if useful is None:
        yield f"Shortest useful horizon: none up to {max(*HORIZONS, task.horizon)}"
    else:
        horizon, steps = useful
        duration = _counted(steps, "step")
        yield f"Shortest useful horizon: {horizon}, with a transition of {duration}"
    if inspection.transition_steps is None:
        duration = f"over {inspection.transition_limit} steps"
    else:
        duration = _counted(inspection.transition_steps, "step")
    yield f"Horizon in use: {task.horizon}, with a transition of {duration}"
    yield (
        f"  (the median of {TRANSITIONS} between random setpoints, "
        f"to {SETTLED:.0%} of the half-ranges)"
    )
    yield _episodes(task)


def _span(values: Array) -> str:
    """Return "lowest to highest", or a single number if the two ends look the same."""
    ends = np.array([values.min(), values.max()])
    return " to ".join(
        dict.fromkeys(f"{end + 0:.{distinguishing_digits(ends, 4)}g}" for end in ends)
    )


def _counted(count: int, singular: str, plural: str | None = None) -> str:
    if count == 1:
        return f"{count} {singular}"
    return f"{count} {plural or singular + 's'}"
