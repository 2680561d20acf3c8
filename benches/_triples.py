"""Points of exponential and power cones near given ones, found without any solver's projection.

Each is the nearest of a few moves along one axis, so its distance bounds the true one from above.
An exponent of NaN marks an exponential cone.
"""

import numpy as np
from _common import Array


def _candidates(u: Array, v: Array, w: Array, alpha: Array) -> list[Array]:
    """Members of each cone, or NaN."""
    low, high = u.clip(0), v.clip(0)
    mean, positive = low**alpha * high ** (1 - alpha), np.where(v > 0, v, np.nan)
    exponential = [
        [u, v, np.maximum(w, positive * np.exp(u / positive))],
        [np.minimum(u, positive * np.log(w / positive)), v, w],
        [u.clip(None, 0), 0 * v, w.clip(0)],
    ]
    power = [
        [low, high, w.clip(-mean, mean)],
        [np.maximum(low, (np.abs(w) / high ** (1 - alpha)) ** (1 / alpha)), high, w],
        [low, np.maximum(high, (np.abs(w) / low**alpha) ** (1 / (1 - alpha))), w],
    ]
    return [np.where(np.isnan(alpha), *pair) for pair in zip(exponential, power, strict=True)]


def moved_inside(vector: Array, alpha: Array, dual: bool) -> Array:
    """A member of the cones, or of their duals, near `vector`."""
    u, v, w = given = vector.reshape(-1, 3).T
    is_power = ~np.isnan(alpha)
    with np.errstate(all="ignore"):
        # A linear map takes each dual cone onto the cone itself.
        if dual:
            u, v = np.where(is_power, [u / alpha, v / (1 - alpha)], [u - v, -u])
        found = np.array(_candidates(u, v, w, alpha))
        if dual:
            u, v = found[:, 0].copy(), found[:, 1].copy()
            found[:, 0] = np.where(is_power, u * alpha, -v)
            found[:, 1] = np.where(is_power, v * (1 - alpha), -u - v)
        distances = np.nan_to_num(np.abs(found - given).max(axis=1), nan=np.inf)
    return found[distances.argmin(axis=0), :, np.arange(len(alpha))].ravel()
