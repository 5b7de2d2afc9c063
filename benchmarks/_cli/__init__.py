"""The `setpoint-gym` command. Each of its commands reads flags, calls the rest, and prints."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from ..._core.errors import SetpointGymError
from ..._core.text import one_line
from ..._version import __version__

# Each has a module of its name here, with `add_arguments(parser)` and `run(args) -> exit status`.
_COMMANDS = {
    "simulate": "run one plant from its start to its setpoint, and plot that",
    "bench": "compare policies on the index Φ",
    "stress": "search for avoidable failures of a policy, and map its domain of attraction",
    "train": "train an RL agent",
    "paper": "redraw the paper's figures and recompute its tables",
    "speed": "time the package beside its rivals",
    "inspect": "describe a plant and draw its sets",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Φ must not end a run in a narrow encoding
            stream.reconfigure(errors="replace")
    parser = _Parser(prog="setpoint-gym", description="Benchmarks for constrained tracking.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:
            module = import_module(f".{name}", __package__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(args.run(args))
    except (SetpointGymError, OSError) as error:
        print(f"setpoint-gym: error: {one_line(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("setpoint-gym: interrupted", file=sys.stderr)
        return 130


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"setpoint-gym: warning: {one_line(message)}", file=sys.stderr)
