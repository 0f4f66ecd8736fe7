"""The true curves and surfaces on which a cell's vertices, edges and faces lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rtpost._mesh.polynomials import CellPolynomial, barycentric
from rtpost._mesh.simplices import number_rows

FLAT = -1  # a corner, a line or a plane. Curved carriers have positive numbers, and 0 is none.


@dataclass(frozen=True)
class Carriers(CellPolynomial):
    """`values[cell, mask]` is the carrier of the part whose vertices are the bits of `mask`."""

    @classmethod
    def listed(cls, cells: np.ndarray, elements: Sequence[tuple[int, np.ndarray]]) -> "Carriers":
        """From each carrier's number and the vertices of its elements. Later ones prevail."""
        values = np.zeros((len(cells), 2 ** cells.shape[1]), np.int32)
        for size in range(1, cells.shape[1]):
            subsets = list(combinations(range(cells.shape[1]), size))
            parts = [
                (number, nodes[:, subset])
                for number, nodes in elements
                for subset in combinations(range(nodes.shape[1]), size)
            ]
            own = cells[:, subsets].reshape(-1, size)
            keys = number_rows(np.concatenate([own, *(rows for _, rows in parts)]))
            table, start = np.zeros(keys.max() + 1, np.int32), len(own)
            for number, rows in parts:
                table[keys[start : start + len(rows)]] = number
                start += len(rows)
            masks = (1 << np.array(subsets)).sum(1)
            values[:, masks] = table[keys[: len(own)]].reshape(len(cells), -1)
        return cls(0, values)

    def of_facets(self) -> np.ndarray:
        """The carriers (cells, dim + 1) of the facets."""
        whole = self.values.shape[1] - 1
        return self.values[:, whole - (1 << np.arange(whole.bit_length()))]

    def restricted(self, parents: np.ndarray, corners: np.ndarray) -> "Carriers":
        """A part of a child lies in the part of its parent that its vertices lie between."""
        supports = vertex_masks(barycentric(corners))
        masks = np.zeros((len(parents), 1), int)
        for support in supports.T:
            masks = np.hstack([masks, masks | support[:, None]])
        return Carriers(0, self.values[parents[:, None], masks])


def vertex_masks(weights: np.ndarray) -> np.ndarray:
    """For points with these barycentric coordinates, the part of the cell that each lies in."""
    return (weights > 1e-12) @ (1 << np.arange(weights.shape[-1]))
