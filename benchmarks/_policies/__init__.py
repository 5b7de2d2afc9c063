"""The policies that `bench` can score: those of the package, and those of the user."""

from .choice import (
    POLICY_NAMES as POLICY_NAMES,
    PolicyChoice as PolicyChoice,
    Source as Source,
    chosen_policies as chosen_policies,
)
from .factories import digest_of as digest_of
from .seeding import seeded_generators as seeded_generators
from .suites import SUITES as SUITES
