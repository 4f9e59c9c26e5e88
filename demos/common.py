"""What the demos share: arguments, output from rank 0, tables and pictures."""

import argparse
import contextlib
import csv
import math
from pathlib import Path

from mpi4py import MPI

import matplotlib.tri
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import DiagonalType, create_unit_cube, create_unit_square
from matplotlib.figure import Figure

import wgstokes as wg

comm = MPI.COMM_WORLD
MESHES = Path(__file__).parent / "meshes"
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
    n = 2 ** (level - 1)
    if dim == 2:
        return create_unit_square(comm, n, n, diagonal=DiagonalType.left)
    return create_unit_cube(comm, n, n, n)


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
        figure.savefig(path, dpi=110)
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


def sample_cells(mesh, expression, splits=3):
    """A triangulation that splits each cell of a 2D mesh, and a scalar's values on it."""
    lattice = np.array([(i, j) for i in range(splits + 1) for j in range(splits + 1 - i)]) / splits
    small = matplotlib.tri.Triangulation(*lattice.T).triangles
    cells = np.arange(mesh.topology.index_map(2).size_local)
    columns = ufl.as_vector([*ufl.SpatialCoordinate(mesh), expression])
    samples = np.vstack(comm.allgather(fem.Expression(columns, lattice).eval(mesh, cells)))
    triangles = len(lattice) * np.arange(len(samples))[:, None, None] + small
    x, y, values = samples.reshape(-1, 3).T
    return matplotlib.tri.Triangulation(x, y, triangles.reshape(-1, 3)), values


def plot_field(ax, mesh, expression, title, signed=False, limit=None):
    """Colour a 2D mesh by a scalar UFL expression."""
    triangulation, values = sample_cells(mesh, expression)
    limit = limit or np.abs(values).max()
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
    ax.figure.colorbar(ax.tripcolor(triangulation, values, shading="gouraud", **style), ax=ax)
    ax.set(title=title, aspect="equal")
    ax.margins(0)


def plot_slice(ax, function, title, n=90):
    """Colour the middle of a 3D mesh, across its thinnest direction, by a scalar or a magnitude."""
    x = function.function_space.mesh.geometry.x
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    across = 2 - np.argmin(np.round((high - low)[::-1] / np.max(high - low), 2))
    along, up = np.delete(np.arange(3), across)
    image = np.full((n // 2, 2 * n), np.nan)
    for row, height in zip(image, np.linspace(low[up], high[up], len(image)), strict=True):
        start = (low + high) / 2
        start[[along, up]] = low[along], height
        end = start + (high - low) * (np.arange(3) == along)
        with contextlib.suppress(ValueError):  # this line misses the mesh
            points, values = wg.sample_line(function, start, end, len(row))
            share = (points[:, along] - low[along]) / (high - low)[along]
            pixels = np.round(share * (len(row) - 1)).astype(int)
            row[pixels] = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    extent = (low[along], high[along], low[up], high[up])
    ax.figure.colorbar(ax.imshow(image, origin="lower", extent=extent), ax=ax)
    ax.set(title=title, xlabel="xyz"[along], ylabel="xyz"[up])


def save_flow_picture(u, p, path):
    """Speed above pressure."""
    mesh = u.function_space.mesh
    figure, (top, bottom) = panels(2, 1, (9, 4.8))
    if mesh.geometry.dim == 2:
        plot_field(top, mesh, ufl.sqrt(ufl.inner(u, u)), "speed")
        plot_field(bottom, mesh, p, "pressure")
    else:
        plot_slice(top, u, "speed")
        plot_slice(bottom, p, "pressure")
    save(figure, path)
