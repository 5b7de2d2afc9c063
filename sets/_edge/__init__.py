"""The most extreme starts and setpoints with which an episode can still avoid a violation.

The folder also finds the inputs that keep a known plant farthest from its constraints.
"""

from .extent import Extent as Extent
from .extremes import (
    EdgeSampler as EdgeSampler,
    ExtremePointSampler as ExtremePointSampler,
    polytope_extent as polytope_extent,
    recoverable_extent as recoverable_extent,
    setpoint_extent as setpoint_extent,
)
from .max_margin import (
    FeedbackPlan as FeedbackPlan,
    max_margin_plan as max_margin_plan,
    time_varying_lqr_gains as time_varying_lqr_gains,
)
