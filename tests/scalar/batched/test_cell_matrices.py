"""The batched engine's shortcuts for cell matrices, held against the direct computations."""

import numpy as np
import pytest
from measures import scalar_problem
from references import EQUILATERAL

from rtpost import shapes
from rtpost._mesh.elements import cell_rule, nodal_basis, product_rule
from rtpost._scalar.batched import hybrid
from rtpost._scalar.batched.dense import invert
from rtpost._scalar.batched.tables import value_table
from rtpost._scalar.cells.pullback import pullbacks
from rtpost._scalar.element import Element


@pytest.mark.parametrize("size", [1, 3, 5, 17, 64])
def test_batched_inverse(size):
    factors = np.random.default_rng(size).standard_normal((6, size, 2 * size))
    blocks = factors @ factors.mT
    np.testing.assert_allclose(invert(blocks), np.linalg.inv(blocks), atol=1e-11)


def test_a_rule_for_products_has_fewer_samples_and_the_same_integrals():
    basis, rules = nodal_basis(3, 8), (cell_rule(3, 16), product_rule(3, 16))
    plain, mixed = (value_table(basis, rule) for rule in rules)
    assert mixed.values.shape[1] == basis.size < plain.values.shape[1]
    assert mixed.values[0].sum(1) == pytest.approx(1, abs=1e-12)
    masses = [table.weighted[0].T @ table.values[0] for table in (plain, mixed)]
    assert masses[1] == pytest.approx(masses[0], abs=1e-16)


@pytest.mark.parametrize(("family", "order"), [("rt", 0), ("rt", 3), ("bdm", 2)])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_flux_by_blocks_is_the_flux_by_inversion(dim, family, order):
    element, A = Element(family, order, dim), np.eye(dim) + 0.4
    problem = scalar_problem(shapes.cube(1) if dim == 3 else shapes.polygon(EQUILATERAL), A=A)
    batch = next(pullbacks(problem, element.product_degree, 1))
    quick, plain = hybrid.lifting(batch, element), hybrid._by_inversion(batch, element)
    x = np.random.default_rng(0).standard_normal((3, *plain.energies.shape[:2]))
    for one, other in (quick.energies, plain.energies), (quick.flux(x), plain.flux(x)):
        assert one == pytest.approx(other, abs=1e-12 * abs(other).max())
