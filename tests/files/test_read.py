"""What `read` makes of good files, however they were saved."""

import bz2
import gzip
import lzma
import math
import re

import numpy as np
import pytest
from file_samples import CBF, DENSE, LP, MPS, OPTIMA, SAMPLES, SDPA, saved

import conewton as cn
from conewton._files import lines, read_model

each_format = pytest.mark.parametrize("extension", SAMPLES)

FORMS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "big-endian utf-16": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "unmarked utf-16": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.replace("comment", "café…").encode("cp1252"),
    "a tab a space": lambda text: text.replace(" ", "\t"),
    "tab stops": lambda text: re.sub(r"(?m)^ {8}", "\t", text),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n\n"),
    "trailing blanks": lambda text: text.replace("\n", " \t\n"),
    "no last line end": str.rstrip,
    "ctrl-z": lambda text: text + "\x1a",
    "fortran": lambda text: re.sub(r"(\d)e([+-])", r"\1D\2", text),
    "lower-case fortran": lambda text: re.sub(r"(\d)e([+-])", r"\1d\2", text),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}


def contents(path, format=None):
    model = read_model(path, format)
    P, c, constant = model.objective.P, model.objective.c, model.objective.constant
    rows = [(each.cone, each.A.toarray().tolist(), each.b.tolist()) for each in model.constraints]
    bounds = None if model.bounds is None else model.bounds.tolist()
    return P is None or P.toarray().tolist(), c.tolist(), constant, rows, bounds, model.maximize


@each_format
def test_solves_to_the_known_optimum(extension, tmp_path):
    result = cn.read(saved(tmp_path, extension)).solve()
    objective, x = OPTIMA[extension]
    assert result.status == "optimal"
    assert result.fun == pytest.approx(objective, abs=1e-6)
    np.testing.assert_allclose(result.x, x, atol=1e-3)


@each_format
@pytest.mark.parametrize("form", FORMS)
def test_the_way_it_was_saved_changes_nothing(extension, form, tmp_path):
    expected = contents(saved(tmp_path, extension))
    assert contents(saved(tmp_path, extension, FORMS[form](SAMPLES[extension]))) == expected


@pytest.mark.parametrize("name", ["CBF", "Cbf.GZ", "v1.2.cbf", "cbf.txt", "cbf.bz2", "cbf.xz"])
def test_names(name, tmp_path):
    assert contents(str(saved(tmp_path, name, CBF))) == contents(saved(tmp_path, "cbf"))


@pytest.mark.parametrize("extension", ["dat-s", "cbf"])
def test_chunks_may_end_anywhere(extension, tmp_path, monkeypatch):
    path = saved(tmp_path, extension)
    expected = contents(path)
    for size in range(1, 40):
        monkeypatch.setattr(lines, "CHUNK", size)
        assert contents(path) == expected


def test_sdpa_gives_a_constraint_a_block(tmp_path):
    _, c, _, rows, bounds, maximize = contents(saved(tmp_path, "dat-s"))
    assert (c, bounds, maximize) == ([1, 4, 0.5], None, False)
    assert rows == [
        (cn.PSD(2), [[1, 0, 0], [0, 0, 0], [0, 1, 0]], [0, math.sqrt(2), 0]),
        (cn.Nonnegative(2), [[0, 0, 1], [-1, 0, 0]], [-1.5, 10]),
    ]


def test_sdpa_multipliers_are_the_dual_matrices(tmp_path):
    matrix, diagonal = cn.read(saved(tmp_path, "dat-s")).solve().multipliers
    np.testing.assert_allclose(matrix, [[1, -2], [-2, 4]], atol=1e-3)
    np.testing.assert_allclose(diagonal, [0.5, 0], atol=1e-6)


@pytest.mark.parametrize(
    "extension, old, new",
    [
        ("dat-s", "0 1 1 2 -1.0", "0, 1, 2, 1, -1.0 * below the diagonal"),
        ("dat-s", "+4.0, ", "\n+4.0\n"),
        ("dat-s", "3 = mDIM", "3=mDIM"),
        ("dat-s", "1 1 1 1 1.0", "1.0 1.0 1.0 1.0 1"),
        ("cbf", "VER\n3", "VER\n1"),
        ("cbf", "0 1 0 -1.0", "# above the diagonal\n0 0 1 -1.0 # too"),
        ("cbf", "PSDCON", "INT\n0\n\nPSDCON"),
        ("mps", "OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
        ("mps", "    MAX", "MAX"),
        ("mps", "ROWS\n N  PROFIT", "OBJNAME\n PROFIT\nROWS\n N  OTHER\n N  PROFIT"),
        ("mps", "  ", " "),
        ("mps", "FLOOR              1.0", "FLOOR              1.0 $ a remark"),
        ("mps", "\n    ", "\n"),
        ("qps", "QUADOBJ", "QMATRIX\n    VAR Y     VAR X              1.0"),
        ("mps", "RANGES", "    RHS UNUSED 5\nRANGES\n    RANGE UNUSED 1 PROFIT 2"),
        ("mps", " FR BOUND     Z", " fr Z 0.0"),
        ("mps", " L  SUM", " l  SUM"),
        ("dat-s", "* and a second comment", "* integer entries, rank 1 at the solution"),
        ("qps", "QUADOBJ", "QSECTION      THE COST"),
        ("qps", "ROWS", "OBJSENSE\n    MIN\nROWS"),
    ],
)
def test_other_spellings(extension, old, new, tmp_path):
    assert old in SAMPLES[extension]
    expected = contents(saved(tmp_path, extension))
    assert contents(saved(tmp_path, extension, SAMPLES[extension].replace(old, new))) == expected


def test_sdpa_with_a_zero_last_matrix(tmp_path):
    model = read_model(saved(tmp_path, "dat-s", SDPA.replace("3 2 1 1 1.0", "3 1 1 1 0")))
    assert [constraint.A[:, [2]].nnz for constraint in model.constraints] == [0, 0]


def test_cbf_lists_rows_then_matrix_constraints_then_the_variables_cones(tmp_path):
    model = read_model(saved(tmp_path, "cbf"))
    assert [constraint.cone for constraint in model.constraints] == [
        cn.Product(cn.Zero(4), cn.Nonnegative(1)),
        cn.PSD(2),
        cn.Product(cn.SecondOrder(2), cn.SecondOrder(3)),
        cn.PSD(2),
    ]
    objective, x = OPTIMA["cbf"]
    root = math.sqrt(0.5)
    values = [0, 0, 0, 0, 2], [4, 4 * root, 1], [3, 3, 3 * root, root, 2], x[7:]
    for constraint, expected in zip(model.constraints, values, strict=True):
        np.testing.assert_allclose(constraint.A @ x + constraint.b, expected, atol=1e-15)
    assert model.objective(x) == pytest.approx(objective)
    assert model.bounds[5].tolist() == [-math.inf, 0]


def test_cbf_with_only_a_matrix_variable(tmp_path):
    text = "VER\n2\nOBJSENSE\nMIN\nPSDVAR\n1\n2\nVAR\n0 0\nOBJFCOORD\n2\n0 0 0 1\n0 1 1 3\n"
    result = cn.read(saved(tmp_path, "cbf", text)).solve()
    assert result.success
    np.testing.assert_allclose(result.multipliers[0], [[1, 0], [0, 3]], atol=1e-6)


def test_cbf_with_rotated_and_free_rows(tmp_path):
    text = (
        "VER\n1\nOBJSENSE\nMIN\nVAR\n2 2\nL+ 1\nL= 1\nCON\n4 2\nF 1\nQR 3\nOBJACOORD\n2\n0 1\n1 1\n"
        "ACOORD\n2\n0 0 -1\n1 0 1\nBCOORD\n2\n2 2\n3 6\n"
    )
    result = cn.read(saved(tmp_path, "cbf", text)).solve()
    np.testing.assert_allclose(result.x, [9, 0], atol=1e-6)


def test_mps_gives_equalities_then_lower_then_upper_sides(tmp_path):
    _, c, constant, rows, bounds, maximize = contents(saved(tmp_path, "mps"))
    assert (c, constant, maximize) == ([3, 2, -0.5], 11, True)
    assert bounds == [[0, 3], [0, math.inf], [-math.inf, math.inf]]
    assert rows == [
        (cn.Zero(1), [[1, 0, -1]], [-1]),
        (cn.Nonnegative(2), [[1, 1, 0], [0, 1, 0]], [-2, -0.5]),
        (cn.Nonnegative(1), [[-1, -1, 0]], [4]),
    ]


def test_qps_holds_one_triangle_and_names_with_spaces(tmp_path):
    model = read_model(saved(tmp_path, "qps"))
    assert model.objective.P.toarray().tolist() == [[2, 1], [1, 2]]
    assert model.names == ["VAR X", "VAR Y"]


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_mps_names_beyond_ascii(encoding, tmp_path):
    text = MPS.replace("    Y ", "    Yà ").encode(encoding)
    assert read_model(saved(tmp_path, "mps", text)).names == ["X", "Yà", "Z"]


@pytest.mark.parametrize(
    "lines, bounds",
    [
        (" UP BOUND X -3", [-math.inf, -3]),
        (" UP BOUND X -3\n LO BOUND X -4", [-4, -3]),
        (" UP BOUND X -0.0", [0, 0]),
        (" UP BOUND X 1e30", [0, math.inf]),
    ],
)
def test_mps_upper_bounds(lines, bounds, tmp_path):
    path = saved(tmp_path, "mps", re.sub(" UP .*", lines, MPS))
    assert read_model(path).bounds[0].tolist() == bounds


def test_mps_bounds_that_cross_are_infeasible(tmp_path):
    path = saved(tmp_path, "mps", MPS.replace("BOUNDS\n", "BOUNDS\n LO BOUND X 3.25\n"))
    assert cn.read(path).solve().status == "infeasible"


@pytest.mark.parametrize("value", [1e-13, 1e25])
def test_mps_keeps_small_and_large_entries(value, tmp_path):
    path = saved(tmp_path, "mps", MPS.replace("FLOOR              1.0", f"FLOOR {value}"))
    assert read_model(path).constraints[1].A[1, 1] == value


@pytest.mark.parametrize(
    "kind, width, sides",
    [("E", 2, [4, 6]), ("E", -2, [2, 4]), ("L", -2, [2, 4]), ("G", -2, [4, 6]), ("G", 2, [4, 6])],
)
def test_mps_ranges(kind, width, sides, tmp_path):
    text = re.sub("RANGE +SUM.*", f"RANGE SUM {width}", MPS.replace("L  SUM", f"{kind}  SUM"))
    _, above, below = read_model(saved(tmp_path, "mps", text)).constraints
    assert [-above.b[0], below.b[0]] == sides


@pytest.mark.parametrize("pairs", ["OBJ\t2\tR1\t1", "OBJ\t2\n    x\tR1\t1"])
def test_mps_with_short_fields_between_tabs(pairs, tmp_path):
    columns = f"COLUMNS\n    x\t{pairs}\n    y\tOBJ\t3\tR1\t1\n"
    text = f"NAME\tT\nROWS\n N  OBJ\n G  R1\n{columns}RHS\n    rhs\tR1\t4\nENDATA\n"
    model = read_model(saved(tmp_path, "mps", text))
    assert model.names == ["x", "y"] and model.problem().solve().fun == pytest.approx(8)


def test_lp_says_when_it_drops_an_entry(tmp_path):
    path = saved(tmp_path, "lp", LP.replace("floor: y", "floor: 1e-13 x + y"))
    with pytest.warns(UserWarning, match="at most 1e-12 were read as zero"):
        read_model(path)


@pytest.mark.parametrize("indent", ["", "    "])
@pytest.mark.parametrize("old", ["Y", "FLOOR", "RHS  ", "BOUND "])
@pytest.mark.parametrize(
    "word", ["name", "objsense", "QSECTION", "OBJNAME", "RHS", "ranges", "ENDATA", "MAX", "1"]
)
def test_mps_names_may_be_keywords(word, old, indent, tmp_path):
    text = MPS.replace(f" {old}", f" {word} ").replace("\n    ", "\n" + indent)
    path = saved(tmp_path, "qps", text)
    assert contents(path) == contents(saved(tmp_path, "mps"))
    assert read_model(path).names == ["X", word if old == "Y" else "Y", "Z"]


def test_mps_keeps_a_column_that_is_only_in_a_spare_row(tmp_path):
    text = MPS.replace("RHS\n", "    W UNUSED 1\nRHS\n")
    model = read_model(saved(tmp_path, "mps", text))
    assert model.names == ["X", "Y", "Z", "W"] and model.objective.c[3] == 0


@pytest.mark.parametrize("content", [SDPA, DENSE], ids=["sparse", "dense"])
@pytest.mark.parametrize("name, format", [("dat", None), ("sdpa", None), ("mps", "SDPA")])
def test_sdpa_under_other_names(content, name, format, tmp_path):
    assert contents(saved(tmp_path, name, content), format) == contents(saved(tmp_path, "dat-s"))


def test_dense_sdpa_with_five_numbers_a_line(tmp_path):
    rows = "\n".join(" ".join(map(str, row)) for row in [*np.ones((5, 5)), *np.eye(5)])
    result = cn.read(saved(tmp_path, "dat", "1\n1\n5\n1\n" + rows)).solve()
    assert result.fun == pytest.approx(5)


@pytest.mark.parametrize("form", [form for form in FORMS if "fortran" not in form])
def test_lp(form, tmp_path):
    model = read_model(saved(tmp_path, "lp", FORMS[form](LP)))
    result = model.problem().solve()
    assert result.fun == pytest.approx(20.75) and model.names == ["x", "y", "z"]
    np.testing.assert_allclose(result.x, [3, 1, 2], atol=1e-6)
