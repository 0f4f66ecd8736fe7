"""Halving some edges without splitting any others."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from launch import computed

import rtpost
from rtpost import Problem, shapes
from rtpost._mesh.domain import edge_lengths, jacobian_determinants
from rtpost._mesh.refinement.bisection import as_refinable, lone_edges, split_lone_edges


def halved_disk():
    """The cells before and after, the flags, the volumes' error, and an enclosure on the result."""
    coarse = as_refinable(shapes.disk())
    edges = lone_edges(coarse, edge_lengths(coarse) > 0)
    fine, parents = split_lone_edges(coarse, edges)
    volumes = jacobian_determinants(coarse)
    sums = np.bincount(parents, jacobian_determinants(fine), len(volumes))
    error = coarse.comm.allreduce(float(abs(sums - volumes).sum()))
    result = rtpost.solve(Problem(fine), order=4, adapt=False)
    flags = coarse.comm.allreduce(int(edges.sum()))
    return [coarse.cells, fine.cells, flags, error, result.lower[0], result.upper[0]]


@pytest.mark.parametrize("ranks", [1, 3])
def test_each_flag_adds_one_cell_and_the_domain_stays(ranks):
    source = "from test_lone_edges import halved_disk; answer = halved_disk()"
    before, after, flags, error, lower, upper = computed(source, ranks=ranks)
    assert flags > before / 4
    assert after == before + flags
    assert error < 1e-13
    assert lower <= 2.404825557695773**2 <= upper < lower + 1e-6


def test_a_short_edge_is_not_split_alone():
    strip = as_refinable(Problem(mesh.create_unit_square(MPI.COMM_WORLD, 1, 2)).domain)
    lengths = edge_lengths(strip)
    assert not lone_edges(strip, lengths == lengths.min()).any()
    assert lone_edges(strip, lengths == lengths.max()).any()
