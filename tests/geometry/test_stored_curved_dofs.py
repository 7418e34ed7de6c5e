"""The DOFs on curved cells, as docs/element.md defines them. Stored vectors depend on them."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from helpers import documented_normals, elevated, interpolated, irregular, make_mesh, space

from basix_hm import ReferenceElement
from basix_hm.elements import CELLS


def test_a_parabolic_edge_worked_by_hand():
    """The edge is (t, t^2 - t), with the normal (1 - 2t, 1) / sqrt(1 + (1 - 2t)^2)."""
    msh = elevated(make_mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], MPI.COMM_SELF), 2)
    x = msh.geometry.x
    x[np.isclose(x, [0.5, 0, 0]).all(axis=1), 1] = -0.25
    V = space(msh, 2, degree=3)
    dofs = interpolated(V, lambda x: x[1]).x.array[V.dofmap.list[0]]
    # The mean of u = y, and those of its slope times 2 (1 - t) and 2 t. An edge that turns by a
    # right angle leaves an error of 2e-6 to the rule that takes the means.
    np.testing.assert_allclose(dofs[-3:], [-1 / 6, np.arcsinh(1), np.arcsinh(1)], rtol=1e-5)


def turned(normals, straight, tangents):
    """By the rotation that takes the one tangent, or the one normal, to its new direction."""
    if len(normals) == 1 and len(tangents) == 2:
        normal = np.cross(*tangents)
        return [normal / np.linalg.norm(normal)]
    a, b = (t[0] / np.linalg.norm(t[0]) for t in (straight, tangents))
    return [normal - (normal @ b) / (1 + a @ b) * (a + b) for normal in normals]


@pytest.mark.parametrize(("m", "n", "k"), [(2, 2, 5), (4, 2, 5), (2, 3, 4), (3, 3, 4)])
def test_interpolation_takes_the_documented_dofs(m, n, k):
    """Of a ridge function, in cells that are the images of straight ones under a quadratic map."""
    straight = irregular(n, 1, seed=k, comm=MPI.COMM_SELF)
    msh, slope = elevated(straight, 2), np.array([0.9, -0.7, 0.5][:n])
    vertices = msh.geometry.x[msh.geometry.dofmaps[0][:, : n + 1], :n]

    def bend(x):
        return x + 0.15 * np.roll(x, 1, axis=-1) ** 2 + 0.05 * x * x[..., :1]

    msh.geometry.x[:, :n] = bend(msh.geometry.x[:, :n])
    V, expected = space(msh, m, degree=k), []
    u = interpolated(V, lambda x: (1 + slope @ x[:n]) ** k)
    for dof in ReferenceElement(m, n, subdegree=k).dofs:
        corners = np.array(sorted(vertices[0, list(dof.entity)], key=lambda x: tuple(bend(x))))
        d, shares, w = len(corners) - 1, np.ones((1, 1)), np.ones(1)
        if d:
            X, w = basix.make_quadrature(CELLS[d], 2 * k + 10)
            shares = np.column_stack([1 - X.sum(axis=1), X])
        points, edges, values = shares @ corners, corners[1:] - corners[0], []
        for x in points:
            normals = documented_normals(bend(corners)) if d < n else np.zeros((0, n))
            if 0 < d < n:
                # Central differences are exact for a quadratic map.
                tangents = bend(x + edges) - bend(x - edges)
                normals = turned(normals, bend(corners[1:]) - bend(corners[0]), tangents)
            factor = np.prod(np.arange(k, k - dof.order, -1)) * np.prod(
                (normals @ slope) ** dof.alpha
            )
            values.append(factor * (1 + slope @ bend(x)) ** (k - dof.order))
        weight = w * (shares**dof.weight).prod(axis=1)
        expected.append(weight @ values / weight.sum())
    np.testing.assert_allclose(u.x.array[V.dofmap.list[0]], expected, 1e-8, 1e-8)
