"""Read a case file. docs/cases.md describes the format, which every later release must read."""

import inspect
import math
import tomllib
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

import wgstokes as wg
from wgstokes import Carreau, PowerLaw, Section, StokesProblem, Waveform
from wgstokes.command import schema, units
from wgstokes.command.domain import boundary_tags, read_tagged
from wgstokes.command.schema import Place, choice, count, flag, listed, number, positive, table
from wgstokes.support import limits
from wgstokes.support.arguments import is_finite
from wgstokes.support.parallel import shared_errors
from wgstokes.support.text import NameOrTag, as_text

FORMAT = 1
# The force, and the terms that a problem takes as keywords, which are absent by default.
FORCES = ["f"] + [
    name
    for name, key in inspect.signature(StokesProblem).parameters.items()
    if key.default == 0.0 and not isinstance(key.default, bool)
]
_CONDITIONS: list[type] = [wg.Velocity, wg.NoSlip, wg.Traction, wg.Slip, wg.Periodic]
_CONDITIONS += [wg.Pressure, wg.FlowRate, wg.Windkessel, wg.Coronary]
_CONDITIONS += [wg.Moving, wg.FreeSurface, wg.Compliant]
_SCALAR_CONDITIONS: list[type] = [wg.Value, wg.Influx, wg.Transfer]
FIELDS = "vorticity", "q_criterion", "shear_rate", "wall_shear_stress"

_name_or_tag = schema.plain("a name in quotes, or a tag", str, int)
_bound = schema.plain(
    "a number, inf or -inf", int, float, holds=lambda v: is_finite(v) or v in (-math.inf, math.inf)
)
_degree = schema.count_up_to(limits.DEGREE)


@dataclass(frozen=True)
class Case:
    """The tables of a case file, with conditions, laws and waveforms as Python has them.

    Attributes:
        time: Empty for a steady study. With `beats`, it has a `period`.
    """

    place: Place
    domain: MeshData
    fluid: dict[str, Any]
    boundaries: list[Any] | None
    scalars: list[dict[str, Any]]
    time: dict[str, Any]
    output: dict[str, Any]
    particles: dict[str, Any]


def read_case(file: Path, comm: MPI.Comm) -> Case:
    """The case and its mesh. All but its boundaries' names is checked before that is read."""
    place = Place(file)
    with shared_errors(comm):
        content = _parse(place)
        tables = _Reader(None).tables(content, place)
    domain = schema.build(read_tagged, place / "mesh", tables["mesh"] | {"comm": comm})[0]
    tags = boundary_tags(domain)
    with shared_errors(comm):
        tables = _Reader(tags).tables(content, place)
    fluid, time, output = (tables.get(name, {}) for name in ("fluid", "time", "output"))
    return Case(
        place,
        domain,
        fluid,
        tables.get("boundaries"),
        tables.get("scalars", []),
        time,
        output,
        tables.get("particles", {}),
    )


def _parse(place: Place) -> dict[str, Any]:
    if not place.file.is_file():
        raise FileNotFoundError(f"there is no case file {place.file}")
    data = limits.read_bytes(place.file, limits.CASE_BYTES, "a case file")
    try:
        content = tomllib.loads(as_text(data).replace("\xa0", " "))
    except RecursionError:
        place.refuse("nests its lists or tables too deeply")
    except ValueError as error:
        place.refuse(
            f"is no valid TOML: {error}. Put text in straight quotes, write paths with /, and "
            "write numbers with a decimal point"
        )
    if count(content.get("format", FORMAT), place / "format") > FORMAT:
        place.refuse(f"has format {content['format']}; upgrade wgstokes, which reads {FORMAT}")
    return content


class _Reader:
    """One pass over a case's tables.

    Args:
        tags: The mesh's facet tags, each with its names; None while it has not been read.
    """

    def __init__(self, tags: dict[int, list[str]] | None) -> None:
        self._tags = tags
        self._periods: list[float] = []

    def tables(self, content: dict[str, Any], place: Place) -> dict[str, Any]:
        datum, region = self._datum, self._region
        others = {"on": region, "to": region, "total": flag, "profile": schema.text}
        mesh = {
            "path": schema.path,
            "tags": listed(schema.path, or_one=True),
            "cells": listed(_name_or_tag, or_one=True),
            "scale": positive,
            "angle": positive,
            "flatten": flag,
        }
        fluid = {
            "type": choice("NavierStokesProblem", "StokesProblem"),
            "degree": _degree,
            "viscosity": self._viscosity,
            "density": positive,
            **dict.fromkeys(FORCES, datum),
            "stress": choice("gradient", "symmetric"),
            "method": choice("auto", "direct", "iterative"),
            "rtol": positive,
            **dict.fromkeys(("axisymmetric", "swirl"), flag),
            "quadrature_degree": schema.count_up_to(limits.QUADRATURE_DEGREE),
        }
        scalar = {
            "name": schema.text,
            **dict.fromkeys(("diffusivity", "source", "decay", "drift"), datum),
            "bcs": listed(schema.instance(_SCALAR_CONDITIONS, others, datum)),
            "initial": number,
            "bounds": _bounds,
            "degree": _degree,
        }
        time = {
            **dict.fromkeys(("dt", "tolerance", "max_dt", "period", "beat_tolerance"), positive),
            **dict.fromkeys(("start", "until"), number),
            "beats": schema.count_up_to(limits.BEATS),
            "initial": choice("rest", "steady", "mean"),
            "convection": choice("auto", "explicit", "implicit"),
            "frozen": flag,
        }
        output = {
            "folder": schema.path,
            "every": count,
            "boundaries": listed(self._boundary, or_one=True),
            "sections": schema.named(self._section),
            "probes": schema.named(listed(number)),
            "wall": region,
            "start": number,
            "pictures": flag,
            "units": table(dict.fromkeys(units.NAMES, schema.text)),
            "fields": listed(choice(*FIELDS), or_one=True),
            **dict.fromkeys(("continuous", "mean", "scalar_sections"), flag),
            "phases": schema.count_up_to(limits.PHASES),
        }
        kinds = {
            "format": count,
            "mesh": table(mesh, ["path"]),
            "fluid": table(fluid, ["viscosity"]),
            "boundaries": listed(schema.instance(_CONDITIONS, others, datum)),
            "scalars": listed(table(scalar, ["diffusivity"])),
            "time": table(time, ["dt"]),
            "output": table(output),
            "particles": table({"on": region, "volume": positive}, ["on", "volume"]),
        }
        tables = table(kinds, ["mesh", "fluid"])(content, place)
        if "time" in tables:
            self._settle_time(tables, place / "time")
        elif "particles" in tables or tables.get("output", {}).keys() & {"mean", "phases"}:
            place.refuse("is steady, but particles, a mean and phases need a [time] table")
        names = [scalar.get("name", "c") for scalar in tables.get("scalars", [])]
        if len(names) > limits.SCALARS_IN_A_CASE:
            (place / "scalars").refuse(f"are {len(names)}; the limit is {limits.SCALARS_IN_A_CASE}")
        if len(set(names)) < len(names) or not all(map(str.isprintable, names)):
            (place / "scalars").refuse("each need a name of their own, on one line")
        return tables

    def _datum(self, value: Any, place: Place) -> Any:
        """A number, a waveform, or a vector or tensor of them."""
        if isinstance(value, list):
            if place.key.endswith("]") and place.key.count("][") > 1:
                place.refuse("nests its lists too deeply for a tensor")
            return tuple(listed(self._datum)(value, place))
        if isinstance(value, str):
            place.refuse(
                'must be a number, not text; for a table in a file, write { path = "..." }'
            )
        if not isinstance(value, dict):
            return number(value, place)
        kinds = {
            "path": schema.path,
            **dict.fromkeys(("times", "values"), listed(number)),
            "periodic": flag,
            "interpolation": choice("smooth", "linear", "step"),
            "column": schema.plain("a header's name in quotes, or a number", str, int),
            "period": positive,
            "scale": lambda v, where: (listed(number) if isinstance(v, list) else number)(v, where),
        }
        keys = table(kinds)(value, place)
        if keys.keys() & {"path", "times", "values"} not in ({"path"}, {"times", "values"}):
            place.refuse("needs either a path, or times and values")
        keys["times"] = keys.pop("path", keys.get("times"))
        waveform = schema.build(Waveform, place, keys)
        self._periods += [waveform.period] if waveform.period else []
        return waveform

    def _viscosity(self, value: Any, place: Place) -> Any:
        if isinstance(value, dict):
            return schema.instance([Carreau, PowerLaw], {}, number)(value, place)
        return positive(value, place)

    def _section(self, value: Any, place: Place) -> Any:
        if not isinstance(value, dict):
            return self._region(value, place)
        kinds = {"origin": listed(number), "normal": listed(number), "radius": positive}
        return schema.build(Section, place, table(kinds, ["origin", "normal"])(value, place))

    def _region(self, value: Any, place: Place) -> list[int | str]:
        return listed(self._boundary, or_one=True)(value, place) or place.refuse("is empty")

    def _boundary(self, value: Any, place: Place) -> int | str:
        key = _name_or_tag(value, place)
        tags = self._tags
        if tags is None:
            return key
        names = [name for some in tags.values() for name in some]
        if isinstance(key, str):
            key = NameOrTag(unicodedata.normalize("NFC", key)).among(names)
        if key not in names and key not in tags:
            known = [
                *names,
                *(str(tag) for tag, some in tags.items() if isinstance(key, int) or not some),
            ]
            place.refuse(f"names {key!r}, which the mesh lacks; {schema.nearest(str(key), known)}")
        return key

    def _settle_time(self, tables: dict[str, Any], place: Place) -> None:
        """Check the keys against one another, and add the end and the period."""
        time = tables["time"]
        start = tables["time"].get("start", 0.0)
        if ("until" in time) == ("beats" in time):
            place.refuse("needs either until, the last time, or beats, the most periods to run")
        if "beats" in time:
            periods = [time["period"]] if "period" in time else self._periods
            if not periods or not math.isclose(min(periods), max(periods), rel_tol=1e-6):
                place.refuse("has beats, but the waveforms have no one period; give the period")
            time |= {"period": periods[0], "until": start + time["beats"] * periods[0]}
            if "start" in tables.get("output", {}):
                place.refuse("has beats, so statistics cover the last of them; drop output.start")
        elif stray := time.keys() & {"period", "beat_tolerance"}:
            place.refuse(f"has {min(stray)}, which needs beats in place of until")
        if "beat_tolerance" in time and time["beats"] < 2:
            place.refuse("has a beat_tolerance, which needs two or more beats")
        if time["until"] <= max(start, tables.get("output", {}).get("start", start)):
            place.refuse("must end after its start, and after that of the output; raise until")
        longest = time.get("max_dt", math.inf) if "tolerance" in time else time["dt"]
        if time["until"] - start > limits.STEPS_IN_A_CASE * longest:
            place.refuse(
                f"needs more than {limits.STEPS_IN_A_CASE:,} steps, which is the limit; raise dt "
                "or max_dt, or lower until or beats"
            )
        if "phases" in tables.get("output", {}) and "period" not in time:
            place.refuse("needs beats, as the output has phases")
        if time.get("frozen") and not tables.get("scalars") and "particles" not in tables:
            place.refuse("is frozen, so only scalars advance; add [[scalars]]")


def _bounds(value: Any, place: Place) -> tuple[float | None, ...]:
    return tuple(bound if math.isfinite(bound) else None for bound in listed(_bound)(value, place))
