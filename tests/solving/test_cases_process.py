"""The cases that concern the whole process: interrupts, threads, forks and memory."""

import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from samples import assert_solved, on_disc

import conewton as cn

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, signals and resource")

PRELUDE = """
import os, resource, signal, sys, threading
import numpy as np
import scipy.sparse as sp
import conewton as cn

def megabytes():
    # Linux's `ru_maxrss` starts from the parent's peak, which would hide ours.
    if sys.platform == "linux":
        return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

def dense_program(n):
    A = np.random.default_rng(0).standard_normal((2 * n, n))
    rows = cn.Affine(A, np.ones(2 * n), cn.Nonnegative(2 * n))
    return cn.Problem(cn.Linear(A.sum(axis=0)), constraints=[rows])
"""


def run(script):
    """The words that a script prints in a new interpreter; a deadlock fails by the timeout."""
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@posix
def test_ctrl_c_without_callbacks():
    # The profiler tells an interrupt that the core raised from one that waited for its end.
    assert run("""
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def watch(frame, event, function):
            if event.startswith("c_") and function.__qualname__ == "Solver.solve":
                print(event)
                if event == "c_call":
                    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()

        problem = dense_program(1500)
        try:
            sys.setprofile(watch)
            problem.solve(threads=1)
        except KeyboardInterrupt:
            sys.setprofile(None)
        print(dense_program(5).solve().status)
    """) == ["c_call", "c_exception", "optimal"]


@posix
def test_ctrl_c_with_callbacks():
    assert run("""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        problem, seen = cn.Problem(lambda x: np.cosh(x).sum(), [9.0, -7.0]), []

        def interrupt(record):
            seen.append(record.iteration)
            if record.iteration == 2:
                os.kill(os.getpid(), signal.SIGINT)

        try:
            problem.solve(callback=interrupt)
        except KeyboardInterrupt:
            print(seen[-1] <= 3)
        print(problem.solve().status)
    """) == ["True", "optimal"]


@pytest.mark.parametrize("as_data", [True, False])
def test_threads_agree_with_serial(as_data):
    def solve(k):
        objective = cn.Quadratic([[2.0]], [-2.0 * k]) if as_data else lambda x: (x - k) ** 2
        return cn.minimize(objective, [0.0], bounds=(None, 3))

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(solve, range(1, 9), timeout=60))
    for k, result in enumerate(results, 1):
        assert_solved(result, [min(k, 3)], 1e-5)
        assert np.array_equal(result.x, solve(k).x)


def test_a_solve_inside_a_callback():
    problem, inner = on_disc(), []
    outer = problem.solve(callback=lambda record: inner.append(problem.solve()))
    assert len(inner) == outer.nit + 1
    for result in (outer, *inner):
        assert_solved(result, [-1, -1])


@posix
def test_a_solve_in_a_forked_child():
    assert run("""
        problem = dense_program(400)
        print(problem.solve(threads=2).status, flush=True)
        if (child := os.fork()) == 0:
            signal.alarm(60)
            print(problem.solve(threads=2).status, flush=True)
            os._exit(0)
        print(os.waitpid(child, 0)[1])
    """) == ["optimal", "optimal", "0"]


LARGE_BLOCKS = {
    "psd": """
        identity = cn.svec(np.eye(300))
        rows = cn.Affine(-identity[:, None], cn.svec(2 * np.eye(300) + 1), cn.PSD(300))
        objective, best = cn.Linear([-1.0]), -2
    """,
    "second_order": """
        n = 100_000
        rows = cn.Affine(sp.eye(n + 1, n, -1), np.eye(1, n + 1)[0], cn.SecondOrder(n + 1))
        objective, best = cn.Linear(np.ones(n)), -np.sqrt(n)
    """,
}


@posix
@pytest.mark.parametrize("name", LARGE_BLOCKS)
def test_a_large_block_takes_megabytes(name):
    solve = """
        before = megabytes()
        result = cn.minimize(objective, constraints=[rows])
        print(result.status, result.fun / best, megabytes() - before)
    """
    status, ratio, megabytes = run(LARGE_BLOCKS[name] + solve)
    assert status == "optimal" and float(ratio) == pytest.approx(1, abs=1e-7)
    assert float(megabytes) < 200
