"""The files of a certificate, made on one rank."""

import json
import re
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from math import comb
from typing import Any

import numpy as np

from rtpost._bounds.separator import LOWER, UPPER, Separator, allowed_theta
from rtpost._meshing.plans import Plan
from rtpost._proof import bernstein
from rtpost._proof.exact_nodes import on_sides, refined_nodes
from rtpost._proof.stating import in_json, stated
from rtpost._proof.whole_mesh import WholeMesh, dissection_order
from rtpost._proof.witnesses import Witness
from rtpost_checker import NotProvedError
from rtpost_checker.certificate import ARRAYS, FORMAT, TEXT, Facts
from rtpost_checker.counts import Form, at_least, at_most, losses
from rtpost_checker.mesh import Mesh, Tiling, facets_of
from rtpost_checker.problem import Point, Problem
from rtpost_checker.trials import Norm

_KEPT = 0.97  # of the solver's norm. The rest is for tiny cells, and gives the count room
_NEUMANN_WEIGHT = 1e-30  # beside the cell's; any will do, since the misfit there is exactly 0
_MOST_UNKNOWNS = {1: 1e7, 2: 3e6, 3: 3e5}  # of a count, on facets, by dimension


class Draft:
    """A certificate in the making, for a `fine` mesh whose cells' `ancestors` are in the `first`.

    It is `faithful` unless some side of the `plan` could not be followed exactly. Its counts may
    have orders up to a little above `highest`.
    """

    def __init__(
        self,
        first: WholeMesh,
        plan: Plan | None,
        fine: WholeMesh,
        ancestors: np.ndarray,
        highest: int,
    ) -> None:
        materials, regions = np.unique(first.materials, axis=0, return_inverse=True)
        placed, self.faithful = first.nodes, True
        if plan:
            placed, self.faithful = on_sides(first, _tiling(first, placed, regions), plan)
        problem = stated(_tiling(first, placed, regions), materials)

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
        """Add its functions, with the least order that proves its norm."""
        mesh, order, trials = self._mesh, self._order, self._trials
        share, weights = _KEPT * witness.share, _KEPT * witness.weights[order]
        least = _NEUMANN_WEIGHT * (weights * mesh.volumes.middle)[:, None] / mesh.areas.middle
        on_facets = np.maximum(share * abs(mesh.tiling.alpha), least)
        form = Norm(witness.shift, share, weights, on_facets, 0).surplus(mesh)
        # Where the solver needed no count for its norm, the first order will do.
        orders = (
            m for m in self._orders(form, 1.0) if witness.share == 1 or not at_most(mesh, form, m)
        )
        if (proof := next(orders, None)) is None:
            raise NotProvedError("the energy could not be shown to be bounded below")
        psi, sigma = witness.psi, witness.sigma
        arrays = {
            "psi": bernstein.continuous(mesh, psi.basis, psi.coefficients[order], self._ranks),
            "flux": bernstein.joined(mesh, sigma.basis, sigma.coefficients[order], self._ranks),
            "cell_weights": weights,
            "facet_weights": on_facets,
        }
        self._arrays |= {f"{name}_{len(trials)}": array for name, array in arrays.items()}
        trials.append(
            {
                "degree": psi.basis.degree,
                "values": witness.values.tolist(),
                "shift": float(witness.shift),
                "share": share,
                "order": proof,
            }
        )

    def add_count(self, separator: Separator) -> None:
        """Add one of the order that is likely to confirm the solver's."""
        mesh, value = self._mesh, float(separator.value)
        order = next(self._orders(Form.at(mesh, value), separator.loss), self._highest)
        self._counts[separator] = order

    def checked(self, description: dict[str, str]) -> tuple[dict[str, bytes], Facts]:
        """The names and contents of the files, and what the checker makes of them."""
        facts = Facts(*(files := self._files(description)).values())
        found = {LOWER: dict(facts.at_most), UPPER: dict(facts.at_least)}
        blunt = [s for s in self._counts if s.side * (found[s.side][s.value] - s.below) > 0]
        if better := {s: order for s in blunt if (order := self._sufficient_order(s))}:
            self._counts |= better
            facts = Facts(*(files := self._files(description)).values())
        return files, facts

    def _sufficient_order(self, separator: Separator) -> int | None:
        mesh, form = self._mesh, Form.at(self._mesh, separator.value)
        for order in islice(self._orders(form, 1.0, self._counts[separator] + 1), 3):
            if separator.side == LOWER and at_most(mesh, form, order) <= separator.below:
                return order
            if separator.side == UPPER and at_least(mesh, form, order + 1) >= separator.below:
                return order
        return None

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
