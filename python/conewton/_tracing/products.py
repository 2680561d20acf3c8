"""Rules for products. Each becomes one of matrices, so that a constant factor stays whole."""

import math
import string
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags, issparse

from .._statement.arrays import matrix_spec
from .elementwise import bilinear, is_complex, paired
from .symbols import RULES, Symbols, Unsupported, has_symbols, named, raw, rule, running, symbols

# A linear map is found from its values on an identity matrix, of at most this order.
LONGEST_MAPPED = 4096


def _matrices(a: Any, b: Any) -> Any:
    if issparse(b):
        return _matrices(b.T, a.T).T
    if issparse(a):
        if a.dtype.kind == "c":
            return _matrices(a.real, b) + 1j * _matrices(a.imag, b)
        if is_complex(b):
            return paired(_matrices(a, b.real), _matrices(a, b.imag))
        spec = matrix_spec(csr_array(a, dtype=float))
        return Symbols(running.recorder.sparse_product(spec, raw(b)))
    if is_complex(a, b):
        return bilinear(_matrices, a, b)
    return Symbols(running.recorder.product(raw(a), raw(b)))


@rule(np.matmul)
def matmul(a: Any, b: Any) -> Any:
    a, b = (factor if issparse(factor) else symbols(factor) for factor in (a, b))
    if a.ndim == 0 or b.ndim == 0:
        raise ValueError("matmul needs arrays")
    if a.ndim == 1:
        product = matmul(a[None], b)
        return product[0] if b.ndim <= 2 else product[..., 0, :]
    if b.ndim == 1:
        return matmul(a, b[:, None])[..., 0]
    if a.ndim == b.ndim == 2:
        return _matrices(a, b)
    if b.ndim == 2:
        return _matrices(a.reshape(-1, a.shape[-1]), b).reshape(*a.shape[:-1], -1)
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(own, (*batch, *own.shape[-2:])) for own in (a, b))
    products = [_matrices(a[index], b[index]) for index in np.ndindex(batch)]
    return np.stack(products).reshape(*batch, a.shape[-2], b.shape[-1])


@rule(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = symbols(a), symbols(b)
    left, right = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else map(np.atleast_1d, axes)
    count = len(left)
    a, b = np.moveaxis(a, list(left), range(-count, 0)), np.moveaxis(b, list(right), range(count))
    inner = math.prod(b.shape[:count])
    product = _matrices(a.reshape(-1, inner), b.reshape(inner, -1))
    return product.reshape((*a.shape[: a.ndim - count], *b.shape[count:]))


@rule(np.dot)
def _dot(a: Any, b: Any) -> Any:
    if issparse(a) or issparse(b) or 0 < np.ndim(b := symbols(b)) <= 2 and np.ndim(a := symbols(a)):
        return matmul(a, b)
    return a * b if 0 in (np.ndim(a), b.ndim) else _tensordot(a, b, (-1, -2))


rule(np.vdot)(lambda a, b: matmul(np.conj(symbols(a)).ravel(), symbols(b).ravel()))
rule(np.outer)(lambda a, b: symbols(a).ravel()[:, None] * symbols(b).ravel())
rule(*named(np, "vecdot"))(lambda a, b, axis=-1: np.sum(np.conj(symbols(a)) * b, axis))


@rule(np.inner)
def _inner(a: Any, b: Any) -> Any:
    a, b = symbols(a), symbols(b)
    return a * b if 0 in (a.ndim, b.ndim) else _tensordot(a, b, ([-1], [-1]))[()]


@rule(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = symbols(a), symbols(b)
    axes = max(a.ndim, b.ndim)
    left, right = ((1,) * (axes - own.ndim) + own.shape for own in (a, b))
    spaced = a.reshape([k for n in left for k in (n, 1)]) * b.reshape(
        [k for n in right for k in (1, n)]
    )
    return spaced.reshape(np.multiply(left, right))


@rule(np.cross)
def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(symbols(own), axis, -1) for own in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead], -1, axis)


@rule(np.linalg.multi_dot)
def _multi_dot(arrays: Any) -> Any:
    product = symbols(arrays[-1])
    for factor in reversed(arrays[:-1]):
        product = symbols(factor) @ product
    return product


def _labelled(subscripts: str, operands: list[Any]) -> tuple[list[str], str]:
    """Each operand's labels and the result's, with letters for any ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare, terms = [c for c in string.ascii_letters if c not in subscripts], inputs.split(",")
    counts = [
        own.ndim - len(term.replace("...", "")) for term, own in zip(terms, operands, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    most = max(counts)
    filled = [
        t.replace("...", "".join(spare[most - k : most]))
        for t, k in zip(terms, counts, strict=True)
    ]
    return filled, output.replace("...", "".join(spare[:most]))


def _arranged(labels: str, array: Any, wanted: str) -> Any:
    """With the axes `wanted`: repeated labels take a diagonal, and the others are summed."""
    summed = "".join(dict.fromkeys(c for c in labels if c not in wanted))
    moved = Symbols(np.asarray(np.einsum(f"{labels}->{wanted}{summed}", raw(array))))
    return symbols(np.sum(moved, tuple(range(-len(summed), 0)))) if summed else moved


@rule(np.einsum)
def _einsum(subscripts: Any, *given: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise Unsupported("einsum has a rule only for subscripts in a string")
    operands = list(map(symbols, given))
    terms, output = _labelled(subscripts, operands)
    labels, a = terms[0], operands[0]
    for k, (other, b) in enumerate(zip(terms[1:], operands[1:], strict=True), 2):
        later, both = output + "".join(terms[k:]), dict.fromkeys(labels + other)
        batch = "".join(c for c in both if c in labels and c in other and c in later)
        inner = "".join(c for c in both if c in labels and c in other and c not in later)
        left = "".join(c for c in both if c in later and c not in other)
        right = "".join(c for c in both if c in later and c not in labels)
        a, b = (
            _arranged(labels, a, batch + left + inner),
            _arranged(other, b, batch + inner + right),
        )
        rows, columns = a.shape[len(batch) :][: len(left)], b.shape[len(batch + inner) :]
        a = a.reshape(*a.shape[: len(batch)], math.prod(rows), -1)
        b = b.reshape(*b.shape[: len(batch)], -1, math.prod(columns))
        product = a @ b if inner else a * b
        labels, a = batch + left + right, product.reshape((*product.shape[:-2], *rows, *columns))
    return _arranged(labels, a, output).copy()[()]


@rule(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted((np.atleast_1d(symbols(own)) for own in (a, v)), key=has_symbols)
    short, size = min(len(a), len(v)), len(a) + len(v) - 1
    if has_symbols(a):
        full = np.zeros(size) * a[0]
        for k, factor in enumerate(a):
            full = full + np.pad(factor * v, (k, len(a) - 1 - k))
    else:
        full = matmul(diags(list(raw(a)), -np.arange(len(a)), (size, len(v))), v)
    first = {"full": 0, "same": (short - 1) // 2, "valid": short - 1}[mode]
    return full[first:][: {"full": size, "same": size + 1 - short, "valid": size - 2 * first}[mode]]


def mapped(function: Any, a: Any, *given: Any, axis: Any = -1, **keywords: Any) -> Any:
    """A function that is linear along one axis of its first argument."""
    a = np.moveaxis(symbols(a), axis, -1)
    if has_symbols([*given, *keywords.values()]) or a.shape[-1] > LONGEST_MAPPED:
        raise Unsupported(f"{function.__name__} has a rule only for short, linear uses")
    images = symbols(function(np.eye(a.shape[-1]), *given, axis=-1, **keywords))
    return matmul(a, images) if images.ndim == 1 else np.moveaxis(matmul(a, images), -1, axis)


for _function in named(np.fft, "fft ifft rfft"):
    RULES[_function] = partial(mapped, _function)


@rule(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    axes = range(np.ndim(f)) if axis is None else np.atleast_1d(axis).tolist()
    steps = list(spacings or [1.0]) * (len(axes) if len(spacings) < 2 else 1)
    slopes = [
        mapped(np.gradient, f, step, axis=k, edge_order=edge_order)
        if np.ndim(step)
        else mapped(np.gradient, f, axis=k, edge_order=edge_order) / step
        for k, step in zip(axes, steps, strict=True)
    ]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)
