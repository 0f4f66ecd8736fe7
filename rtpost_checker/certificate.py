"""Reading a certificate, and all that follows from it. docs/certificates.md has the format."""

import json
from io import BytesIO
from math import comb
from typing import Any

import numpy as np

from rtpost_checker.balls import require_usual_floats
from rtpost_checker.counts import Form, at_least, at_most
from rtpost_checker.errors import expect, require
from rtpost_checker.mesh import Mesh, Tiling
from rtpost_checker.problem import Problem, point, real, whole
from rtpost_checker.trials import Norm, Pencil, Trial

FORMAT = 1
TEXT, ARRAYS = "certificate.json", "certificate.npz"
HIGHEST_DEGREE = 30


class Facts:
    """What a certificate shows about the eigenvalues λ₁ ≤ λ₂ ≤ … of its problem.

    `at_most` and `at_least` hold pairs (s, N): so many eigenvalues are smaller than s.
    """

    def __init__(self, text: bytes, arrays: bytes) -> None:
        data = json.loads(text)
        found = data["format"]
        expect(found == FORMAT, f"the certificate has format {found!r:.20}, and not {FORMAT}")
        require_usual_floats()
        self._arrays = np.load(BytesIO(arrays), allow_pickle=False)
        self.problem, self.description = Problem(data["problem"]), data["description"]
        dim, regions = self.problem.dim, self._array("regions", np.int64, -1)
        shape = len(regions), dim + 1
        nodes = [point(node, dim) for node in data["nodes"]]
        cells, alpha = self._array("cells", np.int64, *shape), self._array("alpha", float, *shape)
        mesh = Mesh(self.problem, Tiling(nodes, cells, regions, alpha))

        # A trial's norm also shows that the energy is bounded below, which the counts rest on.
        require(data["trials"], "the certificate has no trial functions")
        trials = (self._trial(k, one, *shape) for k, one in enumerate(data["trials"]))
        self.pencils = [Pencil(mesh, trial) for trial in trials]
        self.at_most = [(-one.shift, 0) for one in self.pencils]
        self.at_least = []
        for one in data["at_most"]:
            value, order = real(one["value"]), whole(one["order"], 0, HIGHEST_DEGREE)
            self.at_most.append((value, at_most(mesh, Form.at(mesh, value), order)))
        for one in data["at_least"]:
            value, degree = real(one["value"]), whole(one["degree"], 1, HIGHEST_DEGREE)
            self.at_least.append((value, at_least(mesh, Form.at(mesh, value), degree)))

    def proves_lower(self, index: int, bound: float) -> bool:
        """Whether it follows that bound ≤ λ_index, since fewer than `index` are smaller."""
        return any(
            (count < index and bound <= value)
            or any(
                count - pencil.found_between(bound, value) < index
                for pencil in self.pencils
                if count - len(pencil.values) < index <= count
            )
            for value, count in self.at_most
        )

    def proves_upper(self, index: int, bound: float) -> bool:
        """Whether it follows that λ_index < bound, since at least `index` are smaller."""
        direct = (one.found_below(bound) for one in self.pencils if index <= len(one.values))
        return any(found >= index for found in direct) or any(
            (count >= index and value <= bound)
            or any(
                count + pencil.found_between(value, bound) >= index
                for pencil in self.pencils
                if count < index <= count + len(pencil.values)
            )
            for value, count in self.at_least
        )

    def _trial(self, number: int, data: dict[str, Any], cells: int, corners: int) -> Trial:
        degree = whole(data["degree"], 1, HIGHEST_DEGREE)
        values = np.array([real(value) for value in data["values"]])
        functions, size = len(values), comb(degree + corners - 1, degree)
        norm = Norm(
            real(data["shift"]),
            real(data["share"]),
            self._array(f"cell_weights_{number}", float, cells),
            self._array(f"facet_weights_{number}", float, cells, corners),
            whole(data["order"], 0, HIGHEST_DEGREE),
        )
        psi = self._array(f"psi_{number}", float, cells, functions, size)
        flux = self._array(f"flux_{number}", float, cells, functions, corners, size)
        return Trial(degree, values, psi, flux, norm)

    def _array(self, name: str, kind: type, *shape: int) -> np.ndarray:
        array = self._arrays[name]
        fits = array.dtype == kind and array.shape == array.reshape(shape).shape
        expect(fits and array.size, f"the array {name} has a wrong type or shape")
        allowed = np.isfinite(array) | ((array == np.inf) & (name == "alpha"))
        expect(allowed.all(), f"the array {name} is not finite")
        return array
