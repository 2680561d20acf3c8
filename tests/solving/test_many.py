import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal
from samples import CONES, assert_solved, on_disc, planted, quadratic_problem
from scipy.optimize import NonlinearConstraint

import conewton as cn


def batch():
    planted_data = [(cone, *planted(cone)) for cone in CONES.values()]
    problems = [quadratic_problem(*data, cone) for cone, *data, _ in planted_data]
    return problems, [row[-1] for row in planted_data]


def assert_in_order(executor):
    problems, solutions = batch()
    problems.insert(3, cn.Problem(np.linalg.inv, [1.0]))
    with pytest.warns(RuntimeWarning, match=r"1 of 10 solves raised.*problems\[3\]"):
        results = cn.solve_many(iter(problems), executor)
    assert isinstance(results.pop(3), np.linalg.LinAlgError)
    for result, x in zip(results, solutions, strict=True):
        assert_solved(result, x)


def test_threads_keep_order_and_survive_a_failure():
    assert_in_order(None)


def test_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_in_order(pool)
        with pytest.warns(RuntimeWarning, match="pickle"):
            unsent, sent = cn.solve_many([cn.Problem(lambda x: x @ x, [1.0]), on_disc()], pool)
    assert isinstance(unsent, Exception) and sent.success


def test_a_local_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1,
            processes=True,
            local_directory=tmp_path,
            scheduler_kwargs=scheduler,
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_in_order(client.get_executor())
        assert_in_order(client)


def test_one_problem_many_times_gives_the_serial_result():
    problem = on_disc(jac=None, g_jac=None)
    expected = problem.solve()
    assert expected.success
    for result in cn.solve_many([problem] * 12):
        assert_array_equal(result.x, expected.x)


def test_warm_starts_options_and_progress(capsys):
    problems, _ = batch()
    results = cn.solve_many(problems, tol=1e-10, progress=True)
    assert "9/9" in capsys.readouterr().err and max(result.error for result in results) <= 1e-10
    assert [result.nit for result in cn.solve_many(problems, warm_start=results)] == [0] * 9
    assert cn.solve_many([]) == [] and capsys.readouterr().err == ""


def test_bad_arguments_are_refused_before_any_solve():
    with pytest.raises(TypeError, match=r"problems\[1\]"):
        cn.solve_many([on_disc(), cn.Linear([1])])
    with pytest.raises(TypeError, match="tolerance"):
        cn.solve_many([on_disc()], tolerance=1)
    with pytest.raises(TypeError, match="executor"):
        cn.solve_many([on_disc()], 4)
    with pytest.raises(ValueError, match="warm_start"):
        cn.solve_many([on_disc()], warm_start=[None, None])


@pytest.mark.parametrize(
    "make",
    [
        on_disc,
        lambda: batch()[0][-1],
        lambda: cn.Problem(cn.Linear([1]), [0.1], constraints=NonlinearConstraint(np.exp, 1, 2)),
    ],
)
def test_problems_and_results_pickle(make):
    problem = make()
    result = problem.solve()
    problem_copy, copy = pickle.loads(pickle.dumps((problem, result)))
    assert_array_equal(problem_copy.solve().x, result.x)
    assert copy.status is result.status is cn.Status.OPTIMAL
    assert_equal([copy.history, copy.multipliers], [result.history, result.multipliers])
    assert problem_copy.solve(warm_start=copy).nit == 0
