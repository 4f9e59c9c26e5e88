"""Run the study in a case file; or describe a mesh, and perhaps solve a Stokes flow through it."""

import argparse
import contextlib
import functools
import io
import sys
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData
from tqdm import tqdm

import wgstokes
from wgstokes import (
    ConvergenceError,
    FlowRate,
    NoSlip,
    Pressure,
    StokesProblem,
    describe_mesh,
    plot,
    write,
)
from wgstokes.command.case import read_case
from wgstokes.command.convert import convert
from wgstokes.command.domain import keys_of, read_tagged
from wgstokes.command.study import Study
from wgstokes.command.template import template
from wgstokes.support.files import on_root
from wgstokes.support.parallel import others_follow
from wgstokes.support.text import NameOrTag

_EXAMPLE = """example:
  python -m wgstokes vessel.msh --scale 1e-3                        # look at the mesh
  python -m wgstokes vessel.msh --scale 1e-3 --template > case.toml # then edit the case
  mpirun -n 4 python -m wgstokes case.toml                          # run it
  mpirun -n 4 python -m wgstokes case.toml --resume                 # after an interruption"""
_FOR_CASES = {"resume", "overwrite"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m wgstokes",
        description=__doc__,
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", type=Path, help="a .toml case, a mesh file, or SimVascular's mesh-complete folder")
    add("--output", type=Path, help="the folder for results; for a mesh, by default results")
    add("--version", action="version", version=f"wgstokes {wgstokes.__version__}")
    add = parser.add_argument_group("for a case").add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="continue from the last checkpoint, if there is one")
    add("--overwrite", action="store_true", help="replace an earlier run")

    for_meshes = parser.add_argument_group("for a mesh")
    add = for_meshes.add_argument
    add("--template", action="store_true", help="print a commented case for it")
    add("--convert", type=Path, metavar="XDMF", help="write it as a file that all ranks read")
    add("--tags", type=Path, nargs="+", help="further files, which hold tags")
    add("--cells", nargs="+", help="the tags or names of the cell groups that hold fluid")
    add("--scale", type=float, default=1.0, help="a factor on the coordinates, such as 1e-3")
    add("--angle", type=float, help="tag the smooth patches instead; without tags, 40 degrees")
    add("--inlet", nargs="+", help="names, or tags; a name comes first")
    add("--outlet", nargs="+", help="tags or names; the rest of the boundary is a wall")
    drive = for_meshes.add_mutually_exclusive_group().add_argument
    drive("--pressure-drop", type=float, default=1.0, help="by default 1")
    drive("--flow-rate", type=float, help="the volume that enters in unit time")
    add("--viscosity", type=float, default=1.0, help="by default 1")
    add("--degree", type=int, default=2, help="of the velocity; by default 2")
    # Scripts may use these abbreviations, which later flags would make ambiguous.
    add("--c", dest="cells", nargs="+", help=argparse.SUPPRESS)
    add("--t", dest="tags", type=Path, nargs="+", help=argparse.SUPPRESS)
    add("--v", dest="viscosity", type=float, default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Only rank 0 prints."""
    with contextlib.ExitStack() as quiet:
        if MPI.COMM_WORLD.rank > 0:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        parser = _parser()
        arguments = parser.parse_args(argv)
        is_case = arguments.file.suffix.lower() == ".toml"
        without_defaults = argparse.Namespace(**dict.fromkeys(vars(arguments)))
        for name, value in vars(parser.parse_args(argv, without_defaults)).items():
            given = name not in ("file", "output") and value is not None
            if given and (name in _FOR_CASES) != is_case:
                parser.error(f"--{name.replace('_', '-')} is for a {'mesh' if is_case else 'case'}")
        if bool(arguments.inlet) != bool(arguments.outlet):
            parser.error("a flow needs both --inlet and --outlet")
        leaving = MPI.COMM_WORLD.Dup()
        quiet.callback(leaving.Free)
        try:
            with contextlib.closing(_study(arguments) if is_case else _report(arguments)) as lines:
                for line in lines:
                    on_root(MPI.COMM_WORLD, functools.partial(_print, line))
        except (ValueError, OSError, ImportError, ConvergenceError) as error:
            if not others_follow(leaving):
                raise  # on this rank alone, and so its traceback ends all
            with contextlib.suppress(OSError, UnicodeError):
                print(f"error: {error}", file=sys.stderr, flush=True)
            return 1
    return 0


def _print(line: str) -> None:
    if sys.stdout is None:  # it was closed from the start
        return
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding))  # above any bar
        sys.stdout.flush()
    except OSError as error:
        raise OSError(f"cannot print the report ({error.strerror}); send it elsewhere") from None


def _study(arguments: argparse.Namespace) -> Generator[str]:
    study = Study(read_case(arguments.file, MPI.COMM_WORLD), arguments.output)
    yield from study.run(arguments.resume, arguments.overwrite)


def _report(arguments: argparse.Namespace) -> Generator[str]:
    cells = arguments.cells and list(map(NameOrTag, arguments.cells))
    options = {"cells": cells, "tags": arguments.tags, "scale": arguments.scale}
    domain, angle = read_tagged(arguments.file, MPI.COMM_WORLD, arguments.angle, **options)
    if arguments.template:
        yield from template(domain, angle, arguments)
        return
    if angle is not None:
        yield f"The tags are the boundary's smooth patches, from wg.tag_boundary(mesh, {angle:g})."
    yield describe_mesh(domain)
    if arguments.convert:
        convert(domain, arguments.convert)
        yield f"wrote {arguments.convert}"
    if arguments.inlet:
        yield from _flow(domain, arguments)


def _flow(domain: MeshData, arguments: argparse.Namespace) -> Iterator[str]:
    inlets, outlets = (keys_of(words, domain) for words in (arguments.inlet, arguments.outlet))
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
    result = (arguments.output or Path("results")) / f"{name}.vtu"
    if result.resolve() in [file.resolve() for file in (arguments.file, *(arguments.tags or ()))]:
        result = result.with_stem(f"{name}_flow")
    write(result, u, p)
    yield f"wrote {result}"
    plot(u, result.with_suffix(".png"))
    yield f"wrote {result.with_suffix('.png')}"
