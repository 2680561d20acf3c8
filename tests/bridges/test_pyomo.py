"""The command as Pyomo's solver."""

import os
import shutil
import sys

import numpy as np
import pytest

pyo = pytest.importorskip("pyomo.environ")
dae = pytest.importorskip("pyomo.dae")


@pytest.fixture(scope="module")
def solver(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
        if not shutil.which("conewton"):  # The package is imported from a clone.
            script = tmp_path_factory.mktemp("bin") / "conewton"
            script.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m conewton "$@"\n')
            script.chmod(0o755)
            patch.setenv("PATH", str(script.parent), prepend=os.pathsep)
        yield pyo.SolverFactory("conewton")


def disc(sense=pyo.minimize):
    """Minimize -x - 2 y + z, or maximize its negative, on a disc, with y <= 3 and z >= 1."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(), pyo.Var(bounds=(None, 3)), pyo.Var(bounds=(1, 9))
    model.square = pyo.Expression(expr=model.x**2 + model.y**2)
    model.disc = pyo.Constraint(expr=model.square <= 25)
    model.loose = pyo.Constraint(expr=(1, pyo.exp(model.square / 25), 9))
    model.cost = pyo.Objective(expr=int(sense) * (model.z - model.x - 2 * model.y), sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out", "rc"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_values_and_suffixes(sense, solver):
    model = disc(sense)
    pyo.assert_optimal_termination(solver.solve(model, options={"tol": 1e-9}))
    assert [model.x(), model.y(), model.z()] == pytest.approx([4, 3, 1])
    # Each is the derivative of the optimal value by its side or bound.
    found = [model.dual[model.disc], model.dual[model.loose], model.ipopt_zU_out[model.y]]
    found += [model.ipopt_zL_out[model.z], model.rc[model.y]]
    assert found == pytest.approx(int(sense) * np.array([-1 / 8, 0, -5 / 4, 1, -5 / 4]), abs=1e-7)


def test_infeasible(solver):
    model = disc()
    model.far = pyo.Constraint(expr=model.x + model.y >= 10)
    outcome = solver.solve(model, load_solutions=False, symbolic_solver_labels=True).solver
    assert outcome.termination_condition == pyo.TerminationCondition.infeasible


def test_a_time_limit_and_an_option_of_ipopts_own(solver):
    options = {"max_cpu_time": 0, "linear_solver": "ma57"}
    outcome = solver.solve(disc(), load_solutions=False, options=options).solver
    assert outcome.termination_condition == pyo.TerminationCondition.maxIterations
    assert "time_limit" in outcome.message and "linear_solver" in outcome.message


def test_collocation(solver):
    """Minimize the integral of x^2 + u^2 with x' = u and x(0) = 1, written for w = log x."""
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.w, model.u, model.cost = (pyo.Var(model.t, initialize=0) for _ in range(3))
    model.dw, model.dcost = dae.DerivativeVar(model.w), dae.DerivativeVar(model.cost)
    model.motion = pyo.Constraint(model.t, rule=lambda m, t: m.dw[t] == m.u[t] * pyo.exp(-m.w[t]))
    model.running = pyo.Constraint(
        model.t, rule=lambda m, t: m.dcost[t] == pyo.exp(2 * m.w[t]) + m.u[t] ** 2
    )
    model.w[0].fix(0)
    model.cost[0].fix(0)
    model.total = pyo.Objective(expr=model.cost[1])
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=20, ncp=3)
    pyo.assert_optimal_termination(solver.solve(model))
    assert model.total() == pytest.approx(np.tanh(1), rel=1e-7)
    assert np.exp(model.w[1]()) == pytest.approx(1 / np.cosh(1), rel=1e-6)
