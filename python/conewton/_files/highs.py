"""MPS, QPS and LP files, read by HiGHS."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._extras import require
from .._statement.arrays import Array, Matrix
from .._statement.cones import Nonnegative, Zero
from .._statement.terms import Affine, Quadratic
from .model import Model
from .mps_names import SPACE
from .mps_text import free_format
from .text import Malformed, decoded

# The least threshold that HiGHS allows for dropping entries.
SMALLEST = 1e-12
OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": SMALLEST,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}
# Warnings after which HiGHS goes on with a problem other than the file's.
CHANGED = re.compile(r"not defined|duplicate|same name|with spaces|is ignored")
DISCRETE = {1: "integer", 2: "semi-continuous", 3: "semi-integer"}


def parse_mps(text: bytes) -> Model:
    highspy = require("highspy", "mps")
    text, maximize = free_format(text)
    return _model(_through_highs(highspy, text, "MPS"), maximize)


def parse_lp(text: bytes) -> Model:
    highspy = require("highspy", "mps")
    found = _through_highs(highspy, text.replace(b"\xc2\xa0", b" "), "LP")
    return _model(found, found.lp_.sense_ == highspy.ObjSense.kMaximize)


def _model(found: Any, maximize: bool) -> Model:
    lp = found.lp_
    n = lp.num_col_
    if n == 0:
        raise Malformed("the file has no variable")
    names = [_name(name) for name in lp.col_names_]
    for name, kind in zip(names, lp.integrality_, strict=False):
        if int(kind):
            adjective = DISCRETE.get(int(kind), "integer")
            raise Malformed(f"{adjective} variables are not supported, and {name!r} is one")

    P = None
    if found.hessian_.dim_:
        lower = _by_columns(found.hessian_, n, n)
        P = (lower + sp.tril(lower, -1).T).tocsr()
    A = _by_columns(lp.a_matrix_, lp.num_row_, n).tocsr()
    c, sides = np.array(lp.col_cost_), np.column_stack([lp.row_lower_, lp.row_upper_])
    if not np.isfinite(np.r_[c, lp.offset_, A.data, [] if P is None else P.data]).all():
        raise Malformed("a coefficient is infinite")
    bounds = np.column_stack([lp.col_lower_, lp.col_upper_])
    # Bounds that cross make a problem infeasible, not malformed. As rows, they can be proved so.
    crossed = bounds[:, 0] > bounds[:, 1]
    if crossed.any():
        A = sp.vstack([A, sp.identity(n, format="csr")[crossed]], format="csr")
        sides = np.vstack([sides, bounds[crossed]])
        bounds[crossed] = -np.inf, np.inf
    return Model(Quadratic(P, c, lp.offset_), _constraints(A, *sides.T), bounds, maximize, names)


def _through_highs(highspy: Any, text: bytes, kind: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, f"problem.{kind.lower()}"), Path(folder, "log")
        # Names go through as Latin-1, since highspy cannot return those that are not UTF-8.
        source.write_bytes(text.decode("latin-1").encode())
        highs = highspy.Highs()
        for option, value in {**OPTIONS, "log_file": str(log)}.items():
            highs.setOptionValue(option, value)
        failed = highs.readModel(str(source)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        messages = log.read_text("utf-8", "replace").replace(str(source), "the file").split("\n")
    for message in messages:
        level, _, cause = (
            re.sub("(?<=[\"'` ])\x7f", "", message).replace("\x7f", " ").partition(":")
        )
        cause = " ".join(filter(None, re.split(r"[\0- ]", cause))).removesuffix(": ignored")
        if level == "ERROR" or (level == "WARNING" and CHANGED.search(cause)):
            raise Malformed(f"HiGHS, which reads {kind} files, says: {cause[:300]}")
        if level == "WARNING" and "|value|" in cause:
            warnings.warn(f"matrix entries of at most {SMALLEST:g} were read as zero", stacklevel=5)
    if failed:
        raise Malformed(f"HiGHS, which reads {kind} files, refuses it and gives no cause")
    return highs.getModel()


def _name(passed: str) -> str:
    return decoded(passed.encode("latin-1").removeprefix(SPACE).replace(SPACE, b" "))


def _by_columns(matrix: Any, rows: int, columns: int) -> Matrix:
    starts = np.array(matrix.start_)
    indices, values = np.array(matrix.index_, int), np.array(matrix.value_, float)
    return sp.csc_array((values, indices, starts), shape=(rows, columns))


def _constraints(A: Matrix, lower: Array, upper: Array) -> list[Affine]:
    """The equalities, the lower sides and the upper sides. Any of the three may have no rows."""
    equal = lower == upper
    above, below = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
    return [
        Affine(A[equal], -lower[equal], Zero(equal.sum())),
        Affine(A[above], -lower[above], Nonnegative(above.sum())),
        Affine(-A[below], upper[below], Nonnegative(below.sum())),
    ]
