"""NGSolve's meshes and coefficients for the jobs in 3D, as functions of mesh size and degree."""

import ngsolve as ng
from known import ROOM
from netgen.occ import Axes, Axis, Box, Cylinder, Glue, OCCGeometry, Sphere, WorkPlane, X, Y, Z
from netgen.read_gmsh import ReadGmsh
from ngsolve import exp, x, y, z
from ngsolve_model import Model
from population import PROBLEMS

ORIGIN = (0, 0, 0)


def meshed(shape, size, **options):
    return ng.Mesh(OCCGeometry(shape).GenerateMesh(maxh=size, **options))


def curved(shape, size, degree):
    mesh = meshed(shape, size, curvaturesafety=1)
    mesh.Curve(degree)
    return mesh


def cored_cube(core, side, size):
    """A cube about the origin with the region "core" in it, whose cells have the given size."""
    cube = Box(3 * (-side / 2,), 3 * (side / 2,))
    cube.faces.name, core.name, core.maxh = "wall", "core", size
    return meshed(Glue([cube - core, core]), side / 2, grading=0.7, curvaturesafety=1)


def ball(size, degree):
    return Model(curved(Sphere(ORIGIN, 1), size, degree))


def dot(size, degree):
    mesh = cored_cube(Sphere(ORIGIN, 1.5), 10, size)
    mesh.Curve(degree)
    return Model(mesh, c=mesh.MaterialCF({"core": 0}, default=10), dirichlet="wall")


def oscillator(size, degree):
    mesh = cored_cube(Box((-2, -2, -2), (2, 2, 2)), 12, size)
    return Model(mesh, c=x * x + y * y + z * z, dirichlet="wall")


def fichera(size, degree):
    shape = Box((-1, -1, -1), (1, 1, 1)) - Box(ORIGIN, (1, 1, 1))
    # Layers at the re-entrant edges and at their ends.
    for edge in shape.edges:
        edge.hpref = int(sum(abs(coordinate) < 1e-9 for coordinate in edge.center) == 2)
    for vertex in shape.vertices:
        vertex.hpref = int(sum(abs(coordinate) < 1e-9 for coordinate in vertex.p) >= 2)
    mesh = meshed(shape, size)
    mesh.RefineHP(degree, 0.2)
    return Model(mesh)


def room(size, degree):
    return Model(meshed(Box(ORIGIN, ROOM), size), dirichlet="", shift=-1)


def lined_room(size, degree):
    foam, air = Box(ORIGIN, (5, 4, 0.3)), Box((0, 0, 0.3), (5, 4, 3))
    foam.name = "foam"
    mesh = meshed(Glue([foam, air]), size, grading=0.9)
    A = mesh.MaterialCF({"foam": 1 / 3.0}, default=1 / 1.2)
    rho = mesh.MaterialCF({"foam": 1 / (3.0 * 200**2)}, default=1 / (1.2 * 343**2))
    return Model(mesh, A=A, rho=rho, dirichlet="", shift=-1e4)


def housing(size, degree):
    return Model(curved(str(PROBLEMS / "housing.step"), size, degree), dirichlet="", shift=-1e-3)


def attic(size, degree):
    """The mesh is the file's, so the size is not used."""
    return Model(ng.Mesh(ReadGmsh(str(PROBLEMS / "attic.msh"))), dirichlet="", shift=-0.1)


def round_tank(size, degree):
    tank = Cylinder(ORIGIN, Z, r=1, h=1)
    tank.faces.Max(Z).name = "top"
    return Model(curved(tank, size, degree), dirichlet="", steklov={"top": 1 / 9.81}, shift=-1)


def graded_block(size, degree):
    block = Box(ORIGIN, (2, 1.5, 1))
    block.faces.Min(Z).name, block.faces.Max(Z).name = "bottom", "top"
    A, rho = exp(z) * (1 + x / 4), 1 + x * y / 3
    return Model(meshed(block, size), A=A, rho=rho, dirichlet="bottom", robin={"top": 5})


def core_shell(size, degree):
    whole, core = Sphere(ORIGIN, 1), Sphere(ORIGIN, 0.5)
    whole.faces.name, core.name = "wall", "core"
    mesh = curved(Glue([whole - core, core]), size, degree)
    A, rho = (mesh.MaterialCF({"core": value}, default=1) for value in (4, 2))
    return Model(mesh, A=A, rho=rho, dirichlet="wall")


def hall(size, degree):
    shape = Box(ORIGIN, (6, 5, 2.6)) - Box((3.5, 3, 0), (6, 5, 2.6))
    shape.edges.Nearest((3.5, 3, 1.3)).hpref = 1
    mesh = meshed(shape, size)
    mesh.RefineHP(degree // 2, 0.2)
    return Model(mesh, dirichlet="", shift=-0.1)


def courtyard(size, degree):
    air = Box(ORIGIN, (5, 4, 3))
    air.faces.Max(Z).name = "ceiling"
    return Model(meshed(air, size), dirichlet="ceiling")


def box_dot(size, degree):
    whole, core = Box(ORIGIN, (36, 34, 32)), Box((12, 12, 12), (24, 22, 20))
    whole.faces.name, core.name, core.maxh = "wall", "core", size
    mesh = meshed(Glue([whole - core, core]), 18, grading=0.7)
    A = mesh.MaterialCF({"core": 0.0380998 / 0.067}, default=0.0380998 / 0.092)
    return Model(mesh, A=A, c=mesh.MaterialCF({"core": 0}, default=0.23), dirichlet="wall")


def billet(size, degree):
    shape = Cylinder(ORIGIN, Z, r=1, h=3, bottom="bottom", top="top", mantle="side")
    return Model(curved(shape, size, degree), dirichlet="", robin={"side": 2, "top": 5})


def trap(size, degree):
    whole, core = Sphere(ORIGIN, 3), Box((-0.5, -1, -1), (1.5, 1, 1))
    whole.faces.name, core.maxh = "wall", size
    mesh = curved(Glue([whole - core, core]), 3, degree)
    c = -20 * exp(-((x - 0.5) ** 2 + y * y + z * z))
    return Model(mesh, c=c, dirichlet="wall", shift=-10)


def elbow(size, degree):
    mouth = WorkPlane(Axes((1.5, 0, 0), n=Y, h=X)).Circle(0.5).Face()
    pipe = mouth.Revolve(Axis(ORIGIN, Z), 90)
    pipe.faces.Min(Y).name = "mouth"
    return Model(curved(pipe, size, degree), dirichlet="mouth")


# For each job, its model and the mesh sizes to try. References are computed on the first.
MODELS = {
    "ball": (ball, [2, 0.8]),
    "dot": (dot, [2]),
    "oscillator": (oscillator, [4, 2]),
    "fichera": (fichera, [1]),
    "room": (room, [1.5]),
    "room-geo": (room, [1.5]),
    "lined-room": (lined_room, [2, 3]),
    "housing": (housing, [20]),
    "attic": (attic, [None]),
    "round-tank": (round_tank, [0.5, 1]),
    "graded-block": (graded_block, [0.7, 1, 0.5]),
    "core-shell": (core_shell, [0.5, 1]),
    "hall": (hall, [2, 1.5]),
    "courtyard": (courtyard, [1.5, 2, 1]),
    "box-dot": (box_dot, [8, 5]),
    "billet": (billet, [0.8, 1, 2]),
    "trap": (trap, [0.7, 1]),
    "elbow": (elbow, [0.6, 1]),
}
