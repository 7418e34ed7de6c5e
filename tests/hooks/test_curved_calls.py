"""DOLFINx's own calls on curved cells, against polynomials, which the element has exactly."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from helpers import (
    COMM,
    ball,
    box,
    disc,
    integrate,
    interpolated,
    laplacian,
    load,
    polynomial,
    space,
    warped,
)

import basix_hm
from basix_hm import errornorm
from basix_hm.mesh.cells import cell_geometry, cell_indices

pytestmark = pytest.mark.parallel
DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_type": "preonly"}


def cubic(x):
    return polynomial(x, 3, 2)


def across(source, V):
    u, cells = fem.Function(V), cell_indices(V.mesh, ghosts=True)
    data = fem.create_interpolation_data(V, source.function_space, cells, padding=1e-10)
    u.interpolate_nonmatching(source, cells, data)
    return u


def assert_nodal(u, exact):
    expected = interpolated(u.function_space, exact)
    np.testing.assert_allclose(u.x.array, expected.x.array, atol=1e-9)


def test_values_and_interpolation():
    msh = warped(2, 3, 3)
    u, cells = interpolated(space(msh, 2, degree=3), cubic), cell_indices(msh)
    X = np.array([[0.1, 0.7]])
    x = np.pad(cell_geometry(msh, cells).points(X)[:, 0], ((0, 0), (0, 1)))
    assert u.eval(x, cells).ravel() == pytest.approx(cubic(x.T))
    assert fem.Expression(u, X).eval(msh, cells).ravel() == pytest.approx(cubic(x.T))
    for element in (("P", 3), ("DG", 2)):
        assert_nodal(interpolated(fem.functionspace(msh, element), u), cubic)
    exact = cubic(ufl.SpatialCoordinate(msh))
    # A Lagrange space contains the cubics only from three times the degree of the geometry.
    for source in (u, exact, interpolated(fem.functionspace(msh, ("P", 9)), cubic)):
        assert errornorm(interpolated(space(msh, 3), source), exact, 0) < 1e-9


def test_between_curved_and_straight_meshes():
    source = interpolated(space(disc(2, 2), 2, degree=3), cubic)
    small, large = warped(2, 2, 2), box(2, 3)
    small.geometry.x[:] *= 0.6
    large.geometry.x[:, :2] = 3 * large.geometry.x[:, :2] - 1.5
    assert errornorm(across(source, space(small, 3)), cubic, 0) < 1e-9
    assert_nodal(across(source, fem.functionspace(small, ("P", 2))), cubic)
    outer = interpolated(fem.functionspace(large, ("P", 3)), cubic)
    assert errornorm(across(outer, source.function_space), cubic, 0) < 1e-9
    with pytest.raises(ValueError, match="outside"):
        across(source, space(large, 2))
    with pytest.raises(ValueError, match="interpolate_nonmatching"):
        interpolated(space(disc(2, 1), 2), source)


def test_vector_and_mixed_functions():
    msh = disc(2, 3)
    ours = basix_hm.element("triangle", 2, degree=3, shape=(2,))
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1), ours])
    )
    w, x = fem.Function(W), ufl.SpatialCoordinate(msh)
    w.sub(1).interpolate(lambda x: x[:2] ** 3)
    assert errornorm(w.sub(1).collapse(), ufl.as_vector([t**3 for t in x]), 2) < 1e-9
    assert_nodal(
        interpolated(fem.functionspace(msh, ("P", 2, (2,))), w.sub(1)), lambda x: x[:2] ** 3
    )


def test_a_submesh_of_cells():
    msh = warped(2, 3, 2)
    part, cell_map, _, _ = mesh.create_submesh(msh, 2, cells := cell_indices(msh, ghosts=True))
    u, own = interpolated(space(msh, 2, degree=3), cubic), cell_indices(part, ghosts=True)
    v = fem.Function(space(part, 3))
    v.interpolate(u, cell_map.sub_topology_to_topology(own, inverse=False), own)
    assert len(own) == len(cells) and errornorm(v, cubic, 0) < 1e-9
    assert integrate((u - v).dx(0) ** 2 * ufl.dx(msh), entity_maps=[cell_map]) < 1e-16


@pytest.mark.parametrize("make, n, geometry", [(disc, 2, 3), (ball, 3, 2)])
def test_the_dofs_of_a_round_wall_are_found_by_place(make, n, geometry):
    V = space(make(1, geometry), 2, degree=3)
    found = fem.locate_dofs_geometrical(V, lambda x: np.isclose((x**2).sum(axis=0), 1))
    assert np.array_equal(found, np.sort(basix_hm.clamped(V).dof_indices()[0]))


def test_stock_solvers_and_conditions():
    V = space(disc(2, 4), 2, degree=4)
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] ** 2 + x[1] ** 2, 1))
    options = {"petsc_options_prefix": "curved_", "petsc_options": DIRECT}
    # The clamped disc under a unit load, lifted by a plane.
    lift = interpolated(V, lambda x: 1 + x[0])
    bcs, u = [fem.dirichletbc(lift, wall)], fem.Function(V)
    linear = petsc.LinearProblem(laplacian(V, 2), load(V, 1), bcs=bcs, **options).solve()
    F = ufl.action(laplacian(V, 2), u) - load(V, 1)
    for uh in (linear, petsc.NonlinearProblem(F, u, bcs=bcs, **options).solve()):
        assert basix_hm.evaluate(uh, (0, 0))[0] - 1 == pytest.approx(1 / 64, rel=1e-4)


def test_stock_writers_refuse(shared_path):
    u = fem.Function(space(disc(1, 2), 2))
    with io.XDMFFile(COMM, shared_path / "u.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        with pytest.raises(NotImplementedError, match="basix_hm.write"):
            file.write_function(u)
