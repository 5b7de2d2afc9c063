"""Finds out for which environment, and for which observations, a policy was made."""

from .detection import (
    different_spaces_message as different_spaces_message,
    misleading_score_warning as misleading_score_warning,
    normaliser_of as normaliser_of,
)
from .last_observations import (
    saved_together as saved_together,
    seems_to_have_used as seems_to_have_used,
    trained_on as trained_on,
)
