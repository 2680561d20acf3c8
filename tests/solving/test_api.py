import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import CONES, assert_solved, on_disc, planted, quadratic_problem, rosenbrock
from scipy.optimize import rosen_der

import conewton as cn
from conewton._extras import require


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("name", CONES)
def test_data_problem_meets_the_kkt_conditions(name, form):
    cone = CONES[name]
    P, c, A, b, x = planted(cone)
    result = quadratic_problem(form(P), c, form(A), b, cone).solve()
    assert_solved(result, x)
    (y,) = result.multipliers
    assert_allclose(P @ result.x + c, A.T @ y, atol=1e-6)
    assert_allclose(cone.project_dual(y), y, atol=1e-7)
    assert result.fun == pytest.approx(cn.Quadratic(P, c)(x), abs=1e-6)
    assert result.error <= 1e-8 and result.certificate is None


@pytest.mark.parametrize("form", [sp.coo_array, sp.lil_matrix, sp.dok_matrix, sp.dia_matrix, list])
def test_any_matrix_format_and_integer_entries(form):
    identity = np.eye(2, dtype=int)
    rows = cn.Affine(form(identity), [-1, 1], cn.Nonnegative(2))
    assert_solved(cn.minimize(cn.Quadratic(form(identity), [0, 2]), constraints=rows), [1, -1])


def test_unusual_storage():
    mixed = sp.csr_matrix(np.eye(2))
    mixed.indices = mixed.indices.astype(np.int64)
    unaligned = np.frombuffer(b"0" + np.eye(2).tobytes(), offset=1).reshape(2, 2)
    for P in (mixed, unaligned, np.eye(2, dtype=">f8"), np.eye(4)[::2, ::2], mixed.todense()):
        assert_solved(cn.minimize(cn.Quadratic(P, [1, 2])), [-1, -2])


def test_multipliers_of_every_kind_add_up_to_the_gradient():
    target = np.array([0.0, 3.0, 4.0, -2.0, 5.0])
    result = cn.minimize(
        cn.Quadratic(np.eye(5), -target),
        constraints=[
            cn.Constraint(lambda x: 1 - x[1] ** 2, cn.Nonnegative(1)),
            cn.Affine([[1.0, 0, 0, 0, 0]], [-2.0], cn.Zero(1)),
        ],
        cone=cn.Product(cn.SecondOrder(3), cn.Free(2)),
        bounds=[(None, None)] * 3 + [(0, np.inf), (None, 1)],
    )
    assert_solved(result, [2, 1, np.sqrt(3), 0, 1], 1e-5)
    (curved,), (fixed,) = result.multipliers
    lower, upper = result.bound_multipliers
    assert_allclose([lower, upper], [[0, 0, 0, 2, 0], [0, 0, 0, 0, 4]], atol=1e-5)
    pull = result.cone_multiplier + lower - upper + [fixed, -2 * curved, 0, 0, 0]
    assert_allclose(result.x - target, pull, atol=1e-4)


def test_absent_sets_have_empty_multipliers():
    result = cn.minimize(cn.Quadratic(np.eye(2), [1, -1], 3.0))
    assert result.multipliers == [] and result.cone_multiplier is None
    assert_array_equal(result.bound_multipliers, np.zeros((2, 2)))
    assert result.fun == pytest.approx(2)


def test_one_pair_bounds_every_variable():
    assert_solved(cn.minimize(cn.Linear([1, -1, 2]), bounds=(0, 1)), [0, 1, 0])


def test_unbounded_problem_gives_a_ray():
    result = cn.minimize(cn.Linear([-1.0, 0.5]), cone=cn.SecondOrder(2))
    assert result.status == "unbounded" and not result.success
    assert result.certificate @ [-1, 0.5] < 0
    assert result.certificate[0] >= abs(result.certificate[1]) * (1 - 1e-8)


def test_status_is_its_string():
    status = on_disc().solve().status
    assert status is cn.Status.OPTIMAL and status in {"optimal"}
    assert str(status) == f"{status}" == "optimal" and f"{status:>8}" == " optimal"


def test_maximize_reports_in_the_users_sense():
    concave = cn.Quadratic(-sp.identity(2), [1.0, 2.0], 10.0)
    problems = [
        cn.Problem(concave, bounds=(None, 1.5), maximize=True),
        cn.Problem(concave.__call__, [0, 0], bounds=(None, 1.5), maximize=True),
    ]
    for problem in problems:
        seen = []
        result = problem.solve(callback=seen.append)
        assert_solved(result, [1, 1.5], 1e-5)
        values = [result.fun, result.history[-1].objective, seen[-1].objective]
        assert_allclose(values, 12.375, atol=1e-5)


def test_callback_sees_the_history_with_points():
    seen = []
    result = on_disc().solve(callback=seen.append)
    assert result.success
    assert [record.iteration for record in seen] == list(range(result.nit + 1))
    assert [record.phase for record in seen] == [record.phase for record in result.history]
    assert seen[0].phase == "start" and result.history[0].x is None
    assert_allclose([record.x.sum() for record in seen], [record.objective for record in seen])


def stop_by_raising(record):
    if record.iteration == 2:
        raise StopIteration


@pytest.mark.parametrize("stop", [lambda record: record.iteration == 2, stop_by_raising])
def test_callback_stops_the_solve(stop):
    result = on_disc().solve(callback=stop)
    assert (result.status, result.nit) == ("stopped", 2)


def test_other_callback_values_do_not_stop():
    assert on_disc().solve(callback=lambda record: record.x).success


def test_limits():
    assert on_disc().solve(max_iter=1).status == "iteration_limit"
    assert on_disc().solve(time_limit=0).status == "time_limit"
    assert on_disc().solve(time_limit=np.inf, threads=1).success


@pytest.mark.parametrize("exact", [True, False])
def test_functions_may_scribble_on_x_and_reuse_their_output(exact):
    def careless(function):
        outputs = []

        def call(x, *rest):
            value = np.array(function(x, *rest))
            outputs.append(outputs.pop() if outputs else value)
            outputs[0][...] = value
            for argument in (x, *rest):
                argument[:] = np.nan
            return outputs[0]

        return call

    tidy = on_disc() if exact else on_disc(jac=None, hess=None, g_jac=None, g_hess=None)
    rows = tidy.constraints[0]
    parts = {"objective": tidy.objective, "g_fun": rows.fun, "g_jac": rows.jac}
    parts |= {"g_hess": rows.hess, "jac": tidy._description.jac, "hess": tidy._description.hess}
    messy = on_disc(**{name: part and careless(part) for name, part in parts.items()})
    result = messy.solve(callback=lambda record: record.x.fill(np.nan))
    assert result.success
    assert_array_equal(result.x, tidy.solve().x)


def test_sparse_derivatives_whose_pattern_changes():
    problem = on_disc(
        x0=[0.0, 0.5],
        hess=lambda x: sp.csr_matrix((2, 2)),
        g_jac=lambda x: sp.coo_array(-2 * x[None]),
        g_hess=lambda x, y: sp.csc_matrix(-2 * y[0] * np.eye(2)),
    )
    assert_solved(problem.solve(), [-1, -1])


def test_newton_takes_a_raw_start_and_shows_raw_iterates():
    seen = []
    result = on_disc().solve(
        method="newton",
        x0=[-1.2, -0.9],
        multiplier0=[0.4],
        armijo=0.2,
        dtol=1e-13,
        max_backtracks=30,
        callback=seen.append,
    )
    assert_solved(result, [-1, -1])
    assert_allclose(np.concatenate(seen[0].raw), [-1.2, -0.9, 0.4])
    assert_allclose(np.concatenate(result.raw), [-1, -1, 0.5], atol=1e-7)
    assert result.history[-1].residual < 1e-8


@pytest.mark.parametrize("back_end", ["dense", "sparse"])
def test_back_end_can_be_chosen(back_end):
    *data, x = planted(CONES["second_order"])
    result = quadratic_problem(*data, CONES["second_order"]).solve(back_end=back_end)
    assert_solved(result, x)
    assert result.back_end == back_end


def test_arrays_are_neither_changed_nor_copied():
    P, c, A, b, _ = planted(CONES["psd"])
    given = [P, c, A, b, np.ones(len(c)), np.tile([-9.0, 9.0], (len(c), 1))]
    for array in given:
        array.flags.writeable = False
    copies = [array.copy() for array in given]
    problem = quadratic_problem(*given[:4], CONES["psd"], x0=given[4], bounds=given[5])
    assert problem.solve().success
    assert problem.constraints[0].A is A and problem.objective.P is P
    for array, copy in zip(given, copies, strict=True):
        assert_array_equal(array, copy)


def test_a_large_dense_matrix_allocates_little_in_python():
    A = np.random.default_rng(0).standard_normal((500, 1000))
    tracemalloc.start()
    cn.Problem(cn.Linear(np.ones(1000)), constraints=cn.Affine(A, np.zeros(500), cn.Zero(500)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 20


def test_an_unfinished_solve_goes_on_from_where_it_was():
    points = []

    def valley(x):
        points.append(x.copy())
        return rosenbrock(x)

    problem = cn.Problem(valley, [-12.0, 1.0], jac=rosen_der)
    unfinished = problem.solve(max_iter=5)
    points.clear()
    assert problem.solve(warm_start=unfinished).success
    assert not any(np.array_equal(point, problem.x0) for point in points)


def test_verbose_log_and_summary(capsys):
    result = on_disc().solve(verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2 + len(result.history) + 3
    assert len({len(line) for line in lines[1:-3]}) == 1
    assert "2 variables" in lines[0] and lines[-3].startswith("optimal")
    assert "s in functions" in lines[-1] and "compiling" not in lines[-1]
    on_disc().solve()
    assert capsys.readouterr().out == ""


def test_a_result_prints_briefly():
    text = repr(cn.minimize(cn.Linear(np.ones(5000)), bounds=(1, 2)))
    assert "status: optimal" in text and len(text) < 500


def test_plot_draws_the_history():
    pytest.importorskip("matplotlib").use("Agg")
    result = on_disc().solve()
    axes = result.plot()
    assert result.success and axes.get_yscale() == "log"
    assert_allclose(
        axes.lines[0].get_ydata(), [record.stationarity for record in result.history], atol=1e-16
    )
    assert result.plot(axes) is axes


def test_import_loads_no_extra():
    extras = {"jax", "asdex", "cvxpy", "highspy", "matplotlib", "dask", "tqdm", "scipy.optimize"}
    script = f"import sys, conewton; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_missing_extra_gets_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[jax\]"'):
        cn.minimize(np.sum, [1.0], jac="jax")
    assert require("math", "none").pi == np.pi
