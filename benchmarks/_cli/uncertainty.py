"""The flags that make an environment uncertain."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym

from ..._core.errors import InvalidArgumentError
from .._scoring import EnvChoice


def add_uncertainty_arguments(add: Callable[..., Any]) -> None:
    about = (
        "a true plant that differs from the model, such as load=0.1 noise=0.01 mismatch=0.1 "
        "delay=1. In bench, one may list levels to sweep: mismatch=0,0.1,0.2"
    )
    add("--uncertainty", action="extend", nargs="+", metavar="KEY=LEVEL", help=about)
    add("--observe", choices=("state", "output"), help="what policies are shown (default: state)")


def uncertain(choice: EnvChoice, args: argparse.Namespace) -> list[EnvChoice]:
    """The choice under the flags, once for each level of a sweep."""
    levels = _levels(args.uncertainty or [])
    if len(swept := [key for key, values in levels.items() if len(values) > 1]) > 1:
        raise InvalidArgumentError(f"--uncertainty can sweep one level, got {' and '.join(swept)}")
    fixed = {key: values[0] for key, values in levels.items()}
    if fixed:  # they change the levels that the ID has
        fixed = gym.spec(choice.env_id).kwargs.get("uncertainty", {}) | fixed
    variants = [
        (f" {key}={value:g}", fixed | {key: value}) for key in swept for value in levels[key]
    ]
    found = []
    for suffix, chosen in variants or [("", fixed)]:
        more = {
            key: value
            for key, value in (("uncertainty", chosen), ("observe", args.observe))
            if value
        }
        found.append(
            replace(
                choice,
                label=choice.label + suffix,
                kwargs=choice.kwargs | more,
                record=choice.record | more,
                sweep=(choice.label, swept[0]) if swept else None,
            )
        )
    return found


def _levels(texts: list[str]) -> dict[str, list[float]]:
    levels: dict[str, list[float]] = {}
    for text in texts:
        key, _, values = text.partition("=")
        try:
            numbers = [(int if key == "delay" else float)(each) for each in values.split(",")]
        except ValueError:
            raise InvalidArgumentError(
                f"--uncertainty takes KEY=LEVEL, such as load=0.1 or delay=0,1,2, got {text!r}"
            ) from None
        if key in levels:
            raise InvalidArgumentError(f"--uncertainty gives {key} twice")
        levels[key] = sorted(set(numbers))
    return levels
