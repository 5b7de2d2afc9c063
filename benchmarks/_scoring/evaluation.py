"""A policy's index Φ on seeded episodes."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_choice, as_count, as_flag
from ..._core.errors import InvalidArgumentError, warn_caller
from ..._core.immutable import frozen
from ...controllers._base import playing_in
from ...envs._single import overtime
from .caller import check_policy
from .environment import EnvChoice, is_name
from .episodes import EachOptions, ResetOptions, Trajectory, options_of
from .origins import doubt_about
from .rollout import Played, play_episodes, play_in_turn, plays_batches
from .scores import BAD_ACTION, COMPLETED, ERROR, OUTSIDE, VIOLATED, Score
from .statistics import estimate
from .wrapping import Wrappers, given_env, require_seeded, wrapped

MAX_EPISODES = 1_000_000
MAX_SEED = 2**40 // MAX_EPISODES - 1
"""Reset seeds from 2**40 on are kept for training and tuning."""

_BY_ROWS = "state", "setpoint", "output"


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
    seeds: tuple[int, ...] = ()
    """Of `reset`. As `episodes`, a list of some of them plays those again."""
    trajectories: tuple[Trajectory, ...] = ()
    """If they were asked for."""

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
        """The share of episodes that left X. Other failures count only in `failure_rate`."""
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


class Arena:
    """The environment that the arguments of `evaluate` describe, and the way to play it.

    Given by its name and without wrappers, it can play batches.
    """

    def __init__(self, env: Any, choice: EnvChoice | None) -> None:
        self.env, self._choice = env, choice

    @staticmethod
    def of(
        env_id: Any, settings: dict[str, Any], wrappers: Wrappers, seed: int, options: ResetOptions
    ) -> "Arena":
        if is_name(env_id) and wrappers in ((), []):
            return Arena.chosen(EnvChoice.named(env_id, settings))
        return Arena(users_env(env_id, settings, wrappers, seed, options), None)

    @staticmethod
    def chosen(choice: EnvChoice) -> "Arena":
        return Arena(choice.to_play(), choice)

    @contextmanager
    def admitting(self, policy: Any) -> Iterator[None]:
        """Checks a policy, which may then play here."""
        with playing_in(self.env, policy):
            check_policy(policy)
            if doubt := doubt_about(policy, self.env):
                warn_caller(UserWarning(doubt))
            yield

    @contextmanager
    def lasting(self, steps: int) -> Iterator["Arena"]:
        """The same arena with episodes of this length."""
        if self._choice is None:
            with overtime(self.env, steps):
                yield self
        else:
            length = {"episode_steps": steps, "max_episode_steps": steps}
            yield Arena.chosen(replace(self._choice, kwargs=self._choice.kwargs | length))

    def play(
        self, policy: Any, seeds: Sequence[int], options: EachOptions, *, record: bool
    ) -> Iterator[Played]:
        if self._choice is not None and plays_batches(policy, self._choice):
            return play_episodes(policy, self._choice, seeds, options, record=record)
        return play_in_turn(policy, self.env, seeds, options, record=record)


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
        env_id: A registered ID, with or without its namespace and version, or the path of a plant
            file. Or a single environment, wrapped or not, which plays one episode at a time.
        episodes: How many to play, or a list of their reset seeds.
        seed: Chooses the episodes.
        options: The reset options of every episode, or a list with those of each. `state`,
            `setpoint` and `output` may also have a row for each episode.
        wrappers: Each takes an environment and wraps it, innermost first. Φ stays that of the
            plant, whatever they do to observations, actions and rewards.
        on_error: With "record", an episode in which the policy raises or gives an invalid action
            counts as failed. With "raise", that error comes through, with its traceback.
        trajectories: Whether the result keeps each episode's `Trajectory`.
        **env_kwargs: Arguments of `gym.make`. Here `episode_steps` sets the time limit too.
    """
    raises = as_choice("on_error", on_error, ("record", "raise")) == "raise"
    record = as_flag("trajectories", trajectories)
    seeds = episode_seeds(episodes, seed)
    each_options = for_each_episode(options, len(seeds))
    arena = Arena.of(env_id, env_kwargs, wrappers, seeds[0], options_of(each_options, 0))
    played: list[Score] = []
    paths: list[Trajectory] = []
    with arena.admitting(policy):
        for score, fault, path in arena.play(policy, seeds, each_options, record=record):
            if fault is not None and raises:
                episode = len(played)
                fault.error.add_note(
                    f"This is step {score.steps} of episode {episode}, whose reset seed is "
                    f"{seeds[episode]}."
                )
                raise fault.error
            played.append(score)
            paths += [] if path is None else [path]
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
    scores, outcomes, steps, messages, costs, interventions = zip(*played, strict=True)
    return Evaluation(
        scores=frozen(np.array(scores)),
        outcomes=outcomes,
        steps=np.array(steps),
        messages=messages,
        costs=np.array(costs),
        interventions=np.array(interventions),
        seeds=tuple(seeds),
        trajectories=tuple(paths),
    )


def users_env(
    env_id: Any, settings: dict[str, Any], wrappers: Wrappers, seed: int, options: ResetOptions
) -> Any:
    """The single environment that the arguments of `evaluate` describe."""
    if is_name(env_id):
        env = EnvChoice.named(env_id, settings).make()
    else:
        env = given_env(env_id, settings)
    env = wrapped(env, wrappers)
    require_seeded(env, seed, options)
    return env


def episode_seeds(episodes: int | Sequence[int], seed: int) -> Sequence[int]:
    """The reset seeds that the arguments of `evaluate` stand for."""
    if not isinstance(episodes, list | tuple | range) and np.ndim(episodes) != 1:
        return numbered_seeds(episodes, seed)
    if seed != 0:
        raise InvalidArgumentError("episodes lists the reset seeds, so give no seed")
    listed: Any = episodes
    as_count("the length of episodes", len(listed), 1, MAX_EPISODES)
    return [as_count("each reset seed in episodes", each, 0) for each in listed]


def numbered_seeds(episodes: Any, seed: int) -> range:
    first = as_count("seed", seed, 0, MAX_SEED) * MAX_EPISODES
    return range(first, first + as_count("episodes", episodes, 1, MAX_EPISODES))


def for_each_episode(options: Any, count: int) -> EachOptions:
    """A user's options, as a list if they differ from episode to episode."""
    if isinstance(options, list | tuple):
        if len(options) != count:
            raise InvalidArgumentError(
                f"options must be a dict or a list of {count}, got a list of {len(options)}"
            )
        return list(options)
    shared: ResetOptions = options
    if not isinstance(options, Mapping):
        return shared
    rows = {key: options[key] for key in _BY_ROWS if _has_rows(options.get(key), count)}
    if not rows:
        return shared
    return [
        {**options, **{key: value[episode] for key, value in rows.items()}}
        for episode in range(count)
    ]


def _has_rows(value: Any, count: int) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2 and len(value) == count
    is_list = isinstance(value, list | tuple) and len(value) == count
    return is_list and all(isinstance(row, list | tuple | np.ndarray) for row in value)
