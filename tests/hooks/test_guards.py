"""Stock calls that cannot be right for the element say so."""

import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from helpers import (
    COMM,
    box,
    elevated,
    irregular,
    irregular_arrays,
    laplacian,
    load,
    make_mesh,
    side,
    solve,
    space,
)

import basix_hm

parallel = pytest.mark.parallel


@parallel
def test_unsuitable_meshes():
    points, cells = irregular_arrays(2, 3)
    with pytest.raises(ValueError, match="embedded"):
        space(make_mesh(np.pad(points, ((0, 0), (0, 1))), cells), 2)
    with pytest.raises(ValueError, match="degree 6 at most"):
        space(elevated(irregular(2, 2), 7), 2)
    with pytest.raises(TypeError, match="float64"):
        space(mesh.create_unit_square(COMM, 2, 2, dtype=np.float32), 2, dtype=np.float32)
    points[cells[0, 0]] = points[cells[0, 1:]].mean(axis=0)
    with pytest.raises(ValueError, match="degenerate"):
        space(make_mesh(points, cells), 2)


@parallel
def test_a_mesh_that_collapses_later():
    V = space(irregular(2, 3), 2)
    problem = basix_hm.LinearProblem(laplacian(V, 2), load(V, 1.0), [basix_hm.clamped(V)])
    V.mesh.geometry.x[:, 1] = 0
    for call in (problem.solve, lambda: fem.form(laplacian(V, 2))):
        with pytest.raises(ValueError, match="degenerate"):
            call()


@parallel
def test_ranks_that_round_coordinates_differently_agree_on_normals():
    exact, noisy = box(2, 6), box(2, 6)
    noisy.geometry.x[:, :2] += np.random.default_rng(COMM.rank).uniform(
        0, 1e-15, (len(noisy.geometry.x), 2)
    )
    first, second = (basix_hm.errornorm(solve(space(m, 2), 2, 1.0), 0, 0) for m in (exact, noisy))
    assert first == pytest.approx(second, rel=1e-10)


@parallel
def test_operator_matrices_and_dof_coordinates():
    msh = irregular(2, 2)
    V, P = space(msh, 2), fem.functionspace(msh, ("P", 2))
    for module in (fem, petsc):
        for build in (module.interpolation_matrix, module.discrete_gradient, module.discrete_curl):
            for spaces in ((V, P), (P, V)):
                with pytest.raises(NotImplementedError, match="Function.interpolate"):
                    build(*spaces)
    with pytest.raises(NotImplementedError, match="locate_dofs"):
        V.tabulate_dof_coordinates()
    with pytest.raises(NotImplementedError, match="C pointer"):
        fem.Function(V).interpolate(12345)
    with pytest.raises(NotImplementedError, match="bc.g"):
        fem.Function(P).interpolate(basix_hm.clamped(V).g)
    assert fem.interpolation_matrix(P, P).squared_norm() > 0


@parallel
def test_stock_writers(shared_path):
    u = fem.Function(space(irregular(2, 2), 1))
    refusal = {"expected_exception": NotImplementedError, "match": "basix_hm.write"}
    for writer, name in ((io.XDMFFile, "u.xdmf"), (io.VTKFile, "u.pvd")):
        with writer(COMM, shared_path / name, "w") as file:
            file.write_mesh(u.function_space.mesh)
            with pytest.raises(**refusal):
                file.write_function(u)
    with pytest.raises(**refusal):
        io.VTXWriter(COMM, shared_path / "u.bp", output=[u])
    with pytest.raises(**refusal):
        dolfinx.plot.vtk_mesh(u.function_space)


@parallel
def test_the_space_shows_the_true_element_and_no_dof_transformations():
    V = space(irregular(3, 1), 4)
    assert not V.element.needs_dof_transformations and not V.element.interpolation_ident
    assert V.element.basix_element.hash() == basix_hm.create_element("tetrahedron", 4).hash()
    assert V.clone().dofmap.index_map.size_global == V.dofmap.index_map.size_global
    with pytest.raises(ValueError, match="basix_hm.element"):
        fem.functionspace(V.mesh, basix.ufl.wrap_element(basix_hm.create_element("tetrahedron", 2)))


@parallel
def test_one_warning_where_the_matrix_alone_is_spoiled():
    def count(size, action):
        V = space(box(2, size), 4)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            action(V)
            action(V)
        return COMM.allreduce(sum("basix_hm.LinearProblem" in str(w.message) for w in caught))

    def stock(V, facets=None):
        options = {"petsc_options_prefix": "w_", "petsc_options": {"ksp_max_it": 1}}
        bcs = [basix_hm.clamped(V, facets=facets)]
        petsc.LinearProblem(laplacian(V, 4), load(V, 1.0), bcs=bcs, **options).solve()

    assert count(64, stock) == 1
    assert count(32, stock) == 0
    # On that mesh, a factorisation of a cantilever has hardly a correct digit.
    assert count(32, lambda V: stock(V, side(V.mesh, 0, 0))) == 1
    assert count(64, lambda V: fem.assemble_matrix(fem.form(laplacian(V, 4)))) == 1
    assert count(16, lambda V: stock(V, side(V.mesh, 0, 0))) == 0
    assert count(64, lambda V: petsc.assemble_matrix(fem.form(laplacian(V, 0))).assemble()) == 0
    assert count(64, lambda V: solve(V, 4, 1.0, solver="direct")) == 0


@parallel
def test_libraries_that_take_dofs_for_point_values_are_stopped():
    # dolfinx_mpc asks these two questions of the C++ objects before it reads any table.
    V = space(irregular(2, 2), 3)._cpp_object
    assert not V.element.interpolation_ident
    with pytest.raises(RuntimeError, match="pointwise evaluation"):
        V.tabulate_dof_coordinates()


@parallel
def test_the_warning_of_round_off_goes_by_the_dofs_that_are_held():
    def count(facets_of):
        msh = box(2, 32)
        W = fem.functionspace(msh, basix.ufl.mixed_element([basix_hm.element("triangle", 4)] * 2))
        bcs = [basix_hm.clamped(W.sub(i), facets=f) for i, f in enumerate(facets_of(msh))]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fem.assemble_matrix(fem.form(laplacian(W, 4)), bcs)
        return COMM.allreduce(len(caught))

    def everywhere(msh):
        return mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 2)

    assert count(lambda msh: (None, everywhere(msh))) == 0
    assert count(lambda msh: (None, side(msh, 0, 0))) == 1
