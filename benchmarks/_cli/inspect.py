"""The command `setpoint-gym inspect`, which describes a plant and draws its sets."""

import argparse
import warnings
from pathlib import Path

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError
from ..._core.files import atomic_write
from ..._core.limits import MAX_HORIZON
from ...controllers._mpc import NO_ROOM
from .._inspect import Inspection, draw_inspection, draw_stated, sections, small_ranges
from .options import file_or_id

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_MAX_SAMPLES = 10_000
"""The largest --samples."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = (
        "a plant file in TOML, JSON or MATLAB's .mat format, or the ID of an environment (required)"
    )
    add("plant", metavar="FILE", help=about)
    about = (
        "the horizon N that defines the layers (default: the horizon of the file or the ID, or "
        "else one that is chosen for the plant)"
    )
    add("--horizon", type=int, metavar="N", help=about)
    about = "the number of random starts that are drawn and examined (default: 300)"
    add("--samples", type=int, default=300, metavar="N", help=about)
    about = (
        "the file for the picture, which ends in .png, .pdf or .svg (default: NAME-sets.png, "
        "where NAME is the name of the plant file or of the ID)"
    )
    add("--out", type=Path, metavar="PICTURE", help=about)


def run(args: argparse.Namespace) -> int:
    samples = as_count("--samples", args.samples, 2, _MAX_SAMPLES)
    if args.horizon is not None:
        as_count("--horizon", args.horizon, 1, MAX_HORIZON)
    if args.out is not None and (
        args.out.suffix.lower() not in _PICTURE_SUFFIXES or args.out.is_dir()
    ):
        raise InvalidArgumentError(
            f"--out must be a file that ends in {', '.join(_PICTURE_SUFFIXES)}"
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        overrides = {} if args.horizon is None else {"horizon": args.horizon}
        choice, file = file_or_id(args.plant, overrides)
        name = choice.label
        inspection = Inspection(choice.task, samples)
        for section in sections(name, file, inspection):
            print(section, end="\n\n", flush=True)
        model = inspection.task.model
        if model.has_ranges:
            concerns = [] if model.has_room else [NO_ROOM]
            concerns += small_ranges(inspection.task.plant)
        else:
            concerns = inspection.concerns()
    concerns += dict.fromkeys(str(warning.message) for warning in caught)
    print("\n".join(f"Warning: {concern}" for concern in concerns) or "No warnings.")
    out = args.out or Path(f"{name}-sets.png")
    with atomic_write(out) as temporary:
        draw = draw_stated if model.has_ranges else draw_inspection
        draw(inspection, name).savefig(temporary, dpi=120)
    print(f"Drew the {'starts and setpoints' if model.has_ranges else 'sets'} in {out}")
    return 0
