"""What programs written for CasADi's Ipopt do besides a plain call."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

ca = pytest.importorskip("casadi")
bridge = pytest.importorskip("conewton.casadi")
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
each_kind = pytest.mark.parametrize("kind", [ca.SX, ca.MX], ids=["SX", "MX"])


class Misfit(ca.Callback):
    """(x - 0.9)^2, which raises beyond 1. Its slope has no derivative of its own."""

    def __init__(self, name="misfit", error=ArithmeticError):
        super().__init__()
        self.is_slope, self.error, self.failures = name != "misfit", error, 0
        self.construct(name, {})

    def get_n_in(self):
        return 1 + self.is_slope

    def eval(self, arguments):
        if (x := float(arguments[0])) > 1:
            self.failures += 1
            raise self.error("out of range")
        return [200 * (x - 0.9) if self.is_slope else 100 * (x - 0.9) ** 2]

    def has_jacobian(self):
        return not self.is_slope

    def get_jacobian(self, name, *_):
        self.slope = Misfit(name)
        return self.slope


def test_a_function_with_only_a_slope_that_fails_at_a_trial_or_at_the_start():
    x, misfit = ca.MX.sym("x"), Misfit()
    solver = bridge.nlpsol("S", {"x": x, "f": misfit(x), "g": misfit(x)}, warm_start=False)
    assert float(solver(x0=0.8, ubg=5)["x"]) == pytest.approx(0.9)
    assert solver.stats()["success"] and misfit.failures
    solver(x0=2)
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"
    assert "CasADi says" in solver.stats()["conewton"].message


@each_kind
def test_an_undefined_start_is_a_status_and_stats_are_never_stale(kind):
    x, p = kind.sym("x"), kind.sym("p")
    solver = bridge.nlpsol("S", {"x": x, "p": p, "f": x**2, "g": ca.vertcat(x**3, x * ca.log(p))})
    for call, words in ({"p": -1}, "row 1 of"), ({"p": 2, "x0": np.nan}, "x0[0]"):
        solver(p=2, lbg=1)
        assert solver.stats()["success"]
        solver(lbg=1, **call)
        stats = solver.stats()
        assert (stats["success"], stats["return_status"]) == (False, "Invalid_Number_Detected")
        assert words in stats["conewton"].message
    with pytest.raises(ValueError):
        solver(lbg=1, ubg=0)
    with pytest.raises(RuntimeError, match="raised"):
        solver.stats()


@each_kind
def test_a_sparse_p_by_position_and_an_empty_one(kind):
    x, p = kind.sym("x", 2), kind.sym("p", ca.Sparsity.lower(2))
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p @ ca.DM([1, 2])), "g": x[0] + x[1]}
    arguments = [1, 1], ca.DM([[2, 5], [3, 4]]), -20, 20, -1, 1, 0, 0
    found = bridge.nlpsol("S", nlp)(*arguments)
    for ours, theirs in zip(found, ca.nlpsol("R", "ipopt", nlp, IPOPT)(*arguments), strict=True):
        assert ours.sparsity() == theirs.sparsity()
        assert_allclose(ours.full(), theirs.full(), atol=1e-6)
    for empty in ca.vertcat(), [], kind():
        solver = bridge.nlpsol("S", {"x": x, "p": empty, "f": ca.sumsqr(x - 1)})
        assert_allclose(solver.call({"p": []})["x"].full(), 1)
    with pytest.raises(TypeError, match="by position"):
        solver([0, 0])


def pipe():
    """The widths start at zero, where only rows say that the loss is undefined."""
    opti = ca.Opti()
    width, budget = opti.variable(3), opti.parameter()
    limit = ca.sumsqr(width) <= budget
    opti.minimize(ca.sum1(ca.DM([1, 2, 3]) / width))
    opti.subject_to([limit, 2 * width >= 0.2])
    opti.set_value(budget, 3)
    return opti, width, budget, limit


def test_opti():
    opti, width, budget, limit = pipe()
    bridge.attach(opti)
    seen = []
    opti.callback(lambda _: seen.append(opti.debug.value(width)))
    first = opti.solve()
    assert len(seen) == 1 + opti.stats()["iter_count"] and opti.return_status() == "Solve_Succeeded"
    opti.set_initial(first.value_variables())
    opti.set_value(budget, 12)
    assert_allclose(opti.solve().value(width), 2 * first.value(width))
    opti.set_value(budget, 3)
    opti.solver("ipopt", IPOPT)
    right = opti.solve()
    for expression in width, opti.dual(limit):
        assert_allclose(first.value(expression), right.value(expression), rtol=1e-6)


def test_an_opti_that_fails():
    opti, width, *_ = pipe()
    bridge.attach(opti, max_iter=1)
    assert opti.solve_limited().stats()["return_status"] == "Maximum_Iterations_Exceeded"
    bridge.attach(opti)
    opti.solve()
    opti.subject_to(width[0] >= 2)
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        opti.solve()
    assert opti.stats()["conewton"].conflict == [(0, 0), (0, 4)]
