"""What the demos share: arguments, output from rank 0, tables and pictures."""

import argparse
import csv
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from cases import unit_mesh
from matplotlib.figure import Figure

import wgstokes as wg

comm = MPI.COMM_WORLD
MESHES = Path(__file__).parent / "meshes"
COLOURS = {"wgstokes": "C0", "NGSolve H(div)-HDG": "C1", "interior-penalty BDM": "C2"}
COLOURS["Taylor–Hood"] = "C3"
NORMS = {"velocity_l2": "‖u − uₕ‖", "energy": "‖Qₕ∇u − ∇w uₕ‖", "pressure_l2": "‖p − pₕ‖"}


def parser(description, degrees=False):
    """Command-line arguments. With `degrees`, those of a convergence study too."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    if degrees:
        result.add_argument("--degree", type=int, nargs="+", help="velocity degrees k")
        result.add_argument("--levels", type=int, nargs="+", help="L gives 2^(L-1) cells a side")
        result.add_argument("--full", action="store_true", help="run all of the paper's levels")
    return result


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


def paper_mesh(dim, level):
    return unit_mesh(dim, 2 ** (level - 1))


def convergence_study(dim, exact, degree, levels, viscosity=1.0):
    """One row of errors for each level; `exact` maps UFL coordinates to u and p."""
    rows = []
    for level in levels:
        mesh = paper_mesh(dim, level)
        u, p = exact(ufl.SpatialCoordinate(mesh))
        f = -viscosity * ufl.div(ufl.grad(u)) + ufl.grad(p)
        problem = wg.StokesProblem(
            mesh, degree=degree, viscosity=viscosity, f=f, bcs=[wg.Velocity(u)]
        )
        problem.solve()
        say(f"k = {degree}, level {level}: solved for {problem.b.size:,} unknowns")
        errors = problem.errors(u, p)
        rows.append(
            {"degree": degree, "level": level, **{name: getattr(errors, name) for name in NORMS}}
        )
    return with_rates(rows, NORMS)


def with_rates(rows, names):
    """After each named error, its rate from the row before; none for errors near round-off."""
    result = []
    for before, row in zip([None, *rows], rows, strict=False):
        result.append({})
        for name, value in row.items():
            result[-1][name] = value
            if name in names:
                known = before and before[name] > 2e-9 and value > 1e-11
                rate = known and math.log2(before[name] / value) / (row["level"] - before["level"])
                result[-1][f"{name}_rate"] = f"{rate:.2f}" if known else ""
    return result


def report(rows, path, show=True):
    """Print rows as a table, and save them as CSV."""
    if comm.rank > 0:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    if show:
        lines = [["rate" if name.endswith("_rate") else name for name in rows[0]]]
        lines += [
            [f"{v:.4e}" if isinstance(v, float) else str(v) for v in r.values()] for r in rows
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        say("\n" + "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines))
        say(f"wrote {path}")


def panels(rows=1, columns=1, size=(6, 4.5)):
    """A figure that needs no display, and its axes in a flat array."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure, path):
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110, bbox_inches="tight")
        say(f"wrote {path}")


def plot_convergence(axes, rows):
    """Each norm against h on one of three axes, with dotted lines of slope k + 1, k and k."""
    for ax, (name, label), extra in zip(axes, NORMS.items(), (1, 0, 0), strict=True):
        for k in sorted({row["degree"] for row in rows}):
            chosen = [row for row in rows if row["degree"] == k]
            h, error = np.array([[2.0 ** (1 - row["level"]), row[name]] for row in chosen]).T
            if error.max() > 1e-9:
                ax.loglog(
                    h, error, "o-", color=f"C{k - 1}", label=f"k = {k}; slope {k + extra} dotted"
                )
                ax.loglog(h, 0.5 * error[-1] * (h / h[-1]) ** (k + extra), ":", color=f"C{k - 1}")
        ax.set(xlabel="h", title=label)
        ax.set_xscale("log", base=2)
        if ax.lines:
            ax.legend(fontsize="small")


def save_flow_picture(u, p, path):
    """Velocity above pressure."""
    figure, (top, bottom) = panels(2, 1, (9, 4.8))
    wg.plot(u, ax=top)
    wg.plot(p, ax=bottom)
    save(figure, path)
