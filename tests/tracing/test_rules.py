"""Each thing that people type gives the function's own values and derivatives."""

import dataclasses
import functools
import math
import types
from collections import namedtuple
from math import exp, sin

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import zeros
from numpy.linalg import norm
from scipy import integrate, linalg, optimize, special, stats
from scipy.spatial import distance
from traces import assert_traced

import conewton as cn

RNG = np.random.default_rng(0)
X, OTHER = RNG.uniform(0.2, 0.9, (2, 12))
A, T3 = RNG.standard_normal((7, 12)), RNG.standard_normal((2, 3, 12))
TALL, WEIGHTS = RNG.standard_normal((400, 12)), RNG.uniform(1, 2, 12)
SPARSE = sp.random(20, 12, 0.3, "csr", random_state=0)
GRID, INDEX = np.linspace(0, 1, 12), np.array([3, 0, 3, 7])


def square(x):
    return x[:9].reshape(3, 3) + np.eye(3)


def definite(x):
    return x.reshape(4, 3) @ x.reshape(4, 3).T + np.eye(4)


def complex_of(x):
    return x[:6] + 1j * x[6:]


UFUNCS = """negative positive square reciprocal absolute fabs sqrt cbrt exp exp2 expm1 log log2
    log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh deg2rad rad2deg
    sinc conj real imag sign floor ceil rint trunc cumsum cumprod diff sum prod mean var std max
    min ptp median sort flip gradient nan_to_num"""
SPECIAL = """expit logit log_expit erf erfc ndtr log_ndtr gamma gammaln entr cbrt expm1 log1p
    softmax log_softmax logsumexp"""
PAIRS = """add subtract multiply divide power float_power arctan2 hypot logaddexp maximum minimum
    fmax fmin mod fmod floor_divide copysign dot inner outer vdot kron convolve append polyval"""
SPECIAL_PAIRS = "xlogy xlog1py rel_entr kl_div beta betaln huber pseudo_huber"
MATH = """sqrt exp expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh
    erf erfc gamma lgamma fabs degrees radians floor"""


def members(*groups):
    found = [(module, name) for module, names in groups for name in names.split()]
    return pytest.mark.parametrize("module, name", found, ids=[name for _, name in found])


@members((np, UFUNCS), (special, SPECIAL))
def test_functions_of_an_array(module, name):
    assert_traced(lambda x: getattr(module, name)(x * x), X, OTHER)


@members((np, PAIRS), (special, SPECIAL_PAIRS))
def test_functions_of_two(module, name):
    function = getattr(module, name)
    assert_traced(lambda x: function(x[:6], x[6:]), X, OTHER)
    assert_traced(
        lambda x: np.r_[np.ravel(function(WEIGHTS, x)), np.ravel(function(x, WEIGHTS))], X
    )


@members((math, MATH))
def test_math(module, name):
    assert_traced(lambda x: getattr(module, name)(x[0] * x[1]), X[:2], OTHER[:2])


@pytest.mark.parametrize("name", ["log_ndtr", "gammaln", "gamma", "expit", "erfc"])
def test_special_functions_far_out(name):
    for x in -45.3, -29.6, -3.4, 1e-2, 7.0, 40.0:
        assert_traced(lambda x: getattr(special, name)(x), np.array([x]))


IDIOMS = [
    lambda x: [x[0], 2, x[1:3].sum(), -(x[-1] ** 3), 2 ** x[0], x[0] ** x[1], 1 / x[2], +x[3]],
    lambda x: x[INDEX] * x[::3][::-1] + x[GRID > 0.7],
    lambda x: x.reshape(3, 4, order="F").T[1:, None, ::2] ** 2,
    lambda x: np.vstack([x[:4], [1, 2, 3, 4], np.sin(x[4:8])]).T.flatten(),
    lambda x: np.block([[x[:4].reshape(2, 2), np.eye(2)], [np.zeros((2, 2)), np.diag(x[4:6])]]),
    lambda x: np.r_[0, x[2], x[3:5] ** 2, 1:3] * np.c_[x[:6], x[6:]].sum(axis=1),
    lambda x: np.concatenate(([0.5], x, [x[0] * x[1]])) + np.pad(x, 1, constant_values=x[0]),
    lambda x: np.roll(x, 2) * np.tile(x[:3], 4) * np.repeat(x[:4], 3),
    lambda x: np.insert(np.delete(x, 2), 0, x[2] ** 2) + np.hstack(np.split(x, 3)[::-1]),
    lambda x: np.triu(square(x), 1) + np.tril(square(x) ** 2) + np.trace(square(x)),
    lambda x: np.meshgrid(x[:3], x[3:7])[0] * np.subtract.outer(x[3:7], x[:3]),
    lambda x: np.sum(x.reshape(2, 3, 2) ** 2, axis=(0, -1), keepdims=True),
    lambda x: x.reshape(3, 4).max(axis=1) + x.reshape(3, 4).std(1, ddof=1) + x.clip(0.3, 0.6)[:3],
    lambda x: np.maximum.reduce([x, x**2 + 0.2, 1 - x]) + np.maximum.accumulate(x),
    lambda x: np.sum([x[k] * x[k + 1] for k in range(11)]) + np.prod([x[0], x[1]]),
    lambda x: np.exp([x[0], x[1]]) + np.max([x[2], x[3]]) + np.array(x[:2], dtype=float),
    lambda x: sum(v**2 for v in x) + max(x) + min(x[0], 0.5, x[1]) + max(abs(v) for v in x),
    lambda x: float(x @ x) + math.fsum(v**3 for v in x) + math.prod(x) + np.float64(x[0]),
    lambda x: math.hypot(x[0], x[1], 1) + math.log(x[0], 3) + math.atan2(x[2], x[3]) + pow(x[0], 3),
    lambda x: sin(x[0]) * exp(x[1]) * norm(x) + math.dist(x[:2], (1, 2)),
    lambda x: np.where(x > 0.5, np.sqrt(x - 0.5 * (x > 0.5)), -(x**2)) + np.where(GRID > 0.5, x, 0),
    lambda x: (
        np.select([x < 0.4, (x < 0.7) & ~(x < 0.5)], [x**2, x**3], x) + (x > 0.5).astype(float)
    ),
    lambda x: np.piecewise(x, [GRID < 0.5, GRID >= 0.5], [np.square, lambda v: 2 * v]),
    lambda x: np.sum(x[x > 0.5] ** 2) + x[np.argmax(x)] ** 2 + x[np.argsort(x)[:3]].prod(),
    lambda x: np.interp(x, GRID, WEIGHTS) + np.interp(1.2 * GRID - 0.1, GRID, x**2),
    lambda x: np.average(x**2, weights=WEIGHTS) + np.polynomial.polynomial.polyval(0.3, x),
    lambda x: np.linspace(x[0], x[1] ** 2, 5) + np.full(5, x[2]) + np.ones_like(x[:5]),
    lambda x: np.diff(x.reshape(3, 4) ** 2, 2, prepend=0) + np.cumsum(x.reshape(3, 4), 0)[:, 1:],
    lambda x: np.gradient(x**2, GRID**2) + np.gradient(x.reshape(3, 4), 0.1)[1].ravel(),
    lambda x: np.cov(x.reshape(6, 2), rowvar=False) + np.corrcoef(x, GRID),
    lambda x: np.where(x / 2 < x[::-1] - 0.3, x, 2 * x[::-1] - 0.6) + np.where(x > 0.5, x, 0.4),
    lambda x: np.linalg.eigvals(square(x) + square(x).T).real.max(),
    lambda x: (
        np.linalg.lstsq(definite(x)[:, :2], x[:4], rcond=None)[0] + np.linalg.pinv(A) @ A @ x @ x
    ),
    lambda x: (
        np.linalg.lstsq(A, x[:7] ** 2, rcond=None)[0] + np.linalg.pinv(x.reshape(3, 4)).ravel()
    ),
    lambda x: sp.diags([np.ones(12), np.linspace(0, 1, 11)], [0, 1]) @ x**2,
    lambda x: sp.csr_array(np.eye(12)) @ x * linalg.expm(np.outer(GRID, GRID))[0],
    lambda x: np.bincount(INDEX, x[:4] ** 2, 9),
    lambda x: np.convolve(x**2, [1, -2, 1], "same") + np.convolve(x, x[:4], "valid")[0],
    lambda x: np.cross(x[:3], x[3:6]) + np.cross(x.reshape(4, 3), [1, 2, 3]),
    lambda x: np.apply_along_axis(lambda row: row[0] * row[1], 1, x.reshape(4, 3)),
    lambda x: np.vectorize(lambda v: v**2 if v > 0.5 else v)(x),
    lambda x: np.sin(A @ x) + A.dot(x**2) + x @ A.T + np.dot(A.tolist(), x),
    lambda x: (T3 @ x) ** 2 + np.tensordot(x, T3, ([0], [2])),
    lambda x: x.reshape(2, 3, 2) @ x.reshape(2, 2, 3),
    lambda x: np.einsum("ijk,k,l->jl", T3, x, x[:2]) + np.einsum("i,ji,j", x, A, A @ x),
    lambda x: np.einsum("ij,ij->i", x.reshape(3, 4), A[:3, :4]) * np.einsum("ii", square(x)),
    lambda x: np.einsum("...i,...j->...ij", x.reshape(4, 3), np.sin(x).reshape(4, 3)),
    lambda x: np.einsum("ii->i", square(x)) + np.linalg.multi_dot([square(x), square(x), x[:3]]),
    lambda x: (SPARSE @ x) ** 2 + SPARSE.dot(np.sin(x)) + x @ SPARSE.T + sp.csr_matrix(SPARSE) * x,
    lambda x: sp.diags([1.0, -2, 1], [-1, 0, 1], (4, 4)) @ (x**2).reshape(4, 3),
    lambda x: np.logaddexp(0, TALL @ x).sum() + (TALL @ x)[:12] @ x,
    lambda x: np.tanh(TALL @ x) * (TALL[::-1] @ x[::-1]) * x[0],
    lambda x: special.logsumexp(TALL @ x) + special.logsumexp(x, b=WEIGHTS),
    lambda x: np.linalg.solve(square(x), x[9:]) + np.linalg.solve(A[:3, :3], x[:3] ** 2),
    lambda x: np.linalg.inv(definite(x) - 2) + np.linalg.cholesky(definite(x)),
    lambda x: [np.linalg.det(square(x)), np.linalg.det(definite(x) - 2), linalg.det(square(x))],
    lambda x: np.prod(np.linalg.slogdet(definite(x) - 2)) + np.linalg.det(x.reshape(3, 2, 2)),
    lambda x: np.linalg.matrix_power(square(x), 3) + np.linalg.matrix_power(square(x), -1),
    lambda x: linalg.cho_solve(linalg.cho_factor(definite(x)), x[:4]),
    lambda x: linalg.solve_triangular(square(x), x[9:], lower=True, check_finite=False),
    lambda x: linalg.toeplitz(x[:4]) @ linalg.block_diag(square(x), x[0]),
    lambda x: np.linalg.eigvalsh(definite(x) + np.diag(x[:4])) + np.linalg.eigh(definite(x))[0][-1],
    lambda x: np.linalg.svd(x.reshape(3, 4), compute_uv=False),
    lambda x: abs(np.linalg.eigvalsh(definite(x) - 2)).max() + np.linalg.eigvalsh(square(x)).min(),
    lambda x: [norm(x - 0.5, p) for p in (None, 1, 2, 3, np.inf, -np.inf)],
    lambda x: [norm(x.reshape(3, 4), p) for p in ("fro", "nuc", 1, -1, 2, -2, np.inf)],
    lambda x: x.reshape(4, 3) / norm(x.reshape(4, 3), axis=1, keepdims=True),
    lambda x: complex_of(x) ** 2 / (1j + complex_of(x).conj()) + np.exp(1j * x[:6]),
    lambda x: abs(np.fft.rfft(x)[1:]) + np.angle(complex_of(x)) + np.log(complex_of(x)),
    lambda x: np.vdot(complex_of(x), (A[:6, :6] + 1j * A[1:, 6:]) @ complex_of(x)),
    lambda x: np.linalg.solve(complex_of(x)[:4].reshape(2, 2), x[:2]) + np.sqrt(complex_of(x)[:2]),
    lambda x: np.linalg.eigvalsh(np.outer(complex_of(x), x[:6]) + np.diag(x[6:])),
    lambda x: cn.svec(cn.smat(x[:6]) @ cn.smat(x[:6])),
    lambda x: distance.pdist(x.reshape(4, 3)) + distance.cdist(x.reshape(6, 2), A[:1, :2])[:, 0],
    lambda x: distance.squareform(distance.pdist(x.reshape(4, 3), "sqeuclidean")),
    lambda x: stats.norm.logpdf(GRID, x[0], x[1]) + stats.norm.cdf(x) + stats.norm.pdf(x, scale=2),
    lambda x: stats.poisson.logpmf(INDEX, x[:4]),
    lambda x: integrate.cumulative_trapezoid(x**2, GRID, initial=0) + integrate.trapezoid(x, GRID),
    lambda x: integrate.simpson(x**3, x=GRID) + optimize.rosen(x),
]


@pytest.mark.parametrize("function", IDIOMS, ids=lambda own: f"line {own.__code__.co_firstlineno}")
def test_idioms(function):
    assert_traced(function, X, OTHER)


def filled_in(x):
    import numpy

    table, rest = zeros((3, 4)), numpy.empty(3)
    row = table[1]
    row[:] = x[:4]
    table[:, 0] += x[4:7] ** 2
    table[2, [1, 3]] = x[7], math.cos(x[8])
    np.fill_diagonal(table, x[9:])
    np.multiply(table[:, 3], x[0], out=rest)
    np.add.at(rest, [0, 0, 2], x[:3])
    return table.T @ rest


def written_over(x):
    state = WEIGHTS.copy()
    state[1:-1] = x[1:-1]
    state *= x
    state[state > 0.5] = 0.5
    x[0] = 3 * x[1]
    return state + x


def with_checks(x):
    x = np.asarray(x, dtype=np.float64)
    assert isinstance(x, np.ndarray) and x.dtype == float and not np.isscalar(x)
    if np.any(x <= 0) or not np.all(np.isfinite(x)):
        return 1e10
    first, *rest = x
    assert isinstance(first, float) and np.isscalar(first)
    return np.log(x).sum() * rest[int(3 * first)]


class Base:
    gains = np.array([1.0, 2.0])

    def rate(self, x):
        out = np.zeros(2)
        out[0], out[1] = math.sin(x[0]), x[1]
        return self.gains.dot(out)


class Plant(Base):
    def __init__(self):
        self.buffer, self.seen = np.zeros(12), []

    @staticmethod
    def bent(v):
        return math.tanh(v)

    @property
    def first(self):
        return math.exp(self.buffer[0])

    def rate(self, x):
        self.buffer[:] = x
        self.seen.append(x[0])
        return super().rate(x) * self.bent(x[2]) * self.first

    __call__ = rate


@dataclasses.dataclass(frozen=True, slots=True)
class Spring:
    stiffness: float

    def energy(self, x):
        return self.stiffness * math.cosh(x[0]) + Point(x[1], x[2]).length()


@dataclasses.dataclass
class Point:
    u: float
    v: float

    def length(self):
        return math.sqrt(self.u**2 + self.v**2)


def scaled(x, factor, shape=filled_in):
    return factor * shape(x)


def recursive(x, depth=3):
    return math.sin(x[0]) if depth == 0 else x[depth] * recursive(x, depth - 1)


TABLE = {"parts": [types.SimpleNamespace(own=filled_in), namedtuple("Pair", "own")(recursive)]}
PROGRAMS = {
    "filled in": filled_in,
    "written over": written_over,
    "with checks": with_checks,
    "method": Plant().rate,
    "callable": Plant(),
    "dataclass": Spring(2.0).energy,
    "partial": functools.partial(scaled, factor=2.0),
    "table": lambda x: sum(part.own(x) for part in TABLE["parts"]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs(name):
    assert_traced(PROGRAMS[name], X, OTHER)


def test_no_symbol_is_left_in_the_users_objects():
    plant, before = Plant(), WEIGHTS.copy()
    assert_traced(lambda x: plant.rate(x) + written_over(x), X)
    assert all(isinstance(own, float) for own in plant.seen) and np.isfinite(plant.buffer).all()
    assert np.array_equal(WEIGHTS, before) and filled_in.__globals__["np"] is np
