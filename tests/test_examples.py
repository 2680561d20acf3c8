"""Each script in examples/ runs, draws, and finds what it says it does."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

FOLDER = Path(__file__).parents[1] / "examples"


def landing(found):
    power, force = found["thrust"][:, 0], np.linalg.norm(found["thrust"][:, 1:], axis=1)
    # The least fuel is spent by coasting, and burning at full power.
    return np.allclose(power, force, atol=1e-5) and power.min() < 1e-5 and power.max() > 1.999


def controller(found):
    control = found["K"] @ found["C"]
    loop = found["A"] + found["B"] @ control
    cost = solve_continuous_lyapunov(loop.T, -np.eye(6) - control.T @ control).trace()
    return np.isclose(found["result"].fun, cost) and cost < found["uncontrolled"].trace() / 5


def predictive_control(found):
    misses = np.array(found["path"])[40:, :2] - found["road"][40 : len(found["path"])]
    return all(own.success for own in found["results"]) and abs(misses).max() < 0.15


def quantum_state(found):
    values = np.linalg.eigvalsh(found["rho"])
    is_state = values[0] > -1e-8 and np.isclose(values.sum(), 1)
    return is_state and abs(found["rho"] - found["truth"]).max() < 0.05


def constrained_fit(found):
    is_near = np.allclose(found["result"].x["centre"], found["truth"]["centre"], atol=0.15)
    return is_near and 0.3 - 1e-6 <= found["widths"][0] and found["widths"][1] <= 1 + 1e-6


@pytest.mark.filterwarnings("error::RuntimeWarning")  # such as that of a function left untraced
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, monkeypatch):
    drawn = []
    monkeypatch.setattr(plt, "show", lambda: drawn.append(plt.gcf().canvas.draw()))
    found = runpy.run_path(str(path), run_name="__main__")
    plt.close("all")
    assert drawn and found["result"].success and globals()[path.stem](found)
