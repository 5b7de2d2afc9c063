"""The results that a folder already holds. Only a run that repeats them may replace them unasked.

The same command does not make the same run, since defaults, tunings and the user's files change.
So what is known beforehand is compared before the work, and the scores are compared after it.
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
from .._scoring import EnvChoice, changed_keys, repeats
from .results import EPISODES_FILE, FILES, FORMAT, RESULTS_FILE, VERSION
from .summary import used_settings

_DAMAGE = OSError, ValueError, KeyError, TypeError, RecursionError, csv.Error
"""What reading a file that is missing, damaged or not ours may raise."""


class _Episode(NamedTuple):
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
    """Before the work, refuse a folder whose results came from other settings or other files."""
    taken = [name for name in FILES if (folder / name).exists()]
    if not taken:
        return
    used = {choice.label: json_safe(used_settings(choice)) for choice in choices}
    try:
        stored = _results(folder)
        if stored["version"] != VERSION:
            version = stored["version"]
            what = f"results of format version {version!r}, and this is version {VERSION}"
        elif changed := (
            _changed_flags(stored, settings)
            or list(_changed_defaults(stored, used))
            or list(_changed_files(stored, policies))
        ):
            what = f"the results of a run that differs in its {' and '.join(changed)}"
        else:
            return
    except _DAMAGE:
        what = f"a {RESULTS_FILE if RESULTS_FILE in taken else taken[0]} that is not of this run"
    _refuse(folder, what, "choose another --out or add --overwrite")


def require_same_scores(folder: Path, new: Path) -> None:
    """After the work, refuse to replace results that the files in `new` do not repeat."""
    if not (folder / RESULTS_FILE).exists():
        return
    scores = _scores(_results(new))
    episodes = dict(_episodes(new))
    try:
        changed = changed_keys(scores, _scores(_results(folder)))
        changed += [
            f"{episode.policy} on {episode.environment}"
            for episode, figures in _episodes(folder)
            if not repeats(episodes.get(episode), figures)
        ]
        if not changed:
            return
        what = f"other results for {changed[0]} than this run gave"
    except _DAMAGE:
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
    stored = dict(json.loads((folder / RESULTS_FILE).read_bytes()))
    if stored["format"] != FORMAT:
        raise ValueError("it is not of bench")
    return stored


def _changed_flags(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    earlier = dict(stored["settings"])
    return [key for key in settings | earlier if earlier.get(key) != json_safe(settings.get(key))]


def _changed_defaults(stored: dict[str, Any], used: dict[str, dict[str, Any]]) -> Iterator[str]:
    """The weights, the horizon and the like, which an environment chooses where no flag does."""
    for environment in stored["environments"]:
        name = environment["name"]
        earlier = dict(environment["settings"])
        comparable = {key: earlier[key] for key in used[name] if key in earlier}
        if keys := changed_keys(used[name], comparable):
            yield f"{', '.join(keys)} for {name}"


def _changed_files(stored: dict[str, Any], policies: Sequence[PolicyChoice]) -> Iterator[str]:
    """The user's modules, agents and models, which may change under the same name."""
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
    """Each policy's figures on each environment. Earlier releases stored fewer."""
    return {
        f"{policy['name']} on {environment['name']}": {
            key: policy[key] for key in ("phi", "horizon", "edge_held") if key in policy
        }
        for environment in results["environments"]
        for policy in environment["policies"]
    }


def _episodes(folder: Path) -> Iterator[tuple[_Episode, dict[str, Any]]]:
    """Each episode with its figures. The wording of a message may change, so it is left out."""
    with (folder / EPISODES_FILE).open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            names = [row.pop(column) for column in ("environment", "policy", "agent", "episode")]
            del row["message"]
            yield _Episode(*names), row | {key: float(row[key]) for key in ("phi", "floor")}
