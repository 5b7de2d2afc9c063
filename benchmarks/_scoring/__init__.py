"""The scoring of policies: closed-loop episodes, the floor, and confidence intervals."""

from .caller import check_policy as check_policy
from .environment import (
    LINEAR as LINEAR,
    EnvChoice as EnvChoice,
    full_id as full_id,
    is_name as is_name,
    plant_arrays as plant_arrays,
    plant_difference as plant_difference,
    to_json_types as to_json_types,
)
from .episodes import ResetOptions as ResetOptions, Trace as Trace, Trajectory as Trajectory
from .evaluation import (
    MAX_EPISODES as MAX_EPISODES,
    MAX_SEED as MAX_SEED,
    Evaluation as Evaluation,
    evaluate as evaluate,
    numbered_seeds as numbered_seeds,
)
from .evaluation_env import EvaluationEnv as EvaluationEnv
from .lower_bound import floor as floor, floor_length as floor_length, floors as floors
from .origins import (
    SavedModel as SavedModel,
    is_model as is_model,
    misleading_score_warning as misleading_score_warning,
    model_files as model_files,
)
from .records import changed_keys as changed_keys, matches_stored as matches_stored
from .rollout import (
    CHUNK as CHUNK,
    EpisodeResult as EpisodeResult,
    play as play,
    plays_batches as plays_batches,
    score_episodes as score_episodes,
)
from .scores import (
    BAD_ACTION as BAD_ACTION,
    COMPLETED as COMPLETED,
    CRASH as CRASH,
    ERROR as ERROR,
    OUTSIDE as OUTSIDE,
    TIMEOUT as TIMEOUT,
    VIOLATED as VIOLATED,
    Fault as Fault,
    Score as Score,
    describe as describe,
    message_of as message_of,
    score_after_fault as score_after_fault,
)
from .statistics import (
    Estimate as Estimate,
    Share as Share,
    difference as difference,
    estimate as estimate,
)
from .wrapping import (
    Wrappers as Wrappers,
    length_of as length_of,
    require_same_episode as require_same_episode,
    reset_and_script as reset_and_script,
)
