"""LP files, read by HiGHS."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._extras import require
from .._statement.arrays import Matrix
from .._statement.terms import Quadratic
from .model import Model, two_sided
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
# lp_solve starts with a comment as in C, or with an objective that a semicolon ends.
LP_SOLVE = re.compile(rb"(?i)\s*(/[*/]|(max|min)[a-z]*\s*:[^;:]*;|[^;\n]*;\s*\n)")
COMMENT = re.compile(rb"\\.*")
DISCRETE = {1: "integer", 2: "semi-continuous", 3: "semi-integer"}


def parse(text: bytes) -> Model:
    highspy = require("highspy", "mps")
    try:
        found = _through_highs(highspy, text.replace(b"\xc2\xa0", b" "))
    except Malformed:
        if not LP_SOLVE.match(COMMENT.sub(b"", text)):
            raise
        raise Malformed(
            "this is lp_solve's LP format, and only CPLEX's is read; have lp_solve write it as MPS"
        ) from None
    lp = found.lp_
    n = lp.num_col_
    if n == 0:
        raise Malformed("the file has no variable")
    names = [decoded(name.encode("latin-1")) for name in lp.col_names_]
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
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    row_names = [decoded(name.encode("latin-1")) for name in lp.row_names_]
    # HiGHS drops all the rows' names if some clash with those that it makes up.
    row_names = row_names or [str(i) for i in range(lp.num_row_)]
    return two_sided(Quadratic(P, c, lp.offset_), A, sides, bounds, maximize, names, row_names)


def _through_highs(highspy: Any, text: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, "problem.lp"), Path(folder, "log")
        # Names go through as Latin-1, since highspy cannot return those that are not UTF-8.
        source.write_bytes(text.decode("latin-1").encode())
        highs = highspy.Highs()
        for option, value in {**OPTIONS, "log_file": str(log)}.items():
            highs.setOptionValue(option, value)
        failed = highs.readModel(str(source)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        messages = log.read_text("utf-8", "replace").replace(str(source), "the file").split("\n")
    for message in messages:
        level, _, cause = message.partition(":")
        cause = " ".join(filter(None, re.split(r"[\0- ]", cause))).removesuffix(": ignored")
        if level == "ERROR" or (level == "WARNING" and CHANGED.search(cause)):
            raise Malformed(f"HiGHS, which reads LP files, says: {cause[:300]}")
        if level == "WARNING" and "|value|" in cause:
            warnings.warn(f"matrix entries of at most {SMALLEST:g} were read as zero", stacklevel=5)
    if failed:
        raise Malformed("HiGHS, which reads LP files, refuses it and gives no cause")
    return highs.getModel()


def _by_columns(matrix: Any, rows: int, columns: int) -> Matrix:
    starts = np.array(matrix.start_)
    indices, values = np.array(matrix.index_, int), np.array(matrix.value_, float)
    return sp.csc_array((values, indices, starts), shape=(rows, columns))
