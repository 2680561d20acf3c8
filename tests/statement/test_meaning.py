"""Short forms that are accepted, and input that would be misread."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import conewton as cn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def solved(*arguments, **named):
    result = cn.minimize(*arguments, **named)
    assert result.success
    return result.x


def test_short_forms():
    budget = cn.Affine(np.ones(2), -3, cn.Zero(1))
    assert_allclose(solved(cn.Quadratic(np.diag([1, 2])), constraints=budget), [2, 1])
    problem = cn.Problem(cn.Linear([1, 1]), constraints=cn.Affine(np.eye(2), -3, cn.Nonnegative(2)))
    assert_allclose(problem.solve().x, 3)
    problem.update(b=-4)
    assert_allclose(problem.solve().x, 4)
    matrix = cn.Affine(np.eye(2)[..., None], 0, cn.PSD(2))
    assert_allclose(solved(cn.Linear([1]), constraints=matrix), 0, atol=1e-8)


@pytest.mark.parametrize("high", [[1, 2], np.array([1.0, 2, 3])])
def test_bounds_as_two_sides(high):
    gain = cn.Linear(np.ones(len(high)))
    assert_allclose(solved(gain, bounds=(0, high), maximize=True), high)
    assert_allclose(solved(gain, bounds=(high, None)), high)
    with pytest.raises(ValueError, match="sides of shapes"):
        cn.minimize(gain, bounds=(np.zeros(4), high))


@pytest.mark.parametrize("jac", [None, "trace", lambda x, a, b: 2 * (x - a * b)])
def test_scipys_args(jac):
    found = solved(lambda x, a, b: np.sum((x - a * b) ** 2), [0.0], jac=jac, args=(2, 3))
    assert_allclose(found, 6, rtol=1e-6)
    assert_allclose(solved(cn.LeastSquares(lambda x, a: x - a), [0.0], args=np.ones(1)), 1)


@pytest.mark.parametrize("far", [1e30, 1e200, sys.float_info.max])
def test_a_huge_side_is_none(far):
    rows = [NonlinearConstraint(lambda x: x @ x, -far, 5), LinearConstraint([[1, 1]], 0, far)]
    rows.append(cn.Affine([1, 0], far, cn.Nonnegative(1)))
    found = solved(lambda x: -x[0] - 2 * x[1], [0.5, 0.5], constraints=rows, bounds=(-far, far))
    assert_allclose(found, [1, 2], rtol=1e-5)


@pytest.mark.parametrize("jac", [None, "trace", "jax"])
@pytest.mark.parametrize("cap", [lambda w: w <= 0.3, lambda w: [1 - w[0], w[1] <= 0.3]])
def test_booleans_are_refused(cap, jac):
    if jac == "jax":
        pytest.importorskip("jax")
    for given in cn.Constraint(cap, cn.Nonnegative(2)), {"type": "ineq", "fun": cap}:
        with pytest.raises(TypeError, match=r"constraints\[0\].fun\(x\) returns booleans"):
            cn.minimize(lambda w: w @ w, [0.5, 0.5], jac=jac, constraints=given)


def test_lows_and_highs_that_pin_the_variables():
    for bounds in ([0, 0], [10, 10]), [(0, 0), (10, 10)], (np.zeros(2), np.array([1, 2])):
        with pytest.warns(UserWarning, match=r"pins x\[0\] at 0") as caught:
            assert solved(cn.Linear([-1, -1]), bounds=bounds)[0] == 0
        assert caught[0].filename == __file__
    for bounds in np.array([[0, 0], [10, 10]]), [(0, 0), (1, 10)], ([0, 1], [2, 10]):
        assert solved(cn.Linear([1, -1]), bounds=bounds) == pytest.approx([0, 10])


def test_labels_that_disagree():
    pd = pytest.importorskip("pandas")
    ab, ba = pd.Series({"A": 1.0, "B": 2}), pd.Series({"B": 2.0, "A": 1})
    table = pd.DataFrame(np.eye(2), ab.index, ab.index)
    rows = cn.Affine(table, ab, cn.Nonnegative(2))
    problem = cn.Problem(cn.Quadratic(table, ab), ab, constraints=rows, bounds=(None, ab))
    problem.update(c=pd.Series([3, 4]), b=ab)
    for misread in (
        lambda: cn.Quadratic(table, ba),
        lambda: cn.Quadratic(table.loc[ba.index]),
        lambda: cn.Affine(table, ba, cn.Zero(2)),
        lambda: cn.Problem(cn.Linear(ba), constraints=rows),
        lambda: cn.Problem(cn.Linear(ab), constraints=cn.Affine(ba, 0, cn.Zero(1))),
        lambda: cn.Problem(cn.Linear(ab), ba),
        lambda: cn.Problem(cn.Linear(ab), bounds=(0, ba)),
        lambda: cn.Problem(cn.Linear(ab), bounds=pd.DataFrame({"low": -ba, "high": ba})),
        lambda: problem.update(c=ba),
        lambda: problem.update(b=ba),
    ):
        with pytest.warns(UserWarning, match="has '.' in place 0, where .* by position"):
            misread()


def test_an_update_of_some_bounds_drops_the_others():
    start = {"a": 0.0, "b": 0.0, "c": 0.0}
    problem = cn.Problem(cn.Linear([1, 1, 0]), start, bounds={"a": (0, 1), "b": (0, 1)})
    problem.update(bounds={"a": (2, 3), "b": (0, 1)})
    with pytest.warns(UserWarning, match=r"drops those of \['b'\]"):
        problem.update(bounds={"a": (2, 3)})
    assert problem.solve().status == "unbounded"


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"jac": "trace"}])
def test_a_nan_at_the_start_is_located(options):
    rows = cn.Constraint(np.log, cn.Nonnegative(3), name="logs")
    with warnings.catch_warnings(), pytest.raises(ValueError) as caught:
        warnings.simplefilter("ignore", RuntimeWarning)
        cn.minimize(lambda x: x @ x, [1.0, 2, -1], constraints=rows, **options)
    assert str(caught.value) == 'row 2 of constraints["logs"] is NaN or infinite at x0'


def test_other_messages_use_names():
    with pytest.raises(ValueError, match=r"^the derivative of the objective in x\[1\] is NaN"):
        cn.minimize(lambda x: x @ x, [1.0, 2], jac=lambda x: [1, np.nan])
    for constraint in (
        cn.Affine([1, np.nan], 0, cn.Zero(1), name="{mass}"),
        cn.Affine([1, 2, 3], 0, cn.Zero(1), name="{mass}"),
        cn.Constraint(lambda x: x, cn.Zero(3), name="{mass}"),
    ):
        with pytest.raises(ValueError, match=r'constraints\["{mass}"\]\.'):
            cn.minimize(cn.Linear([1, 1]), constraints=constraint)
    with pytest.raises(TypeError, match="name must be a string"):
        cn.Affine([1], 0, cn.Zero(1), name=3)
