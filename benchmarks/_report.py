"""The HTML report: one file, without scripts or links."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from ..envs._catalogue import catalogue_file
from ..sets._domain import explicit_sets
from ._files import write_text
from ._options import length_of, printable, task_of
from ._profile import TIMED_CALLS
from ._report_figures import colour, plane, time_series
from ._results import provenance
from ._rollout import BAD_ACTION, COMPLETED, ERROR, OUTSIDE, VIOLATION, Score
from ._runner import Contest
from ._summary import Summary
from ._tables import (
    LEGEND,
    NOTHING,
    Column,
    caption,
    cost_columns,
    decimals,
    duration,
    failure_columns,
    interval,
    notes,
    ratio,
    score_columns,
)

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>setpoint-gym benchmark</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #111827; background: white;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2.5rem 0 0; padding-top: 1rem; border-top: 2px solid #111827 }
h3 { margin: 1.5rem 0 .25rem; font-size: 1.05rem }
p { margin: .4rem 0 }
.quiet { color: #4b5563; font-size: .92em }
.finding { font-weight: 600 }
.note { border-left: 3px solid #d97706; background: #fffbeb; padding: .2rem .6rem }
.scroll { overflow-x: auto; margin: .6rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap }
th:first-child { text-align: left; white-space: normal; min-width: 7rem; padding-left: 0 }
thead th { border-bottom: 1px solid #111827 }
tbody th { font-weight: 500 }
tbody tr { border-bottom: 1px solid #e5e7eb }
img { width: 100%; display: block }
figure { margin: 0 }
.planes { display: grid; gap: .8rem; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)) }
.key { display: inline-block; margin-right: 1rem }
.key i { display: inline-block; width: 1.4rem; height: 4px; margin: 0 .35rem .2rem 0 }
dt { font-weight: 600; margin-top: .4rem }
</style>
</head>
<body>
<h1>setpoint-gym benchmark</h1>"""

_METHOD = {
    "Φ": "The mean over an episode of ‖x − x*‖∞ + ‖u − u*‖∞. All policies meet the same starts, "
    "setpoints and disturbances.",
    "Floor": "The least Φ that any inputs can reach on an episode, knowing every setpoint and "
    "disturbance in advance. Φ/floor is the ratio of the means.",
    "Intervals": "Student's, over episodes. For a policy with several training seeds they also "
    "cover the choice of seed. A policy beats another if the interval of their difference lies "
    "below zero. They are not corrected for the number of comparisons.",
    "Times": f"Of about {TIMED_CALLS:,} single calls in closed loop. Offline is the time to build "
    "the policy on a plant whose sets are not yet computed; training is not included.",
    "Covers": "The share of the undisturbed environment's starts that lie in the policy's domain. "
    "Where the sets are explicit, that is its share of S_∞.",
}
_ENDINGS = {
    VIOLATION: "violated X",
    OUTSIDE: "outside its domain",
    ERROR: "raised",
    BAD_ACTION: "invalid action",
}


def write_report(
    path: Path, settings: dict[str, Any], contests: Sequence[Contest], summaries: Sequence[Summary]
) -> None:
    parts = [_HEAD, _tag("p", LEGEND, "quiet")]
    if len(summaries) > 1:
        parts += _overview(summaries)
    for contest, summary in zip(contests, summaries, strict=True):
        parts += _tables(summary)
        if contest.entries:
            parts += _figures(contest)
    parts += _method(settings)
    write_text(path, "\n".join([*parts, "</body>\n</html>\n"]))


def _overview(summaries: Sequence[Summary]) -> Iterator[str]:
    names = list(dict.fromkeys(each.name for summary in summaries for each in summary.policies))
    columns = []
    for summary in summaries:
        found, digits = {each.name: each.phi for each in summary.policies}, decimals(summary)
        cells = [interval(found.get(name), digits) for name in names]
        least = NOTHING if summary.floor is None else interval(summary.floor, digits)
        columns.append(Column(summary.name, [*cells, least]))
    yield _tag("h3", "Φ on each environment")
    yield _table([*names, "(floor)"], columns)


def _tables(summary: Summary) -> Iterator[str]:
    policies = summary.policies
    yield _tag("h2", summary.name)
    yield _tag("p", "; ".join(caption(summary)), "quiet")
    yield from (_tag("p", line, "finding") for line in summary.findings)
    if policies:
        names, scores = [each.name for each in policies], score_columns(summary)
        completed = [ratio(each.completed_over_floor) for each in policies]
        yield _table(names, [*scores, Column("Φ/floor if completed", completed)])
    yield from (_tag("p", line, "note") for line in notes(summary))
    if policies:
        costs = cost_columns(summary)
        costs.insert(2, Column("worst", [duration(each.seconds.worst_step) for each in policies]))
        horizons = Column("horizon", [str(each.horizon or NOTHING) for each in policies])
        yield _tag("h3", "Time per step, offline time and domain")
        yield _table(names, [horizons, *costs])
    agents = [(each, one) for each in policies if len(each.members) > 1 for one in each.members]
    if agents:
        phi = Column("Φ", [interval(one.phi, decimals(summary)) for _, one in agents])
        yield _tag("h3", "Each training seed")
        yield _table(
            [f"{each.name}, {one.name}" for each, one in agents],
            [phi, *failure_columns([one.failures for _, one in agents])],
        )


def _figures(contest: Contest) -> Iterator[str]:
    with contest.choice.make() as env:
        task, steps = task_of(env), length_of(env)
    plant = task.plant
    runs = [(entry.policy.label, *entry.profile.first) for entry in contest.entries]
    yield _tag("h3", "The first episode")
    if plant.n_states == 2 and (sets := explicit_sets(plant)) is not None:
        layers = sets.every(task.horizon)
        yield _tag(
            "p",
            "The state from its start (dot) to the setpoints (stars), over the layers: X_s is near "
            "black, S_N is the darkest blue, and grey is X outside S_∞. A cross marks a violation.",
            "quiet",
        )
        yield '<div class="planes">'
        for name, score, trace in runs:
            image = _image(plane(plant, layers, score, trace), f"Trajectory of {name}")
            yield f"<figure>{_tag('figcaption', f'{name}: {_ending(score)}')}{image}</figure>"
        yield "</div>"
        yield _tag("h3", "The first episode, step by step")
    yield _tag("p", "Dashed lines are setpoints, and dotted ones are bounds.", "quiet")
    symbols = [f"{s}{i + 1}" for s, size in (("x", task.n), ("u", task.m)) for i in range(size)]
    pairs = zip(symbols, contest.choice.components, strict=False)
    if named := [f"{symbol}: {name}" for symbol, name in pairs if name != symbol]:
        yield _tag("p", "; ".join(named), "quiet")
    keys = (
        f'<span class="key"><i style="background:{colour(index)}"></i>{_text(name)}'
        + ("" if score.outcome == COMPLETED else f" ({_ending(score)})")
        + "</span>"
        for index, (name, score, _) in enumerate(runs)
    )
    yield f"<p>{' '.join(keys)}</p>"
    setpoints = task.script(contest.seeds[0], steps)[1]
    known = env.spec and env.spec.kwargs.get("plant")
    file = catalogue_file(known) if isinstance(known, str) else None
    labels = () if file is None else file.state_labels + file.input_labels
    figure = time_series(plant, setpoints, [trace for *_, trace in runs], labels)
    yield _image(figure, "States and inputs by step")


def _method(settings: dict[str, Any]) -> Iterator[str]:
    facts = provenance()
    packages, machine = facts["packages"], facts["machine"]
    run = {
        "This run": f"Seed {settings['seed']}. "
        + ", ".join(f"{name} {version}" for name, version in packages.items())
        + f", Python {machine['python']}, on {machine['processor']}."
    }
    yield _tag("h2", "Method")
    terms = (_tag("dt", term) + _tag("dd", text) for term, text in (_METHOD | run).items())
    yield f"<dl>{''.join(terms)}</dl>"


def _ending(score: Score) -> str:
    if score.outcome == COMPLETED:
        return f"Φ = {score.phi:#.3g}"
    return f"{_ENDINGS[score.outcome]} at step {score.steps}"


def _table(names: Sequence[str], columns: Sequence[Column]) -> str:
    head = "".join(_tag("th", title) for title in ["policy", *(each.title for each in columns)])
    body = "\n".join(
        f"<tr>{_tag('th', name)}{''.join(_tag('td', cell) for cell in cells)}</tr>"
        for name, *cells in zip(names, *(each.cells for each in columns), strict=True)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _image(svg: str, description: str) -> str:
    data = base64.b64encode(svg.encode()).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{data}">'


def _tag(name: str, text: str, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{_text(text)}</{name}>"


def _text(text: str) -> str:
    return escape(printable(text))
