"""Random CVXPY models and their re-solves get Clarabel's status and value."""

import pytest
from cvxpy_models import disagreements


@pytest.mark.parametrize("seed", range(40))
def test_a_random_model_agrees_with_clarabel(seed):
    assert disagreements(seed) == []
