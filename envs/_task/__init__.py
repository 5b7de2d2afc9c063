"""The tracking task that the single and the vector environment share.

A `Task` holds the settings and four parts. The scenarios draw starts, setpoints and disturbances
from a seed. The simulator steps the true plant, the sensor makes the observation, and the scorer
computes the tracking error of a step. `Episodes` holds the state of the running episodes.
"""

from .episodes import NONE as NONE, ONLY as ONLY, Episodes as Episodes
from .options import Options as Options
from .random import first_key as first_key, next_keys as next_keys
from .scenarios import NEVER as NEVER
from .scripts import Script as Script, running_script as running_script, script as script
from .simulator import TruePlant as TruePlant
from .task import Task as Task, step_info as step_info
from .uncertain import (
    UncertainScenarios as UncertainScenarios,
    UncertainSimulator as UncertainSimulator,
)
from .view import (
    TaskView as TaskView,
    setting_of as setting_of,
    task_of as task_of,
    true_states_and_setpoints as true_states_and_setpoints,
)
