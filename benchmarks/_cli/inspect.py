"""`setpoint-gym inspect`: describe a plant and draw its sets."""

import argparse
import warnings
from pathlib import Path

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError
from ..._core.files import replacing
from ..._core.limits import MAX_HORIZON
from ...controllers._mpc import NO_ROOM
from .._inspect import Inspection, draw_inspection, draw_stated, sections, small_ranges
from .options import file_or_id

_PICTURES = (".png", ".pdf", ".svg")
_MAX_SAMPLES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plant", metavar="FILE", help="a plant in TOML, JSON or .mat, or an environment's ID")
    add("--horizon", type=int, metavar="N", help="(default: the plant's)")
    add("--samples", type=int, default=300, metavar="N", help="starts to draw (default: 300)")
    add("--out", type=Path, metavar="PICTURE", help="PNG, PDF or SVG (default: NAME-sets.png)")


def run(args: argparse.Namespace) -> int:
    samples = as_count("--samples", args.samples, 2, _MAX_SAMPLES)
    if args.horizon is not None:
        as_count("--horizon", args.horizon, 1, MAX_HORIZON)
    if args.out is not None and (args.out.suffix.lower() not in _PICTURES or args.out.is_dir()):
        raise InvalidArgumentError(f"--out must be a file that ends in {', '.join(_PICTURES)}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        choice, file = file_or_id(
            args.plant, {} if args.horizon is None else {"horizon": args.horizon}
        )
        name, inspection = choice.label, Inspection(choice.task, samples)
        for section in sections(name, file, inspection):
            print(section, end="\n\n", flush=True)
        model = inspection.task.model
        if model.is_stated:
            concerns = [NO_ROOM] * (not model.has_room) + list(small_ranges(inspection.task.plant))
        else:
            concerns = inspection.concerns()
    concerns += dict.fromkeys(str(warning.message) for warning in caught)
    print("\n".join(f"Warning: {concern}" for concern in concerns) or "No warnings.")
    out = args.out or Path(f"{name}-sets.png")
    with replacing(out) as temporary:
        draw = draw_stated if model.is_stated else draw_inspection
        draw(inspection, name).savefig(temporary, dpi=120)
    print(f"Drew the {'starts and setpoints' if model.is_stated else 'sets'} in {out}")
    return 0
