"""`conewton.casadi.nlpsol`, held to the results of CasADi's own with Ipopt."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conewton as cn

ca = pytest.importorskip("casadi")
nlpsol = pytest.importorskip("conewton.casadi").nlpsol
functions = pytest.importorskip("conewton._bridges.casadi_functions")
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
each_kind = pytest.mark.parametrize("kind", [ca.SX, ca.MX], ids=["SX", "MX"])
CALL = {"x0": [1, 1, 1], "p": [2, 0.5], "lbx": [0, 0, 0.9], "ubx": [5, 0.8, np.inf]}
CALL |= {"lbg": [-np.inf, 1, -1e20], "ubg": [3, 1, 1e20]}


def program(kind):
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    f = (x[0] - p[0]) ** 2 + (x[1] - 2) ** 2 + ca.exp(x[2])
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(ca.sumsqr(x), x[0] * p[1] + x[2] ** 3 / 2, 7)}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        assert isinstance(found[key], ca.DM) and found[key].shape == (value.numel(), 1)
        assert_allclose(found[key].nonzeros(), value.nonzeros(), atol=2e-6, err_msg=key)


@each_kind
def test_results_and_signs_as_limits_and_parameters_change(kind):
    nlp = program(kind)
    ours, theirs = nlpsol("ours", nlp), ca.nlpsol("theirs", "ipopt", nlp, IPOPT)
    gc.collect()
    for change in [
        {},
        {"p": ca.DM([2.5, 0.6])},
        {"ubg": [2.5, 1, np.inf]},
        {"lbg": [-np.inf, 0.5, 0]},
        {"lbg": [2.75, 0.5, 0], "ubg": np.array([[2.75], [5], [9]])},
        {"lbx": 0, "ubx": np.inf},
        {"lbx": [1, -5, -5], "ubx": [1, 5, 5]},
    ]:
        assert_same(ours(**CALL | change), theirs(**CALL | change))
        assert ours.stats()["success"] and ours.stats()["return_status"] == "Solve_Succeeded"


@each_kind
def test_only_x_and_f(kind):
    x = kind.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x - 3)}
    assert_same(nlpsol("ours", nlp)(), ca.nlpsol("theirs", "ipopt", nlp, IPOPT)())


@each_kind
@pytest.mark.parametrize("expand", [False, True])
def test_a_function_as_the_program(kind, expand):
    nlp = program(kind)
    function = ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])
    solver = nlpsol("a", function, expand=expand, error_on_fail=True)
    assert_same(solver(**CALL), nlpsol("b", nlp)(**CALL))


def test_warm_starts():
    solver, cold = nlpsol("a", program(ca.SX)), nlpsol("b", program(ca.SX), warm_start=False)
    first, near = solver(**CALL), CALL | {"p": [2.01, 0.5]}
    solver(**near | {"x0": first["x"]})
    cold(**near | {"x0": first["x"]})
    assert solver.stats()["iter_count"] <= 3 < cold.stats()["iter_count"]
    fresh = nlpsol("c", program(ca.SX))
    fresh(**CALL | {"x0": first["x"]}, lam_x0=first["lam_x"], lam_g0=first["lam_g"])
    assert fresh.stats()["iter_count"] == 0


@each_kind
def test_cones(kind):
    """Minimize a + 4 b + t with a b^2 >= p^2 as a matrix, and t >= norm(u - 3, 4) with u <= 0."""
    x, p = kind.sym("x", 4), kind.sym("p")
    a, b, t, u = ca.vertsplit(x)
    matrix = ca.blockcat([[a, 0, p], [0, 1, 0], [p, 0, b**2]])
    cones = [(matrix, cn.PSD(3)), (ca.vertcat(t, u - 3, 4), cn.SecondOrder(3))]
    solver = nlpsol("conic", {"x": x, "p": p, "f": a + 4 * b + t, "g": u}, cones=cones)
    for value in (4.0, 4.1):
        found = solver(x0=[5, 5, 9, -1], p=value, ubg=0, lbx=[0, 0, 0, -9])
        b = (value**2 / 2) ** (1 / 3)
        assert solver.stats()["success"]
        assert_allclose(found["x"].full().ravel(), [2 * b, b, 5, 0], atol=1e-6)
        root = np.array([1, 0, -value / b**2])
        assert_allclose(found["lam_cones"][0].full(), np.outer(root, root), atol=1e-6)
        assert_allclose(found["lam_cones"][1].full().ravel(), [1, 0.6, -0.8], atol=1e-6)
        assert float(found["lam_p"]) == pytest.approx(-4 * b / value)


def test_failures_have_a_status_and_leave_the_solver_usable():
    solver, impossible = nlpsol("a", program(ca.SX)), CALL | {"ubg": [0.1, 1, 9]}
    solver(**impossible)
    stats = solver.stats()
    assert not stats["success"] and stats["return_status"] == "Infeasible_Problem_Detected"
    with pytest.raises(ValueError, match=r"lbx\[1\] is 1.0 and ubx\[1\] is 0.8"):
        solver(**CALL | {"lbx": 1})
    assert_same(solver(**CALL), nlpsol("b", program(ca.SX))(**CALL))
    with pytest.raises(RuntimeError, match="iteration_limit"):
        nlpsol("c", program(ca.SX), max_iter=1, error_on_fail=True)(**CALL)


def test_bad_input_is_named():
    nlp = program(ca.SX)
    x = nlp["x"]
    for attempt, cause in [
        (lambda: nlpsol("a", "ipopt", nlp), "leave out 'ipopt'"),
        (lambda: nlpsol("a", nlp, {"ipopt.tol": 1e-6}), "options are keywords"),
        (lambda: nlpsol("a", nlp, ipopt={}), "no option 'ipopt'"),
        (lambda: nlpsol("a", nlp | {"h": x}), 'may have "p", "f" and "g"'),
        (lambda: nlpsol("a", nlp | {"x": 2 * x}), "only SX symbols"),
        (lambda: nlpsol("a", nlp | {"f": x}), "must be one number"),
        (lambda: nlpsol("a", nlp, cones=[(x, cn.SecondOrder(4))]), r"cones\[0\] has shape"),
        (lambda: nlpsol("a", nlp, cones=[(ca.repmat(x, 1, 3), cn.PSD(3))]), "symmetric"),
        (lambda: nlpsol("a", nlp)(p=[1, 2, 3]), "p must have 2 entries"),
        (lambda: nlpsol("a", nlp)(p=ca.MX.sym("p", 2)), "p must be numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            attempt()


UNARY = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh atanh fabs".split()


def test_translated_functions_agree_with_casadis_own():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    a, b = x[0] * x[1] * p[0], ca.sin(x[2] + p[1])
    rows = [getattr(ca, name)(a) * b for name in UNARY] + [ca.acosh(1 + a), 7, p[0], x[1]]
    rows += [a - b, -a, 2 * a, a**2, 1 / a, a / b, a**b, a**2.5, b ** p[0], 3**a, ca.atan2(a, b)]
    rows += [ca.fmin(a, b), ca.fmax(a, b), ca.if_else(a < b, a**3, ca.log(a - b))]
    rows += [
        (a <= b) * a,
        (a == b) + (a != b),
        ca.logic_and(a < b, b < 0) + ca.logic_or(a > b, b > 0),
    ]
    column, symbols = ca.vertcat(*rows), functions.Symbols(x, p, {}, False)
    ours, theirs = symbols.compiled("g", column), functions.Buffered("g", column, symbols)
    assert isinstance(ours, functions.Translated)
    point, y = np.array([0.8, 0.9, 0.3]), np.random.default_rng(0).normal(size=len(rows))
    for parameters in [0.5, 0.7], [1.2, 0.1]:
        found = []
        for each in ours, theirs:
            each.set_parameters(np.array(parameters))
            matrices = [each.jacobian(point).toarray(), each.hessian(point, y).toarray()]
            found.append([each.value(point), each.parameter_gradient(point, y), *matrices])
        for first, second in zip(*found, strict=True):
            assert_allclose(first, second, rtol=1e-11, atol=1e-13, equal_nan=False)


def test_what_only_casadi_can_evaluate():
    x, z = ca.SX.sym("x"), ca.MX.sym("z")
    assert float(nlpsol("a", {"x": x, "f": (ca.erf(x) - 0.5) ** 2})()["x"]) == pytest.approx(
        0.476936276
    )
    grid = np.linspace(0, 3, 7)
    spline = ca.interpolant("spline", "bspline", [grid], (grid - 1.2) ** 2)
    found = nlpsol("b", {"x": z, "f": spline(z)})(x0=2, lbx=0, ubx=3)
    assert float(found["x"]) == pytest.approx(1.2)
