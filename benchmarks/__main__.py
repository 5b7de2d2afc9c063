"""`python -m setpoint_gym.benchmarks` is the `setpoint-gym` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
