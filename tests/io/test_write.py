"""Results, read back with VTK and ADIOS2."""

import json
import resource
import sys
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from helpers import (
    comm,
    distorted_mesh,
    norm,
    plane,
    point_array,
    read_vtu,
    run,
    stirring,
    unit_mesh,
)
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference

import wgstokes as wg

# In a process of its own, as the adios2 package and DOLFINx each bring their own ADIOS2.

READ_BP = """
import adios2, json, sys
steps = []
with adios2.Stream(sys.argv[1], "r") as stream:
    for _ in stream.steps():
        blocks = range(len(stream.engine.blocks_info("geometry", stream.current_step())))
        names = ("geometry", "connectivity", "velocity", "pressure")
        arrays = [{name: stream.read(name, block_id=b).tolist() for name in names} for b in blocks]
        steps.append((float(stream.read("step")), arrays))
print(json.dumps(steps))
"""


def read_pvd(path):
    entries = ElementTree.parse(path).iter("DataSet")
    return {float(e.get("timestep")): read_vtu(path.parent / e.get("file")) for e in entries}


def read_bp(path):
    text = run(sys.executable, "-c", READ_BP, path).stdout if comm.rank == 0 else None
    return json.loads(comm.bcast(text))


def solved(dim, k):
    problem = wg.StokesProblem(distorted_mesh(dim), degree=k, f=stirring(dim))
    problem.solve()
    return problem


@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 4), (3, 1), (3, 3)])
def test_vtk_interpolates_the_very_same_polynomials(dim, k, folder):
    problem = solved(dim, k)
    wg.write(folder / "new" / "flow.vtu", problem.u, problem.p)
    grid, points, values = read_vtu(folder / "new" / "flow.vtu"), [], []
    assert grid.GetNumberOfCells() == problem.V.mesh.topology.index_map(dim).size_global
    fields = np.column_stack(
        [point_array(grid, "velocity")[:, :dim], point_array(grid, "pressure")]
    )
    for number in range(grid.GetNumberOfCells()):
        cell, x = grid.GetCell(number), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.41, 0.22 * (dim - 2)], x, weights)
        points.append(x[:dim])
        values.append(weights @ fields[[cell.GetPointId(i) for i in range(len(weights))]])
    expected = np.column_stack([wg.evaluate(f, points) for f in (problem.u, problem.p)])
    assert np.array(values) == pytest.approx(expected, abs=1e-13)


def test_a_bp_series_holds_each_cells_own_values(dim, folder):
    problem = solved(dim, 1)
    with wg.TimeSeries(folder / "flow.bp") as series:
        series.write(0.0, problem.u, problem.p)
        problem.u.x.array[:] *= 2
        series.write(0.5, problem.u, problem.p)
    steps = read_bp(folder / "flow.bp")
    assert [t for t, _ in steps] == [0, 0.5]
    for (_, blocks), factor in zip(steps, (2, 1), strict=True):
        for block in blocks:
            nodes = np.array(block["connectivity"])[:, 1:]
            x, u, p = (
                np.array(block[name])[nodes].mean(axis=1)
                for name in ("geometry", "velocity", "pressure")
            )
            assert factor * u[:, :dim] == pytest.approx(wg.evaluate(problem.u, x), abs=1e-14)
            assert p.ravel() == pytest.approx(wg.evaluate(problem.p, x), abs=1e-14)
    assert [path.name for path in folder.iterdir()] == ["flow.bp"]


def constant_field(name):
    function = fem.Function(fem.functionspace(unit_mesh(2, 2), ("DG", 0)), name=name)
    function.x.array[:] = 1
    return function


def test_a_pvd_series_can_be_continued_or_replaced(folder):
    name, path = 'T <"in" & °C>', folder / "a & b.pvd"
    field = constant_field(name)
    for append, times in [(False, (0, 1, 2)), (True, (1.5, 3))]:
        with wg.TimeSeries(path, append=append) as series:
            for t in times:
                field.x.array[:] = t
                series.write(t, field)
    assert {t: point_array(grid, name)[0] for t, grid in read_pvd(path).items()} == {
        0: 0,
        1: 1,
        1.5: 1.5,
        3: 3,
    }
    comm.barrier()
    wg.write(path, field)
    comm.barrier()
    assert list(read_pvd(path)) == [0] and len(list(folder.glob("*/*.vtu"))) == 1


def test_derived_fields_can_be_written(dim, folder):
    problem = solved(dim, 2)
    wg.write(folder / "fields.vtu", problem.weak_gradient(), problem.vorticity())
    grid = read_vtu(folder / "fields.vtu")
    G = point_array(grid, "weak_gradient")
    curl = point_array(grid, "vorticity").reshape(-1, 2 * dim - 3)
    assert G[:, 3] - G[:, 1] == pytest.approx(curl[:, -1], abs=1e-12)
    wg.write(folder / "wall.vtu", problem.wall_shear_stress(plane(1, 0)))
    assert read_vtu(folder / "wall.vtu").GetBounds()[:4] == pytest.approx((0, 1, 0, 0))


@contextmanager
def full_disk():
    """The last rank can write no more than 100 bytes to a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("suffix", ["bp", "pvd", "vtu"])
def test_a_failed_write_leaves_the_earlier_result(suffix, folder):
    def contents():
        comm.barrier()
        return comm.bcast({path: path.read_bytes() for path in folder.rglob("*") if path.is_file()})

    field, path = constant_field("a"), folder / f"flow.{suffix}"
    wg.write(path, field)
    before = contents()
    field.x.array[:1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        wg.write(path, field)
    field.x.array[:] = 2
    with pytest.raises(OSError, match="too large"), full_disk():
        wg.write(path, field)
    assert contents() == before


def test_a_series_goes_on_once_there_is_room(folder):
    field = constant_field("NumberOfEntities")  # a name that the format itself uses
    with wg.TimeSeries(folder / "flow.bp") as series:
        series.write(0, field)
        with pytest.raises(OSError, match="free some space"), full_disk():
            series.write(1, field)
        series.write(1, field)
    assert (folder / "flow.bp" / "md.idx").stat().st_size == 64 + 2 * 64  # a header and two steps


def test_single_precision(folder):
    mesh = create_unit_square(comm, 2, 2, dtype=np.float32)
    field = fem.Function(fem.functionspace(mesh, ("P", 1)), dtype=np.float32, name="x")
    field.interpolate(lambda x: x[0])
    wg.write(folder / "single.vtu", field)
    grid = read_vtu(folder / "single.vtu")
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    assert point_array(grid, "x") == pytest.approx(x, abs=float(np.finfo(np.float32).eps))


def test_wall_stresses_can_be_summed_and_put_in_a_series(dim, folder):
    problem, shears = wg.StokesProblem(distorted_mesh(dim), f=stirring(dim)), []
    with wg.TimeSeries(folder / "wall.pvd") as series:
        for t in wg.TimeStepper(problem, 0.01).run(0.02):
            shears.append(problem.wall_shear_stress(plane(1, 0)))
            series.write(t, shears[-1])
    assert 0 < norm(shears[1] - shears[0]) < norm(shears[1] + shears[0])
    assert len(list(ElementTree.parse(folder / "wall.pvd").iter("DataSet"))) == 2


def test_bad_requests(folder):
    field = constant_field("a")
    with pytest.raises(ValueError, match=r"\.bp or \.pvd or \.vtu"):
        wg.write(folder / "flow.xdmf", field)
    with pytest.raises(TypeError, match="Function"):
        wg.write(folder / "flow.bp")
    with pytest.raises(ValueError, match="different meshes"):
        wg.write(folder / "flow.bp", field, constant_field("b"))
    (folder / "mine.bp" / "thesis").mkdir(parents=True, exist_ok=True)
    with pytest.raises(OSError, match="other files"):
        wg.write(folder / "mine.bp", field)
    with wg.TimeSeries(folder / "flow.pvd") as series, pytest.raises(ValueError, match="increase"):
        series.write(1, field)
        series.write(1, field)
