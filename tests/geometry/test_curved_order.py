"""The order of convergence on an ellipse and an ellipsoid, with irregular, shuffled meshes."""

import numpy as np
import pytest
import ufl
from helpers import disc, laplacian, make_mesh, onto_sphere, round_arrays, solve, space

import basix_hm

AXES = np.array([1.4, 1.0, 0.9])
slow = pytest.mark.slow


def ellipsoid(n, size, degree):
    """The mesh, and a function that is zero on the true wall."""
    points, cells = round_arrays(n, size)
    straight = make_mesh(points * AXES[:n], cells)
    axes = AXES[:, None]
    msh = basix_hm.curved_mesh(straight, lambda x: axes * onto_sphere(x / axes), degree)
    x = ufl.SpatialCoordinate(msh)
    return msh, 1 - sum((x[i] / AXES[i]) ** 2 for i in range(n))


def polyharmonic(u, m):
    return polyharmonic(-ufl.div(ufl.grad(u)), m - 1) if m else u


@pytest.mark.parametrize(
    ("m", "n", "k", "sizes"),
    [
        (1, 2, 3, (3, 6)),
        pytest.param(2, 2, 4, (3, 6), marks=pytest.mark.parallel),
        pytest.param(2, 2, 6, (3, 6), marks=slow),
        (3, 2, 5, (4, 8)),
        pytest.param(4, 2, 6, (4, 8), marks=slow),
        pytest.param(2, 3, 4, (2, 3), marks=slow),
        pytest.param(3, 3, 4, (3, 4), marks=slow),
    ],
)
def test_clamped_with_a_geometry_of_degree_k_minus_m_plus_one(m, n, k, sizes):
    """The data are zero, so only the true wall makes the solution right."""
    errors = []
    for size in sizes:
        msh, height = ellipsoid(n, size, k - m + 1)
        exact = height**m * (2 + ufl.SpatialCoordinate(msh)[0]) ** 3
        uh = solve(space(msh, m, degree=k), m, polyharmonic(exact, m))
        errors.append(basix_hm.errornorm(uh, exact, m, degree=2 * k + 2))
    order = np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])
    assert order == pytest.approx(k - m + 1, abs=0.4)


@pytest.mark.parametrize("k", [4, pytest.param(6, marks=slow)])
def test_simply_supported_with_a_geometry_of_degree_k(k):
    errors = []
    for size in (3, 6):
        msh, height = ellipsoid(2, size, k)
        V, exact = space(msh, 2, degree=k), height * ufl.exp(ufl.SpatialCoordinate(msh)[0])
        v, normal = ufl.TestFunction(V), -ufl.grad(height) / ufl.sqrt(ufl.grad(height) ** 2)
        moment = ufl.dot(normal, ufl.grad(ufl.grad(exact)) * normal)
        L = (
            polyharmonic(exact, 2) * v * ufl.dx
            + moment * ufl.dot(ufl.grad(v), ufl.FacetNormal(msh)) * ufl.ds
        )
        uh = basix_hm.LinearProblem(laplacian(V, 2), L, [basix_hm.simply_supported(V)]).solve()
        errors.append(basix_hm.errornorm(uh, exact, 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(k - 1, abs=0.4)


def test_inner_nodes_need_no_blending():
    """Only the nodes on this mesh's wall have left their straight places."""
    uh = solve(space(disc(3, 6), 2, degree=6), 2, 1.0)
    assert basix_hm.evaluate(uh, (0, 0))[0] == pytest.approx(1 / 64, rel=1e-8)
