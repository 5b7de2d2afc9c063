"""The captions and notes for the tables of `bench`, in the terminal and in the HTML report."""

from collections.abc import Sequence

from .._study import Summary
from .tables import decimals

_LEGEND = (
    "Φ is the mean tracking error, so lower is better, and ± gives its 95% interval. The "
    "difference (vs) compares two policies on the same episodes. An episode fails if the state "
    "leaves X (violated), if it starts outside the policy's domain (outside), or on any other "
    "fault (other). A failed episode gets the worst possible Φ. Edge is the share of further "
    "episodes that the policy completed; these start near the edge of the recoverable set and "
    "have extreme setpoints. Mean and p99 are computing times per step."
)


def legend(summaries: Sequence[Summary]) -> str:
    """Return the paragraph that explains the columns of the tables."""
    sentences = [_LEGEND]
    if any(each.settings["on_violation"] == "continue" for each in summaries):
        sentences.append(
            "But here an episode goes on after a violation, and keeps its own Φ. Cost is the mean "
            "number of steps that ended outside X."
        )
    if any("filter" in each.settings for each in summaries):
        sentences.append(
            "Filtered is the share of steps at which the safety filter changed the action, even "
            "by a tiny amount."
        )
    return " ".join(sentences)


def caption(summary: Summary) -> tuple[str, str]:
    """Return a phrase on the episodes, and a phrase on the floor and the Φ of a failure."""
    return _about_episodes(summary), _about_scale(summary)


def _about_episodes(summary: Summary) -> str:
    settings = summary.settings
    parts = [
        f"{_counted(summary.episodes, 'episode')} of {summary.steps} steps",
        f"{'switching' if settings['switch_probability'] else 'fixed'} setpoints",
    ]
    if edge_share := settings.get("edge_share"):
        parts.append(f"{100 * edge_share:g}% of them from near the edge")
    if preview := settings.get("preview"):
        parts.append(f"a preview of {_counted(preview, 'step')}")
    if settings["disturbance"] is not None:
        size = 100 * settings["disturbance_share"]
        mode = settings["disturbance_mode"]
        parts.append(f"disturbed by {size:g}% of the half-ranges ({mode})")
    if levels := settings.get("uncertainty"):
        parts += [
            f"{key} {levels[key]:g}"
            for key in ("load", "noise", "mismatch", "delay")
            if levels[key]
        ]
    if settings.get("observe") == "output":
        parts.append("outputs alone are shown")
    if settings["on_violation"] == "continue":
        parts.append("violations add to the cost and not to Φ, and the least cost ranks first")
    if "filter" in settings:
        parts.append("behind the safety filter")
        if settings["filter_caveat"]:
            parts.append("which has no guarantee for some or all starts")
    return ", ".join(parts)


def _about_scale(summary: Summary) -> str:
    scale = f"a failed episode scores {summary.failure_score:.4g}"
    if summary.floor is not None:
        scale = f"floor {summary.floor.mean:.{decimals(summary)}f}, {scale}"
    if summary.best_plan is not None:
        scale = f"best plan {summary.best_plan.mean:.{decimals(summary)}f}, {scale}"
    if summary.settings["index"] == "output":
        return f"Φ is the output index, {scale}"
    if summary.settings["scaled_error"]:
        return f"Φ scaled by the ranges, {scale}"
    return scale


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def foresight_note(summary: Summary) -> str | None:
    """Return sentences on what the floor or the best plan knows, or None if there is neither."""
    if summary.best_plan is not None:
        text = "The best plan is the least Φ that was found, and no proven bound."
    elif summary.floor is not None:
        text = "The floor is the least possible Φ."
    else:
        return None
    known = summary.foreseen
    if not known:
        return f"{text} It knows no more than a policy can."
    who = "no policy without preview" if known == ["setpoints"] else "no policy, even with preview,"
    return f"{text} It knows the {join_with_and(known)} in advance, so {who} can reach it."


def join_with_and(words: Sequence[str]) -> str:
    """Return one or more words in the form "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def notes(summary: Summary) -> list[str]:
    """Return lines on what went wrong. Policies that did not run for one reason share a line."""
    missing: dict[str, list[str]] = {}
    for name, reason in summary.unavailable.items():
        missing.setdefault(reason, []).append(name)
    return summary.problems + [
        f"Not run: {', '.join(names)}: {why}" for why, names in missing.items()
    ]
