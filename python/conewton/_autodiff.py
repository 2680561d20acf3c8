"""Exact derivatives from JAX: compiled, in float64, and sparse where that pays."""

from ._model import Function


def differentiate(
    fun: Function, n: int, name: str, weighted: bool, insist: bool
) -> tuple[Function, Function, Function] | None:
    raise NotImplementedError
