"""The data files of `bench`: every episode as CSV, and the settings and summaries as JSON."""

import csv
import json
import os
import platform
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..._core.files import atomic_write, json_safe, write_text
from ..._core.text import as_cell
from ..._version import versions
from .chunks import package_digest
from .runner import EnvRun
from .summary import Summary, member_name

FORMAT = "setpoint-gym bench"
VERSION = 1
"""The version of the format of results.json."""

FILES = "episodes.csv", "results.json", "report.html", "table.md", "table.tex"
EPISODES_FILE, RESULTS_FILE, REPORT_FILE, MARKDOWN_FILE, LATEX_FILE = FILES

_PACKAGES = ("gymnasium", "numpy", "scipy", "daqp")
"""The dependencies whose versions are stored with the results."""

_COLUMNS = (
    "environment", "policy", "agent", "episode", "reset_seed", "phi", "floor", "outcome", "steps",
    "message", "cost", "interventions",
)  # fmt: skip


def provenance() -> dict[str, Any]:
    """Return the versions of the software and a description of the machine."""
    return {
        "packages": versions(_PACKAGES),
        "package_digest": package_digest(),
        "machine": {
            "python": platform.python_version(),
            "platform": platform.platform(),
            "processor": _processor(),
            "cores": os.cpu_count(),
        },
    }


def write_data(
    out: Path, settings: dict[str, Any], env_runs: list[EnvRun], summaries: list[Summary]
) -> None:
    """Write results.json and episodes.csv into the folder `out`."""
    content = {"format": FORMAT, "version": VERSION, "settings": settings} | provenance()
    content["environments"] = [asdict(summary) for summary in summaries]
    write_text(out / RESULTS_FILE, json.dumps(json_safe(content), indent=1, allow_nan=False) + "\n")
    _write_episodes(out / EPISODES_FILE, env_runs)


def _write_episodes(path: Path, env_runs: Sequence[EnvRun]) -> None:
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        for env_run in env_runs:
            writer.writerows(_episode_rows(env_run))


def _episode_rows(env_run: EnvRun) -> Iterator[list[Any]]:
    """Yield the rows of episodes.csv for one environment, in the order of `_COLUMNS`."""
    floors = env_run.floors.tolist()
    for entry in env_run.entries:
        for member in entry.members:
            names = (env_run.choice.label, entry.policy.label, member_name(member))
            for episode, score in enumerate(member.scores):
                yield [
                    *map(as_cell, names),
                    episode,
                    env_run.seeds[episode],
                    score.phi,
                    floors[episode],
                    score.outcome,
                    score.steps,
                    as_cell(score.message),
                    score.cost,
                    score.interventions,
                ]


def _processor() -> str:
    """Return the name of the processor's model."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
