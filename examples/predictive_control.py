"""Steer a car along a figure of eight by nonlinear model predictive control, in plain NumPy.

The present state and the road ahead are parameters, so the functions are traced once. Each step
updates them and solves again from the last plan. The cost on changes of steering has a kink.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import conewton as cn

HORIZON, STEP, WHEELBASE, STEPS = 15, 0.1, 0.5, 140


def rates(state, control):
    heading, speed = state[2:]
    turning = speed * math.tan(control[1]) / WHEELBASE
    return np.array([speed * math.cos(heading), speed * math.sin(heading), turning, control[0]])


def advance(state, control):
    return state + STEP * rates(state + STEP / 2 * rates(state, control), control)


def defects(plan, p):
    gaps, state = np.zeros((HORIZON, 4)), p["state"]
    for k in range(HORIZON):
        gaps[k] = plan["states"][k] - advance(state, plan["controls"][k])
        state = plan["states"][k]
    return gaps


def cost(plan, p):
    misses, steering = plan["states"][:, :2] - p["road"], plan["controls"][:, 1]
    effort = 0.01 * np.sum(plan["controls"] ** 2) + 0.02 * np.abs(np.diff(steering)).sum()
    return np.sum(misses**2) + effort


angles = 0.045 * np.arange(STEPS + HORIZON + 1)
road = np.column_stack([4 * np.sin(angles), 2 * np.sin(2 * angles)])
path = [np.array([0.0, -0.6, 0.3, 1.5])]
problem = cn.Problem(
    cost,
    {"states": np.tile(path[0], (HORIZON, 1)), "controls": np.zeros((HORIZON, 2))},
    jac="trace",
    constraints=[cn.Constraint(defects, cn.Zero(4 * HORIZON))],
    bounds={"controls": (np.array([-2, -0.6]), np.array([2, 0.6]))},
    parameters={"state": path[0], "road": road[1 : HORIZON + 1]},
)
results, result, gusts = [], None, np.random.default_rng(0).normal(0, 0.005, (STEPS, 4))
for k in range(STEPS):
    problem.update(parameters={"state": path[-1], "road": road[k + 1 : k + HORIZON + 1]})
    results.append(result := problem.solve(warm_start=result))
    path.append(advance(path[-1], result.x["controls"][0]) + gusts[k])
milliseconds = 1000 * np.median([own.timings.total for own in results])
print(f"{sum(own.success for own in results)} of {STEPS} solved, in {milliseconds:.1f} ms each")

_, ax = plt.subplots()
ax.plot(*road.T, "k:", label="road")
ax.plot(*np.transpose(path)[:2], label="car")
ax.set(aspect="equal", title="Predictive control along a figure of eight")
ax.legend()
plt.show()
