"""Finds out for which environment and observations a policy was made, and loads saved models."""

from .detection import (
    misleading_score_warning as misleading_score_warning,
    normaliser_of as normaliser_of,
)
from .saved_models import SavedModel as SavedModel, is_model as is_model, model_files as model_files
