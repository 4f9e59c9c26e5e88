"""Salome's MED files."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, RawMesh
from wgstokes.io.meshes.source import limit_for, too_large
from wgstokes.support.text import as_text

# Except in H27, the further nodes lie between the same corners as in VTK.
_TYPES = {"vertex": "PO1", "line": "SE2 SE3", "triangle": "TR3 TR6 TR7", "quad": "QU4 QU8 QU9"}
_TYPES |= {"tetra": "TE4 T10", "pyramid": "PY5 P13", "wedge": "PE6 P15 P18"}
_TYPES |= {"hexahedron": "HE8 H20 H27"}
_SHAPES = {name: shape for shape, names in _TYPES.items() for name in names.split()}


def read_med(data: bytes) -> RawMesh:
    """Its groups are numbered from 1, in the order of their names."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(f"MED files need h5py, so install that ({error})") from None

    def table(dataset: Any) -> np.ndarray:
        if dataset.nbytes > limit_for(len(data)):
            raise too_large(limit_for(len(data)))
        return dataset[()]

    with h5py.File(io.BytesIO(data)) as file:
        name, mesh = _only(file["ENS_MAA"], "meshes")
        mesh = mesh if "NOE" in mesh else _only(mesh, "time steps of its mesh")[1]
        points = table(mesh["NOE/COO"]).reshape(-1, mesh["NOE/COO"].attrs["NBR"]).T

        def block(shape: str, nodes: np.ndarray, group: Any) -> Block:
            return Block(shape, nodes, table(group["FAM"]) if "FAM" in group else None, "med")

        cells = []
        for kind, group in mesh["MAI"].items():
            if kind not in _SHAPES:
                raise ValueError(UNKNOWN_CELLS.format(kind))
            nodes = table(group["NOD"]).reshape(-1, group["NOD"].attrs["NBR"]).T
            cells.append(block(_SHAPES[kind], nodes.astype(np.int64) - 1, group))
        vertices = [block("vertex", np.arange(len(points))[:, None], mesh["NOE"])]
        raw = RawMesh(points.astype(float), [replace(some, tags=None) for some in cells])
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        for kind, parts in [("ELEME", cells), ("NOEUD", vertices)]:
            members: dict[str, list[int]] = {}
            for family in (f for f in families.get(kind, {}).values() if "GRO" in f):
                for row in table(family["GRO/NOM"]):
                    group = as_text(row.tobytes().split(b"\0")[0]).strip()
                    members.setdefault(group, []).append(family.attrs["NUM"])
            raw.blocks += [
                Block(
                    part.shape, part.nodes[np.isin(part.tags, members[group])], None, "med", group
                )
                for group in sorted(members)
                for part in parts
                if part.tags is not None
            ]
    return raw


def _only(group: Any, what: str) -> tuple[str, Any]:
    if len(group) != 1:
        raise ValueError(f"it has {len(group)} {what}; export one alone")
    return next(iter(group.items()))
