"""Running out of memory is an exception and never an abort, and solves give back what they take."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")

PRELUDE = """
import os, resource, signal
import numpy as np
import scipy.sparse as sp
import conewton as cn
from convex_samples import Program, circular_data, plant, scattered, solve_with_cone, symmetric
from samples import on_disc

rng = np.random.default_rng(0)

def megabytes(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0]) / 2**10

def leave(room):
    resource.setrlimit(resource.RLIMIT_AS, (int((megabytes("VmSize") + room) * 2**20), -1))

def chain(n):
    sums = sp.eye(n - 1, n, format="csr") + sp.eye(n - 1, n, 1)
    discs = cn.Constraint(
        lambda x: 1 - sums @ x**2,
        cn.Nonnegative(n - 1),
        jac=lambda x: sums @ sp.diags(-2 * x),
        hess=lambda x, y: sp.diags(-2 * (y @ sums)),
    )
    return cn.Problem(cn.Quadratic(sp.eye(n), -np.ones(n)), constraints=[discs])
"""


def run(script):
    """The lines that a script prints in a new interpreter."""
    # OpenBLAS ends the process when it lacks memory for its threads, and that is not under test.
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(script)],
        cwd=Path(__file__).parents[1] / "support",
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def megabytes_named(message):
    return float(re.search(r"needs about (\d+) MB", message)[1])


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_problem_too_large_for_any_machine(method):
    message, status = run(f"""
        n = 500_000
        rows = cn.Affine(sp.eye(n) + sp.eye(n, k=1), np.ones(n), cn.Zero(n))
        try:
            objective = cn.Quadratic(sp.eye(n), np.ones(n))
            cn.minimize(objective, constraints=[rows], method="{method}", back_end="dense")
        except MemoryError as error:
            print(error)
        print(on_disc().solve().status)
    """)
    assert megabytes_named(message) >= 8 * 500_000**2 / 2 / 1e6 and status == "optimal"


def test_a_problem_outlives_a_memory_error():
    message, status = run("""
        problem = chain(50_000)
        leave(10)
        try:
            problem.solve()
        except MemoryError as error:
            print(error)
        leave(2000)
        print(problem.solve(max_iter=1).status)
    """)
    assert 10 <= megabytes_named(message) < 1000 and status == "iteration_limit"


# Each call is tried in a fork of its own, under caps that rise until it has passed twice. The
# parent must run none of the core's kernels, or its forks would inherit their buffers.
SWEEP = """
data = circular_data(600, 0.5, rng)
filled = plant(scattered(500, 500, 6, rng), cn.Nonnegative(500), rng, sp.eye(500))
identity, A = cn.svec(np.eye(100)), scattered(10, 5050, 100, rng).T
inequality, trace = Program(None, identity @ A + 1, A, identity, cn.PSD(100)), identity[None]
G, M, v = symmetric(200, rng), rng.standard_normal((150, 150)), rng.standard_normal(20100)
nonlinear, short = chain(5000), {"max_iter": 1}
calls = {
    "circular": lambda: solve_with_cone(*data),
    "fill": lambda: filled.solve(**short),
    "inequality": lambda: inequality.solve(**short),
    "variable": lambda: solve_with_cone(None, v[:5050], trace, [-1.0], cn.PSD(100), **short),
    "correlation": lambda: cn.nearest_correlation(G, **short),
    "nonlinear": lambda: nonlinear.solve(**short),
    "newton": lambda: solve_with_cone(*data, method="newton", **short),
    "projection": lambda: cn.PSD(200).jacobian(v) @ v,
    "image": lambda: cn.Image(M, cn.SecondOrder(150)).project(v[:150]),
}

def attempt(call, room):
    if (child := os.fork()) == 0:
        signal.alarm(60)
        leave(room)
        try:
            call()
        except BaseException as error:
            os._exit(1 if isinstance(error, MemoryError) else 2)
        os._exit(0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return {0: "passed", 1: "refused"}.get(code, f"exit({code})-with-{room}-MB")

for name, call in calls.items():
    outcomes, room = [], 0
    while outcomes[-2:] != ["passed"] * 2 and room < 2000:
        outcomes.append(attempt(call, room))
        room += 1 + room // 3
    # Around here there is first room for a second thread.
    outcomes += [attempt(call, room) for room in (400, 460)]
    print(name, *outcomes)
"""


def test_no_cap_aborts_the_interpreter():
    outcomes = {name: rest for name, *rest in map(str.split, run(SWEEP))}
    assert len(outcomes) == 9 and all(tried[-1] == "passed" for tried in outcomes.values())
    ended = [f"{name}: {one}" for name, tried in outcomes.items() for one in tried if "exit" in one]
    assert not ended, "\n".join(ended)


def test_repeated_solves_leak_nothing():
    (growth,) = run("""
        program = plant(rng.standard_normal((6, 3)), cn.PSD(3), rng, np.eye(3))

        def fail(record):
            raise KeyError(np.ones(100))

        def rounds(count):
            for _ in range(count):
                program.solve(warm_start=program.solve())
                on_disc().solve(callback=lambda record: False)
                try:
                    on_disc().solve(callback=fail)
                except KeyError:
                    pass
            return megabytes("VmRSS")

        before = rounds(200)
        print(rounds(800) - before)
    """)
    assert float(growth) < 0.2  # 250 bytes a round


def test_a_new_problem_does_not_rely_on_an_old_probe():
    (outcome,) = run("""
        on_disc().solve()
        leave(2)
        try:
            on_disc()
            print("accepted")
        except MemoryError:
            print("refused")
    """)
    assert outcome == "refused"
