"""Controllers for a plant that differs from its model.

`OffsetFreeMPC` (in `mpc`) and its rival `LQI` (in `integral`) work on a Kalman filter's estimate of
the state and of lasting disturbances. The module `soft_tracking` builds the MPC's QPs.

`OffsetFreeMPC` and `LQI` are set up by a `Tuning`. The module `default` derives a tuning from the
model. The module `search` can improve that tuning, and judges each candidate by a `Trial` on
simulated true plants. `PID` needs no disturbance model, and is tuned on the same trials.
"""

from .aim import Targets as Targets
from .base import OffsetFree as OffsetFree
from .feedforward import (
    DisturbanceFeedforward as DisturbanceFeedforward,
    WithFeedforward as WithFeedforward,
)
from .integral import LQI as LQI
from .mpc import OffsetFreeMPC as OffsetFreeMPC
from .pid import PID as PID
from .search import SearchEffort as SearchEffort
from .soft_tracking import (
    STATE_SLACK as STATE_SLACK,
    QPOptions as QPOptions,
    price_of_a_half_range as price_of_a_half_range,
)
from .stated import stated_noise as stated_noise
from .tuning import Tuning as Tuning, checked_settings as checked_settings
