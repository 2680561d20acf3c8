"""Draw conewton's time on each problem against that of the fastest peer on it.

It reads the file that library.py and programs.py fill when given --csv.
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
from _common import peer

# For each set and problem, whether each solver solved it and the seconds charged.
Sets = dict[str, dict[str, dict[str, tuple[bool, float]]]]


def read(path: Path) -> Sets:
    sets: Sets = defaultdict(lambda: defaultdict(dict))
    for title, name, solver, solved, seconds in csv.reader(path.read_text().splitlines()):
        sets[title][name][solver] = solved == "1", float(seconds)
    return sets


def draw(sets: Sets, path: Path) -> None:
    figure = peer("matplotlib.figure").Figure(figsize=(8.5, 5.5), layout="constrained")
    axes = figure.subplots()
    for k, (title, problems) in enumerate(sets.items()):
        ours = np.array([runs.pop("conewton") for runs in problems.values()])
        best = np.array([min(runs.values(), key=lambda run: run[1]) for runs in problems.values()])
        peers = ", ".join(sorted({solver for runs in problems.values() for solver in runs}))
        both, style = ours[:, 0] * best[:, 0] > 0, dict(color=f"C{k}", markersize=4.5, linestyle="")
        axes.plot(best[both, 1], ours[both, 1], marker="o", label=f"{title}: {peers}", **style)
        axes.plot(best[~both, 1], ours[~both, 1], marker="x", **style)
    axes.plot([], [], "kx", markersize=4.5, label="a miss, drawn at the time limit")
    ends = np.array([5e-4, 1e2])
    for share, line, label in (1, "-", "equal"), (0.5, "--", "half"), (0.1, ":", "a tenth"):
        axes.plot(ends, share * ends, line, color="grey", linewidth=0.8, label=label, zorder=0)
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, aspect="equal")
    axes.set(xlabel="seconds of the fastest peer on the problem", ylabel="seconds of conewton")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", type=Path)
    parser.add_argument("picture", type=Path, help="a .png, .pdf or .svg")
    options = parser.parse_args()
    sets = read(options.csv)
    runs = [runs for problems in sets.values() for runs in problems.values()]
    if not runs or not all("conewton" in each and len(each) > 1 for each in runs):
        parser.error(f"each problem in {options.csv} must have conewton's outcome and a peer's")
    draw(sets, options.picture)


if __name__ == "__main__":
    main()
