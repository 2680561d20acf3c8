"""When a result's message should speak of tracing."""

from .result import Timings

# A solve is slow from this many seconds on, and differences are to blame from this share of them.
SLOW = 1.0
MOST = 0.5
FOR_SPEED = ' Finite differences took most of the time: jac="trace" would make them unnecessary.'
FOR_KINKS = ' With jac="trace", such kinks become cones by themselves wherever that is exact.'
KEPT_KINK = (
    " This one was not made a cone: that is exact only where the problem gets worse as a convex"
    " kink grows, or as a concave one falls, and within one branch of any if."
)


def for_speed(timings: Timings) -> str:
    """For a solve with functions that were differenced and could be traced."""
    return FOR_SPEED if timings.total >= SLOW and timings.functions > MOST * timings.total else ""
