"""A result as plain arrays and JSON values, and back."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from rtpost._adapt.result import Mode, Result, Step
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.distribution import distribute, to_arrays
from rtpost._mesh.domain import Domain, topology_of
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients, to_cell_coefficients
from rtpost._mesh.layout import (
    CAD_ENTITIES,
    DISTORTION,
    FILM_THICKNESS,
    GEOMETRY,
    MISFIT,
    RELATIVE_GEOMETRY,
    CadEntities,
    Group,
    Layout,
    MeshArrays,
)
from rtpost._mesh.primitives.bases import interval_flux_element
from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._mesh.primitives.reference_cell import CellPolynomial, simplex
from rtpost._runtime.parallel import fetch_rows, global_any

_STORED_FIELDS = (GEOMETRY, RELATIVE_GEOMETRY, DISTORTION, CAD_ENTITIES, MISFIT, FILM_THICKNESS)


def packed(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What `result.as_dict()` leaves out: a description, and this rank's arrays. Collective."""
    mesh, comm = to_arrays(result.domain), result.domain.comm
    layout = mesh.layout
    arrays = {
        "points": mesh.points.rounded,
        "remainders": mesh.points.remainders,
        "cells": mesh.cells,
        "cell_labels": layout.cell_labels,
        "facet_labels": layout.facet_labels,
    }
    geometry = layout.fields.get(GEOMETRY)
    kept = {key: layout.fields[key] for key in _STORED_FIELDS if key in layout.fields}
    arrays |= {key: field.values for key, field in kept.items()}
    functions = {
        "eigenfunction": [mode.eigenfunction for mode in result.modes],
        "flux": [mode.flux for mode in result.modes],
        "indicators": [result.indicators],
    }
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
        "geometry_degree": geometry.degree if geometry else None,
        "exact_geometry": {key: field.degree for key, field in kept.items() if key != GEOMETRY},
        "elements": {name: _described(group[0]) for name, group in functions.items()},
    }
    return description, arrays


def unpacked(
    record: dict[str, Any],
    description: dict[str, Any],
    read: Callable[[str, list[int]], np.ndarray],
    comm: MPI.Comm,
) -> Result:
    """The inverse of `packed`. `read` gives a share of an array, from its pieces' lengths."""
    domain = _domain(description, read, comm)
    origin = topology_of(domain).original_cell_index

    def functions(name: str) -> list[dolfinx.fem.Function]:
        values = fetch_rows(comm, read(name, description["cells"]), origin)
        space = _space(domain, description["elements"][name])
        return from_cell_coefficients(space, values.swapaxes(0, 1), values.dtype, name)

    modes = record["modes"]
    values, raw = _numbers(
        [[mode[key] for mode in modes] for key in ("eigenvalue", "raw")],
        [[mode[key] for mode in modes] for key in ("imag", "raw_imag")],
    )
    pairs = zip(functions("eigenfunction"), functions("flux"), strict=True) if modes else ()
    return Result(
        modes=tuple(
            _mode(mode, value, raw_value, *pair)
            for mode, value, raw_value, pair in zip(modes, values, raw, pairs, strict=True)
        ),
        # Before there were windows, bounds meant that none of the lowest was missing.
        complete=record.get("complete", record["bounds"] != "none"),
        history=tuple(map(_step, record["history"])),
        notes=tuple(record["notes"]),
        domain=domain,
        indicators=functions("indicators")[0],
        **{
            key: record[key]
            for key in ("converged", "bounds", "unknowns", "seconds", "settings", "problem")
        },
    )


def _mode(
    record: dict[str, Any],
    eigenvalue: complex,
    raw: complex,
    eigenfunction: dolfinx.fem.Function,
    flux: dolfinx.fem.Function,
) -> Mode:
    value = record.get("value")
    if value is not None and isinstance(eigenvalue, complex):
        value = complex(value, record["value_imag"])
    if index := record["index"]:
        eigenfunction.name, flux.name = f"eigenfunction_{index}", f"flux_{index}"
    return Mode(
        **{key: record[key] for key in ("index", "lower", "upper", "error", "eta_u", "eta_p")},
        eigenvalue=eigenvalue,
        raw=raw,
        eigenfunction=eigenfunction,
        flux=flux,
        value=value,
        value_lower=record.get("value_lower"),
        value_upper=record.get("value_upper"),
    )


def _described(function: dolfinx.fem.Function) -> dict[str, Any]:
    element = function.function_space.element.basix_element
    return {
        "family": element.family.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
    }


def _space(domain: Domain, described: dict[str, Any]) -> dolfinx.fem.FunctionSpace:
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


def _domain(
    description: dict[str, Any], read: Callable[[str, list[int]], np.ndarray], comm: MPI.Comm
) -> Domain:
    rows, degree = description["cells"], description["geometry_degree"]
    exact = description.get("exact_geometry")
    degrees = ({GEOMETRY: degree} if degree else {}) | (exact or {})
    layout = Layout(
        cell_labels=read("cell_labels", rows),
        facet_labels=read("facet_labels", rows),
        regions=tuple(map(_group, description["regions"])),
        boundaries=tuple(map(_group, description["boundaries"])),
        fields={
            key: (CadEntities if key == CAD_ENTITIES else CellPolynomial)(
                degrees[key], read(key, rows)
            )
            for key in degrees
        },
        notes=tuple(description["domain_notes"]),
        alterations=tuple(description.get("domain_alterations", ())),
    )
    points = read("points", description["points"])
    remainders = 0 * points if exact is None else read("remainders", description["points"])
    domain = distribute(
        comm, MeshArrays(DoubleDouble(points, remainders), read("cells", rows), layout)
    )
    # A mesh that was saved without remainders was also refined without them.
    return with_rounded_nodes(domain) if exact is None else domain


def _group(described: dict[str, Any]) -> Group:
    return Group(described["number"], described["name"], tuple(described["labels"]))


def _step(record: dict[str, Any]) -> Step:
    fields = {key: record[key] for key in ("cells", "unknowns", "error")}
    for key in ("eigenvalues", "raw", "raw_errors"):
        fields[key] = tuple(_numbers(record[key], record[f"{key}_imag"]))
    return Step(**fields)


def _numbers(real: list[Any], imaginary: list[Any]) -> list[Any]:
    """Complex numbers if any has an imaginary part, and otherwise floats."""
    values = np.array(real, float) + 1j * np.array(imaginary, float)
    return (values if values.imag.any() else values.real).tolist()
