"""Recovery beside supports, loads and steps, and on coarse meshes, against the theory of beams.

With Poisson's ratio zero, a plate with free long edges bends as a beam.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, box, interpolated, irregular, load, make_mesh, space, warned
from numpy.testing import assert_allclose

import basix_hm
from basix_hm import evaluate, recover
from basix_hm.models.plate import Material

BESIDE = np.array([0.5 - 1e-9, 0.5 + 1e-9])


def slab(nx, ny, width=0.5, comm=COMM):
    """An irregular, shuffled mesh of (0, 1) x (0, width), with a straight line at x = 0.5."""
    grid, rng = mesh.create_unit_square(MPI.COMM_SELF, nx, ny), np.random.default_rng(0)
    x = grid.geometry.x[:, :2].copy()
    x += (abs(2 * x - np.rint(2 * x)) > 1e-9) * rng.uniform(-0.2, 0.2, x.shape) / [nx, ny]
    cells = rng.permuted(rng.permutation(grid.geometry.dofmaps[0]), axis=1)
    return make_mesh(x * [1, width], cells, comm, mesh.GhostMode.none)


def lines(msh, *places):
    def is_on(place):
        return mesh.locate_entities(msh, msh.topology.dim - 1, lambda x: np.isclose(x[0], place))

    return np.concatenate(list(map(is_on, places)))


def bend(V, bcs, stiffness=(1, 1), loads=(1, 1), force=None):
    """The deflection, with a stiffness and a load for each side of x = 0.5."""
    D, f = (
        interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x, a=a: np.where(x[0] < 0.5, *a))
        for a in np.array([stiffness, loads], float)
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = D * basix_hm.inner_grad(u, v, 2) * ufl.dx, ufl.inner(f, v) * ufl.dx
    return basix_hm.LinearProblem(a, L, bcs, load=force).solve()


def along(uh, x, k, y=0.26):
    n = uh.function_space.mesh.topology.dim
    points = np.column_stack([x, np.full(len(x), y)])[:, :n]
    with warned(None):
        return evaluate(uh, points, (k, 0)[:n], recover=True)


MESHES = {
    "beam": lambda: (space(box(1, 10), 2), 1e-7),
    "plate": lambda: (space(slab(40, 20), 2), 0.03),
    "quartic plate": lambda: (space(slab(4, 2), 2, degree=4), 1e-7),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("settlement", [0, 3e-4])
def test_two_spans(name, settlement):
    V, rtol = MESHES[name]()
    ends, wall = lines(V.mesh, 0, 1), lines(V.mesh, 0.5)
    bcs = [
        basix_hm.simply_supported(V, facets=ends),
        basix_hm.simply_supported(V, settlement, facets=wall),
    ]
    uh, reaction = bend(V, bcs), 5 / 8 - 48 * settlement
    assert_allclose(along(uh, BESIDE, 2), reaction / 4 - 1 / 8, rtol=rtol)
    assert_allclose(along(uh, BESIDE, 3), [reaction / 2, -reaction / 2], rtol=3 * rtol)


@pytest.mark.parametrize("name", MESHES)
def test_a_clamped_wall_with_one_span_loaded(name):
    V, rtol = MESHES[name]()
    ends, wall = lines(V.mesh, 0, 1), lines(V.mesh, 0.5)
    bcs = [basix_hm.simply_supported(V, facets=ends), basix_hm.clamped(V, facets=wall)]
    uh = bend(V, bcs, loads=(32, 0))
    assert_allclose(along(uh, BESIDE, 2), [1, 0], atol=rtol)
    assert recover(uh, 2).ufl_element().discontinuous


@pytest.mark.parametrize("name", MESHES)
def test_a_step_in_the_stiffness_needs_no_tags(name):
    V, rtol = MESHES[name]()
    uh = bend(V, [basix_hm.simply_supported(V, facets=lines(V.mesh, 0, 1))], stiffness=(8, 1))
    assert_allclose(along(uh, BESIDE, 2), [-1 / 64, -1 / 8], rtol=max(rtol, 0.004))


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 4])
def test_nothing_is_smoothed_across_given_facets(degree):
    V = space(slab(16, 8), 2, degree=degree)
    uh = interpolated(V, lambda x: (x[0] - 0.5) ** 2 + 0.01 * np.maximum(x[0] - 0.5, 0) ** 2)
    points, wall = [(x, 0.26) for x in BESIDE], lines(V.mesh, 0.5)
    assert_allclose(evaluate(uh, points, (2, 0), recover=True, facets=wall), [2, 2.02], rtol=1e-6)
    assert recover(uh, 2, facets=wall).ufl_element().discontinuous
    assert not recover(interpolated(V, 1.0), 1, facets=lines(V.mesh, 0)).ufl_element().discontinuous
    with pytest.raises(ValueError, match="not a facet"):
        recover(uh, 2, facets=[10**6])


@pytest.mark.parallel
def test_walls_on_any_partition():
    results = []
    for comm in (COMM, MPI.COMM_SELF):
        V = space(slab(16, 8, comm=comm), 2)
        wall = basix_hm.simply_supported(V, facets=lines(V.mesh, 0.5))
        uh = bend(V, [basix_hm.simply_supported(V), wall], stiffness=(3, 1))
        # The cells in the corners between the supports have no vertex that moves.
        points = [(x, y) for x in BESIDE for y in (0, 0.01, 0.26, 0.49)]
        with warned(None):
            results.append([evaluate(uh, points, (k, 0), recover=True) for k in (2, 3)])
    assert_allclose(*results, rtol=1e-6)
    assert results[0][1][2] > 0 > results[0][1][6]


@pytest.mark.parametrize("cells", [1, 2, 5, 9])
def test_a_short_beam_is_never_worse_than_raw(cells):
    V, x = space(irregular(1, cells), 2), np.linspace(0, 1, 41)
    uh = bend(V, [basix_hm.clamped(V)], loads=(12, 12))
    for k, exact in [(2, 1 - 6 * x + 6 * x**2), (3, 12 * x - 6)]:
        raw, smooth = abs(evaluate(uh, x[:, None], (k,)) - exact), abs(along(uh, x, k) - exact)
        assert smooth.max() < 1e-8 + (cells < 3) * raw.max()


def test_a_point_load_on_a_beam():
    V = space(box(1, 8), 2)
    uh = bend(V, [basix_hm.simply_supported(V)], force=basix_hm.point_load(V, [(0.5,)], 2))
    assert_allclose(along(uh, BESIDE, 2), -5 / 8)
    assert_allclose(along(uh, BESIDE, 3), [-1, 1], rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_thin_strip_warns_and_keeps_the_raw_moment(rows):
    V = space(slab(20, rows, 0.1), 2)
    uh = bend(V, [basix_hm.clamped(V)])
    with warned("too few cells across"):
        smooth = evaluate(uh, (0.5, 0), (0, 2), recover=True)
    assert_allclose(smooth, evaluate(uh, (0.5, 0), (0, 2)))


@pytest.mark.parametrize("degree", [2, 4])
def test_symmetry_is_not_taken_for_a_support(degree):
    V = space(box(2, 9), 2, degree=degree)
    uh = bend(V, [basix_hm.clamped(V)])
    with warned(None):
        assert not recover(uh, 2).ufl_element().discontinuous


def test_the_corner_of_a_plate_is_not_taken_for_a_step():
    V = space(box(2, 16), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = Material(poisson_ratio=0.3).energy(u, v) * ufl.dx
    uh = basix_hm.LinearProblem(a, load(V, 1), [basix_hm.clamped(V)]).solve()
    assert not recover(uh, 2).ufl_element().discontinuous


def test_a_smooth_function_on_a_regular_grid_gets_no_warning():
    """Its jumps vanish along a line, beside which they look like those of a crease."""
    uh = interpolated(space(box(2, 64), 2), lambda x: np.sin(3 * x[0] + x[1]))
    x = np.column_stack([np.linspace(0.3, 0.5, 41), np.full(41, 0.4)])
    with warned(None):
        assert_allclose(evaluate(recover(uh, 2)[0, 0], x), -9 * np.sin(x @ [3, 1]), atol=0.03)
