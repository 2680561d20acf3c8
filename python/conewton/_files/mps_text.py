"""MPS text made fit for HiGHS, which passes over some real forms of it in silence.

It takes `OBJSENSE MAXIMIZE` for a minimization and ignores OBJNAME, and its parser for names with
spaces checks nothing and drops Fortran's exponents. So it is given the free format alone.
"""

import re
from typing import NamedTuple

from .lines import NUMBER
from .mps_names import SPACE, Names, shown
from .text import Malformed, quoted

SENSES = {b"MIN": False, b"MINIMIZE": False, b"MAX": True, b"MAXIMIZE": True}
UNSUPPORTED = {
    b"SOS": "special ordered sets",
    b"SETS": "special ordered sets",
    b"QCMATRIX": "quadratic constraints",
    b"CSECTION": "cones in MPS files",
    b"INDICATORS": "indicator constraints",
    b"GENCONS": "general constraints",
    b"PWLOBJ": "piecewise linear objectives",
    b"LAZYCONS": "lazy constraints",
    b"USERCUTS": "user cuts",
}
# These may have a word after them. Any other keyword stands alone, unless it is a name.
WITH_ARGUMENT = {b"NAME", b"OBJSENSE", b"OBJNAME", b"QSECTION", b"QCMATRIX", b"CSECTION"}
# How many fields a line of each section may have.
DATA = {
    b"ROWS": (2,),
    b"COLUMNS": (3, 5),
    b"RHS": (2, 3, 4, 5),
    b"RANGES": (2, 3, 4, 5),
    b"BOUNDS": (2, 3, 4),
    b"QUADOBJ": (3, 5),
    b"QMATRIX": (3, 5),
    b"QSECTION": (3, 5),
}
QUADRATIC = (b"QUADOBJ", b"QMATRIX", b"QSECTION")
KEYWORDS = {*WITH_ARGUMENT, *DATA, *UNSUPPORTED, b"ENDATA"}

# A line of COLUMNS in the fixed format has names from columns 5, 15 and 40, and a number in 25-36.
FIXED_ENTRY = re.compile(rb" {4}.{8}  .{8}  (?= {0,11}\S)")
FIXED_ROW = re.compile(rb" (\S | \S) ")
FIXED_NAMES = (slice(4, 12), slice(14, 22), slice(39, 47))
NEGATIVE = re.compile(rb"-[0.]*[1-9]")


class Section(NamedTuple):
    argument: list[bytes]
    line: int
    body: list[bytes]
    numbers: list[int]
    """The line of each entry of the body, as it was read."""


def free_format(text: bytes) -> tuple[bytes, bool]:
    """The text without its sense, and whether that is to maximize."""
    sections = _sections(text)
    for keyword in (b"ROWS", b"COLUMNS"):
        if keyword not in sections:
            raise Malformed(f"there is no {keyword.decode()} section")
    _join_names(sections)
    _check_fields(sections)
    maximize = False
    if sense := sections.get(b"OBJSENSE"):
        word = _setting(sense)
        if word.upper() not in SENSES:
            raise Malformed(f"OBJSENSE must be MIN or MAX, found {quoted(word)}", sense.line)
        maximize = SENSES[word.upper()]
    names = Names(_objective_name(sections))
    lines = [b"NAME"]
    # In the standard order, so that every name is declared before it is used.
    for keyword in (keyword for keyword in DATA if keyword in sections):
        entries = _entries(keyword, sections[keyword], names)
        if keyword == b"BOUNDS":
            entries += _implied_lower_bounds(entries)
        lines += [b"QUADOBJ" if keyword == b"QSECTION" else keyword, *entries]
    _check_quadratic(sections, names.objective)
    return b"\n".join([*lines, b"ENDATA\n"]), maximize


def _entries(keyword: bytes, section: Section, names: Names) -> list[bytes]:
    entries: list[bytes] = []
    for number, line in zip(section.numbers, section.body, strict=True):
        try:
            entries += names.entry(keyword, line.split())
        except Malformed as error:
            raise Malformed(error.cause, number) from None
    return entries


def _sections(text: bytes) -> dict[bytes, Section]:
    sections: dict[bytes, Section] = {}
    section: Section | None = None
    last = None
    for number, line in enumerate(text.replace(b"\xc2\xa0", b" ").split(b"\n"), 1):
        # A lone dollar sign starts a comment.
        line = line.partition(b" $ ")[0]
        words = line.split(None, 6)
        if not words or line.startswith(b"*") or words[0] == b"*":
            continue
        keyword, last = words[0].upper(), number
        heading = keyword in KEYWORDS and len(words) == 1
        if keyword in WITH_ARGUMENT and not heading:
            heading = b"ROWS" not in sections or not (line[:1].isspace() or _is_entry(words))
        if not heading:
            if section is None:
                raise Malformed(f"expected NAME or ROWS, found {quoted(line)}", number)
            if len(words) == 1 and b"ROWS" in sections and keyword not in SENSES:
                raise Malformed(f"{quoted(line)} is no known section or whole entry", number)
            section.body.append(line)
            section.numbers.append(number)
        elif keyword == b"ENDATA":
            return sections
        elif keyword in UNSUPPORTED:
            cause = f"{UNSUPPORTED[keyword]} ({keyword.decode()}) are not supported"
            raise Malformed(cause, number)
        elif keyword in sections:
            cause = f"{keyword.decode()} was already given on line {sections[keyword].line}"
            raise Malformed(cause, number)
        else:
            section = sections[keyword] = Section(words[1:], number, [], [])
    raise Malformed("the file is cut off: it ends without ENDATA", last)


def _is_entry(words: list[bytes]) -> bool:
    """Whether a line that starts like a heading is the entry of a column or set of that name."""
    return NUMBER.fullmatch(words[-1]) is not None or words[1] == b"'MARKER'"


def _setting(section: Section) -> bytes:
    """The word that follows a keyword, on its line or the next."""
    return b" ".join(b" ".join(section.argument + section.body).split())


def _join_names(sections: dict[bytes, Section]) -> None:
    """If the file is in the fixed format, make each name one word."""
    entries = [line for line in sections[b"COLUMNS"].body if b"'MARKER'" not in line]
    # An editor may have turned the spaces into tabs.
    for width in (8, 4, 1):
        rows = [line.expandtabs(width) for line in sections[b"ROWS"].body]
        fixed = (FIXED_ENTRY.match(line.expandtabs(width)) for line in entries)
        if all(map(FIXED_ROW.match, rows)) and all(fixed):
            break
    else:
        return
    names = [line[4:12] for line in rows] + [line.expandtabs(width)[4:12] for line in entries]
    if any(b" " in name.strip() for name in names):
        for keyword in sections.keys() & {*DATA, b"OBJNAME"}:
            body = sections[keyword].body
            body[:] = [_joined(line.expandtabs(width)) for line in body]


def _joined(line: bytes) -> bytes:
    changed = bytearray(line)
    for field in FIXED_NAMES:
        name = line[field].strip()
        changed[field] = line[field].replace(name, name.replace(b" ", SPACE))
    return bytes(changed)


def _check_fields(sections: dict[bytes, Section]) -> None:
    for keyword, section in sections.items():
        for number, line in zip(section.numbers, section.body, strict=True):
            if keyword in DATA and (count := len(line.split())) not in DATA[keyword]:
                cause = f"{keyword.decode()} has a line of {count} fields, {shown(line)}"
                if count > max(DATA[keyword]):
                    cause += "; names may hold spaces only in the columns of the fixed format"
                raise Malformed(cause, number)


def _objective_name(sections: dict[bytes, Section]) -> bytes | None:
    if (section := sections.get(b"OBJNAME")) is None:
        return None
    name = _setting(section)
    if [b"N", name] not in (
        [row.split()[0].upper(), row.split()[1]] for row in sections[b"ROWS"].body
    ):
        raise Malformed(f"OBJNAME gives {shown(name)}, which is no row of type N", section.line)
    return name


def _check_quadratic(sections: dict[bytes, Section], objective: bytes | None) -> None:
    """There may be one matrix, the objective's."""
    given = [keyword for keyword in sections if keyword in QUADRATIC]
    if len(given) > 1:
        cause = f"{given[1].decode()} follows {given[0].decode()}, but the objective has one matrix"
        raise Malformed(cause, sections[given[1]].line)
    section = sections.get(b"QSECTION")
    if section and section.argument and SPACE.join(section.argument) != objective:
        cause = f"quadratic constraints (QSECTION {shown(section.argument[0])}) are not supported"
        raise Malformed(cause, section.line)


def _implied_lower_bounds(bounds: list[bytes]) -> list[bytes]:
    """By custom, a negative upper bound removes the default lower bound of zero."""
    entries = [line.split() for line in bounds]
    negative = [words for words in entries if words[0] == b"UP" and NEGATIVE.match(words[-1])]
    given = {words[2] for words in entries if words[0] in (b"LO", b"FX", b"MI", b"FR")}
    return [b" MI SET " + words[2] for words in negative if words[2] not in given]
