"""Many small solves in a row, each of a new problem, and how resident memory grows meanwhile."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from _common import Array, megabytes

import conewton as cn

# Solves before the first reading, in which the allocators reach their working size.
SETTLING = 1000
READINGS = 5


def from_data(target: Array) -> cn.Result:
    """The point nearest the target in the unit ball, with x[0] >= 0."""
    ball = cn.Affine(np.eye(4, 3, -1), np.eye(4)[0], cn.SecondOrder(4))
    bounds = [(0, None), (None, None), (None, None)]
    return cn.minimize(cn.Quadratic(np.eye(3), -target), constraints=[ball], bounds=bounds)


def from_callbacks(target: Array) -> cn.Result:
    """The same without the bound, as functions, and watched by a callback."""
    ball = cn.Constraint(
        lambda x: [1 - x @ x],
        cn.Nonnegative(1),
        jac=lambda x: -2 * x[None],
        hess=lambda x, y: -2 * y * np.eye(3),
    )
    return cn.minimize(
        lambda x: x @ (x / 2 - target),
        np.zeros(3),
        jac=lambda x: x - target,
        hess=lambda x: np.eye(3),
        constraints=[ball],
        callback=lambda record: False,
    )


def watch(name: str, solve: Callable[[Array], cn.Result], count: int) -> None:
    rng = np.random.default_rng(0)

    def batch(length: int) -> int:
        return sum(solve(rng.standard_normal(3)).success for _ in range(length))

    batch(SETTLING)
    readings, solved, began = [megabytes()], 0, time.perf_counter()
    for k in range(READINGS):
        solved += batch((count + k) // READINGS)
        readings.append(megabytes())
    seconds, growth = time.perf_counter() - began, readings[-1] - readings[0]
    print(f"{name:9} {solved} of {count} optimal in {seconds:.1f} s; grew by {growth:.2f} MB")
    print(f"{'':9} MB along the way:", *(f"{reading:.2f}" for reading in readings), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="of each kind (default: 100000)")
    count = parser.parse_args().count
    watch("data", from_data, count)
    watch("callbacks", from_callbacks, count)


if __name__ == "__main__":
    main()
