"""Small problem files whose optima can be worked out on paper."""

import math

# Minimize x + 4 y + z / 2 with [[x, 1], [1, y]] PSD, z >= 1.5 and x <= 10: (2, 0.5, 1.5).
SDPA = """\
"A matrix block and a diagonal one
* and a second comment
3 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{+1.0, +4.0, 5.0e-01}
0 1 1 2 -1.0
0 2 1 1 1.5
0 2 2 2 -1.0e+01
1 1 1 1 1.0
1 2 2 2 -1.0
2 1 2 2 1.0
3 2 1 1 1.0
"""

# Maximize 7 - t - p + m - w - <[[2, 1], [1, 2]], X> in the scalars (t, u, p, q, r, m, w) and X.
# t >= |u| with u = 3; 2 p q >= r^2 with q = 1 and r = 2; m <= 0; trace X = 1; u - 5 <= 0; and
# [[w, 2], [2, 1]] PSD. So t = 3, p = 2, m = 0, w = 4, and the least eigenvalue is 1.
CBF = """\
# Every section that is read
VER
3

OBJSENSE
MAX

PSDVAR
1
2

VAR
7 4
Q 2
QR 3
L- 1
F 1

PSDCON
1
2

CON
5 2
L= 4
L- 1

OBJFCOORD
3
0 0 0 -2.0
0 1 0 -1.0
0 1 1 -2.0

OBJACOORD
4
0 -1.0
2 -1.0
5 1.0
6 -1.0e+00

OBJBCOORD
7.0e+00

FCOORD
2
3 0 0 0 1.0
3 0 1 1 1.0

ACOORD
4
0 1 1.0
1 3 1.0
2 4 1.0
4 1 1.0

BCOORD
5
0 -3.0
1 -1.0
2 -2.0
3 -1.0
4 -5.0

HCOORD
1
0 6 0 0 1.0

DCOORD
2
0 0 1 2.0
0 1 1 1.0
"""

# Maximize 3 x + 2 y - z / 2 + 11 with 2 <= x + y <= 4, z = x - 1, y >= 0.5 and x <= 3: (3, 1, 2).
MPS = """\
NAME          SAMPLE
* A comment
OBJSENSE
    MAX
ROWS
 N  PROFIT
 L  SUM
 E  LINK
 G  FLOOR
 N  UNUSED
COLUMNS
    X         PROFIT             3.0   SUM                1.0
    X         LINK               1.0   UNUSED             9.0
    Y         PROFIT             2.0   SUM                1.0
    Y         FLOOR              1.0
    Z         PROFIT            -0.5   LINK              -1.0
RHS
    RHS       PROFIT        -1.1e+01   SUM                4.0
    RHS       LINK               1.0   FLOOR          5.0e-01
RANGES
    RANGE     SUM                2.0
BOUNDS
 UP BOUND     X                  3.0
 FR BOUND     Z
ENDATA
"""

# Minimize x^2 + x y + y^2 - 30 x with x + y >= 25 and y free: (27.5, -2.5). The format is fixed,
# with spaces in names and no names for sets.
QPS = """\
NAME          SPACED NAMES
ROWS
 N  THE COST
 G  ROW  1
COLUMNS
    VAR X     THE COST      -3.0e+01   ROW  1             1.0
    VAR Y     ROW  1    1.0
RHS
              ROW  1         2.5e+01
BOUNDS
 MI           VAR Y
QUADOBJ
    VAR X     VAR X              2.0
    VAR X     VAR Y              1.0
    VAR Y     VAR Y              2.0
ENDATA
"""

# The first problem in SDPA's dense format.
DENSE = """\
3 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1, 4, 0.5}
{{{0, -1}, {-1, 0}}
 {1.5, -10}}
{{{1, 0}, {0, 0}} {0, -1}}
{{{0, 0}, {0, 1}} {0, 0}}
{{{0, 0}, {0, 0}} {1, 0}}
"""

# The MPS file's problem, with y^2 / 4 taken from the objective.
LP = """\
\\ A comment
Maximize
 profit: 3 x + 2 y - 0.5 z + 11 + [ - 0.5 y ^ 2 ] / 2
Subject To
 sum: x + y <= 4
 link: x - z = 1
 floor: y >= 0.5
Bounds
 x <= 3
 z free
End
"""

SAMPLES = {"dat-s": SDPA, "cbf": CBF, "mps": MPS, "qps": QPS}
OPTIMA = {
    "dat-s": (4.75, [2, 0.5, 1.5]),
    "cbf": (-3, [3, 3, 2, 1, 2, 0, 4, 0.5, -math.sqrt(0.5), 0.5]),
    "mps": (21, [3, 1, 2]),
    "qps": (-131.25, [27.5, -2.5]),
}


def saved(folder, extension, content=None):
    """The path of a new file that holds the text or bytes, by default the format's sample."""
    content = SAMPLES[extension] if content is None else content
    path = folder / f"problem.{extension}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
