"""The environment in which a policy is evaluated, made from the arguments of `evaluate`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._core.errors import InvalidArgumentError, warn_caller
from ..._core.text import short_repr
from ...controllers._base import adapted_to_env
from ...envs._single import override_time_limit
from .caller import check_policy
from .environment import EnvChoice, is_name
from .episodes import EachOptions, ResetOptions
from .origins import SavedModel, is_model, misleading_score_warning
from .rollout import EpisodeResult, play_episodes, play_in_turn, plays_batches
from .wrapping import Wrappers, given_env, require_seeded, wrapped


class EvaluationEnv:
    """The environment in which `evaluate` or `stress` plays a policy.

    An environment that is given by name and has no wrappers can play many episodes as a batch. Any
    other environment plays one episode at a time.
    """

    def __init__(self, env: Any, choice: EnvChoice | None) -> None:
        self.env = env
        self._choice = choice

    @staticmethod
    def of(
        env_id: Any, settings: dict[str, Any], wrappers: Wrappers, seed: int, options: ResetOptions
    ) -> "EvaluationEnv":
        """Return the `EvaluationEnv` for the arguments of `evaluate`. `settings` go to `gym.make`.

        `seed` and `options` are used only to check that a reset can be repeated.
        """
        if is_name(env_id) and wrappers in ((), []):
            return EvaluationEnv.chosen(EnvChoice.named(env_id, settings))
        return EvaluationEnv(users_env(env_id, settings, wrappers, seed, options), None)

    @staticmethod
    def chosen(choice: EnvChoice) -> "EvaluationEnv":
        return EvaluationEnv(choice.to_play(), choice)

    def loaded(self, policy: Any) -> Any:
        """Return `policy`, or the saved Stable-Baselines3 model if `policy` is a path.

        A warning is given if the model's normalisation had to be guessed.
        """
        if not isinstance(policy, str | os.PathLike):
            return policy
        if not is_model(Path(policy)):
            raise InvalidArgumentError(
                f"policy {short_repr(os.fspath(policy))} is not the file of a Stable-Baselines3 "
                "model, whose name usually ends in .zip. Build a controller with from_env, load a "
                "shipped agent with load_agent, or read the output of `setpoint-gym train` with "
                "read_agent"
            )
        model = SavedModel(Path(policy), self.env, batched=self._choice is not None)
        if model.is_doubtful:
            warn_caller(UserWarning(model.remark))
        return model

    @contextmanager
    def adapting_policy(self, policy: Any) -> Iterator[None]:
        """Check a policy, and adapt it to this environment for the duration of the context.

        A warning is given if the policy seems to be made for another environment.
        """
        with adapted_to_env(self.env, policy):
            check_policy(policy)
            if warning := misleading_score_warning(policy, self.env):
                warn_caller(UserWarning(warning))
            yield

    @contextmanager
    def with_episode_steps(self, steps: int) -> Iterator["EvaluationEnv"]:
        """Yield an `EvaluationEnv` with the same environment, whose episodes have `steps` steps."""
        if self._choice is None:
            with override_time_limit(self.env, steps):
                yield self
        else:
            length = {"episode_steps": steps, "max_episode_steps": steps}
            yield EvaluationEnv.chosen(replace(self._choice, kwargs=self._choice.kwargs | length))

    def play(
        self, policy: Any, seeds: Sequence[int], options: EachOptions, *, record: bool
    ) -> Iterator[EpisodeResult]:
        """Play one episode for each reset seed. With `record`, the trajectories are kept."""
        if self._choice is not None and plays_batches(policy, self._choice):
            return play_episodes(policy, self._choice, seeds, options, record=record)
        return play_in_turn(policy, self.env, seeds, options, record=record)


def users_env(
    env_id: Any, settings: dict[str, Any], wrappers: Wrappers, seed: int, options: ResetOptions
) -> Any:
    """Return the single environment, inside its wrappers, for the arguments of `evaluate`."""
    if is_name(env_id):
        env = EnvChoice.named(env_id, settings).make()
    else:
        env = given_env(env_id, settings)
    env = wrapped(env, wrappers)
    require_seeded(env, seed, options)
    return env
