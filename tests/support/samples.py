"""Small problems and cones that several test files use."""

import numpy as np

import conewton as cn

_rng = np.random.default_rng(7)
CONES = {
    "zero": cn.Zero(3),
    "free": cn.Free(3),
    "nonnegative": cn.Nonnegative(5),
    "second_order": cn.SecondOrder(4),
    "circular": cn.Circular(4, 0.4),
    "psd": cn.PSD(3),
    "product": cn.Product(cn.Zero(1), cn.Nonnegative(2), cn.SecondOrder(3), cn.PSD(2)),
    "square_image": cn.Image(np.eye(4) + 0.3 * _rng.standard_normal((4, 4)), cn.SecondOrder(4)),
    "tall_image": cn.Image(_rng.standard_normal((5, 3)), cn.Nonnegative(3)),
}


def planted(cone, seed=0):
    """P, c, A, b and the solution of a strictly convex, strictly complementary problem."""
    rng = np.random.default_rng(seed)
    n = cone.dim + 2
    root, A = rng.standard_normal((n, n)), rng.standard_normal((cone.dim, n))
    P, x = root @ root.T / n + np.eye(n), rng.standard_normal(n)
    v = rng.standard_normal(cone.dim)
    v[0] /= 10  # so that a second-order cone is met on its boundary
    slack = cone.project(v)
    return P, A.T @ (slack - v) - P @ x, A, slack - A @ x, x


def quadratic_problem(P, c, A, b, cone, **rest):
    return cn.Problem(cn.Quadratic(P, c), constraints=[cn.Affine(A, b, cone)], **rest)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def total(x):
    return x[0] + x[1]


def total_gradient(x):
    return np.ones(2)


def total_hessian(x):
    return np.zeros((2, 2))


def disc(x):
    return np.array([2 - x @ x])


def disc_jacobian(x):
    return -2 * x[None]


def disc_hessian(x, y):
    return -2 * y[0] * np.eye(2)


def on_disc(**changes):
    """min u + v on the disc of radius sqrt 2: the solution is (-1, -1), with multiplier 1/2."""
    parts = {"fun": disc, "jac": disc_jacobian, "hess": disc_hessian}
    parts |= {key[2:]: changes.pop(key) for key in list(changes) if key.startswith("g_")}
    arguments = {"objective": total, "x0": [0.3, -0.2], "jac": total_gradient}
    arguments |= {"hess": total_hessian, **changes}
    return cn.Problem(constraints=[cn.Constraint(cone=cn.Nonnegative(1), **parts)], **arguments)


def assert_solved(result, x, atol=1e-6):
    assert result.status == "optimal", result
    np.testing.assert_allclose(result.x, x, rtol=0, atol=atol)
