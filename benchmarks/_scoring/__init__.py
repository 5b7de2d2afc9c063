"""Scores: a policy in closed loop, the least possible score, and intervals."""

from .caller import check_policy as check_policy
from .environment import (
    EnvChoice as EnvChoice,
    full_id as full_id,
    plain as plain,
    plant_arrays as plant_arrays,
    plant_difference as plant_difference,
)
from .episodes import Trace as Trace
from .evaluation import (
    MAX_EPISODES as MAX_EPISODES,
    MAX_SEED as MAX_SEED,
    Evaluation as Evaluation,
    episode_seeds as episode_seeds,
    evaluate as evaluate,
)
from .last_observations import (
    explains as explains,
    saved_together as saved_together,
    trained_on as trained_on,
)
from .lower_bound import floor as floor, floor_length as floor_length, floors as floors
from .origins import (
    doubt_about as doubt_about,
    other_spaces as other_spaces,
)
from .records import changed_keys as changed_keys, repeats as repeats
from .rollout import (
    CHUNK as CHUNK,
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
    Score as Score,
    describe as describe,
    message_of as message_of,
    stopped as stopped,
)
from .statistics import Estimate as Estimate, difference as difference, estimate as estimate
from .wrapping import length_of as length_of, require_same_episode as require_same_episode
