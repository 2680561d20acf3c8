"""Large sparse fits with outliers, given the Jacobian, beside SciPy's `least_squares`.

python benches/fits.py                  # a bundle adjustment, under each loss
python benches/fits.py --points 20000   # a larger one

Both solvers get the same functions and start, on one thread. SciPy has `x_scale="jac"` and the
`ftol=1e-4` of its own bundle adjustment example, and then its default tolerances. Times are CPU's.
Our solve goes on to the default tolerance, so each SciPy line ends with the time at which ours had
passed that misfit.
"""

import argparse
import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from _common import Array, peer
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import conewton as cn

FOCAL, VIEWS, OUTLIERS = 500.0, 5, 0.05


def cross_matrices(v: Array) -> Array:
    return np.cross(np.eye(3), v[:, None])


class Bundle:
    """Cameras of six unknowns each and points of three, with nothing to fix the frame or scale."""

    def __init__(self, cameras: int, points: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.cameras, self.point = cameras, np.repeat(np.arange(points), VIEWS)
        self.camera = np.argsort(rng.random((points, cameras)))[:, :VIEWS].ravel()
        poses = np.c_[rng.normal(0, 0.3, (cameras, 3)), rng.normal([0, 0, 10], 1, (cameras, 3))]
        true = np.r_[poses.ravel(), rng.uniform(-2, 2, 3 * points)]
        self.seen: Any = 0.0
        self.seen = self.residual(true) + rng.normal(0, 0.5, 2 * len(self.point))
        self.seen += np.repeat(rng.random(len(self.point)) < OUTLIERS, 2) * rng.normal(
            0, 30, len(self.seen)
        )
        self.start = true + rng.normal(0, 0.02, len(true))
        own = 6 * self.camera[:, None] + np.arange(6)
        shared = 6 * cameras + 3 * self.point[:, None] + np.arange(3)
        self.columns = np.repeat(np.c_[own, shared], 2, axis=0).ravel()

    def _view(self, x: Array) -> tuple[Array, Array, Array, Array]:
        poses, points = x[: 6 * self.cameras].reshape(-1, 6), x[6 * self.cameras :].reshape(-1, 3)
        turns = Rotation.from_rotvec(poses[:, :3]).as_matrix()[self.camera]
        turned = np.einsum("kij,kj->ki", turns, points[self.point])
        return poses[:, :3], turns, turned, turned + poses[self.camera, 3:]

    def residual(self, x: Array) -> Array:
        v = self._view(x)[3]
        return (FOCAL * v[:, :2] / v[:, 2:]).ravel() - self.seen

    def jacobian(self, x: Array) -> Any:
        axes, turns, turned, v = self._view(x)
        lens = np.zeros((len(v), 2, 3))
        lens[:, 0, 0] = lens[:, 1, 1] = FOCAL / v[:, 2]
        lens[:, :, 2] = -FOCAL * v[:, :2] / v[:, 2:] ** 2
        K, a = cross_matrices(axes), np.linalg.norm(axes, axis=1)[:, None, None]
        left = np.eye(3) + (1 - np.cos(a)) / a**2 * K + (a - np.sin(a)) / a**3 * K @ K
        by_turn = -lens @ cross_matrices(turned) @ left[self.camera]
        entries = np.concatenate([by_turn, lens, lens @ turns], axis=2).ravel()
        starts = np.arange(0, len(entries) + 1, 9)
        return sp.csr_matrix((entries, self.columns.copy(), starts), (2 * len(v), len(x)))


def timed_fit(bundle: Bundle, loss: str) -> tuple[cn.Result, float, list[tuple[float, float]]]:
    """The result, its seconds, and the seconds and the misfit at each iterate."""
    began, trail = time.process_time(), []
    result = cn.minimize(
        cn.LeastSquares(bundle.residual, bundle.jacobian, loss=loss),
        bundle.start,
        threads=1,
        callback=lambda step: trail.append((time.process_time() - began, step.objective)),
    )
    return result, time.process_time() - began, trail


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("losses", nargs="*", default=["linear", "soft_l1", "huber", "cauchy"])
    parser.add_argument("--cameras", type=int, default=50)
    parser.add_argument("--points", type=int, default=1900)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--calls", type=int, default=300, help="the most that SciPy may make")
    arguments = parser.parse_args()
    bundle = Bundle(arguments.cameras, arguments.points, arguments.seed)
    peer("threadpoolctl").threadpool_limits(1)
    for loss in arguments.losses:
        ours, seconds, trail = timed_fit(bundle, loss)
        print(
            f"{loss:8} conewton {seconds:6.2f} s, {ours.fun:.6f}, {ours.nit} steps, {ours.status}"
        )
        for ftol in 1e-4, 1e-8:
            began = time.process_time()
            options = {"x_scale": "jac", "ftol": ftol, "max_nfev": arguments.calls}
            found = least_squares(
                bundle.residual, bundle.start, bundle.jacobian, loss=loss, **options
            )
            seconds = time.process_time() - began
            passed = next((f"at {at:.2f} s" for at, cost in trail if cost <= found.cost), "never")
            print(
                f"{ftol:8.0e} SciPy    {seconds:6.2f} s, {found.cost:.6f}, {found.nfev} calls; "
                f"passed {passed}"
            )


if __name__ == "__main__":
    main()
