"""Multigrid, and the search for rigid motions, on curved cells."""

import pytest
import ufl
from helpers import ball, disc, integrate, irregular, laplacian, load, side, space, warped
from numpy.testing import assert_allclose

import basix_hm
from basix_hm import LinearProblem, clamped, simply_supported


def solved(msh, m, degree, condition=clamped):
    V = space(msh, m, degree=degree)
    problem = LinearProblem(laplacian(V, m), load(V, 1), [condition(V)], solver="multigrid")
    centre = basix_hm.evaluate(problem.solve(), [0] * msh.topology.dim)[0]
    return problem.iterations, centre


@pytest.mark.parametrize(
    ("m", "degree", "condition", "exact"),
    [
        pytest.param(2, 4, clamped, 1 / 64, marks=pytest.mark.parallel),
        (2, 4, simply_supported, 5 / 64),
        (3, 5, clamped, 1 / 2304),
    ],
)
def test_a_curved_disc_takes_the_iterations_of_a_polygon(m, degree, condition, exact):
    iterations, centre = solved(disc(8, 4), m, degree, condition)
    assert iterations <= solved(disc(8, 1), m, degree)[0] + 1
    assert_allclose(centre, exact, rtol=1e-5)


@pytest.mark.slow
def test_a_curved_ball_takes_the_iterations_of_a_polyhedron():
    iterations, centre = solved(ball(2, 2), 2, 4)
    assert iterations <= solved(ball(2, 1), 2, 4)[0] + 1
    assert_allclose(centre, 1 / 120, rtol=5e-3)


def test_a_curved_edge_is_a_support_where_a_straight_one_is_a_hinge():
    V = space(irregular(2, 3), 2, degree=4)
    facets = side(V.mesh, 0, 0)
    problem = LinearProblem(
        laplacian(V, 2), load(V, 1), [simply_supported(V, facets=facets)], solver="multigrid"
    )
    with pytest.raises(basix_hm.ConvergenceError, match="too few supports"):
        problem.solve()
    # The warped mesh has the same facets.
    V = space(warped(2, 3, 4), 2, degree=4)
    with pytest.raises(basix_hm.ConvergenceError, match="too few supports"):
        LinearProblem(laplacian(V, 2), load(V, 1), solver="multigrid").solve()
    edge = simply_supported(V, facets=facets)
    problem = LinearProblem(laplacian(V, 2), load(V, 1), [edge], solver="multigrid")
    problem.solve()
    assert_allclose(problem.reaction(edge), integrate(1 * ufl.dx(V.mesh)), rtol=1e-6)
