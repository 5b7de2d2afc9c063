"""Environment IDs and their settings. Importing this module loads only Gymnasium."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

if TYPE_CHECKING:
    from ..sets import Plant
    from ..sets._plant_file import PathLike

NAMESPACE = "setpoint_gym"
EPISODE_STEPS = 200


def _larger(horizon: int, episode_steps: int, switch_probability: float) -> dict[str, Any]:
    """Settings for a plant of mixed units. Φ and the default weights both go by the ranges."""
    return {
        "horizon": horizon,
        "episode_steps": episode_steps,
        "switch_probability": switch_probability,
        "scaled_error": True,
    }


_DOUBLE_INTEGRATOR = {"horizon": 3, "Q": 0.5, "R": 2.0, "T": 100.0}
SETTINGS: dict[str, dict[str, Any]] = {
    "DoubleIntegrator": _DOUBLE_INTEGRATOR,
    "DoubleIntegratorTransposed": _DOUBLE_INTEGRATOR,
    "LimonUnstable": {"horizon": 5, "Q": 1.0, "R": 10.0, "T": 100.0},
    # On average, a setpoint outlasts the layered MPC's median move between two setpoints.
    "CSTR": _larger(5, 100, 0.1),
    "QuadrupleTank": _larger(10, 300, 0.02),
    "AFTI16": _larger(10, 400, 0.01),
    "OscillatingMasses": _larger(10, 100, 0.05),
    "BallAndPlate": _larger(10, 200, 0.02),
    "Crazyflie": _larger(10, 400, 0.005),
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


def file_settings(path: "PathLike") -> dict[str, Any]:
    """The arguments for `gym.make` that turn `Linear-v0` into the environment of a plant file."""
    from ..sets import Plant
    from ..sets._plant_file import read_plant_file

    file = read_plant_file(path)
    settings = {"plant": Plant._described(file), "scaled_error": True} | file.settings
    if "episode_steps" in settings:
        settings["max_episode_steps"] = settings["episode_steps"]
    return settings


def register_plant(env_id: str, plant: "Plant | PathLike", **settings: Any) -> None:
    """Register a `Plant` or a plant file, so that `gym.make(env_id)` gives its environment.

    `settings` are arguments of `TrackingEnv`, and override those in the file. `episode_steps`
    sets the time limit too. For a file, Φ is scaled by the ranges unless `scaled_error` is false.
    """
    from ..sets import InvalidArgumentError, Plant
    from ._single import TrackingEnv

    try:
        namespace = gym.envs.registration.parse_env_id(env_id)[0]
    except (gym.error.Error, TypeError):
        raise InvalidArgumentError(
            f'env_id must look like "Boiler-v0" or "lab/Boiler-v0", got {env_id!r}'
        ) from None
    if namespace == NAMESPACE:
        raise InvalidArgumentError(
            f"{NAMESPACE}/ is kept for the catalogue, so that its IDs mean the same everywhere"
        )
    if "max_episode_steps" in settings:
        settings.setdefault("episode_steps", settings["max_episode_steps"])
    settings = ({"plant": plant} if isinstance(plant, Plant) else file_settings(plant)) | settings
    settings.pop("max_episode_steps", None)
    TrackingEnv(**settings).close()  # a bad setting fails here, and is not registered
    register(env_id, settings)
