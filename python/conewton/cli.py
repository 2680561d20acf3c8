"""The `conewton` command."""

import argparse
import gc
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from ._command import ampl, interrupts, values
from ._command.conflicts import print_conflict
from ._command.interrupts import INTERRUPTED, tell
from ._core import __version__
from ._files import FORMATS, format_of, read_model, solution
from ._solving.result import Status

__all__ = ["main"]

_ERROR = 1
_NO_ANSWER = 7
# As shells report a death by SIGPIPE.
_CLOSED_PIPE = 141
_EXIT_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 3,
    Status.UNBOUNDED: 4,
    Status.INACCURATE: 5,
    Status.ITERATION_LIMIT: 6,
    Status.TIME_LIMIT: 6,
    Status.STOPPED: INTERRUPTED,
}
_EXIT_HELP = (
    "exit codes: 0 optimal, 1 error, 2 wrong usage, 3 infeasible, 4 unbounded, 5 inaccurate, "
    "6 limit reached, 7 no answer, 130 interrupted"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code."""
    if argv is None:
        interrupts.quit_on_second()
        # The process is ours, and searching the loaded modules for garbage would delay its end.
        gc.freeze()
    try:
        words = sys.argv[1:] if argv is None else argv
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            code = ampl.run(words) if ampl.is_meant(words) else _run(words)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # Otherwise Python complains when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except OSError as error:
        tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, ImportError, MemoryError) as error:
        tell(f"error: {str(error) or 'out of memory'}")
    return _ERROR


def _run(words: Sequence[str]) -> int:
    arguments = _parser(with_experiments="experiment" in words).parse_args(words)
    code: int = arguments.run(arguments)
    return code


def _parser(with_experiments: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="conewton",
        description="A semi-smooth Newton solver for conic programs.",
        epilog="As a solver for AMPL, Pyomo or JuMP: conewton STUB -AMPL [OPTION=VALUE ...]. "
        "conewton -= lists those options.",
    )
    parser.add_argument("--version", action="version", version=f"conewton {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    solve = commands.add_parser(
        "solve",
        help="solve a problem file",
        description="Solve an SDPA, CBF, MPS, QPS, LP or NL file, plain or packed.",
        epilog=_EXIT_HELP,
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("file", type=Path, metavar="FILE", help="its extension tells the format")
    add("--format", type=str.lower, choices=FORMATS, help="the format, if the name does not tell")
    add(
        "--json",
        nargs="?",
        const="-",
        metavar="OUTPUT",
        help="write the solution to this file; with - or no name, print it and nothing else",
    )
    add(
        "--tol",
        type=values.tolerance,
        help="the KKT error to reach (default: 1e-8)",
    )
    add(
        "--time-limit",
        type=values.seconds,
        metavar="SECONDS",
        help="the most time for the solve",
    )
    add(
        "--max-iter",
        type=values.count,
        metavar="N",
        help="the most iterations",
    )
    add(
        "--method",
        choices=("auto", "newton"),
        default="auto",
        help="newton is the semi-smooth Newton method alone (default: auto)",
    )
    add(
        "--threads",
        type=values.threads,
        metavar="N",
        help="the most threads (default: all cores on large problems)",
    )
    add("-q", "--quiet", action="store_true", help="print one line in place of the log")
    experiment = commands.add_parser("experiment", help="run an experiment of the paper")
    if with_experiments:
        from . import experiments  # They are slow to load.

        experiments.add_parsers(experiment.add_subparsers(metavar="NAME", required=True))
    return parser


def _solve(arguments: argparse.Namespace) -> int:
    printed = arguments.json == "-"
    output = None if arguments.json is None or printed else Path(arguments.json)
    if output is not None:
        # .dat is a common name for results too.
        if format_of(output) not in (None, "dat") or (
            output.exists() and output.samefile(arguments.file)
        ):
            raise ValueError(f"--json will not write to {output}, which names a problem file")
        solution.check_writable(output)
    model = read_model(arguments.file, arguments.format)
    start = time.perf_counter()
    problem = model.problem()
    with interrupts.deferred() as interrupted:
        result = problem.solve(
            method=arguments.method,
            tol=arguments.tol,
            max_iter=arguments.max_iter,
            time_limit=arguments.time_limit,
            threads=arguments.threads,
            callback=lambda _: interrupted.is_set(),
            verbose=not (arguments.quiet or printed),
        )
    seconds = time.perf_counter() - start
    if output is not None:
        solution.write(output, solution.as_json(model, result, seconds))
    if printed:
        sys.stdout.write(solution.as_json(model, result, seconds))
    elif arguments.quiet and result.certificate is not None:
        print(f"{result.status}: {result.message}")
    elif arguments.quiet:
        print(f"{result.status}: objective {result.fun:.10g}, error {result.error:.1e}")
    elif not interrupted.is_set():
        print_conflict(result, arguments.time_limit)
    return INTERRUPTED if interrupted.is_set() else _EXIT_CODES.get(result.status, _NO_ANSWER)
