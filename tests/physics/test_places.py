"""Parts of the boundary that have one area, one spread and one centre are still told apart."""

import numpy as np
import pytest
from helpers import comm, plane, stirring, unit_mesh

import wgstokes as wg

SIDES, ENDS = [plane(0, 0), plane(0, 1)], [plane(1, 0), plane(1, 1)]


def run(dim, order):
    ports = [wg.Windkessel(1, SIDES, 0.5, distal_pressure=10), wg.Windkessel(3, ENDS, 0.2)]
    problem = wg.StokesProblem(
        unit_mesh(dim, 2), degree=1, f=stirring(dim), bcs=[*ports[::order], wg.NoSlip()]
    )
    walls = [wg.WallStatistics(problem, on) for on in (SIDES, ENDS)]
    stepper = wg.TimeStepper(problem, 0.1, carry=walls[::order])

    def results():
        points = [(0, 0.3, 0.4)[:dim], (0.3, 0, 0.4)[:dim]]
        stresses = [wg.evaluate(wall.tawss, x) for wall, x in zip(walls, points, strict=True)]
        return [*stresses, *problem.force(SIDES[0]), *problem.force(ENDS[0]), problem.flux(ENDS)]

    return stepper, results


@pytest.mark.parametrize("order", [1, -1])
def test_forces_are_those_under_the_same_pressures(dim, order):
    ports = [wg.Windkessel(1, SIDES, distal_pressure=10), wg.Windkessel(3, ENDS)]
    problem = wg.StokesProblem(unit_mesh(dim, 2), bcs=[*ports[::order], wg.NoSlip()])
    problem.solve()
    found = [problem.force(on) for on in (SIDES[0], ENDS[1])]
    pressures = (
        wg.Pressure(10 + problem.flux(SIDES), SIDES),
        wg.Pressure(3 * problem.flux(ENDS), ENDS),
    )
    problem.bcs = [*pressures, wg.NoSlip()]
    problem.solve()
    assert np.allclose(found, [problem.force(on) for on in (SIDES[0], ENDS[1])], atol=1e-7)


@pytest.mark.parametrize("old_format", [False, True])
def test_a_restart_keeps_them_apart(dim, old_format, folder):
    """Format 3 knew only the size, the spread and the centre, so there the order must stay."""
    stepper, results = run(dim, 1)
    list(stepper.run(0.3))
    stepper.save(path := folder / "state.npz")
    if old_format and comm.rank == 0:
        arrays = dict(np.load(path)) | {"format_version": 3}
        for name in [key for key in arrays if key.endswith(("places", "numbers"))]:
            arrays[name] = arrays[name][..., :-4]
        np.savez(path, **arrays)
    resumed, its_results = run(dim, 1 if old_format else -1)
    resumed.restore(path)
    stepper.step(), resumed.step()
    assert its_results() == pytest.approx(results(), abs=1e-8)
