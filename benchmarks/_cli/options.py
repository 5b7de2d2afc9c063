"""The flags that choose environments and policies, which several commands share."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from ..._core.checks import as_count, as_number
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_PREVIEW
from ..._core.text import printable
from ...envs._catalogue import catalogue_file, file_settings
from ...envs._registry import PAPER_IDS
from ...sets import Polytope
from ...sets._statement import Problem, read_plant_file
from .._scoring import LINEAR, EnvChoice, full_id, to_json_types
from .uncertainty import add_uncertainty_arguments, with_uncertainty


def add_policy_arguments(parser: argparse.ArgumentParser, names: Sequence[str], usual: str) -> None:
    """Add the flags that choose policies. `usual` describes the default of --policy."""
    add = parser.add_argument
    add_list = partial(add, action="extend", nargs="+")
    ours = ", ".join(names)
    about = (
        f"the policies to run. The package's policies are {ours}. Your own policy is "
        "module:Class, module:factory, a Stable-Baselines3 model.zip or the output of `train`, "
        f"and LABEL= before it gives it a name (default: {usual})"
    )
    add_list("--policy", default=[], metavar="POLICY", help=about)
    about = (
        "Gymnasium wrappers, as module:Class or module:function, to put around the environment "
        "of your own factories and Stable-Baselines3 models (default: none)"
    )
    add_list("--wrapper", default=[], metavar="WRAPPER", help=about)
    about = (
        "put every policy behind the safety filter. --filter alone means guarantee, which stops "
        "with an error if no filter with a guarantee can be built; best-effort then uses a filter "
        "without a guarantee (default: no filter)"
    )
    add("--filter", nargs="?", const="guarantee", choices=("guarantee", "best-effort"), help=about)


def with_filter(choice: EnvChoice, mode: str | None) -> EnvChoice:
    """Return the environment `choice` behind the safety filter, in the `mode` of --filter.

    A `mode` of None adds no filter. Raises an error if no filter can be built.
    """
    if mode is None:
        return choice
    choice = replace(choice, filtered=mode, record=choice.record | {"filter": mode})
    try:
        choice.to_play().close()
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"--filter on {choice.label}: {error}") from None
    return choice


def add_env_arguments(parser: argparse.ArgumentParser, usual: str = "none") -> None:
    """Add the flags that choose environments. `usual` describes the default of --env."""
    add = parser.add_argument_group("environments").add_argument
    add_list = partial(add, action="extend", nargs="+")
    about = (
        "the IDs of registered environments, such as DoubleIntegrator-v0 (default without "
        f"--plant: {usual})"
    )
    add_list("--env", metavar="ID", help=about)
    about = (
        "plant files in TOML, JSON or MATLAB's .mat format, each of which becomes an environment "
        "(default: none)"
    )
    add_list("--plant", type=Path, metavar="FILE", help=about)
    about = (
        "whether the setpoint switches during an episode, at the environment's own rate, or "
        "stays fixed (default: switching)"
    )
    add("--setpoints", choices=("switching", "fixed"), default="switching", help=about)
    about = "the number of steps in an episode (default: the environment's own length)"
    add("--episode-steps", type=int, metavar="N", help=about)
    about = (
        "whether Φ measures the states and inputs, or the outputs and input moves (default: the "
        "environment's own index, which is output under uncertainty)"
    )
    add("--index", choices=("state", "output"), help=about)
    about = (
        "whether a state outside X ends the episode, or only adds to the episode's cost "
        "(default: terminate)"
    )
    add("--on-violation", choices=("terminate", "continue"), help=about)
    about = (
        "the share of the episodes that begin near the edge of the recoverable set and have "
        "extreme setpoints (default: 0)"
    )
    add("--edge-share", type=float, metavar="SHARE", help=about)
    add_preview_argument(add)
    add_uncertainty_arguments(add)
    about = (
        "add a random disturbance to each state at each step, of up to this share of the state's "
        "half-range, such as 0.001 (default: 0)"
    )
    add("--disturbance", type=float, metavar="SHARE", help=about)
    about = (
        "whether the disturbance of --disturbance is drawn from its whole box or only from the "
        "box's corners (default: uniform)"
    )
    add("--disturbance-mode", choices=("uniform", "vertices"), help=about)


def add_preview_argument(add: Callable[..., Any]) -> None:
    about = "the number of coming steps whose setpoints an observation shows (default: 0)"
    add("--preview", type=int, metavar="K", help=about)


def preview_setting(args: argparse.Namespace) -> dict[str, int]:
    """Return the argument of `gym.make` for --preview, or no argument if there is no preview."""
    steps = as_count("--preview", args.preview or 0, 0, MAX_PREVIEW)
    return {"preview": steps} if steps else {}


def _shared_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `gym.make` that the flags give to every environment."""
    shared: dict[str, Any] = {**preview_setting(args)}
    if args.setpoints == "fixed":
        shared["switch_probability"] = 0.0
    if args.episode_steps is not None:
        steps = as_count("--episode-steps", args.episode_steps)
        shared["max_episode_steps"] = shared["episode_steps"] = steps
    if args.index is not None:
        shared["index"] = args.index
    if args.on_violation is not None:
        shared["on_violation"] = args.on_violation
    if as_number("--edge-share", args.edge_share or 0.0, 0.0, 1.0):
        shared["edge_share"] = args.edge_share
    return shared


def chosen_envs(args: argparse.Namespace, default: tuple[str, ...] = PAPER_IDS) -> list[EnvChoice]:
    """Return the environments that the flags name, or else those with the `default` IDs.

    Each environment is made once, so that a bad flag raises its error here.
    """
    shared = _shared_settings(args)
    share = as_number("--disturbance", args.disturbance or 0.0, 0.0, 1.0)
    if args.disturbance_mode is not None and args.disturbance is None:
        raise InvalidArgumentError("--disturbance-mode needs --disturbance SHARE")

    files = list(dict.fromkeys(args.plant or ()))
    names = args.env or (() if files else default)
    ids = list(dict.fromkeys(map(full_id, names)))
    if LINEAR in ids and not files:
        raise InvalidArgumentError("Linear-v0 has no plant of its own; give one with --plant FILE")
    choices = [
        replace(EnvChoice.of(env_id, shared), record={"id": env_id} | shared)
        for env_id in ids
        if env_id != LINEAR
    ]
    # A file's label is its stem, or its whole path if another environment has the same name.
    stems = [choice.label for choice in choices] + [path.stem for path in files]
    for path in files:
        label = printable(path.stem if stems.count(path.stem) == 1 else str(path))
        choice = EnvChoice.of(LINEAR, file_settings(path) | shared)
        choices.append(
            replace(choice, label=label, record={"id": LINEAR} | to_json_types(choice.kwargs))
        )
    choices = [each for choice in choices for each in with_uncertainty(choice, args)]
    if share:
        choices = [_disturbed(each, share, args.disturbance_mode or "uniform") for each in choices]
    for choice in choices:
        choice.make().close()
    return choices


def file_or_id(text: str, overrides: dict[str, Any]) -> tuple[EnvChoice, Problem | None]:
    """Return the environment that a path or an ID names, and its plant file if it has one."""
    path = Path(text)
    if path.suffix or path.is_file():
        choice = EnvChoice.of(LINEAR, file_settings(path) | overrides)
        return replace(choice, label=printable(path.stem)), read_plant_file(path)
    choice = EnvChoice.of(text, overrides)
    return replace(choice, label=gym.spec(choice.env_id).name), _file_in_catalogue(choice)


def _file_in_catalogue(choice: EnvChoice) -> Problem | None:
    plant = gym.spec(choice.env_id).kwargs.get("plant")
    return catalogue_file(plant) if isinstance(plant, str) else None


def _disturbed(choice: EnvChoice, share: float, mode: str) -> EnvChoice:
    """Return the environment `choice` with a box W of `share` times the states' half-ranges."""
    model = choice.task.model
    half_widths = share * model.region.states.scale
    half_widths[model.quantities.shown :] = 0.0  # states that the package adds are not disturbed
    box = Polytope.from_bounds(-half_widths, half_widths)
    return replace(
        choice,
        kwargs=choice.kwargs | {"disturbance": box, "disturbance_mode": mode},
        record=choice.record | {"disturbance": share, "disturbance_mode": mode},
    )
