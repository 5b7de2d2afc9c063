"""The base class of all controllers, and the functions that give other code access to it."""

from .access import (
    accept_preview as accept_preview,
    adapted_to_env as adapted_to_env,
    is_built_in as is_built_in,
    replace_inputs as replace_inputs,
    require_readable_observations as require_readable_observations,
    share_episodes as share_episodes,
    try_rows as try_rows,
)
from .controller import Controller as Controller
