"""Environment IDs and their settings."""

from typing import Any

import gymnasium as gym

NAMESPACE = "setpoint_gym"
EPISODE_STEPS = 200

_DOUBLE_INTEGRATOR = {"horizon": 3, "Q": 0.5, "R": 2.0, "T": 100.0}
SETTINGS: dict[str, dict[str, Any]] = {
    "DoubleIntegrator": _DOUBLE_INTEGRATOR,
    "DoubleIntegratorTransposed": _DOUBLE_INTEGRATOR,
    "LimonUnstable": {"horizon": 5, "Q": 1.0, "R": 10.0, "T": 100.0},
}
PAPER_IDS = tuple(f"{NAMESPACE}/{name}-v0" for name in list(SETTINGS)[:3])


def register(env_id: str, settings: dict[str, Any]) -> None:
    gym.register(
        env_id,
        entry_point="setpoint_gym.envs:TrackingEnv",
        vector_entry_point="setpoint_gym.envs:TrackingVectorEnv",
        max_episode_steps=settings.get("episode_steps", EPISODE_STEPS),
        kwargs=settings,
    )


def register_catalogue() -> None:
    for name, settings in SETTINGS.items():
        register(f"{NAMESPACE}/{name}-v0", {"plant": name, **settings})
    register(f"{NAMESPACE}/Linear-v0", {})
