"""The greatest counts and files that users may give. docs/api.md lists them.

Each lies far above real use. Beyond it, a slip of the pen would exhaust the memory or never end.
"""

from pathlib import Path

CIRCUIT_STATES = 2000
EIGENMODES = 1000
PHASES = 1000
PARTICLES_IN_A_STEP = 10_000_000
DEGREE = 12
QUADRATURE_DEGREE = 60
POINTS_ON_A_LINE = 10**7

TABLE_BYTES = 64 << 20  # some three million rows
CASE_BYTES = 16 << 20
INDEX_BYTES = 256 << 20  # of a .pvd file, which lists some three million frames in that
HISTORY_BYTES = 4 << 30

SCALARS_IN_A_CASE = 200  # each takes communicators, of which MPI has about 2,000
BEATS = 10**5
STEPS_IN_A_CASE = 10**9


def read_bytes(path: Path, limit: int, kind: str) -> bytes:
    """The contents of a file of some kind, if it is within that kind's limit."""
    if (size := path.stat().st_size) > limit:
        raise ValueError(
            f"{path} has {size:,} bytes, but the limit for {kind} is {limit:,}; check that it is "
            "the right file, or shorten it"
        )
    return path.read_bytes()
