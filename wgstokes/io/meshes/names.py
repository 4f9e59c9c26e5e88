"""Give each name in a file exactly one tag."""

import unicodedata
from dataclasses import replace

import numpy as np

from wgstokes.io.meshes.raw import SIMPLICES, Block, Group, RawMesh
from wgstokes.io.meshes.split import boundary_facets


def with_tags(raw: RawMesh, cells: np.ndarray) -> RawMesh:
    """The simplices, with a new tag for each name that has none, or has several.

    Named sets of nodes become the facets on the boundary of `cells` that they cover.
    """
    dim = raw.dim
    facets = None
    blocks = [block for block in raw.blocks if block.name is None]
    named: dict[tuple[str, int], list[Block]] = {}
    tags: dict[tuple[str, int], list[int]] = {}
    for group in dict.fromkeys(raw.groups):
        tags.setdefault((_plain(group.name), group.dim), []).append(group.tag)
    for block in raw.blocks:
        if block.name is not None and block.dim and len(block.nodes):
            named.setdefault((_plain(block.name), block.dim), []).append(block)
    explicit = {*named, *tags}
    for block in raw.blocks:
        if block.name and not block.dim and (key := (_plain(block.name), dim - 1)) not in explicit:
            facets = boundary_facets(cells, dim) if facets is None else facets
            covered = facets[np.isin(facets, block.nodes).all(axis=1)]
            if len(covered) and len(np.unique(block.nodes)) < len(np.unique(cells[:, : dim + 1])):
                named.setdefault(key, []).append(Block(SIMPLICES[dim - 1], covered))
    for key in [key for key, some in tags.items() if len(some) > 1 or key in named]:
        some = tags.pop(key)
        tagged = [b for b in blocks if b.dim == key[1] and b.tags is not None]
        members = [replace(b, nodes=b.nodes[np.isin(b.tags, some)]) for b in tagged]  # type: ignore[arg-type]
        named.setdefault(key, []).extend(members)

    groups = [Group(*key, tag) for key, (tag,) in tags.items()]
    last = dict.fromkeys(range(4), 0)
    for block in blocks:
        if block.tags is not None:
            last[block.dim] = max(last[block.dim], int(block.tags.max(initial=0)))
    for group in groups:
        last[group.dim] = max(last.get(group.dim, 0), group.tag)
    for (name, d), members in named.items():
        last[d] += 1
        groups.append(Group(name, d, last[d]))
        blocks += [replace(b, tags=np.full(len(b.nodes), last[d]), name=None) for b in members]
    return RawMesh(raw.points, blocks, groups)


def _plain(name: str) -> str:
    """One spelling for accents, which systems encode in two ways."""
    return unicodedata.normalize("NFC", name)
