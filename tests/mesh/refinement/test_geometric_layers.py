"""Geometric layers at corners and along sharp edges."""

import numpy as np
import pytest
import references as known
from checks import assert_holds
from launch import computed
from measures import all_corners, boundary_measure, measure, mesh_of, scalar_problem

import rtpost
from rtpost import shapes
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.domain import (
    cell_entities,
    jacobian_determinants,
    layout_of,
    num_owned_cells,
    sum_by_entity,
)
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.refinement.layers import cut_layers, with_layers
from rtpost._scalar.cells.resolution import aspect_ratios

FICHERA, FICHERA_DIGIT = 10.532054, 1e-6


def random_depths(domain, seed):
    vertices, random = entity_dofs(domain, 0), np.random.default_rng([seed, domain.comm.rank])
    return vertices.scatter_to_cells(random.integers(-4, 4, vertices.owned).clip(0))


def faults(domain, seed):
    """How far layers at random vertices are from tiling each cell, and from matching up."""
    layers = cut_layers(domain, random_depths(domain, seed))
    fine, dim = layers.fine, domain.dim
    facets = cell_entities(fine, dim - 1)
    inside = sum_by_entity(fine.mesh, dim - 1, facets, 1)[facets] == 2
    volumes = layers.sum_by_parent(jacobian_determinants(fine)[None])[0] / jacobian_determinants(
        domain
    )
    sides = [boundary_measure(fine, n) / boundary_measure(domain, n) for n in domain.boundaries]
    assert fine.cells > 2 * domain.cells
    return {
        "mislabelled": int(np.sum(inside != (layout_of(fine).facet_labels == INTERIOR))),
        "volumes": float(abs(volumes - 1).max(initial=0)),
        "sides": float(abs(np.array(sides) - 1).max()),
    }


def l_prism(height=1.0):
    """The L-shape times an interval, turned so that its sharp edge is along no axis."""
    cells = all_corners(shapes.cube(2)) * 2 - 1
    cells = cells[(cells.mean(1)[:, :2] < 0).any(1)] * [1, 1, height / 2]
    points, numbers = np.unique(cells.reshape(-1, 3), axis=0, return_inverse=True)
    turn = np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]]) / 3
    return mesh_of(points @ turn, numbers.reshape(-1, 4))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", [shapes.l_shape, shapes.slit, shapes.cube])
def test_layers_at_any_vertices_tile_the_cells_and_keep_the_names(shape, seed):
    found = faults(shape(2), seed)
    assert not found["mislabelled"]
    assert max(found["volumes"], found["sides"]) < 1e-13


def test_layers_match_across_ranks():
    found = computed(
        """
        from test_geometric_layers import faults
        meshes = rtpost.shapes.fichera(), rtpost.shapes.l_shape(), rtpost.shapes.square(2)
        answer = sum(MPI.COMM_WORLD.allgather([faults(one, 3) for one in meshes]), [])
        result = rtpost.solve(rtpost.Problem("fichera"), tol=2e-3)
        answer = answer, result.converged, result.lower[0], result.upper[0]
        """,
        ranks=3,
    )
    assert max(max(one.values()) for one in found[0]) < 1e-13
    assert found[1]
    assert found[2] < FICHERA < found[3]


def test_deep_layers_keep_a_curved_domain():
    disk = shapes.disk()
    vertices = entity_dofs(disk, 0)
    outermost = np.linalg.norm(all_corners(disk), axis=2) > 0.999
    chosen = np.arange(vertices.owned) == np.argmax(vertices.sum_from_cells(1.0 * outermost))
    fine = with_layers(disk, vertices.scatter_to_cells(15 * chosen))
    assert jacobian_determinants(fine).min() < 1e-18
    assert measure(fine) == pytest.approx(measure(disk), rel=1e-13)
    result = rtpost.solve(rtpost.Problem(fine), order=5, adapt=False)
    assert_holds(result, 5.783185962946785)
    assert result.modes[0].error < 1e-7


@pytest.mark.parametrize("boundary", ["dirichlet", pytest.param("neumann", marks=pytest.mark.long)])
def test_a_slanted_sharp_edge_gets_stretched_cells_and_true_bounds(boundary):
    problem = rtpost.Problem(l_prism(1.5), boundary=boundary)
    along = known.PI2 / 1.5**2
    exact = known.L_SHAPE[:2] + along if boundary == "dirichlet" else known.L_SHAPE_NEUMANN[:2]
    result = rtpost.solve(problem, count=2, tol=1e-4)
    assert result.converged
    assert result.bounds == "guaranteed"
    assert_holds(result, exact, 1e-11)
    assert aspect_ratios(scalar_problem(result.domain)).max() > 15
    assert num_owned_cells(result.domain) < 2000


def test_a_mesh_that_has_layers_can_be_refined_further():
    first = rtpost.solve(rtpost.Problem(l_prism()), tol=1e-3, order=2)
    result = rtpost.solve(rtpost.Problem(first.domain), tol=2e-4, order=2)
    assert result.converged
    assert_holds(result, known.L_SHAPE[0] + known.PI2, 1e-13)


@pytest.mark.parametrize(("limit", "width"), [(25_000, 1e-2), (40_000, 3e-3)])
def test_a_limit_on_unknowns_leaves_as_many_layers_as_fit(limit, width):
    result = rtpost.solve(rtpost.Problem("fichera"), tol=1e-4, order=2, max_unknowns=limit)
    assert not result.converged
    assert result.unknowns <= limit
    assert result.modes[0].error < width * FICHERA
    assert_holds(result, FICHERA, FICHERA_DIGIT)


@pytest.mark.long
def test_the_fichera_corner_is_enclosed_to_five_digits():
    result = rtpost.solve(rtpost.Problem("fichera"), tol=1e-5)
    assert result.converged
    assert_holds(result, FICHERA, FICHERA_DIGIT)
