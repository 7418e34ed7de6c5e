"""Files and pictures of UFL expressions, and of curved cells, against formulas."""

import warnings

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, ball, box, disc, interpolated, irregular, space
from numpy.testing import assert_allclose
from written import area, steps, vtu_arrays

import basix_hm
from basix_hm.io.pictures import plot
from basix_hm.io.pictures.outlines import outline
from basix_hm.mesh.frame import Frame, set_frame

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(plot, "_PIXELS", {1: 200, 2: 60, 3: 24})


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[1]


def arrays_in(folder, suffix):
    """The points and the fields of the one output in a folder."""
    COMM.barrier()
    if suffix == ".xdmf":
        with h5py.File(next(folder.glob("*.h5")), locking=False) as file:
            fields = {name: group["0"][:] for name, group in file["Function"].items()}
            return fields | {"Points": file["Mesh/mesh/geometry"][:]}
    parts = [vtu_arrays(path) for path in folder.glob("*.vtu")]
    return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}


@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf"])
@pytest.mark.parametrize("geometry", [1, 4])
def test_named_expressions(suffix, geometry, shared_path):
    msh = disc(2, geometry)
    u = interpolated(space(msh, 2, degree=3), cubic)
    H, X = ufl.grad(ufl.grad(u)), ufl.SpatialCoordinate(msh)
    fields = {"w": u, "H": H, "design": H[0, 0] + abs(H[0, 1]), "wave": ufl.sin(X[0]), "no": 0 * u}
    basix_hm.write(shared_path / f"u{suffix}", fields, [0, 0, 0, 1, 0])
    arrays = arrays_in(shared_path, suffix)
    x, y = arrays["Points"].T[:2]
    for name, exact in [("w", cubic([x, y])), ("design", 6 * x + 4 * abs(y)), ("no", 0)]:
        assert_allclose(arrays[name][:, 0], exact, atol=1e-8)
    assert_allclose(arrays["wave_x"][:, 0], np.cos(x))
    assert_allclose(arrays["H"][:, :2], np.column_stack([6 * x, -4 * y]), atol=1e-8)


@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf", "in a frame.vtu"])
@pytest.mark.parametrize(("make", "on_wall"), [(disc, 8 * 3), (ball, 48 * 3**2 // 2 + 2)])
def test_files_show_round_edges_even_for_a_linear_field(make, on_wall, suffix, shared_path):
    msh = make(1, 3)
    n = msh.topology.dim
    if "frame" in suffix:
        set_frame(msh, Frame(np.zeros(3), np.eye(3)[::-1][:n], "zyx"[:n]))
    u = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 1 + 0 * x[0])
    basix_hm.write(shared_path / f"u{suffix}", u)
    x = np.unique(arrays_in(shared_path, suffix)["Points"].round(9) + 0.0, axis=0)
    assert (abs(np.linalg.norm(x, axis=1) - 1) < 0.015).sum() >= on_wall


def test_a_complex_field_beside_a_real_one(shared_path):
    x = ufl.SpatialCoordinate(irregular(2, 2))[0]
    basix_hm.write(shared_path / "u.pvd", {"x": x, "z": (1 + 2j) * x})
    arrays = arrays_in(shared_path, ".pvd")
    assert_allclose(arrays["z_imag"], 2 * arrays["Points"][:, :1], atol=1e-12)


def test_vtx_takes_expressions_on_curved_cells(shared_path):
    u = interpolated(space(disc(1, 3), 2), lambda x: x[0] ** 2)
    basix_hm.write(shared_path / "u.bp", {"slope": ufl.grad(u), "curvature": u.dx(0, 0)})
    assert b"curvature" in (shared_path / "u.bp" / "md.0").read_bytes()


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_time_series_of_an_expression(suffix, shared_path):
    u, path = fem.Function(space(disc(1, 2), 2)), shared_path / f"u{suffix}"
    with warnings.catch_warnings(action="error"):
        for t in (0, 1, 2, 2):
            u.interpolate(lambda x, t=t: t * x[0] ** 2)
            basix_hm.write(path, ufl.grad(ufl.grad(u))[ufl.i, ufl.i], t=t)
        with pytest.raises(RuntimeWarning, match="by other functions"):
            basix_hm.write(path, u.dx(1), t=2)
    assert_allclose(steps(path), [(0, 0), (1, 2), (2, 4)], atol=1e-10)


def pixels(panel):
    """The centres (2, rows, columns) and the values of a map."""
    image = panel.images[0]
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    t = [(np.arange(count) + 0.5) / count for count in values.shape]
    return np.array(
        np.meshgrid(left + (right - left) * t[1], bottom + (top - bottom) * t[0])
    ), values


def test_picture_of_a_disc(shared_path):
    msh = disc(1, 4)
    u = interpolated(space(msh, 2, degree=3), cubic)
    rim = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 2)
    fields = {"M_xx": u.dx(0, 0), "slope": ufl.grad(u)}
    figure = basix_hm.plot(fields, shared_path / "u.png", edges={"clamped": rim})
    if COMM.rank == 0:
        ((x, y), moment), (_, slope) = map(pixels, figure.axes[:2])
        inside = np.hypot(x, y) < 0.999
        assert_allclose(moment[inside], 6 * x[inside], atol=1e-8)
        assert_allclose(slope[inside], np.hypot(3 * x**2 - 2 * y**2, 1 - 4 * x * y)[inside])
        assert_allclose(figure.axes[0].images[0].get_extent(), [-1, 1, -1, 1], atol=1e-3)
        assert area(figure.axes[0].patches[0].get_path()) == pytest.approx(np.pi, rel=1e-3)
        lines = np.vstack(figure.axes[0].collections[-1].get_segments())
        assert len(lines) > 80 and abs(np.linalg.norm(lines, axis=1) - 1).max() < 1e-4


def test_slices_of_a_ball(shared_path):
    msh = ball(1, 4)
    for axis, level in [(0, 0.0), (2, 0.6), (1, -0.9)]:
        path = outline(msh, (axis, level))
        assert COMM.rank or area(path) == pytest.approx(np.pi * (1 - level**2), abs=0.01)
    X = ufl.SpatialCoordinate(msh)
    figure = basix_hm.plot(2 - X[0] ** 2 - X[1] ** 2 - (X[2] - 0.6) ** 2, shared_path / "u.png")
    if COMM.rank == 0:
        x, values = pixels(figure.axes[0])
        squares = (x**2).sum(axis=0)
        assert_allclose(values[squares < 0.63], 2 - squares[squares < 0.63], atol=1e-3)


def test_colours_are_scaled_to_the_rest_of_a_singular_field(shared_path):
    msh = box(2, 4)
    x, y = ufl.SpatialCoordinate(msh)
    peak = 1 / ufl.sqrt((x - 0.5) ** 2 + (y - 0.25) ** 2 + 1e-12)
    fields = {"Q": peak, "x": x}
    figure = basix_hm.plot(fields, shared_path / "u.png", singular={"Q": [(0.5, 0.25)]})
    if COMM.rank == 0:
        singular, smooth = figure.axes[:2]
        low, high = singular.images[0].get_clim()
        assert low == pytest.approx(1 / np.hypot(0.5, 0.75)) and 15 < high <= 20
        assert singular.get_title() == "Q: singular at (0.5, 0.25)"
        assert_allclose(singular.lines[0].get_xydata(), [(0.5, 0.25)])
        assert smooth.images[0].get_clim() == (0, 1)
    with pytest.raises(ValueError, match="singular names 'M'"):
        basix_hm.plot(fields, shared_path / "u.png", singular={"M": [(0.5, 0.25)]})


def test_fields_that_are_refused(shared_path):
    u, other = (fem.Function(space(irregular(2, 1), 2)) for _ in range(2))
    for error, words, fields in [
        (ValueError, "dict is empty", {}),
        (TypeError, "names of the fields", {u: "u"}),
        (TypeError, "not Form", {"energy": u * ufl.dx}),
        (ValueError, "one mesh", [u, other.dx(0)]),
        (ValueError, "test function", ufl.TestFunction(u.function_space)),
        (ValueError, "do not converge", ufl.div(ufl.grad(u)).dx(0)),
    ]:
        with pytest.raises(error, match=words):
            basix_hm.write(shared_path / "u.vtu", fields)
        with pytest.raises(error, match=words):
            basix_hm.plot(fields, shared_path / "u.png")
