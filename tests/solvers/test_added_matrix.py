"""`point_matrix`, and problems with a `matrix` beside their form."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    box,
    interpolated,
    irregular,
    irregular_arrays,
    laplacian,
    load,
    make_mesh,
    polynomial,
    random_function,
    side,
    space,
    warped,
)
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import brentq

import basix_hm
from basix_hm import EigenProblem, LinearProblem, NonlinearProblem, evaluate, point_matrix

CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1)]


def times(P, u):
    """P u, on all ranks."""
    return np.concatenate(COMM.allgather((P @ u.x.petsc_vec).array.copy()))


def springs(V, points, stiffness, derivative=None):
    P = point_matrix(V, points, derivative)
    return stiffness * P.transposeMatMult(P)


@pytest.mark.parametrize("derivative", [None, (1, 0), (1, 2)])
@pytest.mark.parametrize("curved", [False, True])
def test_rows_give_the_derivatives_of_a_polynomial(derivative, curved):
    V = space(warped(2, 3, 2) if curved else irregular(2, 3), 2, degree=4)
    u = interpolated(V, lambda x: polynomial(x, 4, 2))
    points = np.random.default_rng(0).uniform(0.2, 0.8, (30, 2))
    exact = evaluate(
        basix_hm.operators.partial(
            polynomial(ufl.SpatialCoordinate(V.mesh), 4, 2), derivative or (0, 0)
        ),
        points,
    )
    P = point_matrix(V, points if COMM.rank == COMM.size - 1 else [], derivative)
    assert_allclose(times(P, u), exact, atol=1e-7)


@pytest.mark.parallel
def test_rows_of_vectors_and_subspaces_on_a_periodic_mesh():
    msh = basix_hm.periodic_box(COMM, [(0, 0), (1, 1)], [4, 4])
    vector = basix_hm.element("triangle", 2, shape=(2,))
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1), vector])
    u, w = (random_function(fem.functionspace(msh, element)) for element in (vector, mixed))
    points = [(0.3, 0.6), (0.5, 0.5), (0, 0.4), (1, 1), (2.3, -0.4)]
    for whole, part in [(u, u), (u, u.sub(1)), (w, w.sub(1)), (w, w.sub(1).sub(0))]:
        P = point_matrix(part.function_space, points)
        assert_allclose(times(P, whole), evaluate(part, points).ravel(), atol=1e-12)
    assert point_matrix(u.function_space, []).size[0] == 0


@pytest.mark.parallel
def test_bad_points_and_matrices_are_refused():
    V = space(box(2, 2), 2)
    for arguments, cause in [
        (([(2, 0)],), "outside"),
        (([(0, 0)], (1,)), "each of the 2 axes"),
        (([(0, 0)], (3, 0)), "higher degree"),
    ]:
        with pytest.raises(ValueError, match=cause):
            point_matrix(V, *arguments)
    M = springs(V, CORNERS, 1)
    for wrong in (point_matrix(V, CORNERS), np.eye(2), [M, M], []):
        with pytest.raises(ValueError, match="square PETSc matrix"):
            LinearProblem(laplacian(V, 2), matrix=wrong)


def test_smoothing_in_one_dimension_is_the_cubic_smoothing_spline():
    V, x = space(box(1, 20), 2), np.linspace(0, 1, 21)
    y = np.sin(4 * x) + np.random.default_rng(1).normal(0, 0.1, len(x))
    data = basix_hm.point_load(V, x, y)
    uh = LinearProblem(1e-3 * laplacian(V, 2), load=data, matrix=springs(V, x, 1)).solve()
    between = np.linspace(0, 1, 33)
    assert_allclose(
        evaluate(uh, between), make_smoothing_spline(x, y, lam=1e-3)(between), atol=1e-7
    )


def test_a_propped_cantilever_follows_its_changing_spring():
    V = space(box(1, 4), 2, degree=4)
    wall, M = basix_hm.clamped(V, facets=side(V.mesh, 0, 0)), springs(V, [1], 1)
    problem, k = LinearProblem(laplacian(V, 2), load(V, 1), [wall], matrix=M), 1
    for factor in (3, 1.01, 100):
        M.scale(factor)
        k *= factor
        tip = 1 / 8 / (1 + k / 3)
        assert_allclose(evaluate(problem.solve(), [1]), tip, rtol=1e-7)
        assert_allclose(problem.reaction(wall), 1 - k * tip, rtol=1e-7)


def test_a_rotational_spring_holds_a_hinged_beam():
    V = space(box(1, 4), 2, degree=4)
    hinge, M = basix_hm.point_support(V, [0]), springs(V, [0], 5, (1,))
    uh = LinearProblem(laplacian(V, 2), load(V, 1), [hinge], matrix=M).solve()
    assert_allclose(evaluate(uh, [1]), 1 / 8 + 1 / 2 / 5, rtol=1e-7)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_three_springs_carry_a_free_plate_and_two_do_not(solver):
    V = space(irregular(2, 8), 2, degree=4)
    a, L, points = laplacian(V, 2), load(V, 1), np.array([(0.1, 0.1), (1, 0.3), (0.4, 0.9)])
    M = springs(V, points, 50)
    problem = LinearProblem(a, L, matrix=M, solver=solver)
    forces = np.linalg.solve(np.vstack([np.ones(3), points.T]), [1, 0.5, 0.5])
    assert_allclose(50 * evaluate(problem.solve(), points), forces, rtol=1e-6)
    assert problem.iterations <= 25
    # A further spring changes the pattern of the matrix.
    M.axpy(1, springs(V, [(0, 1)], 1))
    found = evaluate(problem.solve(), [*points, (0, 1)])
    assert_allclose(found @ [50, 50, 50, 1], 1, rtol=1e-6)
    with pytest.raises(basix_hm.ConvergenceError, match="too few supports"):
        LinearProblem(a, L, matrix=springs(V, points[:2], 50), solver=solver).solve()


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parallel
def test_springs_beside_slanted_supports(solver):
    points, cells = irregular_arrays(2, 6)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    V = space(make_mesh(points @ turn, cells), 2, degree=4)
    a, L, bc = laplacian(V, 2), load(V, 1), basix_hm.simply_supported(V)
    at = np.array([(0.05, 0.4), (0.5, 0.5), *points[:5]]) @ turn
    M = springs(V, at, 100)
    problem = LinearProblem(a, L, [bc], matrix=M, solver=solver)
    problem.solve()
    M.scale(3)
    forces = 300 * evaluate(problem.solve(), at)
    loaded = LinearProblem(a, L, [bc], load=basix_hm.point_load(V, at, -forces))
    assert_allclose(300 * evaluate(loaded.solve(), at), forces, atol=1e-7)
    assert_allclose(problem.reaction(bc), 1 - forces.sum(), rtol=1e-7)


@pytest.mark.parallel
def test_a_spring_between_two_beams_in_blocks():
    V, W = (space(box(1, 3), 2, degree=4) for _ in "VW")
    bcs = [basix_hm.clamped(X, facets=side(X.mesh, 0, 0)) for X in (V, W)]
    P, Q = point_matrix(V, [1]), point_matrix(W, [1])
    a, L = [[laplacian(V, 2), None], [None, laplacian(W, 2)]], [load(V, 1), None]
    M = [
        [s * t * X.transposeMatMult(Y) for Y, t in ((P, 1), (Q, -1))] for X, s in ((P, 1), (Q, -1))
    ]
    force = 1 / 8 / (1 + 2 / 3)
    u, w = LinearProblem(a, L, bcs, matrix=M).solve()
    assert_allclose([evaluate(u, [1]), evaluate(w, [1])], [[1 / 8 - force / 3], [force / 3]])
    u, w = LinearProblem(a, L, bcs, matrix=[M[0][0], None]).solve()
    assert_allclose(evaluate(u, [1]), 1 / 8 / (1 + 1 / 3))


def test_a_nonlinear_problem_with_a_spring():
    V = space(box(1, 4), 2, degree=4)
    u, v = fem.Function(V), ufl.TestFunction(V)
    wall = basix_hm.clamped(V, facets=side(V.mesh, 0, 0))
    # The term on the boundary is a spring that stiffens, beside the linear one.
    F = (basix_hm.inner_grad(u, v, 2) - ufl.inner(8, v)) * ufl.dx + ufl.inner(u**3, v) * ufl.ds
    problem = NonlinearProblem(F, u, [wall], matrix=springs(V, [1], 2))
    tip = brentq(lambda t: 1 - (2 * t + t**3) / 3 - t, 0, 1)
    assert_allclose(evaluate(problem.solve(), [1]), tip, rtol=1e-7)
    assert_allclose(problem.reaction(wall), 8 - 2 * tip - tip**3, rtol=1e-7)


def test_the_frequency_of_a_cantilever_on_a_spring():
    V, k = space(box(1, 8), 2, degree=5), 10
    b = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    wall = basix_hm.clamped(V, facets=side(V.mesh, 0, 0))
    values, _ = EigenProblem(laplacian(V, 2), b, [wall], count=1, matrix=springs(V, [1], k)).solve()

    def determinant(t):
        bending = t**3 * (1 + np.cos(t) * np.cosh(t))
        return bending + k * (np.sin(t) * np.cosh(t) - np.cos(t) * np.sinh(t))

    assert_allclose(values, brentq(determinant, 1.9, 3.9) ** 4, rtol=1e-7)
