"""Fit a tilted Gaussian spot to a noisy image, knowing that neither width is outside 0.3 to 1.

The widths are the roots of the eigenvalues of the spot's covariance, so the limits are two matrix
inequalities.
"""

import matplotlib.pyplot as plt
import numpy as np

import conewton as cn

NARROWEST, WIDEST = 0.3, 1.0
grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 25)] * 2), axis=-1)


def spot(v):
    offset = grid - v["centre"]
    square = np.sum(offset @ np.linalg.inv(v["spread"]) * offset, axis=-1)
    return v["height"] * np.exp(-square / 2)


truth = {"centre": [0.3, -0.2], "spread": np.array([[0.55, 0.45], [0.45, 0.55]]), "height": 1.0}
image = spot(truth) + 0.3 * np.random.default_rng(1).standard_normal(grid.shape[:2])
result = cn.minimize(
    cn.LeastSquares(lambda v: spot(v) - image),
    {"centre": np.zeros(2), "spread": cn.Symmetric(np.eye(2) / 2), "height": 0.5},
    jac="trace",
    constraints=[
        cn.Constraint(lambda v: v["spread"] - NARROWEST**2 * np.eye(2), cn.PSD(2)),
        cn.Constraint(lambda v: WIDEST**2 * np.eye(2) - v["spread"], cn.PSD(2)),
    ],
    bounds={"height": (0, None)},
)
widths = np.sqrt(np.linalg.eigvalsh(result.x["spread"]))
print(f"{result.status}: centre {result.x['centre'].round(2)}, widths {widths.round(2)}")

_, ax = plt.subplots()
ax.pcolormesh(*grid.T, image.T, cmap="gray")
ax.contour(*grid.T, spot(result.x).T, 3, cmap="autumn")
ax.set(aspect="equal", title="The image, and the fitted spot's contours")
plt.show()
