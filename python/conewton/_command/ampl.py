"""AMPL's solver protocol, which Pyomo and JuMP also speak: read stub.nl, and write stub.sol."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._core import __version__
from .._files import read_model, sol, solution
from . import interrupts, values
from .conflicts import print_conflict

FLAGS = ("-AMPL", "-s", "-v", "-=")
VARIABLE = "conewton_options"
# Ipopt prints a line an iteration from this level, which is also its default.
LOG_LEVEL = 5
# A name, and its value after = or blanks. There is none if the next word has its own =.
SETTING = re.compile(
    r"""([^\s=]+)(?:\s*=)?(?:(?:(?<==)|\s+(?![^\s="']+\s*=))("[^"]*"|'[^']*'|\S+))?"""
)


class Option(NamedTuple):
    setting: str
    convert: Callable[[str], Any]
    meaning: str


OPTIONS = {
    "tol": Option("tol", values.tolerance, "the KKT error to reach (1e-8)"),
    "max_iter": Option("max_iter", values.count, "the most iterations"),
    "time_limit": Option("time_limit", values.seconds, "the most seconds, by the clock"),
    "max_cpu_time": Option("time_limit", values.seconds, "the same as time_limit"),
    "max_wall_time": Option("time_limit", values.seconds, "the same as time_limit"),
    "print_level": Option("print_level", values.count, "0 is silent; from 5, print the log (5)"),
    "threads": Option("threads", values.threads, "the most threads (all, on large problems)"),
    "method": Option("method", values.one_of("auto", "newton"), "auto, or newton alone (auto)"),
    "warm_start_init_point": Option(
        "warm", values.one_of("yes", "no"), "start from the file's multipliers, if any (yes)"
    ),
    "wantsol": Option("wantsol", values.count, "if odd, write stub.sol even without -AMPL"),
}


def is_meant(argv: Sequence[str]) -> bool:
    """Whether these are the arguments of an AMPL solver."""
    return bool(argv) and ("-AMPL" in argv or argv[0] in FLAGS or argv[0].endswith(".nl"))


def run(argv: Sequence[str]) -> int:
    """The exit code is 0 whenever there is a result, whatever it says."""
    stub, *words = [word for word in argv if word not in FLAGS] or [""]
    if "-v" in argv:
        print(f"conewton {__version__}")
    if "-=" in argv:
        print(*(f"{name:22} {option.meaning}" for name, option in OPTIONS.items()), sep="\n")
    if not stub:
        if "-v" in argv or "-=" in argv:
            return 0
        raise ValueError("the name of an .nl file is missing")
    settings, unknown = _settings(os.environ.get(VARIABLE, ""), words)
    notes = [f"these options are unknown and were ignored: {', '.join(unknown)}"] * bool(unknown)
    for note in notes:
        warnings.warn(note, stacklevel=1)
    stub = stub if os.path.isfile(f"{stub}.nl") else stub.removesuffix(".nl")
    writes = settings.pop("wantsol", 0) % 2 or "-AMPL" in argv or "-s" in argv
    output, level = Path(f"{stub}.sol"), settings.pop("print_level", LOG_LEVEL)

    model = read_model(f"{stub}.nl")
    if writes:
        solution.check_writable(output)
    if settings.pop("warm", "yes") == "no":
        model = model._replace(guess=None)
    problem = model.problem()
    with interrupts.deferred() as interrupted:
        result = problem.solve(
            callback=lambda _: interrupted.is_set(), verbose=level >= LOG_LEVEL, **settings
        )
    message = f"conewton {__version__}: {result.status}; {result.message}"
    if writes:
        solution.write(output, sol.as_text(model, result, [message, *notes]))
    if level >= LOG_LEVEL:
        print_conflict(result, settings.get("time_limit"))
    if 0 < level < LOG_LEVEL:
        print(f"{message}; objective {result.fun:.10g}")
    return 0


def _settings(variable: str, words: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The options as settings, and the names that are unknown. The command line counts last."""
    # The shell has removed the quotes around a value with blanks.
    line = " ".join(re.sub(r'^([^\s=]+=)([^"=]*\s[^"=]*)$', r'\1"\2"', word) for word in words)
    settings: dict[str, Any] = {}
    unknown: dict[str, None] = {}
    for name, text in [*SETTING.findall(variable), *SETTING.findall(line)]:
        if (option := OPTIONS.get(name.lower())) is None:
            unknown[name] = None
            continue
        try:
            settings[option.setting] = option.convert(text.strip("\"'"))
        except values.Refused as error:
            raise ValueError(f"option {name} {error}") from None
    return settings, list(unknown)
