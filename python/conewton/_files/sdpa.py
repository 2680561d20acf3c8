"""SDPA's formats: min c'x subject to F1 x1 + ... + Fn xn - F0 positive semidefinite."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._statement.arrays import Array
from .._statement.cones import PSD, Cone, Nonnegative
from .._statement.terms import Linear
from . import model
from .lines import NUMBER, Integers, Lines, Table
from .text import Malformed, quoted

T = TypeVar("T")

# Extensions of the format that hide in comments. Skipping them would solve another problem.
# A comment that is only such a word, or that starts with it in capitals, is taken for one.
EXTENSION = re.compile(
    rb"\*[* \t]*(?i:(INTEGERS?|BINARY|RANK[-_ ]?(?:1|ONE)))[*: \t]*$|^[ \t]*\*(INTEGER|RANK1)",
    re.MULTILINE,
)


def parse(text: bytes) -> model.Model:
    """The sparse format."""
    lines, sizes, c = _header(text)
    return _model(lines, lines.table(4, "a matrix"), sizes, c)


def parse_either(text: bytes) -> model.Model:
    """The dense format, which lists every entry, or the sparse one: `.dat` is used for both."""
    lines, sizes, c = _header(text)
    needed = (len(c) + 1) * sum(size * size if size > 0 else -size for size in sizes)
    fields: list[bytes] = []
    numbers: list[int] = []
    widths = set()
    while len(fields) <= needed and lines.more():
        found = lines.take("an entry").split()
        fields += found
        numbers += [lines.number] * len(found)
        widths.add(len(found))
    # Five numbers a line are a dense file only if they are the rows of its blocks.
    if widths <= {5} and (len(fields) != needed or set(sizes) - {5, -5}):
        return parse(text)
    if len(fields) != needed:
        amount = "more" if len(fields) > needed else f"only {len(fields)}; is it cut off?"
        raise lines.error(
            "the entries are not five numbers a line, as in the sparse format; "
            f"the dense one needs {needed} numbers, and the file has {amount}"
        )
    values = []
    for field, number in zip(fields, numbers, strict=True):
        lines.number = number
        values.append(lines.real(field, "an entry"))
    return _model(lines, _dense_table(np.array(values), np.array(numbers), sizes), sizes, c)


def _dense_table(values: Array, numbers: Integers, sizes: list[int]) -> Table:
    """The upper triangles of whole matrices, as the lines of the sparse format."""
    places, mirrors, start = [], [], 0
    for block, size in enumerate(sizes, 1):
        i, j = np.divmod(np.arange(size * size), size) if size > 0 else [np.arange(-size)] * 2
        places.append([np.full(len(i), block), i + 1, j + 1])
        mirrors.append(start + (j * size + i if size > 0 else i))
        start += len(i)
    matrix, place = np.divmod(np.arange(len(values)), start)
    whole = Table(np.vstack([matrix, np.hstack(places)[:, place]]), values, numbers)
    mirrored = values[matrix * start + np.concatenate(mirrors)[place]]
    whole.require(values == mirrored, "block {1} of matrix {0} is not symmetric", *whole.columns)
    upper = whole.columns[2] <= whole.columns[3]
    return Table(whole.columns[:, upper], values[upper], numbers[upper])


def _header(text: bytes) -> tuple[Lines, list[int], list[float]]:
    """The lines after the header, the sizes of the blocks, and the costs."""
    _refuse_extensions(text)
    lines = Lines(text, comment=rb'["*].*', separators=b",(){}")
    n = _size(lines, "the number of variables", model.MAX_VARIABLES)
    count = _size(lines, "the number of blocks", model.MAX_BLOCKS)
    sizes = _vector(lines, count, "block sizes", lines.integer)
    _check_sizes(lines, sizes)
    return lines, sizes, _vector(lines, n, "costs", lines.real)


def _model(lines: Lines, table: Table, sizes: list[int], c: list[float]) -> model.Model:
    n, count = len(c), len(sizes)
    # A negative size means a diagonal block.
    cones: list[Cone] = [PSD(size) if size > 0 else Nonnegative(-size) for size in sizes]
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
        word = (found[1] or found[2]).decode()
        feature = "rank-one constraints" if word[0] in "Rr" else "integer variables"
        cause = f"{feature} (*{word}) are not supported"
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


def _check_sizes(lines: Lines, sizes: list[int]) -> None:
    if 0 in sizes:
        raise lines.error(f"block {sizes.index(0) + 1} has size 0")
    rows = sum(size * (size + 1) // 2 if size > 0 else -size for size in sizes)
    lines.check_limit(rows, "the number of rows that the blocks need", model.MAX_ROWS)
