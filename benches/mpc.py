"""Nonlinear model predictive control in CasADi: conewton against CasADi's Ipopt and fatrop.

Each plant is steered for 200 steps, with noise and a set point that jumps. Every solver meets the
same 200 problems, those of Ipopt's closed loop, and starts from its own last solution, shifted by
a stage. Ipopt also gets the multipliers and a small barrier, its usual warm start. The time is the
whole call, and the error is the worst KKT error of the 200, measured here.
"""

import argparse
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from _common import Array, peer, size

import conewton.casadi

ca = peer("casadi")

STEPS, TOL = 200, 1e-8
IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": TOL,
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
}


@dataclass
class Plant:
    """`slope(state, control)` is the motion. The first state follows a set point."""

    slope: Any
    start: list[float]
    weights: list[float]
    state_limit: list[float]
    control_limit: list[float]
    period: float
    horizon: int


def cart(x: Any, u: Any) -> Any:
    """A pendulum, upright on a cart."""
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    push = (u[0] + 0.1 * sin * (0.8 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return ca.vertcat(x[2], x[3], push, (9.81 * sin - cos * push) / 0.8)


def drone(x: Any, u: Any) -> Any:
    """Two rotors in a vertical plane, with drag."""
    lift, drag = 9.81 + u[0] + u[1], 0.2 * ca.sqrt(1 + x[3] ** 2 + x[4] ** 2)
    sideways, up = -lift * ca.sin(x[2]) - drag * x[3], lift * ca.cos(x[2]) - 9.81 - drag * x[4]
    return ca.vertcat(x[3:], sideways, up, 4 * (u[0] - u[1]))


FREE = np.inf
PLANTS = {
    "cart": Plant(cart, [0, 0.4, 0, 0], [10, 10, 0.1, 0.1], [FREE, FREE, 2, FREE], [10], 0.05, 30),
    "drone": Plant(
        drone,
        [0, -1, 0, 0, 0, 0],
        [10, 10, 1, 1, 1, 0.1],
        [FREE, FREE, 0.5] + [FREE] * 3,
        [2, 2],
        0.05,
        40,
    ),
}


class Controller:
    """Multiple shooting with Runge-Kutta steps. The parameters are the state and the set point."""

    def __init__(self, plant: Plant) -> None:
        states, controls = len(plant.start), len(plant.control_limit)
        x, u, h = ca.SX.sym("x", states), ca.SX.sym("u", controls), plant.period
        k = [plant.slope(x, u)]
        for share in (0.5, 0.5, 1):
            k.append(plant.slope(x + share * h * k[-1], u))
        self.move = ca.Function("move", [x, u], [x + h * (k[0] + 2 * (k[1] + k[2]) + k[3]) / 6])
        self.states, self.stage = states, states + controls
        w = ca.SX.sym("w", plant.horizon * self.stage + states)
        p = ca.SX.sym("p", states + 1)
        target, cost, gaps = ca.vertcat(p[-1], np.zeros(states - 1)), 0, []
        for at in range(0, plant.horizon * self.stage, self.stage):
            x, u, after = ca.vertsplit(
                w[at:], [0, states, self.stage, self.stage + states, w.numel() - at]
            )[:3]
            cost += ca.dot(ca.DM(plant.weights), (after - target) ** 2) + 0.05 * ca.sumsqr(u)
            gaps.append(after - self.move(x, u))
        # fatrop wants a stage's other constraints after its gap.
        g = ca.vertcat(gaps[0], w[:states] - p[:states], *gaps[1:])
        self.nlp = {"x": w, "p": p, "f": cost, "g": g}
        self.limit = np.resize(plant.state_limit + plant.control_limit, w.numel())
        self.limit[:states] = np.inf
        y = ca.SX.sym("y", g.numel())
        terms = [ca.gradient(cost, w), ca.gradient(ca.dot(y, g), w), g]
        self.terms = ca.Function("terms", [w, p, y], terms)

    def solvers(self) -> dict[str, Any]:
        fatrop = {
            "structure_detection": "auto",
            "equality": [True] * self.nlp["g"].numel(),
            "fatrop": {"print_level": 0, "tol": TOL, "mu_init": 1e-6},
        }
        return {
            "ipopt": ca.nlpsol("mpc", "ipopt", self.nlp, {"print_time": False, "ipopt": IPOPT}),
            "fatrop": ca.nlpsol("mpc", "fatrop", self.nlp, {"print_time": False, **fatrop}),
            "conewton": conewton.casadi.nlpsol("mpc", self.nlp, tol=TOL, threads=1),
        }

    def shifted(self, w: Array, z: Array, y: Array) -> dict[str, Array]:
        gaps = np.r_[y[: self.states], y[2 * self.states :], y[-self.states :]].reshape(
            -1, self.states
        )
        return {
            "x0": np.r_[w[self.stage :], w[-self.stage :]],
            "lam_x0": np.r_[np.zeros(self.states), z[self.stage + self.states :], z[-self.stage :]],
            "lam_g0": np.r_[gaps[1], gaps[0], gaps[2:].ravel()],
        }

    def error(self, p: Array, w: Array, z: Array, y: Array) -> float:
        gradient, pull, g = (term.full().ravel() for term in self.terms(w, p, y))
        scale, room = 1 + size(gradient), np.minimum(self.limit - np.sign(z) * w, 1)
        outside = np.maximum(np.abs(w) - self.limit, 0)
        return max(
            size(gradient + pull + z) / scale, size(g), size(outside), size(z * room) / scale
        )


def loop(controller: Controller, solver: Any, given: list[Array]) -> tuple[Array, Array]:
    """Each call's figures and solution. Parameters that `given` lacks come from the plant."""
    limits = {"lbx": -controller.limit, "ubx": controller.limit, "lbg": 0.0, "ubg": 0.0}
    rng, start, records, points = np.random.default_rng(0), {}, [], []
    for step in range(STEPS):
        began = time.process_time()
        found = solver(p=given[step], **start, **limits)
        seconds, stats = time.process_time() - began, solver.stats()
        point = [found[key].full().ravel() for key in ("x", "lam_x", "lam_g")]
        start, error = controller.shifted(*point), controller.error(given[step], *point)
        records.append((seconds, stats["iter_count"], stats["success"], error))
        points.append(point[0])
        if len(given) == step + 1:
            control = point[0][controller.states : controller.stage]
            state = controller.move(given[step][:-1], control).full().ravel()
            set_point = (-1) ** ((step + 1) // 50)
            given.append(np.r_[state + rng.normal(0, 2e-3, len(state)), set_point])
    return np.array(records), np.array(points)


def run(name: str, plant: Plant) -> None:
    controller, given = Controller(plant), [np.r_[plant.start, 1.0]]
    runs = {label: loop(controller, each, given) for label, each in controller.solvers().items()}
    print(f"{name}: {len(controller.limit)} variables")
    print("solver    mean ms  median   worst  iterations  solved    error  from Ipopt  speed-up")
    for label, (records, points) in runs.items():
        seconds, iterations, solved, errors = records.T
        ms, base, apart = (
            1e3 * seconds,
            runs["ipopt"][0][:, 0].sum(),
            size(points - runs["ipopt"][1]),
        )
        print(
            f"{label:9} {ms.mean():7.2f} {np.median(ms):7.2f} {ms.max():7.2f} "
            f"{iterations.mean():11.1f} {solved.sum():7.0f} {errors.max():8.1e} "
            f"{apart:11.1e} {base / seconds.sum():9.1f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PLANTS, default=list(PLANTS))
    for chosen in parser.parse_args().only:
        run(chosen, PLANTS[chosen])
