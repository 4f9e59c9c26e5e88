"""Know a file by its content, as many programs share the suffixes .msh, .mesh and .h5."""

import io
import re
from contextlib import suppress
from pathlib import Path

from wgstokes.io.meshes.source import Hdf5
from wgstokes.support.text import as_utf8

_HEAD = 1 << 12  # bytes, in which each of these signs lies
# The suffix of each format that is read, by how its files begin.
_READ = {
    rb"\$(MeshFormat|Comments)\s": ".msh",
    rb"# *vtk +DataFile": ".vtk",
    rb"<.*<VTKFile|<VTKFile": ".vtu",
    rb"<.*<Xdmf|<Xdmf": ".xdmf",
    rb"<.*<dolfin|<dolfin": ".xml",
    rb"(#[^\n]*\n\s*)*MeshVersionFormatted": ".mesh",
    rb"(#[^\n]*\n\s*)*mesh3d\s": ".vol",
    rb"(%[^\n]*\n\s*)*(NDIME|NZONE) *=": ".su2",
    rb"\*(\*[^\n]*\n\s*\*)*(heading|node|part|include|preprint)\b": ".inp",
    rb"CDF[\1\2]": ".e",
}
_FLUENT = "Fluent", "export it for Abaqus, or run OpenFOAM's fluentMeshToFoam and then foamToVTK"
_FOAM = "OpenFOAM", "run foamToVTK, and read internal.vtu with the boundary's .vtp files as `tags`"
_PETSC = "PETSc", "view the DM as Exodus or VTK, as with -dm_view vtk:mesh.vtu:vtk_vtu"
_BY_GMSH = "open it in gmsh, and save it as .msh"
_CGNS = "CGNS", _BY_GMSH
# The others, each with a way to convert it.
_NOT_READ = {
    rb"(#[^\n]*\n\s*)*MFEM ": ("MFEM", "save it as VTK, with Mesh::PrintVTK or mesh-explorer"),
    rb"\( *\d+[ (]": _FLUENT,
    rb"\d+[ \t]+\d+[ \t]+\d+[ \t]*\r?\n\s*\S+[ \t]+\S+[ \t]+-?\d+\s": (
        "FreeFEM",
        'save it in Medit\'s format, with savemesh(Th, "name.mesh")',
    ),
    rb".*?FoamFile\s*\{": _FOAM,
    rb"CONTROL INFO.*GAMBIT NEUTRAL": ("Gambit", _BY_GMSH),
    rb"-1\s+\d{2,4}[ \t]*\r?\n": ("I-DEAS", _BY_GMSH),
    rb"solid\b.*facet normal": (
        "STL",
        "it is a surface and not a gmsh mesh, so mesh its volume there",
    ),
    rb".{0,4}ADF Database": _CGNS,
}
# For HDF5, by an object in it.
_READ_HDF5 = {"ENS_MAA": ".med", "connect1": ".e"}
_NOT_READ_HDF5 = {"topology/cones": _PETSC, "topologies": _PETSC, "meshes/1/faces": _FLUENT}
_NOT_READ_HDF5 |= {"CGNSLibraryVersion": _CGNS, "VTKHDF": ("VTKHDF", "save it as .vtu")}


def check_folder(path: Path) -> None:
    """Raise if a path is an OpenFOAM case, or stands for one."""
    meshes = (path / folder / "owner" for folder in ("", "polyMesh", "constant/polyMesh"))
    is_case = path.is_dir() and any(m.exists() or m.with_suffix(".gz").exists() for m in meshes)
    if is_case or (path.suffix.lower() in (".foam", ".openfoam") and path.exists()):
        raise _other_format(*_FOAM)


def suffix_by_content(data: bytes) -> str | None:
    """That of a format that the content shows. One that is not read raises an error."""
    if data.startswith(b"\x89HDF"):
        found = [name for name in _READ_HDF5 | _NOT_READ_HDF5 if _has(data, name)]
        if found and found[0] in _NOT_READ_HDF5:
            raise _other_format(*_NOT_READ_HDF5[found[0]])
        return _READ_HDF5[found[0]] if found else ".h5"
    head = data[:_HEAD]
    with suppress(UnicodeError):
        head = as_utf8(head)
    for sign, suffix in _READ.items():
        if re.match(sign, head.lstrip(), re.DOTALL | re.IGNORECASE):
            return suffix
    for sign, advice in _NOT_READ.items():
        if re.match(sign, head.lstrip(), re.DOTALL):
            raise _other_format(*advice)
    return None


def _has(data: bytes, name: str) -> bool:
    with suppress(Exception):  # damage is for the file's own reader to report
        return Hdf5(io.BytesIO(data)).root[name] is not None
    return False


def _other_format(program: str, advice: str) -> ValueError:
    return ValueError(f"it is in the format of {program}, which is not read; {advice}")
