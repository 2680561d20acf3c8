"""What the command says of an infeasible problem."""

from .._solving.result import Result

# The search may take this multiple of the solve's time.
SEARCH = 10


def print_conflict(result: Result, time_limit: float | None) -> None:
    """The rows in conflict, if there are any and the limit leaves time to find them."""
    if time_limit is not None and time_limit < SEARCH * result.timings.total:
        return
    if conflict := result.conflict:
        print("these cannot hold together:", *str(conflict).splitlines(), sep="\n  ")
