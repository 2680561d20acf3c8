"""What `read` makes of AMPL's .nl files."""

import gzip
import pickle
import random

import numpy as np
import pytest
from file_samples import saved
from nl_files import BODY, MULTIPLIERS, NL, OBJECTIVE, SIZES, Name, X, free, nl, records
from numpy.testing import assert_allclose

import conewton as cn
from conewton._files import read_model
from conewton._files.nl import parse
from conewton._files.text import Malformed

FORMS = {
    "text": NL,
    "little-endian": nl(BODY, **SIZES, order="<"),
    "big-endian": nl(BODY, **SIZES, order=">"),
    "short": nl(BODY, **SIZES, order="<").replace(b"l\0\0\0\0", b"s\0\0"),
    "packed": gzip.compress(nl(BODY, **SIZES, order="<")),
    "windows": NL.replace("\n", "\r\n").encode("utf-16"),
    "comments": NL.replace("\n", "\t#c[1] é\n\n"),
    "no last line end": NL.rstrip(),
}
# Each operator's code, with its value in NumPy.
UNARY = {15: np.abs, 16: np.negative, 37: np.tanh, 38: np.tan, 39: np.sqrt, 40: np.sinh}
UNARY |= {41: np.sin, 42: np.log10, 43: np.log, 44: np.exp, 45: np.cosh, 46: np.cos}
UNARY |= {47: np.arctanh, 49: np.arctan, 50: np.arcsinh, 51: np.arcsin, 53: np.arccos}
UNARY |= {52: np.arccosh, 77: np.square, 34: np.logical_not}
BINARY = {0: np.add, 1: np.subtract, 2: np.multiply, 3: np.divide, 5: np.power, 48: np.arctan2}
BINARY |= {6: lambda a, b: max(a - b, 0), 11: min, 12: max, 54: np.add, 76: np.power, 78: np.power}
BINARY |= {22: np.less, 23: np.less_equal, 24: np.equal, 28: np.greater_equal, 29: np.greater}
BINARY |= {30: np.not_equal, 20: np.logical_or, 21: np.logical_and}
BINARY |= {70: np.logical_and, 71: np.logical_or}


def assert_function(expression, reference, x):
    """The value is the reference's, and each derivative that of the one before."""
    f, step = parse(free(("+", expression, ("sin", 0)), len(x))).objective, 1e-6
    assert f(x) == pytest.approx(reference(*x) + np.sin(x[0]), rel=1e-14)
    for part, derivative in (f, f.gradient(x)), (f.gradient, f.hessian(x).toarray()):
        slopes = [(part(x + step * e) - part(x - step * e)) / (2 * step) for e in np.eye(len(x))]
        assert_allclose(derivative, slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_solves_to_the_known_optimum(form, tmp_path):
    problem = cn.read(saved(tmp_path, "nl", FORMS[form]))
    result = problem.solve()
    assert problem.x0.tolist() == [0.5, 0.25, 0] and problem.bounds[2].tolist() == [-np.inf, np.inf]
    assert result.success and result.fun == pytest.approx(OBJECTIVE)
    assert_allclose([result.x, *result.multipliers], [X, MULTIPLIERS], atol=1e-6)


@pytest.mark.parametrize("code", UNARY)
def test_unary_operators(code):
    shift = 1.0 if code == 52 else 0.0
    inner = ("+", ("*", 0, 1), shift)
    assert_function((code, inner), lambda a, b: UNARY[code](a * b + shift), np.array([0.7, 0.6]))


@pytest.mark.parametrize("code", BINARY)
@pytest.mark.parametrize("x", [[0.7, 0.6], [0.3, 2.5]])
def test_binary_operators(code, x):
    operands = {("*", 0, 1): lambda a, b: a * b, ("exp", ("neg", 0)): lambda a, b: np.exp(-a)}
    operands |= {2.5: lambda a, b: 2.5, 3.0: lambda a, b: 3.0}
    for first, left in operands.items():
        for second, right in operands.items():

            def reference(a, b, left=left, right=right):
                return BINARY[code](left(a, b), right(a, b))

            assert_function((code, first, second), reference, np.array(x))


@pytest.mark.parametrize("x", [[-2.0, 1.0], [2.0, 1.0]])
def test_the_branch_not_taken_may_be_undefined(x):
    choice = ("if", ("<", 0, 0.0), ("^", 0, 3.0), ("*", 1, ("sqrt", ("log", 0))))
    assert_function(choice, lambda a, b: a**3 if a < 0 else b * np.sqrt(np.log(a)), np.array(x))


def test_a_norm_has_no_gradient_at_zero():
    norm = parse(free(("sqrt", ("+", ("^", 0, 2.0), ("^", 1, 2.0))), 2)).objective
    assert norm([0, 0]) == 0 and np.isnan(norm.gradient([0, 0])).all()


@pytest.mark.parametrize("level", ["o41\n", "o16\no0\nv0\n", "o2\nn1\no54\n2\nv0\n"])
def test_depth_costs_no_stack_and_linear_time(level):
    depth = 200_000
    f = parse(free(("sin", 0), 1).replace(b"v0\n", level.encode() * depth + b"v0\n")).objective
    assert f.gradient([0.0]) == (depth + 1 if "o54" in level else 1)
    assert f.hessian([0.0]).toarray() == 0


def test_defined_variables_are_shared():
    """Written out, the last of these would have 2^60 terms."""
    body = [
        part for k in range(60) for part in [("V", k + 1, 0, 0), *records(("sqrt", ("*", k, k)))]
    ]
    f = parse(nl([*body, ("O", 0, 0), ("v", 60), ("b",), ("3",)], 1, defined=60)).objective
    assert (f([3.0]), f.gradient([3.0])[0]) == pytest.approx((3, 1))


def test_a_quadratic_program_is_data(tmp_path):
    text = NL.replace("o44\nv1", "o2\nv1\nv1").replace("o0\no5\nv0\nn2.0\nv3", "o2\nn2\nv0")
    problem = cn.read(saved(tmp_path, "nl", text))
    assert isinstance(problem.objective, cn.Quadratic)
    assert isinstance(problem.constraints[0], cn.Affine)
    result = problem.solve()
    assert result.fun == pytest.approx(4)
    assert_allclose([result.x, *result.multipliers], [X, MULTIPLIERS], atol=1e-6)


def test_the_solve_calls_no_python(tmp_path, monkeypatch):
    problem = cn.read(saved(tmp_path, "nl", NL))
    monkeypatch.setattr(problem.objective.compiled, "function", None)
    monkeypatch.setattr(problem.constraints[0].fun.compiled, "function", None)
    assert problem.solve().success


def test_starting_multipliers_are_used_and_pickled(tmp_path):
    text = NL.replace("x2\n0 0.5\n1 0.25", "d2\n0 0.5\n2 -1\nx2\n0 1\n2 2")
    problem = cn.read(saved(tmp_path, "nl", text))
    for each in problem, pickle.loads(pickle.dumps(problem)):
        assert each.solve().nit == 0 < each.solve(x0=X).nit
        assert each.solve().fun == pytest.approx(OBJECTIVE)


@pytest.mark.parametrize("objectives, value", [(0, 0), (2, 1)])
def test_the_first_objective_counts(objectives, value, tmp_path):
    body = [("O", 1, 1), ("v", 0), ("O", 0, 0), ("v", 0)] if objectives else []
    text = nl([*body, ("b",), ("0", 1.0, 2.0)], 1, objectives=objectives)
    result = cn.read(saved(tmp_path, "nl", text)).solve()
    assert result.success and result.fun == pytest.approx(value)


@pytest.mark.parametrize("old", ["0 0.0 9.0", "2 0.0"])
def test_sides_and_bounds_that_cross_are_infeasible(old, tmp_path):
    text = NL.replace(f"\n{old}\n", "\n0 0.5 0.25\n")
    assert "infeasible" in cn.read(saved(tmp_path, "nl", text)).solve().status


def test_names(tmp_path):
    saved(tmp_path, "col", "x[1]\r\nx['à b']\r\nz\r\n")
    saved(tmp_path, "row", "ring\nband\nlink\nprofit\n")
    model = read_model(saved(tmp_path, "nl.gz", gzip.compress(NL.encode())))
    assert (model.names, model.row_names) == (["x[1]", "x['à b']", "z"], ["ring", "band", "link"])
    for text, cause in [
        (nl(BODY, **SIZES, discrete="1 0 0 0 0"), "integer variables are not supported, and 'z'"),
        (NL.replace("0 0.0 9.0", "5 1 2"), "complementarity constraints .* and 'band' is one"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cn.read(saved(tmp_path, "nl", text))
    saved(tmp_path, "col", "of\nanother\nmodel\naltogether")
    with pytest.warns(UserWarning, match="problem.col was not used"):
        assert read_model(saved(tmp_path, "nl", NL)).names is None


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("g3", "<html>", "starts with g"),
        (" 3 3 1 0 0", " 3 3 1 0 0 1", "logical constraints"),
        (" 3 3 1 0 0", " 30000000 3 1", "above the limit"),
        (" 3 3 1 0 0", " 3 3000 1", "too short for 3000 rows"),
        ("S4 1 scaling_factor", "S0 1 sosno", "special ordered sets"),
        ("S4 1 scaling_factor", "F0 1 -1 gsl_erf", "external functions .* 'gsl_erf'"),
        ("V3 1 0", "V2 1 0", "already has a meaning"),
        ("o44", "o13", r"floor operator \(o13\)"),
        ("o44", "o64", "piecewise linear"),
        ("o44", "o999", "o999 is unknown"),
        ("v1", "v3", "used before its V segment"),
        ("v1", "v4", "4 is out of range"),
        ("v1", "v-1", "found -1"),
        ("C1", "C0", "already given"),
        ("J1 2", "J0 2", "already given"),
        ("n7.0", "n7,5", "found '7,5'"),
        ("n7.0", "n7 000", "expected the end of the line"),
        ("n7.0", "nnan", "found 'nan'"),
        ("n7.0", "n1e999", "found 'inf'"),
        ("4 1.0", "7 1.0", "no kind of bound"),
        ("k2", "Q2", "starts no segment"),
    ],
)
def test_the_cause_and_the_line(old, new, cause, tmp_path):
    line = NL.count("\n", 0, NL.index(old)) + 1
    with pytest.raises(ValueError, match=f"problem.nl, line {line}: .*{cause}"):
        cn.read(saved(tmp_path, "nl", NL.replace(old, new, 1)))


def test_a_cut_is_noticed():
    lines, binary = NL.encode().splitlines(keepends=True), FORMS["little-endian"]
    texts = [b"".join(lines[:count]) for count in range(1, len(lines))]
    for data in texts + [binary[:count] for count in range(1, len(binary))]:
        with pytest.raises(Malformed, match="cut off"):
            parse(data)


def test_an_external_function_in_binary():
    with pytest.raises(Malformed, match="at byte .* 'gsl_erf' is one"):
        parse(nl([("F", 0, 1, -1, Name("gsl_erf")), *BODY], **SIZES, order=">"))


@pytest.mark.parametrize("form", ["text", "little-endian"])
def test_damage_gives_a_model_or_a_cause(form):
    rng, outcomes = random.Random(0), set()
    for _ in range(1500):
        data = bytearray(NL.encode() if form == "text" else FORMS[form])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([0, 1, 1, 1])] = [rng.choice(b"0123459-e\nvno\0\1\xff")]
        try:
            model = parse(bytes(data))
        except Malformed as error:
            assert error.cause.isprintable()
            outcomes.add("refused")
            continue
        if not isinstance(f := model.objective, cn.Quadratic):
            assert f.hessian(model.x0).shape == (len(model.x0),) * 2
        outcomes.add("read")
    assert outcomes == {"read", "refused"}
