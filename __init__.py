"""Constrained setpoint tracking. Importing this package registers its Gymnasium environments."""

import setpoint_gym.envs  # noqa: F401
