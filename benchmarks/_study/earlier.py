"""Checks that protect the results which the output folder already holds.

Without `--overwrite`, only a run that gives the same results may replace them. The same command can
give other results, because defaults, tunings and the user's files change. So the settings are
compared before the episodes are played, and the scores are compared afterwards.
"""

import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from ..._core.errors import InvalidArgumentError
from ..._core.files import json_safe
from ..._core.text import printable
from .._policies import PolicyChoice
from .._scoring import EnvChoice, changed_keys, matches_stored
from .results import EPISODES_FILE, FILES, FORMAT, RESULTS_FILE, VERSION
from .summary import used_settings

_READ_ERRORS = OSError, ValueError, KeyError, TypeError, RecursionError, csv.Error
"""The errors from reading a file that is missing, damaged or not written by `bench`."""


class _Episode(NamedTuple):
    """The columns that identify a row of episodes.csv."""

    environment: str
    policy: str
    agent: str
    number: str


def require_same_setup(
    folder: Path,
    settings: dict[str, Any],
    choices: Sequence[EnvChoice],
    policies: Sequence[PolicyChoice],
) -> None:
    """Raise an error if the folder's results came from other settings or other policy files."""
    existing = [name for name in FILES if (folder / name).exists()]
    if not existing:
        return
    used = {choice.label: json_safe(used_settings(choice)) for choice in choices}
    try:
        stored = _results(folder)
        version = stored["version"]
        if version != VERSION:
            what = f"results of format version {version!r}, and this is version {VERSION}"
        else:
            changed = (
                _changed_flags(stored, settings)
                or list(_changed_defaults(stored, used))
                or list(_changed_files(stored, policies))
            )
            if not changed:
                return
            what = f"the results of a run that differs in its {' and '.join(changed)}"
    except _READ_ERRORS:
        name = RESULTS_FILE if RESULTS_FILE in existing else existing[0]
        what = f"a {name} that is not of this run"
    _refuse(folder, what, "choose another --out or add --overwrite")


def require_same_scores(folder: Path, new: Path) -> None:
    """Raise an error if the results in the folder `new` differ from those in `folder`."""
    if not (folder / RESULTS_FILE).exists():
        return
    scores = _scores(_results(new))
    episodes = dict(_episodes(new))
    try:
        changed = changed_keys(scores, _scores(_results(folder)))
        changed += [
            f"{episode.policy} on {episode.environment}"
            for episode, values in _episodes(folder)
            if not matches_stored(episodes.get(episode), values)
        ]
        if not changed:
            return
        what = f"other results for {changed[0]} than this run gave"
    except _READ_ERRORS:
        what = "results that cannot be read, and so cannot be compared with this run's"
    _refuse(
        folder,
        what,
        "they are untouched, and this run's episodes are kept too. Copy what you need, and repeat "
        "the command with --overwrite",
    )


def _refuse(folder: Path, what: str, advice: str) -> NoReturn:
    raise InvalidArgumentError(printable(f"{folder} holds {what}; {advice}"))


def _results(folder: Path) -> dict[str, Any]:
    """Return the content of the folder's results.json."""
    stored = dict(json.loads((folder / RESULTS_FILE).read_bytes()))
    if stored["format"] != FORMAT:
        raise ValueError("it is not of bench")
    return stored


def _changed_flags(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """Return the names of the `settings` of `bench` that differ from those in results.json."""
    earlier = dict(stored["settings"])
    return [key for key in settings | earlier if earlier.get(key) != json_safe(settings.get(key))]


def _changed_defaults(stored: dict[str, Any], used: dict[str, dict[str, Any]]) -> Iterator[str]:
    """Yield a phrase for each environment whose `used` settings differ from the `stored` ones.

    The settings include the weights and the horizon, which an environment chooses if no flag gives
    them.
    """
    for environment in stored["environments"]:
        name = environment["name"]
        earlier = dict(environment["settings"])
        comparable = {key: earlier[key] for key in used[name] if key in earlier}
        if keys := changed_keys(used[name], comparable):
            yield f"{', '.join(keys)} for {name}"


def _changed_files(stored: dict[str, Any], policies: Sequence[PolicyChoice]) -> Iterator[str]:
    """Yield a phrase for each policy file that has changed since the `stored` results."""
    earlier = {
        member["name"]: member["digest"]
        for environment in stored["environments"]
        for policy in environment["policies"]
        for member in policy["members"]
    }
    for policy in policies:
        for source in policy.sources:
            if source.digest and earlier.get(source.text) not in (None, source.digest):
                yield f"version of {source.text}"


def _scores(results: dict[str, Any]) -> dict[str, Any]:
    """Return each policy's Φ, horizon and share of edge starts completed, on each environment.

    A value is left out if the results come from a release that did not store it.
    """
    return {
        f"{policy['name']} on {environment['name']}": {
            key: policy[key] for key in ("phi", "horizon", "edge_held") if key in policy
        }
        for environment in results["environments"]
        for policy in environment["policies"]
    }


def _episodes(folder: Path) -> Iterator[tuple[_Episode, dict[str, Any]]]:
    """Yield each row of episodes.csv, without its message, whose wording may change."""
    with (folder / EPISODES_FILE).open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            names = [row.pop(column) for column in ("environment", "policy", "agent", "episode")]
            del row["message"]
            yield _Episode(*names), row | {key: float(row[key]) for key in ("phi", "floor")}
