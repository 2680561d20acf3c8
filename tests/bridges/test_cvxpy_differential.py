"""Random CVXPY models and their re-solves get Clarabel's status and value."""

from importlib import import_module

import pytest

pytest.importorskip("cvxpy")
disagreements = import_module("cvxpy_models").disagreements


@pytest.mark.parametrize("seed", range(40))
def test_a_random_model_agrees_with_clarabel(seed):
    assert disagreements(seed) == []
