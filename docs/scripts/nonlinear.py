"""NonlinearMPC beside the same problem solved by IPOPT, and by do-mpc if that is installed."""

import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from _common import NONLINEAR, flags, make, mean_and_p99, name, print_rows

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.controllers import NonlinearMPC

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from ipopt_reference import EQUATIONS, QUIET, IpoptMPC, end_weight, output_weights, state_bounds


class DoMPC:
    """The same problem, with do-mpc's usual collocation. It is given the target."""

    def __init__(self, env_name: str, reference: Any, tuning: dict[str, Any]) -> None:
        import casadi as ca

        with warnings.catch_warnings(action="ignore"):
            import do_mpc
        self._reference, plant = reference, reference.plant
        (n, m), (rates, dt, _) = plant.B.shape, EQUATIONS[env_name]
        model = do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u", (m, 1))
        model.set_variable("_tvp", "target", (n + m, 1))
        model.set_rhs("x", rates(x, u))
        model.setup()
        away, held = x - model.tvp["target"][:n], u - model.tvp["target"][n:]
        on_states = plant.C.T @ output_weights(tuning) @ plant.C + np.diag(tuning["state_weights"])
        # Its terminal cost cannot see the last input, so that is taken at its best.
        at_the_end = np.linalg.inv(np.linalg.inv(end_weight(plant, tuning))[:n, :n])
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=tuning["horizon"], t_step=dt, nlpsol_opts=dict(QUIET))
        mpc.settings.supress_ipopt_output()
        stage = ca.bilin(on_states, away) + ca.dot(ca.DM(tuning["input_weights"]), held**2)
        mpc.set_objective(lterm=stage, mterm=ca.bilin(at_the_end, away))
        mpc.set_rterm(u=np.array(tuning["move_weights"]))
        for kind, bounds in (("x", state_bounds(plant, tuning)), ("u", plant.input_set.bounds)):
            for side, bound in zip(("lower", "upper"), bounds, strict=True):
                mpc.bounds[side, f"_{kind}", kind] = bound
        self._targets = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda now: self._targets)
        mpc.setup()

    def reset(self) -> None:
        point = self._reference.plant.operating_point
        self._mpc.reset_history()
        self._mpc.x0, self._mpc.u0 = point["x"], point["u"]
        self._mpc.set_initial_guess()
        self._setpoint = None

    def predict(self, observation: Any) -> Any:
        plant, (state, setpoint) = self._reference.plant, np.split(observation, 2)
        if self._setpoint != setpoint.tolist():
            self._setpoint = setpoint.tolist()
            self._targets["_tvp", :, "target"] = self._reference.target(plant.C @ setpoint)
        return plant.action_from_input(self._mpc.make_step(state[:, None]).ravel())


class Timed:
    """Plays one episode at a time, and keeps the time of each step."""

    def __init__(self, policy: Any) -> None:
        self._policy, self.reset, self.seconds = policy, policy.reset, list[float]()

    def predict(self, observation: Any) -> Any:
        start = time.perf_counter()
        answer = self._policy.predict(observation)
        self.seconds.append(time.perf_counter() - start)
        return answer


def rows(env_id: str, count: int) -> list[list[str]]:
    ours = NonlinearMPC.from_env(make(env_id))
    reference = IpoptMPC(name(env_id), ours.plant, ours.tuning)
    policies = {"`NonlinearMPC`": ours, "CasADi and IPOPT": reference}
    if find_spec("do_mpc"):
        policies["do-mpc"] = DoMPC(name(env_id), reference, ours.tuning)
    found = []
    for label, policy in policies.items():
        timed = Timed(policy)
        result = evaluate(timed, env_id, count, on_error="raise")
        failed = f" ({result.failure_rate:.0%})" * bool(result.failure_rate)
        found.append(
            [name(env_id), label, f"{result.phi:.4f}{failed}", *mean_and_p99(timed.seconds)]
        )
    return found


def main() -> None:
    args = flags(__doc__, NONLINEAR, 16, "episodes").parse_args()
    table = [row for env_id in args.env for row in rows(env_id, args.count)]
    print_rows(["", "controller", "Φ", "mean step", "p99"], table)


if __name__ == "__main__":
    main()
