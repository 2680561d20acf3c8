"""CBF's exponential and power cones, on rows and on variables."""

import numpy as np
import pytest

import conewton as cn


def text(cone, fixed, is_on_rows, header=""):
    """Maximise the last entry of a point in `cone` whose other entries are `fixed`."""
    n, k = len(fixed) + 1, len(fixed)
    entries = [f"{i} {i} 1" for i in range(k)] + [f"{k + i} {i} 1" for i in range(n)] * is_on_rows
    variables, rows = f"{n} 1\n{cone} {n}", f"{k} 1\nL= {k}"
    if is_on_rows:
        variables, rows = f"{n} 1\nF {n}", f"{k + n} 2\nL= {k}\n{cone} {n}"
    sections = [
        f"VER\n3\n{header}OBJSENSE\nMAX\nVAR\n{variables}\nCON\n{rows}\nOBJACOORD\n1\n{k} 1",
        f"ACOORD\n{len(entries)}",
        *entries,
        f"BCOORD\n{k}",
        *[f"{i} {-value}" for i, value in enumerate(fixed)],
    ]
    return "\n".join(sections) + "\n"


def read(tmp_path, content):
    (tmp_path / "model.cbf").write_text(content)
    return cn.read(tmp_path / "model.cbf")


EXPONENTS = "{}CONES\n3 6\n2\n1\n3\n3\n1\n1\n2\n1\n5\n"
POW, DUAL = EXPONENTS.format("POW"), EXPONENTS.format("POW*")


@pytest.mark.parametrize("is_on_rows", [False, True])
@pytest.mark.parametrize(
    "header, cone, fixed, expected",
    [
        ("", "EXP", [6, 2], 2 * np.log(3)),
        # The dual cone is u >= -w exp(v / w - 1) with w < 0.
        ("", "EXP*", [np.e, -2], -1),
        (POW, "@0:POW", [16, 81], 54),
        (DUAL, "@0:POW*", [4, 60.75], 54),
        (POW, "@1:POW", [16, 81, 4], 12),
        (POW, "@1:POW", [1, 1, 25, 3], 4),
        (DUAL, "@1:POW*", [4, 20.25, 2], 12),
        (POW, "@0:POW", [5, 5, 3], 4),
        (POW, "@2:POW", [5, 3], 4),
    ],
)
def test_the_boundary_of_each_cone(tmp_path, header, cone, fixed, expected, is_on_rows):
    result = read(tmp_path, text(cone, fixed, is_on_rows, header)).solve()
    assert result.success and result.fun == pytest.approx(expected, abs=1e-6)
    assert result.x[: len(fixed) + 1] == pytest.approx([*fixed, expected], abs=1e-6)


@pytest.mark.parametrize(
    "header, cone, fixed, cause",
    [
        ("", "EXP", [1, 1, 1], "the dimension of EXP must be 3"),
        ("", "POW", [1, 1], "unknown"),
        (POW, "@0:POW*", [1, 1], r"not among the 0 of POW\*CONES"),
        (POW, "@3:POW", [1, 1], "not among the 3 of POWCONES"),
        (POW, "@1:POW", [1], "must be at least 3"),
        ("POWCONES\n1 2\n2\n1\n0\n", "@0:POW", [1, 1], "must be positive"),
        ("POWCONES\n1 3\n2\n1\n1\n", "@0:POW", [1, 1], "declares 3 exponents, but has 2"),
    ],
)
def test_bad_cones_are_refused_by_cause(tmp_path, header, cone, fixed, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text(cone, fixed, False, header))
