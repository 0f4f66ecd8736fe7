"""Random rectangles of one or two layers, whose eigenvalues follow from separation of variables."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

import rtpost
from soak.boxes import tagged_box
from soak.brackets import EPS, Bracket, extruded
from soak.cases import Case
from soak.transfer import Long, line_bracket, line_spectrum


@dataclass
class Rectangle:
    """`exact` is for the ideal rectangle. `reference` allows for the rounding of its vertices."""

    problem: rtpost.Problem
    exact: np.ndarray
    reference: Bracket
    options: dict
    about: str


def random_case(seed):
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

    def along(n, k2):
        layers = [(width / 2, a[i], c[i] + Long(a[i]) * stretch * k2, rho[i]) for i in range(2)]
        return line_bracket(n, layers, *alphas[:2])

    known = max(count, 2)
    across = line_spectrum(known, [(height, a[0] * stretch, 0, a[0] * stretch)], *alphas[2:])
    ideal = extruded(known, along, across)
    exact = (ideal.low + ideal.high) / 2

    cells = [2 * int(random.integers(1, 3)), int(random.integers(1, 4))]
    regions = np.repeat(["first", "second"], cells[0] // 2).tolist()
    data = tagged_box(cells, regions, random.choice(["left", "right", "crossed"]))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    points = data.mesh.geometry.x[:, :2]
    points[:] = (points * [width, height] + scale * random.uniform(-2, 2, 2)) @ turn.T
    shape = turn @ np.diag([1, stretch]) @ turn.T
    farthest = MPI.COMM_WORLD.allreduce(float(abs(points).max(initial=0)), MPI.MAX)
    # Rounded vertices strain each cell, which changes every positive term of the energy in ratio.
    strain = 4 * EPS * farthest / min(width / cells[0], height / cells[1])
    energy = abs(exact) + max(0, *(-c / rho))
    reference = ideal.widened(strain * max(stretch, 1 / stretch) * energy)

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
    about = f"scale {scale:.0e}, contrasts {contrast[0]:.0e} {contrast[1]:.0e}"
    return Rectangle(problem, exact[:count], reference, options, about)


def misses(case, result):
    return result.bounds != "none" and not np.all(
        (result.lower <= case.exact) & (case.exact <= result.upper)
    )


def layered(draw):
    case = random_case(draw.seed)
    options = case.options | {"bounds": draw.chance(0.8)}
    return Case([case.problem], case.reference, options, case.about)
