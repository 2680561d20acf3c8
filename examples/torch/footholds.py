"""Learn the ground and its friction from where a robot chose to step, through the choice itself.

The robot wants to put its foot at a place and push with a force. It settles for the nearest pair
whose force lies in the friction cone there. The cone tilts with the ground, so the constraint is a
nonlinear function in a second-order cone. Needs `pip install ".[torch,plot]"`.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import conewton as cn
from conewton.torch import Layer

WAVES = np.array([1.0, 2.0, 3.0])


def departure(x, p):
    return 10 * (x["place"] - p["place"]) ** 2 + np.sum((x["force"] - p["force"]) ** 2)


def grip(x, p):
    """Friction times the force into the ground, and the two forces along it."""
    tilt = np.arctan(p["heights"] @ (WAVES * np.cos(WAVES * x["place"])))
    forward, sideways, up = x["force"]
    normal = up * np.cos(tilt) - forward * np.sin(tilt)
    return np.array([p["friction"] * normal, forward * np.cos(tilt) + up * np.sin(tilt), sideways])


choice = cn.Problem(
    departure,
    {"place": 0.0, "force": np.array([0.0, 0.0, 1.0])},
    jac="trace",
    constraints=[cn.Constraint(grip, cn.SecondOrder(3))],
    parameters={"place": 0.0, "force": np.ones(3), "heights": np.zeros(3), "friction": 1.0},
)
layer = Layer(choice)

torch.manual_seed(0)
wishes = {"place": 2 * torch.pi * torch.rand(128), "force": torch.randn(128, 3)}
wishes["force"][:, 2] = 1


def steps(ground):
    start = {"place": wishes["place"]}
    x = layer(parameters={**wishes, **ground}, x0=start, warm_start=layer.batch)
    return torch.column_stack([x["place"], x["force"]])


truth = {"heights": torch.tensor([0.3, -0.1, 0.05]), "friction": torch.tensor(0.4)}
seen = steps(truth) + 0.01 * torch.randn(128, 4)

learned = {"heights": torch.zeros(3), "friction": torch.tensor(0.9)}
optimiser = torch.optim.Adam([value.requires_grad_() for value in learned.values()], lr=0.03)
losses = []
for _ in range(120):
    loss = torch.nn.functional.mse_loss(steps(learned), seen)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
print(f"friction {learned['friction']:.3f}, where the truth is {truth['friction']:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
left.semilogy(losses)
left.set(xlabel="training step", ylabel="mean squared error")
places = np.linspace(0, 2 * np.pi, 200)
for ground, style, label in (truth, "k-", "true"), (learned, "C1--", "learned"):
    height = np.sin(np.outer(places, WAVES)) @ ground["heights"].detach().numpy()
    right.plot(places, height, style, label=f"{label}, friction {ground['friction']:.2f}")
right.set(xlabel="place", ylabel="height of the ground")
right.legend()
plt.show()
