"""Plans that are made with the whole episode known in advance.

A witness shows that an episode can be completed without a violation. The best plan shows how low
the episode's Φ can be. A plan counts only after the environment has played it.
"""

from .best_plan import best_plan_score as best_plan_score
from .witness import (
    Witness as Witness,
    witness_for as witness_for,
    witness_knowledge as witness_knowledge,
)
