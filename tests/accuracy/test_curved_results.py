"""Norms, the indicator, recovery and point loads on curved cells, against exact values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from helpers import ball, disc, interpolated, polynomial, space, warped
from numpy.testing import assert_allclose

import basix_hm
from basix_hm import errornorm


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
