"""The command on a tiny .nl file, as a whole process, against Python importing NumPy.

Pyomo and AMPL start the command for each solve, so this is the least that one costs.
"""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from _common import timed

REPEATS = 15
# Minimize exp(x) - 2 x.
HEADER = "g3 1 1 0\n1 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 1\n0 0\n0 0 0 0 0\n"
TINY = HEADER + "O0 0\no44\nv0\nb\n3\nG0 1\n0 -2\n"


def seconds(*arguments: str) -> float:
    line = [sys.executable, *arguments]
    return timed(lambda: subprocess.run(line, stdout=subprocess.DEVNULL, check=True))[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tiny.nl")
        path.write_text(TINY)
        lines = ("-c", "import numpy"), ("-m", "conewton", str(path), "-AMPL")
        times = [[seconds(*line) for line in lines] for _ in range(REPEATS)]
    numpy, command = map(statistics.median, zip(*times, strict=True))
    print(f"import numpy {numpy:.3f} s, conewton {command:.3f} s, ratio {command / numpy:.2f}")
