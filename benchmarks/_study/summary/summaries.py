"""The results that `bench` reports for an environment, a policy and a training seed."""

from dataclasses import dataclass
from typing import Any

from ..._scoring import (
    Estimate,
    Share,
)
from ..profile import Cost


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
