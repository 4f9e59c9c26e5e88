"""The formats that meshio parses. Each is tidied first, as meshio takes only one spelling."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from wgstokes.io.meshes.raw import DIMENSIONS, UNKNOWN_CELLS, Block, Group, RawMesh
from wgstokes.io.meshes.source import limit_for, too_large
from wgstokes.support.text import as_text

_MEDIT = ["Vertices", "Edges", "Triangles", "Quadrilaterals", "Tetrahedra", "Prisms", "Pyramids"]
_MEDIT += ["Hexahedra", "Hexaedra"]
_NETGEN = "dimension|points|edgesegments(gi2?)?|surfaceelements(gi|uv)?|volumeelements"
_NETGEN_NAMES = {"materials": 0, "bcnames": 1}  # and their codimensions


def through_meshio(module: str, suffix: str, content: bytes | str) -> RawMesh:
    """The mesh of a file with this content. Its tags are in meshio's one cell array."""
    import meshio

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as said:
        path = Path(folder, f"mesh{suffix}")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                mesh = getattr(meshio, module).read(str(path))
        except MemoryError:
            raise too_large(limit_for(len(content))) from None
        except ValueError as error:
            raise meshio.ReadError(error) from None
    for message in re.sub(r"\x1b\[[\d;]*m", "", said.getvalue()).split("Warning:")[1:]:
        if skipped := re.search(r"doesn't\s+know\s+(?:Gmf)?(\w+)", message):
            _check_medit_keyword(skipped[1])
        else:
            warnings.warn(f"meshio says: {' '.join(message.split())}", stacklevel=1)
    blocks = []
    tags = next(iter(mesh.cell_data.values()), [None] * len(mesh.cells))
    for cells, values in zip(mesh.cells, tags, strict=True):
        if (shape := cells.type.rstrip("0123456789")) not in DIMENSIONS:
            raise ValueError(UNKNOWN_CELLS.format(cells.type))
        values = None if values is None else np.ravel(values).astype(np.int64)
        blocks.append(Block(shape, np.asarray(cells.data).astype(np.int64), values))
    return RawMesh(np.asarray(mesh.points, dtype=float), blocks)


def _check_medit_keyword(keyword: str) -> None:
    """Raise if a section that is not read holds cells."""
    if re.fullmatch(r"(?i)(edges|tri|quad|tet|pri|pyr|hex)\w*[pq]\d|poly(gons|hedra)", keyword):
        raise ValueError(f"its section {keyword} is not read; save it at first order, or as gmsh's")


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
    claimed = int(body.split(None, 1)[0])
    found = body.strip().count("\n")
    if not claimed <= found <= claimed + extra(claimed):
        raise ValueError(
            f"its section {heading} claims {claimed} entries, but holds {found}; it is truncated "
            "or damaged, so export it again"
        )


def read_su2(data: bytes) -> RawMesh:
    """SU2. Markers are numbered from 1, unless they are all numbers themselves."""
    kept = []
    names = []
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
    raw = through_meshio("su2", ".su2", "".join(kept))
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
        return through_meshio("medit", ".meshb", data)
    kept = ["MeshVersionFormatted 2\n"]  # for version 1, meshio would round to single precision
    for heading, body in _sections(r"(?<![\w.+-])([A-Za-z]{3}\w*)", _without("#", data)):
        if (heading := heading.capitalize()) == "End":
            break
        if heading in (*_MEDIT, "Dimension"):
            count, *rows = body.split(None, 1)
            kept.append(f"{heading}\n{count}\n{''.join(rows)}\n")
        _check_medit_keyword(heading)
    if len(kept) == 1:
        raise ValueError("it is not in Medit's format; export it as that, or as gmsh's")
    return through_meshio("medit", ".mesh", "".join(kept))


def read_netgen(data: bytes) -> RawMesh:
    """Netgen. Its own curving of elements lives in the geometry, and is left out."""
    kept = ["mesh3d\n"]
    names = list[tuple[str, int, int]]()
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
    raw = through_meshio("netgen", ".vol", "".join(kept))
    raw.groups = [Group(name, raw.dim - codimension, tag) for name, codimension, tag in names]
    return raw
