"""AMPL's .sol file, in which a multiplier is how the objective grows with its side or bound."""

import numpy as np
from numpy.typing import NDArray

from .._solving.result import Result, Status
from .._statement.arrays import Array
from .model import Model

# AMPL reads the hundreds: solved, doubtful, infeasible, unbounded, at a limit, failed.
CODES = {
    Status.OPTIMAL: 0,
    Status.INACCURATE: 100,
    Status.INFEASIBLE: 200,
    Status.LOCALLY_INFEASIBLE: 201,
    Status.UNBOUNDED: 300,
    Status.DIVERGING: 301,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.STOPPED: 402,
    Status.STALLED: 500,
    Status.STATIONARY: 501,
}
# For a header with fewer than the three options that readers insist on.
USUAL_OPTIONS = [1, 1, 0]
REALS_ON_VARIABLES = 4


def as_text(model: Model, result: Result, messages: list[str]) -> str:
    sign = -1.0 if model.maximize else 1.0
    duals, (lower, upper) = sign * result.multipliers[0], result.bound_multipliers
    options, tolerance = model.ampl_options or ([], None)
    if len(options) < len(USUAL_OPTIONS):
        options, tolerance = USUAL_OPTIONS, None
    tolerances = [] if tolerance is None else [tolerance]
    lines = [
        *(message.encode("ascii", "replace").decode() for message in messages),
        "",
        "Options",
        # Two more announce the tolerance.
        len(options) + 2 * len(tolerances),
        *options,
        *[len(duals)] * 2,
        *[len(result.x)] * 2,
        *tolerances,
        *duals.tolist(),
        *result.x.tolist(),
        f"objno 0 {CODES[result.status]}",
    ]
    if model.bounds is not None:
        is_finite = np.isfinite(model.bounds)
        # Under Ipopt's names too, so that its users' scripts need no change.
        lines += _suffix("ipopt_zL_out", sign * lower, is_finite[:, 0])
        lines += _suffix("ipopt_zU_out", -sign * upper, is_finite[:, 1])
        lines += _suffix("rc", sign * (lower - upper), is_finite[:, 0] | is_finite[:, 1])
    return "\n".join(map(str, lines)) + "\n"


def _suffix(name: str, values: Array, chosen: NDArray[np.bool_]) -> list[str]:
    places = np.flatnonzero(chosen).tolist()
    entries = [f"{i} {value}" for i, value in zip(places, values[chosen].tolist(), strict=True)]
    heading = [f"suffix {REALS_ON_VARIABLES} {len(entries)} {len(name) + 1} 0 0", name]
    return heading + entries if entries else []
