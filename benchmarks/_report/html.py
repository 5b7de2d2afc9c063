"""The HTML report: one file, without scripts or links. Its layout is `report.html.jinja`."""

import base64
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..._core.files import write_text
from ..._core.text import printable
from ...envs._rendering import TimeAxis
from ...envs._task import script
from ...sets._reachable import domain_of
from .._scoring import BAD_ACTION, CRASH, ERROR, OUTSIDE, TIMEOUT, VIOLATED, Score
from .._study import (
    LATEX_FILE,
    MARKDOWN_FILE,
    REPORT_FILE,
    TIMED_CALLS,
    EnvRun,
    Summary,
    Worst,
    provenance,
)
from .captions import caption, foresight_note, legend, notes
from .chart import score_chart
from .figures import as_svg, line_style, outputs, plane, time_series
from .overview import NOTE, Overview
from .sweep import sweep_figure
from .tables import report_tables

_ENDINGS = {
    VIOLATED: "violated X",
    OUTSIDE: "outside its domain",
    ERROR: "raised",
    BAD_ACTION: "invalid action",
}
"""The words for each outcome with which an episode can fail at a known step."""


def write_report(
    out: Path, settings: dict[str, Any], env_runs: Sequence[EnvRun], summaries: Sequence[Summary]
) -> None:
    """Write report.html, and its main table as table.md and table.tex, into the folder `out`."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    templates.filters["base64"] = lambda svg: base64.b64encode(svg.encode()).decode()
    sections = [
        (summary, report_tables(summary), _first_episode(env_run) if env_run.entries else None)
        for env_run, summary in zip(env_runs, summaries, strict=True)
    ]
    overview = Overview.of(summaries)
    page = templates.get_template("report.html.jinja").render(
        provenance(),
        sections=sections,
        overview=overview,
        note=NOTE,
        chart=as_svg(score_chart(summaries)),
        sweeps=_sweeps(env_runs, summaries),
        seed=settings["seed"],
        legend=legend(summaries),
        caption=caption,
        foresight=foresight_note,
        notes=notes,
        timed_calls=TIMED_CALLS,
    )
    write_text(out / REPORT_FILE, page + "\n")
    write_text(out / MARKDOWN_FILE, overview.markdown())
    write_text(out / LATEX_FILE, overview.latex())


def _sweeps(env_runs: Sequence[EnvRun], summaries: Sequence[Summary]) -> list[tuple[str, str, str]]:
    """Return the environment's name, the swept key and an SVG picture for each sweep.

    A sweep runs one environment at several values of one key of `uncertainty`, such as `load`.
    """
    groups: dict[tuple[str, str], list[Summary]] = {}
    for env_run, summary in zip(env_runs, summaries, strict=True):
        if env_run.choice.sweep is not None:
            groups.setdefault(env_run.choice.sweep, []).append(summary)
    return [(name, key, as_svg(sweep_figure(key, group))) for (name, key), group in groups.items()]


def _first_episode(env_run: EnvRun) -> dict[str, Any]:
    """Return the pictures and captions that the HTML template shows for one environment.

    Each policy has a picture of its first and its worst episode. One further picture shows the
    first episode of all policies over time.
    """
    task = env_run.choice.task
    steps = env_run.choice.steps
    layers = domain_of(task.model).layers(task.horizon) if task.n == 2 else ()
    time = TimeAxis.of(task.plant)
    if layers:
        draw = partial(plane, task.plant, layers)
    else:
        draw = partial(outputs, task.model, steps=steps, time=time)
    runs = []
    traces = []
    for index, entry in enumerate(env_run.entries):
        score, trace = entry.profile.first
        pictures = [(f"the first: {_ending(score)}", draw(score, trace))]
        if entry.worst is not None:
            pictures.append((_worst_caption(entry.worst), draw(*entry.worst.replay)))
        runs.append(
            {
                "name": entry.policy.label,
                "ending": _ending(score),
                "style": line_style(index),
                "failed": score.failure,
                "pictures": pictures,
            }
        )
        traces.append(trace)
    setpoints = script(task, env_run.seeds[0], steps)[1]
    return {
        "runs": runs,
        "planar": bool(layers),
        "series": as_svg(time_series(task.model, setpoints, traces, time)),
    }


def _worst_caption(worst: Worst) -> str:
    """Return the caption for the picture of a policy's worst episode.

    The picture comes from playing the episode again. If that replay ended differently from the
    scored episode, the caption gives both endings.
    """
    scored = _ending(worst.score)
    replayed = _ending(worst.replay[0])
    text = f"the worst, number {worst.episode}: {scored}"
    return text if replayed == scored else f"{text}. Played again, as drawn: {replayed}"


def _ending(score: Score) -> str:
    """Return a few words on how an episode ended."""
    if not score.failure:
        return f"Φ = {score.phi:#.3g}"
    if score.outcome == VIOLATED and score.cost > 1:
        return f"Φ = {score.phi:#.3g}, with a cost of {score.cost}"
    if score.outcome in (TIMEOUT, CRASH):
        return score.message
    return f"{_ENDINGS[score.outcome]} at step {score.steps}"
