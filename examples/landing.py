"""Land a rocket on the least fuel, against drag, with a limit on its thrust and a glide slope.

The dynamics are nonlinear equalities, and every node has two cones. The flight's duration is an
unknown too.
"""

import matplotlib.pyplot as plt
import numpy as np

import conewton as cn

NODES, GRAVITY, DRAG, MOST_THRUST, SLOPE = 40, np.array([0.0, -1.0]), 0.15, 2.0, np.radians(55)
START = np.array([3.0, 4.0, 0.4, -1.0])  # position and velocity


def defects(v):
    """The trapezoidal rule's error in each interval."""
    state, velocity = v["state"], v["state"][:, 2:]
    speed = np.sqrt(np.sum(velocity**2, axis=1, keepdims=True) + 1e-4)
    rates = np.hstack([velocity, v["thrust"][:, 1:] + GRAVITY - DRAG * speed * velocity])
    return np.diff(state, axis=0) - v["time"] / (NODES - 1) * (rates[1:] + rates[:-1]) / 2


def fuel(v):
    return np.trapezoid(v["thrust"][:, 0], dx=v["time"] / (NODES - 1))


low, high = np.full((NODES, 4), -np.inf), np.full((NODES, 4), np.inf)
low[0] = high[0] = START
low[-1] = high[-1] = 0
# A row of "thrust" holds the engine's power, and then a force that is no larger.
hover = np.tile([1.5, 0.0, 1.0], (NODES, 1))
result = cn.minimize(
    fuel,
    {"state": np.linspace(START, np.zeros(4), NODES), "thrust": hover, "time": 5.0},
    jac="trace",
    constraints=[
        cn.Constraint(defects, cn.Zero(4 * (NODES - 1))),
        cn.Constraint(
            lambda v: v["state"][1:-1, [1, 0]], cn.Repeated(cn.Circular(2, SLOPE), NODES - 2)
        ),
    ],
    cone={"thrust": cn.Repeated(cn.SecondOrder(3), NODES)},
    bounds={"state": (low, high), "thrust": (None, MOST_THRUST), "time": (1, 20)},
)
state, thrust = result.x["state"], result.x["thrust"]
print(f"{result.status}: lands after {result.x['time']:.2f} on {result.fun:.3f} of fuel")

_, ax = plt.subplots()
ax.plot([-2, 0, 5], np.abs([-2, 0, 5]) / np.tan(SLOPE), "k:", label="glide slope")
ax.plot(*state[:, :2].T, ".-", label="path")
ax.quiver(*state[:, :2].T, *-thrust[:, 1:].T, color="C1", width=0.004, scale=25, label="exhaust")
ax.set(aspect="equal", xlabel="distance", ylabel="height", title="Landing on the least fuel")
ax.legend()
plt.show()
