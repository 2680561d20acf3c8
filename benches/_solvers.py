"""Each conic solver behind one call.

`prepare` converts a program to the solver's layout, which is not timed, and returns the call that
sets up and solves, which is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from _common import Array, peer
from _conic import Program, unfolding

import conewton as cn


class Request(NamedTuple):
    tol: float
    seconds: float
    threads: int


class Answer(NamedTuple):
    """The certificate of "unbounded" is x, and that of "infeasible" is y."""

    status: str
    x: Array
    y: Array
    steps: int


Call = Callable[[], Answer]


def _conewton(program: Program, request: Request) -> Call:
    def call() -> Answer:
        blocks = [*map(cn.SecondOrder, program.second_order), *map(cn.PSD, program.psd)]
        blocks += [cn.Exponential(program.exponential)] if program.exponential else []
        blocks += [cn.Power(program.power)] if program.power else []
        cone = cn.Product(cn.Zero(program.zero), cn.Nonnegative(program.nonnegative), *blocks)
        result = cn.minimize(
            cn.Quadratic(program.P, program.c, program.constant),
            constraints=[cn.Affine(program.A, program.b, cone)],
            tol=request.tol,
            time_limit=request.seconds,
            threads=request.threads,
        )
        answer = Answer(str(result.status), result.x, result.multipliers[0], result.nit)
        if result.certificate is None:
            return answer
        proof = np.ravel(result.certificate)
        return (
            answer._replace(y=proof) if result.status == "infeasible" else answer._replace(x=proof)
        )

    return call


def _clarabel(program: Program, request: Request) -> Call:
    clarabel = peer("clarabel")
    settings = clarabel.DefaultSettings()
    for name in "tol_gap_abs", "tol_gap_rel", "tol_feas":
        setattr(settings, name, request.tol)
    settings.time_limit, settings.max_threads = request.seconds, request.threads
    settings.verbose = False
    data = sp.triu(program.P, format="csc"), program.c, -program.A.tocsc(), program.b
    claims = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}

    def call() -> Answer:
        cones = [
            clarabel.ZeroConeT(program.zero),
            clarabel.NonnegativeConeT(program.nonnegative),
            *map(clarabel.SecondOrderConeT, program.second_order),
            *map(clarabel.PSDTriangleConeT, program.psd),
            *[clarabel.ExponentialConeT()] * program.exponential,
            *map(clarabel.PowerConeT, program.power),
        ]
        found = clarabel.DefaultSolver(*data, cones, settings).solve()
        status = claims.get(str(found.status), str(found.status))
        return Answer(status, np.asarray(found.x), np.asarray(found.z), found.iterations)

    return call


def _piqp(program: Program, request: Request) -> Call:
    piqp, split = peer("piqp"), program.zero
    equalities = program.A[:split].tocsc(), -program.b[:split]
    ranges = -program.A[split:].tocsc(), np.full(program.nonnegative, -np.inf), program.b[split:]

    def call() -> Answer:
        solver = piqp.SparseSolver()
        for name in "abs", "rel", "duality_gap_abs", "duality_gap_rel":
            setattr(solver.settings, f"eps_{name}", request.tol)
        solver.setup(program.P, program.c, *equalities, *ranges)
        # PIQP gives no certificates, so only success counts as a claim.
        code, found = solver.solve(), solver.result
        status = "optimal" if code == piqp.PIQP_SOLVED else code.name
        return Answer(status, found.x.copy(), np.r_[-found.y, found.z_u], found.info.iter)

    return call


def _highs(program: Program, request: Request) -> Call:
    """Its presolve and interior-point method, with crossover only if it wants one."""
    highspy, by_rows, n = peer("highspy"), program.A.tocsr(), len(program.c)
    ceilings = np.where(np.arange(len(program.b)) < program.zero, -program.b, np.inf)
    rows = len(ceilings), -program.b, ceilings, by_rows.nnz, by_rows.indptr[:-1], by_rows.indices
    settings = dict(output_flag=False, solver="ipm", run_crossover="choose")
    settings |= dict(ipm_optimality_tolerance=request.tol, threads=request.threads)

    def call() -> Answer:
        solver = highspy.Highs()
        for setting in (settings | dict(time_limit=float(request.seconds))).items():
            solver.setOptionValue(*setting)
        solver.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
        solver.changeColsCost(n, np.arange(n, dtype=np.int32), program.c)
        solver.addRows(*rows, by_rows.data)
        solver.run()
        # It is not asked for certificates, so only success counts as a claim.
        code, found = solver.getModelStatus(), solver.getSolution()
        status = "optimal" if code == highspy.HighsModelStatus.kOptimal else code.name
        x, y = np.array(found.col_value), np.array(found.row_dual)
        return Answer(status, x, y, solver.getInfo().ipm_iteration_count)

    return call


def _scs(program: Program, request: Request) -> Call:
    scs, places = peer("scs"), np.arange(len(program.b))
    for rows, order in program.blocks():
        if order:  # SCS lists the lower triangle by columns
            places[rows] = rows.start + np.argsort(np.tril_indices(order)[1], kind="stable")
    data = {"A": -program.A[places].tocsc(), "b": program.b[places], "c": program.c}
    data["P"] = sp.triu(program.P, format="csc")
    cone = dict(z=program.zero, l=program.nonnegative, q=program.second_order, s=program.psd)
    cone |= dict(ep=program.exponential, p=program.power)
    settings = dict(eps_abs=request.tol, eps_rel=request.tol, time_limit_secs=request.seconds)

    def call() -> Answer:
        found = scs.SCS(data, cone, verbose=False, **settings).solve()
        y, info = np.empty(len(places)), found["info"]
        y[places] = found["y"]
        status = "optimal" if info["status"] == "solved" else info["status"]
        return Answer(status, found["x"], y, info["iter"])

    return call


def _sdpa(program: Program, request: Request) -> Call:
    """SDPA's Python interface takes the dual: min b'y with A'y = c, over whole matrices."""
    sdpap = peer("sdpap")
    whole = sp.block_diag([sp.eye(program.nonnegative), *map(unfolding, program.psd)], "csr")
    data = sp.csc_matrix((whole @ program.A).T), program.c, whole @ program.b
    settings = dict(epsilonStar=request.tol, epsilonDash=request.tol, numThreads=request.threads)

    def call() -> Answer:
        cone = sdpap.SymCone(l=program.nonnegative, s=tuple(program.psd))
        equalities = sdpap.SymCone(f=len(program.c))
        y, x, *_, info = sdpap.solve(*data, cone, equalities, {**settings, "print": "no"})
        status = "optimal" if info["phasevalue"] == "pdOPT" else info["phasevalue"]
        return Answer(status, -x.toarray()[:, 0], whole.T @ y.toarray()[:, 0], info["iteration"])

    return call


def _is_polyhedral(program: Program) -> bool:
    return program.zero + program.nonnegative == len(program.b)


def _suits_sdpa(program: Program) -> bool:
    others = program.zero, program.second_order, program.exponential, program.power
    return not (any(others) or program.P.nnz)


class Solver(NamedTuple):
    module: str
    prepare: Callable[[Program, Request], Call]
    takes: Callable[[Program], bool] = lambda program: True


SOLVERS = {
    "conewton": Solver("conewton", _conewton),
    "clarabel": Solver("clarabel", _clarabel),
    "piqp": Solver("piqp", _piqp, _is_polyhedral),
    "highs": Solver("highspy", _highs, lambda p: _is_polyhedral(p) and not p.P.nnz),
    "scs": Solver("scs", _scs),
    "sdpa": Solver("sdpap", _sdpa, _suits_sdpa),
}
