"""The names in an MPS file's entries: checked against those declared, and marked for HiGHS.

HiGHS takes a name such as `name` or `RHS` for a keyword, makes a new column of a misspelt one, and
merges different sets of right-hand sides. So it sees only checked entries, with marked names.
"""

from collections.abc import Iterator
from typing import TypeAlias

from .lines import NUMBER
from .text import Malformed, quoted

# Stands for a space inside a name. Put before a name, it makes it unlike any keyword.
SPACE = b"\x7f"
BOUNDS_WITH_VALUE = {b"UP", b"LO", b"FX", b"LI", b"UI", b"SC", b"SI"}
BOUNDS_WITHOUT = {b"FR", b"MI", b"PL", b"BV"}
INFINITY = {b"INF", b"INFINITY"}

Fields: TypeAlias = list[bytes]


def shown(name: bytes) -> str:
    return quoted(name.replace(SPACE, b" "))


class Names:
    """Turns the fields of each entry into the lines that HiGHS is given."""

    def __init__(self, objective: bytes | None) -> None:
        self.objective = objective
        self.rows: dict[bytes, bytes] = {}
        self.columns: set[bytes] = set()
        self.sets: dict[bytes, bytes] = {}
        self.products: set[tuple[bytes, bytes]] = set()

    def entry(self, section: bytes, fields: Fields) -> Iterator[bytes]:
        if section == b"ROWS":
            return self._row(*fields)
        if section == b"COLUMNS":
            return self._column(fields)
        if section == b"BOUNDS":
            return self._bound(fields[0].upper(), fields[1:])
        if section in (b"RHS", b"RANGES"):
            return self._sides(section, fields)
        return self._products(section, fields)

    def _row(self, kind: bytes, name: bytes) -> Iterator[bytes]:
        kind = kind.upper()
        if kind not in (b"N", b"E", b"L", b"G"):
            raise Malformed(f"a row's type must be N, E, L or G, found {shown(kind)}")
        if name in self.rows:
            raise Malformed(f"two rows have the same name, {shown(name)}")
        self.rows[name] = kind
        if kind == b"N" and self.objective is None:
            self.objective = name
        if self._counts(name):
            yield b" %b \x7f%b" % (kind, name)

    def _counts(self, row: bytes) -> bool:
        """Free rows other than the objective do not."""
        if row not in self.rows:
            raise Malformed(f"row {shown(row)} is not declared in ROWS")
        return self.rows[row] != b"N" or row == self.objective

    def _declared(self, column: bytes) -> bytes:
        if column not in self.columns:
            raise Malformed(f"column {shown(column)} is not declared in COLUMNS")
        return column

    def _column(self, fields: Fields) -> Iterator[bytes]:
        name = fields[0]
        if fields[1] == b"'MARKER'":
            yield b" \x7f" + b" ".join(fields)
            return
        self.columns.add(name)
        for row, value in _pairs(fields[1:]):
            # Where the entry does not count, a zero still declares the column.
            row, value = (row, value) if self._counts(row) else (self.objective or row, b"0")
            yield b" \x7f%b \x7f%b %b" % (name, row, value)

    def _sides(self, section: bytes, fields: Fields) -> Iterator[bytes]:
        if len(fields) % 2:
            self._one_set(section, fields.pop(0))
        for row, value in _pairs(fields):
            if self._counts(row) and (section == b"RHS" or row != self.objective):
                yield b" SET \x7f%b %b" % (row, value)

    def _bound(self, kind: bytes, fields: Fields) -> Iterator[bytes]:
        value = b""
        if kind in BOUNDS_WITH_VALUE:
            if len(fields) == 1:
                raise Malformed(f"a bound of type {kind.decode()} needs a column and a value")
            value = _number(fields.pop())
        elif kind not in BOUNDS_WITHOUT:
            raise Malformed(f"{shown(kind)} is no type of bound")
        elif len(fields) == 3 or (
            len(fields) == 2 and fields[1] not in self.columns and NUMBER.fullmatch(fields[1])
        ):
            _number(fields.pop())  # Some programs write a value that means nothing.
        if len(fields) == 2:
            self._one_set(b"BOUNDS", fields[0])
        yield b" %b SET \x7f%b %b" % (kind, self._declared(fields[-1]), value)

    def _products(self, section: bytes, fields: Fields) -> Iterator[bytes]:
        first = self._declared(fields[0])
        for second, value in _pairs(fields[1:]):
            place = first, self._declared(second)
            if place in self.products or (section != b"QMATRIX" and place[::-1] in self.products):
                cause = f"the entry of {shown(first)} and {shown(second)} was already given"
                remedy = "" if section == b"QMATRIX" else "; only QMATRIX holds both triangles"
                raise Malformed(cause + remedy)
            self.products.add(place)
            yield b" \x7f%b \x7f%b %b" % (first, second, value)

    def _one_set(self, section: bytes, name: bytes) -> None:
        """Some programs take only the first set and others merge them, so neither is assumed."""
        first = self.sets.setdefault(section, name)
        if name != first:
            raise Malformed(
                f"{section.decode()} has a second set, {shown(name)} after {shown(first)}; "
                "keep one, or give them one name if all their entries count"
            )


def _pairs(fields: Fields) -> Iterator[tuple[bytes, bytes]]:
    return zip(fields[::2], map(_number, fields[1::2]), strict=True)


def _number(field: bytes) -> bytes:
    if NUMBER.fullmatch(field) or field.upper().lstrip(b"+-") in INFINITY:
        return field
    raise Malformed(f"expected a number, found {shown(field)}")
