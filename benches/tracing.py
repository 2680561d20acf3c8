"""Plain NumPy models with jac="trace", beside the same call with finite differences.

python benches/tracing.py            # the whole call, at each size and at ten times that
python benches/tracing.py --resolve  # a change of parameters, beside the CasADi bridge
"""

import argparse
import math
from typing import Any

import numpy as np
from _common import in_child, megabytes, peer, timed

import conewton as cn

Model = tuple[Any, Any, dict[str, Any]]


def pendulum_step(state: Any, torque: Any, h: float, sin: Any = math.sin) -> list[Any]:
    angle, rate = state[0], state[1]
    for _ in range(4):
        rate = rate + h / 4 * (torque - sin(angle) - 0.1 * rate)
        angle = angle + h / 4 * rate
    return [angle, rate]


def pendulum_rows(z: Any, goal: Any, steps: int, sin: Any = math.sin) -> list[Any]:
    rows = [z[0], z[1], z[2 * steps] - goal, z[2 * steps + 1]]
    for k in range(steps):
        ahead = pendulum_step(z[2 * k : 2 * k + 2], z[2 * steps + 2 + k], 6 / steps, sin)
        rows += [z[2 * k + 2] - ahead[0], z[2 * k + 3] - ahead[1]]
    return rows


def pendulum(size: int) -> Model:
    """Loops over scalars."""
    steps = 100 * size
    rows = {"type": "eq", "fun": lambda z: pendulum_rows(z, 2.0, steps)}
    return lambda z: np.mean(z[-steps:] ** 2), np.zeros(3 * steps + 2), {"constraints": rows}


def counts(size: int) -> Model:
    """Poisson regression: a large product with a constant matrix."""
    rng = np.random.default_rng(0)
    X = rng.normal(0, 0.2, (10_000 * size, 30))
    seen = rng.poisson(np.exp(X @ rng.standard_normal(30)))

    def loss(w: Any) -> Any:
        rates = X @ w
        return np.mean(np.exp(rates) - seen * rates)

    return loss, np.zeros(30), {}


def denoising(size: int) -> Model:
    """Total variation: a kink at every entry."""
    rng = np.random.default_rng(0)
    seen = np.repeat(rng.random(10 * size), 50) + rng.normal(0, 0.1, 500 * size)
    return lambda u: np.sum((u - seen) ** 2) + np.abs(np.diff(u)).sum(), seen, {}


def measure(make: Any, size: int, jac: str, seconds: float) -> str:
    (objective, x0, more), before = make(size), megabytes()
    options = {"jac": jac, "threads": 1, "time_limit": seconds, **more}
    took, result = timed(lambda: cn.minimize(objective, x0, **options), 3 if jac == "trace" else 1)
    memory = megabytes(peak=True) - before
    return f"{result.status!s:10} {result.nit:5d} steps {took:7.3f} s {memory:5.0f} MB"


def resolve(steps: int = 100) -> None:
    ca, x0, goals = peer("casadi"), np.zeros(3 * steps + 2), np.linspace(2, 2.5, 200)
    problem = cn.Problem(
        lambda z, p: np.mean(z[-steps:] ** 2),
        x0,
        jac="trace",
        constraints={"type": "eq", "fun": lambda z, p: pendulum_rows(z, p, steps)},
        parameters=2.0,
    )
    z, p = ca.SX.sym("z", len(x0)), ca.SX.sym("p")
    rows = ca.vertcat(*pendulum_rows(z, p, steps, ca.sin))
    bridge = cn.casadi.nlpsol(
        "own", {"x": z, "p": p, "f": ca.sumsqr(z[-steps:]) / steps, "g": rows}
    )
    last = [problem.solve()]

    def traced(goal: float) -> None:
        problem.update(parameters=goal)
        last[0] = problem.solve(warm_start=last[0])

    for name, job in ("trace", traced), ("casadi", lambda goal: bridge(p=goal, lbg=0, ubg=0)):
        seconds = [timed(lambda job=job, goal=goal: job(goal))[0] for goal in goals]
        print(f"{name:7} {1000 * np.median(seconds):.3f} ms a re-solve")
    assert last[0].success and bridge.stats()["success"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--seconds", type=float, default=10.0, help="the limit on each solve")
    options = parser.parse_args()
    if options.resolve:
        return resolve()
    for make in pendulum, counts, denoising:
        for size, jac in (1, "differences"), (1, "trace"), (10, "trace"):
            given = make, size, jac, options.seconds
            line = in_child(lambda given=given: measure(*given), 10 * options.seconds)
            print(f"{make.__name__:10} x{size:<3} {jac:12} {line}", flush=True)


if __name__ == "__main__":
    main()
