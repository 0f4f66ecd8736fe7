"""A result as plain arrays and JSON values, and back. The keys are part of the stored format."""

from collections.abc import Callable
from dataclasses import asdict
from itertools import starmap
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from rtpost._adapt.result import MODE_FIELDS, Mode, Result, Step
from rtpost._mesh import layout as keys
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, distribute, to_arrays, topology_of
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.elements import interval_flux_element
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients, to_cell_coefficients
from rtpost._mesh.layout import CAD_ENTITIES, GEOMETRY, CadEntities, Group, Layout, MeshArrays
from rtpost._mesh.reference_cell import CellPolynomial, simplex
from rtpost._runtime.parallel import fetch_rows, global_any

# Given an array's name and the numbers of rows in its saved pieces: this rank's share of it.
type _Reader = Callable[[str, list[int]], np.ndarray]

# The fields of a mesh's `Layout` that are saved. The others belong to a problem's coefficients.
_STORED_FIELDS = (
    *(GEOMETRY, keys.RELATIVE_GEOMETRY, keys.DISTORTION),
    *(CAD_ENTITIES, keys.MISFIT, keys.FILM_THICKNESS),
)


def pack_result(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What `result.as_dict()` leaves out: a description, and this rank's arrays. Collective.

    The arrays have a row for each point or each cell. A function's array has the shape
    (cells, modes, basis functions).
    """
    mesh, comm = to_arrays(result.domain), result.domain.comm
    layout = mesh.layout
    arrays = {
        "points": mesh.points.rounded,
        "remainders": mesh.points.remainders,
        "cells": mesh.cells,
        "cell_labels": layout.cell_labels,
        "facet_labels": layout.facet_labels,
    }
    kept = {key: layout.fields[key] for key in _STORED_FIELDS if key in layout.fields}
    arrays |= {key: field.values for key, field in kept.items()}
    functions = {name: [getattr(mode, name) for mode in result.modes] for name in MODE_FIELDS}
    functions["indicators"] = [result.indicators]
    functions = {name: group for name, group in functions.items() if group}
    for name, group in functions.items():
        values = np.stack([to_cell_coefficients(function) for function in group], axis=1)
        is_complex = np.iscomplexobj(values) and global_any(comm, values.imag)
        arrays[name] = values if is_complex else values.real
    description = {
        "points": comm.allgather(len(mesh.points)),
        "cells": comm.allgather(len(mesh.cells)),
        "regions": [asdict(group) for group in layout.regions],
        "boundaries": [asdict(group) for group in layout.boundaries],
        "domain_notes": layout.notes,
        "domain_alterations": layout.alterations,
        "geometry_degree": kept[GEOMETRY].degree if GEOMETRY in kept else None,
        "exact_geometry": {key: field.degree for key, field in kept.items() if key != GEOMETRY},
        "elements": {name: _describe_element(group[0]) for name, group in functions.items()},
    }
    return description, arrays


def unpack_result(
    record: dict[str, Any], description: dict[str, Any], read: _Reader, comm: MPI.Comm
) -> Result:
    """The result from its `as_dict()`, `record`, and from what `pack_result` gave. Collective."""
    domain = _unpack_domain(description, read, comm)
    origin = topology_of(domain).original_cell_index

    def functions(name: str) -> list[dolfinx.fem.Function]:
        values = fetch_rows(comm, read(name, description["cells"]), origin)
        space = _unpack_space(domain, description["elements"][name])
        return from_cell_coefficients(space, values.swapaxes(0, 1), values.dtype, name)

    modes = record["modes"]
    values, raw = _join_real_and_imaginary(
        [[mode[key] for mode in modes] for key in ("eigenvalue", "raw")],
        [[mode[key] for mode in modes] for key in ("imag", "raw_imag")],
    )
    fields = [functions(name) for name in MODE_FIELDS] if modes else []
    unchanged = "converged", "bounds", "unknowns", "seconds", "settings", "problem"
    return Result(
        modes=tuple(starmap(_unpack_mode, zip(modes, values, raw, *fields, strict=True))),
        # Older records lack this key; there, bounds mean that none of the lowest is missing.
        complete=record.get("complete", record["bounds"] != "none"),
        history=tuple(map(_unpack_step, record["history"])),
        notes=tuple(record["notes"]),
        domain=domain,
        indicators=functions("indicators")[0],
        **{key: record[key] for key in unchanged},
    )


def _unpack_mode(
    record: dict[str, Any], eigenvalue: complex, raw: complex, *functions: dolfinx.fem.Function
) -> Mode:
    """A mode from its entry in `Result.as_dict()`, with `functions` as in `MODE_FIELDS`."""
    fields = dict(zip(MODE_FIELDS, functions, strict=True))
    value = record.get("value")
    if value is not None and isinstance(eigenvalue, complex):
        value = complex(value, record["value_imag"])
    if index := record["index"]:
        for name, function in fields.items():
            function.name = f"{name}_{index}"
    return Mode(
        **{key: record[key] for key in ("index", "lower", "upper", "error", "eta_u", "eta_p")},
        eigenvalue=eigenvalue,
        raw=raw,
        **fields,
        value=value,
        value_lower=record.get("value_lower"),
        value_upper=record.get("value_upper"),
    )


def _describe_element(function: dolfinx.fem.Function) -> dict[str, Any]:
    """The finite element of `function`, as JSON values."""
    element = function.function_space.element.basix_element
    return {
        "family": element.family.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
    }


def _unpack_space(domain: Domain, described: dict[str, Any]) -> dolfinx.fem.FunctionSpace:
    """The function space on `domain` of an element from `_describe_element`."""
    if domain.dim == 1 and described["family"] == "custom":
        fluxes = basix.ufl.wrap_element(interval_flux_element(described["degree"]))
        return dolfinx.fem.functionspace(domain.mesh, fluxes)
    element = basix.ufl.element(
        basix.ElementFamily[described["family"]],
        simplex(domain.dim),
        described["degree"],
        basix.LagrangeVariant[described["variant"]],
        discontinuous=described["discontinuous"],
    )
    return dolfinx.fem.functionspace(domain.mesh, element)


def _unpack_domain(description: dict[str, Any], read: _Reader, comm: MPI.Comm) -> Domain:
    """The saved mesh with its names and its geometry, distributed over `comm`. Collective."""
    rows, degree = description["cells"], description["geometry_degree"]
    exact_geometry = description.get("exact_geometry")
    degrees = ({GEOMETRY: degree} if degree else {}) | (exact_geometry or {})
    kinds = {key: CadEntities if key == CAD_ENTITIES else CellPolynomial for key in degrees}
    layout = Layout(
        cell_labels=read("cell_labels", rows),
        facet_labels=read("facet_labels", rows),
        regions=tuple(map(_unpack_group, description["regions"])),
        boundaries=tuple(map(_unpack_group, description["boundaries"])),
        fields={key: kinds[key](degrees[key], read(key, rows)) for key in degrees},
        notes=tuple(description["domain_notes"]),
        alterations=tuple(description.get("domain_alterations", ())),
    )
    points = read("points", description["points"])
    remainders = 0 * points if exact_geometry is None else read("remainders", description["points"])
    mesh = MeshArrays(DoubleDouble(points, remainders), read("cells", rows), layout)
    domain = distribute(comm, mesh)
    # A mesh that was saved without remainders was also refined without them.
    return with_rounded_nodes(domain) if exact_geometry is None else domain


def _unpack_group(described: dict[str, Any]) -> Group:
    return Group(described["number"], described["name"], tuple(described["labels"]))


def _unpack_step(record: dict[str, Any]) -> Step:
    fields = {key: record[key] for key in ("cells", "unknowns", "error")}
    for key in ("eigenvalues", "raw", "raw_errors"):
        fields[key] = tuple(_join_real_and_imaginary(record[key], record[f"{key}_imag"]))
    return Step(**fields)


def _join_real_and_imaginary(real: list[Any], imaginary: list[Any]) -> list[Any]:
    """Complex numbers if any has an imaginary part, and otherwise floats."""
    values = np.array(real, float) + 1j * np.array(imaginary, float)
    return (values if values.imag.any() else values.real).tolist()
