"""A policy's index Φ on seeded episodes."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_count
from ..._core.immutable import frozen
from ...controllers._base import playing_in
from .caller import check_policy
from .environment import EnvChoice
from .episodes import ResetOptions
from .origins import doubt_about
from .rollout import play, score_episodes
from .scores import BAD_ACTION, COMPLETED, ERROR, OUTSIDE, VIOLATED
from .statistics import estimate
from .wrapping import Wrappers, given_env, require_seeded, wrapped

MAX_EPISODES = 1_000_000
MAX_SEED = 2**40 // MAX_EPISODES - 1
"""Reset seeds from 2**40 on are kept for training and tuning."""


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` found, with one entry for each episode."""

    scores: Array
    """Φ."""
    outcomes: tuple[str, ...]
    """One of "completed", "violation", "outside", "error" and "bad action"."""
    steps: Indices
    """The steps that were completed."""
    messages: tuple[str, ...]
    """What the policy raised or did wrong, or an empty string."""
    costs: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The steps that ended outside X. Where episodes go on, also those that a fault cut off."""
    interventions: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The steps at which a `SafetyFilter` around the environment changed the action."""

    @property
    def phi(self) -> float:
        """Mean Φ, failed episodes included."""
        return float(self.scores.mean())

    @property
    def interval(self) -> tuple[float, float]:
        """Student's 95% interval for the mean."""
        margin = estimate(self.scores).margin
        return self.phi - margin, self.phi + margin

    @property
    def violation_rate(self) -> float:
        """The share of episodes that left X."""
        return self.outcomes.count(VIOLATED) / len(self.outcomes)

    @property
    def outside_rate(self) -> float:
        """The share of episodes that began outside the controller's domain."""
        return float(np.mean((np.array(self.outcomes) == OUTSIDE) & (self.steps == 0)))

    @property
    def failure_rate(self) -> float:
        """The share of episodes that failed for any reason."""
        return sum(outcome != COMPLETED for outcome in self.outcomes) / len(self.outcomes)

    def __repr__(self) -> str:
        return (
            f"<Evaluation: Φ = {self.phi:.4g} ± {estimate(self.scores).margin:.2g} over "
            f"{len(self.scores)} episodes, {self.failure_rate:.1%} failed>"
        )


def evaluate(
    policy: Any,
    env_id: Any,
    episodes: int = 100,
    seed: int = 0,
    *,
    options: dict[str, Any] | None = None,
    wrappers: Wrappers = (),
    **env_kwargs: Any,
) -> Evaluation:
    """A policy's index Φ on seeded episodes.

    Episode i is the one that `reset(seed=seed * 1_000_000 + i, options=options)` starts, in the
    environment `gym.make(env_id, **env_kwargs)`.

    An episode fails if the state leaves X, or the policy raises or gives an invalid action. It
    then scores the largest Φ that the constraints allow, or where they set no limit a multiple of
    the usual one. No completed episode scores worse. With `on_violation="continue"`, one that
    leaves X keeps its own Φ up to that, and counts its cost.

    The package's controllers, and policies with `batched = True`, get a batch of observations.
    Any other policy plays one episode at a time, and its `reset()` is called before each. A
    model of Stable-Baselines3 gets its observations through the `VecNormalize` it is attached to.

    Args:
        policy: An object with `predict`, or a function from an observation to an action.
        env_id: A registered ID, with or without its namespace and version. Or a single
            environment, wrapped or not, which plays one episode at a time.
        episodes: How many to play.
        seed: Chooses the episodes.
        options: The reset options of every episode.
        wrappers: Each takes an environment and wraps it, innermost first. Φ stays that of the
            plant, whatever they do to observations, actions and rewards.
        **env_kwargs: Arguments of `gym.make`. Here `episode_steps` sets the time limit too.
    """
    seeds = episode_seeds(episodes, seed)
    if isinstance(env_id, str) and wrappers in ((), []):
        choice = EnvChoice.of(env_id, env_kwargs)
        env = choice.make()
        with playing_in(env, policy):
            check_policy(policy)
            _warn_of_doubts(policy, env)
            played = score_episodes(policy, choice, seeds, options)
    else:
        env = users_env(env_id, env_kwargs, wrappers, seeds[0], options)
        with playing_in(env, policy):
            check_policy(policy)
            _warn_of_doubts(policy, env)
            played = [play(policy, env, each, options) for each in seeds]
    if faults := [score for score in played if score.outcome in (ERROR, BAD_ACTION)]:
        warnings.warn(
            f"the policy raised or gave an invalid action in {len(faults)} of {len(played)} "
            f"episodes, which count as failed. The first: {faults[0].message}",
            stacklevel=2,
        )
    if strays := [score for score in played if score.strayed]:
        warnings.warn(
            f"the policy strayed in {len(strays)} of {len(played)} episodes. In the first, "
            f"{strays[0].message}",
            stacklevel=2,
        )
    scores, outcomes, steps, messages, *counts = zip(*played, strict=True)
    return Evaluation(
        frozen(np.array(scores)), outcomes, np.array(steps), messages, *map(np.array, counts)
    )


def users_env(
    env_id: Any, settings: dict[str, Any], wrappers: Wrappers, seed: int, options: ResetOptions
) -> Any:
    """The single environment that the arguments of `evaluate` describe."""
    named = isinstance(env_id, str)
    env = EnvChoice.of(env_id, settings).make() if named else given_env(env_id, settings)
    env = wrapped(env, wrappers)
    require_seeded(env, seed, options)
    return env


def _warn_of_doubts(policy: Any, env: Any) -> None:
    if doubt := doubt_about(policy, env):
        warnings.warn(doubt, stacklevel=3)


def episode_seeds(episodes: int, seed: int) -> range:
    first = as_count("seed", seed, 0, MAX_SEED) * MAX_EPISODES
    return range(first, first + as_count("episodes", episodes, 1, MAX_EPISODES))
