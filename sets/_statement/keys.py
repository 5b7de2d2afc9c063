"""The keys that each version of a plant file may have. See docs/reference/plant-files.md."""

from difflib import get_close_matches
from typing import Any

from ..._core.errors import InvalidArgumentError
from ..._core.text import short_repr
from .fields import whole_number
from .magnitudes import require_representable

VERSION = 2
"""The newest version of the file format that the package can read."""

NOTES = ("name", "description", "source", "chosen_here", "time_unit")
"""The keys that hold free text."""

SETTING_KEYS = (
    "Q", "R", "T", "horizon", "episode_steps", "switch_probability", "scaled_error", "index",
)  # fmt: skip
"""The keys that are arguments of the environment, and no part of the plant."""

_KEYS_OF_VERSION_1 = (
    *("version", "A", "B", "C", "D", "continuous", "dt"),
    *(f"{letter}_{part}" for letter in "xu" for part in ("min", "max", "H", "h", "names", "units")),
    *SETTING_KEYS[:-1],
    *NOTES,
)

_ADDED_IN_VERSION_2 = (
    *("y_min", "y_max", "y_names", "y_units", "du_min", "du_max", "transfer", "input_delay"),
    *("operating_point", "start", "start_output", "start_input", "setpoint"),
    *("x_range", "y_range", "u_range", "output_weights", "index"),
    *("E", "disturbance_transfer", "disturbance_delay"),
)
_ALL_KEYS = _KEYS_OF_VERSION_1 + _ADDED_IN_VERSION_2

_FOREIGN_NAMES = {
    "ts": "dt",
    "n": "horizon",
    "discrete": "continuous",
    "max_episode_steps": "episode_steps",
    "delay": "input_delay",
    "dead_time": "input_delay",
    "x0": "start",
    "reference": "setpoint",
    "qy": "output_weights",
}
"""Maps the names that other software uses, in lower case, to the keys of a plant file."""


def known_keys(table: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """Returns the table without its null values, and the version of its format.

    Raises an error if that version lacks one of the table's keys.
    """
    require_representable(table)
    version = 1 if table.get("version") is None else whole_number(table, "version")
    if version > VERSION:
        raise InvalidArgumentError(
            f"version is {table['version']}, but this setpoint-gym reads plant files up to "
            f"version {VERSION}; upgrade it"
        )
    for key, value in table.items():
        if key in _ADDED_IN_VERSION_2 and version == 1:
            raise InvalidArgumentError(f"{key} needs version = 2 in the file")
        if key not in _ALL_KEYS:
            raise InvalidArgumentError(f"unknown key {short_repr(key)}; {_hint(key, value)}")
    return {key: value for key, value in table.items() if value is not None}, version


def _hint(key: str, value: Any) -> str:
    """Returns advice on an unknown key.

    A known key is suggested only for a typing error or for a name that other software uses. A key
    with another meaning is never suggested.
    """
    spellings = {_normalised(known): known for known in _ALL_KEYS}
    spellings |= {_normalised(other): known for other, known in _FOREIGN_NAMES.items()}
    typed = _normalised(key[:40])
    if typed in ("xh", "uh"):  # each of these spellings matches two keys
        return f"did you mean {typed[0]}_H or {typed[0]}_h?"
    # A short key, or a key with other first letters, probably has another meaning. So does a key
    # to which the user has added a suffix.
    candidates = [
        known
        for known in spellings
        if len(known) > 5 and known[:2] == typed[:2] and not typed.startswith(known)
    ]
    if typed in spellings:
        return f"did you mean {spellings[typed]}?"
    if close := get_close_matches(typed, candidates, n=1, cutoff=0.85):
        return f"did you mean {spellings[close[0]]}?"
    if isinstance(value, dict):
        return "put its keys at the top level"
    return f"the keys are {', '.join(_ALL_KEYS)}"


def _normalised(key: str) -> str:
    """Returns the letters and digits of a key, in lower case."""
    return "".join(filter(str.isalnum, key.lower()))
