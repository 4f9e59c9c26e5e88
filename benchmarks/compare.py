"""Time wgstokes beside its peers, on the same meshes, degrees and solution, on two cores.

Each peer's variants are tried once. The fastest whose error is within 1% of that peer's least is
kept, and all solvers then take turns, three times, each in a fresh process.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from harness import COLOURS, HERE, launch, row, save_mesh, say, table
from matplotlib.figure import Figure

CASES = [(2, 2, 128), (2, 4, 64), (3, 2, 12)]  # dimension, degree, cells a side
SMALLER = [(2, 2, 32), (2, 2, 64), (2, 4, 16), (2, 4, 32), (3, 2, 4), (3, 2, 7)]  # for the plot
MULTIGRIDS = ["boomeramg-light", "gamg", "boomeramg-aggressive", "boomeramg"]
VARIANTS = {
    "wgstokes": ["auto"],
    "ngsolve": ["cholesky:4", "cholesky:2", "minres:1e-4", "minres:1e-6"],
    "interior_penalty": ["mumps:4", "mumps:2"],
    "taylor_hood": [
        *("mumps:2", "mumps:1"),
        *(f"{multigrid}:{rtol}" for multigrid in MULTIGRIDS for rtol in ("1e-4", "1e-5", "1e-6")),
    ],
}
NAMES = {
    "wgstokes": "wgstokes",
    "ngsolve": "NGSolve H(div)-HDG",
    "interior_penalty": "interior-penalty BDM",
    "taylor_hood": "Taylor–Hood",
}
LIMIT, LONG = 60, 15  # seconds after which a run is stopped, and is not repeated


def best_variant(run, solver):
    """The result of the variant to keep; None if none finishes."""
    trials, limit = [], LIMIT
    for variant in VARIANTS[solver]:
        if result := run(solver, variant, limit):
            trials.append(result | {"variant": variant})
            limit = min(limit, 4 + 1.5 * result["seconds"])
        if solver == "interior_penalty" and (not result or result["seconds"] > LONG):
            break  # the factorisation is all that counts, and each variant has the same
    least = min((trial["error"] for trial in trials), default=0)
    accurate = [trial for trial in trials if trial["error"] <= 1.01 * least]
    return min(accurate, key=lambda trial: trial["seconds"], default=None)


def measure(dim, k, n, ngsolve_python, mesh_file, repeats):
    def run(solver, variant, limit):
        if solver == "ngsolve":
            command = (HERE / "peer_ngsolve.py", mesh_file, k, variant)
            result = launch(*command, ranks=0, python=ngsolve_python, limit=limit)
        else:
            result = launch(HERE / "run_one.py", solver, f"{dim}x{n}", k, variant, limit=limit)
        say(f"{dim}D, k = {k}, n = {n}, {solver}, {variant}: {result or f'over {limit:.0f} s'}")
        return result

    save_mesh(dim, n, mesh_file)
    best = {solver: trial for solver in VARIANTS if (trial := best_variant(run, solver))}
    quick = [solver for solver in best if repeats and best[solver]["seconds"] <= LONG]
    rounds = [{s: run(s, best[s]["variant"], LIMIT) for s in quick} for _ in range(repeats)]
    for solver in quick:
        for name in ("seconds", "memory"):
            best[solver][name] = statistics.median(r[solver][name] for r in rounds)
    return best


def plot(results, path):
    families = sorted({case[:2] for case in results})
    figure = Figure(figsize=(4 * len(families), 3.8), layout="constrained")
    axes = figure.subplots(1, len(families), squeeze=False)[0]
    for ax, family in zip(axes, families, strict=True):
        found = [results[case] for case in sorted(results) if case[:2] == family]
        for solver, name in NAMES.items():
            points = [(r[solver]["seconds"], r[solver]["error"]) for r in found if solver in r]
            ax.loglog(*zip(*points, strict=True), "o-", color=COLOURS[name], label=name)
        ax.set(xlabel="seconds", ylabel="‖u − uₕ‖", title="{}D, k = {}".format(*family))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", required=True, help="a Python that imports NGSolve")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        mesh_file = Path(folder, "mesh.npz")
        results = {case: measure(*case, arguments.ngsolve, mesh_file, 3) for case in CASES}
        results |= {case: measure(*case, arguments.ngsolve, mesh_file, 0) for case in SMALLER}

    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "compare.json").write_text(json.dumps(list(results.items()), indent=1))
    plot(results, arguments.output / "error_against_time.png")
    table("case", "solver", "variant", "seconds", "our time / its time", "error", "GiB")
    for case in CASES:
        name, ours = "{}D, k = {}, n = {}".format(*case), results[case]["wgstokes"]["seconds"]
        for solver in VARIANTS:
            if r := results[case].get(solver):
                times = r["seconds"], ours / r["seconds"]
                row(name, solver, r["variant"], *times, f"{r['error']:.2e}", r["memory"] / 2**30)
            else:
                row(name, solver, "", f"over {LIMIT}", f"under {ours / LIMIT:.2g}", "", "")


if __name__ == "__main__":
    main()
