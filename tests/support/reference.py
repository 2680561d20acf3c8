"""Algorithm 1 of Armijo, Bello-Cruz and Haeser in plain NumPy, with every matrix formed.

It shares no code with the package. A cone is a function from v to (P(v), V): the projection, and
an element of its generalized Jacobian. Where the paper leaves a choice, this makes the solver's:

- V is the identity on a cone's boundary and at its apex, and zero on the boundary of a circular
  cone's polar. A zero eigenvalue counts as positive.
- The gradient of the merit function is zero below FLAT |H|, and that of its feasibility part below
  FLAT_FEASIBILITY |H|.
- A singular J has no Newton direction. Here that means a condition number beyond SINGULAR.
- An escape step is searched on the feasibility part, as the whole has no slope along it.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.linalg import block_diag

FLAT, FLAT_FEASIBILITY = 1e-7, 1e-6
SINGULAR = 1e12


def zero(v):
    return 0 * v, np.zeros((len(v), len(v)))


def free(v):
    return v, np.eye(len(v))


def nonnegative(v):
    return np.maximum(v, 0), np.diag(1.0 * (v >= 0))


def box(lower, upper):
    return lambda v: (np.clip(v, lower, upper), np.diag(1.0 * ((lower <= v) & (v <= upper))))


def circular(angle):
    def project(v):
        head, length, slope = v[0], norm(v[1:]), np.tan(angle)
        if length <= head * slope:
            return free(v)
        if length * slope <= -head:
            return zero(v)
        unit = v[1:] / length
        ray, height = np.r_[1, slope * unit], (head + slope * length) / (1 + slope**2)
        turning = block_diag(0, np.eye(len(unit)) - np.outer(unit, unit)) * slope / length
        return height * ray, np.outer(ray, ray) / (1 + slope**2) + height * turning

    return project


second_order = circular(np.pi / 4)


def psd(v):
    order = int(np.sqrt(2 * len(v)))
    basis = np.zeros((len(v), order, order))
    for matrix, j, i in zip(basis, *np.tril_indices(order), strict=True):
        matrix[i, j] = matrix[j, i] = 1 if i == j else np.sqrt(0.5)
    values, vectors = np.linalg.eigh(np.tensordot(v, basis, 1))
    kept = np.maximum(values, 0)
    sizes = np.add.outer(abs(values), abs(values))
    weights = np.divide(np.add.outer(kept, kept), sizes, np.ones_like(sizes), where=sizes > 0)
    turned = (vectors.T @ basis @ vectors).reshape(len(v), -1)
    return turned @ np.diag(kept).ravel(), turned * weights.ravel() @ turned.T


def product(*sized_cones):
    """Each factor is a pair (dimension, cone)."""
    sizes, cones = zip(*sized_cones, strict=True)

    def project(v):
        parts = np.split(v, np.cumsum(sizes)[:-1])
        points, elements = zip(
            *(K(part) for K, part in zip(cones, parts, strict=True)), strict=True
        )
        return np.concatenate(points), block_diag(*elements)

    return project


def image(M, cone):
    """M K, through the root z of (M'M - I) P(z) + z = M'v: P is M P(z), and V is M V T^-1 M'."""
    M = M / norm(M, 2)  # the same cone, for which the fixed-point steps below converge
    shifted = M.T @ M - np.eye(M.shape[1])

    def project(v):
        z = M.T @ v
        for _ in range(200):
            for _ in range(10):
                z = M.T @ v - shifted @ cone(z)[0]
            trial = z
            for _ in range(8):
                point, V = cone(trial)
                inverse = np.linalg.pinv(shifted @ V + np.eye(len(z)), 1e-10)
                residual = shifted @ point + trial - M.T @ v
                if norm(residual) <= 1e-14 * norm(v):
                    return M @ point, M @ V @ inverse @ M.T
                trial = trial - inverse @ residual
        raise ArithmeticError("the projection onto an image did not converge")

    return project


def dual(cone):
    """By Moreau's decomposition. At a kink, name the dual cone itself to get our element."""

    def project(v):
        point, V = cone(-v)
        return v + point, np.eye(len(v)) - V

    return project


class Program(NamedTuple):
    """min f(x) subject to g(x) in K and x in C."""

    gradient: object
    g: object
    jacobian: object
    hessian: object  # of the Lagrangian, at (x, y)
    dual_cone: object  # K*
    set: object = free  # C

    def equations(self, unknowns, n):
        """H and J_H, in the reduced form. For C = R^n it is the plain one, since then x = u."""
        u, multiplier = unknowns[:n], unknowns[n:]
        (x, V_C), (y, V_K) = self.set(u), self.dual_cone(multiplier)
        A, W = self.jacobian(x), self.hessian(x, y)
        H = np.r_[self.gradient(x) - A.T @ y - x + u, self.g(x) - y + multiplier]
        top = [W @ V_C - V_C + np.eye(n), -A.T @ V_K]
        return H, np.block([top, [A @ V_C, np.eye(len(y)) - V_K]])


class Step(NamedTuple):
    phase: str
    length: float
    unknowns: np.ndarray
    residual: float
    condition: float = 1.0  # of the Newton system that led here


def algorithm_1(program, x0, multiplier0, c=0.1, tol=1e-8, dtol=1e-14, maxiter=100, maxiter_ls=20):
    """The status, and a Step for the start and for each iteration."""
    n, z = len(x0), np.r_[x0, multiplier0]
    H, J = program.equations(z, n)
    steps = [Step("start", 0.0, z, norm(H))]
    while norm(H) >= tol and len(steps) <= maxiter:
        phase, part, gradient = "newton", slice(None), J.T @ H
        condition = np.linalg.cond(J)
        d = np.linalg.solve(J, -H) if condition < SINGULAR else 0 * z
        if gradient @ d >= 0 or norm(d) < dtol:
            phase, condition = "regularized", 1.0
            if norm(gradient) <= FLAT * norm(H):
                phase, part, gradient = "escape", slice(n, None), J[n:].T @ H[n:]
                if norm(gradient) <= FLAT_FEASIBILITY * norm(H):
                    return "stationary", steps
            d = np.linalg.solve(J.T @ J + np.sqrt(H @ H / 2) * np.eye(len(z)), -gradient)

        theta = H[part] @ H[part] / 2
        for halvings in range(maxiter_ls + 1):
            alpha = 0.5**halvings
            H, J = program.equations(z + alpha * d, n)
            if H[part] @ H[part] / 2 <= theta + c * alpha * gradient @ d:
                break
        z = z + alpha * d
        steps.append(Step(phase, alpha, z, norm(H), condition))
    return "optimal" if norm(H) < tol else "iteration_limit", steps
