"""Turn tags, names and locator functions into sides on the boundary."""

import unicodedata
from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import MeshTags

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.conditions import Locator, Region
from wgstokes.physics.field import or_borrowed
from wgstokes.support.parallel import accumulate, anywhere, distinct, first_row, shared_errors

_EDGE_ON = (
    0.2  # the cosine between a facet's normal and a surface's, below which its way is unclear
)


class Regions:
    """The named parts of a mesh's boundary.

    Args:
        spaces: The spaces on the mesh.
        tags: Facet tags, if there are any.
        groups: The dimension and the tag of each physical name.

    Attributes:
        origin: Names the file of the tags, if they have one, for error messages.
    """

    def __init__(
        self, spaces: Spaces, tags: MeshTags | None, groups: Mapping[str, tuple[int, int]]
    ) -> None:
        if tags is not None:
            if not isinstance(tags, MeshTags):
                raise TypeError(f"facet_tags must be MeshTags, not {type(tags).__name__}")
            if tags.dim != spaces.dim - 1:
                raise ValueError(f"facet_tags must have dimension {spaces.dim - 1}, not {tags.dim}")
            if tags.topology is not spaces.mesh.topology._cpp_object:
                raise ValueError("facet_tags belong to another mesh; create them on this one")
        self._spaces = spaces
        self._tags = tags
        self._names = {
            _plain(name): tag for name, (dim, tag) in groups.items() if dim == spaces.dim - 1
        }
        self.origin = getattr(tags, "origin", "")

    def select(self, on: Region, inside: bool = False) -> np.ndarray:
        """This rank's sides in a region, ascending. Collective.

        With `inside`, it may hold interior facets, and these give both their sides. A locator
        finds them only if it finds nothing on the boundary.
        """
        several = isinstance(on, list | tuple | range | np.ndarray)
        parts = list(on) if several else [on]  # type: ignore[arg-type]
        if not parts:
            raise ValueError("`on` is empty; give a tag, a name or a locator function")
        found = [
            self._locate(part, inside) if callable(part) else self._find(part, inside)
            for part in parts
        ]
        return found[0] if len(found) == 1 else np.unique(np.concatenate(found))

    def one_way(self, sides: np.ndarray) -> np.ndarray:
        """Those on the boundary, or else the one of each facet that faces the common way."""
        spaces = self._spaces
        comm = self._spaces.comm
        if not anywhere(comm, interior := ~spaces.among(sides, spaces.facets.exterior)):
            return sides
        normals = spaces.unit_normals(sides)
        spread = comm.allreduce(normals.T @ (spaces.side_areas(sides)[:, None] * normals))
        way = np.linalg.eigh(spread)[1][:, -1]
        cosines = normals @ way * np.sign(way[np.abs(way).round(6).argmax()])
        if anywhere(comm, ~interior | (np.abs(cosines) < _EDGE_ON)):
            raise ValueError(
                "these facets have no common direction for a flux; tag one flat interior surface, "
                "or use wg.Section"
            )
        return sides[cosines > 0]

    def tags_of_sides(self) -> np.ndarray:
        """A number for each side that is the same just where the tags are. Collective."""
        facets = self._spaces.facets
        if self._tags is None:
            return np.zeros(facets.index.size, dtype=int)
        known = distinct(self._spaces.comm, self._tags.values)
        numbers = 1.0 + np.searchsorted(known, self._tags.values)
        counted = np.column_stack([numbers, np.ones_like(numbers)])
        sums, counts = accumulate(facets.index_map, self._tags.indices, counted, width=2).T
        return np.rint(sums / np.maximum(counts, 1)).astype(int)[facets.index]

    def describe(self, sides: np.ndarray) -> str:
        """Say where the sides of all ranks are, for an error message. Collective."""
        comm = self._spaces.comm
        index = self._spaces.facets.index
        centres = self._corners(sides[:1]).mean(axis=1)[:, : self._spaces.dim]
        example = first_row(comm, centres)[0]
        text = f"{comm.allreduce(len(sides))} boundary facets, such as the one at {example}"
        if self._tags is not None:
            tags = self._list(self._tags.values[np.isin(self._tags.indices, index[sides])])
            text += f" (tags: {tags})" if tags else ""
        return text

    def _find(self, key: object, inside: bool) -> np.ndarray:
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise TypeError(f"`on` takes tags, names and locator functions, not {key!r}")
        if self._tags is None:
            raise ValueError(
                f"cannot find {key!r}: there are no facet tags; pass facet_tags, or select the "
                "boundary with a locator function"
            )
        comm, facets = self._spaces.comm, self._spaces.facets
        tag = self._names.get(_plain(key)) if isinstance(key, str) else int(key)
        tagged = np.zeros(facets.index.size, dtype=bool)
        if tag is not None and _fits(tag, self._tags.values.dtype):
            tagged = accumulate(facets.index_map, self._tags.find(tag), 1.0)[facets.index] > 0
        if not anywhere(comm, tagged):
            known = self._list(getattr(self._tags, "all_values", self._tags.values))
            raise ValueError(
                f"no facet{self.origin} has the tag or name {key!r}; there are: {known or 'none'}"
            )
        if inside:
            return np.flatnonzero(tagged)
        sides = facets.exterior[tagged[facets.exterior]]
        if anywhere(comm, len(sides) < tagged.sum()):
            raise ValueError(
                f"{key!r}{self.origin} holds interior facets, but only the boundary can be used; "
                "if a solid is meshed too, keep only the fluid with read_mesh(..., cells=...)"
            )
        return sides

    def _locate(self, locator: Locator, inside: bool) -> np.ndarray:
        comm, facets = self._spaces.comm, self._spaces.facets
        sides = self._where(locator, facets.exterior)
        if anywhere(comm, sides.size > 0):
            return sides
        sides = self._where(locator, np.arange(facets.index.size))
        if not anywhere(comm, sides.size > 0):
            raise ValueError(
                "the locator selects no facet; it must hold at all of a facet's vertices"
            )
        if not inside:
            raise ValueError(
                "the locator selects no facet of the boundary, and only interior facets, which "
                "cannot be used here; for a baffle, cut a slit in the mesh, or give a layer of "
                "cells a resistance"
            )
        return sides

    def _where(self, locator: Locator, sides: np.ndarray) -> np.ndarray:
        """Those of some sides at all of whose vertices a locator holds."""
        x = or_borrowed(self._spaces.comm, self._corners(sides).reshape(-1, 3).T.copy())
        with shared_errors(self._spaces.comm):
            marks = np.asarray(locator(x))
            if marks.shape != x[0].shape or not np.isin(marks, (0, 1)).all():
                raise ValueError(
                    f"a locator must return {x[0].size} booleans for x of shape {x.shape}, "
                    f"but returned {marks.dtype} of shape {marks.shape}"
                )
        return sides[marks.reshape(len(sides), -1).all(axis=1)] if sides.size else sides

    def _corners(self, sides: np.ndarray) -> np.ndarray:
        """(sides, d, 3)."""
        cells, facets = self._spaces.split(sides)
        return self._spaces.cells.at_start.nodes[
            cells[:, None], simplex.facet_vertices(self._spaces.dim)[facets]
        ]

    def _list(self, values: np.ndarray) -> str:
        """The distinct tags among all ranks' values, with their names."""
        tags = distinct(self._spaces.comm, values)
        names = {tag: f" {name!r}" for name, tag in self._names.items()}
        return ", ".join(f"{tag}{names.get(tag, '')}" for tag in tags)


def _fits(tag: int, dtype: np.dtype) -> bool:
    return dtype.kind == "f" or np.iinfo(dtype).min <= tag <= np.iinfo(dtype).max


def _plain(name: str) -> str:
    """One spelling for accents, which systems encode in two ways."""
    return unicodedata.normalize("NFC", name)
