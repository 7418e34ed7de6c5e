"""The three problem classes on curved cells, against the closed forms of discs and balls."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import ball, disc, integrate, laplacian, load, space, warped
from scipy.optimize import brentq
from scipy.special import iv, jv

from basix_hm import (
    ConvergenceError,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    clamped,
    errornorm,
    evaluate,
    inner_grad,
    point_support,
    simply_supported,
)

parallel = pytest.mark.parallel


def plate(size=2):
    V = space(disc(size, 4), 2, degree=4)
    x = ufl.SpatialCoordinate(V.mesh)
    return V, ufl.dot(x, x)


@pytest.mark.parametrize("solver", [pytest.param("direct", marks=parallel), "multigrid"])
def test_a_disc_that_can_tilt_is_refused(solver):
    V, _ = plate()
    points = V.mesh.comm.allgather(V.mesh.geometry.x[V.mesh.geometry.dofmaps[0][:, 0], :2])
    points = np.unique(np.concatenate(points), axis=0)
    arguments = laplacian(V, 2), load(V, 1.0)
    with pytest.raises(ConvergenceError, match="too few supports"):
        LinearProblem(*arguments, point_support(V, points[[0, -1]]), solver=solver).solve()
    legs = point_support(V, points[[0, -1, points[:, 1].argmax()]])
    problem = LinearProblem(*arguments, legs, solver=solver)
    problem.solve()
    assert problem.reaction(legs) == pytest.approx(np.pi, rel=1e-5)


@pytest.mark.parametrize("support", [clamped, simply_supported])
def test_the_rim_carries_the_load(support):
    V, _ = plate()
    problem = LinearProblem(laplacian(V, 2), load(V, 64.0), bc := support(V))
    centre = evaluate(problem.solve(), (0, 0))[0]
    assert centre == pytest.approx(1 if support is clamped else 5, rel=1e-4)
    assert problem.reaction(bc) == pytest.approx(integrate(64 * ufl.dx(V.mesh)), rel=1e-9)


def test_a_ball_that_floats_is_refused():
    V = space(ball(1, 2), 2)
    with pytest.raises(ConvergenceError, match="too few supports"):
        LinearProblem(laplacian(V, 2)).solve()


@parallel
def test_a_free_constant_gets_mean_zero():
    V = space(disc(2, 4), 1, degree=4)
    x = ufl.SpatialCoordinate(V.mesh)
    rr = ufl.dot(x, x)
    uh = LinearProblem(laplacian(V, 1), load(V, 8 - 16 * rr)).solve()
    assert errornorm(uh, rr**2 - 2 * rr + 2 / 3, 0) < 1e-4


@parallel
def test_the_modes_of_a_disc():
    V, _ = plate()
    roots = [
        brentq(lambda k, n=n: jv(n, k) * iv(n + 1, k) + iv(n, k) * jv(n + 1, k), 3 + n, 4 + n)
        for n in (0, 1, 1)
    ]
    values, _ = EigenProblem(laplacian(V, 2), laplacian(V, 0), clamped(V), count=3).solve()
    assert values == pytest.approx(np.array(roots) ** 4, rel=1e-3)


def test_a_free_plate_has_three_rigid_motions():
    V = space(warped(2, 3, 3), 2, degree=4)
    values, _ = EigenProblem(laplacian(V, 2), laplacian(V, 0), count=4).solve()
    assert abs(values[:3]).max() < 1e-8 * values[3]


def test_a_stiffening_foundation():
    V, rr = plate(3)
    u, v, exact = fem.Function(V), ufl.TestFunction(V), (1 - rr) ** 2
    F = (inner_grad(u, v, 2) + (500 * (u**3 - exact**3) - 64) * v) * ufl.dx(degree=12)
    assert errornorm(NonlinearProblem(F, u, clamped(V)).solve(), exact, 0) < 1e-5


@parallel
def test_a_disc_that_touches_a_stop_at_its_centre():
    """The stop is a point load there, which takes 1/4 off: its Green's function is known."""
    V, rr = plate(4)
    u, bc = fem.Function(V), clamped(V)
    problem = NonlinearProblem(
        ufl.action(laplacian(V, 2), u) - load(V, 64.0), u, bc, bounds=(None, 0.75)
    )
    green = 1 - rr + rr * ufl.ln(rr)
    assert errornorm(problem.solve(), (1 - rr) ** 2 - green / 4, 0, degree=8) < 1e-3
    assert problem.reaction(bc) == pytest.approx(64 * np.pi - 4 * np.pi, rel=1e-3)
