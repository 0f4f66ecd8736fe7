"""The problem as a certificate states it: by regions, each with as few faces as possible."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from rtpost._proof.whole_mesh import exactly
from rtpost_checker.mesh import Tiling
from rtpost_checker.problem import Face, Point, signature, written


def stated(tiling: Tiling, materials: np.ndarray) -> dict[str, Any]:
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
