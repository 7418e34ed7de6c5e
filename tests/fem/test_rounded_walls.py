"""Flat walls whose coordinates have few digits give the results of exact ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    elevated,
    integrate,
    interpolated,
    irregular_arrays,
    laplacian,
    largest,
    load,
    make_mesh,
    polynomial,
    space,
    warned,
)

from basix_hm import LinearProblem, clamped, errornorm, prescribed, simply_supported

parallel = pytest.mark.parallel
TURNED = np.array([[np.cos(0.4), np.sin(0.4), 0], [-np.sin(0.4), np.cos(0.4), 0], [0, 0, 1]])
TILTED = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]


def six_decimals(x):
    return x.round(6)


def six_digits(x):
    return np.char.mod("%g", x).astype(float)


def single(x):
    return x.astype(np.float32).astype(float)


def noisy(x):
    return x + 3e-7 * np.sin(1e4 * x @ TILTED)


def placed(n, size, Q, origin, rounding, degree=1, shape=lambda points: points):
    """An irregular unit box that is turned, moved and rounded, and the box's own coordinates."""
    points, cells = irregular_arrays(n, size)
    msh = make_mesh(shape(points) @ Q[:n, :n] + origin, cells)
    msh = elevated(msh, degree) if degree > 1 else msh
    msh.geometry.x[:, :n] = rounding(msh.geometry.x)[:, :n]
    shifted = ufl.SpatialCoordinate(msh) - fem.Constant(msh, np.full(n, float(origin)))
    return msh, fem.Constant(msh, Q[:n, :n].copy()) * shifted


@pytest.mark.parametrize(
    ("Q", "origin", "rounding"),
    [
        pytest.param(TURNED, 0, six_decimals, marks=parallel),
        (TURNED, 3, six_digits),
        (TURNED, 300, single),
        (TURNED, 300, lambda x: six_decimals(single(x))),
        (TURNED, 1e5, six_decimals),
        pytest.param(np.eye(3), 0, noisy, marks=parallel),
    ],
)
def test_waves_between_rounded_walls(Q, origin, rounding):
    """Walls that were left as they are would put each of these off by more than the bound."""
    msh, s = placed(2, 24, Q, origin, rounding)
    V, phase = space(msh, 4, degree=6), fem.Constant(msh, 0.0)
    wave = ufl.sin(np.pi * s[0] + phase) * ufl.sin(np.pi * s[1] + phase)
    a, L = laplacian(V, 4) + laplacian(V, 0), load(V, ((2 * np.pi**2) ** 4 + 1) * wave, degree=10)
    for phase.value, orders in ((0, [0, 2]), (np.pi / 2, [1, 3])):
        with warned(None):
            bc = prescribed(V, orders)
            uh = LinearProblem(a, L, bc).solve()
        assert errornorm(uh, wave + fem.Constant(msh, integrate((uh - wave) * ufl.dx)), 0) < 2e-4
        assert isinstance(bc, fem.DirichletBC) == (rounding is noisy)


def distances_from_sides(msh, Q):
    """For each side of the unit box, how far its nodes are from a plane."""
    n = msh.topology.dim
    x = np.vstack(msh.comm.allgather(msh.geometry.x[:, :n]))
    s = x @ Q[:n, :n].T
    sides = [x[abs(s[:, i] - at) < 1e-4] for i in range(n) for at in (0, 1)]
    return [np.linalg.svd(side - side.mean(axis=0))[1][-1] for side in sides]


@parallel
@pytest.mark.parametrize(
    ("n", "Q", "rounding", "degree"),
    [
        (2, TURNED, six_decimals, 2),
        (2, np.eye(3), noisy, 1),
        (3, TURNED, single, 1),
        (3, TILTED, six_decimals, 1),
        (3, np.eye(3), noisy, 1),
    ],
)
def test_walls_become_flat_and_functions_keep_their_meaning(n, Q, rounding, degree):
    msh = placed(n, 4, Q, 0, rounding, degree)[0]
    V, given = space(msh, 2, degree=3), msh.geometry.x.copy()
    before = interpolated(V, lambda x: polynomial(x, 3, n))
    clamped(V)
    assert np.array_equal(msh.geometry.x, given) and max(distances_from_sides(msh, Q)) > 1e-8
    simply_supported(V)
    assert max(distances_from_sides(msh, Q)) < 1e-12 and largest(msh.geometry.x - given) < 1e-5
    after = interpolated(V, lambda x: polynomial(x, 3, n))
    assert largest(after.x.array - before.x.array) < 1e-4
    flat = msh.geometry.x.copy()
    prescribed(V, [1])
    assert np.array_equal(msh.geometry.x, flat)


@parallel
def test_a_rounded_support_inside_the_mesh():
    points, cells = irregular_arrays(2, 8, jitter=0)
    msh = make_mesh(six_decimals(points @ TURNED[:2, :2]), cells)

    def on_line(x):
        return abs(TURNED[0] @ x - 0.5) < 1e-4

    simply_supported(space(msh, 2, degree=4), facets=mesh.locate_entities(msh, 1, on_line))
    line = np.vstack(msh.comm.allgather(msh.geometry.x[on_line(msh.geometry.x.T), :2]))
    assert np.linalg.svd(line - line.mean(axis=0))[1][-1] < 1e-13


@pytest.mark.parametrize(("origin", "rounding"), [(0, six_decimals), (1e6, lambda x: x)])
def test_a_corner_of_a_fifth_of_a_degree_stays(origin, rounding):
    def roof(points):
        points[abs(points[:, 0] - 0.5) < 0.02, 0] = 0.5
        points[:, 1] *= 1 + np.radians(0.1) * abs(points[:, 0] - 0.5)
        return points

    msh = placed(2, 16, TURNED, origin, rounding, shape=roof)[0]
    V, given = space(msh, 3, degree=4), msh.geometry.x.copy()
    with warned("bends by 0.2 degrees"):
        LinearProblem(laplacian(V, 3), load(V, 1.0), prescribed(V, [0, 2])).solve()
    assert largest((msh.geometry.x - given) @ TURNED[1]) < 3e-6


def test_a_wall_that_cannot_be_made_flat_warns():
    """It is a staircase, whose edges would turn their stored normals round."""
    Q = np.array([[1, 1e-5, 0], [-1e-5, 1, 0], [0, 0, 1]])
    V = space(placed(2, 30, Q, 0, six_decimals)[0], 3)
    given = V.mesh.geometry.x.copy()
    with warned("could not be made flat"):
        prescribed(V, [1])
    assert np.array_equal(V.mesh.geometry.x, given)
