"""Controllers for a plant that differs from its model.

A `loop` runs an `estimator` and a `law`: `soft_tracking`, or `integral` action. `tuning` chooses
their knobs by a `trial` on simulated true plants.
"""

from .controllers import LQI as LQI, design_for as design_for, loop_of as loop_of
