"""Problems with a known answer, and the same problems with another origin and other units."""

from dataclasses import dataclass

import numpy as np

import conewton as cn

SOURCES = ["data", "hessians", "gradients", "values"]
# The powers of ten that the variables' and rows' units span, those of the origin's distance, and
# those of the objective's scale and constant.
DISGUISES = {
    "none": {},
    "origin": {"origin": (3, 6)},
    "units": {"units": 7},
    "faint": {"scale": (-16, -8)},
    "loud": {"scale": (8, 16)},
    "constant": {"constant": (2, 5)},
    "all": {"origin": (2, 5), "units": 4, "scale": (-8, 8), "constant": (0, 3)},
}


@dataclass
class Disguise:
    """x = units * (z + origin), the rows are times `rows`, and f is scale * (f + constant)."""

    units: np.ndarray
    origin: np.ndarray
    rows: np.ndarray
    scale: float
    constant: float

    @classmethod
    def draw(cls, name, rng, n, m):
        spans = DISGUISES[name]

        def power(key, size=None):
            return 10 ** rng.uniform(*spans[key], size) if key in spans else np.zeros(size or ())

        units, rows = (10 ** (spans.get("units", 0) * rng.uniform(-1, 1, k)) for k in (n, m))
        origin = power("origin") * rng.choice([-1, 1], n) * rng.uniform(0.5, 1, n)
        return cls(units, origin, rows, power("scale") or 1.0, power("constant"))

    def hide(self, z):
        return self.units * (z + self.origin)

    def reveal(self, x):
        return x / self.units - self.origin


class Planted:
    """A convex problem whose only solution is `z`, with equalities, inequalities and some bounds.

    With v = z - centre, the objective is v'Pv / 2 + c'z + soft * sum(hypot(1, v)). The inequalities
    are A z + b - bend * |z|^2 / 2. Some variables have no bound, or only one.
    """

    def __init__(self, rng, kind):
        n = self.n = rng.integers(2, 10)
        self.z, self.centre = rng.uniform(-2, 2, (2, n))
        self.equalities = rng.integers(0, n // 2 + 1)
        held = rng.random(n) < 0.25
        held[: self.equalities + 1] = False
        free = n - self.equalities - held.sum()
        # A linear program needs a vertex.
        active = free if kind == "linear" else rng.integers(0, free + 1)
        m = self.m = self.equalities + active + rng.integers(1, 4)
        self.A, F = rng.standard_normal((m, n)), rng.standard_normal((n, n))
        tight = self.equalities + active
        basis = np.linalg.qr(rng.standard_normal((n - held.sum(),) * 2))[0]
        self.A[:tight, ~held] = basis[:tight] + 0.1 * self.A[:tight, ~held] / np.sqrt(n)
        self.P = (F @ F.T / n + 0.2 * np.eye(n)) * (kind == "quadratic")
        self.soft, is_row = float(kind == "curved"), np.arange(m) >= self.equalities
        self.bend = rng.uniform(0, 0.5, m) * is_row * self.soft
        self.b, self.c = np.zeros(m), np.zeros(n)
        self.b = rng.uniform(0.2, 1, m) * (np.arange(m) >= tight) - self.rows(self.z)
        y = rng.uniform(0.2, 1, m) * (np.arange(m) < tight)
        self.c = self.jacobian(self.z).T @ y + rng.uniform(0.2, 1, n) * held - self.gradient(self.z)
        self.lower = np.where(held, self.z, np.where(rng.random(n) < 0.5, -6, -np.inf))
        self.upper = np.where(rng.random(n) < 0.5, 6, np.inf)

    def value(self, z):
        gap = z - self.centre
        return gap @ self.P @ gap / 2 + self.c @ z + self.soft * np.sqrt(1 + gap**2).sum()

    def gradient(self, z):
        gap = z - self.centre
        return self.P @ gap + self.c + self.soft * gap / np.sqrt(1 + gap**2)

    def hessian(self, z):
        return self.P + self.soft * np.diag((1 + (z - self.centre) ** 2) ** -1.5)

    def rows(self, z):
        return self.A @ z + self.b - self.bend * (z @ z) / 2

    def jacobian(self, z):
        return self.A - np.outer(self.bend, z)

    def problem(self, d, source):
        """The problem in the disguise `d`, with its derivatives from `source`."""
        cone = cn.Product(cn.Zero(self.equalities), cn.Nonnegative(self.m - self.equalities))
        bounds, both = np.c_[d.hide(self.lower), d.hide(self.upper)], np.outer(d.units, d.units)
        if source == "data":
            slope = d.scale * (self.c - self.P @ (d.origin + self.centre)) / d.units
            objective = cn.Quadratic(d.scale * self.P / both, slope, d.scale * d.constant)
            A, b = d.rows[:, None] * self.A / d.units, d.rows * (self.b - self.A @ d.origin)
            return cn.Problem(objective, constraints=[cn.Affine(A, b, cone)], bounds=bounds)
        order = 3 - SOURCES.index(source)

        def given(first, second):
            return dict(zip(["jac", "hess"][:order], (first, second), strict=False))

        rows = cn.Constraint(
            lambda x: d.rows * self.rows(d.reveal(x)),
            cone,
            **given(
                lambda x: d.rows[:, None] * self.jacobian(d.reveal(x)) / d.units,
                lambda x, y: -np.diag(y @ (d.rows * self.bend) / d.units**2),
            ),
        )
        return cn.Problem(
            lambda x: d.scale * (self.value(d.reveal(x)) + d.constant),
            d.hide(np.zeros(self.n)),
            constraints=[rows],
            bounds=bounds,
            **given(
                lambda x: d.scale * self.gradient(d.reveal(x)) / d.units,
                lambda x: d.scale * self.hessian(d.reveal(x)) / both,
            ),
        )


def planted(seed, disguise, source):
    """A problem, its disguise and its answer. A seed gives the same one in every disguise."""
    kinds = ["linear", "quadratic", "curved"][: 2 if source == "data" else 3]
    original = Planted(np.random.default_rng(seed), kinds[seed % len(kinds)])
    d = Disguise.draw(disguise, np.random.default_rng([seed, 1]), original.n, original.m)
    return original, d
