"""The means, intervals and conclusions that `bench` reports, computed from its episodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import SAME_NUMBER, SAME_SCORE
from ...controllers._safety import guard_for
from ...envs._task import Task, setting_of, task_of
from .._scoring import (
    BAD_ACTION,
    CRASH,
    ERROR,
    OUTSIDE,
    TIMEOUT,
    EnvChoice,
    Estimate,
    Score,
    Share,
    difference,
    estimate,
    to_json_types,
)
from .profile import Cost
from .runner import Entry, EnvRun, Member

_SETTINGS = (
    "plant", "horizon", "Q", "R", "T", "switch_probability", "scaled_error", "disturbance",
    "disturbance_mode", "index", "on_violation",
)  # fmt: skip
"""The settings of an environment that results.json always stores."""

_FAULTS = {
    TIMEOUT: "timed out",
    CRASH: "crashed",
    OUTSIDE: "left its domain",
    ERROR: "raised",
    BAD_ACTION: "gave an invalid action",
}
"""The words for each way in which a policy itself can fail, counted in the column "other"."""


@dataclass(frozen=True)
class Failures:
    """The shares of the episodes that failed, by the kind of failure."""

    violated: float
    outside: float
    """The share that began outside the policy's domain."""
    other: float

    @property
    def total(self) -> float:
        """The share of all failures. It is rounded, so that it is 1 if every episode failed."""
        return round(self.violated + self.outside + self.other, 9)


@dataclass(frozen=True)
class MemberSummary:
    """The results of one controller, or of one training seed of an agent."""

    name: str
    phi: Estimate
    failures: Failures
    training: dict[str, Any] | None
    digest: str | None
    """The SHA-256 digest of the user's module or agent file."""
    edge: Share
    """How many of the episodes with edge starts this controller or agent completed."""


@dataclass(frozen=True)
class PolicySummary:
    """The results of one policy on one environment, over all its training seeds."""

    name: str
    rl: bool
    phi: Estimate
    over_floor: float | None
    """The mean Φ divided by the mean floor."""
    completed_over_floor: float | None
    """The mean Φ divided by the mean floor, over the completed episodes only."""
    difference: Estimate | None
    """This policy's Φ minus the Φ of the policy `Summary.reference`, paired by episode."""
    failures: Failures
    seconds: Cost
    covered: float | None
    horizon: int | None
    members: list[MemberSummary]
    cost: Estimate
    """The mean `Score.cost` of an episode, which counts the steps outside X."""
    intervened: float | None
    """The share of the steps at which the safety filter changed the action, or None."""
    edge_held: float | None
    """The share of the episodes with edge starts that the policy completed."""


@dataclass(frozen=True)
class Summary:
    """The results of all policies on one environment."""

    name: str
    settings: dict[str, Any]
    episodes: int
    steps: int
    failure_score: float
    floor: Estimate | None
    reference: str | None
    """The name of the policy with which the other policies are compared."""
    best: str | None
    policies: list[PolicySummary]
    unavailable: dict[str, str]
    findings: list[str]
    """Sentences that say which policies have a lower Φ than the policy named in `reference`."""
    problems: list[str]
    """Sentences on failures, and on anything else that may make the results mislead."""
    edge_episodes: int
    best_plan: Estimate | None
    """The mean Φ of the best plans, which replace the floor on a nonlinear plant."""
    foreseen: list[str]
    """What the floor or the best plan knows in advance, and a policy does not."""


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

    rounding = SAME_NUMBER * task.worst_error
    problems = [line for entry in entries for line in _problems(entry, floors - rounding)]
    if base is not None and wanted not in (None, reference):
        problems.append(f"{wanted} did not run here, so differences are against {reference}")
    if settings.get("filter_caveat"):
        problems.append(settings["filter_caveat"])
    if task.dynamics is not None and (missing := int(np.isnan(best_plans).sum())):
        problems.append(f"no plan was found that completes {missing} of the episodes")
    if task.dynamics is None and (missing := int(np.isnan(floors).sum())):
        problems.append(f"the floor's linear program could not be solved for {missing} episodes")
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
        findings=_findings(policies, base),
        problems=problems + _edge_problems(env_run),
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


def _edge_problems(env_run: EnvRun) -> list[str]:
    if env_run.edge_problem is not None:
        return [f"there are no edge starts: {env_run.edge_problem}"]
    if env_run.without_witness:
        return [
            f"{len(env_run.without_witness)} of {len(env_run.edge_seeds)} edge episodes are left "
            "out, since no inputs were found that complete them"
        ]
    return []


def _phi_table(entry: Entry) -> Array:
    """Return a policy's Φ as a matrix of training seeds by episodes. A controller has one row."""
    return np.array([[score.phi for score in member.scores] for member in entry.members])


def _ratio(numerator: float, denominator: float) -> float | None:
    return float(numerator / denominator) if denominator > 0 else None


def _failures(scores: list[Score]) -> Failures:
    kinds = [score.failure for score in scores]
    return Failures(*(kinds.count(kind) / len(kinds) for kind in Failures.__annotations__))


def _findings(policies: list[PolicySummary], base: Entry | None) -> list[str]:
    """Return sentences that say which policies have a lower Φ than the policy `base`.

    If RL agents take part and no agent has a lower Φ, a sentence says that too.
    """
    if base is None:
        return []
    reference = base.policy.label
    is_layered = base.policy.is_model_based and reference == "layered"
    rival = "the layered MPC" if is_layered else reference
    clear: list[PolicySummary] = []
    unclear: list[PolicySummary] = []
    for policy in policies:
        gap = policy.difference
        if gap is not None and gap.mean < 0:
            # Controllers that act alike differ only by rounding, and then the 95% interval of their
            # difference is tiny too. So a clear win must exceed the rounding.
            if gap.mean + gap.margin < -SAME_SCORE * policy.phi.mean:
                clear.append(policy)
            else:
                unclear.append(policy)
    lines = []
    if winners := [_named(policy) for policy in clear if policy.rl]:
        lines.append(f"RL beats {rival}: {', '.join(winners)}.")
    if ahead := [policy.name for policy in unclear if policy.rl]:
        lines.append(f"RL is ahead of {rival}, but within the interval: {', '.join(ahead)}.")
    agents = [policy.name for policy in policies if policy.rl]
    if not lines and agents and reference not in agents:
        lines.append(f"No RL agent beats {rival}.")
    if others := [_named(policy) for policy in clear if not policy.rl]:
        lines.append(f"{'Also better' if winners else 'Better'} than {rival}: {', '.join(others)}.")
    return lines


def _named(policy: PolicySummary) -> str:
    """Return the name of a winning policy, with a warning if violations may have lowered its Φ.

    Violations can lower Φ only where episodes go on after a violation.
    """
    violated = policy.failures.violated
    # `cost` counts an episode's violations. If a violation ends the episode, the mean cost equals
    # the share of episodes with a violation.
    if policy.cost.mean > violated > 0:
        return f"{policy.name} (with violations)"
    return policy.name


def _problems(entry: Entry, floors: Array) -> list[str]:
    """Return sentences on a policy's wrappers, remarks, faults and impossible scores."""
    label = entry.policy.label
    lines = []
    if wrappers := entry.members[0].source.wrappers:
        lines.append(f"{label} played behind {', '.join(each.text for each in wrappers)}")
    remarks = entry.profile.remark, *(member.remark for member in entry.members)
    lines += [f"{label}: {remark}" for remark in remarks if remark]
    played = [pair for member in entry.members for pair in enumerate(member.scores)]
    for outcome, verb in _FAULTS.items():
        hits = [(i, s) for i, s in played if s.outcome == outcome and s.failure == "other"]
        if hits:
            episode, score = hits[0]
            reason = "" if outcome == OUTSIDE else f": {score.message}"
            step = "" if outcome in (TIMEOUT, CRASH) else f" at step {score.steps}"
            lines.append(
                f"{label} {verb} in {len(hits)} of {len(played)} episodes, first in episode "
                f"{episode}{step}{reason}"
            )
    if strays := [(i, s) for i, s in played if s.has_strayed]:
        episode, score = strays[0]
        lines.append(
            f"{label} strayed in {len(strays)} of {len(played)} episodes, first in episode "
            f"{episode}: {score.message}"
        )
    if below := [i for i, s in played if not s.failure and s.phi < floors[i]]:
        lines.append(
            f"{label} scored below the floor in episode {below[0]}, which is impossible: do not "
            "trust these figures"
        )
    return lines
