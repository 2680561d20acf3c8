"""Coverage-guided fuzzing of the SDPA and CBF parsers. It needs atheris, and pytest leaves it out.

python tests/support/fuzz_readers.py cbf -max_total_time=120
"""

import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np
from file_samples import SAMPLES

from conewton._files import PARSERS, cbf, lines, model, sdpa, text

extension = sys.argv.pop(1)
# Small limits keep each run quick, and small chunks put their ends everywhere.
model.MAX_VARIABLES = model.MAX_ROWS = 2000
lines.CHUNK = 100
warnings.simplefilter("error")
WORDS = b"0 1 2 -1 -0 62 1.5 1e17 -1e18 1e300 -1e300 1e999 nan inf 1_0 1D0 = *INTEGER".split()
WORDS += [word.encode() for word in (*cbf.CONES, *cbf.UNSUPPORTED, *cbf.TABLES, *cbf.NOUNS)]


def parse(data):
    """Any bytes give a sound model, or a refusal that names a line of the file."""
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        try:
            data = text.plain(text.unpack(file))
        except text.Malformed:
            return
    try:
        found = PARSERS[extension](data)
    except text.Malformed as error:
        assert error.line is None or 1 <= error.line <= data.count(b"\n") + 1
        assert error.cause.isprintable() and len(error.cause) < 400
        return
    assert np.isfinite(found.objective.c).all()
    for constraint in found.constraints:
        constraint.A.check_format()
        assert constraint.A.shape == (constraint.cone.dim, len(found.objective.c))
        assert np.isfinite(constraint.A.data).all() and np.isfinite(constraint.b).all()


def mutate(data, max_size, seed):
    """Changed bytes seldom get past the syntax, so mostly change whole words and lines."""
    rng = random.Random(seed)
    if rng.random() < 0.25:
        return atheris.Mutate(data, max_size)
    pieces = re.split(rng.choice([rb"(\s+)", rb"(\n)", rb"(\n\n)"]), data)
    word = rng.choice([rng.choice(WORDS), rng.choice(pieces), b""])
    pieces[rng.randrange(0, len(pieces), 2)] = word
    return b"".join(pieces)[:max_size]


for module in (cbf, lines, model, sdpa, text):
    for owner in (module, *(item for item in vars(module).values() if isinstance(item, type))):
        for item in vars(owner).values():
            if hasattr(item, "__code__") and item.__module__ == module.__name__:
                atheris.instrument_func(item)

with tempfile.TemporaryDirectory() as corpus:
    Path(corpus, "sample").write_text(SAMPLES[extension])
    atheris.Setup([*sys.argv, corpus], parse, custom_mutator=mutate)
    atheris.Fuzz()
