"""The sections of an MPS file, in the free or the fixed format, as lines of one word a field."""

import re
from typing import NamedTuple

from .lines import NUMBER
from .text import Malformed, quoted

# Stands for a space inside a name.
SPACE = b"\x7f"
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
LONE_DOLLAR = re.compile(rb"\s\$\s")
FIXED_NAMES = (slice(4, 12), slice(14, 22), slice(39, 47))


class Section(NamedTuple):
    argument: list[bytes]
    line: int
    body: list[bytes]
    numbers: list[int]
    """The line of each entry of the body, as it was read."""


def shown(name: bytes) -> str:
    return quoted(name.replace(SPACE, b" "))


def dollar_hint(line: bytes) -> str:
    """For a line that is refused. A name may start with a dollar sign, so that is no comment."""
    if not any(word.startswith(b"$") for word in line.split()):
        return ""
    return "; if $ starts a comment here, put a space on each side of it, or start a line with *"


def sections(text: bytes) -> dict[bytes, Section]:
    """Each section by its keyword. Every line has a count of fields that its section allows."""
    found = _sections(text)
    for keyword in (b"ROWS", b"COLUMNS"):
        if keyword not in found:
            raise Malformed(f"there is no {keyword.decode()} section")
    faults = _wrong_counts(found)
    if (fixed := _with_joined_names(found)) is not None:
        # Short fields between tabs fall on the fixed columns by chance, so those decide no tie.
        others = _wrong_counts(fixed)
        if len(others) < len(faults) + (b"\t" not in text):
            found, faults = fixed, others
    if faults:
        keyword, number, line = faults[0]
        count = len(line.split())
        cause = f"{keyword.decode()} has a line of {count} fields, {shown(line)}"
        if hint := dollar_hint(line):
            cause += hint
        elif count > max(DATA[keyword]):
            cause += "; names may hold spaces only in the columns of the fixed format"
        raise Malformed(cause, number)
    if len(given := [keyword for keyword in found if keyword in QUADRATIC]) > 1:
        cause = f"{given[1].decode()} follows {given[0].decode()}, but the objective has one matrix"
        raise Malformed(cause, found[given[1]].line)
    return found


def _sections(text: bytes) -> dict[bytes, Section]:
    sections: dict[bytes, Section] = {}
    section: Section | None = None
    last = None
    for number, line in enumerate(text.replace(b"\xc2\xa0", b" ").split(b"\n"), 1):
        # A lone dollar sign starts a comment.
        line = LONE_DOLLAR.split(line, 1)[0] if b"$" in line else line
        words = line.split(None, 6)
        if not words or line.startswith(b"*") or words[0] == b"*":
            continue
        keyword, last = words[0].upper(), number
        heading = keyword in KEYWORDS and len(words) == 1
        if keyword in WITH_ARGUMENT and not heading:
            heading = b"ROWS" not in sections or not (line[:1].isspace() or _is_entry(words))
        if not heading:
            hint = dollar_hint(line) if b"$" in line else ""
            if section is None:
                raise Malformed(f"expected NAME or ROWS, found {quoted(line)}{hint}", number)
            if len(words) == 1 and b"ROWS" in sections and keyword not in SENSES:
                raise Malformed(f"{quoted(line)} is no known section or whole entry{hint}", number)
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


def setting(section: Section) -> bytes:
    """The word that follows a keyword, on its line or the next."""
    return b" ".join(b" ".join(section.argument + section.body).split())


def _with_joined_names(sections: dict[bytes, Section]) -> dict[bytes, Section] | None:
    """Each name as one word, if the file fits the fixed format and then has names with spaces."""
    entries = [line for line in sections[b"COLUMNS"].body if b"'MARKER'" not in line]
    # An editor may have turned the spaces into tabs.
    for width in (8, 4, 1):
        rows = [line.expandtabs(width) for line in sections[b"ROWS"].body]
        fixed = (FIXED_ENTRY.match(line.expandtabs(width)) for line in entries)
        if all(map(FIXED_ROW.match, rows)) and all(fixed):
            break
    else:
        return None
    names = [line[4:12] for line in rows] + [line.expandtabs(width)[4:12] for line in entries]
    if not any(b" " in name.strip() for name in names):
        return None
    joined = dict(sections)
    for keyword in sections.keys() & {*DATA, b"OBJNAME"}:
        body = [_joined(line.expandtabs(width)) for line in sections[keyword].body]
        joined[keyword] = sections[keyword]._replace(body=body)
    return joined


def _joined(line: bytes) -> bytes:
    changed = bytearray(line)
    for field in FIXED_NAMES:
        name = line[field].strip()
        changed[field] = line[field].replace(name, name.replace(b" ", SPACE))
    return bytes(changed)


def _wrong_counts(sections: dict[bytes, Section]) -> list[tuple[bytes, int, bytes]]:
    """The keyword, number and text of each line that has too many fields or too few."""
    return [
        (keyword, number, line)
        for keyword, section in sections.items()
        if keyword in DATA
        for number, line in zip(section.numbers, section.body, strict=True)
        if len(line.split()) not in DATA[keyword]
    ]
