"""From the solver's evidence to a checked certificate, and the bounds that follow from it.

`Prover` gathers the data on rank 0, and seeks the bounds that the checker accepts
(docs/certificates.md#from-counts-to-bounds). `CertificateDraft` makes the two files there, from the
mesh, the trials and the counts (docs/certificates.md#the-format). `problem_entry` states the
problem by regions, each with as few faces as possible, so that a person can read it.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from io import BytesIO
from itertools import accumulate, islice, pairwise
from math import comb
from typing import Any

import numpy as np

from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._mesh.domain import layout_of, num_owned_cells, plan_of, with_fields
from rtpost._mesh.layout import DISTORTION, FILM_THICKNESS
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._runtime.parallel import gather_rows, global_offset, shared_errors
from rtpost._scalar.bounds.lehmann import Evidence
from rtpost._scalar.bounds.separators import LOWER, UPPER, Separator, allowed_theta
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.proof import exact_mesh, witnesses
from rtpost._scalar.proof.exact_mesh import GatheredMesh
from rtpost_checker import NotProvedError
from rtpost_checker.certificate import ARRAYS, FORMAT, TEXT, Facts
from rtpost_checker.counts import Form, at_least, at_most, losses
from rtpost_checker.folder import checking, statement
from rtpost_checker.mesh import Mesh, Tiling, facets_of
from rtpost_checker.problem import Face, Point, Problem, signature, written
from rtpost_checker.trials import Norm

_ANCESTORS = "ancestors"  # the key of the layout's field that holds each cell's ancestor
_EPS = np.finfo(float).eps
# The first claim lies at this share of the ordinary bound's distance from the eigenvalue, since a
# certificate's fluxes are a little sharper.
_FIRST_DISTANCE = 0.8
# The share of the solver's norm that is claimed. The rest pays for tiny cells, and gives the count
# room.
_NORM_SHARE = 0.97
_CHECKER_ROUNDING = 1e-13  # about the relative rounding error of the checker's sums
_ORDERS_TO_TRY = 3  # for one count, before rounding is taken to be the obstacle
# By dimension: the most unknowns on facets in a count.
_MAX_COUNT_UNKNOWNS = {1: 1e7, 2: 3e6, 3: 3e5}


class Prover:
    """Proves bounds for the `given` problem, which was solved `with_ancestors`. Collective.

    The checker runs on rank 0. A failure raises `NotProvedError` on all ranks.

    Attributes:
        files: The contents of the certificate's files by name, on rank 0.
        note: A sentence that says for which domain the proof holds.
    """

    def __init__(
        self, given: ScalarProblem, solved: ScalarProblem, evidence: Sequence[Evidence]
    ) -> None:
        self._comm = given.domain.comm
        problem, trials = witnesses.collect_witnesses(solved, evidence)
        first, fine = GatheredMesh.of(given), GatheredMesh.of(problem)
        ancestors = layout_of(problem.domain).fields[_ANCESTORS].values[:, 0, 0]
        ancestors = gather_rows(self._comm, ancestors.astype(int))
        self.files: dict[str, bytes] = {}

        def write_and_check() -> str:
            plan, order = plan_of(given.domain), witnesses.highest_order(evidence)
            draft = CertificateDraft(first, plan, fine, ancestors, order)
            while trials:  # each is dropped once it is added, to save memory
                draft.add_trial(trials.pop(0))
            for separator in _independent([s for one in evidence for s in one.separators]):
                draft.add_count(separator)
            self.files, self._facts = draft.checked(given.description)
            return _domain_note(given, faithful=draft.faithful)

        self.note = self._on_root(write_and_check)

    def bounds(self, places: range, values: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
        """Proved lower and upper bounds (2, modes), sought near the `ordinary` ones.

        `places` holds the indices from 0 of the eigenvalues, and `values` their approximations.
        """
        modes = list(zip(places, values.tolist(), abs(ordinary - values).T.tolist(), strict=True))

        def both(place: int, value: float, distances: list[float]) -> list[float]:
            return list(map(partial(self._bound, place + 1, value), (LOWER, UPPER), distances))

        return self._on_root(lambda: np.array([both(*mode) for mode in modes]).T)

    def checker_statement(self, record: dict[str, Any]) -> str:
        """The checker's statement of what it has proved of a result's `record`."""
        return self._on_root(lambda: statement(self._facts, record))

    def _on_root[T](self, task: Callable[[], T]) -> T:
        """The result of `task` on rank 0, broadcast to all ranks."""
        with shared_errors(self._comm, NotProvedError), checking():
            outcome = task() if self._comm.rank == 0 else None
        return self._comm.bcast(outcome)

    def _bound(self, index: int, value: float, side: int, distance: float) -> float:
        """A proved bound on the eigenvalue `index`, sought outwards from about `distance`."""
        facts = self._facts
        proves = partial(facts.proves_lower if side == LOWER else facts.proves_upper, index)
        size = max(abs(one.shift) + abs(one.values).max() for one in facts.pencils)
        distance, growth = max(_FIRST_DISTANCE * distance, _EPS * size), 1.1
        while distance < size / _EPS:
            # The leeway is for another machine, whose check will round in other ways.
            claimed = value - side * (1.01 * distance + 32 * _EPS * size)
            if proves(value - side * distance) and proves(claimed):
                return float(claimed)
            distance, growth = growth * distance, min(growth**2, 2)
        raise NotProvedError(f"no bound on eigenvalue {index} follows from the certificate")


def with_ancestors(problem: ScalarProblem) -> ScalarProblem:
    """The problem with its cells numbered, so that each cell of a refinement knows its ancestor."""
    domain, cells = problem.domain, num_owned_cells(problem.domain)
    numbers = global_offset(domain.comm, cells) + np.arange(cells)
    field = CellPolynomial(0, numbers[:, None, None])
    return problem.on_keeping_summary(with_fields(domain, {_ANCESTORS: field}))


class CertificateDraft:
    """A certificate in the making, on a `fine` mesh whose cells have `ancestors` in the `first`.

    It is `faithful` unless some side of the `plan` could not be followed exactly. Its counts may
    have orders up to a little above `highest_order`.
    """

    def __init__(
        self,
        first: GatheredMesh,
        plan: MeshPlan | None,
        fine: GatheredMesh,
        ancestors: np.ndarray,
        highest_order: int,
    ) -> None:
        materials, regions = np.unique(first.materials, axis=0, return_inverse=True)
        placed, self.faithful = first.nodes, True
        if plan:
            unmoved = first.tiling(first.nodes, regions)
            placed, self.faithful = exact_mesh.nodes_on_sides(first, unmoved, plan)
        self._problem = problem_entry(first.tiling(placed, regions), materials)

        nodes = exact_mesh.refined_nodes(fine, ancestors, first, placed)
        centres = fine.points[fine.cells].mean(1)
        neighbours = facets_of(np.sort(fine.cells))[1] // fine.cells.shape[1]
        self._cell_order = order = exact_mesh.dissection_order(centres, neighbours)
        self._corner_order = fine.corner_order[order]
        tiling = fine.tiling(nodes, regions[ancestors], order)
        self._mesh, self._highest_order = Mesh(Problem(self._problem), tiling), highest_order
        self._trials: list[dict[str, Any]] = []
        self._counts: dict[Separator, int] = {}  # with their orders
        self._arrays: dict[str, Any] = {
            "cells": tiling.cells,
            "regions": tiling.regions.astype(np.int64),
            "alpha": np.where(tiling.dirichlet, np.inf, tiling.alpha),
        }

    def add_trial(self, witness: witnesses.Witness) -> None:
        """Add the functions and fluxes of `witness`, and the norm for their residuals."""
        mesh, order, corners = self._mesh, self._cell_order, self._corner_order
        # A witness's functions have the cells on their first axis, so indexing reorders those.
        flux = witnesses.flux_coefficients(mesh, witness.sigma[order], corners)
        norm = self._norm(witness, flux)
        psi = witnesses.continuous_coefficients(mesh, witness.psi[order], corners)
        weights = {"cell_weights": norm.cell_weights, "facet_weights": norm.facet_weights}
        arrays = {"psi": psi, "flux": flux, **weights}
        self._arrays |= {f"{name}_{len(self._trials)}": array for name, array in arrays.items()}
        trial = {"degree": witness.psi.basis.degree, "values": witness.values.tolist()}
        self._trials.append(trial | {"shift": norm.shift, "share": norm.share, "order": norm.order})

    def _norm(self, witness: witnesses.Witness, flux: np.ndarray) -> Norm:
        """The coercivity bound of docs/certificates.md#lemma-5-residuals for `witness`.

        It holds term by term if that is accurate enough, and otherwise a count proves it.
        """
        mesh, shift = self._mesh, float(witness.shift)
        weights, for_tiny_cells = witness.weights[self._cell_order].T
        on_facets = abs(mesh.tiling.alpha)
        rounding = _CHECKER_ROUNDING * abs(flux).max((1, 2, 3))
        noise = np.sum(rounding**2 / (weights * mesh.volumes.middle))
        if witness.share == 1 and noise < _CHECKER_ROUNDING * (witness.values[-1] + shift):
            return Norm(shift, _NORM_SHARE, _NORM_SHARE * weights, on_facets, 0)
        share = _NORM_SHARE * witness.share
        norm = Norm(shift, share, _NORM_SHARE * (weights + for_tiny_cells), share * on_facets, 0)
        form = norm.surplus(mesh)
        for order in islice(self._orders(form, 1.0), _ORDERS_TO_TRY):
            if not at_most(mesh, form, order):
                return replace(norm, order=order)
        raise NotProvedError("rounding hides whether the energy is bounded below")

    def add_count(self, separator: Separator) -> None:
        """Add a count for `separator`, of an order that is likely to confirm the solver's count."""
        orders = self._orders(Form.at(self._mesh, float(separator.value)), separator.loss)
        self._counts[separator] = next(orders, self._highest_order)

    def checked(self, description: dict[str, str]) -> tuple[dict[str, bytes], Facts]:
        """The files by name, and the facts that the checker proves from them.

        If a count does not confirm the solver's, its order is raised and the files are written
        again.
        """
        facts = Facts(*(files := self._files(description)).values())
        found = {LOWER: dict(facts.at_most), UPPER: dict(facts.at_least)}
        orders = {s: self._sufficient_order(s, found[s.side][s.value]) for s in self._counts}
        if orders != self._counts:
            self._counts = orders
            facts = Facts(*(files := self._files(description)).values())
        return files, facts

    def _sufficient_order(self, separator: Separator, found: int) -> int:
        """An order whose count confirms `separator`; or the present one, which gave `found`."""
        mesh, side, order = self._mesh, separator.side, self._counts[separator]
        form = Form.at(mesh, separator.value)
        higher = islice(self._orders(form, 1.0, order + 1), _ORDERS_TO_TRY)
        while side * (found - separator.below) > 0:
            if (order := next(higher, -1)) < 0:
                return self._counts[separator]
            before = found
            found = at_most(mesh, form, order) if side == LOWER else at_least(mesh, form, order + 1)
            if side * (found - before) > 0:  # so rounding is the obstacle
                return self._counts[separator]
        return order

    def _orders(self, form: Form, loss: float, least: int = 0) -> Iterator[int]:
        """The orders from `least` up at which a count of `form` should err by at most `loss`."""
        mesh = self._mesh
        for order in range(least, self._highest_order + 3):
            unknowns = mesh.tiling.facets.max() * comb(order + mesh.dim - 1, order)
            if unknowns > _MAX_COUNT_UNKNOWNS[mesh.dim]:
                raise NotProvedError(f"a count would need {unknowns:,} unknowns")
            allowed = allowed_theta(mesh.dim, order, loss) * form.kept.middle
            if losses(mesh, form, order).max() <= allowed:
                yield order

    def _files(self, description: dict[str, str]) -> dict[str, bytes]:
        """The contents of the JSON file and of the archive of arrays, by their names."""
        counts = self._counts.items()
        data = {
            "format": FORMAT,
            "problem": self._problem,
            "description": description,
            "trials": self._trials,
            "at_most": [{"value": s.value, "order": m} for s, m in counts if s.side == LOWER],
            "at_least": [{"value": s.value, "degree": m + 1} for s, m in counts if s.side == UPPER],
            "nodes": list(map(_point_in_json, self._mesh.tiling.nodes)),
        }
        # Each point gets one line. No text has a raw line break, so none is touched.
        text = json.dumps(data, indent=1)
        text = re.sub(r"\[\n[^][{}]*\]", lambda row: re.sub(r"\n *", " ", row[0]), text)
        np.savez(arrays := BytesIO(), **self._arrays)
        return {TEXT: text.encode() + b"\n", ARRAYS: arrays.getvalue()}


def problem_entry(tiling: Tiling, materials: np.ndarray) -> dict[str, Any]:
    """The JSON entry "problem", for a tiling whose regions number the rows of `materials`."""
    dim, regions = tiling.dim, []
    for *entries, c, rho in materials.tolist():
        A = exact_mesh.as_rationals(entries).reshape(dim, dim)
        rows = (A + A.T) / 2  # the energy sees nothing else
        regions.append({"A": list(map(_point_in_json, rows)), "c": c, "rho": rho, "faces": []})
    for face in _merged_faces([face for *_, face in tiling.faces()]):
        corners, outward = list(map(_point_in_json, face.corners)), _point_in_json(face.outward)
        entry = {"corners": corners, "outward": outward, "condition": face.condition}
        regions[face.region]["faces"].append(entry)
    return {"dimension": dim, "regions": regions}


def _domain_note(given: ScalarProblem, *, faithful: bool) -> str:
    """The sentence that says for which domain a proof holds; see `CertificateDraft.faithful`."""
    fields = layout_of(given.domain).fields
    if not faithful or FILM_THICKNESS in fields:
        return (
            "Some of the given sides meet only to within rounding, or the mesher's tolerance. "
            "The proof is for the domain that the certificate lists, where they meet exactly."
        )
    if plan_of(given.domain):
        return "The proof is for the domain with the given vertices, read exactly."
    caveat = " They lie only near the geometry's sides." if DISTORTION in fields else ""
    return f"The proof is for the vertices of the first mesh, read exactly.{caveat}"


def _independent(separators: list[Separator]) -> list[Separator]:
    """The separators that do not follow from another one."""
    kept: list[Separator] = []
    for one in sorted(separators, key=lambda s: (s.side, -s.side * s.value, s.side * s.below)):
        if not kept or kept[-1].side != one.side or one.side * (one.below - kept[-1].below) < 0:
            kept.append(one)
    return kept


def _point_in_json(point: Point) -> list[float | str]:
    """The exact coordinates of `point`, each as a number or a string "p/q"."""
    return list(map(written, point))


def _merged_faces(faces: list[Face]) -> list[Face]:
    """Few faces that cover the same points with the same labels. In 2D they form closed loops."""
    if (dim := len(faces[0].outward)) == 1:
        return sorted(faces, key=lambda face: face.corners)
    leaving: dict[Any, dict[Point, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for label, start, end in _longest_edges(faces):
        region, _, outward = label
        group = region if dim == 2 else (label, np.dot(outward, start))
        leaving[group][start].append((label, end))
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


def _longest_edges(faces: list[Face]) -> Iterator[tuple[Any, Point, Point]]:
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
