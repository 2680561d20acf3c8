"""One function's trace: made, checked against the function, and made again on another branch."""

from __future__ import annotations

import traceback
from typing import Any

import numpy as np

from .. import _core
from .._derivatives.callbacks import Callbacks
from .._derivatives.stopwatch import compiling
from .._statement.arrays import Array
from .._statement.checked_problem import Bounds
from .._statement.misreadings import OWN_FOLDER, warn
from .._statement.parameters import Held, WithParameters
from .checks import fault
from .copies import Copier
from .reach import fingerprint, is_library_file
from .symbols import Symbols, raw, running, symbols

# A line search goes back and forth among a few branches.
KEPT_BRANCHES = 4
# Checks at two values of the parameters show that the trace follows them.
CHECKS = 2


class Untraceable(RuntimeError):
    """Why a function cannot be traced, and its `Trace`."""

    def __str__(self) -> str:
        return f"a branch cannot be traced: {self.args[0]}"


class Trace:
    """Gives a function's callbacks the core's graph, or leaves them to differences."""

    def __init__(
        self, callbacks: Callbacks, held: Held | None, x: Array, box: Bounds | None
    ) -> None:
        self.callbacks, self.held = callbacks, held
        own = callbacks.fun
        self.function = own.function if isinstance(own, WithParameters) else own
        # The last one used comes first. There are none once tracing has been given up.
        self.recordings: list[_core.Recording] = []
        # The one that the core evaluates by itself, if any.
        self.given: _core.Recording | None = None
        # Whether it was made again in this solve. That is tried once.
        self.is_renewed = False
        self.renew(x, box)

    def renew(self, x: Array, box: Bounds | None) -> None:
        """Trace at x. Errors that the real function raises there are the user's own."""
        expected = self.callbacks.value(x.copy())
        try:
            with compiling():
                self.recordings = [first := self._recorded(x)]
                if why := fault(self.callbacks, self, x, box, expected):
                    raise Untraceable(why)
        except Untraceable as error:
            return self.give_up(error.args[0])
        self.has_hessian, self.checked = first.has_hessian, set[bytes]()
        self.marks = None if self.held is None or first.has_branches else fingerprint(self.function)
        # Kinks become cones only within one branch, so that one is tried first.
        self._hand_over(first if not first.has_branches or first.has_kinks else None)

    def _hand_over(self, given: _core.Recording | None) -> None:
        self.given, self.callbacks.native = given, given and given.function().native()
        self.callbacks.pieces = self if self.recordings and given is None else None

    def give_up(self, why: str) -> None:
        self.recordings = []
        self._hand_over(None)
        message = (
            f'jac="trace" cannot trace {self.callbacks.name}: {why}. It gets finite '
            'differences; give it jac="differences" if that is what you want'
        )
        warn(message, RuntimeWarning)

    def _recorded(self, x: Array) -> _core.Recording:
        """A library may refuse our arrays in place of the user's, so a second run spares those."""
        first: Exception | None = None
        for arrays in True, False:
            try:
                return self._run(x, Copier(arrays).copy(self.function))
            except Exception as error:
                first = first or error
                if isinstance(error, _core.TraceError | MemoryError):
                    break
        assert first is not None
        raise Untraceable(_described(first), self) from first

    def _run(self, x: Array, function: Any) -> _core.Recording:
        recorder = _core.Recorder(x, np.empty(0) if self.held is None else self.held.vector)
        inputs, outer = Symbols(recorder.inputs()), running.recorder
        running.recorder = recorder
        try:
            rest = () if self.held is None else (self.held.structure.fold(inputs[len(x) :]),)
            with np.errstate(all="ignore"):
                rows = self.callbacks.traced_rows(symbols(function(inputs[: len(x)], *rest)))
            return recorder.finish(np.ravel(raw(rows)))
        finally:
            running.recorder = outer

    def at(self, x: Array) -> _core.Recording:
        """The recording of the branches that are taken at x."""
        for k, recording in enumerate(self.recordings):
            if recording.holds(x):
                self.recordings.insert(0, self.recordings.pop(k))
                return recording
        with compiling():
            self.recordings = [self._recorded(x), *self.recordings[: KEPT_BRANCHES - 1]]
        return self.recordings[0]

    def set_parameters(self, x: Array, box: Bounds | None) -> bool:
        """Whether the core's function stays the same, as it does unless a parameter branches."""
        assert self.held is not None
        for recording in self.recordings if self.given is None else [self.given, *self.recordings]:
            recording.set_parameters(self.held.vector)
        if self.given is None or self.given.holds(x):
            return True
        self.renew(x, box)
        return False

    def confirm(self, x: Array, box: Bounds | None, is_local: bool) -> bool:
        """Whether a solve that ended at x stands. If not, the core's function has been replaced.

        A status that `is_local` says nothing of the points far from x.
        """
        if (given := self.given) is not None and given.has_branches:
            if not (is_local and given.holds(x) and given.beside(x) is None):
                self._hand_over(None)
                return False
        if not self.recordings or not np.isfinite(x).all() or self._is_trusted():
            return True
        try:
            with np.errstate(all="ignore"):
                expected = self.callbacks.value(x.copy())
        except (ArithmeticError, ValueError):
            if np.isfinite(self.value(x)).all():
                raise
            return True
        if given is not None:
            self.recordings = [given]
        if not (why := fault(self.callbacks, self, x, box, expected)):
            if self.held is not None and len(self.checked) < CHECKS:
                self.checked.add(self.held.vector.tobytes())
            return True
        if self.is_renewed:
            self.give_up(f"where the solve ended, {why}")
        else:
            self.is_renewed = True
            self.renew(x, box)
        return False

    def _is_trusted(self) -> bool:
        """Calling the function can cost more than a re-solve. That is spared once the trace has
        been checked at other parameters too, while nothing that the function reads has changed."""
        is_checked = len(self.checked) >= CHECKS and self.marks is not None
        return is_checked and self.marks == fingerprint(self.function)

    def value(self, x: Array) -> Array:
        return self.at(x).function().value(x)

    def smooth_at(self, x: Array) -> _core.Recording:
        """On the edge between branches, the branch taken may hold nowhere else."""
        beside = self.at(x).beside(x)
        return self.at(x if beside is None else beside)

    def jacobian(self, x: Array) -> _core.CompressedRows:
        return self.smooth_at(x).function().jacobian(x)

    def hessian(self, x: Array, weights: Array) -> _core.CompressedRows:
        return self.smooth_at(x).function().hessian(x, weights)


def _described(error: BaseException) -> str:
    """An error and the user's line that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    while error.__cause__ is not None:
        error = error.__cause__
    cause = (str(error) or repr(error)).partition("\n")[0].rstrip(".")
    others = [frame for frame in frames if not frame.filename.startswith(OWN_FOLDER)]
    for frame in [own for own in others if not is_library_file(own.filename)][-1:] or others[:1]:
        source = f" (`{frame.line}`)" if frame.line else ""
        return f"at {frame.filename}, line {frame.lineno}{source}, {cause}"
    return cause
