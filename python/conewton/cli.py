"""The `conewton` command."""

import argparse
import contextlib
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from . import experiments
from ._core import __version__
from ._files import parser_for, read_model, solution
from ._solving.result import Status

__all__ = ["main"]

_ERROR = 1
_NO_ANSWER = 7
# As shells report a death by SIGINT and by SIGPIPE.
_INTERRUPTED = 130
_CLOSED_PIPE = 141
_EXIT_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 3,
    Status.UNBOUNDED: 4,
    Status.INACCURATE: 5,
    Status.ITERATION_LIMIT: 6,
    Status.TIME_LIMIT: 6,
    Status.STOPPED: _INTERRUPTED,
}
_EXIT_HELP = (
    "exit codes: 0 optimal, 1 error, 2 wrong usage, 3 infeasible, 4 unbounded, 5 inaccurate, "
    "6 limit reached, 7 no answer, 130 interrupted"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code."""
    try:
        arguments = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            code: int = arguments.run(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # Otherwise Python complains when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, ImportError, MemoryError) as error:
        _tell(f"error: {str(error) or 'out of memory'}")
    return _ERROR


def _tell(message: str) -> None:
    print(f"conewton: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="conewton", description="A semi-smooth Newton solver for conic programs."
    )
    parser.add_argument("--version", action="version", version=f"conewton {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    solve = commands.add_parser(
        "solve",
        help="solve a problem file",
        description="Solve an SDPA, CBF, MPS or QPS file, plain or gzipped.",
        epilog=_EXIT_HELP,
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("file", type=Path, metavar="FILE", help="a .dat-s, .cbf, .mps or .qps file")
    add(
        "--json",
        nargs="?",
        const="-",
        metavar="OUTPUT",
        help="write the solution to this file; with - or no name, print it and nothing else",
    )
    add(
        "--tol",
        type=_checked(float, lambda tol: 0 < tol < math.inf, "a positive number"),
        help="the KKT error to reach (default: 1e-8)",
    )
    add(
        "--time-limit",
        type=_checked(float, lambda seconds: seconds >= 0, "a number, at least 0"),
        metavar="SECONDS",
        help="the most time for the solve",
    )
    add(
        "--max-iter",
        type=_checked(int, lambda count: count >= 0, "a whole number, at least 0"),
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
        type=_checked(int, lambda count: count >= 1, "a whole number, at least 1"),
        metavar="N",
        help="the most threads (default: all cores on large problems)",
    )
    add("-q", "--quiet", action="store_true", help="print one line in place of the log")
    experiment = commands.add_parser("experiment", help="run an experiment of the paper")
    experiments.add_parsers(experiment.add_subparsers(metavar="NAME", required=True))
    return parser


def _checked(kind: type, holds: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    """An option's type, so that a wrong value is refused before a large file is read."""

    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if holds(value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"must be {expected}, got {text!r}")

    return convert


def _solve(arguments: argparse.Namespace) -> int:
    printed = arguments.json == "-"
    output = None if arguments.json is None or printed else Path(arguments.json)
    if output is not None:
        if parser_for(output) or (output.exists() and output.samefile(arguments.file)):
            raise ValueError(f"--json will not write to {output}, which names a problem file")
        solution.check_writable(output)
    model = read_model(arguments.file)
    start = time.perf_counter()
    problem = model.problem()
    with _deferred_interrupt() as interrupted:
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
    return _INTERRUPTED if interrupted.is_set() else _EXIT_CODES.get(result.status, _NO_ANSWER)


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the best point is kept. A second one raises."""
    interrupted = threading.Event()
    usual = signal.default_int_handler

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, usual)
        interrupted.set()
        _tell("stopping after this iteration; press Ctrl-C again to quit at once")

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not usual:
        yield interrupted
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, usual)
