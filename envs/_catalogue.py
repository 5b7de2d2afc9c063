"""The plants of the registered environments, and the default settings for a user's plant."""

import logging
import math
from functools import cache
from pathlib import Path
from typing import Any

from .._core.checks import as_choice
from .._core.errors import InvalidArgumentError
from .._core.files import read_table
from .._core.limits import MAX_HORIZON
from .._core.text import short_repr
from ..sets import Plant, Polytope
from ..sets._plant import Model, model_of, plant_from_problem, use_bounds_as_ranges
from ..sets._reachable import usual_horizon
from ..sets._statement import PathLike, Problem, problem_of, read_plant_file
from ._nonlinear import PHYSICS, linearised_plant
from ._registry import OUTPUT_SETTINGS, SETTINGS

__all__ = ["catalogue_file", "file_settings", "named_plant"]

DEFAULT_SWITCH_PROBABILITY = 0.02
"""With this probability of a switch at each step, a setpoint lasts 50 steps on average."""

# These are the plants in Section 6 of Anderson, D'Jorge, González, Ferramosca and Actis (2018).
# Each entry holds A, B, the half-ranges of X and the half-ranges of U. The paper's figures of the
# double integrator come from the transpose of the B that it prints, so both versions are here.
_PAPER: dict[str, tuple[Any, ...]] = {
    "DoubleIntegrator": ([[1, 1], [0, 1]], [[0, 0.5], [1, 0.5]], [5, 1], [0.05, 0.05]),
    "DoubleIntegratorTransposed": ([[1, 1], [0, 1]], [[0, 1], [0.5, 0.5]], [5, 1], [0.05, 0.05]),
    "LimonUnstable": ([[1.2775, -1.3499], [1, 0]], [[0], [1]], [5, 5], [1]),
}


def catalogue_file(name: str) -> Problem | None:
    """Read the file of the built-in plant with this name.

    Returns None for the paper's plants and for the nonlinear plants, which have no file.
    """
    if Path(name).suffix:
        raise InvalidArgumentError(
            f"plant must be a Plant or the name of a built-in plant, got {short_repr(name)}. For a "
            "plant file, pass Plant.from_file(path), or give the file an ID with register_plant"
        )
    as_choice("plant", name, (*SETTINGS, *OUTPUT_SETTINGS, *PHYSICS))
    if name in _PAPER or name in PHYSICS:
        return None
    folder = Path(__file__).with_name("plants")
    if not name.endswith("Output"):
        return read_plant_file(folder / f"{name}.toml")
    base = name.removesuffix("Output")
    changes = read_table(folder / "outputs.toml")[base]
    notes = {"version": 2, "name": name, "chosen_here": "all bounds and ranges"}
    return problem_of(read_table(folder / f"{base}.toml") | changes | notes)


@cache
def named_plant(name: str) -> Plant:
    """Return the built-in plant of this name. It is cached, so its sets are computed once."""
    if name in PHYSICS:
        return linearised_plant(name)
    if (file := catalogue_file(name)) is not None:
        plant = plant_from_problem(file)
    else:
        A, B, state_half_ranges, input_half_ranges = _PAPER[name]
        X = Polytope.from_bounds([-half for half in state_half_ranges], state_half_ranges)
        U = Polytope.from_bounds([-half for half in input_half_ranges], input_half_ranges)
        plant = Plant(A, B, X, U, C=[1, 0])
    use_bounds_as_ranges(model_of(plant).task)
    return plant


def usual_episodes(model: Model) -> dict[str, Any]:
    """Return defaults for `episode_steps` and `switch_probability` that suit the plant's speed.

    An episode lasts for at least two transitions, but stays between 100 and 1,000 steps. An average
    setpoint lasts about as long as a transition, or longer. The dict is empty if the task's ranges
    come from the bounds of X and U.
    """
    if not model.task.has_ranges:
        return {}
    transition_steps = model.task.motion.steps
    two_transitions = 50 * math.ceil(transition_steps / 25)  # rounded up to a multiple of 50
    probability = min(DEFAULT_SWITCH_PROBABILITY, 1 / transition_steps)
    return {
        "episode_steps": min(max(two_transitions, 100), 1000),
        "switch_probability": float(f"{probability:.1g}"),  # rounded to one significant digit
    }


def file_settings(path: PathLike) -> dict[str, Any]:
    """Return the arguments of `gym.make` that turn `Linear-v0` into a plant file's environment."""
    file = read_plant_file(path)
    plant = plant_from_problem(file)
    model = model_of(plant)
    settings: dict[str, Any] = {
        "plant": plant,
        "scaled_error": True,
        **usual_episodes(model),
        **file.settings,
    }
    asked_horizon = settings.get("horizon", MAX_HORIZON)
    if asked_horizon < model.shortest_horizon and asked_horizon < usual_horizon(model):
        settings["horizon"] = usual_horizon(model)
        logging.getLogger("setpoint_gym").warning(
            "%s: horizon %d is too short to move this plant between equilibria, so it is "
            "lengthened to %d", file.path, asked_horizon, settings["horizon"],
        )  # fmt: skip
    if "episode_steps" in settings:
        settings["max_episode_steps"] = settings["episode_steps"]
    return settings
