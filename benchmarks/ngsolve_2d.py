"""NGSolve's meshes and coefficients for the jobs in 2D, as functions of mesh size and degree."""

import ngsolve as ng
import numpy as np
from known import STADIUM_500TH
from netgen.geom2d import SplineGeometry
from netgen.occ import Circle, Glue, IdentificationType, MoveTo, OCCGeometry, X, Y
from ngsolve import exp, x, y
from ngsolve_model import Model
from population import JOBS

L_SHAPE = {"polygon": [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]}
DRUM_1 = {"polygon": [(-1, -1), (1, -1), (1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1)]}


def layered(domain, size, layers, singular=()):
    """A mesh of a polygon as problem files give it, with layers of cells at singular corners.

    These are the re-entrant corners, and the corners of the outline with an index in `singular`.
    """
    geometry = SplineGeometry()
    for number, corners in enumerate([domain["polygon"], *domain.get("holes", [])]):
        loop = np.array(corners) @ [1, 1j]
        anticlockwise = (loop.conj() * np.roll(loop, -1)).imag.sum() > 0
        if number and anticlockwise:  # the domain must lie on the left
            loop = loop[::-1]
        graded = ((np.roll(loop, -1) - loop) / (loop - np.roll(loop, 1))).imag < 0
        names = ["hole" if number else "rim"] * len(loop)
        if not number:
            graded[list(singular)] = True
            names = domain.get("sides", names)
        points = [
            geometry.AppendPoint(corner.real, corner.imag, hpref=int(wanted))
            for corner, wanted in zip(loop, graded, strict=True)
        ]
        for start, end, name in zip(points, points[1:] + points[:1], names, strict=True):
            geometry.Append(["line", start, end], bc=name)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.RefineHP(layers, 0.25)
    return mesh


def outline(name):
    return JOBS[name].stated["domain"]


def rectangle(left, bottom, right, top):
    return MoveTo(left, bottom).Rectangle(right - left, top - bottom).Face()


def meshed(shape, size, **options):
    return ng.Mesh(OCCGeometry(shape, dim=2).GenerateMesh(maxh=size, **options))


def cored(whole, core, size):
    """`whole` with the region "core" in it, whose cells have the given size."""
    core.faces.name, core.faces.maxh = "core", size
    return Glue([whole - core, core])


def by_region(mesh, core, background):
    return mesh.MaterialCF({"core": core}, default=background)


def digits(size, degree):
    return Model(layered(L_SHAPE, size, degree + 2))


def drum(size, degree):
    return Model(layered(L_SHAPE, size, degree))


def stadium(size, degree):
    mesh = meshed(MoveTo(0, 0).Line(2).Rotate(90).Arc(1, 90).Line(1).Close().Face(), size)
    mesh.Curve(degree)
    return Model(mesh, shift=3774, spare=4, start=STADIUM_500TH)


def snowflake(size, degree):
    return Model(layered(outline("snowflake"), size, degree))


def perforated(size, degree):
    return Model(layered(outline("perforated"), size, degree), dirichlet="", shift=-0.1)


def gaussian_well(size, degree):
    box = rectangle(-4, -4, 4, 4)
    box.edges.name = "wall"
    mesh = meshed(cored(box, rectangle(-1.2, -1.2, 1.2, 1.2), size), 2, grading=0.7)
    return Model(mesh, A=3.81, c=-600 * exp(-2 * (x * x + y * y)), dirichlet="wall", shift=-480)


def hydrogen(size, degree):
    """Eight sectors meet at the nucleus, so that the layers there also resolve the angle."""
    rim = [(40, 0), (40, 40), (0, 40), (-40, 40), (-40, 0), (-40, -40), (0, -40), (40, -40)]
    sides = zip(rim, rim[1:] + rim[:1], strict=True)
    box = Glue([MoveTo(0, 0).LineTo(*a).LineTo(*b).Close().Face() for a, b in sides])
    for edge in box.edges:
        edge.name = "wall" if max(map(abs, edge.center)) > 39 else "spoke"
    nucleus = box.vertices.Nearest((0, 0, 0))
    nucleus.hpref, nucleus.maxh = 1, size
    mesh = meshed(box, 20, grading=0.7)
    mesh.RefineHP(degree + 3, 0.25)
    return Model(mesh, A=0.5, c=-1 / ng.sqrt(x * x + y * y), dirichlet="wall", shift=-2.05)


def fibre(size, degree):
    cladding = Circle((0, 0), 62.5).Face()
    cladding.edges.name = "wall"
    shape = cored(cladding, Circle((0, 0), 4.1).Face(), size)
    mesh = meshed(shape, 40, grading=0.6, curvaturesafety=1)
    mesh.Curve(degree)
    core, background = (-((2 * np.pi * index) ** 2) for index in (1.456, 1.450))
    return Model(mesh, c=by_region(mesh, core, background), dirichlet="wall", shift=core)


def sloshing(size, degree):
    mesh = layered(outline("sloshing"), size, degree)
    return Model(mesh, dirichlet="", steklov={"surface": 1 / 9.81}, shift=-1)


def bracket(size, degree):
    mesh = layered(outline("bracket"), size, degree + 2, singular=(1, 2))
    return Model(mesh, dirichlet="wall|hole", robin={"tip": 2})


def wire(size, degree):
    section, core = rectangle(0, 0, 52, 48), rectangle(20, 20, 32, 28)
    section.edges.name, core.vertices.hpref = "wall", 1
    mesh = meshed(cored(section, core, size), 2 * size)
    mesh.RefineHP(degree - 2, 0.25)
    A = by_region(mesh, 0.0380998 / 0.067, 0.0380998 / 0.092)
    return Model(mesh, A=A, c=by_region(mesh, 0, 0.23), dirichlet="wall")


def crystal(size, degree):
    cell = cored(rectangle(0, 0, 1, 1), Circle((0.5, 0.5), 0.2).Face(), size / 2)
    for name, axis in (("x", X), ("y", Y)):
        cell.edges.Min(axis).Identify(cell.edges.Max(axis), name, IdentificationType.PERIODIC)
    mesh = meshed(cell, size)
    mesh.Curve(degree)
    return Model(mesh, A=by_region(mesh, 1 / 8.9, 1), dirichlet="", periodic=True, shift=-1)


def revolved_dot(size, degree):
    section = rectangle(0, 0, 32, 64)
    shape = cored(section, Circle((0, 32), 8).Face() * section, size)
    for edge in shape.edges:
        on_interface = 0.1 < edge.center[0] < 8
        edge.name = "interface" if on_interface else "wall"
    mesh = meshed(shape, 2 * size)
    mesh.Curve(degree)
    A = by_region(mesh, 38.0998 / 0.067, 38.0998 / 0.092)
    return Model(mesh, A=A * x, c=A / x + by_region(mesh, 0, 300) * x, rho=x, dirichlet="wall")


def anisotropic(size, degree):
    mesh = layered(outline("anisotropic"), size, 2, singular=range(4))
    A = ng.CF((2 + x * x, x * y / 2, x * y / 2, 1 + y * y), dims=(2, 2))
    return Model(mesh, A=A, c=1 + x * y, rho=exp(x / 2))


def tabla(size, degree):
    mesh = meshed(Circle((0, 0), 1).Face(), size)
    mesh.Curve(degree)
    return Model(mesh, rho=1 + 6 * exp(-((x - 0.2) ** 2 + y * y) / 0.16))


def isospectral(size, degree):
    return Model(layered(DRUM_1, size, degree + 2, singular=(0, 3)))


def cavity(size, degree):
    mesh = meshed(cored(rectangle(0, 0, 1, 0.6), rectangle(0.75, 0, 1, 0.6), 0.6 * size), size)
    A = by_region(mesh, 1 / 3.0, 1 / 1.2)
    rho = by_region(mesh, 1 / (3.0 * 200**2), 1 / (1.2 * 343**2))
    return Model(mesh, A=A, rho=rho, dirichlet="", shift=-1e5)


def waveguide(size, degree):
    section = rectangle(0, 0, 46, 44)
    section.edges.name = "wall"
    mesh = meshed(cored(section, rectangle(20, 20, 26, 24), size), 20, grading=0.6)
    core, background = (-((2 * np.pi * index / 1.55) ** 2) for index in (1.470, 1.444))
    return Model(mesh, c=by_region(mesh, core, background), dirichlet="wall", shift=core)


def gated_well(size, degree):
    mesh = meshed(rectangle(-100, -80, 100, 80), size)
    return Model(mesh, A=568.65, c=((4 * x) ** 2 + (6.5 * y) ** 2) / (4 * 568.65))


def sector(size, degree):
    shape = Circle((0, 0), 1).Face() - rectangle(0, -2, 2, 0)
    shape.vertices.Nearest((0, 0, 0)).hpref = 1
    mesh = meshed(shape, size)
    mesh.RefineHP(degree, 0.25)
    mesh.Curve(degree)
    return Model(mesh)


def dumbbell(size, degree):
    return Model(layered(outline("dumbbell"), size, degree), dirichlet="", shift=-1)


def lagged_pipe(size, degree):
    lagging, pipe = Circle((0, 0), 1).Face(), Circle((0, 0), 0.4).Face()
    lagging.edges.name, pipe.edges.name = "outer", "inner"
    mesh = meshed(lagging - pipe, size)
    mesh.Curve(degree)
    return Model(mesh, dirichlet="inner", robin={"outer": 3 + 2 * x})


def bucket(size, degree):
    mesh = layered(outline("bucket"), size, degree // 2, singular=(1, 2))
    return Model(mesh, A=x, c=1 / x, dirichlet="axis", steklov={"surface": x / 9.81})


# For each job, its model and the mesh sizes to try. References are computed on the first.
MODELS = {
    "digits": (digits, [1]),
    "drum": (drum, [0.3]),
    "stadium": (stadium, [0.12]),
    "snowflake": (snowflake, [0.3]),
    "perforated": (perforated, [1]),
    "gaussian-well": (gaussian_well, [0.6]),
    "hydrogen": (hydrogen, [4, 2]),
    "fibre": (fibre, [3, 5]),
    "sloshing": (sloshing, [0.25, 0.15, 0.5]),
    "bracket": (bracket, [0.5, 1]),
    "wire": (wire, [4, 8]),
    "crystal": (crystal, [0.2, 0.3]),
    "revolved-dot": (revolved_dot, [4, 8]),
    "anisotropic": (anisotropic, [0.35, 0.25, 0.5]),
    "tabla": (tabla, [0.25, 0.18, 0.35]),
    "isospectral": (isospectral, [1, 0.7, 2]),
    "cavity": (cavity, [0.15, 0.2, 0.3, 0.6]),
    "waveguide": (waveguide, [2, 3, 4, 6]),
    "gated-well": (gated_well, [25, 35, 50, 80]),
    "sector": (sector, [0.25, 0.35, 0.5]),
    "dumbbell": (dumbbell, [0.3, 0.2, 0.5]),
    "lagged-pipe": (lagged_pipe, [0.25, 0.35, 0.6]),
    "bucket": (bucket, [0.25, 0.15, 0.5]),
}
