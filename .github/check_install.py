"""Solves the README's example and the circular experiment with the conewton that is installed."""

import csv
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

README = Path(__file__).parents[1] / "README.md"


def check_example(folder: str) -> None:
    """The example asserts its success, and a comment says what it prints."""
    example = re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[0]
    promised = re.findall(r"^print\(.*\)  # (.*)", example, re.MULTILINE)
    printed = subprocess.check_output([sys.executable, "-I", "-c", example], cwd=folder, text=True)
    print(printed, end="", flush=True)
    if printed.splitlines() != promised:
        sys.exit(f"the README's example should print {promised}")


def check_experiment(folder: str) -> None:
    """Only `auto` must solve every instance: the methods beside it are there to be compared."""
    command = Path(sysconfig.get_path("scripts"), "conewton")
    arguments = "experiment circular --size 1000 --csv runs.csv".split()
    subprocess.run([command, *arguments], cwd=folder, check=True)
    with Path(folder, "runs.csv").open(encoding="ascii") as file:
        statuses = {row["status"] for row in csv.DictReader(file) if row["method"] == "auto"}
    if statuses != {"optimal"}:
        sys.exit(f"the circular experiment's solves ended as {sorted(statuses)}")


if __name__ == "__main__":
    # Away from the checkout, so that its sources cannot stand in for the package.
    with tempfile.TemporaryDirectory() as scratch:
        check_example(scratch)
        check_experiment(scratch)
