"""Optimal static output feedback, a bilinear matrix inequality, for each plant in a folder.

A plant is an .npz file with A, B and C, and for the warm start a stabilizing gain K. The problem is

    min trace P  with  P and -(F'P + PF + I + C'K'KC) positive semidefinite,  F = A + BKC.

The warm start is strictly feasible. The cold start is K = 0 and P = I. A plant is solved if, by
Lyapunov equations alone, the gain is stabilizing, has the cost reported and is stationary.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from _common import Array, geometric_mean, size, timed
from scipy.linalg import solve_continuous_lyapunov as lyapunov

import conewton as cn

# Relative to the cost: its own error, and its change as an entry of K changes by 1 + its size.
COST_TOL, SLOPE_TOL = 1e-5, 1e-3


class Plant:
    """The unknowns are svec(P) and then K by rows."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self.A, self.B, self.C = A, B, C
        self.cone, self.identity = cn.PSD(len(A)), np.eye(len(A))
        self.basis = np.array([cn.smat(unit) for unit in np.eye(self.cone.dim)])
        # The rows of `flat` take a flattened matrix M to svec(M + M') / 2.
        self.flat = self.basis.reshape(self.cone.dim, -1)

    def split(self, x: Array) -> tuple[Array, Array]:
        return cn.smat(x[: self.cone.dim]), x[self.cone.dim :].reshape(-1, len(self.C))

    def loop(self, K: Array) -> tuple[Array, Array]:
        """The closed loop, and the weight of its state in the cost."""
        control = K @ self.C
        return self.A + self.B @ control, self.identity + control.T @ control

    def decay(self, x: Array) -> Array:
        P, K = self.split(x)
        F, weight = self.loop(K)
        return np.asarray(-self.flat @ (2 * P @ F + weight).ravel())

    def decay_jacobian(self, x: Array) -> Array:
        P, K = self.split(x)
        by_P = (self.basis @ self.loop(K)[0]).reshape(self.flat.shape).T
        by_K = np.kron(P @ self.B + (K @ self.C).T, self.C.T)
        return np.asarray(-2 * self.flat @ np.hstack([by_P, by_K]))

    def decay_hessian(self, x: Array, y: Array) -> Array:
        seen, dim = cn.smat(y) @ self.C.T, self.cone.dim
        mixed = (self.B.T @ self.basis @ seen).reshape(dim, -1)
        by_K = np.kron(np.eye(self.B.shape[1]), self.C @ seen)
        return np.asarray(-2 * np.block([[np.zeros((dim, dim)), mixed], [mixed.T, by_K]]))

    def problem(self, gain: Array | None) -> cn.Problem:
        """From twice the cost matrix of a stabilizing gain, or cold."""
        cold = np.r_[cn.svec(self.identity), np.zeros(self.B.shape[1] * len(self.C))]
        start = cold
        if gain is not None:
            F, weight = self.loop(gain)
            start = np.r_[self.flat @ lyapunov(F.T, -2 * weight).ravel(), gain.ravel()]
        constraints = [
            cn.Affine(np.eye(self.cone.dim, len(cold)), np.zeros(self.cone.dim), self.cone),
            cn.Constraint(self.decay, self.cone, self.decay_jacobian, self.decay_hessian),
        ]
        # The cold start happens to be the trace's gradient too.
        return cn.Problem(cn.Linear(cold), start, constraints=constraints)

    def is_solved_by(self, result: cn.Result) -> bool:
        P, K = self.split(result.x)
        F, weight = self.loop(K)
        if size(F) == np.inf or np.linalg.eigvals(F).real.max() >= 0:
            return False
        true_P, gramian = lyapunov(F.T, -weight), lyapunov(F, -self.identity)
        slope = 2 * (self.B.T @ true_P + K @ self.C) @ gramian @ self.C.T
        cost = true_P.trace()
        is_stationary = size(slope * (1 + np.abs(K))) <= SLOPE_TOL * cost
        return bool(is_stationary and abs(P.trace() - cost) <= COST_TOL * cost)


def run(paths: list[Path], start: str, limit: float) -> str:
    solved, false_claims, times = 0, 0, []
    for path in paths:
        with np.load(path) as file:
            if start == "warm" and "K" not in file:
                print(f"{path.stem:8} warm skipped: it has no gain K")
                continue
            plant = Plant(file["A"], file["B"], file["C"])
            problem = plant.problem(file["K"] if start == "warm" else None)
        seconds, result = timed(partial(problem.solve, time_limit=limit))
        passed = plant.is_solved_by(result)
        solved, false_claims = solved + passed, false_claims + (result.success and not passed)
        times.append(seconds)
        figures = f"cost {result.fun:14.8g} {result.nit:5} steps {seconds:7.3f} s"
        verdict = "solved" if passed else "missed"
        print(f"{path.stem:8} {start} {verdict} {result.status!s:18} {figures}", flush=True)
    mean = f", geometric mean {geometric_mean(times):.3f} s" if times else ""
    return f"{start}: solved {solved} of {len(times)}, {false_claims} false claims{mean}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--starts", nargs="+", choices=("warm", "cold"), default=("warm", "cold"))
    parser.add_argument("--only", nargs="+", metavar="NAME", help="file names, without .npz")
    parser.add_argument("--seconds", type=float, default=20, help="for each solve (default: 20)")
    options = parser.parse_args()
    found = sorted(options.folder.glob("*.npz"))
    paths = [path for path in found if not options.only or path.stem in options.only]
    if not paths:
        parser.error(f"found no plant to solve in {options.folder} (.npz)")
    print("", *[run(paths, start, options.seconds) for start in options.starts], sep="\n")


if __name__ == "__main__":
    main()
