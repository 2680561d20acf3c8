"""Writes .nl files, as text and in binary, from lists of records.

A record is a tuple of fields: a key of one character, whole numbers, floats and `Name`s.
"""

import struct

CODES = {"+": 0, "-": 1, "*": 2, "/": 3, "^": 5, "neg": 16, "if": 35, "<": 22, "sqrt": 39}
CODES |= {"log": 43, "exp": 44, "sin": 41, "sum": 54}
LISTS = (11, 12, 54, 70, 71)


class Name(str):
    pass


def records(expression):
    """A tuple is an operator and its operands, an int a variable, and a float a number."""
    if isinstance(expression, tuple):
        code, *operands = expression
        code = CODES.get(code, code)
        length = [(len(operands),)] * (code in LISTS)
        return [("o", code), *length, *(part for each in operands for part in records(each))]
    return [("v", expression)] if isinstance(expression, int) else [("n", expression)]


def nl(body, n, m=0, *, defined=0, objectives=1, discrete="0 0 0 0 0", order=None):
    """The file's bytes. `order` is None for text, or "<" or ">" for binary."""
    entries = [sum(record[2] for record in body if record[0] == key) for key in "JG"]
    header = (
        f"{'b' if order else 'g'}3 1 1 0\t# a comment\n {n} {m} {objectives} 0 0\n {m} 1\n 0 0\n"
        f" {n} {n} {n}\n 0 0 {2 if order == '>' else 1} 0\n {discrete}\n"
        f" {entries[0]} {entries[1]}\n 0 0\n {defined} 0 0 0 0\n"
    )
    if order:
        return header.encode() + b"".join(_binary(field, order) for each in body for field in each)
    return (header + "".join(map(_line, body))).encode()


def _line(record):
    gap = "" if str(record[0]).isalpha() else " "
    return f"{record[0]}{gap}{' '.join(map(str, record[1:]))}".strip() + "\n"


def _binary(field, order):
    if isinstance(field, Name):
        return struct.pack(order + "i", len(field)) + field.encode()
    if isinstance(field, str):
        return field.encode()
    return struct.pack(order + ("i" if isinstance(field, int) else "d"), field)


def free(expression, n, **options):
    """A file that minimizes an expression of n free variables."""
    return nl([("O", 0, 0), *records(expression), ("b",), *[("3",)] * n], n, **options)


# Maximize 7 - (x0 - 2)^2 - v - x2, where v = x1 + exp(x1), with x0^2 + v <= 2, 0 <= x0 + x1 <= 9,
# x2 - x0 = 1 and x1 >= 0. So x = (1, 0, 2).
BODY = [
    ("S", 4, 1, Name("scaling_factor")),
    (0, 2.0),
    ("V", 3, 1, 0),
    (1, 1.0),
    *records(("exp", 1)),
    ("C", 0),
    *records(("+", ("^", 0, 2.0), 3)),
    ("C", 1),
    ("l", 0),
    ("C", 2),
    ("n", 0.0),
    ("O", 0, 1),
    *records(("sum", 7.0, ("neg", ("^", ("-", 0, 2.0), 2.0)), ("neg", 3))),
    ("x", 2),
    (0, 0.5),
    (1, 0.25),
    ("r",),
    ("1", 2.0),
    ("0", 0.0, 9.0),
    ("4", 1.0),
    ("b",),
    ("3",),
    ("2", 0.0),
    ("0", -1e20, 1e20),
    ("k", 2),
    (3,),
    (5,),
    *[("J", 0, 2), (0, 0.0), (1, 0.0)],
    *[("J", 1, 2), (0, 1.0), (1, 1.0)],
    *[("J", 2, 2), (0, -1.0), (2, 1.0)],
    *[("G", 0, 3), (0, 0.0), (1, 0.0), (2, -1.0)],
]
SIZES = {"n": 3, "m": 3, "defined": 1}
NL = nl(BODY, **SIZES).decode()
OBJECTIVE, X, MULTIPLIERS = 3.0, [1, 0, 2], [-0.5, 0, 1]
