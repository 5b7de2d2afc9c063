"""How soon `stress` finds a failure of each shipped agent, and how soon random play does."""

import time

import gymnasium as gym
import numpy as np
from _common import PAPER, flags, name, print_rows

from setpoint_gym.benchmarks import load_agent, stress

AGENTS, SEEDS = ("ppo", "sac"), range(3)
COPIES = 5000


def random_failures(agent: object, env_id: str, count: int) -> int:
    """In the environment's own episodes, many at once."""
    failures = 0
    for first in range(0, count, COPIES):
        envs = gym.make_vec(f"setpoint_gym/{env_id}", min(COPIES, count - first))
        observations, _ = envs.reset(seed=first)
        failed = np.zeros(envs.num_envs, dtype=bool)
        for _ in range(envs.unwrapped.max_episode_steps):
            observations, _, terminated, _, _ = envs.step(agent.predict(observations)[0])
            failed |= terminated
        failures += int(failed.sum())
    return failures


def row(env_id: str, agent_name: str, seed: int, count: int, budget: int) -> list[object]:
    agent = load_agent(agent_name, env_id, seed)
    start = time.perf_counter()
    result = stress(agent, env_id, budget=budget)
    seconds = time.perf_counter() - start
    return [
        f"{name(env_id)}, `{agent_name}` {seed}",
        random_failures(agent, env_id, count),
        result.first_failure or "–",
        f"{result.edge_safe.value:.0%}",
        f"{seconds:.0f} s",
    ]


def main() -> None:
    parser = flags(__doc__, PAPER, 10_000, "episodes of random play")
    parser.add_argument("--budget", type=int, default=3000, help="of stress (default: 3000)")
    args = parser.parse_args()
    header = [
        "agent and training seed",
        f"failures in {args.count:,} ordinary episodes",
        "episodes until `stress` finds one",
        "edge starts held",
        "time of `stress`",
    ]
    agents = [(each, agent, seed) for each in args.env for agent in AGENTS for seed in SEEDS]
    print_rows(header, (row(*each, args.count, args.budget) for each in agents))


if __name__ == "__main__":
    main()
