"""Seeded problems of the kinds that MPC benchmarks publish, and how soon they can settle.

Nothing here shares code with the package.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import expm, null_space, solve_discrete_are
from scipy.optimize import linprog
from scipy.signal import tf2ss

BAND = 0.02
"""Outputs have settled within this share of their largest first error."""

HOLD = 200
_LONGEST_RUN = 2500


def chain(rng):
    """Two to four lightly damped masses, of which some are pushed. It may float freely."""
    count = int(rng.integers(2, 5))
    links = np.diff(np.eye(count + 2), axis=0)[:, 1:-1]
    springs = rng.uniform(0.5, 2, count + 1)
    springs[[0, -1]] *= rng.random(2) < 0.7
    stiffness = links.T * springs @ links / rng.uniform(0.5, 2, (count, 1))
    damping = rng.choice([0, 0.01, 0.05]) * stiffness
    A = np.block([[np.zeros((count, count)), np.eye(count)], [-stiffness, -damping]])
    pushed = rng.permutation(count)[: rng.integers(1, 3)]
    return A, np.eye(2 * count)[:, count + pushed], np.eye(2 * count)[[count - 1]]


def servo(rng):
    """Two to four integrators in a row, of which all but the first may leak."""
    n = int(rng.integers(2, 5))
    leaks = 10 ** rng.uniform(-1, 1, n) * (rng.random(n) < 0.4)
    leaks[0] = 0.0
    return np.eye(n, k=1) - np.diag(leaks), np.eye(n)[:, [-1]], np.eye(n)[[0]]


def balance(rng):
    """A cart with one or two upright poles."""
    rates = rng.uniform(0.7, 1.3) * np.array([1.0, 2.0])[: rng.integers(1, 3)]
    n = 2 + 2 * len(rates)
    A, B = np.zeros((n, n)), np.zeros((n, 1))
    A[::2, 1::2] = np.eye(n // 2)
    A[3::2, 2::2] = np.diag(rates**2)
    A[1, 1] = -rng.choice([0, 0.2])
    B[1::2, 0] = [1, *-(rates**2)]
    return A, B, np.eye(n)[[0]]


def inverse_response(rng):
    """Three lags or a lag and a swing, with a zero on the right."""
    lags = np.poly(-(10 ** rng.uniform(-1, 0.5, 3)))
    swinging = np.polymul([1, rng.uniform(0.1, 1), 1], [1, rng.choice([0, 0.3])])
    A, B, C, _ = tf2ss(
        [-(10 ** rng.uniform(-0.5, 0.7)), 1], swinging if rng.random() < 0.5 else lags
    )
    return A, B, C


def coupled(rng):
    """Modes of very different speeds, which all inputs reach, as in an aircraft or a column."""
    n, m = int(rng.integers(4, 9)), int(rng.integers(2, 4))
    A = np.diag(-(10 ** rng.uniform(-2, 0.5, n)))
    for first in range(0, n - 1, 2):
        if rng.random() < 0.4:
            A[first + 1, first + 1] = A[first, first]
            A[first, first + 1] = -A[first, first] * rng.uniform(1, 8)
            A[first + 1, first] = -A[first, first + 1]
    A[-1, -1] *= rng.choice([1, 1, 0, -0.2])
    turn = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    outputs = rng.normal(size=(rng.integers(1, m + 1), n))
    return turn @ A @ np.linalg.inv(turn), rng.normal(size=(n, m)), outputs


KINDS = chain, servo, balance, inverse_response, coupled


def hard_problem(seed):
    """A problem of the kind `KINDS[seed % 5]`. Its bounds are drawn around a run that settles."""
    rng = np.random.default_rng([19, seed])
    while True:
        A, B, C = KINDS[seed % len(KINDS)](rng)
        n, m = B.shape
        period = 10 ** rng.uniform(-1.7, -0.3)
        A, B = np.hsplit(expm(np.block([[A, B], [np.zeros((m, n + m))]]) * period)[:n], [n])
        if rng.random() < 0.5:  # from anywhere to the origin, or else from rest to rest
            start, target = rng.normal(size=n), np.zeros(n + m)
        else:
            rests = null_space(np.hstack([A - np.eye(n), B]))
            start, target = np.zeros(n), rests @ rng.normal(size=m)
        limited = rng.random() < 0.3
        if (run := _saturated_run(rng, A, B, start, target, limited)) is not None:
            break

    # Units differ by up to a thousand.
    x_units, u_units = (10 ** (rng.uniform(-1.5, 1.5, size) * rng.integers(2)) for size in (n, m))
    states, inputs = run[0] * x_units, run[1] * u_units
    C = np.eye(n) if rng.random() < 0.4 else C / x_units
    problem = {
        "continuous": False,
        "A": (A * x_units[:, None] / x_units).tolist(),
        "B": (B * x_units[:, None] / u_units).tolist(),
        "C": C.tolist(),
        "start": states[0].tolist(),
        "setpoint": (C @ (target[:n] * x_units)).tolist(),
    }
    problem |= _bounds("u", 1.02 * np.abs(inputs).max(axis=0), rng.random(m) < 0.95)
    sizes = np.abs(states).max(axis=0) * (1 + 10 ** rng.uniform(-1.5, 1, n))
    problem |= _bounds("x", sizes, rng.random(n) < rng.choice([0, 0.5, 1]))
    changes = np.abs(np.diff(inputs, axis=0, prepend=0)).max(axis=0)
    return problem | _bounds("du", 1.02 * changes, np.full(m, limited))


def _saturated_run(rng, A, B, start, target, limited):
    """The states and inputs of an LQR whose input is clipped, if that arrives."""
    n, m = B.shape
    price = 10 ** rng.uniform(-1, 2)
    P = solve_discrete_are(A, B, np.eye(n), price * np.eye(m))
    gain = -np.linalg.solve(price * np.eye(m) + B.T @ P @ B, B.T @ P @ A)
    size = np.abs(start - target[:n]).max()
    demand = np.abs(gain) @ np.abs(start - target[:n])
    most = 1.2 * np.abs(target[n:]) + demand * 10 ** rng.uniform(-1.7, 0)
    fastest = most * (10 ** rng.uniform(-1.5, -0.5) if limited else 2)
    states, inputs = [start], [np.zeros(m)]
    for _ in range(_LONGEST_RUN):
        gap = states[-1] - target[:n]
        if np.abs(gap).max() < size / 1000:
            return np.array(states), np.array(inputs)
        if np.abs(gap).max() > size * 100:
            break
        wanted = (target[n:] + gain @ gap).clip(-most, most)
        inputs.append(wanted.clip(inputs[-1] - fastest, inputs[-1] + fastest))
        states.append(A @ states[-1] + B @ inputs[-1])
    return None


def _bounds(letter, sizes, present):
    if not present.any():
        return {}
    return {
        f"{letter}_{side}": np.where(present, sign * sizes, None).tolist()
        for side, sign in (("min", -1), ("max", 1))
    }


def _sizes(problem, letter, count):
    sizes = np.broadcast_to(np.array(problem.get(f"{letter}_max"), float), count)
    return np.where(np.isnan(sizes), np.inf, sizes)


def run(policy, problem, steps):
    """The steps until the outputs have settled, and the largest share of a bound that was used."""
    A, B, C, setpoint = (np.array(problem[key]) for key in ("A", "B", "C", "setpoint"))
    states, inputs = [np.array(problem["start"])], [np.zeros(B.shape[1])]
    for _ in range(steps):
        inputs.append(policy.control(states[-1], setpoint))
        states.append(A @ states[-1] + B @ inputs[-1])
    errors = np.abs(np.array(states) @ C.T - setpoint).max(axis=1)
    kinds = {"x": np.array(states), "u": np.array(inputs), "du": np.diff(inputs, axis=0)}
    used = max(
        (np.abs(values) / _sizes(problem, letter, values.shape[1])).max()
        for letter, values in kinds.items()
    )
    return 1 + int(np.flatnonzero(errors > BAND * errors[0]).max()), used


def can_settle_in(problem, steps):
    """Whether admissible inputs hold the outputs in the band from this step on, for `HOLD` steps.

    The linear program finds the narrowest band that they can hold. Its variables are the states,
    the inputs, and the width of that band.
    """
    A, B, C, start, setpoint = (
        np.array(problem[key]) for key in ("A", "B", "C", "start", "setpoint")
    )
    (n, m), count = B.shape, steps + HOLD
    each, before = sparse.eye_array(count), sparse.eye_array(count, k=-1)
    late = sparse.eye_array(HOLD + 1, count, k=steps - 1)
    first_error = np.abs(C @ start - setpoint).max()
    dynamics = sparse.hstack(
        [
            sparse.kron(each, np.eye(n)) - sparse.kron(before, A),
            -sparse.kron(each, B),
            np.zeros((count * n, 1)),
        ]
    )
    rates = _sizes(problem, "du", m)
    limited = np.isfinite(rates)
    outputs = sparse.kron(late, C / first_error)
    changes = sparse.kron(each - before, np.eye(m)[limited])
    width = -np.ones((outputs.shape[0], 1))
    rows = [
        [outputs, None, width],
        [-outputs, None, width],
        [None, changes, None],
        [None, -changes, None],
    ]
    wanted = np.tile(setpoint / first_error, HOLD + 1)
    sizes = np.r_[
        np.tile(_sizes(problem, "x", n), count), np.tile(_sizes(problem, "u", m), count), np.inf
    ]
    result = linprog(
        np.eye(1, len(sizes), len(sizes) - 1)[0],
        sparse.block_array(rows),
        np.r_[wanted, -wanted, np.tile(rates[limited], 2 * count)],
        dynamics,
        np.r_[A @ start, np.zeros((count - 1) * n)],
        np.c_[-sizes, sizes],
        method="highs-ipm",
    )
    assert result.status == 0, result.message
    return result.fun <= BAND
