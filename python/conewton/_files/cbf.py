"""The Conic Benchmark Format, versions 1 to 3.

x holds the scalar variables, then the `svec` of each matrix variable, then any variables that
general power cones need.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from .._statement.arrays import Array, Matrix
from .._statement.cones import PSD
from .._statement.terms import Affine, Linear
from . import model
from .cbf_cones import LEAST, POWERS, Converter, Domain
from .lines import Integers, Lines, Table
from .text import Malformed, quoted

BOUNDS = {"L=": (0.0, 0.0), "L+": (0.0, math.inf), "L-": (-math.inf, 0.0)}
UNSUPPORTED = {"INT": "integer variables", "CHANGE": "sequences of problems"}
# With a smaller exponent, the share of the others in a power cone could round to 1.
LEAST_SHARE = 1e-12
# What the indices on a table's lines number. Two more, a row and a column, follow for a matrix.
TABLES = {
    "OBJACOORD": ("VAR",),
    "OBJFCOORD": ("PSDVAR",),
    "ACOORD": ("CON", "VAR"),
    "FCOORD": ("CON", "PSDVAR"),
    "BCOORD": ("CON",),
    "HCOORD": ("PSDCON", "VAR"),
    "DCOORD": ("PSDCON",),
}
NOUNS = {
    "VAR": "variable",
    "CON": "constraint",
    "PSDVAR": "matrix variable",
    "PSDCON": "matrix constraint",
}


def parse(text: bytes) -> model.Model:
    file = File(Lines(text, comment=rb"#.*"))
    n = file.size("VAR") + file.size("PSDVAR")
    converter = Converter(n, file.domains["CON"] + file.domains["VAR"])
    c = np.zeros(converter.n)
    for keyword in ("OBJACOORD", "OBJFCOORD"):
        _, columns, values = file.entries(keyword)
        c[columns] = values
    b = np.zeros(file.size("CON") + file.size("PSDCON"))
    for keyword in ("BCOORD", "DCOORD"):
        rows, _, values = file.entries(keyword)
        b[rows] = values
    parts = [file.entries(keyword) for keyword in ("ACOORD", "FCOORD", "HCOORD")]
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    A = model.sparse(values, rows, columns, (len(b), len(c)))

    constraints, m = [], file.size("CON")
    if m:
        constraints.append(converter.constraint(A[:m], b[:m], file.domains["CON"]))
    constraints += model.blocks(A[m:], b[m:], file.matrices["PSDCON"])
    constraints += _variable_cones(file, converter) + converter.chains()
    bounds = _bounds(file.domains["VAR"], len(c))
    return model.Model(Linear(c, file.constant), constraints, bounds, file.maximize)


class File:
    """A file's sections, read with no more memory than their lines take."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.maximize, self.constant = False, 0.0
        self.domains: dict[str, list[Domain]] = {"VAR": [], "CON": []}
        self.matrices: dict[str, list[PSD]] = {"PSDVAR": [], "PSDCON": []}
        self.shares: dict[str, list[tuple[float, ...]]] = {name: [] for name in POWERS}
        self.sizes, self.general_rows = dict.fromkeys(NOUNS, 0), 0
        self.tables: dict[str, Table] = {}
        seen: dict[str, int] = {}
        while lines.more() or not seen:
            line = lines.take("VER")
            keyword = _word(line)
            if not seen and keyword != "VER":
                raise lines.error(f"a CBF file starts with VER, found {quoted(line)}")
            if keyword in seen:
                raise lines.error(f"{keyword} was already given on line {seen[keyword]}")
            seen[keyword] = lines.number
            self._section(keyword, line)
        if "OBJSENSE" not in seen:
            raise lines.error("the file ends without OBJSENSE; is it cut off?")
        if self.size("VAR") + self.size("PSDVAR") == 0:
            raise lines.error("the file ends without a variable (VAR or PSDVAR); is it cut off?")
        if not (self.tables or "OBJBCOORD" in seen):
            raise lines.error("the file ends without a coefficient; is it cut off?")

    def size(self, keyword: str) -> int:
        """The entries of x, or the rows, that a section declares."""
        return self.sizes[keyword]

    def entries(self, keyword: str) -> tuple[Integers, Integers, Array]:
        """A table's rows, columns and values. Matrices come after scalars in both directions."""
        if keyword not in self.tables:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        table = self.tables[keyword]
        rows = columns = np.zeros(len(table.values), np.int64)
        values = table.values
        for position, kind in enumerate(TABLES[keyword]):
            if kind in self.domains:
                index = table.within(position, NOUNS[kind], 0, self.size(kind))
            else:
                index, factors = self._matrix_entries(table, position, kind)
                values = values * factors
            rows, columns = (index, columns) if kind.endswith("CON") else (rows, index)
        table.require_distinct(rows * model.MAX_VARIABLES + columns)
        return rows, columns, values

    def _matrix_entries(self, table: Table, position: int, kind: str) -> tuple[Integers, Array]:
        cones = self.matrices[kind]
        which = table.within(position, NOUNS[kind], 0, len(cones))
        order = np.array([cone.order for cone in cones], np.int64)[which]
        i, j = table.within(-2, "row", 0, order), table.within(-1, "column", 0, order)
        places, factors = model.svec_places(i, j)
        starts = self.size(kind.removeprefix("PSD")) + model.starts([cone.dim for cone in cones])
        return starts[which] + places, factors

    def _section(self, keyword: str, line: bytes) -> None:
        lines = self.lines
        if keyword == "VER":
            version = lines.integer(self._field("the version"), "the version")
            if version not in (1, 2, 3):
                raise lines.error(f"CBF version {version:.6g} is not supported, only 1 to 3")
        elif keyword == "OBJSENSE":
            sense = self._field("MIN or MAX")
            if _word(sense) not in ("MIN", "MAX"):
                raise lines.error(f"expected MIN or MAX, found {quoted(sense)}")
            self.maximize = _word(sense) == "MAX"
        elif keyword == "OBJBCOORD":
            self.constant = lines.real(self._field("the objective's constant"), "the constant")
        elif keyword in self.domains:
            self._domains(keyword)
        elif keyword in self.matrices:
            for _ in range(self._count(f"the number of matrices in {keyword}", model.MAX_BLOCKS)):
                cone = PSD(self._count(f"the order of a matrix in {keyword}", model.MAX_ROWS, 1))
                self._grow(keyword, cone.dim)
                self.matrices[keyword].append(cone)
        elif keyword in TABLES:
            count = self._count(f"the number of entries of {keyword}", model.MAX_ENTRIES)
            indices = sum(3 if kind in self.matrices else 1 for kind in TABLES[keyword])
            self.tables[keyword] = lines.table(indices, keyword, count)
        elif keyword in ("POWCONES", "POW*CONES"):
            self._exponents(keyword)
        elif keyword in UNSUPPORTED:
            refusal = lines.error(f"{UNSUPPORTED[keyword]} ({keyword}) are not supported")
            # Some programs write these sections even when they are empty.
            if keyword == "CHANGE" or set(lines.take(f"the size of {keyword}").split()) != {b"0"}:
                raise refusal
        else:
            hint = "; is the count above too small?" if keyword[:1].isdigit() else ""
            raise lines.error(f"expected the keyword of a section, found {quoted(line)}{hint}")

    def _domains(self, keyword: str) -> None:
        lines = self.lines
        total, count = lines.fields(2, f"the size of {keyword} and its number of cones")
        header, left = (
            lines.number,
            lines.count(total, f"the size of {keyword}", self._limit(keyword)),
        )
        self._grow(keyword, left)
        for _ in range(lines.count(count, f"the number of cones in {keyword}", model.MAX_CONES)):
            self.domains[keyword].append(self._domain(self._limit(keyword)))
            left -= self.domains[keyword][-1].dim
        if left:
            declared = self.size(keyword)
            cause = f"{keyword} has size {declared}, but its cones add up to {declared - left}"
            raise Malformed(cause, header)

    def _domain(self, limit: int) -> Domain:
        lines = self.lines
        field, size = lines.fields(2, "a cone and its dimension")
        # A power cone is written @index:POW.
        index, _, name = _word(field).rpartition(":")
        shares: tuple[float, ...] = ()
        if name in POWERS and index.startswith("@"):
            known = self.shares[name]
            number = lines.count(index[1:].encode("latin-1"), "a power cone's number", limit)
            if number >= len(known):
                raise lines.error(f"{quoted(field)} is not among the {len(known)} of {name}CONES")
            shares = known[number]
        elif index or name not in LEAST:
            raise lines.error(f"the cone {quoted(field)} is unknown or not supported")
        dim = lines.count(size, f"the dimension of {name}", limit, LEAST.get(name, len(shares)))
        if name.startswith("EXP") and dim != 3:
            raise lines.error(f"the dimension of {name} must be 3, found {dim}")
        domain = Domain(name, dim, shares)
        self.general_rows += dim * domain.is_general
        lines.check_limit(self.general_rows, "the size of general power cones", model.MAX_BLOCKS)
        return domain

    def _exponents(self, keyword: str) -> None:
        lines, known = self.lines, self.shares[keyword.removesuffix("CONES")]
        count, total = lines.fields(2, f"the number of cones in {keyword} and of their exponents")
        header, declared = (
            lines.number,
            lines.count(total, "the number of exponents", model.MAX_ROWS),
        )
        for _ in range(lines.count(count, f"the number of cones in {keyword}", model.MAX_CONES)):
            size = self._count("a power cone's number of exponents", model.MAX_BLOCKS, 1)
            exponents = [lines.real(self._field("an exponent"), "an exponent") for _ in range(size)]
            whole = sum(exponents)
            if not min(exponents) > LEAST_SHARE * abs(whole):
                raise lines.error(
                    f"exponents must be positive, and over {LEAST_SHARE:g} of their sum"
                )
            known.append(tuple(exponent / whole for exponent in exponents))
        if (found := sum(map(len, known))) != declared:
            raise Malformed(f"{keyword} declares {declared} exponents, but has {found}", header)

    def _limit(self, keyword: str) -> int:
        return model.MAX_VARIABLES if keyword.endswith("VAR") else model.MAX_ROWS

    def _grow(self, keyword: str, size: int) -> None:
        self.sizes[keyword] += size
        kind = keyword.removeprefix("PSD")
        name = "the number of variables" if kind == "VAR" else "the number of rows"
        self.lines.check_limit(self.size(kind) + self.size("PSD" + kind), name, self._limit(kind))

    def _field(self, expected: str) -> bytes:
        return self.lines.fields(1, expected)[0]

    def _count(self, name: str, limit: int, least: int = 0) -> int:
        return self.lines.count(self._field(name), name, limit, least)


def _word(field: bytes) -> str:
    return field.strip().upper().decode("latin-1")


def _variable_cones(file: File, converter: Converter) -> list[Affine]:
    """The curved cones on variables as one constraint, then each matrix variable's."""
    domains, scalars, matrices = file.domains["VAR"], file.size("VAR"), file.size("PSDVAR")
    constraints = []
    if curved := [domain for domain in domains if not domain.is_linear]:
        linear = np.repeat([domain.is_linear for domain in domains], [d.dim for d in domains])
        A = _selection(np.flatnonzero(~linear), converter.n)
        constraints.append(converter.constraint(A, np.zeros(A.shape[0]), curved))
    entries = _selection(np.arange(scalars, scalars + matrices), converter.n)
    return constraints + model.blocks(entries, np.zeros(matrices), file.matrices["PSDVAR"])


def _selection(columns: Integers, n: int) -> Matrix:
    count = len(columns)
    return csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, n))


def _bounds(domains: list[Domain], n: int) -> Array | None:
    if not any(name in BOUNDS for name, *_ in domains):
        return None
    bounds, start = np.tile([-math.inf, math.inf], (n, 1)), 0
    for name, dim, _ in domains:
        if name in BOUNDS:
            bounds[start : start + dim] = BOUNDS[name]
        start += dim
    return bounds
