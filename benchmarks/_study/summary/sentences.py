"""The sentences in which `bench` states its findings, and the problems of a run."""

import numpy as np

from ...._core.checks import Array
from ...._core.tolerances import SAME_NUMBER, SAME_SCORE
from ..._scoring import (
    BAD_ACTION,
    CRASH,
    ERROR,
    OUTSIDE,
    TIMEOUT,
)
from ..runner import Entry, EnvRun
from .summaries import PolicySummary

_FAULTS = {
    TIMEOUT: "timed out",
    CRASH: "crashed",
    OUTSIDE: "left its domain",
    ERROR: "raised",
    BAD_ACTION: "gave an invalid action",
}
"""The words for each way in which a policy itself can fail, counted in the column "other"."""


def findings(policies: list[PolicySummary], base: Entry | None) -> list[str]:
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


def problems(
    env_run: EnvRun,
    best_plans: Array,
    wanted: str | None,
    reference: str | None,
    filter_caveat: str | None,
) -> list[str]:
    """Return sentences on failures, and on anything else that may make the results mislead.

    `best_plans` holds the lowest known Φ of each episode. The user asked for a comparison with the
    policy `wanted`, and the policies were compared with the policy `reference`.
    """
    task = env_run.choice.task
    floors = env_run.floors
    rounding = SAME_NUMBER * task.worst_error
    lines = []
    for entry in env_run.entries:
        lines += _policy_problems(entry, floors - rounding)
    if reference is not None and wanted not in (None, reference):
        lines.append(f"{wanted} did not run here, so differences are against {reference}")
    if filter_caveat:
        lines.append(filter_caveat)
    if task.dynamics is not None and (missing := int(np.isnan(best_plans).sum())):
        lines.append(f"no plan was found that completes {missing} of the episodes")
    if task.dynamics is None and (missing := int(np.isnan(floors).sum())):
        lines.append(f"the floor's linear program could not be solved for {missing} episodes")
    return lines + _edge_problems(env_run)


def _policy_problems(entry: Entry, floors: Array) -> list[str]:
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


def _edge_problems(env_run: EnvRun) -> list[str]:
    if env_run.edge_problem is not None:
        return [f"there are no edge starts: {env_run.edge_problem}"]
    if env_run.without_witness:
        return [
            f"{len(env_run.without_witness)} of {len(env_run.edge_seeds)} edge episodes are left "
            "out, since no inputs were found that complete them"
        ]
    return []
