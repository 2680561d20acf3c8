"""A cursor over a file's lines and its tables of numbers, which knows each line's number."""

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._statement.arrays import Array
from .text import CHUNK, Malformed, quoted

Integers: TypeAlias = NDArray[np.int64]

# Leaves room to scale and add entries without overflow.
LARGEST = 1e300
FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"eE")
NUMBER = re.compile(rb"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?")


class Table(NamedTuple):
    """Lines that each hold some indices and then a value."""

    columns: Integers
    """One row for each index of a line."""
    values: Array
    lines: Integers

    def require(self, holds: NDArray[np.bool_], cause: str, *shown: Integers) -> None:
        """Refuse the first line at which `holds` is false; `shown` fills the gaps in `cause`."""
        if not holds.all():
            first = holds.argmin()
            raise Malformed(cause.format(*(item[first] for item in shown)), int(self.lines[first]))

    def within(self, column: int, name: str, first: int, count: int | Integers) -> Integers:
        """A column of indices that number `count` things from `first`, renumbered from zero."""
        index: Integers = self.columns[column] - first
        self.require(
            (index >= 0) & (index < count),
            f"{name} {{}} is out of range: there are {{}}, numbered from {first}",
            self.columns[column],
            np.broadcast_to(count, index.shape),
        )
        return index

    def require_distinct(self, places: Integers) -> None:
        """Some programs add repeated entries and others keep the last, so neither is assumed."""
        order = np.argsort(places, kind="stable")
        repeats = np.flatnonzero(np.diff(places[order]) == 0)
        if len(repeats):
            at = repeats[order[repeats + 1].argmin()]
            earlier, later = self.lines[order[at : at + 2]].tolist()
            raise Malformed(f"this entry was already given on line {earlier}", later)


class Lines:
    """The lines that hold more than a comment. `number` is that of the last one taken."""

    def __init__(self, text: bytes, comment: bytes, separators: bytes = b"") -> None:
        self.number = 0
        blanks = bytes.maketrans(separators, b" " * len(separators))
        self._batches = _batches(text, re.compile(comment), blanks)
        self._numbers: list[int] = []
        self._lines: list[bytes] = []
        self._at = 0

    def error(self, cause: str) -> Malformed:
        return Malformed(cause, self.number or None)

    def more(self) -> bool:
        """Whether a line is left."""
        if self._at == len(self._lines):
            self._numbers, self._lines = next(self._batches, ([], []))
            self._at = 0
        return bool(self._lines)

    def take(self, expected: str) -> bytes:
        """The next line, which must exist."""
        if not self.more():
            raise self.error(f"the file is cut off: it ends before {expected}")
        self.number = self._numbers[self._at]
        self._at += 1
        return self._lines[self._at - 1]

    def fields(self, count: int, expected: str) -> list[bytes]:
        """The next line, which must have `count` fields."""
        return self._split(self.take(expected), count, expected)

    def real(self, field: bytes, name: str) -> float:
        if not NUMBER.fullmatch(field):
            raise self.error(f"expected a number for {name}, found {quoted(field)}")
        value = float(field.translate(FORTRAN_EXPONENT))
        if abs(value) > LARGEST:
            raise self.error(f"{quoted(field)} is above the limit of {LARGEST:g} in size")
        return value

    def integer(self, field: bytes, name: str) -> int:
        value = self.real(field, name)
        if not value.is_integer():
            raise self.error(f"expected a whole number for {name}, found {quoted(field)}")
        return int(value)

    def count(self, field: bytes, name: str, limit: int, least: int = 0) -> int:
        """A size that the file declares."""
        value = self.integer(field, name)
        if value < least:
            raise self.error(f"{name} must be at least {least}, found {quoted(field)}")
        self.check_limit(value, name, limit)
        return value

    def check_limit(self, value: int, name: str, limit: int) -> None:
        if value > limit:
            shown = f"{value:,}" if value < 10**18 else "over 10^18"
            raise self.error(f"{name} is {shown}, above the limit of {limit:,}")

    def table(self, indices: int, name: str, count: int | None = None) -> Table:
        """The next `count` lines, or all that are left."""
        parts = [np.empty((0, indices + 1))]
        numbers: list[int] = []
        while len(numbers) != count and self.more():
            wanted = len(self._lines) if count is None else count - len(numbers)
            span = slice(self._at, min(self._at + wanted, len(self._lines)))
            parts.append(self._rows(span, indices, name))
            numbers += self._numbers[span]
            self._at, self.number = span.stop, numbers[-1]
        if count is not None and len(numbers) < count:
            raise self.error(
                f"the file is cut off: it ends after {len(numbers)} of {count} entries of {name}"
            )
        rows = np.concatenate(parts)
        return Table(rows[:, :-1].T.astype(np.int64), rows[:, -1], np.array(numbers, np.int64))

    def _rows(self, span: slice, indices: int, name: str) -> Array:
        """NumPy's parser if it finds nothing amiss; otherwise a slow one that can say what is."""
        try:
            plain = b"\n".join(self._lines[span]).translate(FORTRAN_EXPONENT).decode("ascii")
            # To NumPy these control characters are blanks, and a line of them would vanish.
            if not any(blank in plain for blank in "\x1c\x1d\x1e\x1f"):
                rows = np.loadtxt(plain.split("\n"), comments=None, ndmin=2)
                whole = rows[:, :-1]
                if rows.shape[1] == indices + 1 and np.abs(rows).max() <= LARGEST:
                    if np.all((whole == np.rint(whole)) & (np.abs(whole) < 1e18)):
                        return rows
        except ValueError:
            pass
        checked = []
        for self.number, line in zip(self._numbers[span], self._lines[span], strict=True):  # noqa: B020
            *fields, value = self._split(line, indices + 1, f"an entry of {name}")
            index = [self.count(field, "an index", 10**17) for field in fields]
            checked.append([*index, self.real(value, "the value")])
        return np.array(checked, float)

    def _split(self, line: bytes, count: int, expected: str) -> list[bytes]:
        fields = line.split(None, count)
        if len(fields) != count:
            cut = "; is the file cut off?" if len(fields) < count and self._is_last() else ""
            size = "1 field" if count == 1 else f"{count} fields"
            raise self.error(f"expected {expected} ({size}), found {quoted(line)}{cut}")
        return fields

    def _is_last(self) -> bool:
        return self.number == self._numbers[-1] and next(self._batches, None) is None


def _batches(
    text: bytes, comment: re.Pattern[bytes], blanks: bytes
) -> Iterator[tuple[list[int], list[bytes]]]:
    """Line numbers and lines, a chunk at a time: an object for every line would not fit."""
    start, first = 0, 1
    while start < len(text):
        end = text.find(b"\n", start + CHUNK) + 1 or len(text)
        chunk = comment.sub(b"", text[start:end]).translate(blanks)
        # Text pasted from a web page has no-break spaces.
        chunk = chunk.replace(b"\xc2\xa0", b" ")
        if chunk and not chunk.isspace():
            lines = chunk.split(b"\n")
            numbers = [number for number, line in enumerate(lines, first) if line.strip()]
            yield numbers, [lines[number - first] for number in numbers]
        start, first = end, first + chunk.count(b"\n")
