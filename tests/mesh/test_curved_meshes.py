"""`curved_mesh` follows the true shape, and refinement keeps a curved mesh curved."""

from math import factorial, pi

import dolfinx
import numpy as np
import pytest
from helpers import COMM, irregular, irregular_arrays, largest, make_mesh, onto_sphere, round_arrays
from helpers import elevated as stock_elevated

import basix_hm
from basix_hm import curved_mesh
from basix_hm.geometry.quadrature import mean_rule
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import (
    cell_geometry,
    cell_indices,
    cell_vertices,
    geometry_degree,
    owned_where,
)
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.grading import corner_points, graded
from basix_hm.mesh.refinement import refine_cells, refine_uniformly
from basix_hm.mesh.survey import survey

pytestmark = pytest.mark.parallel

VOLUMES = {2: pi, 3: 4 * pi / 3}


def volume(msh, cells=None):
    n, owned = msh.topology.dim, cell_indices(msh)
    weights, w = mean_rule(n, n * geometry_degree(msh) - n)
    geometry = cell_geometry(msh, owned if cells is None else np.intersect1d(cells, owned))
    sizes = abs(np.linalg.det(geometry.jacobians(weights[:, 1:]))) @ w
    return COMM.allreduce(sizes.sum()) / factorial(n)


def wall_nodes(msh):
    n = msh.topology.dim
    msh.topology.create_connectivity(n - 1, n)
    msh.topology.create_entity_permutations()
    facets = np.flatnonzero(on_boundary(msh)).astype(np.int32)
    return msh.geometry.x[dolfinx.mesh.entities_to_geometry(msh, n - 1, facets).ravel()]


def count(msh, dim, mask):
    return COMM.allreduce(len(owned_where(msh, dim, mask)))


def some_cells(msh, tags=None, snap=None):
    return refine_cells(msh, cell_indices(msh)[::3], tags, snap)


@pytest.mark.parametrize(
    "n, degree, error", [(2, 2, 1e-4), (2, 6, 1e-8), (3, 2, 2e-3), (3, 5, 1e-4)]
)
def test_the_wall_is_on_the_shape_and_the_inside_is_straight(n, degree, error):
    points, cells = round_arrays(n, 2)
    straight = make_mesh(points.round(6), cells)
    before = straight.geometry.x.copy()
    msh = curved_mesh(straight, onto_sphere, degree)
    assert largest(np.linalg.norm(wall_nodes(msh), axis=1) - 1) < 1e-14
    assert volume(msh) == pytest.approx(VOLUMES[n], rel=error)
    assert np.array_equal(straight.geometry.x, before)
    x = cell_vertices(msh, slice(None))
    assert largest(x - cell_vertices(straight, slice(None))) < 1e-6
    assert np.array_equal(survey(msh).is_curved, (np.linalg.norm(x, axis=2) > 0.99).sum(axis=1) > 1)
    shape = boundary_shape(msh)
    assert np.array_equal(shape.declared, on_boundary(msh)) and not shape.creases.any()


@pytest.mark.parametrize("n", [2, 3])
def test_blending_keeps_the_degree_of_a_bulge(n):
    def lifted(x):
        return 1 + 0.1 * x[0] * (x[0] + x[n - 2])

    def snap(x):
        on_top = x[n - 1] > lifted(x) - 0.02
        return np.where(on_top & (np.arange(3)[:, None] == n - 1), lifted(x), x)

    points, cells = irregular_arrays(n, 3 if n == 2 else 2)
    points[:, -1] *= lifted(points.T)
    straight = make_mesh(points, cells)
    low, high = (cell_geometry(curved_mesh(straight, snap, q), slice(None)) for q in (2, 5))
    X = mean_rule(n, 4)[0][:, 1:]
    assert largest(low.points(X) - high.points(X)) < 1e-12 < 1e-3 < largest(low.displacements)


@pytest.mark.parametrize("refine", [refine_uniformly, some_cells])
@pytest.mark.parametrize("n, degree", [(2, 2), (2, 5), (3, 3)])
def test_children_fill_their_parents_or_follow_the_snap(n, degree, refine):
    first = curved_mesh(make_mesh(*round_arrays(n, 1)), onto_sphere, degree)
    given = snapped = stock_elevated(first, degree)
    for _ in range(7 - 2 * n):
        given, snapped = refine(given)[0], refine(snapped, snap=onto_sphere)[0]
    assert volume(given) == pytest.approx(volume(first), rel=1e-12)
    assert largest(np.linalg.norm(wall_nodes(snapped), axis=1) - 1) < 1e-13
    for msh in (given, snapped):
        # The kinks between the first cells stay, but they are no corners.
        assert len(corner_points(msh)) == 0
        assert np.array_equal(boundary_shape(msh).curved, on_boundary(msh))
    if refine is refine_uniformly:
        assert abs(volume(snapped) - VOLUMES[n]) < 0.2 * abs(volume(first) - VOLUMES[n])
        assert n == 3 or count(given, n, survey(given).is_curved) < 8 * 4**3 / 2


@pytest.mark.parametrize("n, degree", [(2, 4), pytest.param(3, 2, marks=pytest.mark.slow)])
def test_an_interface_between_tagged_cells(n, degree):
    def snap(x):
        return onto_sphere(x) * np.where(np.linalg.norm(x, axis=0) < 0.7, 0.5, 1)

    straight = make_mesh(*round_arrays(n, 2))
    core = dolfinx.mesh.locate_entities(straight, n, lambda x: np.linalg.norm(x, axis=0) < 0.51)
    tags = dolfinx.mesh.meshtags(straight, n, core, 1)
    assert volume(curved_mesh(straight, snap, degree), core) == pytest.approx(
        volume(straight, core)
    )
    msh, exact = curved_mesh(straight, snap, degree, tags=tags), VOLUMES[n] / 2**n
    error = abs(volume(msh, core) / exact - 1)
    assert error < 0.03
    # The finer mesh knows of the interface without the tags' help.
    fine, fine_tags = refine_uniformly(msh, tags, snap)
    assert abs(volume(fine, fine_tags.find(1)) / exact - 1) < error / 8
    assert volume(refine_uniformly(msh, snap=snap)[0]) == pytest.approx(volume(fine), rel=1e-12)
    assert len(corner_points(fine, fine_tags)) == 0


def test_a_periodic_channel_with_a_wavy_wall():
    def height(x):
        return 1 + 0.1 * np.sin(2 * pi * x[0])

    def snap(x):
        return np.array([x[0], np.where(x[1] > 0.5, height(x), 0)])

    straight = basix_hm.periodic_box(COMM, [(0, 0), (1, 1)], 5, periodic=[True, False])
    straight.geometry.x[:, 1] *= height(straight.geometry.x.T)
    msh = curved_mesh(straight, snap, 4)
    for one in (msh, refine_uniformly(msh)[0], some_cells(msh, snap=snap)[0]):
        assert volume(one) == pytest.approx(1, rel=1e-5)
        np.testing.assert_allclose(survey(one).periods, [[1, 0]])
        assert len(corner_points(one)) == 0


def test_grading_keeps_a_curve_and_its_corners():
    def snap(x):
        return np.where((x[0] > 1e-14) & (x[1] > 1e-14), onto_sphere(x), x)

    z = np.append(np.exp(0.5j * pi * np.array([0, 0.3, 0.7, 1])), 0)
    straight = make_mesh(np.column_stack([z.real, z.imag]), [(0, 1, 4), (1, 2, 4), (2, 3, 4)])
    msh = curved_mesh(straight, snap, 4)
    corners = corner_points(msh)
    np.testing.assert_allclose(corners, [(0, 0), (0, 1), (1, 0)], atol=1e-15)
    for given in (snap, None):
        fine, _ = graded(msh, [(1, 0), (z[1].real, z[1].imag)], 15, snap=given)
        np.testing.assert_allclose(corner_points(fine), corners, atol=1e-15)
        assert volume(fine) == pytest.approx(pi / 4 if given else volume(msh), rel=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("n, size", [(2, 30), (3, 4)])
@pytest.mark.parametrize("scale, digits", [(1, 6), (0.02, 6), (100, "single")])
def test_rounding_makes_no_curves_and_no_corners(n, size, degree, scale, digits):
    msh = stock_elevated(irregular(n, size), degree)
    x = msh.geometry.x[:, :n]
    x[:] = scale * x @ np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0]
    x[:] = x.astype(np.float32) if digits == "single" else x.round(digits)
    shape = boundary_shape(msh)
    assert count(msh, n - 1, shape.curved | shape.subdivided) == 0
    assert count(msh, 0, shape.corners) == 2**n
    assert count(msh, n - 2, shape.creases) == (4 if n == 2 else 12 * size)


def test_bad_input():
    def dented(x):
        return onto_sphere(x) * (1 - 6 * (1 - np.linalg.norm(x, axis=0)))

    msh = make_mesh(*round_arrays(2, 1))
    for arguments, kind, message in (
        ((msh, dented, 4), ValueError, "tangled cell near x = "),
        ((msh, lambda x: 2 * x, 2), ValueError, "boundary's vertex"),
        ((msh, None, 2), TypeError, "describes no curve"),
        ((msh, onto_sphere, 7), ValueError, "degree"),
        ((msh, onto_sphere, 2.0), TypeError, "degree"),
        ((irregular(1, 3), onto_sphere, 2), ValueError, "intervals"),
    ):
        with pytest.raises(kind, match=message):
            curved_mesh(*arguments)
