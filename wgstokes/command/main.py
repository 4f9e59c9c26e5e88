"""Describe a mesh file. Given an inlet and an outlet, also solve a Stokes flow through it."""

import argparse
import contextlib
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

from wgstokes.command.summary import summary
from wgstokes.io.meshes.names import NameOrTag
from wgstokes.io.meshes.patches import tag_boundary
from wgstokes.io.meshes.read import read_mesh
from wgstokes.io.series import write
from wgstokes.physics.conditions import FlowRate, NoSlip, Pressure
from wgstokes.pictures.plot import plot
from wgstokes.problems.stokes import StokesProblem
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.parallel import anywhere


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m wgstokes", description=__doc__)
    add = parser.add_argument
    add("file", type=Path, help="a mesh file, or SimVascular's mesh-complete folder")
    add("--tags", type=Path, nargs="+", help="further files, which hold tags")
    add("--cells", nargs="+", help="the tags or names of the cell groups that hold fluid")
    add("--scale", type=float, default=1.0, help="a factor on the coordinates, such as 1e-3")
    add("--angle", type=float, help="tag the smooth patches instead; without tags, 40 degrees")
    add("--inlet", nargs="+", help="names, or tags; a name comes first")
    add("--outlet", nargs="+", help="tags or names; the rest of the boundary is a wall")
    drive = parser.add_mutually_exclusive_group().add_argument
    drive("--pressure-drop", type=float, default=1.0, help="by default 1")
    drive("--flow-rate", type=float, help="the volume that enters in unit time")
    add("--viscosity", type=float, default=1.0, help="by default 1")
    add("--degree", type=int, default=2, help="of the velocity; by default 2")
    add("--output", type=Path, default=Path("results"), help="the folder for results")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Only rank 0 prints."""
    with contextlib.ExitStack() as quiet:
        if MPI.COMM_WORLD.rank > 0:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = (parser := _parser()).parse_args(argv)
        if bool(arguments.inlet) != bool(arguments.outlet):
            parser.error("a flow needs both --inlet and --outlet")
        try:
            for line in _report(arguments):
                print(line, flush=True)
        except (ValueError, OSError, ImportError, ConvergenceError) as error:
            print(f"error: {error}", file=sys.stderr, flush=True)
            return 1
    return 0


def _keys(words: Sequence[str], domain: MeshData) -> list[int | str]:
    """A word is a boundary's name if there is one like it, and else a tag."""
    dim = domain.mesh.topology.dim - 1
    names = [name for name, group in domain.physical_groups.items() if group.dim == dim]
    return [NameOrTag(word).among(names) for word in words]


def _report(arguments: argparse.Namespace) -> Iterator[str]:
    cells = arguments.cells and list(map(NameOrTag, arguments.cells))
    domain = read_mesh(arguments.file, cells=cells, tags=arguments.tags, scale=arguments.scale)
    tagged = anywhere(domain.mesh.comm, domain.facet_tags.all_values)
    if arguments.angle is not None or not tagged:
        angle = 40.0 if arguments.angle is None else arguments.angle
        domain = tag_boundary(domain, angle)
        yield f"The tags are the boundary's smooth patches, from wg.tag_boundary(mesh, {angle:g})."
    yield from summary(domain)
    if arguments.inlet:
        yield from _flow(domain, arguments)


def _flow(domain: MeshData, arguments: argparse.Namespace) -> Iterator[str]:
    inlets, outlets = (_keys(words, domain) for words in (arguments.inlet, arguments.outlet))
    rate = arguments.flow_rate
    drive = Pressure(arguments.pressure_drop, inlets) if rate is None else FlowRate(rate, inlets)
    bcs = [drive, Pressure(0, outlets), NoSlip()]
    problem = StokesProblem(domain, degree=arguments.degree, viscosity=arguments.viscosity, bcs=bcs)
    yield f"\nStokes flow, with {problem.b.size:,} unknowns"
    u, p = problem.solve()
    for way, sign, keys in [("inflow", -1, inlets), ("outflow", 1, outlets)]:
        for key in keys:
            yield f"{f'{way} through {key}':32} {sign * problem.flux(key):.8e}"
    drop = arguments.pressure_drop if rate is None else problem.mean_pressure(inlets)
    yield f"{'pressure drop':32} {drop:.8e}"
    if flux := problem.flux(outlets):
        yield f"{'resistance':32} {drop / flux:.8e}"
    name = Path(arguments.file.absolute().name.removesuffix(".gz")).stem
    result = arguments.output / f"{name}.vtu"
    if result.resolve() in [file.resolve() for file in (arguments.file, *(arguments.tags or ()))]:
        result = result.with_stem(f"{name}_flow")
    write(result, u, p)
    yield f"wrote {result}"
    plot(u, result.with_suffix(".png"))
    yield f"wrote {result.with_suffix('.png')}"
