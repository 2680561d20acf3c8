"""Files that `read` must refuse, and what it says."""

import bz2
import gzip
import lzma
import sys
import tracemalloc

import pytest
from file_samples import CBF, DENSE, LP, MPS, QPS, SAMPLES, SDPA, saved

import conewton as cn
from conewton._files import lines, text


def refusal(folder, extension, content):
    path = saved(folder, extension, content)
    with pytest.raises(ValueError) as caught:
        cn.read(path)
    assert str(caught.value).startswith(str(path))
    return str(caught.value).removeprefix(str(path))


def refusal_in_little_memory(*arguments):
    tracemalloc.start()
    try:
        message = refusal(*arguments)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()
    return message


@pytest.mark.parametrize("chunk", [16, lines.CHUNK])
@pytest.mark.parametrize(
    "extension, old, new, cause",
    [
        ("dat-s", "3 = mDIM", "three", "expected a number for the number of variables"),
        ("dat-s", "3 = mDIM", "0", "must be at least 1"),
        ("dat-s", "(2, -2)", "2 0", "block 2 has size 0"),
        ("dat-s", "(2, -2)", "2 -2 1", "too many numbers for the block sizes"),
        ("dat-s", "(2, -2)", "2.5 -2", "expected a whole number"),
        ("dat-s", "+4.0", "4,5", "too many numbers for the costs"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 2 1,5", "(5 fields), found"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 2 nan", "found 'nan'"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 2 1_0", "found '1_0'"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 2 1e999", "above the limit"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 1.5 1", "expected a whole number for an index"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 1e30 1", "above the limit"),
        ("dat-s", "2 1 2 2 1.0", "4 1 2 2 1", "matrix 4 is out of range"),
        ("dat-s", "2 1 2 2 1.0", "2 0 2 2 1", "block 0 is out of range"),
        ("dat-s", "2 1 2 2 1.0", "2 1 2 3 1", "column 3 is out of range: there are 2"),
        ("dat-s", "2 1 2 2 1.0", "2 2 1 2 1", "block 2 is diagonal"),
        ("dat-s", "2 1 2 2 1.0", "0 1 2 1 1", "already given on line 7"),
        ("dat-s", "2 1 2 2 1.0", "*INTEGER", "integer variables (*INTEGER)"),
        *(
            ("dat-s", "2 1 2 2 1.0", mark, "integer variables (*")
            for mark in ("*INTEGERS*", "*INTEGERS", "* integer", "**Integers:", "*INTEGER_VARS 2")
        ),
        ("dat-s", "2 1 2 2 1.0", "*Rank1*", "rank-one constraints"),
        ("dat-s", "2 1 2 2 1.0", "\x1c", "expected an entry"),
        ("dat-s", "2 1 2 2 1.0", "\0\0", "zero byte"),
        ("cbf", "VER", "VAR", "starts with VER"),
        ("cbf", "3\n\nOBJSENSE", "4\n\nOBJSENSE", "version 4 is not supported"),
        ("cbf", "MAX", "UP", "expected MIN or MAX"),
        ("cbf", "7 4", "8 4", "VAR has size 8, but its cones add up to 7"),
        ("cbf", "QR 3", "QR 1", "must be at least 2"),
        ("cbf", "QR 3", "ONENORM 3", "'ONENORM' is unknown or not supported"),
        ("cbf", "PSDCON", "INT\n1\n0\nPSDCON", "integer variables (INT)"),
        ("cbf", "PSDCON", "CHANGE", "(CHANGE) are not supported"),
        ("cbf", "PSDCON", "PSDVAR", "PSDVAR was already given on line 8"),
        ("cbf", "PSDCON", "9 9 1.0", "is the count above too small?"),
        ("cbf", "2 4 1.0", "5 4 1.0", "constraint 5 is out of range"),
        ("cbf", "2 4 1.0", "2 -1 1.0", "variable -1 is out of range"),
        ("cbf", "2 4 1.0", "0 1 1.0", "already given on line"),
        ("cbf", "2 4 1.0", "BCOORD", "expected an entry of ACOORD"),
        ("cbf", "0 6 0 0 1.0", "1 6 0 0 1.0", "matrix constraint 1 is out of range"),
        ("cbf", "0 6 0 0 1.0", "0 6 2 0 1.0", "row 2 is out of range"),
        ("mps", "NAME ", "<html>", "expected NAME or ROWS"),
        ("mps", "OBJSENSE\n    MAX", "OBJSENSE UP", "must be MIN or MAX"),
        ("mps", "OBJSENSE\n    MAX", "OBJNAME SUM", "no row of type N"),
        ("mps", "RANGES", "RANGERS", "no known section"),
        ("mps", "-0.5", "-1 000.5", "COLUMNS has a line of 6 fields"),
        ("mps", "RHS       LINK", "OTHER     LINK", "RHS has a second set, 'OTHER' after 'RHS'"),
        ("mps", "BOUNDS", "    OTHER FLOOR 1\nBOUNDS", "RANGES has a second set"),
        ("mps", "FR BOUND ", "FR OTHER ", "BOUNDS has a second set"),
        ("mps", "BOUND     Z", "BOUND     z", "column 'z' is not declared"),
        ("mps", "BOUND     X", "BOUND     W", "column 'W' is not declared"),
        ("mps", " FR ", " XX ", "'XX' is no type of bound"),
        ("mps", " G  FLOOR", " G  SUM", "two rows have the same name"),
        ("mps", "ENDATA", "QSECTION SUM\n X X 1\nENDATA", "quadratic constraints (QSECTION"),
        ("qps", "VAR Y     VAR Y", "VAR Y     VAR Z", "column 'VAR Z' is not declared"),
        ("qps", "VAR Y     VAR Y", "VAR Y     VAR X", "only QMATRIX holds both triangles"),
        ("qps", "ENDATA", "QMATRIX\nENDATA", "the objective has one matrix"),
        ("mps", "Y         FLOOR", "Y         SUM  ", "'Y' has a duplicate entry in row 'SUM'"),
        ("mps", "RHS       LINK", "RHS       SUM ", "RHS has a duplicate entry in row 'SUM'"),
        ("mps", "FR BOUND     Z", "FR BOUND     X", "'X' has a duplicate upper bound"),
        ("mps", "5.0e-01", "1.0e+30", "no number meets this limit"),
        ("mps", " FR BOUND     Z", " UP BOUND Z -inf", "no number meets this limit"),
        ("mps", "    Z ", "    M 'MARKER' 'SOSORG'\n    Z ", "expected the marker 'INTORG'"),
        ("qps", "QUADOBJ", "QMATRIX", "not symmetric in the entry of 'VAR X' and 'VAR Y'"),
        ("mps", "RANGES", "SOS", "special ordered sets (SOS)"),
        ("mps", "RANGES", "QCMATRIX SUM", "quadratic constraints (QCMATRIX)"),
    ],
)
def test_the_cause_and_the_line(extension, old, new, cause, chunk, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", chunk)
    sample = SAMPLES[extension]
    message = refusal(tmp_path, extension, sample.replace(old, new, 1).replace("\n", "\r\n"))
    line = sample.count("\n", 0, sample.index(old)) + 1
    assert message.startswith(f", line {line}: ")
    assert cause in message


@pytest.mark.parametrize(
    "sample, old, new, cause",
    [
        (MPS, " FR ", " BV ", "integer variables are not supported, and 'Z' is one"),
        (MPS, " UP ", " SC ", "semi-continuous variables are not supported, and 'X' is one"),
        (MPS, "    Z ", "    M 'MARKER' 'INTORG'\n    Z ", "integer variables"),
        (MPS, "Y         FLOOR", "Y         FLOUR", "FLOUR"),
        (MPS, "RHS       LINK", "RHS       LINE", "LINE"),
        (MPS, "Y         FLOOR", "Y         SUM  ", "duplicate"),
        (MPS, "RHS\n", "    X FLOOR 1\nRHS\n", "same name"),
        (MPS, "-0.5", "-0,5", "-0,5"),
        (MPS, "-0.5", " inf", "inf"),
        (QPS, "  ", " ", "ROWS has a line of 3 fields"),
        (MPS, "-1.1e+01", "  eleven", "eleven"),
        (MPS, "SUM                2.0", "SUM                two", "two"),
        (MPS, "X                  3.0", "X                  3,5", "3,5"),
        (QPS, "-3.0e+01", "  thirty", "thirty"),
        (QPS, "VAR X              2.0", "VAR X              2,5", "2,5"),
    ],
    ids=lambda value: value[:12],
)
def test_mps_is_never_read_as_another_problem(sample, old, new, cause, tmp_path):
    assert cause in refusal(tmp_path, "mps", sample.replace(old, new))


@pytest.mark.parametrize(
    "extension, content, cause",
    [
        ("lp", LP.replace("x + y <=", "x + y + 1 <="), "constant on the left-hand side"),
        ("lp", LP.replace("End", "General\n x\nEnd"), "integer variables are not supported"),
        ("lp", LP.replace("x + y <=", "x + [ y ^ 2 ] <="), "quadratic constraints"),
        ("lp", LP.replace("End", ""), "expected `end`"),
        ("lp", "max: 3x + 2y;\nc1: x + y <= 4;\n", "this is lp_solve's LP format"),
        ("dat", DENSE.replace("{-1, 0}}", "{-2, 0}}", 1), "line 5: block 1 of matrix 0 is not sym"),
        ("dat", DENSE[:-5], "needs 24 numbers, and the file has only 23"),
        ("dat", DENSE + "1", "needs 24 numbers, and the file has more"),
        ("dat", "param n := 3;", "expected a number for the number of variables"),
    ],
    ids=range(9),
)
def test_lp_and_dense_sdpa(extension, content, cause, tmp_path):
    assert cause in refusal(tmp_path, extension, content)


@pytest.mark.parametrize("extension", ["dat-s", "mps", "qps"])
def test_cut_at_any_line(extension, tmp_path):
    whole = SAMPLES[extension].splitlines(keepends=True)
    for count in range(1, len(whole)):
        assert "cut off" in refusal(tmp_path, extension, "".join(whole[:count]))


def test_cbf_cut_inside_any_section(tmp_path):
    whole = CBF.splitlines(keepends=True)
    for count in range(1, len(whole)):
        if "\n" not in whole[count - 1 : count + 1] or count <= whole.index("OBJFCOORD\n"):
            assert "cut off" in refusal(tmp_path, "cbf", "".join(whole[:count]))


PACKED = gzip.compress(SDPA.encode())


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "the file is empty"),
        (b"\xef\xbb\xbf\r\n", "the file is empty"),
        (SDPA[:-6], "line 13: expected an entry of a matrix (5 fields), found '3 2 1'; is the"),
        (PACKED[:-9], "gzip data is cut off"),
        (PACKED[:-8] + bytes(8), "gzip data is damaged"),
        (PACKED[:10] + b"\xff" * 30, "gzip data is damaged"),
        (SDPA.encode("utf-16")[:-1], "line 13: the UTF-16 text is damaged or cut off"),
        (bz2.compress(SDPA.encode())[:-9], "bzip2 data is cut off"),
        (b"BZh9" + bytes(50), "bzip2 data is damaged"),
        (lzma.compress(SDPA.encode())[:-30], "xz data is cut off"),
        (b"\xfd7zXZ" + bytes(50), "xz data is damaged"),
        (b"PK\x03\x04", "packed with zip"),
    ],
    ids=range(12),
)
def test_damage(content, cause, tmp_path):
    assert cause in refusal(tmp_path, "dat-s", content)


@pytest.mark.parametrize(
    "extension, old, new",
    [
        ("dat-s", "3 = mDIM", "20000001"),
        ("dat-s", "2 = nBLOCK", "1e200"),
        ("dat-s", "(2, -2)", "6325 -2"),
        ("dat-s", "(2, -2)", "-15000000 -15000000"),
        ("cbf", "7 4", "20000001 4"),
        ("cbf", "7 4", "7 5000001"),
        ("cbf", "5 2", "99999999999999999999999 2"),
        ("cbf", "PSDVAR\n1\n2", "PSDVAR\n2\n5000\n5000"),
        ("cbf", "PSDCON\n1\n2", "PSDCON\n200001\n2"),
        ("cbf", "HCOORD\n1", "HCOORD\n100000001"),
    ],
)
def test_sizes_over_a_limit(extension, old, new, tmp_path):
    content = SAMPLES[extension].replace(old, new)
    assert "above the limit of" in refusal_in_little_memory(tmp_path, extension, content)


def test_a_count_allocates_nothing(tmp_path):
    content = CBF.replace("DCOORD\n2", "DCOORD\n100000000")
    assert "after 2 of 100000000" in refusal_in_little_memory(tmp_path, "cbf", content)


@pytest.mark.parametrize("pack", [gzip.compress, bytes])
def test_text_over_the_limit(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 30 << 20)
    content = pack(b" " * (1 << 20)) * 31
    assert "longer than the limit" in refusal_in_little_memory(tmp_path, "cbf", content)


def test_wrong_paths(tmp_path):
    assert "format=" in refusal(tmp_path, "model", MPS)
    with pytest.raises(ValueError, match="format must be one of .*mps.*, got 'gams'"):
        cn.read(saved(tmp_path, "mps"), format="gams")
    with pytest.raises(FileNotFoundError):
        cn.read(tmp_path / "absent.cbf")
    with pytest.raises(TypeError, match="path must be"):
        cn.read(3)


def test_without_highspy(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[mps\]"'):
        cn.read(saved(tmp_path, "lp", LP))
    assert cn.read(saved(tmp_path, "mps")).n == 3


@pytest.mark.parametrize(
    "old, new",
    [
        ("FLOOR              1.0", "FLOOR              1.0   $the least"),
        ("FLOOR              1.0", "FLOOR              1.0   $least"),
        (" G  FLOOR", " G  FLOOR $least"),
        ("* A comment\nOBJSENSE\n    MAX\nROWS", "ROWS\n$ the rows"),
        ("NAME ", "$ made by hand\nNAME "),
    ],
)
def test_a_dollar_comment_is_named(old, new, tmp_path):
    assert "if $ starts a comment" in refusal(tmp_path, "mps", MPS.replace(old, new))


@pytest.mark.parametrize("start", ["/* Objective */\nmin: x;", "// cost\nmin: ;", "2 x + y;"])
def test_lp_solves_format_is_named(start, tmp_path):
    assert "lp_solve's" in refusal(tmp_path, "lp", start + "\nc1: x + y >= 4;\n")
