"""Solves the README's example and the circular experiment with the conewton that is installed."""

import csv
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

README = Path(__file__).parents[1] / "README.md"


def output_of(folder: str, *command: str | Path) -> str:
    """Run away from the checkout, so that its sources cannot stand in for the package."""
    found = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True)
    print(found.stdout, end="")
    return found.stdout


def check_example(folder: str) -> None:
    """The example's last comment says what it prints."""
    example = re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[0]
    promised = example.rpartition("# ")[2].strip()
    if output_of(folder, sys.executable, "-I", "-c", example).strip() != promised:
        sys.exit(f"the README's example should print {promised!r}")


def check_experiment(folder: str) -> None:
    """Only `auto` must solve every instance: the methods beside it are there to be compared."""
    command = Path(sysconfig.get_path("scripts"), "conewton")
    output_of(folder, command, "experiment", "circular", "--size", "1000", "--csv", "runs.csv")
    with Path(folder, "runs.csv").open(encoding="ascii") as file:
        statuses = {row["status"] for row in csv.DictReader(file) if row["method"] == "auto"}
    if statuses != {"optimal"}:
        sys.exit(f"the circular experiment's solves ended as {sorted(statuses)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check_example(scratch)
        check_experiment(scratch)
