"""An exception or a time limit gets through, whichever call of a function it meets."""

import time

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import conewton as cn

SOURCES = {
    "hessians": {"jac": rosen_der, "hess": rosen_hess},
    "products": {"jac": rosen_der, "hessp": rosen_hess_prod},
    "gradients": {"jac": rosen_der},
    "values": {},
}


def solve(source, n, before_call, **options):
    def watched(function):
        return lambda *arguments: (before_call(), function(*arguments))[1]

    derivatives = {name: watched(function) for name, function in SOURCES[source].items()}
    return cn.minimize(watched(rosen), np.full(n, 0.9), bounds=(-2, 2), **derivatives, **options)


def count_calls(source, n, **options):
    calls = []
    assert solve(source, n, lambda: calls.append(1), **options).success
    return len(calls)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("source", SOURCES)
def test_no_call_loses_its_exception(source, error):
    n = 210 if source == "products" else 3
    total = count_calls(source, n)
    for fatal in {*range(0, total, max(total // 40, 1)), total - 1}:
        left = iter(range(fatal, -1, -1))

        def call(left=left):
            if next(left) == 0:
                raise error

        # A call after the fatal one would raise StopIteration instead.
        with pytest.raises(error):
            solve(source, n, call)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("source", ["gradients", "values"])
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
def test_the_time_limit_is_watched_between_calls(share, source, method):
    """One call outlasts the limit, so no machine is fast enough to make more after it."""
    limit, calls = 0.2, []
    slow = int(share * count_calls(source, 8, method=method, max_iter=500)) + 2

    def call():
        calls.append(1)
        time.sleep(limit * (len(calls) == slow))

    result = solve(source, 8, call, method=method, max_iter=500, time_limit=limit)
    assert result.status == "time_limit" and len(calls) <= slow + 1
    assert result.fun == pytest.approx(rosen(result.x))
