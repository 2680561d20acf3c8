"""A powered descent with drag, thrust cones and a keep-out sphere, at growing sizes.

Each size runs in a process of its own, so that its peak memory is its own:

    python benches/trajectory.py 10000 100000
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import conewton as cn

Array = NDArray[np.float64]

# A node's variables: position, velocity, thrust, and the throttle that bounds the thrust's norm.
POSITION, VELOCITY, THRUST, THROTTLE, WIDTH = slice(0, 3), slice(3, 6), slice(6, 9), 9, 10
FIRST_STATE = np.array([6.0, 2.0, 8.0, -0.5, 1.0, -1.0])
GRAVITY = np.array([0.0, 0.0, -1.0])
DURATION, DRAG, WIND = 10.0, 0.1, np.array([0.0, -1.0, 0.0])
THROTTLE_RANGE, GLIDE_SLOPE = (0.3, 2.0), 0.4
# Landing at the glide cone's very apex would need multipliers that grow with the nodes.
GLIDE_DROP = 0.05
OBSTACLE, RADIUS = np.array([1.5, 1.0, 2.0]), 1.5


class Descent:
    """Least fuel from the first state to rest at the origin, by Euler steps."""

    def __init__(self, nodes: int) -> None:
        self.nodes, self.step = nodes, DURATION / (nodes - 1)
        self.places = np.arange(nodes * WIDTH).reshape(nodes, WIDTH)
        # The linear part of the rates: differences of the state, less velocity and thrust.
        states, pushes = self.pick(self.places[:-1, :6]), self.pick(self.places[:-1, 3:9])
        self.linear = (self.pick(self.places[1:, :6]) - states) / self.step - pushes

    def pick(self, places: NDArray[np.int_]) -> sp.csr_array:
        """The matrix whose rows pick these variables."""
        return sp.eye_array(self.places.size, format="csr")[places.ravel()]

    def scatter(
        self, values: Array, rows: NDArray[np.int_], columns: NDArray[np.int_], height: int
    ) -> sp.csr_array:
        """A sparse matrix from one small block for each node."""
        i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        return sp.csr_array((values.ravel(), (i.ravel(), j.ravel())), (height, self.places.size))

    def air(self, x: Array) -> tuple[Array, Array]:
        """The velocity through the air, and its smoothed norm."""
        flow = x.reshape(-1, WIDTH)[:-1, VELOCITY] - WIND
        return flow, np.sqrt(0.01 + (flow * flow).sum(axis=1))[:, None]

    def dynamics(self, x: Array) -> Array:
        flow, speed = self.air(x)
        defects: Array = self.linear @ x
        defects.reshape(-1, 6)[:, 3:] += DRAG * speed * flow - GRAVITY
        return defects

    def dynamics_jacobian(self, x: Array) -> sp.csr_array:
        flow, speed = self.air(x)
        blocks = speed[:, None] * np.eye(3) + flow[:, :, None] * (flow / speed)[:, None]
        rows = np.arange(6 * len(flow)).reshape(-1, 6)[:, 3:]
        columns = self.places[:-1, VELOCITY]
        return self.linear + self.scatter(DRAG * blocks, rows, columns, 6 * len(flow))

    def dynamics_hessian(self, x: Array, y: Array) -> sp.csr_array:
        flow, speed = self.air(x)
        weights, heading = y.reshape(-1, 6)[:, 3:], flow / speed
        along = (weights * heading).sum(axis=1)[:, None, None]
        crossed = weights[:, :, None] * heading[:, None]
        blocks = along * (np.eye(3) - heading[:, :, None] * heading[:, None])
        blocks += crossed + crossed.transpose(0, 2, 1)
        places = self.places[:-1, VELOCITY]
        return self.scatter(DRAG * blocks, places, places, len(x))

    def clearance(self, x: Array) -> Array:
        squares: Array = ((x.reshape(-1, WIDTH)[:, POSITION] - OBSTACLE) ** 2).sum(axis=1)
        return squares - RADIUS**2

    def clearance_jacobian(self, x: Array) -> sp.csr_array:
        offsets, rows = x.reshape(-1, WIDTH)[:, POSITION] - OBSTACLE, np.arange(self.nodes)
        return self.scatter(2 * offsets, rows[:, None], self.places[:, POSITION], self.nodes)

    def clearance_hessian(self, x: Array, y: Array) -> sp.dia_array:
        diagonal = np.zeros((self.nodes, WIDTH))
        diagonal[:, POSITION] = 2 * y[:, None]
        return sp.diags_array(diagonal.ravel())

    def cones(self, places: NDArray[np.int_], weights: list[float], drop: float) -> cn.Affine:
        """One second-order cone for each row of `places`, its apex `drop` below the origin."""
        rows = sp.diags_array(np.tile(weights, len(places))) @ self.pick(places)
        cone = cn.Product(*[cn.SecondOrder(len(weights))] * len(places))
        return cn.Affine(rows, np.tile(drop * np.eye(len(weights))[0], len(places)), cone)

    def problem(self) -> cn.Problem:
        """The problem, from a straight line that passes through the obstacle."""
        start, fuel = np.zeros((2, self.nodes, WIDTH))
        start[:, :6] = np.linspace(FIRST_STATE, 0, self.nodes)
        start[:, THRUST], start[:, THROTTLE], fuel[:, THROTTLE] = -GRAVITY, 1.5, self.step
        bounds = np.tile([-np.inf, np.inf], (self.nodes, WIDTH, 1))
        bounds[:, THROTTLE] = THROTTLE_RANGE
        ends = self.pick(self.places[[0, -1], :6])
        constraints = [
            cn.Constraint(
                self.dynamics,
                cn.Zero(6 * (self.nodes - 1)),
                jac=self.dynamics_jacobian,
                hess=self.dynamics_hessian,
            ),
            cn.Constraint(
                self.clearance,
                cn.Nonnegative(self.nodes),
                jac=self.clearance_jacobian,
                hess=self.clearance_hessian,
            ),
            cn.Affine(ends, -np.r_[FIRST_STATE, np.zeros(6)], cn.Zero(12)),
            self.cones(self.places[:, [THROTTLE, 6, 7, 8]], [1.0] * 4, 0.0),
            self.cones(self.places[:-1, [2, 0, 1]], [1.0, GLIDE_SLOPE, GLIDE_SLOPE], GLIDE_DROP),
        ]
        objective = cn.Linear(fuel.ravel())
        return cn.Problem(
            objective, start.ravel(), constraints=constraints, bounds=bounds.reshape(-1, 2)
        )


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(variables: int, verbose: bool) -> str:
    """One line of the table."""
    before = peak_megabytes()
    problem = Descent(variables // WIDTH).problem()
    started = time.process_time()
    result = problem.solve(threads=1, verbose=verbose)
    seconds, peak = time.process_time() - started, peak_megabytes()
    milliseconds = 1e3 * seconds / max(result.nit, 1)
    return (
        f"{problem.n:9d}  {result.status!s:10} {result.fun:10.6f} {result.error:8.1e} "
        f"{result.nit:6d} {milliseconds:10.1f} {peak:8.0f} {peak - before:9.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("variables", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--verbose", action="store_true", help="print each iteration")
    options = parser.parse_args()
    if min(options.variables) < 10 * WIDTH:
        parser.error(f"a size must be at least {10 * WIDTH} variables")
    print("variables  status           fuel    error  steps  ms a step  peak MB  added MB")
    for variables in options.variables:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, variables, options.verbose).result(), flush=True)


if __name__ == "__main__":
    main()
