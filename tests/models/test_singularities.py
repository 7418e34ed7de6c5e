"""Where moments are infinite, against Williams's angles."""

from dataclasses import replace

import dolfinx
import numpy as np
import pytest
from helpers import COMM

from basix_hm.models.corners import Ray, Wedge, count_exponents
from basix_hm.models.regions import Properties, Region
from basix_hm.models.singularities import Singularities
from basix_hm.models.structure import Edge, Kind, Structure

FREE, SYMMETRY, SIMPLE, CLAMPED = Kind.FREE, Kind.SYMMETRY, Kind.SIMPLE, Kind.CLAMPED
NONE = np.empty((0, 2))


def is_singular(structure, x, forces):
    return Singularities(structure, forces).are_near(x[None])[0]


def plate(shear=0.0, **supports):
    """The unit square, leaning to the left, with supports where functions of it vanish."""
    mesh, edges = dolfinx.mesh.create_unit_square(COMM, 8, 8), []
    for name, distance in supports.items():
        facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x, d=distance: abs(d(*x[:2])) < 1e-9)
        edges.append(Edge(Kind[name], name, dolfinx.mesh.meshtags(mesh, 1, facets, 1)))
    mesh.geometry.x[:, 0] -= shear * mesh.geometry.x[:, 1]
    return Structure(mesh, 2, tuple(edges), NONE)


@pytest.mark.parallel
def test_the_ends_of_supports():
    wall = plate(SIMPLE=lambda x, y: abs(x - 0.5) + np.maximum(y - 0.5, 0))
    found = [is_singular(wall, np.array([0.5, y]), NONE) for y in (0, 0.25, 0.5, 0.55, 0.9)]
    assert found == [False, False, True, True, False]
    half = plate(CLAMPED=lambda x, y: x + np.maximum(y - 0.5, 0))
    assert [is_singular(half, np.array([0.0, y]), NONE) for y in (0, 0.5, 1)] == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(
    "kinds, angle, under_a_force",
    [
        ((SYMMETRY, SYMMETRY), 90, True),
        ((SYMMETRY, FREE), 90, True),
        ((FREE, FREE), 90, False),
        ((SIMPLE, SIMPLE), 90, False),
        ((SIMPLE, CLAMPED), 125, False),
    ],
)
def test_corners(kinds, angle, under_a_force):
    def singular(angle, forces):
        sides = plate(np.tan(np.radians(angle - 90)), SIMPLE=lambda x, y: x, CLAMPED=lambda x, y: y)
        edges = [edge._replace(kind=kind) for edge, kind in zip(sides.edges, kinds, strict=True)]
        structure = replace(sides, edges=tuple(edge for edge in edges if edge.kind != FREE))
        return is_singular(structure, np.zeros(2), forces)

    assert not singular(angle, NONE)
    assert singular(angle, np.zeros((1, 2))) == under_a_force
    assert singular(angle + 28, NONE) == (kinds != (FREE, FREE))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "inside, expected",
    [
        (lambda x, y: abs(x - 0.5) + abs(y - 0.5) < 2, []),
        (lambda x, y: x < 0.51, []),
        (lambda x, y: (abs(x - 0.5) < 0.26) & (y < 0.51), [(0.25, 0.5), (0.75, 0.5)]),
    ],
)
def test_steps_in_the_stiffness(inside, expected):
    """The edge y = 0 is simply supported, and the others are free."""
    structure = plate(SIMPLE=lambda x, y: y)
    cells = dolfinx.mesh.locate_entities(structure.mesh, 2, lambda x: inside(*x[:2]))
    thick = Region("a", dolfinx.mesh.meshtags(structure.mesh, 2, cells, 1), Properties(rigidity=8))
    structure = replace(structure, properties=Properties(poisson_ratio=0.3), regions=(thick,))
    found = Singularities(structure, NONE).of_moments
    np.testing.assert_allclose(found, np.reshape(expected, (-1, 2)), atol=1e-12)


@pytest.mark.parametrize(
    "first, last, angle, nu, exponent",
    [
        (CLAMPED, CLAMPED, 270, 0.3, 0.54448),
        (CLAMPED, CLAMPED, 360, 0.0, 0.5),
        (SIMPLE, SIMPLE, 120, 0.3, 0.5),
        (SIMPLE, CLAMPED, 180, 0.3, 0.5),
        (FREE, FREE, 360, 0.3, 0.5),
        (CLAMPED, FREE, 180, 0.3, 0.5),
        (CLAMPED, FREE, 90, 0.3, 1.0687),
    ],
)
def test_the_least_exponents_of_williams(first, last, angle, nu, exponent):
    fan = (Wedge(Ray(first, True), Ray(last, True), np.radians(angle), 3, nu),)
    low = 1.01 if exponent > 1 else 0.02
    assert count_exponents(fan, low, exponent - 0.002) == 0
    assert count_exponents(fan, low, exponent + 0.002) > 0


@pytest.mark.parallel
def test_a_wall_that_runs_on_as_an_edge():
    """Each part alone is harmless, but the slope across the wall joins them."""
    square = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    cells = dolfinx.mesh.locate_entities(square, 2, lambda x: x[0] < 0.51)
    cells = np.union1d(cells, dolfinx.mesh.locate_entities(square, 2, lambda x: x[1] < 0.51))
    mesh = dolfinx.mesh.create_submesh(square, 2, cells)[0]
    wall = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    structure = Structure(
        mesh, 2, (Edge(SIMPLE, "", dolfinx.mesh.meshtags(mesh, 1, wall, 1)),), NONE
    )
    np.testing.assert_allclose(Singularities(structure, NONE).of_moments, [(0.5, 0.5)])
