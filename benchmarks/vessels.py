"""Pressure-driven flow in vessels, beside Taylor–Hood on two ranks: vessels.py MESH...

Each mesh names its boundaries "inlet" and "outlet...". Taylor–Hood tries each multigrid at ever
tighter tolerances, until its flux is within 1e-4 of its direct solver's. The fastest of those, the
direct solver and wgstokes then take turns, three times.
"""

import statistics
import sys
from pathlib import Path

from compare import MULTIGRIDS
from harness import HERE, launch, row, table


def run(solver, mesh, variant):
    return launch(HERE / "run_one.py", solver, mesh, 2, variant)


def fastest_multigrid(mesh, flux):
    seconds = {}
    for multigrid in MULTIGRIDS:
        for tolerance in ("1e-4", "1e-5", "1e-6", "1e-8"):
            result = run("taylor_hood", mesh, variant := f"{multigrid}:{tolerance}")
            if abs(result["flux"] / flux - 1) < 1e-4:
                seconds[variant] = result["seconds"]
                break
    return min(seconds, key=seconds.get)


results = {}
for mesh in sys.argv[1:]:
    multigrid = fastest_multigrid(mesh, run("taylor_hood", mesh, "mumps:2")["flux"])
    entrants = [("wgstokes", "auto"), ("taylor_hood", multigrid), ("taylor_hood", "mumps:2")]
    rounds = [[run(solver, mesh, variant) for solver, variant in entrants] for _ in range(3)]
    results[Path(mesh).name, multigrid] = [
        {name: statistics.median(r[name] for r in runs) for name in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]

table("mesh", "unknowns", "iterations", "seconds", "peer", "over its", "over MUMPS", "bytes each")
for (name, multigrid), (ours, iterative, direct) in results.items():
    seconds, memory = ours["seconds"], ours["memory"] - ours["interpreter"]
    ratios = seconds / iterative["seconds"], seconds / direct["seconds"]
    size = ours["unknowns"]
    row(name, f"{size:,}", ours["iterations"], seconds, multigrid, *ratios, round(memory / size))
table(
    "mesh", "a further solve, unchanged", "with 0.1% more viscosity", "with 0.1% more on one side"
)
for (name, _), (ours, *_) in results.items():
    row(name, *(ours[key] / ours["seconds"] for key in ("unchanged", "thicker", "uneven")))
