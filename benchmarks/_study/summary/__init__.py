"""The means, intervals and conclusions that `bench` reports, computed from its episodes."""

from .computation import (
    member_name as member_name,
    summarise as summarise,
    used_settings as used_settings,
)
from .summaries import Failures as Failures, PolicySummary as PolicySummary, Summary as Summary
