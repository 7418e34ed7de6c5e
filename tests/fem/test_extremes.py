"""Extremes of expressions, on curved cells and beside singular points, against formulas."""

import numpy as np
import pytest
import ufl
from helpers import ball, cell_geometry, disc, interpolated, irregular, space
from numpy.testing import assert_allclose

from basix_hm.fem.extremes import extremes, local_extremes

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("make", "slope"), [(disc, [0.6, 0.8]), (ball, [2 / 7, 3 / 7, 6 / 7])])
def test_extremes_on_a_curved_wall(make, slope):
    uh = interpolated(space(make(1, 6), 1, degree=2), lambda x: slope @ x[: len(slope)])
    low, high = extremes(uh)
    assert_allclose([low.value, high.value], [-1, 1], atol=1e-4)
    assert_allclose([-low.x, high.x], [slope, slope], atol=5e-3)


def test_an_expression_with_a_kink_in_some_cells():
    msh = irregular(2, 3)
    uh = interpolated(space(msh, 2, degree=3), lambda x: (x[0] - 0.41) ** 3 + (x[1] - 0.57) ** 3)
    cone = ufl.sqrt(uh.dx(0, 0) ** 2 + uh.dx(1, 1) ** 2)
    low, high = extremes(cone)
    assert_allclose([low.value, *low.x], [0, 0.41, 0.57], atol=1e-5)
    assert_allclose([high.value, *high.x], [6 * np.hypot(0.59, 0.57), 1, 0], atol=1e-7)
    upper = np.flatnonzero(cell_geometry(msh)[..., 1].min(axis=1) > 0.5)
    assert_allclose(extremes(cone, upper)[1].x, [1, 1])


def test_the_flanks_of_a_singular_peak_are_no_extremes():
    x, y = ufl.SpatialCoordinate(irregular(2, 12))
    r = ufl.sqrt((x - 0.3) ** 2 + (y - 0.3) ** 2)
    peak = ufl.max_value(0.3 - r, 0) ** 2 / r
    hill = 0.01 * ufl.exp(-30 * ((x - 0.8) ** 2 + (y - 0.7) ** 2))
    high = local_extremes(peak + hill, [(0.3, 0.3)])[1]
    assert_allclose([high.value, *high.x], [0.01, 0.8, 0.7], atol=1e-5)
    low, high = local_extremes(ufl.ln(r), [(0.3, 0.3)])
    assert low is None and high.value == pytest.approx(np.log(0.7 * 2**0.5))
