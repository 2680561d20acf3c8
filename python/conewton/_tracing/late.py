"""Rules for parts of SciPy that are slow to import. Each is added once the user has imported it."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .products import mapped
from .reducing import trapezoid
from .symbols import RULES, Rule, Unsupported, symbols


def _distances(differences: Any, metric: str) -> Any:
    orders = {"euclidean": 2, "cityblock": 1, "chebyshev": np.inf}
    if metric == "sqeuclidean":
        return np.sum(differences**2, -1)
    if metric not in orders:
        raise Unsupported(f"the metric {metric!r} has no rule")
    return np.linalg.norm(differences, orders[metric], -1)


def _distance(module: Any) -> dict[Any, Rule]:
    def pdist(X: Any, metric: str = "euclidean") -> Any:
        first, second = np.triu_indices(len(X), 1)
        return _distances(symbols(X)[first] - symbols(X)[second], metric)

    def cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
        return _distances(symbols(XA)[:, None] - symbols(XB), metric)

    def squareform(X: Any) -> Any:
        X = symbols(X)
        if X.ndim == 2:
            return X[np.triu_indices(len(X), 1)]
        return np.append(0.0, X)[module.squareform(np.arange(1, len(X) + 1))]

    def euclidean(u: Any, v: Any) -> Any:
        return np.linalg.norm(symbols(u) - symbols(v))

    return {getattr(module, own.__name__): own for own in (pdist, cdist, squareform, euclidean)}


def _stats(module: Any) -> dict[Any, Rule]:
    def standard(own: Callable[[Any, Any], Any]) -> Rule:
        return lambda x, loc=0, scale=1: own((symbols(x)[()] - loc) / scale, scale)

    def log_density(z: Any, scale: Any) -> Any:
        return -(z**2 + math.log(math.tau)) / 2 - np.log(scale)

    normal = module.norm
    return {
        normal.logpdf: standard(log_density),
        normal.pdf: standard(lambda z, scale: np.exp(log_density(z, scale))),
        normal.cdf: standard(lambda z, _: special.ndtr(z)),
        normal.sf: standard(lambda z, _: special.ndtr(-z)),
        normal.logcdf: standard(lambda z, _: special.log_ndtr(z)),
        normal.logsf: standard(lambda z, _: special.log_ndtr(-z)),
        module.poisson.logpmf: lambda k, mu: special.xlogy(k, mu) - special.gammaln(k + 1) - mu,
    }


def _integrate(module: Any) -> dict[Any, Rule]:
    def cumulative(y: Any, x: Any = None, dx: Any = 1.0, initial: Any = None) -> Any:
        y = symbols(y)
        widths = dx if x is None else np.diff(symbols(x))
        areas = np.cumsum(widths * (y[..., 1:] + y[..., :-1]) / 2, -1)
        return areas if initial is None else np.concatenate([0 * y[..., :1], areas], -1)

    return {
        module.trapezoid: trapezoid,
        module.cumulative_trapezoid: cumulative,
        module.simpson: partial(mapped, module.simpson),
    }


def _optimize(module: Any) -> dict[Any, Rule]:
    def rosen(x: Any) -> Any:
        x = symbols(x)
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, 0)

    return {module.rosen: rosen}


_PENDING = {
    "scipy.spatial.distance": _distance,
    "scipy.stats": _stats,
    "scipy.integrate": _integrate,
    "scipy.optimize": _optimize,
}
_added: set[str] = set()


def add_rules() -> None:
    for name in _PENDING.keys() - _added:
        if name in sys.modules:
            RULES.update(_PENDING[name](sys.modules[name]))
            _added.add(name)
