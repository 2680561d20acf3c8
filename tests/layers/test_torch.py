"""The PyTorch layer. `make test` has no PyTorch and skips it, and `make test-torch` runs it."""

import copy
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import CONES, planted, quadratic_problem

import conewton as cn

torch = pytest.importorskip("torch")
Layer, gradcheck, assert_close = (
    cn.torch.Layer,
    torch.autograd.gradcheck,
    torch.testing.assert_close,
)

ROOT = Path(__file__).parents[2]


def leaf(value, count=None):
    if count:
        value = value + 0.02 * np.random.default_rng(0).standard_normal((count, *np.shape(value)))
    return torch.tensor(np.asarray(value) * 1.0, requires_grad=True)


@pytest.fixture
def simplex():
    budget = cn.Affine(np.ones((1, 3)), [-1], cn.Zero(1))
    return cn.Problem(cn.Quadratic(np.eye(3), np.zeros(3)), constraints=budget, bounds=(0, 1))


@pytest.mark.parametrize("name", ["nonnegative", "second_order", "product"])
@pytest.mark.parametrize("batched", ["", "cb", "PcAb"])
def test_gradients_for_all_data(name, batched):
    data = dict(zip("PcAb", planted(CONES[name]), strict=False))
    layer = Layer(quadratic_problem(*data.values(), CONES[name]), tol=1e-12)
    tensors = [leaf(value, 2 * (key in batched)) for key, value in data.items()]
    assert layer(**dict(zip(data, tensors, strict=True))).ndim == 1 + bool(batched)
    assert gradcheck(lambda *own: layer(**dict(zip(data, own, strict=True))), tensors, atol=1e-4)


def test_gradients_for_bounds_in_each_form(simplex):
    layer, c = Layer(simplex), leaf([-1, -0.3, 0.8], 2)
    low, high = leaf([0.0, 0.05, 0.1], 2), leaf(0.6)
    assert gradcheck(lambda low, high: layer(c=c, bounds=(low, high)), (low, high))
    assert gradcheck(lambda high: layer(c=c, bounds=(None, high)), high)
    assert gradcheck(lambda pairs: layer(bounds=pairs, c=c), leaf(np.tile([0.1, 0.6], (3, 1))))


def test_gradients_for_a_matrix_inequality():
    rows = cn.Affine(-np.eye(2)[..., None], np.eye(2), cn.PSD(2))
    layer = Layer(cn.Problem(cn.Linear([-1]), constraints=rows), tol=1e-12)
    B, A = leaf([[2.0, 1], [1, 3]], 3), leaf(-np.eye(2)[..., None])
    assert_close(layer(b=B)[:, 0], torch.linalg.eigvalsh((B + B.mT) / 2)[:, 0])
    assert gradcheck(lambda A, B: layer(A={0: A}, b={0: B}), (A, B), atol=1e-4)


@pytest.mark.parametrize("jac", ["trace", None])
def test_gradients_for_parameters_through_named_unknowns(jac):
    def distance(x, p):
        away = x["z"] - p["goal"]
        return np.sum(away.real**2 + away.imag**2) + np.sum((x["S"] - p["reach"]) ** 2)

    ball = cn.Constraint(lambda x, p: p["reach"] - np.sum(abs(x["z"]) ** 2), cn.Nonnegative(1))
    start = {"z": np.full(2, 0.1 + 0.1j), "S": cn.Symmetric(np.eye(2))}
    given = {"goal": np.array([1 + 2j, -1j]), "reach": 1.0}
    layer = Layer(cn.Problem(distance, start, jac=jac, constraints=ball, parameters=given))
    goal, reach = leaf(given["goal"], 2), leaf(1.2)

    def solution(goal, reach):
        return tuple(layer(parameters={"goal": goal, "reach": reach}).values())

    assert_close(
        solution(goal, reach)[0], reach.sqrt() * goal / goal.norm(dim=1)[:, None], atol=1e-5, rtol=0
    )
    assert gradcheck(solution, (goal, reach), eps=1e-3, atol=2e-3)


@pytest.mark.parametrize("kind", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_any_float_type(simplex, kind):
    c = torch.tensor([[-0.5, 0, 2]], dtype=kind, requires_grad=True)
    x = Layer(simplex)(c=c, b=torch.tensor([-1]))
    x[0, 0].backward()
    assert_close(x, torch.tensor([[0.75, 0.25, 0]], dtype=kind))
    assert_close(c.grad, torch.tensor([[-0.5, 0.5, 0]], dtype=kind))


def test_degenerate_members_have_gradients(simplex):
    c = leaf([[-3.0, 0, 1], [0, 0, 0]])
    Layer(simplex)(c=c)[:, 0].sum().backward()
    assert_close(c.grad, torch.tensor([[0, 0, 0], [-2, 1, 1]]).double() / 3)


def test_a_failed_member_raises_with_its_index_or_has_no_gradient(simplex):
    b = leaf([[-1.0], [-5], [-2]])
    with pytest.raises(RuntimeError, match="member 1 ended as infeasible"):
        Layer(simplex)(b=b)
    layer = Layer(simplex, on_failure="zero")
    with pytest.warns(RuntimeWarning, match="member 1 ended as infeasible"):
        x = layer(b=b)
    x.sum().backward()
    assert x.isfinite().all() and layer.batch.success.tolist() == [True, False, True]
    assert_close(b.grad, torch.tensor([[-1.0], [0], [-1]]).double())


def test_each_call_keeps_what_its_backward_pass_needs(simplex):
    layer, c = Layer(simplex), leaf([[-0.5, 0, 2]])
    given = c.clone()
    first = layer(c=given)
    with torch.no_grad():
        given.zero_()
    second = layer(c=-first, b=leaf([-1.0]), warm_start=layer.batch)
    second[0, 0].backward()
    assert_close(c.grad, torch.tensor([[-0.5, 0.5, 0]]).double())
    assert_close(copy.deepcopy(layer)(c=c), first)


def test_bad_input_is_refused(simplex):
    with pytest.raises(TypeError, match="not q"):
        Layer(simplex)(q=torch.zeros(3))
    with pytest.raises(TypeError, match="unknown option 'eps'"):
        Layer(simplex, eps=1)
    with pytest.raises(ValueError, match="on_failure"):
        Layer(simplex, on_failure="ignore")
    with pytest.raises(TypeError, match="torch.stack"):
        Layer(simplex)(c=[torch.zeros(3), torch.ones(3)])


def test_the_example_learns(monkeypatch):
    matplotlib.use("Agg")
    drawn = []
    monkeypatch.setattr(plt, "show", lambda: drawn.append(plt.gcf().canvas.draw()))
    found = runpy.run_path(str(ROOT / "examples/torch/footholds.py"))
    assert drawn and found["losses"][-1] < 1e-2 * found["losses"][0]
    assert_close(found["learned"], found["truth"], atol=0.01, rtol=0)


def test_the_manual_runs():
    text = (ROOT / "docs/layers.md").read_text(encoding="utf-8")
    blocks = [block.partition("```")[0] for block in text.split("```py\n")[1:]]
    assert blocks
    exec("\n".join(blocks), {})
