"""The files of a certificate, made on one rank."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from itertools import accumulate, islice, pairwise
from math import comb
from typing import Any

import numpy as np

from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._scalar.bounds.separators import LOWER, UPPER, Separator, allowed_theta
from rtpost._scalar.proof import bernstein
from rtpost._scalar.proof.exact_mesh import (
    WholeMesh,
    dissection_order,
    exactly,
    on_sides,
    refined_nodes,
)
from rtpost._scalar.proof.witnesses import Witness
from rtpost_checker import NotProvedError
from rtpost_checker.certificate import ARRAYS, FORMAT, TEXT, Facts
from rtpost_checker.counts import Form, at_least, at_most, losses
from rtpost_checker.mesh import Mesh, Tiling, facets_of
from rtpost_checker.problem import Face, Point, Problem, signature, written
from rtpost_checker.trials import Norm

_KEPT = 0.97  # of the solver's norm. The rest is for tiny cells, and gives the count room
_ROUNDING = 1e-13  # about that of the checker's sums
_TRIES = 3  # orders of a count, after which rounding is taken to be the obstacle
_MOST_UNKNOWNS = {1: 1e7, 2: 3e6, 3: 3e5}  # of a count, on facets, by dimension


class Draft:
    """A certificate in the making, for a `fine` mesh whose cells' `ancestors` are in the `first`.

    It is `faithful` unless some side of the `plan` could not be followed exactly. Its counts may
    have orders up to a little above `highest`.
    """

    def __init__(
        self,
        first: WholeMesh,
        plan: MeshPlan | None,
        fine: WholeMesh,
        ancestors: np.ndarray,
        highest: int,
    ) -> None:
        materials, regions = np.unique(first.materials, axis=0, return_inverse=True)
        placed, self.faithful = first.nodes, True
        if plan:
            placed, self.faithful = on_sides(first, _tiling(first, placed, regions), plan)
        problem = problem_entry(_tiling(first, placed, regions), materials)

        nodes = refined_nodes(fine, ancestors, first, placed)
        neighbours = facets_of(fine.by_rising_nodes(fine.cells))[1] // fine.cells.shape[1]
        self._order = order = dissection_order(fine.points[fine.cells].mean(1), neighbours)
        self._ranks = fine.ranks[order]
        tiling = _tiling(fine, nodes, regions[ancestors], order)
        self._mesh = Mesh(Problem(problem), tiling)
        self._problem, self._highest = problem, highest
        self._trials: list[dict[str, Any]] = []
        self._counts: dict[Separator, int] = {}  # with their orders
        self._arrays: dict[str, Any] = {
            "cells": tiling.cells,
            "regions": tiling.regions.astype(np.int64),
            "alpha": np.where(tiling.dirichlet, np.inf, tiling.alpha),
        }

    def add_trial(self, witness: Witness) -> None:
        """Add its functions, and their norm."""
        mesh, order, psi, sigma = self._mesh, self._order, witness.psi, witness.sigma
        flux = bernstein.joined(mesh, sigma.basis, sigma.coefficients[order], self._ranks)
        norm = self._norm(witness, flux)
        arrays = {
            "psi": bernstein.continuous(mesh, psi.basis, psi.coefficients[order], self._ranks),
            "flux": flux,
            "cell_weights": norm.cell_weights,
            "facet_weights": norm.facet_weights,
        }
        self._arrays |= {f"{name}_{len(self._trials)}": array for name, array in arrays.items()}
        trial = {"degree": psi.basis.degree, "values": witness.values.tolist()}
        self._trials.append(trial | {"shift": norm.shift, "share": norm.share, "order": norm.order})

    def _norm(self, witness: Witness, flux: np.ndarray) -> Norm:
        """One that holds term by term if that will do, or else one that a count proves."""
        mesh, shift, (own, lent) = self._mesh, float(witness.shift), witness.weights[self._order].T
        on_facets = abs(mesh.tiling.alpha)
        noise = np.sum((_ROUNDING * abs(flux).max((1, 2, 3))) ** 2 / (own * mesh.volumes.middle))
        if witness.share == 1 and noise < _ROUNDING * (witness.values[-1] + shift):
            return Norm(shift, _KEPT, _KEPT * own, on_facets, 0)
        share = _KEPT * witness.share
        norm = Norm(shift, share, _KEPT * (own + lent), share * on_facets, 0)
        form = norm.surplus(mesh)
        for order in islice(self._orders(form, 1.0), _TRIES):
            if not at_most(mesh, form, order):
                return replace(norm, order=order)
        raise NotProvedError("rounding hides whether the energy is bounded below")

    def add_count(self, separator: Separator) -> None:
        """Add one of the order that is likely to confirm the solver's."""
        mesh, value = self._mesh, float(separator.value)
        order = next(self._orders(Form.at(mesh, value), separator.loss), self._highest)
        self._counts[separator] = order

    def checked(self, description: dict[str, str]) -> tuple[dict[str, bytes], Facts]:
        """The names and contents of the files, and what the checker makes of them."""
        facts = Facts(*(files := self._files(description)).values())
        found = {LOWER: dict(facts.at_most), UPPER: dict(facts.at_least)}
        orders = {s: self._sufficient_order(s, found[s.side][s.value]) for s in self._counts}
        if orders != self._counts:
            self._counts = orders
            facts = Facts(*(files := self._files(description)).values())
        return files, facts

    def _sufficient_order(self, separator: Separator, found: int) -> int:
        """One that confirms the solver's count; or the present one, with which it was `found`."""
        mesh, side, order = self._mesh, separator.side, self._counts[separator]
        form = Form.at(mesh, separator.value)
        higher = islice(self._orders(form, 1.0, order + 1), _TRIES)
        while side * (found - separator.below) > 0:
            if (order := next(higher, -1)) < 0:
                return self._counts[separator]
            before = found
            found = at_most(mesh, form, order) if side == LOWER else at_least(mesh, form, order + 1)
            if side * (found - before) > 0:  # so rounding is the obstacle
                return self._counts[separator]
        return order

    def _orders(self, form: Form, loss: float, least: int = 0) -> Iterator[int]:
        """Those at which a count of the `form` may err by less than `loss`."""
        mesh = self._mesh
        for order in range(least, self._highest + 3):
            unknowns = mesh.tiling.facets.max() * comb(order + mesh.dim - 1, order)
            if unknowns > _MOST_UNKNOWNS[mesh.dim]:
                raise NotProvedError(f"a count would need {unknowns:,} unknowns")
            allowed = allowed_theta(mesh.dim, order, loss) * form.kept.middle
            if losses(mesh, form, order).max() <= allowed:
                yield order

    def _files(self, description: dict[str, str]) -> dict[str, bytes]:
        counts = self._counts.items()
        data = {
            "format": FORMAT,
            "problem": self._problem,
            "description": description,
            "trials": self._trials,
            "at_most": [{"value": s.value, "order": m} for s, m in counts if s.side == LOWER],
            "at_least": [{"value": s.value, "degree": m + 1} for s, m in counts if s.side == UPPER],
            "nodes": list(map(in_json, self._mesh.tiling.nodes)),
        }
        # Each point gets one line. No text has a raw line break, so none is touched.
        text = re.sub(
            r"\[\n[^][{}]*\]", lambda row: re.sub(r"\n *", " ", row[0]), json.dumps(data, indent=1)
        )
        np.savez(arrays := BytesIO(), **self._arrays)
        return {TEXT: text.encode() + b"\n", ARRAYS: arrays.getvalue()}


def _tiling(
    mesh: WholeMesh,
    nodes: list[Point],
    regions: np.ndarray,
    order: slice | np.ndarray = slice(None),
) -> Tiling:
    cells, alpha = mesh.by_rising_nodes(mesh.cells), mesh.by_rising_nodes(mesh.alpha)
    return Tiling(nodes, cells[order], regions[order], alpha[order])


"""The problem as a certificate states it: by regions, each with as few faces as possible."""


def problem_entry(tiling: Tiling, materials: np.ndarray) -> dict[str, Any]:
    """The entry "problem", for a tiling whose regions number the rows of `materials`."""
    dim, regions = tiling.dim, []
    for *entries, c, rho in materials.tolist():
        A = exactly(entries).reshape(dim, dim)
        rows = (A + A.T) / 2  # the energy sees nothing else
        regions.append({"A": list(map(in_json, rows)), "c": c, "rho": rho, "faces": []})
    for face in _merged([face for *_, face in tiling.faces()]):
        regions[face.region]["faces"].append(
            {
                "corners": list(map(in_json, face.corners)),
                "outward": in_json(face.outward),
                "condition": face.condition,
            }
        )
    return {"dimension": dim, "regions": regions}


def in_json(point: Point) -> list[float | str]:
    """Its exact coordinates."""
    return list(map(written, point))


def _merged(faces: list[Face]) -> list[Face]:
    """The same points with the same labels. In the plane, each side leads on to the next."""
    if (dim := len(faces[0].outward)) == 1:
        return sorted(faces, key=lambda face: face.corners)
    leaving: defaultdict[Any, defaultdict[Point, list[Any]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for label, start, end in _edges(faces):
        region, _, outward = label
        home = region if dim == 2 else (label, np.dot(outward, start))
        leaving[home][start].append((label, end))
    merged = []
    for edges in leaving.values():
        for start in sorted(edges):
            while edges[start]:
                labels: list[tuple[int, str | float, Point]] = []
                corners = [start]
                while not labels or corners[-1] != start:
                    label, end = edges[corners[-1]].pop()
                    labels.append(label)
                    corners.append(end)
                pieces = pairwise(corners) if dim == 2 else [tuple(corners[:-1])]
                merged += [Face(*label, one) for label, one in zip(labels, pieces, strict=False)]
    return merged


def _edges(faces: list[Face]) -> Iterator[tuple[Any, Point, Point]]:
    """The longest edges that have the signature of the faces, each with its label."""
    lines = defaultdict(list)
    for (label, line, point), count in signature(faces).items():
        along = np.dot(point, line) / np.dot(line, line)
        foot = tuple(x - along * step for x, step in zip(point, line, strict=True))
        lines[label, line, foot].append((along, point, count))
    for (label, *_), ends in lines.items():
        _, points, counts = zip(*sorted(ends), strict=True)
        for pair, ended in zip(pairwise(points), accumulate(counts), strict=False):
            yield from [(label, *(pair if ended < 0 else pair[::-1]))] * abs(ended)
