"""A line on the terminal that shows a long steady solve at work."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from tqdm import tqdm

DELAY = 2.0  # seconds; a shorter solve shows nothing
_LINE = "solving: {n} iterations in {elapsed}{postfix}"

_line: ContextVar[tqdm | None] = ContextVar("line", default=None)


@contextmanager
def showing_progress(comm: MPI.Comm) -> Iterator[None]:
    """Show the iterations inside on the first rank, if standard error is a terminal."""
    with tqdm(bar_format=_LINE, delay=DELAY, leave=False, disable=comm.rank > 0 or None) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def count_iteration(_: object, iteration: int, residual: float) -> None:
    """A monitor for a KSP."""
    if iteration and (line := _line.get()) is not None and not line.disable:
        line.set_postfix_str(f"residual {residual:.1e}", refresh=False)
        line.update()
