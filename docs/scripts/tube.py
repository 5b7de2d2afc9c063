"""TubeMPC's domain and radius under a disturbance."""

from _common import PAPER, flags, half_ranges, make, percent, print_columns

from setpoint_gym.controllers import TubeMPC
from setpoint_gym.sets import Polytope, controllable_sets

SHARE = 0.001


def measure(env_id: str, count: int) -> dict[str, str]:
    plant = make(env_id).unwrapped.plant
    W = Polytope.from_bounds(-SHARE * half_ranges(plant), SHARE * half_ranges(plant))
    env = make(env_id, disturbance=W)
    tube, whole = TubeMPC.from_env(env), controllable_sets(plant).limit
    points = whole.sample(count, seed=0)
    nominal = controllable_sets(tube.nominal_plant).limit
    return {
        "`TubeMPC`'s domain, as a share of S_∞": percent(tube.covers(points)),
        "its nominal domain": percent(nominal.volume / whole.volume),
        "its `radius`": ", ".join(f"{each:.3f}" for each in tube.radius),
    }


def main() -> None:
    args = flags(__doc__, PAPER, 100_000, "states").parse_args()
    print_columns({env_id: measure(env_id, args.count) for env_id in args.env})


if __name__ == "__main__":
    main()
