"""How time, memory and iterations depend on the size, the ranks and the caches.

Run it without mpirun: scaling.py [size] [ranks] [start_up]
"""

import statistics
import sys
import tempfile
import time

from harness import HERE, THREAD_VARIABLES, launch, row, table

TINY = """
import wgstokes as wg
from dolfinx.mesh import create_unit_cube, create_unit_square
from mpi4py import MPI
mesh = {}(MPI.COMM_WORLD, *[2] * {})
problem = wg.StokesProblem(mesh, f=lambda x: x[:mesh.geometry.dim][::-1] ** 2)
problem.solve()
print(problem.iterations)
"""


def solve(dim, n, **options):
    return launch(HERE / "run_one.py", "wgstokes", f"{dim}x{n}", 2, "iterative", **options)


def size():
    table("k = 2", "unknowns", "iterations", "seconds", "GiB", "B/unknown")
    for dim, n in [(2, 128), (2, 405), (3, 12), (3, 26)]:
        r = solve(dim, n)
        memory = r["memory"] / 2**30, r["memory"] // r["unknowns"]
        row(f"{dim}D, n = {n}", f"{r['unknowns']:,}", r["iterations"], r["seconds"], *memory)


def ranks():
    table(
        "k = 2", "1 rank / 2 ranks", "no thread variables / one thread", "iterations on 1, 2, 4, 8"
    )
    settings = [{"ranks": 1}, {}, {"env": dict.fromkeys(THREAD_VARIABLES)}]
    for dim, n, smaller in [(2, 256, 48), (3, 16, 7)]:
        rounds = [[solve(dim, n, **s)["seconds"] for s in settings] for _ in range(3)]
        one, two, unset = map(statistics.median, zip(*rounds, strict=True))
        counts = [solve(dim, smaller, ranks=count)["iterations"] for count in (1, 2, 4, 8)]
        row(f"{dim}D, n = {n}", one / two, unset / two, f"{counts}, n = {smaller}")


def start_up():
    table("a tiny problem", "cold seconds", "warm seconds")
    for dim, create in [(2, "create_unit_square"), (3, "create_unit_cube")]:
        with tempfile.TemporaryDirectory() as cache:
            times = [time.perf_counter()]
            for _ in range(2):
                launch("-c", TINY.format(create, dim), ranks=0, env={"XDG_CACHE_HOME": cache})
                times.append(time.perf_counter())
        row(f"{dim}D", times[1] - times[0], times[2] - times[1])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (size, ranks, start_up)}
    for name in sys.argv[1:] or studies:
        studies[name]()
