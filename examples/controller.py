"""Calm three masses on springs, with a force on the first and sensors on the first and the last.

The gain K of least quadratic cost is found with a Lyapunov matrix P that proves the cost. The
inequality between them is bilinear.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

import conewton as cn

SPRINGS = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
A = np.block([[np.zeros((3, 3)), np.eye(3)], [-SPRINGS, -0.02 * SPRINGS]])
B, C = np.eye(6)[:, [3]], np.eye(6)[[0, 2, 3]]


def decrease(v):
    """Semidefinite if x'Px bounds the integral of x'x + u'u from every start x."""
    control = v["K"] @ C
    flow = v["P"] @ (A + B @ control)
    return -(flow + flow.T + np.eye(6) + control.T @ control)


# The masses come to rest even with no control, so K = 0 gives a strictly feasible start.
uncontrolled = solve_continuous_lyapunov(A.T, -np.eye(6))
result = cn.minimize(
    lambda v: np.trace(v["P"]),
    {"P": cn.Symmetric(2 * uncontrolled), "K": np.zeros((1, 3))},
    jac="trace",
    constraints=[cn.Constraint(decrease, cn.PSD(6))],
    cone={"P": cn.PSD(6)},
    bounds={"K": (-5, 5)},
)
K = result.x["K"]
print(f"{result.status}: K = {K.round(3)} cuts the cost from {uncontrolled.trace():.0f}", end=" ")
print(f"to {result.fun:.1f}")

times = np.linspace(0, 40, 200)
_, ax = plt.subplots()
for label, loop in ("no control", A), ("best gain", A + B @ K @ C):
    ax.plot(times, expm(times[:, None, None] * loop)[:, 2, 2], label=label)
ax.set(xlabel="time", ylabel="position of the last mass", title="Static output feedback")
ax.legend()
plt.show()
