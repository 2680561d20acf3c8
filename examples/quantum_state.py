"""Estimate the state of two qubits from counts, by the greatest likelihood.

A density matrix is Hermitian and semidefinite, with trace 1.
"""

import matplotlib.pyplot as plt
import numpy as np

import conewton as cn

rng = np.random.default_rng(0)
entangled = np.array([1, 0, 0, 1j]) / np.sqrt(2)
truth = 0.9 * np.outer(entangled, entangled.conj()) + 0.1 * np.diag([0, 1, 0, 0])
# Twelve measurements in random bases, each repeated 400 times.
bases = np.linalg.qr(rng.standard_normal((12, 4, 4, 2)) @ [1, 1j]).Q


def chances(rho):
    return np.einsum("mio,ij,mjo->mo", bases.conj(), rho, bases).real


counts = rng.multinomial(400, chances(truth))
result = cn.minimize(
    lambda rho: -np.sum(counts * np.log(chances(rho))) / counts.sum(),
    cn.Hermitian(np.eye(4) / 4),
    jac="trace",
    constraints=[cn.Constraint(lambda rho: np.trace(rho) - 1, cn.Zero(1))],
    cone=cn.HermitianPSD(4),
)
rho = result.x
print(f"{result.status}: eigenvalues {np.linalg.eigvalsh(rho).round(3)}")

figure, axes = plt.subplots(2, 2, layout="constrained")
for row, (name, matrix) in zip(axes, {"truth": truth, "estimate": rho}.items(), strict=True):
    for ax, part in zip(row, ("real", "imag"), strict=True):
        image = ax.imshow(getattr(matrix, part), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
        ax.set(title=f"{name}, {part}", xticks=[], yticks=[])
figure.colorbar(image, ax=axes)
plt.show()
