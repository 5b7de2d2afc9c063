"""`setpoint-gym inspect`: describe a plant and draw its sets."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import gymnasium as gym
import numpy as np

from ..envs._catalogue import catalogue_file
from ..envs._registry import file_settings
from ..envs._task import Task
from ..sets import InvalidArgumentError, SetSequence
from ..sets._checks import Array, as_count
from ..sets._controllable import layer_indices
from ..sets._plant_file import PlantFile, read_plant_file
from ..sets._tolerances import MAX_HORIZON, RANK, SET
from ._files import replacing
from ._inspection import HORIZONS, MOVES, SETTLED, Inspection
from ._markdown import markdown_table
from ._options import EnvChoice, printable, task_of

_PICTURES = (".png", ".pdf", ".svg")
_MAX_SAMPLES = 10_000
_MOST_ROWS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plant", metavar="FILE", help="a plant in TOML, JSON or .mat, or an environment's ID")
    add("--horizon", type=int, metavar="N", help="(default: the plant's)")
    add("--samples", type=int, default=300, metavar="N", help="starts to draw (default: 300)")
    add("--out", type=Path, metavar="PICTURE", help="PNG, PDF or SVG (default: NAME-sets.png)")


def run(args: argparse.Namespace) -> int:
    from ._inspection_figure import draw

    samples = as_count("--samples", args.samples, 2, _MAX_SAMPLES)
    if args.horizon is not None:
        as_count("--horizon", args.horizon, 1, MAX_HORIZON)
    if args.out is not None and (args.out.suffix.lower() not in _PICTURES or args.out.is_dir()):
        raise InvalidArgumentError(f"--out must be a file that ends in {', '.join(_PICTURES)}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        name, file, task = _load(args.plant, args.horizon)
        states = file.state_labels if file else tuple(f"x{i + 1}" for i in range(task.n))
        inputs = file.input_labels if file else tuple(f"u{i + 1}" for i in range(task.m))
        inspection = Inspection(task, states, inputs, samples)
        for section in (_plant(name, file, inspection), _layers(inspection), _horizon(inspection)):
            print(*section, sep="\n", end="\n\n", flush=True)
        concerns = inspection.concerns()
    concerns += dict.fromkeys(str(warning.message) for warning in caught)
    print("\n".join(f"Warning: {concern}" for concern in concerns) or "No warnings.")
    out = args.out or Path(f"{name}-sets.png")
    with replacing(out) as temporary:
        draw(inspection, name).savefig(temporary, dpi=120)
    print(f"Drew the sets in {out}")
    return 0


def _load(target: str, horizon: int | None) -> tuple[str, PlantFile | None, Task]:
    path, file = Path(target), None
    overrides = {} if horizon is None else {"horizon": horizon}
    if path.suffix or path.is_file():
        file, name = read_plant_file(path), printable(path.stem)
        choice = EnvChoice.of("Linear", file_settings(path) | overrides)
    else:
        choice = EnvChoice.of(target, overrides)
        spec = gym.spec(choice.env_id)
        name = spec.name
        if isinstance(plant := spec.kwargs.get("plant"), str):
            file = catalogue_file(plant)
    return name, file, task_of(choice.make())


def _plant(name: str, file: PlantFile | None, inspection: Inspection) -> Iterator[str]:
    task, plant, notes = inspection.task, inspection.task.plant, file.notes if file else {}
    sizes = [_counted(task.n, "state"), _counted(task.m, "input")]
    if plant.C is not None:
        sizes.append(_counted(len(plant.C), "output"))
    if file and file.dt:
        sizes.append(f"period {file.dt:g} {notes.get('time_unit', '')}".strip())
    yield f"{notes.get('name', name)}: {', '.join(sizes)}"
    for key in ("description", "source", "chosen_here"):
        if key in notes:
            yield f"{key.replace('_', ' ').capitalize()}: {notes[key]}"

    held, model = plant.equilibria, plant._scaled
    steady = model.u.outward(model.theta_vertices @ model.Mu.T)
    rows = [["", "bounds", "at rest"]]
    for labels, region, resting in (
        (inspection.state_labels, plant.state_set, held.vertices),
        (inspection.input_labels, plant.input_set, steady),
    ):
        for label, bounds, values in zip(labels, region.bounds.T, resting.T, strict=True):
            values = np.where(np.abs(values) > RANK * np.ptp(bounds), values, 0.0)
            rows.append([label, _span(bounds), _span(values)])
    yield f"\n{markdown_table(rows)}\n"

    radius = np.abs(np.linalg.eigvals(model.A)).max()
    # Rounding moves a k-fold eigenvalue by its k-th root.
    kind = (
        "stable" if radius < 1 - SET**0.5 else "unstable" if radius > 1 + SET**0.5 else "marginal"
    )
    yield f"Open loop: {kind}, spectral radius {radius:.5g}"
    spans = ", ".join(map(str, model.ranks))
    yield f"Controllable in {_counted(len(model.ranks), 'step')}; dimensions spanned: {spans}"
    corners = _counted(len(held.vertices), "vertex", "vertices")
    yield f"X_s: dimension {held.affine_dimension}, {corners}"


def _layers(inspection: Inspection) -> Iterator[str]:
    horizon, sets = inspection.task.horizon, inspection.sets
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
    horizon, plant = inspection.task.horizon, inspection.task.plant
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
    task, limit = inspection.task, inspection.move_limit
    if (useful := inspection.useful_horizon) is None:
        yield f"Shortest useful horizon: none up to {max(*HORIZONS, task.horizon)}"
    else:
        yield f"Shortest useful horizon: {useful[0]}, with a move of {_counted(useful[1], 'step')}"
    move = f"over {limit} steps" if inspection.move is None else _counted(inspection.move, "step")
    yield f"Horizon in use: {task.horizon}, with a move of {move}"
    yield f"  (the median of {MOVES} between random setpoints, to {SETTLED:.0%} of the half-ranges)"
    yield (
        f"Episodes: {task.episode_steps} steps, switch probability {task.switch_probability:g}, "
        f"Φ {'scaled by the ranges' if task.scaled_error else 'in physical units'}"
    )


def _span(values: Array) -> str:
    return " to ".join(dict.fromkeys(f"{value + 0:.4g}" for value in (values.min(), values.max())))


def _counted(count: int, one: str, several: str | None = None) -> str:
    return f"{count} {one if count == 1 else several or one + 's'}"
