"""The function `evaluate`, which measures a policy's index Φ on seeded episodes."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_choice, as_count, as_flag
from ..._core.errors import InvalidArgumentError
from ..._core.immutable import read_only
from .episodes import EachOptions, ResetOptions, Trajectory, options_of
from .evaluation_env import EvaluationEnv
from .scores import BAD_ACTION, COMPLETED, ERROR, OUTSIDE, VIOLATED, Score
from .statistics import estimate
from .wrapping import Wrappers

MAX_EPISODES = 1_000_000
"""The most episodes in one evaluation.

Episode i of `evaluate` is reset with the seed `seed * MAX_EPISODES + i`.
"""

MAX_SEED = 2**40 // MAX_EPISODES - 1
"""The largest `seed` of `evaluate`. Reset seeds from 2**40 on are kept for training and tuning."""

_OPTIONS_WITH_ROWS = "state", "setpoint", "output"
"""The reset options that may be given with one row for each episode."""


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of `evaluate`. Each array and each tuple has one entry for each episode."""

    scores: Array
    """The index Φ of each episode."""
    outcomes: tuple[str, ...]
    """Each episode's outcome, one of "completed", "violation", "outside", "error" or "bad action".

    The outcome "outside" means that the state was outside the controller's domain.
    """
    steps: Indices
    """The number of steps that each episode completed."""
    messages: tuple[str, ...]
    """For each episode, what the policy raised or did wrong, or else an empty string."""
    costs: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The number of steps in each episode that ended outside X.

    With `on_violation="continue"`, the steps that remain after an error of the policy count too.
    """
    interventions: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The number of steps in each episode at which a `SafetyFilter` changed the action."""
    seeds: tuple[int, ...] = ()
    """The seed that `reset` got in each episode. Pass some as `episodes` to replay them."""
    trajectories: tuple[Trajectory, ...] = ()
    """The `Trajectory` of each episode with `trajectories=True`, and otherwise an empty tuple."""

    @property
    def phi(self) -> float:
        """The mean of Φ over all episodes, including those that failed."""
        return float(self.scores.mean())

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval for the mean of Φ, from Student's t-distribution."""
        margin = estimate(self.scores).margin
        return self.phi - margin, self.phi + margin

    @property
    def violation_rate(self) -> float:
        """The share of episodes that left X. Other failures count only in `failure_rate`."""
        return self.outcomes.count(VIOLATED) / len(self.outcomes)

    @property
    def outside_rate(self) -> float:
        """The share of episodes that began outside the controller's domain."""
        was_outside = np.array(self.outcomes) == OUTSIDE
        return float(np.mean(was_outside & (self.steps == 0)))

    @property
    def failure_rate(self) -> float:
        """The share of episodes that failed for any reason."""
        return sum(outcome != COMPLETED for outcome in self.outcomes) / len(self.outcomes)

    def __repr__(self) -> str:
        if len(self.scores) == 1:
            return f"<Evaluation: Φ = {self.phi:.4g} in 1 episode, outcome {self.outcomes[0]!r}>"
        return (
            f"<Evaluation: Φ = {self.phi:.4g} ± {estimate(self.scores).margin:.2g} over "
            f"{len(self.scores)} episodes, {self.failure_rate:.1%} failed>"
        )


def evaluate(
    policy: Any,
    env_id: Any,
    episodes: int | Sequence[int] = 100,
    seed: int = 0,
    *,
    options: dict[str, Any] | Sequence[dict[str, Any] | None] | None = None,
    wrappers: Wrappers = (),
    on_error: str = "record",
    trajectories: bool = False,
    **env_kwargs: Any,
) -> Evaluation:
    """Play a policy on seeded episodes, and return an `Evaluation` with its index Φ.

    Episode i is the episode that `reset(seed=seed * 1_000_000 + i, options=options)` starts in the
    environment `gym.make(env_id, **env_kwargs)`.

    An episode fails if the state leaves X, or if the policy raises an error or gives an invalid
    action. A failed episode scores the largest Φ that the constraints allow. If the constraints set
    no limit, it scores a multiple of the usual error. No completed episode scores worse. With
    `on_violation="continue"`, an episode that leaves X keeps its own Φ, up to the score of a
    failure, and its violations are counted in `costs`.

    The package's controllers, and policies with `batched = True`, get a batch of observations. Any
    other policy plays one episode at a time. If the policy has a method `reset()`, that method is
    called before each episode or batch. A model of Stable-Baselines3 gets its observations through
    the `VecNormalize` that it is attached to, or that is saved beside its file.

    Args:
        policy: An object with `predict`, a function from an observation to an action, or the path
            of a saved Stable-Baselines3 model. Loading a model runs code from its files.
        env_id: A registered ID, with or without its namespace and version, or the path of a plant
            file. It can also be a single environment, wrapped or not, which then plays one episode
            at a time.
        episodes: The number of episodes to play, or a list of their reset seeds.
        seed: The seed that chooses the episodes, unless `episodes` is a list.
        options: A dict of reset options for all episodes, or a list with one dict for each episode.
            The options `state`, `setpoint` and `output` may also have one row for each episode.
        wrappers: Functions that each take an environment and wrap it, innermost first. Φ is
            measured on the plant, whatever the wrappers do to observations, actions and rewards.
        on_error: With "record", an episode in which the policy raises an error or gives an invalid
            action counts as failed. With "raise", the error is raised with its traceback.
        trajectories: Whether the result keeps each episode's `Trajectory`.
        **env_kwargs: Arguments of `gym.make`. The argument `episode_steps` also sets the time
            limit.
    """
    raises = as_choice("on_error", on_error, ("record", "raise")) == "raise"
    record = as_flag("trajectories", trajectories)
    seeds = episode_seeds(episodes, seed)
    each_options = for_each_episode(options, len(seeds))
    evaluation_env = EvaluationEnv.of(
        env_id, env_kwargs, wrappers, seeds[0], options_of(each_options, 0)
    )
    policy = evaluation_env.loaded(policy)
    played: list[Score] = []
    recorded: list[Trajectory] = []
    with evaluation_env.adapting_policy(policy):
        for score, fault, trajectory in evaluation_env.play(
            policy, seeds, each_options, record=record
        ):
            if fault is not None and raises:
                episode = len(played)
                fault.error.add_note(
                    f"This is step {score.steps} of episode {episode}, whose reset seed is "
                    f"{seeds[episode]}."
                )
                raise fault.error
            played.append(score)
            if trajectory is not None:
                recorded.append(trajectory)
    if faults := [score for score in played if score.outcome in (ERROR, BAD_ACTION)]:
        warnings.warn(
            f"the policy raised or gave an invalid action in {len(faults)} of {len(played)} "
            f"episodes, which count as failed. The first: {faults[0].message}",
            stacklevel=2,
        )
    if strays := [score for score in played if score.has_strayed]:
        warnings.warn(
            f"the policy strayed in {len(strays)} of {len(played)} episodes. In the first, "
            f"{strays[0].message}",
            stacklevel=2,
        )
    scores, outcomes, steps, messages, costs, interventions = zip(*played, strict=True)
    return Evaluation(
        scores=read_only(np.array(scores)),
        outcomes=outcomes,
        steps=np.array(steps),
        messages=messages,
        costs=np.array(costs),
        interventions=np.array(interventions),
        seeds=tuple(seeds),
        trajectories=tuple(recorded),
    )


def episode_seeds(episodes: int | Sequence[int], seed: int) -> Sequence[int]:
    """Return the reset seeds for the arguments `episodes` and `seed` of `evaluate`."""
    if not isinstance(episodes, list | tuple | range) and np.ndim(episodes) != 1:
        return numbered_seeds(episodes, seed)
    if seed != 0:
        raise InvalidArgumentError("episodes lists the reset seeds, so give no seed")
    listed: Any = episodes
    as_count("the length of episodes", len(listed), 1, MAX_EPISODES)
    return [as_count("each reset seed in episodes", each, 0) for each in listed]


def numbered_seeds(episodes: Any, seed: int) -> range:
    """Return `episodes` consecutive reset seeds, from `seed * MAX_EPISODES` on."""
    first = as_count("seed", seed, 0, MAX_SEED) * MAX_EPISODES
    return range(first, first + as_count("episodes", episodes, 1, MAX_EPISODES))


def for_each_episode(options: Any, count: int) -> EachOptions:
    """Return the user's reset options, as a list if they differ between the `count` episodes."""
    if isinstance(options, list | tuple):
        if len(options) != count:
            raise InvalidArgumentError(
                f"options must be a dict or a list of {count}, got a list of {len(options)}"
            )
        return list(options)
    shared: ResetOptions = options
    if not isinstance(options, Mapping):
        return shared
    rows = {key: options[key] for key in _OPTIONS_WITH_ROWS if _has_rows(options.get(key), count)}
    if not rows:
        return shared
    return [
        {**options, **{key: value[episode] for key, value in rows.items()}}
        for episode in range(count)
    ]


def _has_rows(value: Any, count: int) -> bool:
    """Return whether an option's value is a table with one row for each of `count` episodes."""
    if isinstance(value, np.ndarray):
        return value.ndim == 2 and len(value) == count
    is_list = isinstance(value, list | tuple) and len(value) == count
    return is_list and all(isinstance(row, list | tuple | np.ndarray) for row in value)
