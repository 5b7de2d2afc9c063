"""The policies that `bench` can be asked for: the package's, and those of its user."""

from .choice import (
    POLICY_NAMES as POLICY_NAMES,
    PolicyChoice as PolicyChoice,
    Source as Source,
    chosen_policies as chosen_policies,
)
from .models import SavedModel as SavedModel
from .seeding import seeded as seeded
from .suites import SUITES as SUITES
