"""Controllers for a plant that differs from its model.

Each works on a Kalman filter's estimate of the state and of lasting disturbances. `mpc` is
`OffsetFreeMPC`, whose problems are in `soft_tracking`, and `integral` is its rival `LQI`. Their
`tuning` has a `default`, from which a `search` may go on, by a `trial` on simulated true plants.
"""

from .integral import LQI as LQI
from .mpc import OffsetFreeMPC as OffsetFreeMPC
from .soft_tracking import Emphasis as Emphasis
from .stated import stated_noise as stated_noise
