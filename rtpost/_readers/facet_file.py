"""Boundary tags from a second file, which may have its own copy of the points."""

from dataclasses import replace

import numpy as np
import scipy

from rtpost._errors import InputError
from rtpost._listings.listing import ElementMesh, as_simplices
from rtpost._mesh.simplices import check_finite, facet_vertices, number_rows, place
from rtpost._readers.conventions import block_of, positions

_NEAR = 1e-3  # relative to a facet: room for a copy in single precision


def with_facets(mesh: ElementMesh, second: ElementMesh) -> ElementMesh:
    """The mesh with the facet tags of `second`, which uses the mesh's points if it has none."""
    dim = mesh.dim
    if dim < 2:
        return mesh  # which is refused for its own fault
    tagged = [block for block in second.blocks if block.dim == dim - 1 and block.groups]
    shape = "line" if dim == 2 else "triangle"
    if not tagged:
        raise InputError(f"it has no tags on {shape}s")
    points = mesh.points[:, :dim]
    own = second.points[:, :dim] if len(second.points) else points
    listed = positions(np.arange(len(own)), np.concatenate([b.nodes[:, :dim] for b in tagged]))
    tags = np.concatenate([np.full(len(block.nodes), block.groups[0]) for block in tagged])
    cells = [as_simplices(block, points)[0] for block in mesh.blocks if block.dim == dim]
    facets = np.concatenate([b.nodes[:, facet_vertices(dim)].reshape(-1, dim) for b in cells])
    facets = facets[np.unique(number_rows(facets), return_index=True)[1]]

    corners, keys = own[listed], facets
    astray = np.zeros(len(listed), bool)
    if not np.array_equal(own, points):
        check_finite(corners)
        check_finite(points[vertices := np.unique(facets)])
        # The doubled nodes of a slit get one number, as places cannot tell them apart.
        tree = scipy.spatial.KDTree(points[vertices])
        keys = tree.query(tree.data)[1][np.searchsorted(vertices, facets)]
        distances, listed = tree.query(corners)
        listed = tree.query(tree.data[listed])[1]
        astray = distances.max(axis=1) > _NEAR * np.ptp(corners, axis=1).max(axis=1)
    known, wanted = np.split(number_rows(np.concatenate([keys, listed])), [len(keys)])
    if (astray := astray | ~np.isin(wanted, known)).any():
        raise InputError(
            f"it does not fit the mesh, which has no facet at {place(corners[astray][0].mean(0))}; "
            "write both files from the same mesh"
        )
    blocks = [block for block in mesh.blocks if block.dim != dim - 1]
    copies = np.bincount(known)
    for tag in np.unique(tags).tolist():
        numbers, counts = np.unique(wanted[tags == tag], return_counts=True)
        if len(halves := numbers[counts < copies[numbers]]):
            where = place(corners[wanted == halves[0]][0].mean(axis=0))
            raise InputError(
                f"it tags one face of the slit at {where}, and does not tell which; "
                "give it the same points as the mesh"
            )
        blocks.append(block_of(shape, facets[np.isin(known, numbers)], (tag,)))
    return replace(mesh, blocks=blocks, notes=mesh.notes + second.notes)
