"""Finds the saved `VecNormalize` that belongs to a saved model of Stable-Baselines3.

A `VecNormalize` holds the statistics, a mean and a variance, that normalise observations. With the
statistics of another model, or without its own, a model would get a wrong score.
"""

import pickle
import re
from pathlib import Path
from typing import Any, NamedTuple

from ...._core.errors import InvalidArgumentError
from ..scores import describe
from .last_observations import saved_together, seems_to_have_used, trained_on


class Statistics(NamedTuple):
    """The normalisation that was chosen for a saved RL model."""

    normaliser: Any
    """The `VecNormalize`, or None if the model gets raw observations."""
    remark: str | None
    """A sentence that tells the user what was chosen, or None if there is nothing to tell."""
    is_doubtful: bool
    """Whether the files do not prove that the choice is right."""


def statistics_files(path: Path) -> list[Path]:
    """Return the files near a saved RL model whose names suggest a saved `VecNormalize`."""
    others = [*sorted(path.parent.glob("*.pkl")), *sorted(path.parent.glob("*/vecnormalize.pkl"))]
    likely = [path.with_name(name) for name in _own_names(path)]
    likely += [
        file
        for file in others
        if file.name.startswith(_stem(path)) or re.search("norm|stats", file.name, re.IGNORECASE)
    ]
    return [file for file in dict.fromkeys(likely) if file.is_file()]


def statistics_of(path: Path, model: Any) -> Statistics:
    """Choose the `VecNormalize` of a saved RL model, or none if it takes raw observations.

    A `VecNormalize` that holds the model's last observation is taken first. Otherwise the model
    gets raw observations if it is known to have been trained on them. Any other choice is a guess.
    """
    fitting = _fitting(path, model)
    for file, normaliser in fitting.items():
        if saved_together(normaliser, model):
            remark = f"{path.name} is behind the VecNormalize of {file.name}"
            return Statistics(normaliser, remark, is_doubtful=False)

    if trained_on(model) == "raw":
        for file, normaliser in fitting.items():
            if file.name in _own_names(path) and normaliser.norm_obs:
                remark = f"{path.name} was trained on raw observations, so {file.name} is unused"
                return Statistics(None, remark, is_doubtful=False)
        return Statistics(None, None, is_doubtful=False)

    return Statistics(*_guess(path, model, fitting), is_doubtful=True)


def _guess(path: Path, model: Any, fitting: dict[Path, Any]) -> tuple[Any, str]:
    """Return a saved RL model's most likely `VecNormalize` or None, and a remark on that guess.

    `fitting` holds each `VecNormalize` nearby that has the model's observation space. A file that
    is named after the model comes first. If the model was surely trained behind a `VecNormalize`,
    the last resort is the only one in `fitting`.
    """
    named = [file for file in fitting if file.name in _own_names(path)]
    advice = f"save its own as {_own_names(path)[0]}"
    had_normaliser = trained_on(model) == "normalised" or any(
        seems_to_have_used(each, model) for each in fitting.values()
    )
    doubt = "does not tell whether it was trained behind VecNormalize"
    if named:
        chosen = f"{path.name} is behind the VecNormalize of {named[0].name}, by its name alone"
        if had_normaliser:
            return fitting[named[0]], f"{chosen}: nothing shows that the two were saved together"
        return fitting[named[0]], (
            f"{chosen}: the model {doubt}. If not, its Φ means nothing; remove that file"
        )
    if not had_normaliser:
        remark = f"{path.name} gets raw observations, and {doubt}. If so, its Φ means nothing; "
        unused = ", ".join(file.name for file in fitting)
        remark += advice
        if unused:
            remark += f". Not known to be its own: {unused}"
        return None, remark
    if len(fitting) != 1:
        raise InvalidArgumentError(
            f"{path.name} was trained behind VecNormalize, but no file beside it is known to "
            f"hold its statistics; {advice}"
        )
    ((file, normaliser),) = fitting.items()
    return normaliser, (
        f"{path.name} is behind the VecNormalize of {file.name}. That is a guess, since nothing "
        f"shows that the two were saved together; {advice}"
    )


def _fitting(path: Path, model: Any) -> dict[Path, Any]:
    """Return each `VecNormalize` near a saved RL model that has its observation space, by file."""
    found = {}
    for file in statistics_files(path):
        try:
            each = pickle.loads(file.read_bytes())
        except Exception as error:  # unpickling runs the user's code, which can raise anything
            if file.name in _own_names(path) or "norm" in file.name.lower():
                raise InvalidArgumentError(f"cannot load {file}: {describe(error)}") from error
            continue
        is_normaliser = any(kind.__name__ == "VecNormalize" for kind in type(each).__mro__)
        if is_normaliser and each.observation_space == model.observation_space:
            found[file] = each
    return found


def _own_names(path: Path) -> list[str]:
    """Return the usual file names for a saved RL model's `VecNormalize`, the best name first."""
    stem = _stem(path)
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem)
    return [f"{stem}_vecnormalize.pkl", f"{checkpoint}.pkl", f"{stem}.pkl"]


def _stem(path: Path) -> str:
    """Return the file name of a saved RL model without `.zip`.

    Other suffixes stay, because Stable-Baselines3 adds no `.zip` to a name that has a dot, such as
    `ppo_gamma0.95`.
    """
    return path.stem if path.suffix.lower() == ".zip" else path.name
