"""The Hessian of a scalar program, directly or through the affine map that it starts with."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from ..._statement.arrays import Matrix
from .degree import degrees
from .derivative import Derivative, has_reverse_mode
from .program import PRODUCT_SPEED, Program, needed, run_equations, size, variables, work

# A Hessian that costs less work than this, a few milliseconds, is not worth more compiling.
DEAR = 1e7
# One that costs more than this, a few seconds, is left to Krylov steps.
TOO_DEAR = 2e9
# The affine part is split off if it is this many times the rest of the work, and if that makes
# the Hessian this many times cheaper.
AFFINE_SHARE, GAIN = 4, 3
# The most entries of a dense affine map.
LARGEST_MAP = 50_000_000
# The work of one multiplication in a product of sparse matrices.
SPARSE_COST = 3


def gradient(function: Program) -> Program:
    """The gradient in the first argument."""
    differentiate = jax.grad if has_reverse_mode(function) else jax.jacfwd
    return Program(differentiate(function.apply), *function.inputs)


def direct(slope: Program, name: str) -> Derivative:
    """The derivative of a gradient. It raises now if JAX cannot form it."""
    derivative = Derivative(slope, name, symmetric=True)
    assert derivative.right is not None and derivative.right.single
    return derivative


def dear_product(hessian: Callable[..., Matrix]) -> Program | None:
    """The product with a direction, if the Hessian is too dear to form and factor at each step."""
    if not isinstance(hessian, Derivative) or hessian.right is None:
        return None
    n, product = hessian.shape[0], hessian.right.single
    is_dear = n * product.work + n**3 / (3 * PRODUCT_SPEED) > TOO_DEAR
    return product if is_dear and hessian.pattern is None else None


def through_affine_part(function: Program, name: str) -> Callable[..., Matrix] | None:
    """For f(x) = h(L x + l), the Hessian as L' H L, if that is much cheaper than the direct one.

    Likelihoods and robust fits are of this kind: nearly all the work lies in L, which is found
    once, and H is diagonal or nearly so.
    """
    n = function.inputs[0].shape[0]
    parts = _split(function) if n * function.work > DEAR else None
    if parts is None:
        return None
    inner, outer = parts
    m = inner.output.shape[0]
    curvature = direct(gradient(outer), name)
    if curvature.pattern is None:
        return None
    slope = Derivative(inner, name)
    counts = np.full(m, n) if slope.pattern is None else np.diff(slope.pattern.indptr)
    dense_work = m * n * n / PRODUCT_SPEED if m * n <= LARGEST_MAP else np.inf
    sparse_work = SPARSE_COST * float(counts @ (curvature.pattern @ counts.astype(float)))
    # Finding L costs about half of one direct Hessian.
    direct_work = 2 * counts.max() * function.work
    if GAIN * min(dense_work, sparse_work) > direct_work or direct_work > 2 * TOO_DEAR:
        return None
    L, offset = slope(np.zeros(n)), inner(np.zeros(n))
    if sparse_work < dense_work:
        L = sp.csr_matrix(L)
    elif sp.issparse(L):
        L = L.toarray()
    transposed = L.T.tocsr() if sp.issparse(L) else L.T

    def hessian(x: Any, *rest: Any) -> Matrix:
        H = curvature(L @ x + offset, *rest)
        if not sp.issparse(L) and H.nnz == m and (diagonal := H.diagonal()).min() > 0:
            # NumPy halves the work for a matrix times its own transpose.
            root = np.sqrt(diagonal)[:, None] * L
            return root.T @ root
        return transposed @ (H @ L)

    return hessian


def _split(function: Program) -> tuple[Program, Program] | None:
    """The affine part, which reads x alone, and the rest, which reads its value in place of x."""
    jaxpr, degree = function.jaxpr, degrees(function)
    x, *others = jaxpr.invars
    varying, affine, rest = set(others), set[Any]([x]), []
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(variables(equation.invars)) or any(
            degree[atom] > 1 for atom in equation.outvars
        ):
            varying.update(equation.outvars)
            rest.append(equation)
        else:
            affine.update(atom for atom in equation.outvars if degree[atom] == 1)
    cut = [atom for atom in variables(a for step in rest for a in step.invars) if atom in affine]
    first = needed(jaxpr.eqns, cut)
    if not cut or work(first) < AFFINE_SHARE * work(rest):
        return None
    # A complex array is cut as its real and its imaginary part.
    cut_parts = [2 if atom.aval.dtype == np.complex128 else 1 for atom in cut]
    constants = dict(zip(jaxpr.constvars, function.constants, strict=True))
    second = needed([step for step in jaxpr.eqns if affine.isdisjoint(step.outvars)], jaxpr.outvars)

    def inner(point: Any) -> Any:
        values = run_equations(jaxpr, first, constants | {x: point}, cut)
        pairs = zip(values, cut_parts, strict=True)
        pieces = [part for value, count in pairs for part in (value.real, value.imag)[:count]]
        return jax.numpy.concatenate([piece.ravel() for piece in pieces])

    def outer(z: Any, *given: Any) -> Any:
        known, start = constants | dict(zip(others, given, strict=True)), 0
        for atom, count in zip(cut, cut_parts, strict=True):
            pieces = z[start : start + count * size(atom)].reshape(count, *atom.aval.shape)
            known[atom] = jax.lax.complex(*pieces) if count == 2 else pieces[0]
            start += count * size(atom)
        return run_equations(jaxpr, second, known, jaxpr.outvars)[0]

    start = Program(inner, function.inputs[0])
    return start, Program(outer, start.output, *function.inputs[1:])
