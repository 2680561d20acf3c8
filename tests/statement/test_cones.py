import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import CONES
from scipy.sparse.linalg import LinearOperator

import conewton as cn

_rng = np.random.default_rng(3)
NOT_INJECTIVE = {
    "wide_image": cn.Image(_rng.random((3, 5)), cn.Nonnegative(5)),
    "deficient_image": cn.Image(_rng.random((4, 2)) @ _rng.random((2, 4)), cn.Nonnegative(4)),
}
ALL = CONES | NOT_INJECTIVE


def points(cone):
    return np.random.default_rng(0).standard_normal((8, cone.dim))


@pytest.mark.parametrize("cone", ALL.values(), ids=ALL)
def test_moreau_decomposition(cone):
    for v in points(cone):
        inside, polar = cone.project(v), -cone.project_dual(-v)
        assert_allclose(inside + polar, v, atol=1e-9)
        assert inside @ polar == pytest.approx(0, abs=1e-9)
        assert_allclose(cone.project(inside), inside, atol=1e-9)


@pytest.mark.parametrize("cone", ALL.values(), ids=ALL)
def test_jacobian_matches_differences(cone):
    identity = np.eye(cone.dim)
    for v in points(cone):
        operator = cone.jacobian(v)
        assert isinstance(operator, LinearOperator)
        columns = [(cone.project(v + h) - cone.project(v - h)) / 2e-5 for h in 1e-5 * identity]
        assert_allclose(operator @ identity, columns, atol=1e-4)
        assert_allclose(operator.T @ v, cone.project(v), atol=1e-8)


@pytest.mark.parametrize("cone", CONES.values(), ids=CONES)
def test_dual_cone_projects_as_project_dual_does(cone):
    dual = cone.dual()
    for v in points(cone):
        assert_allclose(dual.project(v), cone.project_dual(v), atol=1e-8)


@pytest.mark.parametrize("cone", NOT_INJECTIVE.values(), ids=NOT_INJECTIVE)
def test_dual_formula_needs_an_injective_matrix(cone):
    with pytest.raises(ValueError, match="injective"):
        cone.dual()


@pytest.mark.parametrize("cone", ALL.values(), ids=ALL)
def test_cones_pickle_after_use(cone):
    v = points(cone)[0]
    nearest = cone.project(v)
    copy = pickle.loads(pickle.dumps(cone))
    assert copy == cone and hash(copy) == hash(cone) and copy != cn.Zero(99)
    assert_allclose(copy.project(v), nearest, atol=1e-12)


@pytest.mark.parametrize(
    "M, expected",
    [
        ([[1, 0, 0], [0, 1, 0]], ("closed", True, False)),  # the kernel lies outside the cone
        ([[0, 1, 0], [0, 0, 1]], ("closed", False, True)),  # the kernel is the cone's axis
        ([[1, -1, 0], [0, 0, 1]], ("not known", False, False)),  # a half-plane without its edge
    ],
)
def test_closedness(M, expected):
    found = cn.Image(M, cn.SecondOrder(3)).closedness()
    assert found == expected and bool(found) == (expected[0] == "closed")


def test_known_projections():
    assert_allclose(cn.SecondOrder(3).project([0, 3, 4]), [2.5, 1.5, 2])
    assert_allclose(cn.Circular(3, np.pi / 4).project([0, 3, 4]), [2.5, 1.5, 2])
    assert_allclose(cn.smat(cn.PSD(2).project(cn.svec([[1, 2], [2, 1]]))), np.full((2, 2), 1.5))


def test_empty_cones():
    for cone in (cn.Zero(0), cn.Free(0), cn.Nonnegative(0), cn.Product()):
        assert cone.dim == 0 and cone.project([]).shape == (0,)


def test_an_image_keeps_its_own_matrix():
    M = np.eye(2)
    cone = cn.Image(M, cn.Nonnegative(2))
    M *= -1
    assert_allclose(cone.project([1, -1]), [1, 0], atol=1e-10)


def test_a_long_product_prints_briefly():
    cone = cn.Product(*[cn.SecondOrder(np.int64(3))] * 30_000)
    assert cone.dim == 90_000
    assert repr(cone) == "Product(SecondOrder(3), ... 29998 more, SecondOrder(3))"
