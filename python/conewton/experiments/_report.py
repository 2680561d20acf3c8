"""What the experiments share: their options, and their tables, files and progress bars."""

import argparse
import contextlib
import csv
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from .._extras import require
from .._files.solution import check_writable

Row = TypeVar("Row", bound=tuple[Any, ...])


def whole(least: int, most: float = math.inf) -> Callable[[str], int]:
    """An option's type: a whole number in this range."""
    wanted = f"at least {least}" if most == math.inf else f"from {least} to {most}"

    def convert(text: str) -> int:
        if text.isdecimal() and least <= int(text) <= most:
            return int(text)
        raise argparse.ArgumentTypeError(f"must be a whole number, {wanted}, got {text!r}")

    return convert


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=whole(0), default=0, help="of the instances (default: 0)")


def add_outputs(parser: argparse.ArgumentParser, *, full: str, row: str) -> None:
    add = parser.add_argument
    add("--full", action="store_true", help=full)
    add("--csv", type=Path, metavar="FILE", help=f"write a row for each {row}")
    add("--plot", type=Path, metavar="FILE", help="draw a .png, .pdf or .svg (needs matplotlib)")


def new_figure(path: Path | None, size: tuple[float, float]) -> Any:
    """The figure for `path`, or None. Made first, so that no long run ends in a refusal."""
    if path is None:
        return None
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot must end in a format such as .png, .pdf or .svg, got {path}")
    check_writable(path)
    return figure


def save_figure(figure: Any, path: Path) -> None:
    figure.savefig(path, dpi=130)
    print(f"\nwrote {path}")


def collect(rows: Iterable[Row], total: int, fields: Sequence[str], path: Path | None) -> list[Row]:
    """Run an experiment under a progress bar. Each row is saved as it comes, in case of Ctrl-C."""
    from tqdm import tqdm

    kept = []
    with contextlib.ExitStack() as stack:
        writer = None
        if path is not None:
            file = stack.enter_context(path.open("w", buffering=1, newline="", encoding="ascii"))
            writer = csv.writer(file)
            writer.writerow(fields)
        for row in stack.enter_context(tqdm(rows, total=total, leave=False, disable=None)):
            kept.append(row)
            if writer is not None:
                writer.writerow(row)
    return kept


def grouped(rows: Sequence[Row], *fields: str) -> Iterator[tuple[tuple[Any, ...], list[Row]]]:
    """The rows that share these fields, each field's values in the order of their first use."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(getattr(row, field) for field in fields), []).append(row)
    orders = [dict.fromkeys(values) for values in zip(*groups, strict=True)]
    return ((key, groups[key]) for key in itertools.product(*orders) if key in groups)


def tally(words: Iterable[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common())


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}")
    for line in cells:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
