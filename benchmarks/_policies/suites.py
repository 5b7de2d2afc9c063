"""The sets of environments that `bench --suite` names, each with all the rivals that suit it."""

from typing import NamedTuple

from ...envs._registry import OUTPUT_IDS, PAPER_IDS, UNCERTAIN_IDS


class Suite(NamedTuple):
    env_ids: tuple[str, ...]
    policies: tuple[str, ...]


_NOMINAL = "layered", "agile", "mpct", "mpct-long", "mpct-tuned", "lqr", "feedforward"
SUITES = {
    "paper": Suite(
        PAPER_IDS, (*_NOMINAL[:5], "contractive", *_NOMINAL[5:], "ppo", "sac", "ppo-filtered")
    ),
    "large": Suite(OUTPUT_IDS, (*_NOMINAL, "ppo-filtered")),
    "uncertain": Suite(UNCERTAIN_IDS, (*_NOMINAL, "offset-free", "lqi", "ppo", "residual")),
}
