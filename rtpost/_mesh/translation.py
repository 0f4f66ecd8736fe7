"""A domain moved by a vector, with its CAD model; see docs/meshes.md#moving-and-scaling."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.distribution import distribute, to_arrays
from rtpost._mesh.domain import Domain, corners
from rtpost._mesh.layout import GEOMETRY, RELATIVE_GEOMETRY, MeshArrays, Projection, TrueGeometry
from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._mesh.primitives.simplices import check_not_degenerate
from rtpost._runtime.errors import blamed_on
from rtpost._runtime.parallel import shared_errors


def translated(domain: Domain, shift: DoubleDouble) -> Domain:
    """The domain with `shift` added to its points. Collective.

    Vertices keep the remainders of the sums. The nodes of curved cells have none, so their
    rounding counts as a distortion.
    """
    if not shift.rounded.any():
        return domain
    piece = to_arrays(domain)
    fields, model = dict(piece.layout.fields), piece.layout.model
    if curved := fields.get(GEOMETRY):
        fields.setdefault(RELATIVE_GEOMETRY, curved.less_first_value())
        fields[GEOMETRY] = replace(curved, values=(DoubleDouble.of(curved.values) + shift).rounded)
    model = model and _TranslatedGeometry(model, shift.rounded)
    with shared_errors(domain.comm), blamed_on("origin is too large for this mesh"):
        check_not_degenerate(corners(domain) + shift.rounded)
    layout = replace(piece.layout, fields=fields, model=model)
    moved = MeshArrays(piece.points + shift, piece.cells, layout)
    domain = distribute(domain.comm, moved, in_place=True)
    return with_rounded_nodes(domain) if curved else domain


@dataclass(frozen=True, eq=False)
class _TranslatedGeometry:
    """The `TrueGeometry` of a `model` with `shift` added to its points."""

    model: TrueGeometry
    shift: np.ndarray

    @contextmanager
    def opened(self) -> Iterator[Projection]:
        with self.model.opened() as project:
            shift = np.pad(self.shift, (0, 3 - len(self.shift)))
            yield Projection(
                lambda numbers, points: project.steps(numbers, points - self.shift),
                {n: (points + shift, along) for n, (points, along) in project.probes.items()},
            )
