"""Plant files for the tests: a table in each format, and tables with odd values in them."""

import io
import json
import random
from copy import deepcopy

from problem_helpers import STATED
from scipy.io import savemat

CART = {
    "A": [[1.0, 0.5], [0.0, 1.0]],
    "B": [[0.125], [0.5]],
    "x_min": [-4.0, -4.0],
    "x_max": [3.0, 2.0],
    "u_min": [-1.0],
    "u_max": [1.0],
}
SUFFIXES = ("toml", "json", "mat")

_LAG = {"num": [1, 2], "den": [1, 3, 2.5], "delay": 1}
_SOUND = [
    CART,
    CART | {"continuous": True, "dt": 0.5, "C": [[1, 0]], "x_H": [[1, 1]], "x_h": [4]},
    {"version": 2, "continuous": False, "transfer": [[_LAG]], "u_min": -1, "u_max": 1},
    *({"version": 2} | problem for problem in STATED.values()),
]
_OPTIONAL = {
    **dict.fromkeys(("Q", "R", "T", "output_weights", "dt", "input_delay", "du_max"), 1),
    **dict.fromkeys(("horizon", "episode_steps", "x_max", "y_max", "u_max"), 30),
    **dict.fromkeys(("x_min", "y_min", "u_min", "du_min"), -30),
    **dict.fromkeys(("D", "start_input", "start_output", "setpoint", "switch_probability"), 0),
    **dict.fromkeys(("x_range", "y_range", "u_range"), (-1, 1)),
    **dict.fromkeys(("name", "time_unit", "u_names", "y_units"), "text"),
    "index": "output",
    "scaled_error": True,
    "operating_point": {"u": 1},
}
_FACTORS = [0, -1, *(10.0**power for power in (-320, -200, -100, -29, -15, -8, 8, 15, 29, 200))]
_ODD = [
    *(None, True, "", "1", "$\\frac$", "long " * 1000, [], [[]], [[[1]]], {}, {"num": 1}),
    *(float("nan"), float("inf"), -float("inf"), 1.7e308, 10**12, 2**64, 10**400, -(10**400)),
]


def encoded(table, suffix, **mat_options):
    if suffix == "mat":
        buffer = io.BytesIO()
        savemat(buffer, table, **mat_options)
        return buffer.getvalue()
    if suffix == "json":
        return json.dumps(table, indent=1, ensure_ascii=False).encode()
    return "".join(f"{key} = {_in_toml(value)}\n" for key, value in table.items()).encode()


def _in_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_in_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_in_toml, value)) + "]"
    if value is None:
        return "nan"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def odd_table(seed):
    """A sound problem in which one to three values, at any depth, are replaced or removed."""
    rng = random.Random(seed)
    table = rng.choice(_SOUND)
    added = rng.choice(list(_OPTIONAL))
    if "version" in table and rng.random() < 0.5:
        table = {added: _OPTIONAL[added]} | table
    table = json.loads(json.dumps(table))
    for _ in range(rng.choice([1, 1, 2, 3])):
        holder = table
        place = added if added in table and rng.random() < 0.5 else rng.choice(list(table))
        while isinstance(inner := holder[place], list | dict) and inner and rng.random() < 0.7:
            holder = inner
            place = rng.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        _spoil(holder, place, rng)
    return table


def _spoil(holder, place, rng):
    value = holder[place]
    kind = rng.choices(["scale", "replace", "repeat", "remove"], [10, 6, 2, 1])[0]
    if kind == "scale":
        holder[place] = _scaled(value, rng.choice(_FACTORS))
    elif kind == "replace":
        holder[place] = deepcopy(rng.choice(_ODD))
    elif kind == "repeat":
        items = value[:2] if isinstance(value, list) else [value]
        count = rng.choices([2, 30, 15_000], [4, 4, 1])[0] if len(repr(items)) < 200 else 2
        holder[place] = json.loads(json.dumps(items * count))
    else:
        del holder[place]


def _scaled(value, factor):
    if isinstance(value, list):
        return [_scaled(item, factor) for item in value]
    is_number = type(value) in (int, float) and abs(value) < 1e308
    return (value or 1) * factor if is_number else value
