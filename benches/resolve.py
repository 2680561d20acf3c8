"""Sequences of nearby problems: conewton's re-solves against Clarabel's and SCS's.

Every solver sets up once and then takes only the changed data. Clarabel has no warm start; SCS
and conewton start from the previous solution. Each is asked for the loosest tolerance at which
all its answers pass the same KKT test, so the times are at equal accuracy.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp
import scs
from numpy.typing import NDArray

import conewton as cn

Vector = NDArray[np.float64]
Answer = tuple[Vector, Vector, int]


@dataclass
class Sequence:
    """min x'Px/2 + c'x with Ax + b in zero x nonnegative x second-order, for each (c, b)."""

    P: sp.csc_matrix
    A: sp.csc_matrix
    zero: int
    nonnegative: int
    second_order: list[int]
    data: list[tuple[Vector, Vector]]

    def cone(self) -> cn.Product:
        blocks = map(cn.SecondOrder, self.second_order)
        return cn.Product(cn.Zero(self.zero), cn.Nonnegative(self.nonnegative), *blocks)

    def error(self, answers: list[Answer]) -> float:
        """The worst relative KKT error in the sequence."""
        cone, worst = self.cone(), 0.0
        for (c, b), (x, y, _) in zip(self.data, answers, strict=True):
            y, slack, gradient = cone.project_dual(y), self.A @ x + b, self.P @ x + c
            value = x @ (gradient + c) / 2
            worst = max(
                worst,
                np.abs(gradient - self.A.T @ y).max() / (1 + np.abs(gradient).max()),
                np.abs(slack - cone.project(slack)).max() / (1 + np.abs(b).max()),
                abs(x @ gradient + b @ y) / (1 + abs(value)),
            )
        return worst

    def changes(self) -> Iterator[dict[str, Vector]]:
        """For each problem, what differs from the one before."""
        for before, now in zip(self.data[:1] + self.data, self.data, strict=False):
            yield {
                key: new for key, old, new in zip("cb", before, now, strict=True) if new is not old
            }


def control(count: int, horizon: int = 30, bodies: int = 3) -> Sequence:
    """Closed-loop control of spring-coupled craft with limited thrust, in gusts.

    They follow a circling target that they can barely keep up with, so that thrust limits enter
    and leave the active set all along. Each problem starts from the state the last one led to.
    """
    rng, step, inputs = np.random.default_rng(0), 0.1, 3 * bodies
    springs = sp.kron(sp.diags([0.2, -0.4, 0.2], [-1, 0, 1], (bodies, bodies)), sp.eye(3))
    eye = sp.eye(inputs)
    motion = sp.bmat([[eye, step * eye], [step * springs, 0.98 * eye]])
    push = sp.vstack([step**2 / 2 * eye, step * eye])
    states = 2 * inputs
    dynamics = sp.hstack(
        [
            sp.kron(sp.eye(horizon, k=-1), motion) - sp.eye(horizon * states),
            sp.kron(sp.eye(horizon), push),
        ]
    )
    thrust = sp.kron(sp.eye(horizon * bodies), sp.eye(4, 3, k=-1))
    limits = sp.hstack([sp.csr_matrix((thrust.shape[0], horizon * states)), thrust])
    weights = np.r_[
        np.tile(np.repeat([10.0, 1.0], inputs), horizon), np.full(horizon * inputs, 0.5)
    ]
    A = sp.csc_matrix(sp.vstack([dynamics, limits]))
    A.eliminate_zeros()
    sequence = Sequence(
        sp.diags(weights).tocsc(), A, horizon * states, 0, [4] * (horizon * bodies), []
    )

    state, phases = np.r_[rng.normal(0, 1, inputs), np.zeros(inputs)], rng.uniform(0, 6, inputs)
    for now in range(count):
        times = step * (now + 1 + np.arange(horizon))[:, None]
        target = np.c_[1.5 * np.sin(times + phases), np.zeros((horizon, inputs))]
        c = -weights * np.r_[target.ravel(), np.zeros(horizon * inputs)]
        b = np.r_[
            motion @ state,
            np.zeros((horizon - 1) * states),
            np.tile([1.0, 0, 0, 0], horizon * bodies),
        ]
        sequence.data.append((c, b))
        plan = cn.minimize(
            cn.Quadratic(sequence.P, c), constraints=[cn.Affine(A, b, sequence.cone())]
        )
        state = plan.x[:states] + np.r_[np.zeros(inputs), rng.normal(0, 0.01, inputs)]
    return sequence


def frontier(count: int, assets: int = 500, factors: int = 20) -> Sequence:
    """A long-only factor model with capped holdings, as the taste for return grows 100-fold."""
    rng = np.random.default_rng(0)
    loadings = sp.random(factors, assets, 0.5, random_state=rng, data_rvs=rng.standard_normal)
    returns = rng.normal(0.05, 0.03, assets)
    P = sp.diags(np.r_[rng.uniform(0.02, 0.1, assets), np.full(factors, 0.02)]).tocsc()
    holdings = sp.eye(assets, assets + factors)
    budget = sp.csr_matrix(np.r_[np.ones(assets), np.zeros(factors)])
    A = sp.vstack([sp.hstack([loadings, -sp.eye(factors)]), budget, holdings, -holdings]).tocsc()
    b = np.r_[np.zeros(factors), -1.0, np.zeros(assets), np.full(assets, 0.05)]
    costs = [np.r_[-taste * returns, np.zeros(factors)] for taste in np.geomspace(0.01, 1, count)]
    return Sequence(P, A, factors + 1, 2 * assets, [], [(c, b) for c in costs])


def by_conewton(sequence: Sequence, tol: float) -> Iterator[Answer]:
    c, b = sequence.data[0]
    rows = cn.Affine(sequence.A, b, sequence.cone())
    problem, result = cn.Problem(cn.Quadratic(sequence.P, c), constraints=[rows]), None
    for change in sequence.changes():
        problem.update(**change)
        result = problem.solve(warm_start=result, tol=tol, threads=1)
        yield result.x, result.multipliers[0], result.nit


def by_clarabel(sequence: Sequence, tol: float) -> Iterator[Answer]:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    cones = [clarabel.ZeroConeT(sequence.zero), clarabel.NonnegativeConeT(sequence.nonnegative)]
    cones += map(clarabel.SecondOrderConeT, sequence.second_order)
    c, b = sequence.data[0]
    solver = clarabel.DefaultSolver(sp.triu(sequence.P).tocsc(), c, -sequence.A, b, cones, settings)
    for change in sequence.changes():
        if change:
            solver.update(**{{"c": "q"}.get(key, key): value for key, value in change.items()})
        solution = solver.solve()
        yield np.array(solution.x), np.array(solution.z), solution.iterations


def by_scs(sequence: Sequence, tol: float) -> Iterator[Answer]:
    c, b = sequence.data[0]
    data = {"P": sp.triu(sequence.P).tocsc(), "A": -sequence.A, "b": b, "c": c}
    cones = {"z": sequence.zero, "l": sequence.nonnegative, "q": sequence.second_order}
    solver = scs.SCS(data, cones, eps_abs=tol, eps_rel=tol, verbose=False)
    for change in sequence.changes():
        solver.update(**change)
        solution = solver.solve(warm_start=True)
        yield solution["x"], solution["y"], solution["info"]["iter"]


def measure(
    solve: Callable[[Sequence, float], Iterator[Answer]], sequence: Sequence, accuracy: float
) -> tuple[float, str]:
    """The best of three times at the loosest tolerance that is accurate enough, and a summary."""
    for tol in accuracy * np.logspace(1, -3, 5):
        answers = list(solve(sequence, tol))
        if (error := sequence.error(answers)) <= accuracy:
            break
    seconds = np.inf
    for _ in range(3):
        start = time.perf_counter()
        list(solve(sequence, tol))
        seconds = min(seconds, time.perf_counter() - start)
    steps = [answer[2] for answer in answers]
    counts = f"median {np.median(steps):.0f}, mean {np.mean(steps):.1f}"
    return seconds, f"tol {tol:.0e}  error {error:.1e}  steps: {counts}"


def main() -> None:
    families = {"control": control, "frontier": frontier}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=families)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--accuracy", type=float, default=1e-8)
    options = parser.parse_args()
    sequence, ours = families[options.family](options.count), None
    for name, solve in {"conewton": by_conewton, "clarabel": by_clarabel, "scs": by_scs}.items():
        seconds, summary = measure(solve, sequence, options.accuracy)
        ours = ours or seconds
        each = 1e3 * seconds / options.count
        print(f"{name:9} {each:7.3f} ms each  {seconds / ours:5.1f} times ours  {summary}")


if __name__ == "__main__":
    main()
