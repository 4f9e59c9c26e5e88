"""Choose the reader for each file, and blame the file for whatever goes wrong."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from wgstokes.io.meshes import dolfin, foreign
from wgstokes.io.meshes.abaqus import read_abaqus
from wgstokes.io.meshes.exodus import read_exodus
from wgstokes.io.meshes.identify import check_folder, suffix_by_content
from wgstokes.io.meshes.med import read_med
from wgstokes.io.meshes.msh import read_msh
from wgstokes.io.meshes.raw import RawMesh
from wgstokes.io.meshes.source import contents, suffix_of
from wgstokes.io.meshes.vtk_legacy import read_vtk
from wgstokes.io.meshes.vtk_xml import read_vtk_xml, simvascular_files
from wgstokes.io.meshes.xdmf import read_xdmf

# Each takes the path, its contents, and for a file of tags the mesh that they belong to.
_READERS: dict[str, Callable[[Path, bytes, RawMesh | None], RawMesh]] = {
    ".msh .msh2 .msh4": lambda _, data, __: read_msh(data),
    ".xdmf .xmf": read_xdmf,
    ".vtu .vtp": lambda _, data, onto: read_vtk_xml(data, onto),
    ".vtk": lambda _, data, __: read_vtk(data),
    ".su2": lambda _, data, __: foreign.read_su2(data),
    ".mesh .meshb": lambda _, data, __: foreign.read_medit(data),
    ".vol": lambda _, data, __: foreign.read_netgen(data),
    ".med .rmed": lambda _, data, __: read_med(data),
    ".inp": lambda path, data, _: read_abaqus(path, data),
    ".e .exo .ex2 .exii .g .gen": lambda _, data, __: read_exodus(data),
    ".xml": lambda _, data, onto: dolfin.read_xml(data, onto),
    ".h5 .hdf5": lambda _, data, onto: dolfin.read_hdf5(data, onto),
}


@contextmanager
def blaming(file: Path) -> Iterator[None]:
    """Name a file in any error. A parser of damaged bytes can fail in any way at all."""
    try:
        yield
    except OSError as error:
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        raise ValueError(f"cannot read {file}: {error}; copy or export it again") from None
    except ImportError as error:
        raise ImportError(f"cannot read {file}: {error}") from None
    except Exception as error:
        cause = f"it is truncated or damaged ({error!r:.150}); export it again"
        raise ValueError(
            f"cannot read {file}: {error if type(error) is ValueError else cause}"
        ) from None


def read_files(path: Path, tags: Sequence[Path] | None) -> RawMesh:
    """A mesh with the tags of further files; by default, those that belong beside it."""
    with blaming(path):
        check_folder(path)
        path, beside = simvascular_files(path)
    with blaming(path):
        raw = _read(path, None)
        raw.check_numbers()
        beside = dolfin.tag_files(path) if suffix_of(path) == ".xml" else beside
    for file in beside if tags is None else tags:
        with blaming(file):
            other = _read(file, raw)
            if suffix_of(file) == ".vtp":  # a surface gives its name
                faces = {tag for b in other.blocks if b.tags is not None for tag in b.tags.tolist()}
                numbered = other.blocks if tags is not None and len(faces) > 1 else []
                name = file.name[: file.name.lower().rindex(".vtp")]
                other.blocks = [
                    *numbered,
                    *(replace(b, tags=None, name=name) for b in other.blocks),
                ]
            raw.add(other)
    return raw


def _read(path: Path, onto: RawMesh | None) -> RawMesh:
    data = contents(path)
    suffix = suffix_by_content(data) or suffix_of(path)
    if suffix == ".h5" and suffix_of(path) in [
        ".med",
        ".rmed",
        ".e",
        ".exo",
        ".ex2",
        ".exii",
        ".g",
        ".gen",
    ]:
        suffix = suffix_of(path)  # whose own reader says what is wrong
    for suffixes, reader in _READERS.items():
        if suffix in suffixes.split():
            return reader(path, data, onto)
    known = ", ".join(suffixes.split()[0] for suffixes in _READERS)
    raise ValueError(
        f"neither its suffix nor its content shows a known format; convert it to one of {known}"
    )
