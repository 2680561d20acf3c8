"""Solve every problem file in a folder with each solver, and judge the answers.

It takes what `conewton.read` does, and .mat files: Maros and Meszaros' QPs, with P, q, r, A, l and
u, and the SuiteSparse collection's LPs, with A, b, c, lo, hi and z0. Every solver gets the same
standard form, with bounds as rows, in a process of its own.

solved        the KKT error or certificate error is at most 1e-6, and any published answer is met
tight         at most 1e-9
false claims  a status of optimal, inaccurate, infeasible or unbounded, and not solved
seconds       the geometric mean, shifted by 0.01, in which a miss costs the whole time limit
"""

import argparse
import csv
import os
import resource
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from _common import peer, timed
from _conic import Program, ranges, stack
from _outcomes import Outcome, Table, isolated
from _solvers import SOLVERS, Answer, Request

import conewton as cn

SUFFIXES = ".mat", ".mps", ".qps", ".cbf", ".dat-s"
# A solve is ended when it passes this address space.
MEMORY_BYTES = 2**33


def load(path: Path) -> Program:
    if path.suffix.lower() == ".mat":
        file = scipy.io.loadmat(path)
        if "z0" in file:
            c, b, z0, *box = (
                np.ravel(file[key]).astype(float) for key in ("c", "b", "z0", "lo", "hi")
            )
            return stack(
                cn.Linear(c, z0[0]), ranges(file["A"], b, b) + ranges(sp.eye(len(c)), *box)
            )
        q, r, lower, upper = (np.ravel(file[key]).astype(float) for key in ("q", "r", "l", "u"))
        return stack(cn.Quadratic(file["P"], q, r[0]), ranges(file["A"], lower, upper))
    problem = cn.read(path)
    assert isinstance(problem.objective, cn.Quadratic)
    rows = [part for part in problem.constraints if isinstance(part, cn.Affine)]
    if problem.bounds is not None:
        rows += ranges(sp.eye(problem.n), *problem.bounds.T)
    return stack(problem.objective, rows, problem.maximize)


def judge(program: Program, answer: Answer, published: dict[str, str]) -> float:
    status, x, y, _ = answer
    verdict = status if status in ("infeasible", "unbounded") else "optimal"
    if verdict != (published.get("status") or verdict):
        return np.inf
    if verdict != "optimal":
        return program.certificate_error(status, y if status == "infeasible" else x)
    if published.get("objective"):
        target = float(published["objective"])
        slack = float(published.get("slack") or 1e-4 * (1 + abs(target)))
        if not abs(program.objective(x) - target) <= slack:
            return np.inf
    return program.kkt_error(x, y)


def attempt(solver: str, program: Program, request: Request, published: dict[str, str]) -> Outcome:
    """The body of a child process."""
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    with open(os.devnull, "w") as nowhere:  # SDPA prints whatever it is told
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
    call = SOLVERS[solver].prepare(program, request)
    with peer("threadpoolctl").threadpool_limits(request.threads):
        seconds, answer = timed(call)
    return Outcome(answer.status, judge(program, answer, published), answer.steps, seconds)


def measure(solver: str, program: Program, request: Request, published: dict[str, str]) -> Outcome:
    if not SOLVERS[solver].takes(program):
        return Outcome("not its kind")
    return isolated(partial(attempt, solver, program, request, published), request.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path)
    add("solvers", nargs="*", default=["conewton", "clarabel"], help=", ".join(SOLVERS))
    add("--only", nargs="+", metavar="NAME", help="file names, without suffixes")
    add(
        "--published",
        type=Path,
        metavar="CSV",
        help="known answers: the column name, and any of status, objective and slack, the "
        "distance allowed from the objective",
    )
    add("--tol", type=float, default=1e-10, help="asked of every solver (default: 1e-10)")
    add("--seconds", type=float, default=20, help="for each solve (default: 20)")
    add("--threads", type=int, default=1, help="(default: 1)")
    add("--csv", type=Path, metavar="FILE", help="add each outcome to it, for plot.py")
    options = parser.parse_args()

    if unknown := set(options.solvers) - set(SOLVERS):
        parser.error(f"no solver is called {unknown.pop()}; choose from {', '.join(SOLVERS)}")
    for module in "threadpoolctl", *(SOLVERS[solver].module for solver in options.solvers):
        peer(module)
    files = [
        (name, path)
        for path in sorted(options.folder.glob("*"))
        if (plain := Path(path.name.removesuffix(".gz"))).suffix.lower() in SUFFIXES
        if (name := plain.stem) in (options.only or [name])
    ]
    known = {}
    if options.published:
        known = {
            row["name"]: row for row in csv.DictReader(options.published.read_text().splitlines())
        }

    request = Request(options.tol, options.seconds, options.threads)
    table = Table(options.folder.name, options.seconds)
    for name, path in files:
        try:
            program = load(path)
        except (ValueError, ImportError) as error:
            print(f"{name:22} skipped: {error}", flush=True)
            continue
        for solver in dict.fromkeys(options.solvers):
            table.add(name, solver, measure(solver, program, request, known.get(name, {})))
    if not table.outcomes:
        parser.error(f"found no problem to solve in {options.folder} ({', '.join(SUFFIXES)})")
    table.summarize(options.csv)


if __name__ == "__main__":
    main()
