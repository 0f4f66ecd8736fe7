"""Whether two meshes are of one domain, which decides whether a stored result may be resumed."""

import dolfinx
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData
from measures import mesh_of

import rtpost
from rtpost import shapes
from rtpost._mesh.same_domain import same_domain


def test_domains_are_told_apart_whatever_their_meshes():
    graded = rtpost.solve(rtpost.Problem(shapes.drum_1(scale=1e-9)), tol=1e-4).domain
    assert same_domain(shapes.drum_1(2, scale=1e-9), graded)
    assert not same_domain(shapes.drum_2(scale=1e-9), graded)
    assert not same_domain(shapes.drum_1(scale=1.000001e-9), graded)
    assert not same_domain(shapes.cube(), shapes.square())
    finer = rtpost.solve(rtpost.Problem("disk"), order=0, refine=1, adapt=False).domain
    assert same_domain(shapes.disk(), finer)


def test_a_turned_hole_makes_another_domain():
    outline = [[-8, -8], [8, -8], [8, 8], [-8, 8]]
    holes = [[5, 0], [0, 5], [-5, 0], [0, -5]], [[4, 3], [-3, 4], [-4, -3], [3, -4]]
    first, turned = (shapes.polygon(outline, holes=[hole]) for hole in holes)
    assert same_domain(first, rtpost.solve(rtpost.Problem(first), tol=1e-8).domain)
    assert not same_domain(first, turned)


def test_a_small_change_shows_far_from_the_origin():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    first, wider = (shapes.polygon(square * [width, 1] + 5e6) for width in (1, 1 + 1e-8))
    assert not same_domain(first, wider)


def test_a_tiny_region_that_has_moved_makes_another_domain():
    def with_bead(x):
        outer, bead = np.array([[0, 0], [1, 0], [0, 1]]), 1e-7 * np.array([[0, 0], [1, 0], [0, 1]])
        ring = [[i, (i + 1) % 3, i + 3] for i in range(3)]
        ring += [[(i + 1) % 3, (i + 1) % 3 + 3, i + 3] for i in range(3)]
        mesh = mesh_of([*outer, *(bead + x)], [*ring, [3, 4, 5]])
        labels = np.int32(mesh.topology.original_cell_index == 6) + 1
        tags = dolfinx.mesh.meshtags(mesh, 2, np.arange(7, dtype=np.int32), labels)
        return rtpost.Problem(MeshData(mesh, tags, None, None, None, {}))

    assert same_domain(with_bead(0.25).domain, rtpost.refine(with_bead(0.25)).domain)
    assert not same_domain(with_bead(0.25).domain, with_bead(0.2).domain)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_thin_domain_is_the_same_after_refinement(offset):
    corners = np.array([[0, 0], [4, 3], [4 - 3e-3, 3 + 4e-3], [-3e-3, 4e-3]]) + offset
    strip = shapes.polygon(corners)
    assert same_domain(strip, rtpost.refine(rtpost.refine(rtpost.Problem(strip))).domain)
