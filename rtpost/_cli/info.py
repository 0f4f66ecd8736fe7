"""`rtpost info`: the installed versions, the machine, and a mesh's size and names."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from rtpost._cli.output import SUCCESS, print_result
from rtpost._cli.source import ProblemSource
from rtpost._io.report import versions
from rtpost._io.storage import json_text
from rtpost._linalg.petsc import SOLVER_PACKAGES, has_package
from rtpost._mesh.domain import Domain, bounding_box, is_curved, layout_of, topology_of
from rtpost._runtime import machine
from rtpost._runtime.parallel import on_root


def show_info(arguments: Namespace, comm: MPI.Comm) -> int:
    """Print the versions, and a mesh's size and names if one is given. Collective."""
    record = {
        "format": 1,
        "versions": versions(),
        "scalar": np.dtype(PETSc.ScalarType).name,
        "solvers": {name: has_package(key) for key, name in SOLVER_PACKAGES.items()},
        "ranks": comm.size,
        "cores": machine.cores(),
        "memory": machine.memory(),
        "mesh": None,
    }
    if arguments.source is not None:
        record["mesh"] = _mesh_record(ProblemSource(arguments.source, {}, comm).domain())
    on_root(comm, lambda: print_result(json_text(record) if arguments.json else _as_text(record)))
    return SUCCESS


def _mesh_record(domain: Domain) -> dict[str, Any]:
    """The entry "mesh" of `rtpost info --json`. Collective."""
    layout = layout_of(domain)
    return {
        "dimension": domain.dim,
        "cells": domain.cells,
        "vertices": topology_of(domain).index_map(0).size_global,
        "curved": is_curved(domain),
        "extent": np.transpose(bounding_box(domain)).tolist(),
        **{
            key: [{"number": one.number, "name": one.name} for one in groups if one.labels]
            for key, groups in (("regions", layout.regions), ("boundaries", layout.boundaries))
        },
        "notes": [*layout.notes, *layout.alterations],
    }


def _as_text(record: dict[str, Any]) -> str:
    """The record of `show_info` as a table of two columns."""
    rows = [(name, number or "not found") for name, number in record["versions"].items()]
    rows += [(name, "in PETSc" if has else "not found") for name, has in record["solvers"].items()]
    kind = "complex" if "complex" in record["scalar"] else "real"
    rows += [
        ("scalars", f"{kind} ({record['scalar']})"),
        ("ranks", record["ranks"]),
        ("cores", f"{record['cores']:g}"),
        ("memory", f"{record['memory'] / 2**30:.1f} GiB"),
    ]
    if mesh := record["mesh"]:
        cells = ("intervals", "triangles", "tetrahedra")[mesh["dimension"] - 1]
        cells = "curved " * mesh["curved"] + cells
        rows += [
            ("", ""),
            ("mesh", f"{mesh['cells']:,} {cells}, {mesh['vertices']:,} vertices"),
            ("extent", " x ".join(f"[{low:g}, {high:g}]" for low, high in mesh["extent"])),
            ("regions", _group_titles(mesh["regions"])),
            ("boundaries", _group_titles(mesh["boundaries"])),
            *(("note", note) for note in mesh["notes"]),
        ]
    return "\n".join(f"{name:14}{value}".rstrip() for name, value in rows)


def _group_titles(groups: list[dict[str, Any]]) -> str:
    """Regions or parts of the boundary, each as "name (number)" or as its number alone."""
    titles = (("{name} ({number})" if one["name"] else "{number}").format(**one) for one in groups)
    return ", ".join(titles) or "none"
