"""The flags --uncertainty and --observe, which change the true plant and what a policy sees."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym

from ..._core.errors import InvalidArgumentError
from .._scoring import EnvChoice


def add_uncertainty_arguments(add: Callable[..., Any]) -> None:
    about = (
        "make the true plant differ from the model, as in load=0.1 noise=0.01 mismatch=0.1 "
        "delay=1. In bench, one key may list several levels, and each level becomes an "
        "environment: mismatch=0,0.1,0.2 (default: the environment's own levels)"
    )
    add("--uncertainty", action="extend", nargs="+", metavar="KEY=LEVEL", help=about)
    about = "whether an observation shows the state or only the outputs (default: state)"
    add("--observe", choices=("state", "output"), help=about)


def with_uncertainty(choice: EnvChoice, args: argparse.Namespace) -> list[EnvChoice]:
    """Return the environment `choice` with --uncertainty and --observe applied.

    If a key of --uncertainty lists several values, the result has one environment for each value.
    """
    levels = _levels(args.uncertainty or [])
    swept = [key for key, values in levels.items() if len(values) > 1]
    if len(swept) > 1:
        raise InvalidArgumentError(f"--uncertainty can sweep one level, got {' and '.join(swept)}")
    fixed = {key: values[0] for key, values in levels.items()}
    if fixed:  # keys that --uncertainty does not give keep the environment's values
        fixed = gym.spec(choice.env_id).kwargs.get("uncertainty", {}) | fixed
    if not swept:
        return [_with_levels(choice, fixed, args.observe)]
    (key,) = swept
    return [
        replace(
            _with_levels(choice, fixed | {key: value}, args.observe),
            label=f"{choice.label} {key}={value:g}",
            sweep=(choice.label, key),
        )
        for value in levels[key]
    ]


def _with_levels(choice: EnvChoice, levels: dict[str, float], observe: str | None) -> EnvChoice:
    settings: dict[str, Any] = {}
    if levels:
        settings["uncertainty"] = levels
    if observe:
        settings["observe"] = observe
    return replace(choice, kwargs=choice.kwargs | settings, record=choice.record | settings)


def _levels(texts: list[str]) -> dict[str, list[float]]:
    """Return the sorted values of each key of --uncertainty, from texts like `mismatch=0,0.1`."""
    levels: dict[str, list[float]] = {}
    for text in texts:
        key, _, values = text.partition("=")
        as_level = int if key == "delay" else float
        try:
            numbers = [as_level(each) for each in values.split(",")]
        except ValueError:
            raise InvalidArgumentError(
                f"--uncertainty takes KEY=LEVEL, such as load=0.1 or delay=0,1,2, got {text!r}"
            ) from None
        if key in levels:
            raise InvalidArgumentError(f"--uncertainty gives {key} twice")
        levels[key] = sorted(set(numbers))
    return levels
