"""Bilinear matrix inequalities whose objective does not bound the Lyapunov matrix."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import conewton as cn

jnp = pytest.importorskip("jax.numpy")


def test_output_feedback_of_least_peak_gain_does_not_crawl():
    A, mixed = np.random.default_rng(12).standard_normal((2, 6, 6)) / 2
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(6)
    B, E, C, H = mixed[:, :2], mixed[:, 2:4], mixed.T[4:], mixed[:2]

    def bounded_real(v):
        control, P = v["K"] @ C, v["P"]
        flow, side = P @ (A + B @ control), jnp.hstack([P @ E, H.T, control.T])
        return -jnp.block([[flow + flow.T, side], [side.T, -v["gain"] * np.eye(6)]])

    P = solve_continuous_lyapunov(A.T, -np.eye(6))
    gain = 2 * np.linalg.norm(np.c_[P @ E, H.T], 2) ** 2
    result = cn.minimize(
        lambda v: v["gain"],
        {"P": cn.Symmetric(P), "K": np.zeros((2, 2)), "gain": gain},
        jac="jax",
        constraints=cn.Constraint(bounded_real, cn.PSD(12)),
        cone={"P": cn.PSD(6)},
    )
    assert result.success and result.nit <= 150
    control, frequencies = result.x["K"] @ C, np.r_[0, np.geomspace(1e-2, 1e2, 2000)]
    states = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(6) - A - B @ control, E)
    peak = np.linalg.norm(np.vstack([H, control]) @ states, 2, (1, 2)).max()
    assert peak == pytest.approx(result.fun, rel=1e-3)
