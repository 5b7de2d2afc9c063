"""The tracking task that the single and the vector environment share.

A `Task` holds the settings, a simulator that steps the true plant, the scorer of a step, and the
scenarios that seeds stand for. `Episodes` holds the running episodes.
"""

from .episodes import (
    NONE as NONE,
    ONLY as ONLY,
    Episodes as Episodes,
    Script as Script,
    script as script,
    unrolled as unrolled,
)
from .options import Options as Options
from .random import first_key as first_key, next_keys as next_keys
from .scenarios import NEVER as NEVER
from .simulator import TruePlant as TruePlant
from .task import (
    Task as Task,
    TaskView as TaskView,
    setting_of as setting_of,
    step_info as step_info,
    task_of as task_of,
    truth_of as truth_of,
)
from .uncertain import (
    UncertainScenarios as UncertainScenarios,
    UncertainSimulator as UncertainSimulator,
)
