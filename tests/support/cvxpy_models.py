"""Random CVXPY models, composed from the atoms, and their comparison with Clarabel.

`python tests/support/cvxpy_models.py FIRST LAST` compares the models of a range of seeds.
"""

import sys
import warnings

import cvxpy as cp
import numpy as np

from conewton.cvxpy import Conewton

# How far two values may differ, relatively. Both solvers aim at 1e-8, but a problem with no
# interior loses half of those digits.
AGREEMENT = 2e-4
# Beyond this, a solution is taken for one that is not attained, about which solvers may differ.
HUGE = 1e4


def symmetric(e):
    return cp.bmat([[e[0], e[1]], [e[1], e[2]]])


# Each takes an affine vector of three or more entries, and gives a convex scalar.
ATOMS = {
    "affine": cp.sum,
    "hinge": lambda e: cp.sum(cp.pos(1 - cp.multiply((-1.0) ** np.arange(e.size), e))),
    "quantile": lambda e: cp.sum(cp.maximum(0.3 * e, -0.7 * e)),
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "max": cp.max,
    "min": lambda e: -cp.min(e),
    "minimum": lambda e: -cp.sum(cp.minimum(e, 1)),
    "sum_largest": lambda e: cp.sum_largest(cp.abs(e), 2),
    "variation": cp.tv,
    "sum_squares": cp.sum_squares,
    "squared_hinge": lambda e: cp.sum(cp.square(cp.pos(e))),
    "huber": lambda e: cp.sum(cp.huber(e, 0.5)),
    "norm2": cp.norm,
    "norm3": lambda e: cp.pnorm(e, 3),
    "quad_over_lin": lambda e: cp.quad_over_lin(e[1:], e[0] + 2),
    "inv_pos": lambda e: cp.sum(cp.inv_pos(e + 2)),
    "sqrt": lambda e: -cp.sum(cp.sqrt(e + 2)),
    "geo_mean": lambda e: -cp.geo_mean(e + 2),
    "lambda_max": lambda e: cp.lambda_max(symmetric(e)),
    "nuclear": lambda e: cp.normNuc(symmetric(e)),
    "matrix_frac": lambda e: cp.matrix_frac(np.ones(2), symmetric(e) + 2 * np.eye(2)),
    "exp": lambda e: cp.sum(cp.exp(e)),
    "log": lambda e: -cp.sum(cp.log(e + 2)),
    "logistic": lambda e: cp.sum(cp.logistic(e)),
    "log_sum_exp": cp.log_sum_exp,
    "entropy": lambda e: -cp.sum(cp.entr(e + 2)),
    "kl_div": lambda e: cp.sum(cp.kl_div(e[1:] + 2, e[0] + 2)),
    "log_det": lambda e: -cp.log_det(symmetric(e) + 2 * np.eye(2)),
    "power": lambda e: cp.sum(cp.power(cp.abs(e), 1.7, approx=False)),
    "root": lambda e: -cp.sum(cp.power(e + 2, 0.3, approx=False)),
    "exact_norm": lambda e: cp.pnorm(e, 2.5, approx=False),
    "exact_geo_mean": lambda e: -cp.geo_mean(e[:3] + 2, [1, 2, 4], approx=False),
}


class RandomModel:
    """A problem whose variables are free, signed, bounded or bounded by parameters."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.parameters, self.atoms = [], []
        self.variables = [self.variable(rng.integers(1, 4)) for _ in range(rng.integers(1, 3))]
        cost = sum(rng.uniform(0.2, 2) * self.convex() for _ in range(rng.integers(1, 3)))
        rows = [self.constraint() for _ in range(rng.integers(0, 4))]
        objective = cp.Minimize(cost) if rng.random() < 0.7 else cp.Maximize(-cost)
        self.problem = cp.Problem(objective, rows)

    def constant(self, *shape):
        """Numbers or a parameter. Some entries are zero, which is where derived bounds go wrong."""
        value = self.rng.standard_normal(shape) * (self.rng.random(shape) < 0.8)
        if self.rng.random() < 0.7:
            return value
        self.parameters.append(cp.Parameter(shape, value=value))
        return self.parameters[-1]

    def variable(self, n):
        kind = self.rng.integers(6)
        if kind < 2:
            return cp.Variable(n)
        if kind == 2:
            return cp.Variable(n, **{self.rng.choice(["nonneg", "nonpos"]): True})
        if kind == 3:
            return cp.Variable(n, bounds=[self.constant(n) - 1, 5])
        low, high = self.rng.choice([-np.inf, -1, 0], n), self.rng.choice([0, 1.5, np.inf], n)
        return cp.Variable(n, bounds=[low, high])

    def affine(self, m):
        return sum(self.constant(m, x.size) @ x for x in self.variables) + self.constant(m)

    def convex(self):
        self.atoms.append(str(self.rng.choice(list(ATOMS))))
        return ATOMS[self.atoms[-1]](self.affine(self.rng.integers(3, 6)))

    def constraint(self):
        kind = self.rng.integers(6)
        if kind == 0:
            return self.affine(1) == 0
        if kind == 1:
            return self.affine(2) >= -1
        if kind == 2:
            return self.rng.standard_normal() * self.variables[0] <= 1 + self.constant()
        return self.convex() <= self.rng.uniform(1, 10)

    def move(self):
        """New values for the parameters: near the old ones, or far."""
        step = self.rng.choice([1e-3, 0.1, 1])
        for parameter in self.parameters:
            moved = parameter.value + step * self.rng.standard_normal(parameter.shape)
            parameter.value = moved * (self.rng.random(parameter.shape) > 0.2 * step)


def outcome(problem, solver):
    """The status, the value and the size of the solution."""
    try:
        problem.solve(solver=solver)
    except cp.SolverError as error:
        return str(error), np.nan, np.nan
    size = max(np.abs(0 if x.value is None else x.value).max() for x in problem.variables())
    return problem.status, problem.solution.opt_val, size


def disagreements(seed):
    """How our answers to a model and to its re-solves differ from Clarabel's firm ones."""
    model, found = RandomModel(seed), []
    # Its own copy, since a change of solver makes CVXPY forget the last solve.
    twin = cp.Problem(model.problem.objective, model.problem.constraints)
    for solve in range(3 if model.parameters else 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            status, value, size = outcome(twin, cp.CLARABEL)
            ours, our_value, _ = outcome(model.problem, Conewton())
        is_firm = status in ("optimal", "infeasible", "unbounded") and size < HUGE
        agrees = ours == status and np.isclose(our_value, value, rtol=AGREEMENT, atol=AGREEMENT)
        if is_firm and not agrees:
            found.append(f"{seed}.{solve} {model.atoms}: {ours} {our_value}, not {status} {value}")
        model.move()
    return found


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for line in disagreements(seed):
            print(line, flush=True)
