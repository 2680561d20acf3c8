"""A solve and its two derivative maps as one JAX primitive, which sees a whole `vmap` at once.

Each operand and result starts with one axis for each `vmap` around it. Those axes broadcast, so
what the members share is passed once. `pure_callback` alone would not do: it has no transpose, and
wraps every error in JAX's own even when nothing is being compiled.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .family import Family

solving = Primitive("conewton_solve")
solving.multiple_results = True


class Call(NamedTuple):
    """What the primitive is to do. Its first operands are always the parameters' leaves.

    "solve" takes the start, and gives x and the solution's bits. "push" takes those bits and the
    tangents of the leaves that are `moved`, and gives that of x. "pull" is its transpose.
    """

    family: Callable[[Sequence[Any]], Family]
    kind: str
    leaves: int
    results: tuple[tuple[tuple[int, ...], Any], ...]
    depth: int = 0
    moved: tuple[int, ...] = ()

    def bind(self, *operands: Any) -> list[Any]:
        return list(solving.bind(*operands, call=self))


def _on_host(*operands: Any, call: Call) -> list[Any]:
    arrays, depth = [np.asarray(operand) for operand in operands], call.depth
    axes = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
    count = math.prod(axes)
    if count == 0:
        return [np.zeros(*result) for result in call.results]

    def flat(array: Any, is_shared: bool) -> Any:
        own = array.shape[depth:]
        array = (
            array.astype(np.float64) if jax.numpy.issubdtype(array.dtype, np.floating) else array
        )
        return (
            array.reshape(1, *own)
            if is_shared
            else np.broadcast_to(array, axes + own).reshape(count, *own)
        )

    shared = [math.prod(array.shape[:depth]) == 1 for array in arrays]
    if call.kind == "pull":
        # A shared leaf may yet need a gradient for each member.
        for index, (shape, _) in zip(call.moved, call.results, strict=True):
            shared[index] &= math.prod(shape[:depth]) == 1
    arrays = list(map(flat, arrays, shared))
    leaves, (first, *rest) = arrays[: call.leaves], arrays[call.leaves :]
    family = call.family([leaf[0] for leaf in leaves])
    found: Sequence[Any]
    if call.kind == "solve":
        points = family.solve(leaves, first, count)
        # As pairs of integers, the solution keeps its digits when JAX is in single precision.
        found = [points[:, : first.shape[1]], points.view(np.uint32)]
    else:
        derive = family.push if call.kind == "push" else family.pull
        found = derive(leaves, np.array(first).view(np.float64), call.moved, rest, count)

    def shaped(array: Any, shape: tuple[int, ...], dtype: Any) -> Any:
        if len(array) != math.prod(shape[:depth]):
            summed = tuple(axis for axis in range(depth) if shape[axis] != axes[axis])
            array = array.reshape(axes + shape[depth:]).sum(summed)
        return np.asarray(array, dtype).reshape(shape)

    return [shaped(array, *result) for array, result in zip(found, call.results, strict=True)]


def _compiled(*operands: Any, call: Call) -> Any:
    shapes = [jax.ShapeDtypeStruct(*result) for result in call.results]
    return jax.pure_callback(lambda *given: _on_host(*given, call=call), shapes, *operands)


def _batched(operands: Sequence[Any], axes: Sequence[int | None], *, call: Call) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    moved = (own[None] if axis is None else jax.numpy.moveaxis(own, axis, 0) for own, axis in pairs)
    results = tuple(((size, *shape), dtype) for shape, dtype in call.results)
    return call._replace(depth=call.depth + 1, results=results).bind(*moved), [0] * len(results)


def _pushed(operands: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> Any:
    if call.kind != "solve":
        raise NotImplementedError("a solution from `differentiable` has no second derivatives")
    x, bits = call.bind(*operands)
    leaves, zeros = (
        operands[: call.leaves],
        [ad.Zero(jax.typeof(own).to_tangent_aval()) for own in (x, bits)],
    )
    moved = tuple(k for k in range(call.leaves) if type(tangents[k]) is not ad.Zero)
    if moved:
        push = call._replace(kind="push", moved=moved, results=call.results[:1])
        zeros[0] = push.bind(*leaves, bits, *(tangents[k] for k in moved))[0]
    return [x, bits], zeros


def _pulled(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Any]:
    known, tangents = operands[: call.leaves + 1], operands[call.leaves + 1 :]
    if call.kind != "push":
        raise NotImplementedError("a gradient through `differentiable` cannot be transposed")
    if type(cotangents[0]) is ad.Zero:
        return [None] * len(operands)
    wanted = [k for k, own in enumerate(tangents) if ad.is_undefined_primal(own)]
    results = tuple((tangents[k].aval.shape, tangents[k].aval.dtype) for k in wanted)
    pull = call._replace(kind="pull", moved=tuple(call.moved[k] for k in wanted), results=results)
    found = dict(zip(wanted, pull.bind(*known, cotangents[0]), strict=True))
    return [None] * len(known) + [found.get(k) for k in range(len(tangents))]


solving.def_impl(
    lambda *operands, call: list(map(jax.numpy.asarray, _on_host(*operands, call=call)))
)
solving.def_abstract_eval(lambda *_, call: [jax.core.ShapedArray(*own) for own in call.results])
mlir.register_lowering(solving, mlir.lower_fun(_compiled, multiple_results=True))
batching.primitive_batchers[solving] = _batched
ad.primitive_jvps[solving] = _pushed
ad.primitive_transposes[solving] = _pulled
