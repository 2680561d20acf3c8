"""SDPA's sparse format: min c'x subject to F1 x1 + ... + Fn xn - F0 positive semidefinite."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._statement.cones import PSD, Cone, Nonnegative
from .._statement.terms import Linear
from . import model
from .lines import NUMBER, Lines
from .text import Malformed, quoted

T = TypeVar("T")

# Extensions of the format that hide in comments. Skipping them would solve another problem.
EXTENSIONS = {b"INTEGER": "integer variables", b"RANK1": "rank-one constraints"}
EXTENSION = re.compile(rb"\*(INTEGER|RANK1)\*?[ \t]*$", re.MULTILINE)


def parse(text: bytes) -> model.Model:
    _refuse_extensions(text)
    lines = Lines(text, comment=rb'["*].*', separators=b",(){}")
    n = _size(lines, "the number of variables", model.MAX_VARIABLES)
    count = _size(lines, "the number of blocks", model.MAX_BLOCKS)
    sizes = _vector(lines, count, "block sizes", lines.integer)
    cones = _cones(lines, sizes)
    c = _vector(lines, n, "costs", lines.real)

    table = lines.table(4, "a matrix")
    matrix = table.within(0, "matrix", 0, n + 1)
    block = table.within(1, "block", 1, count)
    size = np.array(sizes, np.int64)[block]
    i, j = table.within(2, "row", 1, abs(size)), table.within(3, "column", 1, abs(size))
    table.require((size > 0) | (i == j), "block {} is diagonal, but this entry is not", block + 1)
    places, factors = model.svec_places(i, j)
    starts = model.starts([cone.dim for cone in cones])
    rows, values = starts[block] + np.where(size > 0, places, i), table.values * factors
    table.require_distinct(matrix * starts[-1] + rows)
    # The format has no end mark, so this is the only sign of a file cut at the end of a line.
    if n not in matrix:
        raise lines.error(
            f"the file seems cut off: it ends with no entry of the last matrix, number {n} "
            f"(if that matrix is zero, add the line '{n} 1 1 1 0')"
        )

    constant = matrix == 0
    b = np.zeros(starts[-1])
    b[rows[constant]] = -values[constant]
    A = model.sparse(np.where(constant, 0.0, values), rows, matrix - 1, (len(b), n))
    return model.Model(Linear(c), model.blocks(A, b, cones))


def _refuse_extensions(text: bytes) -> None:
    if found := EXTENSION.search(text):
        cause = f"{EXTENSIONS[found[1]]} (*{found[1].decode()}) are not supported"
        raise Malformed(cause, text.count(b"\n", 0, found.start()) + 1)


def _size(lines: Lines, name: str, limit: int) -> int:
    [size] = _vector(lines, 1, name, lambda field, name: lines.count(field, name, limit, 1))
    return size


def _vector(lines: Lines, count: int, name: str, convert: Callable[[bytes, str], T]) -> list[T]:
    """Numbers of the header. They may run over lines, and a label such as "= mDIM" may follow."""
    expected = name if name.startswith("the") else f"the {name} ({count} expected)"
    values: list[T] = []
    while len(values) < count:
        missing = count - len(values)
        line = lines.take(expected)
        fields = line.replace(b"=", b" =").split(None, missing + 1)
        values += [convert(field, expected) for field in fields[:missing]]
        if len(fields) > missing and NUMBER.match(fields[missing]):
            raise lines.error(f"there are too many numbers for {expected}: {quoted(line)}")
    return values


def _cones(lines: Lines, sizes: list[int]) -> list[Cone]:
    """A negative size means a diagonal block."""
    if 0 in sizes:
        raise lines.error(f"block {sizes.index(0) + 1} has size 0")
    rows = sum(size * (size + 1) // 2 if size > 0 else -size for size in sizes)
    lines.check_limit(rows, "the number of rows that the blocks need", model.MAX_ROWS)
    return [PSD(size) if size > 0 else Nonnegative(-size) for size in sizes]
