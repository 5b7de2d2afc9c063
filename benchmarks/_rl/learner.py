"""Trains PPO or SAC of Stable-Baselines3 on a task.

A training is cut into *rounds*. After each round the agent is validated and a checkpoint is saved.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ...controllers import VectorSafetyFilter
from .._scoring import EnvChoice
from .advisor import advisor_for
from .agents import is_filtered
from .archive import Arrays, array_with_shape
from .learning_view import LearningView
from .network import Network
from .perception import Features, Perception
from .recipe import PPORecipe, Recipe, SACRecipe

# isort: split
# These imports come after `learning_view`, because it imports `sb3`, which explains how to install
# a missing extra.
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

_TRAINING_SEEDS = 2**62
"""The lowest reset seed of training episodes. It is far above those of validation and benchmarks.
"""

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
"""The arrays of SAC's replay buffer that a checkpoint stores."""


class Learner:
    """A model of Stable-Baselines3 during its training.

    A round is the training between two checkpoints. Each round starts new episodes, and seeds every
    random generator from the training seed and the round's number. So only the arrays that the
    method `state` returns pass from one round to the next, and a resumed training gives the same
    agent as an uninterrupted training.
    """

    def __init__(
        self,
        choice: EnvChoice,
        recipe: Recipe,
        seed: int,
        agent: str,
        begun_with: Perception | None = None,
    ) -> None:
        """`begun_with` describes the network's inputs if the training is resumed, or is None.

        A resumed training keeps the scales of those inputs, and the MPC of a residual agent. The
        weights were learnt with them, and the defaults may have changed since.
        """
        self._recipe = recipe
        self._seed = seed
        envs = choice.make_vec(
            recipe.copies, autoreset_mode="SameStep", max_episode_steps=recipe.episode_steps
        )
        plant = choice.plant
        observe = choice.task.observe
        if begun_with is None:
            advisor = advisor_for(envs) if agent == "residual" else None
            features = Features.of(plant, recipe.zoom, observe)
        else:
            advisor = begun_with.advisor
            features = begun_with.features
        perception = Perception(
            plant, features, observe, recipe.history, advisor, choice.task.preview
        )
        if is_filtered(agent):
            envs = VectorSafetyFilter(envs)
        self.view = LearningView(envs, recipe, perception)
        with _one_thread():
            self.model = _make_model(self.view, recipe, seed)
        self.model.set_logger(Logger(None, []))

    def train_round(self, index: int, report: Callable[[int], None]) -> int:
        """Train up to the step `round_ends[index]`, and return the number of new violations.

        `report` is called with the step count whenever each copy of the environment has taken
        another `episode_steps` steps.
        """
        model = self.model
        end = self._recipe.round_ends[index]
        for_torch, for_episodes = np.random.SeedSequence([self._seed, index]).generate_state(2)
        set_random_seed(int(for_torch))

        self.view.action_space.seed(int(for_torch))
        self.view.seed(_TRAINING_SEEDS + int(for_episodes) * self._recipe.copies)
        model.set_env(self.view, force_reset=True)
        self.view.violations = 0
        wave = self._recipe.copies * self._recipe.episode_steps
        total = self._recipe.round_ends[-1]
        with _one_thread():
            while model.num_timesteps < end:
                rate = self._recipe.learning_rate * (1 - model.num_timesteps / total)
                model.lr_schedule = lambda _, rate=rate: rate  # type: ignore[misc]
                model.learn(wave, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]
                report(model.num_timesteps)
        return self.view.violations

    def network(self) -> Network:
        """Return a NumPy copy of the deterministic policy."""
        model = self.model
        if isinstance(model, PPO):
            modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
        else:
            modules = [*model.actor.latent_pi, model.actor.mu]
        layers = tuple(
            (_copied(module.weight.T), _copied(module.bias))
            for module in modules
            if isinstance(module, torch.nn.Linear)
        )
        if not all(np.isfinite(array).all() for layer in layers for array in layer):
            raise NumericalError("the training diverged; lower learning_rate")
        recipe = self._recipe
        return Network(
            self.view.perception, layers, recipe.activation, isinstance(model, SAC), recipe.gain
        )

    def state(self) -> Arrays:
        """Return the weights, the moments of the optimisers and the replay buffer, by name."""
        arrays = {name: tensor.detach().numpy() for name, tensor in self._tensors().items()}
        for name, optimizer in self._optimizers().items():
            for index, moments in optimizer.state_dict()["state"].items():
                arrays |= {f"{name}.{index}.{key}": value.numpy() for key, value in moments.items()}
        return arrays | self._replay()

    def restore(self, arrays: Arrays, steps: int) -> None:
        """Load the arrays that `state` returned after `steps` steps of training."""
        model = self.model
        model.num_timesteps = steps
        if isinstance(model, SAC) and (buffer := model.replay_buffer) is not None:
            laps, buffer.pos = divmod(steps // buffer.n_envs, buffer.buffer_size)
            buffer.full = laps > 0

        for name, target in self._replay().items():
            target[:] = array_with_shape(arrays, name, *target.shape)
        for name, tensor in self._tensors().items():
            tensor.detach().copy_(torch.tensor(array_with_shape(arrays, name, *tensor.shape)))
        for name, optimizer in self._optimizers().items():
            state = {}
            for index, parameter in enumerate(optimizer.param_groups[0]["params"]):
                shapes = {"step": (), "exp_avg": parameter.shape, "exp_avg_sq": parameter.shape}
                state[index] = {
                    key: torch.tensor(array_with_shape(arrays, f"{name}.{index}.{key}", *shape))
                    for key, shape in shapes.items()
                }
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})

    def _tensors(self) -> dict[str, torch.Tensor]:
        """Return the trained tensors by name. They share their memory with the model."""
        tensors = {f"policy.{key}": value for key, value in self.model.policy.state_dict().items()}
        if isinstance(self.model, SAC) and self.model.log_ent_coef is not None:
            tensors["log_ent_coef"] = self.model.log_ent_coef
        return tensors

    def _optimizers(self) -> dict[str, Any]:
        model = self.model
        if isinstance(model, PPO):
            return {"adam": model.policy.optimizer}
        return {
            "adam_actor": model.actor.optimizer,
            "adam_critic": model.critic.optimizer,
            "adam_entropy": model.ent_coef_optimizer,
        }

    def _replay(self) -> Arrays:
        """Return views of the filled part of the replay buffer, by name. PPO has no such buffer."""
        if isinstance(self.model, PPO) or (buffer := self.model.replay_buffer) is None:
            return {}
        return {f"replay.{name}": getattr(buffer, name)[: buffer.size()] for name in _REPLAY}


def _make_model(view: LearningView, recipe: Recipe, seed: int) -> PPO | SAC:
    policy: dict[str, Any] = {
        "net_arch": [recipe.width] * recipe.depth,
        "activation_fn": torch.nn.Tanh if recipe.activation == "tanh" else torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    shared: dict[str, Any] = {
        "learning_rate": recipe.learning_rate,
        "gamma": recipe.gamma,
        "seed": seed,
        "device": "cpu",
    }
    wave = recipe.copies * recipe.episode_steps
    if isinstance(recipe, PPORecipe):
        return PPO(
            "MlpPolicy",
            view,
            n_steps=recipe.episode_steps,
            batch_size=min(recipe.batch_size, wave),
            n_epochs=recipe.epochs,
            gae_lambda=recipe.gae_lambda,
            clip_range=recipe.clip_range,
            ent_coef=recipe.entropy,
            policy_kwargs=policy | {"log_std_init": recipe.log_std},
            **shared,
        )
    assert isinstance(recipe, SACRecipe)
    return SAC(
        "MlpPolicy",
        view,
        batch_size=recipe.batch_size,
        buffer_size=min(recipe.buffer_size, recipe.round_ends[-1]),
        learning_starts=wave // 2,
        gradient_steps=recipe.updates,
        tau=recipe.tau,
        ent_coef="auto_0.1",
        target_entropy=recipe.target_entropy * int(np.prod(view.action_space.shape or ())),
        policy_kwargs=policy,
        **shared,
    )


def _copied(tensor: torch.Tensor) -> Array:
    return np.array(tensor.detach().numpy(), np.float64, order="C")


@contextmanager
def _one_thread() -> Iterator[None]:
    """Run torch on one thread and without its checks of distributions, inside this context.

    Such small networks gain nothing from more threads, and the number of threads would change the
    result.
    """
    threads = torch.get_num_threads()
    validates = torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validates)
