"""A commented case file for a mesh."""

import argparse
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import MeshData

from wgstokes import describe_mesh
from wgstokes.command.case import FORMAT
from wgstokes.command.domain import boundary_keys, bounding_box, keys_of
from wgstokes.support.text import NameOrTag

_FLUID = """
[fluid]
type = "NavierStokesProblem"  # or "StokesProblem"
degree = {degree}  # of the velocity; 1 is quick, and 2 suits most flows
viscosity = {viscosity}
density = 1.0
rtol = 1e-4  # the error that the solvers may leave in u; the mesh's own is seldom less
# A fluid may thin with shear:
# viscosity = {{ type = "PowerLaw", consistency = 0.017, index = 0.7 }}

# The types of boundary, with their keys: FlowRate (value, profile), Pressure (value, total),
# Windkessel (resistance, capacitance, proximal, distal_pressure), Velocity (value),
# Coronary (resistances, capacitances, myocardial_pressure, distal_pressure),
# Traction (value), Slip (friction), Periodic (to, flow_rate) and NoSlip.
# A value may follow a table of times and values:
# value = {{ path = "inflow.csv", scale = 1e-6 }}"""

_REST = """
[[boundaries]]
type = "NoSlip"  # without `on`, it takes all the rest

# Heat or a species that the flow carries:
# [[scalars]]
# name = "dye"
# diffusivity = 1e-3
# bcs = [{{ type = "Value", value = 1, on = {inlet} }}]

# Without this table the study is steady.
# [time]
# dt = 0.01
# until = 1.0  # or, with a periodic table, beats = 10 and beat_tolerance = 1e-3
# initial = "steady"  # or "rest"; with beats, "mean" settles soonest

[output]
# folder = "results"  # by default, this file's name and _results
every = 10  # steps from one frame and checkpoint to the next
# boundaries = [{inlet}]  # those in history.csv; by default, all
# probes = {{ middle = {centre} }}
# sections = {{ across = {{ origin = {centre}, normal = {axis} }} }}"""


def template(domain: MeshData, angle: float | None, arguments: argparse.Namespace) -> Iterator[str]:
    """The lines of a case that runs as it stands, and follows the command's flags. Collective."""
    yield "# Run this case with: python -m wgstokes CASE.toml"
    yield "# Give all values in one system of units. Paths are relative to this file.\n#"
    for line in describe_mesh(domain).split("\n"):
        yield f"# {line}".rstrip()
    yield f"\nformat = {FORMAT}\n\n[mesh]\npath = {_toml(arguments.file)}"
    yield f"scale = {arguments.scale}  # a factor on the coordinates, such as 1e-3 from mm to m"
    cells = arguments.cells and [
        NameOrTag(word).among(domain.physical_groups) for word in arguments.cells
    ]
    for key, value in [("tags", arguments.tags), ("cells", cells), ("angle", angle)]:
        if value:
            yield f"{key} = {_toml(value)}"
    yield _FLUID.format(degree=arguments.degree, viscosity=arguments.viscosity)

    keys = boundary_keys(domain)
    inlets, outlets = (
        keys_of(given, domain)
        if given
        else [
            key for key in keys if re.search(rf"(?i)(^|[^a-z]){way}(let|flow|[^a-z]|$)", str(key))
        ]
        for given, way in [(arguments.inlet, "in"), (arguments.outlet, "out")]
    )
    rate = arguments.flow_rate
    drive = ("Pressure", arguments.pressure_drop) if rate is None else ("FlowRate", rate)
    entries: list[tuple] = [(*drive, inlets, "")] if inlets and outlets else []
    entries += [("Pressure", 0.0, key, "") for key in outlets if inlets]
    used = inlets + outlets if entries else []
    entries += [("Pressure", 0.0, key, "# ") for key in keys if key not in used]
    for kind, value, on, mark in entries:
        lines = "[[boundaries]]", f'type = "{kind}"', f"on = {_toml(on)}", f"value = {value}"
        yield "".join(f"\n{mark}{line}" for line in lines)
    centre = [float(f"{x:.4g}") for x in np.mean(bounding_box(domain), axis=0)]
    yield _REST.format(
        inlet=_toml([*inlets, *keys, 0][0]), centre=centre, axis=[1, 0, 0][: len(centre)]
    )


def _toml(value: object) -> str:
    """TOML reads JSON's text, numbers and lists, except for the one control character."""
    text = json.dumps(value, ensure_ascii=False, default=lambda path: str(Path(path).absolute()))
    return text.replace("\x7f", "\\u007f")
