"""Ctrl-C: the first ends a solve in good order, and the second ends the process."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import Any

# As shells report a death by SIGINT.
INTERRUPTED = 130


def tell(message: str) -> None:
    print(f"conewton: {message}", file=sys.stderr)


def _is_ours() -> bool:
    """Whether Ctrl-C reaches this thread, and no other program has taken it over."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    return in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def quit_on_second() -> None:
    """From now on, end the process at the second Ctrl-C.

    Python runs a handler only once compiled code returns, which a large factorization does not do
    for long. But it writes each signal to a socket at once, where another thread can count them.
    """
    if not _is_ours():
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def count() -> None:
        with reader, writer:
            presses = 0
            while presses < 2:
                presses += reader.recv(64).count(signal.SIGINT)
            try:
                os.write(2, b"conewton: interrupted\n")
            finally:
                os._exit(INTERRUPTED)

    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=count, daemon=True).start()


@contextlib.contextmanager
def deferred() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the best point is kept. A second one raises."""
    interrupted = threading.Event()

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.set()
        tell("stopping after this iteration; press Ctrl-C again to quit at once")

    if not _is_ours():
        yield interrupted
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
