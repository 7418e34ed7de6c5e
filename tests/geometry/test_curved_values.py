"""Interpolation, values and points on curved cells, against exact polynomials."""

import basix
import numpy as np
import pytest
from helpers import COMM, ball, disc, elevated, interpolated, irregular, polynomial, space, warped

import basix_hm
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_geometry, cell_indices
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.survey import survey

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("m", "n", "degree", "geometry"),
    [(1, 2, 1, 2), (2, 2, 4, 3), (3, 2, 3, 4), (4, 2, 6, 6), (2, 3, 3, 2), (3, 3, 4, 3)],
)
def test_polynomials_are_reproduced(m, n, degree, geometry):
    msh = warped(n, 2, geometry, variant=basix.LagrangeVariant.gll_warped)
    uh = interpolated(space(msh, m, degree=degree), lambda x: polynomial(x, degree, n))
    x = np.random.default_rng(0).uniform(0.2, 0.8, (20, n))
    assert basix_hm.evaluate(uh, x) == pytest.approx(polynomial(x.T, degree, n), abs=1e-9)


@pytest.mark.parametrize(("make", "n"), [(disc, 2), (ball, 3)])
def test_points_between_chord_and_arc_and_on_the_true_wall(make, n):
    uh = interpolated(space(make(2, 2), 2), lambda x: polynomial(x, 2, n))
    directions = np.random.default_rng(0).normal(size=(30, n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for x in (0.99 * directions, directions):
        assert basix_hm.evaluate(uh, x) == pytest.approx(polynomial(x.T, 2, n), abs=1e-10)
    with pytest.raises(ValueError, match="outside"):
        basix_hm.evaluate(uh, 1.02 * directions[0])


def test_only_cells_at_a_curve_are_curved():
    assert not survey(elevated(irregular(3, 2), 5)).is_curved.any()
    msh = disc(3, 3)
    assert np.array_equal(boundary_shape(msh).curved, on_boundary(msh))
    assert COMM.allreduce(cell_geometry(msh, cell_indices(msh)).is_curved.sum()) == 24


@pytest.mark.parametrize("n", [2, 3])
def test_a_tangled_cell_is_named(n):
    msh = elevated(irregular(n, 1), 2)
    x = msh.geometry.x
    x[np.isclose(x, [0.5, 0, 0]).all(axis=1), 1] = 0.8
    with pytest.raises(ValueError, match=r"tangled cell near x = 0\.\d+, y = 0\.\d+"):
        space(msh, 2)
