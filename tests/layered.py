"""Random rectangles of one or two layers, whose eigenvalues follow from separation of variables.

`python tests/layered.py N` tries N of them, and reports how many intervals miss.
"""

import sys
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup

import rtpost

Long = np.longdouble


def count_below(value, layers, left, right):
    """Sturm's count for −(a p')' + c p = λρp on layers (length, a, c, ρ), with Robin ends."""
    p, q = (Long(0), Long(1)) if np.isinf(left) else (Long(1), Long(left))
    zeros = 0
    for length, a, c, rho in layers:
        square = (value * rho - c) / a
        k = np.sqrt(abs(square)) or Long(1e-100)
        if square > 0:
            half_turn = np.arccos(Long(-1))
            zeros += int((np.arctan2(a * k * p, q) % half_turn + k * length) // half_turn)
            cos, sin = np.cos(k * length), np.sin(k * length)
            p, q = p * cos + q * sin / (a * k), q * cos - p * a * k * sin
        else:
            tanh, before = np.tanh(k * length), p
            p, q = p + q * tanh / (a * k), q + p * a * k * tanh
            zeros += before * p < 0
    return zeros + (not np.isinf(right) and p * (q + right * p) < 0)


def line_spectrum(count, layers, left, right):
    layers = np.array(layers, Long)
    floor = np.min(layers[:, 2] / layers[:, 3])
    values = []
    for index in range(count):
        low, high = Long(0), np.min(layers[:, 1] / layers[:, 3] / layers[:, 0] ** 2)
        while count_below(floor + high, layers, left, right) <= index:
            high *= 4
        for _ in range(90):
            middle = (low + high) / 2
            below = count_below(floor + middle, layers, left, right) <= index
            low, high = (middle, high) if below else (low, middle)
        values.append(floor + low)
    return np.array(values)


@dataclass
class Case:
    problem: rtpost.Problem
    exact: np.ndarray
    options: dict
    about: str


def random_case(seed, comm=MPI.COMM_WORLD):
    random = np.random.default_rng(seed)

    def spread(low, high):
        return 10 ** random.uniform(low, high)

    scale, angle = spread(-9, 6), random.choice([0, random.uniform(0, 2 * np.pi)])
    width, height = scale * spread(-0.5, 0.5), scale
    layered = random.random() < 0.5
    contrast = [spread(-6, 6) if layered and random.random() < 0.7 else 1 for _ in range(2)]
    a, rho = spread(-2, 2) * np.array([1, contrast[0]]), spread(-2, 2) * np.array([1, contrast[1]])
    stretch = random.choice([1, spread(-1, 1)])  # of A across the layers, against along them
    c = random.choice([0, 1]) * random.uniform(-30, 30, 2) * a.min() / scale**2
    c = c if layered else c[[0, 0]]
    robin = [np.inf, 0.0, spread(-2, 2) * a[0] / scale]
    # A Robin condition along the layers would not separate.
    alphas = [robin[random.integers(3 if side < 2 or not layered else 2)] for side in range(4)]
    count = int(random.integers(1, 9))

    across = line_spectrum(count, [(height, a[0] * stretch, 0, a[0] * stretch)], *alphas[2:])
    exact = np.sort(
        [
            line_spectrum(
                count,
                [(width / 2, a[i], c[i] + Long(a[i]) * stretch * k2, rho[i]) for i in range(2)],
                *alphas[:2],
            )
            for k2 in across
        ],
        axis=None,
    )[:count].astype(float)

    cells = [2 * int(random.integers(1, 3)), int(random.integers(1, 4))]
    data = _rectangle(comm, cells, random.choice(["left", "right", "crossed"]))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    points = data.mesh.geometry.x[:, :2]
    points[:] = (points * [width, height] + scale * random.uniform(-2, 2, 2)) @ turn.T
    shape = turn @ np.diag([1, stretch]) @ turn.T

    def by_layer(values):
        return dict(zip(["first", "second"], values, strict=True))

    problem = rtpost.Problem(
        data,
        A=by_layer([value * (shape + shape.T) / 2 for value in a]),
        c=by_layer(c),
        rho=by_layer(rho),
        boundary={
            side + 1: "dirichlet" if np.isinf(alpha) else {"robin": alpha}
            for side, alpha in enumerate(alphas)
        },
    )
    options = {"count": count, "tol": spread(-9, -3), "max_unknowns": 60_000}
    if random.random() < 0.4:
        element = random.choice(["rt", "rt", "bdm", "lagrange"])
        order = int(random.integers(element != "rt", 3))
        refine = int(random.integers(2)) + (count > 2) + (order == 0 or element == "lagrange")
        options |= {"adapt": False, "element": element, "order": order, "refine": refine}
    about = f"scale {scale:.0e}, contrasts {contrast[0]:.0e} {contrast[1]:.0e}, {options}"
    return Case(problem, exact, options, about)


def _rectangle(comm, cells, diagonal):
    kind = getattr(dolfinx.mesh.DiagonalType, diagonal)
    whole = dolfinx.mesh.create_unit_square(comm, *cells, diagonal=kind)
    whole.topology.create_connectivity(1, 2)
    index_map = whole.topology.index_map(2)
    every = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    layers = 1 + (dolfinx.mesh.compute_midpoints(whole, 2, every)[:, 0] > 0.5)
    facets = dolfinx.mesh.exterior_facet_indices(whole.topology)
    x, y, _ = dolfinx.mesh.compute_midpoints(whole, 1, facets).T
    sides = np.select([x < 1e-9, x > 1 - 1e-9, y < 1e-9], [1, 2, 3], 4)
    return MeshData(
        mesh=whole,
        cell_tags=dolfinx.mesh.meshtags(whole, 2, every, layers.astype(np.int32)),
        facet_tags=dolfinx.mesh.meshtags(whole, 1, facets, sides.astype(np.int32)),
        ridge_tags=None,
        peak_tags=None,
        physical_groups={"first": PhysicalGroup(2, 1), "second": PhysicalGroup(2, 2)},
    )


def misses(case, result):
    return result.bounds != "none" and not np.all(
        (result.lower <= case.exact) & (case.exact <= result.upper)
    )


if __name__ == "__main__":
    tally = {"missed": 0, "without bounds": 0, "tolerance not met": 0}
    for seed in range(*map(int, sys.argv[1:])):
        case = random_case(seed)
        result = rtpost.solve(case.problem, **case.options)
        flags = [
            misses(case, result),
            result.bounds == "none",
            case.options.get("adapt", True) and not result.converged,
        ]
        for name, flag in zip(tally, flags, strict=True):
            tally[name] += bool(flag)
            if flag:
                print(f"seed {seed}: {name}; {case.about}; {result.notes}", flush=True)
    print(tally)
