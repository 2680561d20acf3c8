"""MPS and QPS files: what the entries of their sections mean."""

import math
from array import array

import numpy as np

from .._statement.terms import Quadratic
from .lines import NUMBER
from .model import Model, sparse, two_sided
from .mps_text import DATA, SENSES, SPACE, Section, dollar_hint, sections, setting, shown
from .text import Malformed, decoded

# By custom, a bound or a side of this size is infinite.
INFINITE = 1e20
# The lower and the upper bound that each type sets: the entry's value, an infinity, or none.
VALUE = math.nan
BOUNDS = {
    b"LO": (VALUE, None),
    b"UP": (None, VALUE),
    b"FX": (VALUE, VALUE),
    b"MI": (-math.inf, None),
    b"PL": (None, math.inf),
    b"FR": (-math.inf, math.inf),
}
DISCRETE = {
    **dict.fromkeys([b"BV", b"LI", b"UI"], "integer"),
    b"SC": "semi-continuous",
    b"SI": "semi-integer",
}
# The two triangles of a QMATRIX may differ by so much.
ASYMMETRY = 1e-10
FORTRAN = bytes.maketrans(b"dD", b"ee")


def parse(text: bytes) -> Model:
    found = sections(text)
    maximize = False
    if sense := found.get(b"OBJSENSE"):
        if (word := setting(sense)).upper() not in SENSES:
            raise Malformed(f"OBJSENSE must be MIN or MAX, found {shown(word)}", sense.line)
        maximize = SENSES[word.upper()]
    entries = Entries(_objective_name(found))
    # In the standard order, so that every name is declared before it is used.
    for keyword in (keyword for keyword in DATA if keyword in found):
        entries.read(keyword, found[keyword])
    return entries.model(maximize)


def _objective_name(found: dict[bytes, Section]) -> bytes | None:
    free = [name for kind, name in map(bytes.split, found[b"ROWS"].body) if kind in b"Nn"]
    if (section := found.get(b"OBJNAME")) is None:
        return free[0] if free else None
    if (name := setting(section)) not in free:
        raise Malformed(f"OBJNAME gives {shown(name)}, which is no row of type N", section.line)
    return name


class Entries:
    """What the sections have said so far. The objective is a row of the matrix until the end."""

    def __init__(self, objective: bytes | None) -> None:
        self.objective = objective
        self.rows: dict[bytes, int] = {}
        self.kinds: list[bytes] = []
        self.columns: dict[bytes, int] = {}
        self.matrix = array("q"), array("q"), array("d")
        self.in_column: set[int] = set()
        self.is_integer = False
        self.sides: dict[bytes, dict[int, float]] = {b"RHS": {}, b"RANGES": {}}
        self.bounds: tuple[dict[int, float], dict[int, float]] = {}, {}
        self.products: dict[tuple[int, int], float] = {}
        self.sets: dict[bytes, bytes] = {}

    def read(self, keyword: bytes, section: Section) -> None:
        if keyword == b"QSECTION" and SPACE.join(section.argument) not in (b"", self.objective):
            name = shown(section.argument[0])
            cause = f"quadratic constraints (QSECTION {name}) are not supported"
            raise Malformed(cause, section.line)
        own = {b"ROWS": self._row, b"COLUMNS": self._column, b"BOUNDS": self._bound}
        take = own.get(keyword, self._side if keyword in self.sides else self._product)
        for number, line in zip(section.numbers, section.body, strict=True):
            try:
                take(keyword, line.split())
            except Malformed as error:
                raise Malformed(error.cause + dollar_hint(line), number) from None
        for (i, j), value in self.products.items():
            if abs(value - self.products.get((j, i), 0.0)) > ASYMMETRY:
                first, second = (shown(list(self.columns)[k]) for k in (i, j))
                cause = f"QMATRIX is not symmetric in the entry of {first} and {second}"
                raise Malformed(cause + "; QUADOBJ holds one triangle", section.line)

    def _row(self, _: bytes, fields: list[bytes]) -> None:
        kind, name = fields[0].upper(), fields[1]
        if kind not in (b"N", b"E", b"L", b"G"):
            raise Malformed(f"a row's type must be N, E, L or G, found {shown(kind)}")
        if name in self.rows:
            raise Malformed(f"two rows have the same name, {shown(name)}")
        self.rows[name] = len(self.kinds)
        self.kinds.append(kind)

    def _column(self, _: bytes, fields: list[bytes]) -> None:
        name = fields[0]
        if fields[1] == b"'MARKER'":
            expected = b"'INTEND'" if self.is_integer else b"'INTORG'"
            if fields[2] != expected:
                raise Malformed(
                    f"expected the marker {expected.decode()}, found {shown(fields[2])}"
                )
            self.is_integer = not self.is_integer
            return
        if self.is_integer:
            raise Malformed(f"integer variables are not supported, and {shown(name)} is one")
        if name not in self.columns:
            self.columns[name], self.in_column = len(self.columns), set()
        elif self.columns[name] != len(self.columns) - 1:
            raise Malformed(f"two columns have the same name, {shown(name)}")
        rows, columns, values = self.matrix
        for i, row, value in self._by_rows(fields[1:]):
            if value and i in self.in_column:
                raise Malformed(f"column {shown(name)} has a duplicate entry in row {shown(row)}")
            if value:
                self.in_column.add(i)
                rows.append(i)
                columns.append(len(self.columns) - 1)
                values.append(_finite(value))

    def _side(self, section: bytes, fields: list[bytes]) -> None:
        if len(fields) % 2:
            self._one_set(section, fields.pop(0))
        for i, row, value in self._by_rows(fields):
            if i in self.sides[section]:
                raise Malformed(f"{section.decode()} has a duplicate entry in row {shown(row)}")
            if section == b"RHS" and row == self.objective:
                _finite(value)
            elif section == b"RHS":
                _check_sides(*(0 if self.kinds[i] == kind else value for kind in (b"L", b"G")))
            elif row != self.objective and abs(self.sides[b"RHS"].get(i, 0)) >= INFINITE:
                raise Malformed(f"row {shown(row)} has a range, but its side is infinite")
            self.sides[section][i] = value

    def _bound(self, section: bytes, fields: list[bytes]) -> None:
        kind, value = fields.pop(0).upper(), 0.0
        if kind not in BOUNDS and kind not in DISCRETE:
            raise Malformed(f"{shown(kind)} is no type of bound")
        if kind not in (b"FR", b"MI", b"PL", b"BV"):
            if len(fields) == 1:
                raise Malformed(f"a bound of type {kind.decode()} needs a column and a value")
            value = _number(fields.pop())
        elif len(fields) == 3 or (
            len(fields) == 2 and fields[1] not in self.columns and NUMBER.fullmatch(fields[1])
        ):
            _number(fields.pop())  # Some programs write a value that means nothing.
        if len(fields) == 2:
            self._one_set(section, fields[0])
        j, name = self._declared(fields[-1]), fields[-1]
        if kind in DISCRETE:
            cause = f"{DISCRETE[kind]} variables are not supported, and {shown(name)} is one"
            raise Malformed(cause)
        for side, bounds, bound in zip(("lower", "upper"), self.bounds, BOUNDS[kind], strict=True):
            if bound is not None and j in bounds:
                raise Malformed(f"column {shown(name)} has a duplicate {side} bound")
            if bound is not None:
                bounds[j] = value if bound is VALUE else bound
        _check_sides(self.bounds[0].get(j, 0), self.bounds[1].get(j, 0))

    def _product(self, section: bytes, fields: list[bytes]) -> None:
        i = self._declared(fields[0])
        for name, field in zip(fields[1::2], fields[2::2], strict=True):
            j, value = self._declared(name), _finite(_number(field))
            if (i, j) in self.products:
                cause = f"the entry of {shown(fields[0])} and {shown(name)} was already given"
                remedy = "" if section == b"QMATRIX" else "; only QMATRIX holds both triangles"
                raise Malformed(cause + remedy)
            self.products[i, j] = value
            if section != b"QMATRIX":
                self.products[j, i] = value

    def _by_rows(self, fields: list[bytes]) -> list[tuple[int, bytes, float]]:
        """Each row's number, name and value. Free rows other than the objective do not count."""
        found = []
        for k in range(0, len(fields), 2):
            row, value = fields[k], _number(fields[k + 1])
            if (i := self.rows.get(row)) is None:
                longer = b" ".join(name for name in self.rows if name.startswith(row + SPACE))
                hint = dollar_hint(longer.replace(SPACE, b" "))
                raise Malformed(f"row {shown(row)} is not declared in ROWS{hint}")
            if self.kinds[i] != b"N" or row == self.objective:
                found.append((i, row, value))
        return found

    def _declared(self, column: bytes) -> int:
        if column not in self.columns:
            raise Malformed(f"column {shown(column)} is not declared in COLUMNS")
        return self.columns[column]

    def _one_set(self, section: bytes, name: bytes) -> None:
        """Some programs take only the first set and others merge them, so neither is assumed."""
        first = self.sets.setdefault(section, name)
        if name != first:
            raise Malformed(
                f"{section.decode()} has a second set, {shown(name)} after {shown(first)}; "
                "keep one, or give them one name if all their entries count"
            )

    def model(self, maximize: bool) -> Model:
        m, n = len(self.rows), len(self.columns)
        if n == 0:
            raise Malformed("the file has no variable")
        rows, columns, values = map(np.array, self.matrix)
        A, P, c, constant = sparse(values, rows, columns, (m, n)), None, np.zeros(n), 0.0
        if self.objective is not None:
            i = self.rows[self.objective]
            c, constant = A[[i]].toarray()[0], 0.0 - self.sides[b"RHS"].get(i, 0.0)
        if any(self.products.values()):
            first, second = np.array(list(self.products)).T
            P = sparse(np.array(list(self.products.values())), first, second, (n, n))
            P = P / 2 + P.T / 2
        sides = np.array([self._limits(i) for i in range(m)]).reshape(m, 2)
        lower, upper = self.bounds
        bounds = np.tile([0, np.inf], (n, 1))
        bounds[list(upper), 1] = list(upper.values())
        # By custom, a negative upper bound removes the default lower bound of zero.
        bounds[bounds[:, 1] < 0, 0] = -np.inf
        bounds[list(lower), 0] = list(lower.values())
        for limits in (sides, bounds):
            limits[abs(limits) >= INFINITE] *= np.inf
        names, row_names = (
            [decoded(name.replace(SPACE, b" ")) for name in own]
            for own in (self.columns, self.rows)
        )
        return two_sided(Quadratic(P, c, constant), A, sides, bounds, maximize, names, row_names)

    def _limits(self, i: int) -> tuple[float, float]:
        """The lower and the upper side of a row."""
        kind, side = self.kinds[i], self.sides[b"RHS"].get(i, 0.0)
        if kind == b"N":
            return -math.inf, math.inf
        width = self.sides[b"RANGES"].get(i, 0.0 if kind == b"E" else math.inf)
        other = side + {b"E": width, b"L": -abs(width), b"G": abs(width)}[kind]
        return (-math.inf, math.inf) if math.isinf(side) else (min(side, other), max(side, other))


def _number(field: bytes) -> float:
    if NUMBER.fullmatch(field):
        return float(field.translate(FORTRAN))
    if field.upper().lstrip(b"+-") in (b"INF", b"INFINITY"):
        return -math.inf if field.startswith(b"-") else math.inf
    raise Malformed(f"expected a number, found {shown(field)}")


def _finite(coefficient: float) -> float:
    if math.isinf(coefficient):
        raise Malformed("a coefficient is infinite")
    return coefficient


def _check_sides(lower: float, upper: float) -> None:
    if lower >= INFINITE or upper <= -INFINITE:
        raise Malformed(f"no number meets this limit, since one of size {INFINITE:g} is infinite")
