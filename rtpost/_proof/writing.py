"""The files of a certificate, made on one rank."""

import json
import re
from collections.abc import Callable
from io import BytesIO
from math import comb
from typing import Any

import numpy as np

from rtpost._bounds.separator import LOWER, Separator
from rtpost._meshing.plans import Plan
from rtpost._proof import bernstein
from rtpost._proof.exact_nodes import on_sides, refined_nodes
from rtpost._proof.stating import in_json, stated
from rtpost._proof.whole_mesh import WholeMesh, dissection_order
from rtpost._proof.witnesses import Witness
from rtpost_checker import NotProvedError
from rtpost_checker.certificate import ARRAYS, FORMAT, TEXT
from rtpost_checker.counts import Form, at_least, at_most, losses
from rtpost_checker.mesh import Mesh, Tiling, facets_of
from rtpost_checker.problem import Point, Problem
from rtpost_checker.trials import Norm

_KEPT = 0.97  # of the solver's norm. The rest is for tiny cells, and gives the count room
_NEUMANN_WEIGHT = 1e-30  # beside the cell's; any will do, since the misfit there is exactly 0
_MOST_LOSS = 0.5  # θ over the energy that is kept, beyond which a count is not worth trying
_MOST_UNKNOWNS = {1: 1e7, 2: 3e6, 3: 3e5}  # of a count, on facets, by dimension


class Draft:
    """A certificate in the making, for a `fine` mesh whose cells' `ancestors` are in the `first`.

    It is `faithful` unless some side of the `plan` could not be followed exactly.
    """

    def __init__(
        self, first: WholeMesh, plan: Plan | None, fine: WholeMesh, ancestors: np.ndarray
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
        self._text: dict[str, Any] = {"format": FORMAT, "problem": problem}
        self._text |= {"trials": [], "at_most": [], "at_least": []}
        self._arrays: dict[str, Any] = {
            "cells": tiling.cells,
            "regions": tiling.regions.astype(np.int64),
            "alpha": np.where(tiling.dirichlet, np.inf, tiling.alpha),
        }

    def add_trial(self, witness: Witness, highest: int) -> None:
        """Add its functions, and the least order up to `highest` that proves its norm."""
        mesh, order, trials = self._mesh, self._order, self._text["trials"]
        share, weights = _KEPT * witness.share, _KEPT * witness.weights[order]
        least = _NEUMANN_WEIGHT * (weights * mesh.volumes.middle)[:, None] / mesh.areas.middle
        on_facets = np.maximum(share * abs(mesh.tiling.alpha), least)
        form = Norm(witness.shift, share, weights, on_facets, 0).surplus(mesh)
        proof = self._least(form, highest, lambda m: not at_most(mesh, form, m))
        if proof is None:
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

    def add_count(self, separator: Separator, highest: int) -> bool:
        """Add a count that confirms the solver's, and tell whether there is one."""
        mesh, value, below = self._mesh, float(separator.value), separator.below
        form = Form.at(mesh, value)
        if separator.side == LOWER:
            order = self._least(form, highest, lambda m: at_most(mesh, form, m) <= below)
            self._text["at_most"] += [] if order is None else [{"value": value, "order": order}]
        else:
            order = self._least(form, highest, lambda m: at_least(mesh, form, m + 1) >= below)
            self._text["at_least"] += (
                [] if order is None else [{"value": value, "degree": order + 1}]
            )
        return order is not None

    def files(self, description: dict[str, str]) -> dict[str, bytes]:
        """Their names and contents."""
        nodes = list(map(in_json, self._mesh.tiling.nodes))
        text = json.dumps({**self._text, "description": description, "nodes": nodes}, indent=1)
        # Each point gets one line. No text has a raw line break, so none is touched.
        text = re.sub(r"\[\n[^][{}]*\]", lambda match: re.sub(r"\n *", " ", match[0]), text)
        np.savez(arrays := BytesIO(), **self._arrays)
        return {TEXT: text.encode() + b"\n", ARRAYS: arrays.getvalue()}

    def _least(self, form: Form, highest: int, suffices: Callable[[int], bool]) -> int | None:
        mesh = self._mesh
        for order in range(highest + 3):
            unknowns = mesh.tiling.facets.max() * comb(order + mesh.dim - 1, order)
            if unknowns > _MOST_UNKNOWNS[mesh.dim]:
                raise NotProvedError(f"a count would need {unknowns:,} unknowns")
            if losses(mesh, form, order).max() <= _MOST_LOSS * form.kept.middle and suffices(order):
                return order
        return None


def _tiling(
    mesh: WholeMesh,
    nodes: list[Point],
    regions: np.ndarray,
    order: slice | np.ndarray = slice(None),
) -> Tiling:
    cells, alpha = mesh.by_rising_nodes(mesh.cells), mesh.by_rising_nodes(mesh.alpha)
    return Tiling(nodes, cells[order], regions[order], alpha[order])
