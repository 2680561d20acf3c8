"""A fit's covariance, and what to say where it has none."""

import math

import numpy as np

from .._statement.arrays import Array
from .._statement.misreadings import warn
from .._statement.terms import LeastSquares
from .core_link import Engine
from .result import Result, Status
from .sensitivity import refuse_stale

# A warning names at most so many variables.
MOST_NAMED = 8


def covariance(engine: Engine, result: Result, absolute_sigma: bool) -> Array:
    """For a result whose x is the vector."""
    description = engine.description
    if not isinstance(description.objective, LeastSquares):
        raise TypeError("covariance needs a LeastSquares objective, to see its residuals")
    x, rows = engine.flatten(result, "result")
    if result.status in (Status.OPTIMAL, Status.INACCURATE):
        refuse_stale(engine, result, x, rows)
    else:
        warn(f"the fit ended as {result.status}, so its covariance may mean little", RuntimeWarning)
    engine.restart()
    entries, undetermined, variance = engine.solver.covariance(x, rows, result._lifted)
    matrix = entries.reshape(description.n, description.n)
    if undetermined:
        names = [description.variable_name(j) for j in undetermined[:MOST_NAMED]]
        more = f" and {len(undetermined) - MOST_NAMED} more" * (len(undetermined) > MOST_NAMED)
        message = f"the data do not determine {', '.join(names)}{more}: the variance is infinite"
        warn(message, RuntimeWarning)
    if not absolute_sigma and math.isnan(variance):
        message = "no residual is left over to estimate the noise from; see absolute_sigma"
        warn(message, RuntimeWarning)
        matrix[matrix != 0] = np.inf
    elif not absolute_sigma:
        matrix *= variance
    matrix[undetermined, :] = matrix[:, undetermined] = np.nan
    matrix[undetermined, undetermined] = np.inf
    return matrix
