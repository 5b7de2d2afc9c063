"""Trained RL agents. They run in NumPy, so they need neither torch nor Stable-Baselines3."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_choice, as_count, as_rows
from ..._core.errors import InvalidArgumentError
from ...controllers._environment import preview_of, read_env, require_own_signals
from ...controllers._memory import Memory
from ...controllers._safety import Safety
from ...envs._registry import NAMESPACE
from ...sets._plant import Plant, model_of
from .._scoring import full_id, plant_arrays, plant_difference
from .archive import Header, read_archive, reporting_damage, write_archive
from .network import Network
from .perception import Perceiver

AGENT_NAMES = ("ppo", "sac", "ppo-filtered", "residual")
"""The kinds of agent that ship with the package."""

TRAINABLE_NAMES = (*AGENT_NAMES, "sac-filtered")
AGENT_FILE = "agent.npz"
CHECKPOINT_FILE = "checkpoint.npz"
_SHIPPED = Path(__file__).parents[1] / "agents"


class Agent:
    """A trained policy.

    The dict `settings` records how the agent was trained, including the command that repeats the
    training.
    """

    batched = True

    _accepted_preview = 0
    """The number of steps in the environment's preview.

    The agent uses only as many of those steps as it was trained with.
    """

    def __init__(
        self, network: Network, settings: Header, env: Any, memory: Memory | None = None
    ) -> None:
        self.plant: Plant = read_env(env, "plant")
        self.settings = settings
        self.observe = network.perception.observe
        self._network = network
        self._memory = memory or Memory()
        self._perceiver = Perceiver(network.perception, self._memory)
        self._accepted_preview = preview_of(env)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Return `(action, state)` for one observation or a batch, as Stable-Baselines3 does.

        The action is always deterministic, and `state` is returned unchanged. Row i of a batch
        belongs to episode i. An agent that sees past steps (`history`), or that corrects an MPC
        ("residual"), has memory and must be called at every step.
        """
        perception = self._network.perception
        _require_preview(perception.preview, self._accepted_preview)
        width = (2 + self._accepted_preview) * len(perception.features.error_scale)
        rows, single = as_rows("observation", observation, width)
        rows = rows[:, : perception.observation_size]
        if episode_start is not None:
            self._memory.begin(episode_start, len(rows))
        network_inputs, advice = self._perceiver(rows, np.arange(len(rows)))
        actions = self._applied(rows, self._network(network_inputs, advice))
        self._perceiver.acted(actions)
        return (actions[0] if single else actions), state

    def reset(self) -> None:
        """Forget the past steps, so that the next call of `predict` begins a new episode."""
        self._memory.forget()

    def __repr__(self) -> str:
        return f"<{self.settings['agent']} agent on {self.plant!r}>"

    def _applied(self, rows: Array, actions: Array) -> Array:
        """Return the actions to apply in place of the network's. `FilteredAgent` corrects them."""
        return actions


class FilteredAgent(Agent):
    """A trained policy with the safety filter inside, so the environment needs no filter."""

    def __init__(self, network: Network, settings: Header, env: Any) -> None:
        self._model = model_of(read_env(env, "plant"))
        self._disturbance = read_env(env, "disturbance")
        # Under uncertainty the filter gives no guarantee.
        self._safety = Safety(self._model, self._disturbance)
        # The agent and the filter follow the same episodes, so they share one memory.
        super().__init__(network, settings, env, self._safety.memory)

    def covers(self, states: ArrayLike) -> Any:
        """Return whether the filter has a safe action at a state, or at each row of states."""
        rows, single = as_rows("states", states, self.plant.n_states)
        covered = self._safety.covers(rows) & self.plant.state_set.contains(rows)
        return bool(covered[0]) if single else covered

    def _applied(self, rows: Array, actions: Array) -> Array:
        wanted = self._model.region.saturated(actions)
        return self._safety.correct(rows[:, : self.plant.n_states], wanted)[0]


def is_filtered(name: str) -> bool:
    return name.endswith("-filtered")


def make_agent(network: Network, settings: Header, env: Any) -> Agent:
    """Return the agent for a network, with a safety filter if it was trained behind one."""
    kind = FilteredAgent if is_filtered(settings["agent"]) else Agent
    return kind(network, settings, env)


def load_agent(name: str, env_id: str, seed: int = 0, *, env: Any = None) -> Agent:
    """Return one of the trained agents that ship with the package.

    Args:
        name: The kind of agent: "ppo", "sac", "ppo-filtered" or "residual".
        env_id: The ID of the environment that the agent was trained on.
        seed: The training seed.
        env: The environment in which the agent will run, by default `gym.make(env_id)`. It must
            have the plant that the agent was trained on. A filtered agent also guards against the
            disturbance of this environment.
    """
    seeds = shipped_seeds(name, env_id)
    env_id = full_id(env_id)
    if not seeds:
        raise InvalidArgumentError(
            f"no {name} agent is shipped for {env_id}; train one with `setpoint-gym train`"
        )
    if as_count("seed", seed, 0) not in seeds:
        raise InvalidArgumentError(
            f"{name} is shipped for the training seeds {', '.join(map(str, seeds))}, got {seed}"
        )
    path = _SHIPPED / f"{_stem(name, env_id)}{seed}.npz"
    return read_agent(path, gym.make(env_id) if env is None else env)


def shipped_seeds(name: str, env_id: str) -> tuple[int, ...]:
    """Return the training seeds for which this kind of agent is shipped for an environment."""
    stem = _stem(as_choice("name", name, AGENT_NAMES), full_id(env_id))
    ends = (path.stem.removeprefix(stem) for path in _SHIPPED.glob("*.npz"))
    return tuple(sorted(int(end) for end in ends if end.isdecimal()))


def read_agent(path: str | os.PathLike[str], env: Any) -> Agent:
    """Return an agent that `setpoint-gym train` wrote.

    Args:
        path: The folder of the training, or the file `agent.npz` in that folder.
        env: The environment in which the agent will run. It must have the plant that the agent was
            trained on.
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgumentError(f"path must be a path, got {type(path).__name__}")
    path = Path(path)
    plant = read_env(env, "plant")
    require_own_signals(env, "an agent", "for the bare environment, pass env.unwrapped")
    if path.is_dir():
        path = _agent_in(path)
    header, arrays = read_archive(path, "agent")
    with reporting_damage(path):
        settings = header["settings"]
        as_choice("agent", settings["agent"], TRAINABLE_NAMES)
        if difference := plant_difference(arrays, plant):
            raise InvalidArgumentError(
                f"{path} was trained on another plant ({settings['environment']['id']}): its "
                f"{difference} differs from this environment's"
            )
        network = Network.unpack(header["network"], arrays, plant)
    shown = read_env(env, "observe")
    needed = network.perception.observe
    if shown != needed:
        raise InvalidArgumentError(
            f"the agent needs the {needed}, but the environment shows the {shown}"
        )
    _require_preview(network.perception.preview, preview_of(env))
    return make_agent(network, settings, env)


def _require_preview(needed: int, shown: int) -> None:
    if needed > shown:
        raise InvalidArgumentError(
            f"the agent needs preview={needed}, but the environment has preview={shown}"
        )


def write_agent(path: Path, network: Network, settings: Header, plant: Plant) -> None:
    """Write an agent's file, with its network, its settings and the plant that it is for."""
    shape, arrays = network.pack()
    header = {"settings": settings, "network": shape}
    write_archive(path, "agent", header, arrays | plant_arrays(plant))


def _stem(name: str, env_id: str) -> str:
    """Return the start of a shipped agent's file name. The training seed follows it."""
    return f"{env_id.removeprefix(f'{NAMESPACE}/')}_{name}_"


def _agent_in(folder: Path) -> Path:
    """Return the agent's file in the folder of a training, or raise an error that says why not."""
    if (folder / AGENT_FILE).exists():
        return folder / AGENT_FILE
    if (folder / CHECKPOINT_FILE).exists():
        raise InvalidArgumentError(
            f"the training in {folder} is unfinished; repeat its command with --resume"
        )
    raise InvalidArgumentError(
        f"{folder} holds no {AGENT_FILE}; name a folder that `setpoint-gym train` wrote"
    )
