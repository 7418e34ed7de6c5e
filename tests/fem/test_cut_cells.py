"""A load that jumps inside cells is replaced by one with its moments."""

import numpy as np
import pytest
import ufl
from helpers import box, disc, integrate, irregular
from ufl import And, conditional, dx

from basix_hm.fem.cut_cells.projection import projected
from basix_hm.mesh.state import observing

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_patch_with_straight_sides_is_exact(n):
    msh = irregular(n, 2)
    x = ufl.SpatialCoordinate(msh)
    patch = np.prod([conditional(And(t > 0.3, t < 0.4501), t, 0) for t in x])
    with observing(msh) as record:
        f = projected(patch, msh, 2, 5)
    first, third = ((0.4501**p - 0.3**p) / p for p in (2, 4))
    moment = integrate(f * x[0] ** 2 * dx(degree=4))
    assert moment == pytest.approx(third * first ** (n - 1), rel=1e-10)
    assert record.cut_share < 1e-10


@pytest.mark.parametrize("radius", [1e-3, 0.2])
def test_a_round_patch_is_within_the_doubt_that_is_recorded(radius):
    msh = irregular(2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    with observing(msh) as record:
        f = projected(conditional((x - 0.4) ** 2 + (y - 0.3) ** 2 < radius**2, 1, 0), msh, 2, 4)
    error = integrate(f * x * dx(degree=3)) / (0.4 * np.pi * radius**2) - 1
    assert abs(error) < record.cut_share < 3e-5


def test_curved_cells():
    msh = disc(2, 6)
    f = projected(conditional(ufl.SpatialCoordinate(msh)[0] > 0.9, 1, 0), msh, 2, 6)
    segment = np.arccos(0.9) - 0.9 * np.sqrt(1 - 0.9**2)
    assert integrate(f * dx(degree=2)) == pytest.approx(segment, rel=1e-5)


def test_a_load_that_no_cell_cuts_is_left_alone():
    msh = box(2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    for f in (conditional(x < 0.25, y, 0), ufl.exp(-100 * x**2)):
        assert projected(f, msh, 2, 4) is f
