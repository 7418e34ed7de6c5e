"""Files and pictures, read back by other libraries."""

import warnings
import xml.etree.ElementTree as ET
from math import factorial, perm
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    COMM,
    box,
    interpolated,
    irregular,
    irregular_arrays,
    make_mesh,
    random_function,
    space,
    stock_twin,
)
from written import area, numbers, steps, vtu_arrays

import basix_hm
from basix_hm.fem.extremes import extremes
from basix_hm.io.pictures.outlines import outline
from basix_hm.io.writers import paraview, time_series

pytestmark = pytest.mark.parallel


def cubic(x):
    return x[0] ** 2 * (1 + x[0] + x[1]) + x[2]


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("suffix", [".vtu", ".pvd"])
def test_values_and_derivatives(n, suffix, shared_path):
    u = interpolated(space(irregular(n, 2), 3), cubic)
    u.name = "w"
    basix_hm.write(shared_path / "new folder" / f"é{suffix}", u, derivatives=2)
    pieces = [p for path in shared_path.rglob("*.vtu") for p in ET.parse(path).iter("Piece")]
    assert (
        sum(int(p.get("NumberOfCells")) for p in pieces)
        >= u.function_space.mesh.topology.index_map(n).size_global
    )
    for piece in pieces:
        arrays = {a.get("Name", "Points"): numbers(a) for a in piece.iter("DataArray")}
        x = arrays["Points"].reshape(-1, 3).T
        np.testing.assert_allclose(arrays["w"], cubic(x), atol=1e-10)
        np.testing.assert_allclose(arrays["w_xx"], 2 + 6 * x[0] + 2 * x[1], atol=1e-8)


def test_nothing_is_lost_in_a_vtu_file(shared_path):
    """A random function has full degree and jumps."""
    u = random_function(space(irregular(2, 3, comm=MPI.COMM_SELF), 3))
    path = shared_path / f"{COMM.rank}.vtu"
    basix_hm.write(path, u)
    grid = meshio.read(path)
    (block,) = grid.cells
    assert block.type == "VTK_LAGRANGE_TRIANGLE" and block.data.shape == (18, 15)
    expected = stock_twin(u).eval(grid.points[block.data.ravel()], np.repeat(np.arange(18), 15))
    np.testing.assert_allclose(grid.point_data["u"][block.data.ravel()], expected[:, 0], atol=1e-12)
    # VTK's first edge runs from corner 0 to corner 1 in equal steps.
    edge = grid.points[block.data[0, [0, 3, 4, 5, 1]]]
    np.testing.assert_allclose(np.diff(edge, 2, axis=0), 0, atol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_xdmf_holds_quadratics(n, shared_path):
    u = interpolated(space(irregular(n, 2), 2), lambda x: x[0] * (x[0] + x[1]))
    basix_hm.write(shared_path / "u.xdmf", u, derivatives=1)
    COMM.barrier()
    with h5py.File(shared_path / "u.h5", locking=False) as file:
        x = np.pad(file["Mesh/mesh/geometry"][:], ((0, 0), (0, 1))).T
        np.testing.assert_allclose(file["Function/u/0"][:, 0], x[0] * (x[0] + x[1]), atol=1e-11)
        np.testing.assert_allclose(file["Function/u_x/0"][:, 0], 2 * x[0] + x[1], atol=1e-10)


@pytest.mark.parametrize("n, k", [(1, 5), (2, 4), (3, 3)])
def test_files_hold_a_polynomial_of_higher_degree(n, k, shared_path):
    def power(x, order=0):
        return perm(k, order) * (0.2 + x[0] - 0.5 * x[1] + 0.3 * x[2]) ** (k - order)

    u = interpolated(space(irregular(n, 2), 2, degree=k), power)
    degree, name = u.ufl_element().embedded_superdegree, "u_" + k * "x"
    basix_hm.write(shared_path / "u.vtu", u, derivatives=degree)
    basix_hm.write(shared_path / "u.xdmf", u, derivatives=1)
    arrays = vtu_arrays(shared_path / "u.vtu")
    np.testing.assert_allclose(arrays["u"][:, 0], power(arrays["Points"].T), atol=1e-10)
    np.testing.assert_allclose(arrays[name], power(np.ones(3), k), rtol=1e-6)
    with h5py.File(shared_path / "u.h5", locking=False) as file:
        x = np.pad(file["Mesh/mesh/geometry"][:], ((0, 0), (0, 1)))
        np.testing.assert_allclose(file["Function/u_x/0"][:, 0], power(x.T, 1), atol=1e-9)
        pieces = x[file["Mesh/mesh/topology"][:, : n + 1], :n]
    # Each cell has at least the nodes of its polynomial, and the pieces fill it.
    assert len(x) >= len(arrays["Points"])
    assert abs(np.linalg.det(np.diff(pieces, axis=1))).sum() == pytest.approx(factorial(n))


@pytest.mark.parametrize("n, k", [(1, 5), (2, 4), (3, 3)])
def test_extremes_inside_cells(n, k):
    top = np.array([0.3712, 0.5891, 0.4177])[:n]

    def hill(x):
        d = x[:n].T - top
        return 2 - (d**2).sum(axis=1) - 0.8 * d.sum(axis=1) ** 2 + 0.3 * d[:, 0] ** 3

    V = space(irregular(n, 2), 2, degree=k)
    high = extremes(interpolated(V, hill))[1]
    low = extremes(interpolated(V, lambda x: -hill(x)))[0]
    assert [high.value, low.value] == pytest.approx([2, -2], abs=1e-10)
    np.testing.assert_allclose([high.x, low.x], [top, top], atol=1e-3)
    # On the boundary, and for the length of a vector.
    W = space(V.mesh, 2, degree=k, shape=(2,))
    u = interpolated(W, lambda x: np.outer([3, 4], 2 - (x[n - 1] - 0.4177) ** 2 + (n > 1) * x[0]))
    assert extremes(u)[1].value == pytest.approx(10 + 5 * (n > 1), abs=1e-9)


def test_vtx_replaces_an_older_file(shared_path):
    u = random_function(space(irregular(2, 2), 2, shape=(2,)))
    basix_hm.write(shared_path / "u.bp", u, derivatives=1)
    assert b"u_y" in (shared_path / "u.bp" / "md.0").read_bytes()
    for name in ("notes.txt", "data.7") if COMM.rank == 0 else ():
        (shared_path / "u.bp" / name).touch()
    basix_hm.write(shared_path / "u.bp", u)
    assert (shared_path / "u.bp/notes.txt").exists() and not (shared_path / "u.bp/data.7").exists()
    assert b"u_y" not in (shared_path / "u.bp" / "md.0").read_bytes()


def test_a_failed_write_leaves_the_old_file(shared_path):
    u = random_function(space(irregular(2, 2), 2))
    basix_hm.write(shared_path / "u.vtu", u)
    before = (shared_path / "u.vtu").read_bytes()
    with pytest.raises(ValueError, match="derivatives"):
        basix_hm.write(shared_path / "u.vtu", u, derivatives=9)
    with pytest.raises(ValueError, match=".vtu, .pvd"):
        basix_hm.write(shared_path / "u.txt", u)
    with pytest.raises(OSError):
        basix_hm.write(shared_path / "u.vtu" / "u.vtu", u)
    with pytest.raises(ValueError, match="not supported"):
        basix_hm.plot(u, shared_path / "u.vtu")
    assert (shared_path / "u.vtu").read_bytes() == before


@pytest.mark.parametrize("n", [1, 2, 3])
def test_plot_shows_the_values(n, shared_path):
    u = interpolated(space(irregular(n, 2), 2), lambda x: x[0] ** 2)
    figure = basix_hm.plot(u, shared_path / "u.png")
    assert (shared_path / "u.png").read_bytes().startswith(b"\x89PNG")
    if COMM.rank == 0:
        axes = figure.axes[0]
        row = axes.lines[0].get_ydata() if n == 1 else axes.images[0].get_array()[7]
        np.testing.assert_allclose(row, ((np.arange(len(row)) + 0.5) / len(row)) ** 2, atol=1e-10)


@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf", ".bp"])
def test_a_list_of_li_wu_and_stock_functions(suffix, shared_path):
    msh = irregular(2, 2)
    symmetric = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    functions = [
        interpolated(space(msh, 2), lambda x: x[0] ** 2),
        interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 3 + 0 * x[0]),
        interpolated(fem.functionspace(msh, ("P", 2, (2,))), lambda x: x[:2] ** 2),
        fem.Function(fem.functionspace(msh, symmetric), name="M"),
    ]
    functions[3].x.array[:] = np.resize([1, 2, 3], len(functions[3].x.array))
    basix_hm.write(shared_path / f"u{suffix}", functions)
    for path in shared_path.glob("*.vtu"):
        arrays = vtu_arrays(path)
        np.testing.assert_allclose(arrays["u"], arrays["Points"][:, :1] ** 2, atol=1e-12)
        np.testing.assert_allclose(arrays["u2"], 3)
        np.testing.assert_allclose(arrays["u3"], arrays["Points"] ** 2, atol=1e-12)
        np.testing.assert_allclose(arrays["M"].sum(axis=1), 8)
    assert (shared_path / f"u{suffix}").exists()
    with pytest.raises(ValueError, match="one mesh"):
        basix_hm.write(shared_path / "u.vtu", [functions[0], fem.Function(space(box(2, 2), 2))])


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_time_series_survives_an_interruption_and_a_restart(suffix, shared_path, monkeypatch):
    V, path = space(irregular(2, 2), 2), shared_path / f"é u{suffix}"
    u = fem.Function(V)

    def add(t, value):
        u.interpolate(float(value))
        basix_hm.write(path, u, t=t)

    def interrupted(step, fields):
        step.write_text("half a fi")
        COMM.barrier()
        raise KeyboardInterrupt

    for k in range(4):
        add(0.1 * k, k)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(paraview.WRITERS, time_series.FORMATS[suffix].suffix, interrupted)
        add(0.3, 9)
    np.testing.assert_allclose(steps(path), [(0, 0), (0.1, 1), (0.2, 2), (0.3, 3)], atol=1e-12)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        add(fem.Constant(V.mesh, 0.1), 7)
    assert COMM.rank or "replaces 2 step" in str(caught[0].message)
    np.testing.assert_allclose(steps(path), [(0, 0), (0.1, 7)], atol=1e-12)
    assert len(list(shared_path.glob("*/*"))) == 2
    with pytest.raises(ValueError, match="finite"):
        add(np.nan, 0)
    with pytest.raises(ValueError, match="use .pvd or .xdmf"):
        basix_hm.write(shared_path / "u.vtu", fem.Function(V), t=0)


def test_a_second_call_for_one_time_loses_nothing_unnoticed(shared_path):
    V, path = space(irregular(2, 2), 2), shared_path / "u.pvd"
    u, other = interpolated(V, 1.0), interpolated(V, 2.0)
    basix_hm.write(path, u, t=0.3)
    with pytest.raises(ValueError, match="u would be lost.*as a list"):
        basix_hm.write(path, fem.Function(V, name="w"), t=0.1 + 0.2)
    np.testing.assert_allclose(steps(path), [(0.3, 1)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        basix_hm.write(path, [u, other], t=0.3)
        assert not caught
        basix_hm.write(path, [other, u], t=0.3)
    assert COMM.rank or "replaces the step" in str(caught[0].message)


@pytest.mark.parametrize("n", [2, 3])
def test_outline_of_a_mesh_with_a_hole(n):
    points, cells = irregular_arrays(n, 3, jitter=0)
    cells = cells[(abs(points[cells].mean(axis=1)[:, :2] - 0.5) > 1 / 6).any(axis=1)]
    path = outline(make_mesh(points, cells), (2, 1 / 3) if n == 3 else None)
    assert COMM.rank or area(path) == pytest.approx(8 / 9)


def test_picture_of_a_thin_solid(shared_path):
    msh = basix_hm.read_mesh(Path(__file__).parents[1] / "data/meshes/thin_solid.vtu", COMM).mesh
    u = interpolated(space(msh, 2), lambda x: x[0] * (2 - x[0]) - x[1] - x[2])
    figure = basix_hm.plot(u, shared_path / "u.png")
    if COMM.rank == 0:
        assert "u: min -1.05 at (0, 1, 0.05)" in figure.axes[0].get_title()
        figure.draw_without_rendering()
        for panel in figure.axes[:3]:
            assert min(panel.bbox.size) > 0.7 * figure.dpi
            for labels in (panel.get_xticklabels(), panel.get_yticklabels()):
                boxes = [label.get_window_extent() for label in labels]
                assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_output_across_a_periodic_seam(shared_path):
    def wave(x):
        return np.sin(2 * np.pi * x[0] + 0.3) * np.cos(2 * np.pi * x[1] + 0.7)

    u = interpolated(space(basix_hm.periodic_box(COMM, [(0, 0), (1, 1)], [16, 16]), 2), wave)
    basix_hm.write(shared_path / "u.vtu", u)
    arrays = vtu_arrays(shared_path / "u.vtu")
    np.testing.assert_allclose(arrays["u"][:, 0], wave(arrays["Points"].T), atol=0.01)
    figure = basix_hm.plot(u, shared_path / "u.png")
    if COMM.rank == 0:
        image = figure.axes[0].images[0].get_array().filled(np.nan)
        t = (np.arange(len(image)) + 0.5) / len(image)
        np.testing.assert_allclose(image, wave(np.meshgrid(t, t)), atol=0.01)
        assert area(figure.axes[0].patches[0].get_path()) == pytest.approx(1)


def test_marks_need_labels_and_all_coordinates(tmp_path):
    u = fem.Function(space(irregular(2, 2), 2))
    for name in ("edges", "points"):
        with pytest.raises(TypeError, match=f"{name} needs a label"):
            basix_hm.plot(u, tmp_path / "u.png", **{name: [0, 1]})
    with pytest.raises(ValueError, match="needs 2 coordinates"):
        basix_hm.plot(u, tmp_path / "u.png", points={"gauge": [(0.5,)]})
