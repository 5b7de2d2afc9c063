"""Computes the means and intervals of a `Summary` from the episodes of one environment."""

from typing import Any

import numpy as np

from ...._core.checks import Array
from ....controllers._safety import guard_for
from ....envs._task import Task, setting_of, task_of
from ..._scoring import (
    EnvChoice,
    Estimate,
    Score,
    Share,
    difference,
    estimate,
    to_json_types,
)
from ..runner import Entry, EnvRun, Member
from .sentences import findings, problems
from .summaries import Failures, MemberSummary, PolicySummary, Summary

_SETTINGS = (
    "plant", "horizon", "Q", "R", "T", "switch_probability", "scaled_error", "disturbance",
    "disturbance_mode", "index", "on_violation",
)  # fmt: skip
"""The settings of an environment that results.json always stores."""


def summarise(env_run: EnvRun, wanted: str | None = None) -> Summary:
    """Return the summary of one environment's episodes.

    Policies are compared with the policy named `wanted`, or else with the best model-based policy.
    """
    entries = env_run.entries
    floors = env_run.floors
    task = env_run.choice.task
    settings = used_settings(env_run.choice)
    if mode := env_run.choice.filtered:
        guard = guard_for(env_run.choice.make(), "auto", mode == "best-effort")[0]
        settings["filter_caveat"] = guard.caveat
    by_cost = not task.rewards.terminates
    base = _reference(entries, wanted, by_cost)
    best = _best(entries, by_cost)
    policies = []
    reference = None
    if base is not None:
        filtered = "filter" in settings
        policies = [
            _policy(each, base, floors, filtered, len(env_run.without_witness)) for each in entries
        ]
        reference = base.policy.label
    best_plans = _best_known(env_run)
    return Summary(
        name=env_run.choice.label,
        settings=settings,
        episodes=len(env_run.seeds),
        steps=env_run.choice.steps,
        failure_score=task.worst_error,
        floor=_estimate_if_complete(floors),
        reference=reference,
        best=None if best is None else best.policy.label,
        policies=policies,
        unavailable=env_run.unavailable,
        findings=findings(policies, base),
        problems=problems(env_run, best_plans, wanted, reference, settings.get("filter_caveat")),
        edge_episodes=len(env_run.edge_seeds),
        best_plan=_estimate_if_complete(best_plans),
        foreseen=_foreseen(task),
    )


def _best_known(env_run: EnvRun) -> Array:
    """Return the lowest known Φ of each episode of a nonlinear plant, and NaN for a linear plant.

    The inputs with which a policy completed an episode count as a plan too.
    """
    plans = env_run.best_plans
    if env_run.choice.task.dynamics is None:
        return plans
    for entry in env_run.entries:
        for member in entry.members:
            plans = np.fmin(plans, [np.nan if each.failure else each.phi for each in member.scores])
    return plans


def _estimate_if_complete(scores: Array) -> Estimate | None:
    """Return the mean with its interval, or None if any score is missing."""
    return estimate(scores) if len(scores) and not np.isnan(scores).any() else None


def _foreseen(task: Task) -> list[str]:
    """Return the names of the things that the floor knows in advance, and a policy does not."""
    levels = task.levels
    known = {
        "setpoints": task.switch_probability > 0,
        "disturbances": task.disturbance is not None,
        "loads": levels is not None and levels.load > 0,
        "true state": levels is not None and (levels.noise > 0 or task.observe == "output"),
        "true plant": task.true_plant_count > 1 or (levels is not None and levels.delay > 0),
    }
    return [name for name, is_unknown_to_policies in known.items() if is_unknown_to_policies]


def used_settings(choice: EnvChoice) -> dict[str, Any]:
    """Return the settings that the environment really has, including the defaults it chose."""
    env = choice.make()
    task = task_of(env)
    settings: dict[str, Any] = {"id": choice.env_id}
    settings |= {name: to_json_types(setting_of(env, name)) for name in _SETTINGS}
    settings["disturbance_share"] = choice.record.get("disturbance")
    if task.levels is not None:
        settings |= {"uncertainty": task.uncertainty, "observe": task.observe}
    if task.edge_share:
        settings["edge_share"] = task.edge_share
    if task.preview:
        settings["preview"] = task.preview
    if choice.filtered:
        settings["filter"] = choice.filtered
    return settings


def member_name(member: Member) -> str:
    """Return the name that distinguishes one training seed or file of a policy from the others."""
    source = member.source
    if source.kind == "controller":
        return ""
    if source.kind == "shipped":
        return f"seed {source.seed}"
    return source.text


def _reference(entries: list[Entry], wanted: str | None, by_cost: bool) -> Entry | None:
    """Return the results of the policy with which the others are compared, or None if none ran.

    That is the policy named `wanted`, or else the best model-based policy, or else the first
    policy.
    """
    if named := [entry for entry in entries if entry.policy.label == wanted]:
        return named[0]
    model_based = [entry for entry in entries if entry.policy.is_model_based]
    return _best(model_based or entries[:1], by_cost)


def _best(entries: list[Entry], by_cost: bool) -> Entry | None:
    """Return the results of the policy with the lowest mean Φ.

    With `by_cost`, the mean number of violations decides first. That is for episodes that go on
    after a violation, whose Φ does not count the violation.
    """

    def standing(entry: Entry) -> tuple[float, float]:
        costs = [score.cost for member in entry.members for score in member.scores]
        mean_cost = float(np.mean(costs)) if by_cost else 0.0
        return mean_cost, float(_phi_table(entry).mean())

    return min(entries, key=standing, default=None)


def _policy(
    entry: Entry, base: Entry, floors: Array, filtered: bool, without_witness: int
) -> PolicySummary:
    table = _phi_table(entry)
    completed = np.array([[not s.failure for s in each.scores] for each in entry.members])
    counts = np.array(
        [[(s.cost, s.interventions, s.steps) for s in each.scores] for each in entry.members]
    )
    _, interventions, steps = counts.sum(axis=(0, 1)).tolist()
    members = [_member(*pair, without_witness) for pair in zip(entry.members, table, strict=True)]
    held = sum(each.edge.count for each in members)
    tried = sum(each.edge.total for each in members)
    return PolicySummary(
        name=entry.policy.label,
        rl=entry.policy.is_rl,
        phi=estimate(table),
        over_floor=_ratio(table.mean(), floors.mean()),
        completed_over_floor=_ratio((table * completed).sum(), (floors * completed).sum()),
        difference=None if entry is base else difference(table, _phi_table(base)),
        failures=_failures([score for member in entry.members for score in member.scores]),
        seconds=entry.profile.cost,
        covered=entry.profile.covered,
        horizon=entry.profile.horizon,
        members=members,
        cost=estimate(counts[..., 0].astype(float)),
        intervened=_ratio(interventions, steps) if filtered else None,
        edge_held=_ratio(held, tried),
    )


def _member(member: Member, scores: Array, without_witness: int) -> MemberSummary:
    """Summarise one controller, or one training seed of an agent, from its Φ in each episode.

    `without_witness` is the number of episodes with edge starts that have no witness. They are left
    out of the share of edge starts completed.
    """
    held = sum(not score.failure for score in member.edge_scores)
    return MemberSummary(
        name=member_name(member),
        phi=estimate(scores),
        failures=_failures(member.scores),
        training=member.training,
        digest=member.source.digest or None,
        edge=Share(held, len(member.edge_scores) - without_witness),
    )


def _phi_table(entry: Entry) -> Array:
    """Return a policy's Φ as a matrix of training seeds by episodes. A controller has one row."""
    return np.array([[score.phi for score in member.scores] for member in entry.members])


def _ratio(numerator: float, denominator: float) -> float | None:
    return float(numerator / denominator) if denominator > 0 else None


def _failures(scores: list[Score]) -> Failures:
    kinds = [score.failure for score in scores]
    return Failures(*(kinds.count(kind) / len(kinds) for kind in Failures.__annotations__))
