"""A problem with parameters, restated with functions of x alone."""

import copy
from typing import Any

from .checked_problem import Description
from .hessian_products import HessianProducts
from .parameters import Held, WithParameters
from .terms import Affine, Constraint, LeastSquares, Quadratic


def bound(problem: Description, held: Held) -> Description:
    """The same problem, whose functions and given derivatives read their parameters from `held`."""

    def own(term: Any) -> Any:
        if isinstance(term, Quadratic | Affine) or not (
            callable(term) or isinstance(term, Constraint)
        ):
            return term
        if isinstance(term, HessianProducts):
            return HessianProducts(own(term.product))
        if not isinstance(term, Constraint | LeastSquares):
            return WithParameters(term, held)
        term = copy.copy(term)
        for name in ("fun" if isinstance(term, Constraint) else "residual", "jac", "hess"):
            setattr(term, name, own(getattr(term, name)))
        return term

    return problem._replace(
        objective=own(problem.objective),
        jac=own(problem.jac),
        hess=own(problem.hess),
        constraints=tuple(map(own, problem.constraints)),
    )
