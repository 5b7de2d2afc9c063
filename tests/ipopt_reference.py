"""The problem of `NonlinearMPC` on the three nonlinear IDs, in CasADi and solved by IPOPT.

The equations are written anew from their sources, and nothing here shares code with the package.
"""

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def _tanks(x, u):
    drains = ca.DM([0.071, 0.057, 0.071, 0.057]) * ca.sqrt(1962 * ca.fmax(x, 1e-9))
    first, second = 3.33 * u[0], 3.35 * u[1]
    fed = ca.vertcat(0.7 * first + drains[2], 0.6 * second + drains[3], 0.4 * second, 0.3 * first)
    return (fed - drains) / ca.DM([28, 32, 28, 32])


def _reactor(x, u):
    area = np.pi * 0.219**2
    rate, through = 7.2e10 * ca.exp(-8750 / x[1]) * x[0], 0.1 / (area * x[2])
    heating = (5e4 * rate + 2 * 54.94 / 0.219 * (u[0] - x[1])) / 239
    return ca.vertcat(
        through * (1 - x[0]) - rate, through * (350 - x[1]) + heating, (0.1 - u[1]) / area
    )


def _cart_and_pole(x, u):
    push = (u[0] + 0.05 * x[3] ** 2 * ca.sin(x[2])) / 1.1
    tilt = (9.8 * ca.sin(x[2]) - ca.cos(x[2]) * push) / (2 / 3 - ca.cos(x[2]) ** 2 / 22)
    return ca.vertcat(x[1], push - tilt * ca.cos(x[2]) / 22, x[3], tilt)


EQUATIONS = {
    "QuadrupleTankNonlinear": (_tanks, 5.0, 4),
    "CSTRNonlinear": (_reactor, 1.0, 10),
    "CartPoleNonlinear": (_cart_and_pole, 0.05, 2),
}
"""The derivative, the period, and enough Runge–Kutta steps."""


def end_weight(plant, tuning):
    """The LQR's cost on (x, the last input), for changes of the input."""
    (n, m), C = plant.B.shape, plant.C
    A = np.block([[plant.A, plant.B], [np.zeros((m, n)), np.eye(m)]])
    Q = block_diag(
        C.T @ output_weights(tuning) @ C + np.diag(tuning["state_weights"]),
        np.diag(tuning["input_weights"]),
    )
    return solve_discrete_are(
        A, np.vstack([plant.B, np.eye(m)]), Q, np.diag(tuning["move_weights"])
    )


def output_weights(tuning):
    weights = np.array(tuning["output_weights"])
    return np.diag(weights) if weights.ndim == 1 else weights


def state_bounds(plant, tuning):
    """The lower and the upper ones, each drawn in by its margin."""
    bounds = plant.state_set.bounds.copy()
    for side, sign, inward in zip(bounds, "≥≤", (1, -1), strict=True):
        margins = [size for bound, size in tuning["margin"].items() if sign in bound]
        side[np.isfinite(side)] += inward * np.array(margins)
    return bounds


class IpoptMPC:
    """With the weights, margins and horizon of a `tuning`. The bounds on states are hard."""

    def __init__(self, name, plant, tuning):
        self.plant, self.steps = plant, tuning["horizon"]
        rates, dt, substeps = EQUATIONS[name]
        n, m = plant.B.shape
        x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)
        following = x
        for _ in range(substeps):
            slopes = [rates(following, u)]
            for share in (0.5, 0.5, 1):
                slopes.append(rates(following + share * dt / substeps * slopes[-1], u))
            following += dt / substeps / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        step = ca.Function("step", [x, u], [following])
        wanted = ca.SX.sym("wanted", len(plant.C))
        at_rest = ca.vertcat(rates(x, u), ca.DM(plant.C) @ x - wanted)
        rest = {"x": ca.vertcat(x, u), "p": wanted, "f": 0, "g": at_rest}
        self._rest = ca.nlpsol("rest", "ipopt", rest, QUIET)

        states, inputs = ca.SX.sym("states", n, self.steps), ca.SX.sym("inputs", m, self.steps)
        target, cost, gaps = ca.SX.sym("target", n + m), 0, []
        state, last = x, u
        for k in range(self.steps):
            gaps.append(states[:, k] - step(state, inputs[:, k]))
            cost += ca.dot(ca.DM(tuning["move_weights"]), (inputs[:, k] - last) ** 2)
            state, last = states[:, k], inputs[:, k]
            away = ca.vertcat(state, last) - target
            if k < self.steps - 1:
                cost += ca.bilin(output_weights(tuning), ca.DM(plant.C) @ state - wanted)
                cost += ca.dot(ca.DM(tuning["state_weights"] + tuning["input_weights"]), away**2)
        cost += ca.bilin(end_weight(plant, tuning), away)
        problem = {
            "x": ca.vec(ca.vertcat(states, inputs)),
            "p": ca.vertcat(x, u, target, wanted),
            "f": cost,
            "g": ca.vertcat(*gaps),
        }
        self._solver = ca.nlpsol("mpc", "ipopt", problem, QUIET)
        self._bounds = np.hstack([state_bounds(plant, tuning), plant.input_set.bounds])
        self.reset()

    def reset(self):
        self.last, self._guess, self._targets = self.plant.operating_point["u"], None, {}

    def target(self, outputs):
        if (key := tuple(outputs)) not in self._targets:
            point = self.plant.operating_point
            found = self._rest(x0=np.r_[point["x"], point["u"]], p=outputs, lbg=0, ubg=0)
            self._targets[key] = found["x"].full().ravel()
        return self._targets[key]

    def plan(self, state, outputs):
        """The states after the first beside the inputs, and the cost."""
        target = self.target(outputs)
        guess = np.tile(target, (self.steps, 1)) if self._guess is None else self._guess
        lower, upper = np.tile(self._bounds, self.steps)
        parameters = np.r_[state, self.last, target, outputs]
        found = self._solver(x0=guess.ravel(), p=parameters, lbx=lower, ubx=upper, lbg=0, ubg=0)
        return found["x"].full().reshape(guess.shape), float(found["f"])

    def predict(self, observation):
        state, setpoint = np.split(observation, 2)
        pairs, _ = self.plan(state, self.plant.C @ setpoint)
        self._guess, self.last = np.vstack([pairs[1:], pairs[-1]]), pairs[0, len(state) :]
        return self.plant.action_from_input(self.last)
