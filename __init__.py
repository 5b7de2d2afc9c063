"""Constrained setpoint tracking. Importing this package registers its Gymnasium environments."""

import setpoint_gym.envs  # noqa: F401
from setpoint_gym._version import __version__ as __version__
