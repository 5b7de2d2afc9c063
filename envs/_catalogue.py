"""The plants behind the registered environments."""

import logging
import math
from functools import cache
from pathlib import Path
from typing import Any

from .._core.checks import as_choice
from .._core.files import read_table
from .._core.limits import MAX_HORIZON
from ..sets import Plant, Polytope
from ..sets._plant import Model, described, model_of, trust_bounds
from ..sets._reachable import usual_horizon
from ..sets._statement import PathLike, Problem, problem_of, read_plant_file
from ._nonlinear import PHYSICS, linearised
from ._registry import OUTPUT_SETTINGS, SETTINGS

__all__ = ["catalogue_file", "file_settings", "named_plant"]

# Anderson, D'Jorge, González, Ferramosca and Actis (2018), Section 6: A, B, and the half-ranges
# of X and U. Its figures come from the transpose of the double integrator's printed B.
_PAPER: dict[str, tuple[Any, ...]] = {
    "DoubleIntegrator": ([[1, 1], [0, 1]], [[0, 0.5], [1, 0.5]], [5, 1], [0.05, 0.05]),
    "DoubleIntegratorTransposed": ([[1, 1], [0, 1]], [[0, 1], [0.5, 0.5]], [5, 1], [0.05, 0.05]),
    "LimonUnstable": ([[1.2775, -1.3499], [1, 0]], [[0], [1]], [5, 5], [1]),
}


def catalogue_file(name: str) -> Problem | None:
    """The file behind a name. The paper's plants and the nonlinear ones have none."""
    if as_choice("plant", name, (*SETTINGS, *OUTPUT_SETTINGS, *PHYSICS)) in _PAPER | PHYSICS:
        return None
    folder, base = Path(__file__).with_name("plants"), name.removesuffix("Output")
    if base == name:
        return read_plant_file(folder / f"{name}.toml")
    changes = read_table(folder / "outputs.toml")[base]
    notes = {"version": 2, "name": name, "chosen_here": "all bounds and ranges"}
    return problem_of(read_table(folder / f"{base}.toml") | changes | notes)


@cache
def named_plant(name: str) -> Plant:
    """One object per name, so that its sets are computed once per process."""
    if name in PHYSICS:
        return linearised(name)
    if (file := catalogue_file(name)) is not None:
        plant = described(file)
    else:
        A, B, *ranges = _PAPER[name]
        X, U = (Polytope.from_bounds([-bound for bound in half], half) for half in ranges)
        plant = Plant(A, B, X, U, C=[1, 0])
    trust_bounds(model_of(plant).task)
    return plant


def usual_episodes(model: Model) -> dict[str, Any]:
    """For a stated problem: episodes of a few moves, with setpoints that outlast a move."""
    if not model.task.is_stated:
        return {}
    steps = model.task.motion.steps
    return {
        "episode_steps": min(max(50 * math.ceil(steps / 25), 100), 1000),
        "switch_probability": float(f"{min(0.02, 1 / steps):.1g}"),
    }


def file_settings(path: PathLike) -> dict[str, Any]:
    """The arguments for `gym.make` that turn `Linear-v0` into the environment of a plant file."""
    file = read_plant_file(path)
    model = model_of(plant := described(file))
    settings: dict[str, Any] = {
        "plant": plant,
        "scaled_error": True,
        **usual_episodes(model),
        **file.settings,
    }
    asked = settings.get("horizon", MAX_HORIZON)
    if asked < model.moving_horizon and asked < usual_horizon(model):
        settings["horizon"] = usual_horizon(model)
        logging.getLogger("setpoint_gym").warning(
            "%s: horizon %d is too short to move this plant between equilibria, so it is "
            "lengthened to %d", file.path, asked, settings["horizon"],
        )  # fmt: skip
    if "episode_steps" in settings:
        settings["max_episode_steps"] = settings["episode_steps"]
    return settings
