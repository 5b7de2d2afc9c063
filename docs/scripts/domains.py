"""The domains of attraction of three policies side by side, as domains.png."""

from pathlib import Path

from _common import PAPER, flags, make

from setpoint_gym.benchmarks import load_agent, stress
from setpoint_gym.benchmarks._stress import draw_maps
from setpoint_gym.controllers import LayeredMPC, TrackingMPC


def main() -> None:
    parser = flags(__doc__, PAPER, 3000, "the budget of stress")
    images = Path(__file__).parents[1] / "images"
    parser.add_argument("--out", type=Path, default=images, help="default: docs/images")
    args = parser.parse_args()
    env_id = args.env[0]
    policies = {
        "LayeredMPC, N = 3": LayeredMPC.from_env(make(env_id), horizon=3),
        "MPC for tracking, N = 3": TrackingMPC.from_env(make(env_id), horizon=3),
        "PPO": load_agent("ppo", env_id),
    }
    results = {name: stress(each, env_id, budget=args.count) for name, each in policies.items()}
    draw_maps(results, args.out / "domains.png")


if __name__ == "__main__":
    main()
