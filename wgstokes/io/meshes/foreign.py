"""The formats that meshio parses. Each is tidied first, as meshio takes only one spelling."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from wgstokes.io.meshes.raw import DIMENSIONS, UNKNOWN_CELLS, Block, Group, RawMesh
from wgstokes.io.meshes.source import as_text, limit_for, too_large

# The cell arrays of VTK files that hold tags, the likeliest first, and those that never do.
_TAGS = ["gmsh:physical", "medit:ref", "netgen:index", "su2:tag", "CellEntityIds", "ModelFaceID"]
_TAGS += ["ModelRegionID", "MaterialID", "MaterialIDs"]
_NO_TAGS = re.compile("Global.*I[Dd]s?|vtk.*|gmsh:.*|cell_tags_med")
_LAGRANGE = {"CURVE": "line", "TRIANGLE": "triangle", "TETRAHEDRON": "tetra"}
_MEDIT = ["Vertices", "Edges", "Triangles", "Quadrilaterals", "Tetrahedra", "Prisms", "Pyramids"]
_MEDIT += ["Hexahedra", "Hexaedra"]
_NETGEN = "dimension|points|edgesegments(gi2?)?|surfaceelements(gi|uv)?|volumeelements"
_NETGEN_NAMES = {"materials": 0, "bcnames": 1}  # and their codimensions


def through_meshio(module: str, suffix: str, content: bytes | str) -> Any:
    """The `meshio.Mesh` of a file with this content."""
    import meshio

    # Its readers can handle these types, but its tables lack them.
    meshio.abaqus._abaqus.abaqus_to_meshio_type.update(C3D5="pyramid", C3D13="pyramid13")
    meshio._common.num_nodes_per_cell.update(wedge15=15, pyramid13=13)
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        path = Path(folder, f"mesh{suffix}")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            with warnings.catch_warnings(action="ignore"):
                return getattr(meshio, module).read(str(path))
        except MemoryError:
            raise too_large(limit_for(len(content))) from None
        except ValueError as error:
            raise meshio.ReadError(error) from None


def blocks_of(mesh: Any, tags: str | None) -> list[Block]:
    """The blocks of a `meshio.Mesh`, with the tags in one of its cell arrays."""
    blocks = []
    for number, cells in enumerate(mesh.cells):
        shape, nodes = cells.type.rstrip("0123456789"), np.asarray(cells.data).astype(np.int64)
        shape = _LAGRANGE.get(shape.removeprefix("VTK_LAGRANGE_"), shape)
        if shape == "polygon" and nodes.shape[1] in (3, 4):
            shape = ("triangle", "quad")[nodes.shape[1] - 3]
        elif shape == "pixel":
            shape, nodes = "quad", nodes[:, [0, 1, 3, 2]]
        if shape not in DIMENSIONS:
            raise ValueError(UNKNOWN_CELLS.format(cells.type))
        values = np.ravel(mesh.cell_data[tags][number]).astype(np.int64) if tags else None
        blocks.append(Block(shape, nodes, values))
    return blocks


def from_meshio(mesh: Any) -> RawMesh:
    """A `meshio.Mesh` whose tags are in a cell array, and whose names in its field data."""
    found = [
        name
        for name, arrays in mesh.cell_data.items()
        if all(np.size(a) == len(a) and not np.any(np.mod(a, 1)) for a in arrays)
        and not _NO_TAGS.fullmatch(name)
    ]
    found = [name for name in _TAGS if name in mesh.cell_data][:1] or found
    integers = [n for n in found if np.asarray(mesh.cell_data[n][0]).dtype.kind in "iu"] or found
    if len(integers) > 1:
        warnings.warn(f"any of {integers} could be the tags, so none is; keep one", stacklevel=1)
    groups = [
        Group(name, int(value[1]), int(value[0]))
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    ]
    blocks = blocks_of(mesh, integers[0] if len(integers) == 1 else None)
    return RawMesh(np.asarray(mesh.points, dtype=float), blocks, groups)


def read_vtk(data: bytes) -> RawMesh:
    """VTK's legacy format."""
    if re.match(rb"(.*\n){2}\s*binary", data, re.IGNORECASE):
        return from_meshio(through_meshio("vtk", ".vtk", data))
    first, title, body = as_text(data).lstrip().split("\n", 2)
    grid = re.search(r"(?im)^ *DIMENSIONS((?: +\d+){3})", body)
    if grid and 24 * np.prod(np.array(grid[1].split(), dtype=float)) > limit_for(len(data)):
        raise too_large(limit_for(len(data)))
    words = "dataset|unstructured_grid|points|cells|cell_types|offsets|connectivity|cell_data"
    body = re.sub(rf"(?i)\b({words}|point_data|lookup_table)\b(?!.*\bint\b)", _upper, body)
    version = re.sub(r"(?i)^.*version *", "", first).strip()
    text = f"# vtk DataFile Version {version}\n{title}\n{body.lstrip()}\n"
    return from_meshio(through_meshio("vtk", ".vtk", text))


def _upper(match: re.Match[str]) -> str:
    return match[0].upper()


def _sections(pattern: str, text: str) -> list[tuple[str, str]]:
    """The headings that a pattern's one group matches, each with the text that follows it."""
    parts = re.split(pattern, text, flags=re.MULTILINE)
    return list(zip(parts[1::2], parts[2::2], strict=True))


def _without(comment: str, data: bytes) -> str:
    """The text without comments, indents and empty lines."""
    lines = (line.partition(comment)[0].strip() for line in as_text(data).split("\n"))
    return "".join(f"{line}\n" for line in lines if line)


def _check_count(heading: str, body: str, extra: Callable[[int], int] = lambda _: 0) -> None:
    """For a section that has a count, and then a line for each entry."""
    claimed, found = int(body.split(None, 1)[0]), body.strip().count("\n")
    if not claimed <= found <= claimed + extra(claimed):
        raise ValueError(
            f"its section {heading} claims {claimed} entries, but holds {found}; it is truncated "
            "or damaged, so export it again"
        )


def read_su2(data: bytes) -> RawMesh:
    """SU2. Markers are numbered from 1, unless they are all numbers themselves."""
    kept, names = [], []
    for heading, body in _sections(r"^(\w+) *=", _without("%", data)):
        if (heading := heading.upper()) == "NZONE" and int(body) > 1:
            raise ValueError("it has several zones; save the fluid's in a file of its own")
        if heading in ("NELEM", "NPOIN", "MARKER_ELEMS"):
            _check_count(heading, body)
            kept += [f"{heading}={body}"] * bool(int(body.split(None, 1)[0]))
        elif heading == "MARKER_TAG":
            names.append(body.strip())
            kept.append(f"{heading}= {len(names)}\n")
        elif heading == "NDIME":
            kept.append(f"{heading}={body}")
        elif heading == "NMARK":
            markers = int(body)
    raw = from_meshio(through_meshio("su2", ".su2", "".join(kept)))
    if len(names) != markers:
        raise ValueError(f"it claims {markers} markers, but holds {len(names)}; it is truncated")
    numbers = list(range(len(names) + 1))
    if all(name.isdecimal() for name in names):
        numbers[1:] = map(int, names)
        for block in raw.blocks:
            block.tags[:] = np.array(numbers)[block.tags]  # type: ignore[index]
    raw.groups = [Group(n, raw.dim - 1, tag) for n, tag in zip(names, numbers[1:], strict=True)]
    return raw


def read_medit(data: bytes) -> RawMesh:
    """Medit, as text or binary."""
    if data[:4] in (b"\1\0\0\0", b"\0\0\0\1"):
        return from_meshio(through_meshio("medit", ".meshb", data))
    kept = ["MeshVersionFormatted 2\n"]  # for version 1, meshio would round to single precision
    for heading, body in _sections(r"(?<![\w.+-])([A-Za-z]{3}\w*)", _without("#", data)):
        if (heading := heading.capitalize()) == "End":
            break
        if heading in (*_MEDIT, "Dimension"):
            count, *rows = body.split(None, 1)
            kept.append(f"{heading}\n{count}\n{''.join(rows)}\n")
    if len(kept) == 1:
        raise ValueError("it is not in Medit's format; export it as that, or as gmsh's")
    return from_meshio(through_meshio("medit", ".mesh", "".join(kept)))


def read_netgen(data: bytes) -> RawMesh:
    """Netgen. Its own curving of elements lives in the geometry, and is left out."""
    kept, names = ["mesh3d\n"], list[tuple[str, int, int]]()
    for heading, body in _sections(r"^([A-Za-z]\w*)$", _without("#", data)):
        if (heading := heading.lower()) == "endmesh":
            break
        if re.fullmatch(_NETGEN, heading):
            if heading != "dimension":
                _check_count(heading, body, lambda count: count + 1)
            kept.append(heading + body)
        elif heading == "edgesegmentsgi3":  # newer than meshio: the ends, ..., a descriptor from 0
            count, *rows = (line.split() for line in body.strip().split("\n"))
            lines = "".join(f"{int(row[-1]) + 1} 0 {row[0]} {row[1]}\n" for row in rows)
            kept.append(f"edgesegments\n{count[0]}\n{lines}")
        elif heading == "edgedescriptors" and "dimension\n2\n" in kept:
            rows = [line.split(None, 8)[8:] for line in body.strip().split("\n")[1:]]
            names = [name for name in names if name[1] != 1]
            names += [(row[0], 1, tag) for tag, row in enumerate(rows, start=1) if row]
        elif heading in _NETGEN_NAMES:
            found = re.findall(r"^(\d+) +(.+)$", body, re.MULTILINE)
            names += [(name, _NETGEN_NAMES[heading], int(tag)) for tag, name in found]
    raw = from_meshio(through_meshio("netgen", ".vol", "".join(kept)))
    raw.groups = [Group(name, raw.dim - codimension, tag) for name, codimension, tag in names]
    return raw


def read_med(data: bytes) -> RawMesh:
    """Salome's MED. Its groups are numbered from 1, in the order of their names."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(f"MED files need h5py, so install that ({error})") from None

    unreadable = ["CHA"]  # fields, and then the families without groups

    def check(name: str, item: Any) -> None:
        if getattr(item, "nbytes", 0) > limit_for(len(data)):
            raise too_large(limit_for(len(data)))
        if re.search("/(ELEME|NOEUD)/[^/]*$", name) and "GRO" not in item:
            unreadable.append(name)

    with h5py.File(tidy := io.BytesIO(data), "r+") as file:
        file.visititems(check)
        for name in unreadable:
            file.pop(name, None)
    mesh = through_meshio("med", ".med", tidy.getvalue())
    tagged = len(mesh.cell_data.get("cell_tags", ())) == len(mesh.cells)
    blocks = blocks_of(mesh, "cell_tags" if tagged else None)
    raw = RawMesh(mesh.points, [Block(block.shape, block.nodes) for block in blocks])
    nodes = Block("vertex", np.arange(len(mesh.points))[:, None], mesh.point_data.get("point_tags"))
    for families, parts in [(mesh.cell_tags, blocks), (mesh.point_tags, [nodes])]:
        for name in sorted({name for some in families.values() for name in some}):
            members = [family for family, some in families.items() if name in some]
            raw.blocks += [
                Block(block.shape, block.nodes[np.isin(block.tags, members)], name=name.strip())
                for block in parts
                if block.tags is not None
            ]
    return raw
