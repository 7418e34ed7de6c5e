"""Curves are told from corners, new vertices go onto them, and meshes are graded."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, box, cell_geometry, irregular, irregular_arrays, make_mesh
from numpy.testing import assert_allclose

import basix_hm
from basix_hm.mesh.arcs import snap_to_arcs
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_vertices, diameters, entity_vertices, owned_where
from basix_hm.mesh.curving import declare_curves
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.grading import corner_points, graded
from basix_hm.mesh.locating import located
from basix_hm.mesh.refinement import refine_cells, refine_uniformly

pytestmark = pytest.mark.parallel


def fan(z, centre=0):
    """A shuffled mesh of the polygon with complex vertices z, with a ring at half its size."""
    rng, count = np.random.default_rng(0), len(z)
    i, j = np.arange(count), (np.arange(count) + 1) % count
    cells = np.hstack(
        [[i, j, j + count], [i, i + count, j + count], [i + count, j + count, 0 * i - 1]]
    )
    z = np.concatenate([z, (z + centre) / 2, [centre]])
    numbers = rng.permutation(len(z))
    points = np.column_stack([z.real, z.imag])[np.argsort(numbers)]
    return make_mesh(points, rng.permuted(rng.permutation(numbers[cells.T]), axis=1))


def arc(count, start=0, stop=360, centre=0, radius=1):
    """The first vertices of uneven chords."""
    steps = np.arange(count) + 0.15 * np.sin(2.0 * np.arange(count))
    return centre + radius * np.exp(1j * np.radians(start + (stop - start) * steps / count))


def line(count, start, stop):
    return np.linspace(start, stop, count, endpoint=False)


def stadium(count):
    """Two round ends, one with two radii, joined by straight sides of `count` edges."""
    right = [arc(4, -90, 0, 1), arc(4, 0, 90, 1.5, 0.5), line(count, 1.5 + 0.5j, -1 + 0.5j)]
    return np.concatenate([*right, arc(8, 90, 270, -1 - 0.25j, 0.75), line(count, -1 - 1j, 1 - 1j)])


def gathered(msh, dim, mask):
    return np.concatenate(COMM.allgather(entity_vertices(msh, dim, owned_where(msh, dim, mask))))


def boundary_points(msh):
    return gathered(msh, 1, on_boundary(msh)).reshape(-1, 2) @ [1, 1j]


def counts(msh):
    """The numbers of curved and of subdivided facets, and of corners."""
    shape, n = boundary_shape(msh), msh.topology.dim
    masks = (n - 1, shape.curved), (n - 1, shape.subdivided), (0, shape.corners)
    return tuple(len(gathered(msh, dim, mask)) for dim, mask in masks)


def to_sphere(x):
    return x / np.linalg.norm(x, axis=0)


def ball():
    points, cells = irregular_arrays(3, 4, jitter=0)
    points = np.tan(np.pi / 2 * (points - 0.5))
    sizes = abs(points).max(axis=1) / np.maximum(np.linalg.norm(points, axis=1), 1e-9)
    return make_mesh(points * sizes[:, None], cells)


ANGLES = 2 * np.pi * np.arange(60) / 60
SLANTED = [line(150, a, a * 1j) for a in (3.1 + 1.3j) * 1j ** np.arange(4)]
SHAPES = {
    "circle": (arc(14), (14, 0, 0)),
    "fine circle": (arc(3000), (3000, 0, 0)),
    "ellipse": (3 * np.cos(ANGLES) + 1j * np.sin(ANGLES), (60, 0, 0)),
    "waves": ((1 + 0.15 * np.sin(3 * ANGLES)) * np.exp(1j * ANGLES), (60, 0, 0)),
    "octagon": (np.exp(2j * np.pi * np.arange(8) / 8), (0, 0, 8)),
    "stadium": (stadium(6), (16, 0, 0)),
    "coarse stadium": (stadium(1), (16, 0, 0)),
    "coarse fillet": (
        np.concatenate(
            [arc(2, 0, 90), line(3, 1j, -3 + 1j), [-3 + 1j, -3 - 3j], line(3, 1 - 3j, 1)]
        ),
        (2, 0, 3),
    ),
    "half disc": (np.append(arc(9, 0, 180), line(4, -1, 1)) - 0.4j, (9, 0, 2)),
    "kinked": (
        np.append(arc(20, 8, 172), arc(20, 188, 352, 2j * np.sin(np.radians(8)))),
        (40, 0, 2),
    ),
    "170 degrees": (
        np.append(line(3, 1 + 1j, 1.09j), [1.09j, -1 + 1j, -1 - 1j, 1 - 1j]),
        (0, 0, 5),
    ),
    "few digits": (np.concatenate(SLANTED).round(5), (0, 0, 4)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_curves_are_told_from_corners(name):
    assert counts(fan(SHAPES[name][0])) == SHAPES[name][1]


def test_a_polygon_is_a_curve_only_while_its_vertices_are_on_one():
    assert counts(refine_uniformly(fan(arc(14)))[0]) == (0, 28, 0)
    hexagon = fan(np.exp(2j * np.pi * np.arange(6) / 6))
    assert counts(hexagon) == (0, 0, 6)
    declare_curves(hexagon, to_sphere)
    assert counts(hexagon) == (6, 0, 0)
    fine, _ = graded(hexagon, [(1, 0)], 25, snap=to_sphere)
    assert counts(fine) == (len(boundary_points(fine)) // 2, 0, 0)
    assert_allclose(abs(boundary_points(fine)), 1, atol=1e-14)


def test_a_coarse_hole_is_round_though_such_a_plate_is_not():
    i, z = np.arange(7), np.exp(2j * np.pi * np.arange(7) / 7) * [[1], [3]]
    cells = np.hstack([[i, (i + 1) % 7, i + 7], [(i + 1) % 7, i + 7, (i + 1) % 7 + 7]]).T
    msh = make_mesh(np.column_stack([z.real.ravel(), z.imag.ravel()]), cells)
    assert counts(msh) == (7, 0, 7)
    assert_allclose(np.linalg.norm(gathered(msh, 0, boundary_shape(msh).corners), axis=2), 3)


def test_surfaces():
    assert counts(irregular(3, 2)) == (0, 0, 8)
    msh = ball()
    assert counts(msh) == (192, 0, 0)
    for fine, _ in refine_uniformly(msh, snap=to_sphere), refine_cells(msh, [0], snap=to_sphere):
        assert_allclose(np.linalg.norm(gathered(fine, 2, on_boundary(fine)), axis=2), 1)


@pytest.mark.parametrize("count", [1, 6])
def test_arcs_are_exact_and_straight_parts_stay(count):
    msh = fan(stadium(count))
    snap = snap_to_arcs(msh, np.flatnonzero(on_boundary(msh)))
    for _ in range(2):
        msh, _ = refine_uniformly(msh, snap=snap)
    z = boundary_points(msh)
    circles = [abs(z - c) - r for c, r in [(1, 1), (1.5, 0.5), (-1 - 0.25j, 0.75)]]
    assert abs(np.array([*circles, z.imag - 0.5, z.imag + 1])).min(axis=0).max() < 1e-11


def test_arcs_keep_corners_and_other_facets():
    msh = fan(SHAPES["kinked"][0])
    upper = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 0.139)
    centre = 2j * np.sin(np.radians(8))
    for facets, lower_is_round in ((upper, False), (np.flatnonzero(on_boundary(msh)), True)):
        z = boundary_points(refine_uniformly(msh, snap=snap_to_arcs(msh, facets))[0])
        assert_allclose(abs(z[z.imag > 0.14]), 1, atol=1e-11)
        assert np.allclose(abs(z[z.imag < 0.139] - centre), 1, rtol=1e-11) == lower_is_round
    with pytest.raises(ValueError, match="do not look like"):
        snap_to_arcs(msh := irregular(2, 3), np.flatnonzero(on_boundary(msh)))


def test_arcs_follow_an_ellipse_with_third_order_or_better():
    errors = []
    for count in (30, 60):
        z = arc(count)
        msh = fan(2 * z.real + 1j * z.imag)
        snap = snap_to_arcs(msh, np.flatnonzero(on_boundary(msh)))
        z = boundary_points(refine_uniformly(msh, snap=snap)[0])
        errors.append(abs(np.hypot(z.real / 2, z.imag) - 1).max())
    assert errors[1] < min(errors[0] / 8, 1e-4)


def test_a_round_inner_wall_follows_too():
    msh = fan(arc(12))
    wall = mesh.locate_entities(msh, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), 0.5))
    tags = mesh.meshtags(msh, 1, wall, 3)
    assert len(corner_points(msh, tags)) == 0
    for snap, follows in ((snap_to_arcs(msh, wall), True), (to_sphere, False)):
        fine, fine_tags = refine_uniformly(msh, tags, snap)
        radii = np.linalg.norm(entity_vertices(fine, 1, fine_tags.indices), axis=2)
        assert COMM.allreduce(np.allclose(radii, 0.5), MPI.LAND) == follows


def test_bad_snaps():
    def dented(x):
        radii = np.hypot(x[0], x[1])
        return x[:2] * np.where(radii < 0.999, 0.68, 1)

    msh = fan(arc(12))
    for snap, kind, message in (
        (1.0, TypeError, "function of points"),
        (lambda x: x[0], ValueError, "shape"),
        (lambda x: 2 * to_sphere(x), ValueError, "boundary's vertex"),
        (lambda x: x / (np.hypot(x[0], x[1]) > 0.999), ValueError, "midpoint.*not finite"),
        (dented, ValueError, "turns over"),
    ):
        with pytest.raises(kind, match=message):
            refine_uniformly(msh, snap=snap)


def is_found(msh, points):
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return COMM.allreduce(np.bincount(located(msh, x)[0], minlength=len(x))) > 0


def test_points_on_the_true_rim_are_inside_and_no_others():
    angles = np.radians(np.arange(0, 180, 7))
    rim, lift = np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0.4]
    msh = fan(SHAPES["half disc"][0])
    for one in (msh, refine_uniformly(msh)[0]):
        assert is_found(one, rim - lift).all() and not is_found(one, 1.008 * rim - lift).any()
        assert not is_found(one, np.array([(0.3, -0.4001)])).any()
    rim = to_sphere(np.random.default_rng(0).normal(size=(3, 40))).T
    assert is_found(ball(), rim).all() and not is_found(ball(), 1.15 * rim).any()
    assert not is_found(irregular(3, 2), np.array([(0.4, 0.3, 1.0001)])).any()


def test_corners_of_the_domain_and_of_tags():
    msh = make_mesh(*irregular_arrays(2, 4, jitter=0))

    def tags(dim, marker):
        return mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, marker), 7)

    square = {(0, 0), (0, 1), (1, 0), (1, 1)}
    for one, more in (
        (None, set()),
        (tags(0, lambda x: (x[0] == 0.5) & (x[1] == 0.25)), {(0.5, 0.25)}),
        (tags(1, lambda x: (x[1] == 0) & (x[0] < 0.6)), {(0.5, 0)}),
        (tags(1, lambda x: (x[0] == 0.5) & (x[1] < 0.8)), {(0.5, 0), (0.5, 0.75)}),
        (tags(2, lambda x: (x[0] < 0.6) & (x[1] < 0.6)), {(0.5, 0), (0.5, 0.5), (0, 0.5)}),
    ):
        assert set(map(tuple, corner_points(msh, [one]))) == square | more
    msh = box(1, 4)
    assert corner_points(msh, tags(1, lambda x: x[0] < 0.3)).tolist() == [[0.25]]
    msh = box(3, 2)
    assert len(corner_points(msh, tags(2, lambda x: (x[2] == 0) & (x[0] < 0.6)))) == 10


@pytest.mark.parametrize("n, periodic", [(1, False), (2, False), (3, False), (2, True)])
def test_each_ring_halves_the_cells_at_a_point_and_adds_few(n, periodic):
    msh = basix_hm.periodic_box(COMM, [(0, 0), (1, 1)], 3) if periodic else irregular(n, 3)
    points, sizes = np.array([(0, 0, 0), (0.41, 0.3, 0.77)]) * (np.arange(3) < n), []
    for level in (1, 2, 3):
        msh, _ = graded(msh, points, 3)
        at_points = cell_vertices(msh, located(msh, points)[1])
        assert (diameters(at_points) < 8.0**-level).all()
        x = cell_geometry(msh)[: msh.topology.index_map(n).size_local]
        volumes = abs(np.linalg.det(np.diff(x, axis=1)))
        assert COMM.allreduce(volumes.sum()) == pytest.approx([1, 2, 6][n - 1])
        assert (volumes > [0.9, 0.1, 0.005][n - 1] * diameters(x) ** n).all()
        middles = gathered(msh, n - 1, on_boundary(msh)).mean(axis=1)
        assert_allclose(abs(middles - 0.5).max(axis=1), 0.5)
        sizes.append(msh.topology.index_map(n).size_global)
    assert sizes[2] - sizes[1] < 2 * (sizes[1] - sizes[0])
    if not periodic:
        with pytest.raises(ValueError, match="outside"):
            graded(msh, 2 * points[:, :n] + 1.1, 1)
