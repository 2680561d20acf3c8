"""Rules for `numpy.linalg`, and for their likes in `scipy.linalg`."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg

from .elementwise import is_complex, paired
from .symbols import (
    RULES,
    Rule,
    Symbols,
    Unsupported,
    has_symbols,
    raw,
    rule,
    running,
    symbols,
    wrap,
)


def _each(single: Rule, *stacks: Any) -> Any:
    """A function of matrices, on every member of stacks of them."""
    arrays = list(map(symbols, stacks))
    batch = np.broadcast_shapes(*(own.shape[:-2] for own in arrays))
    if not batch:
        return single(*arrays)
    arrays = [np.broadcast_to(own, (*batch, *own.shape[-2:])) for own in arrays]
    found = symbols([single(*(own[index] for own in arrays)) for index in np.ndindex(batch)])
    return found.reshape(*batch, *found.shape[1:])


def _floats(a: Any) -> Any:
    if is_complex(a):
        raise Unsupported("this matrix function has no rule for complex numbers")
    return raw(a)


def _real_form(a: Any) -> Any:
    """A real matrix that has each eigenvalue and singular value of a complex one twice."""
    return np.block([[a.real, -a.imag], [a.imag, a.real]])


def _solved(a: Any, b: Any) -> Any:
    if not has_symbols(a):
        return np.linalg.inv(raw(a)) @ b
    if is_complex(a, b):
        parts = _solved(_real_form(a), np.vstack([b.real, b.imag]))
        return paired(parts[: len(a)], parts[len(a) :])
    return Symbols(running.recorder.eliminate(raw(np.hstack([a, b])))[0][:, len(a) :])


@rule(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    b = symbols(b)
    return _each(_solved, a, b[:, None])[..., 0] if b.ndim == 1 else _each(_solved, a, b)


def _inverse(a: Any) -> Any:
    return _solve(a, np.eye(symbols(a).shape[-1]))


def _factors(a: Any) -> Any:
    """Numbers whose product is the determinant."""
    return symbols(wrap(running.recorder.eliminate(_floats(a))[1]))


def _determinant(a: Any) -> Any:
    # Expanded, a small one has derivatives where it is singular too.
    if len(a) > 3:
        return np.prod(_factors(a))
    if len(a) == 1:
        return a[0, 0]
    return sum((-1) ** j * a[0, j] * _determinant(np.delete(a[1:], j, 1)) for j in range(len(a)))


class Signed(tuple[Any, Any]):
    sign = property(lambda self: self[0])
    logabsdet = property(lambda self: self[1])


@rule(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    factors = _each(_factors, a)
    return Signed((np.prod(np.sign(factors), -1), np.sum(np.log(factors**2), -1) / 2))


@rule(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    return _each(lambda own: Symbols(running.recorder.cholesky(_floats(own))), a)


@rule(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    a = _inverse(a) if n < 0 else symbols(a)
    return reduce(np.matmul, [a] * abs(n), wrap(np.eye(a.shape[-1])))


def _eigenvalues(a: Any) -> Any:
    if is_complex(a):
        below = np.tril(a, -1)
        whole = below + np.conj(below).T + np.diag(np.diag(a).real)
        twice = _eigenvalues(_real_form(whole))
        return np.concatenate([twice[:-2:2], twice[-1:]])
    return Symbols(np.array(running.recorder.eigenvalues(raw(a))))


@rule(np.linalg.eigvalsh)
def _eigvalsh(a: Any, UPLO: str = "L") -> Any:
    return _each(_eigenvalues, a if UPLO == "L" else np.conj(np.swapaxes(symbols(a), -1, -2)))


class Absent:
    """Stands for a result with no rule, so that a function that ignores it can be traced."""

    def _refuse(self, *given: Any, **keywords: Any) -> Any:
        raise Unsupported("this part of a decomposition has no rule")

    __array__ = __getitem__ = __getattr__ = __iter__ = __matmul__ = _refuse
    __bool__ = __eq__ = __ne__ = _refuse


class Decomposed(tuple[Any, Any]):
    eigenvalues = property(lambda self: self[0])


rule(np.linalg.eigh)(lambda a, UPLO="L": Decomposed((_eigvalsh(a, UPLO), Absent())))


@rule(np.linalg.eigvals)
def _eigvals(a: Any) -> Any:
    """In another order than NumPy's. A function that depends on the order fails its check."""
    floats = _floats(a)
    if floats.tobytes() != floats.swapaxes(-1, -2).tobytes():
        raise Unsupported("eigvals has a rule only for a matrix that is plainly symmetric")
    return _eigvalsh(a)


@rule(np.linalg.pinv)
def _pinv(a: Any) -> Any:
    """For a matrix of full rank."""
    a = symbols(a)
    if len(a) < a.shape[1]:
        return _pinv(a.T).T
    return _solve(a.conj().T @ a, a.conj().T)


@rule(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    return np.linalg.pinv(symbols(a)) @ b, Absent(), Absent(), Absent()


def _singular_values(a: Any) -> Any:
    if is_complex(a):
        return _singular_values(_real_form(a))[::2]
    return Symbols(np.array(running.recorder.singular_values(raw(a))))


@rule(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    values = _each(_singular_values, a)
    return (Absent(), values, Absent()) if compute_uv else values


def _nuclear_norm(a: Any) -> Any:
    return _nuclear_norm(_real_form(a)) / 2 if is_complex(a) else np.sum(_singular_values(a))


def _vector_norm(sizes: Any, order: Any, axis: Any) -> Any:
    if order in (np.inf, -np.inf):
        return (np.max if order > 0 else np.min)(sizes, axis)
    return np.sum(sizes != 0, axis) if order == 0 else np.sum(sizes**order, axis) ** (1 / order)


@rule(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = symbols(x)
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    if ord in (None, "fro") or len(axes) == 1:
        found = _vector_norm(abs(x), 2 if ord in (None, "fro") else ord, axes)
    elif ord == "nuc":
        found = _each(_nuclear_norm, np.moveaxis(x, axes, (-2, -1)))
    elif abs(ord) == 2:
        found = _svd(np.moveaxis(x, axes, (-2, -1)), compute_uv=False)[..., 0 if ord > 0 else -1][
            ()
        ]
    else:
        sums = np.sum(abs(np.moveaxis(x, axes, (-2, -1))), -2 if abs(ord) == 1 else -1)
        found = (np.max if ord > 0 else np.min)(sums, -1)
    return np.expand_dims(symbols(found), axes) if keepdims else found


def _lenient(own: Rule) -> Rule:
    """SciPy's hints about memory and checks change no value."""
    hints = "check_finite", "overwrite_a", "overwrite_b"
    return lambda *given, **more: own(*given, **{k: v for k, v in more.items() if k not in hints})


def _triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False) -> Any:
    a = (np.tril if lower else np.triu)(symbols(a))
    return _solve(a if trans in (0, "N") else a.T, b)


def _factor(a: Any, lower: bool = False) -> Any:
    return _cholesky(a) if lower else _cholesky(symbols(a).T).T


def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    c, lower = c_and_lower
    return _triangular(c, _triangular(c, b, int(not lower), lower), int(lower), lower)


def _det(a: Any) -> Any:
    return _each(_determinant, a)


rule(np.linalg.inv)(_inverse)
rule(np.linalg.det)(_det)
rule(getattr(np.linalg, "svdvals", None))(lambda a: _svd(a, compute_uv=False))
_SCIPY: dict[Any, Rule] = {
    linalg.solve: lambda a, b, assume_a=None: _solve(a, b),
    linalg.inv: _inverse,
    linalg.det: _det,
    linalg.norm: _norm,
    linalg.eigvalsh: lambda a: _eigvalsh(a),
    linalg.svdvals: lambda a: _svd(a, compute_uv=False),
    linalg.cholesky: _factor,
    linalg.cho_factor: lambda a, lower=False: (_factor(a, lower), lower),
    linalg.cho_solve: _cho_solve,
    linalg.solve_triangular: _triangular,
}
RULES.update({function: _lenient(own) for function, own in _SCIPY.items()})
