"""Shapes and polygons as the user stated them, so that they can be meshed along further cuts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np

from rtpost._errors import InputError
from rtpost._geometry.model import Model, first_mesh_of
from rtpost._jobs.runner import Worker
from rtpost._limits import check_cell_count
from rtpost._mesh.displacement import inexact
from rtpost._mesh.domain import (
    GEOMETRY,
    Domain,
    MeshArrays,
    distribute_from_root,
    layout_of,
    with_plan,
)
from rtpost._mesh.names import INTERIOR, Group
from rtpost._mesh.polynomials import CellPolynomial
from rtpost._mesh.simplices import ROUNDING, facet_vertices, place
from rtpost._meshing.bodies import Body
from rtpost._meshing.boundary_nodes import boundary_nodes, node_sizes
from rtpost._meshing.cuts import Cut
from rtpost._meshing.given_regions import Region, region_groups, region_labels
from rtpost._meshing.lattice import LatticeShape
from rtpost._meshing.tensor_grids import tensor_domain
from rtpost._parallel import on_root, total

# The size of the model, by dimension. OpenCASCADE joins whatever is closer than 1e-7.
_SIZE_FOR_GMSH = {2: 2.0**13, 3: 2.0**10}
_MOST_ACROSS = {2: 500, 3: 20}  # cells, unless n asks for more
_MESHED_TO = {2: 1e-10, 3: 1e-9}  # relative to that size


@dataclass(frozen=True, eq=False)
class Plan:
    """An `outline` without `holes`. `labels` has one for each of its sides, and for each hole.

    Lengths are those before `scale`. A `lattice` is the same shape, but for a stretch.
    """

    outline: Body
    holes: tuple[Body, ...]
    labels: tuple[int, ...]
    boundaries: tuple[Group, ...]
    regions: tuple[Region, ...]
    n: int | None
    scale: float
    lattice: LatticeShape | None = None
    diagonal: str | None = None
    thickness: float = np.inf  # if it is thinner than its bounds

    def domain(self, comm: MPI.Comm, plain: Callable[[], Domain] | None = None) -> Domain:
        """Its first mesh, which is the `plain` one if there are no regions. Collective."""
        return with_plan(plain() if plain and not self.regions else self.along((), comm), self)

    def along(self, cuts: Sequence[Cut], comm: MPI.Comm) -> Domain:
        """A mesh that follows the regions and the `cuts`, whose lengths are scaled. Collective."""
        cuts = [cut.scaled(1 / self.scale) for cut in cuts]
        bodies = [self.outline, *(body for region in self.regions for body in region.bodies)]
        upright = all(body.is_upright for body in bodies)
        if self.lattice and upright and all(cut.axis is not None for cut in cuts):
            given = self.lattice, self.outline.bounds, self.regions, cuts
            domain = tensor_domain(*given, self.n, self.diagonal, self.scale, comm)
        else:
            domain = inexact(
                distribute_from_root(comm, on_root(comm, partial(self._by_gmsh, cuts)))
            )
        labels = layout_of(domain).cell_labels
        counts = total(domain.comm, np.bincount(labels, minlength=len(self.regions) + 1))
        for region, count in zip(self.regions, counts, strict=False):
            if not count:
                raise InputError(
                    f"nothing is left of region {region.name!r}: it lies outside the domain, or "
                    "later regions cover it. Its lengths are those before scale"
                )
        return domain

    def _by_gmsh(self, cuts: Sequence[Cut]) -> MeshArrays:
        bounds = self.outline.bounds
        dim, extent = bounds.shape[1], np.ptp(bounds, axis=0).max()
        # A power of two and a multiple of the size leave the coordinates their digits.
        unit = 2.0 ** np.ceil(np.log2(extent))
        origin, unit = np.trunc(bounds.mean(0) / unit) * unit, unit / _SIZE_FOR_GMSH[dim]
        volume = np.prod(np.ptp(bounds, axis=0) / extent)
        thickness = min(self.thickness, *np.ptp(bounds, axis=0))
        size = max(
            min(0.5 * extent * volume ** (1 / dim), 2 * thickness), extent / _MOST_ACROSS[dim]
        )
        size = min(size, 1 / self.n) if self.n else size
        check_cell_count(
            2**dim * volume * thickness / np.ptp(bounds, axis=0).min() * (extent / size) ** dim
        )

        def framed(bodies: Sequence[Body]) -> list[tuple[str, list[np.ndarray]]]:
            return [body.in_frame(origin, unit) for body in bodies]

        slit = self.lattice and self.lattice.slit
        sheets = [cut.body(bounds) for cut in cuts]
        sheets += [Body.of("line", slit.start, slit.end)] if slit else []
        parts = [body for region in self.regions for body in region.bodies]
        given = *framed([self.outline]), framed(self.holes), framed(parts + sheets), size / unit
        model = Model(partial(_opened, given), unit * self.scale, (*origin * self.scale, 0.0)[:3])
        sizes = np.concatenate([np.empty((0, dim + 1)), *self._sizes(size)])
        sizes = np.insert((sizes - (*origin, 0)) / unit, [dim] * (3 - dim), 0, axis=1)
        try:
            mesh = self._labelled(first_mesh_of(model, sizes), [*parts, *cuts])
        except InputError as error:
            raise InputError(f"the domain could not be meshed: {error}") from None
        return _slit_open(mesh, len(self.boundaries) - 1) if slit else mesh

    def _sizes(self, largest: float) -> Iterator[np.ndarray]:
        """Rows of a point and the size of cells there, for short sides and narrow parts."""
        bodies = [body for region in self.regions for body in region.bodies]
        outlines = [body.arrays for body in bodies if body.kind == "polygon"]
        if self.outline.kind == "polygon":
            outlines.append([body.arrays[0] for body in (self.outline, *self.holes)])
        for own in outlines:
            loops = boundary_nodes(own, max(largest, np.ptp(own[0], axis=0).max() / 20)).on(own)
            yield np.column_stack([np.concatenate(loops), 1.5 * node_sizes(loops)])
        for low, high in (body.bounds for body in bodies if body.kind == "box"):
            yield np.array([(*(low + high) / 2, np.median(high - low))])

    def _labelled(self, mesh: MeshArrays, followed: list[Body | Cut]) -> MeshArrays:
        """The whole mesh with the plan's labels, once it is seen to end and to part where it must."""
        layout, dim = mesh.layout, mesh.cells.shape[1] - 1
        geometry = layout.fields.get(GEOMETRY, CellPolynomial(1, mesh.points.rounded[mesh.cells]))
        vertices = geometry.values[:, : dim + 1] / self.scale
        middles = np.vstack([(1 - np.eye(dim + 1)[:, 1:]) / dim, np.full(dim, 1 / (dim + 1))])
        middles = geometry.at(middles) / self.scale
        near = (
            _MESHED_TO[dim] * np.ptp(vertices, axis=(0, 1)).max() + ROUNDING * abs(vertices).max()
        )

        outer = layout.facet_labels != INTERIOR
        found = [body.distances(middles[:, :-1][outer]) for body in (self.outline, *self.holes)]
        gaps = abs(np.array([gap for gap, _ in found]))
        hole = gaps.argmin(0)
        sides = np.where(hole, len(self.labels) - len(found) + hole, found[0][1])
        facet_labels = layout.facet_labels.copy()
        facet_labels[outer] = np.take(self.labels, sides)
        widths = np.ptp(vertices, axis=1).max(1)[np.nonzero(outer)[0]]
        faults = [middles[:, :-1][outer][gaps.min(0) > widths / 4]]
        for one in followed:
            rows, distances = np.arange(len(vertices)), one.distances
            if isinstance(one, Body):
                low, high = one.bounds
                rows = rows[((vertices.max(1) > low) & (vertices.min(1) < high)).all(1)]
            heights = distances(vertices[rows].reshape(-1, dim))
            heights = (heights[0] if isinstance(one, Body) else heights).reshape(-1, dim + 1)
            faults.append(middles[rows[(heights.min(1) < -near) & (heights.max(1) > near)], -1])
        if len(wrong := np.concatenate(faults)):
            raise InputError(
                f"gmsh did not cut its parts against each other at {place(wrong[0])}; "
                "see whether they almost touch there"
            )
        layout = replace(
            layout,
            cell_labels=region_labels(self.regions, middles[:, -1]),
            facet_labels=facet_labels,
            regions=region_groups(self.regions),
            boundaries=self.boundaries,
        )
        return replace(mesh, layout=layout)


@contextmanager
def _opened(given: tuple, worker: Worker) -> Iterator[None]:
    yield worker.call("open_bodies", *given)


def _slit_open(mesh: MeshArrays, label: int) -> MeshArrays:
    """The whole mesh, cut open along the positive x-axis."""
    x, y = mesh.points.rounded.T
    near, cells = _MESHED_TO[2] * x.max(), mesh.cells
    on = (abs(y) <= near) & (x >= -near)
    labels = np.where(on[cells][:, facet_vertices(2)].all(2), label, mesh.layout.facet_labels)
    doubled = on & (x > near)
    copies = len(x) + np.cumsum(doubled) - 1
    cells = np.where(doubled[cells] & (y[cells].sum(1, keepdims=True) < 0), copies[cells], cells)
    layout = replace(mesh.layout, facet_labels=labels)
    return MeshArrays(mesh.points.joined(mesh.points[doubled]), cells, layout)
