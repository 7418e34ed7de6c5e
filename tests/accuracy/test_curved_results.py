"""Norms, the indicator, recovery and point loads on curved cells, against exact values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from helpers import (
    COMM,
    ball,
    disc,
    interpolated,
    load,
    onto_sphere,
    polynomial,
    solve,
    space,
    warped,
)
from numpy.testing import assert_allclose

import basix_hm
from basix_hm import errornorm, evaluate, recover

ANGLES = np.linspace(0, 2 * np.pi, 50)
RIM = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def wave(x, lib=np):
    return lib.sin(2 * x[0] + 0.3) * lib.cos(1.5 * x[1])


@pytest.mark.parallel
@pytest.mark.parametrize(("make", "n", "volume"), [(disc, 2, np.pi), (ball, 3, 4 * np.pi / 3)])
def test_norms_of_a_polynomial(make, n, volume):
    uh = interpolated(space(make(1, 4), 2), lambda x: x[0] ** 2)
    x = ufl.SpatialCoordinate(uh.function_space.mesh)
    means = [3 / (n + 2) / (n + 4), 4 / (n + 2), 4]
    for k, mean in enumerate(means):
        assert errornorm(uh, 0, k) == pytest.approx(np.sqrt(mean * volume), rel=1e-3)
        assert errornorm(uh, x[0] ** 2, k) < 1e-10
    assert errornorm(uh, lambda x: 2 * x[0] ** 2, 2) == pytest.approx(errornorm(uh, 0, 2))


def test_the_interpolant_has_the_full_order_in_each_norm():
    errors = []
    for size in (6, 12):
        uh = interpolated(space(disc(size, 4), 2, degree=4), wave)
        exact = wave(ufl.SpatialCoordinate(uh.function_space.mesh), ufl)
        errors.append([errornorm(uh, exact, k) for k in range(4)])
        assert_allclose([errornorm(uh, wave, k) for k in range(4)], errors[-1], rtol=1e-2)
    assert (np.log2(np.divide(*errors)) > 4.7 - np.arange(4)).all()


def test_a_stock_function_against_a_callable():
    uh = interpolated(fem.functionspace(disc(2, 3), ("P", 3)), lambda x: x[0] + 2 * x[1])
    assert errornorm(uh, lambda x: x[0], 1) == pytest.approx(2 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "m", "degree"), [(2, 1, 4), (2, 2, 5), (3, 1, 3)])
def test_the_indicator_vanishes_for_a_polynomial(n, m, degree):
    uh = interpolated(
        space(warped(n, 4 - n, 3), m, degree=degree), lambda x: polynomial(x, degree, n)
    )
    x = ufl.SpatialCoordinate(uh.function_space.mesh)
    for f in (polynomial(x, degree - 2 * m, n), lambda x: polynomial(x, degree - 2 * m, n)):
        assert la.norm(basix_hm.error_indicator(uh, f).x) < 1e-9


@pytest.mark.parallel
def test_a_point_load_between_chord_and_arc_and_on_the_wall():
    uh = interpolated(space(disc(1, 4), 2, degree=3), lambda x: polynomial(x, 3, 2))
    x, forces = np.outer([0.99, 1], [np.cos(0.4), np.sin(0.4)]), np.array([2.0, -0.7])
    work = basix_hm.point_load(uh.function_space, x, forces).dot(uh.x.petsc_vec)
    assert work == pytest.approx(forces @ polynomial(x.T, 3, 2))


@pytest.mark.parallel
@pytest.mark.parametrize("is_blended", [False, True])
def test_recovery_loses_nothing_however_the_inner_nodes_lie(is_blended):
    msh = basix_hm.curved_mesh(disc(3, 1), onto_sphere, 6) if is_blended else disc(3, 6)
    uh, x = interpolated(space(msh, 2, degree=6), wave), np.vstack([RIM, 0.97 * RIM])
    exact, hessian = -4 * wave(x.T), recover(uh, 2)
    raw, smooth = evaluate(uh, x, (2, 0)), evaluate(hessian[0, 0], x)
    assert np.linalg.norm(smooth - exact) < 1.2 * np.linalg.norm(raw - exact)
    assert not is_blended or hessian.ufl_element().degree == 6


def supported_plate(V, facets=None):
    u, v, nu = ufl.TrialFunction(V), ufl.TestFunction(V), 0.3
    laplacians = ufl.inner(ufl.div(ufl.grad(u)), ufl.div(ufl.grad(v)))
    a = ((1 - nu) * basix_hm.inner_grad(u, v, 2) + nu * laplacians) * ufl.dx
    bc = basix_hm.simply_supported(V, facets=facets)
    return basix_hm.LinearProblem(a, load(V, 1), [bc]).solve()


def test_the_shear_on_the_rim_of_a_disc():
    uh = supported_plate(space(basix_hm.curved_mesh(disc(4, 1), onto_sphere, 4), 2, degree=4))
    third, x = recover(uh, 3), ufl.SpatialCoordinate(uh.function_space.mesh)
    assert not third.ufl_element().discontinuous
    assert_allclose(evaluate(third[ufl.i, ufl.j, ufl.j] * x[ufl.i], RIM), 0.5, rtol=5e-3)
    assert 0 < la.norm(basix_hm.error_indicator(uh, 1).x) < 1e-3


def test_the_hoop_moment_at_a_hole(shared_path):
    path = shared_path / "ring.geo"
    if COMM.rank == 0:
        path.write_text(
            'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.25};\n'
            "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};\n"
        )
    msh = basix_hm.read_mesh(path, COMM, size=0.1, geometry_degree=4).mesh
    outside = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) > 0.9)
    H = recover(supported_plate(space(msh, 2, degree=4), outside), 2)
    t = ufl.perp(4 * ufl.SpatialCoordinate(msh))
    hoop = -0.7 * ufl.dot(t, H * t) - 0.3 * ufl.tr(H)
    assert_allclose(evaluate(hoop, RIM / 4), 0.34696, rtol=5e-3)


def test_the_lowest_degree_on_curved_cells():
    uh = solve(space(disc(16, 2), 2), 2, 64)
    assert abs(evaluate(ufl.tr(recover(uh, 2)), RIM) / 8 - 1).mean() < 0.01
