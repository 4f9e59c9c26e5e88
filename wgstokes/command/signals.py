"""The signals with which a scheduler asks a job to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from wgstokes.support.parallel import anywhere

_SIGNALS = signal.SIGTERM, signal.SIGUSR1


class Stopped(Exception):
    """A run has saved its checkpoint, and ends on request."""


@contextmanager
def stop_requests(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """Yield a collective function that says whether any rank has had one of them."""
    received: list[int] = []
    handled = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    earlier = [signal.signal(kind, lambda number, _: received.append(number)) for kind in handled]
    try:
        yield lambda: anywhere(comm, bool(received))
    finally:
        for kind, handler in zip(handled, earlier, strict=True):
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)
