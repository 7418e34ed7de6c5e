"""`read_mesh(...).snap` puts the midpoints of boundary edges on the true shape."""

from pathlib import Path

import gmsh
import numpy as np
import pytest
from helpers import COMM

import basix_hm
from basix_hm.io.mesh_file import read_shaped
from basix_hm.io.projection import TrueBoundary

MESHES = Path(__file__).parents[1] / "data" / "meshes"
OCC = 'SetFactory("OpenCASCADE");'
QUARTER = "Disk(1) = {0, 0, 0, 1}; Rectangle(2) = {0, 0, 0, 2, 2};"
QUARTER += "BooleanIntersection{Surface{1}; Delete;}{Surface{2}; Delete;}"


def meshed(path, script, size, order=None, **options):
    """A script as it is read, or its mesh of a higher order."""
    (geo := path.with_suffix(".geo")).write_text(OCC + script + "\n")
    if order is None:
        return read_shaped(geo, [], size, 1)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(geo))
    for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()
    return read_shaped(path, [], None, 1)


def halved(shaped, times):
    """The boundary's facets (count, n, n), with the new vertices moved by the file's map."""
    mesh, snap = shaped.mesh, TrueBoundary(shaped.patches)
    x = mesh.points[mesh.entities(mesh.dim - 1)[mesh.boundary]]
    children = {2: [[0, 3], [3, 1]], 3: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]}[mesh.dim]
    for _ in range(times):
        middles = (x + np.roll(x, -1, axis=1)) / 2
        middles = snap(middles.reshape(-1, mesh.dim).T).T.reshape(x.shape)
        x = np.hstack([x, middles])[:, children].reshape(-1, *x.shape[1:])
    np.testing.assert_allclose(snap(x[:, 0].T).T, x[:, 0], atol=1e-11, rtol=0)
    return x


@pytest.mark.parametrize(
    "name, order, options",
    [
        ("a.geo", None, {}),
        ("a.msh", 2, {}),
        ("a.msh", 3, {}),
        ("a.inp", 2, {"RecombineAll": 1, "SecondOrderIncomplete": 1}),
    ],
)
def test_a_tilted_quarter_disc(tmp_path, name, order, options):
    script = QUARTER + "Rotate {{1, 2, 3}, {0, 0, 0}, 1} {Surface{:};}"
    x = halved(meshed(tmp_path / name, script, 0.5, order, **options), 7)
    radii = np.linalg.norm(x, axis=2)
    on_rays = abs(np.linalg.det(x)) < 1e-10
    assert abs(radii[~on_rays] - 1).max() < 1e-8
    assert np.ptp(radii[on_rays], axis=1).sum() == pytest.approx(2)


@pytest.mark.parametrize("name, order", [("a.geo", None), ("a.msh", 2), ("a.inp", 2)])
def test_a_cylinder_keeps_its_rims(tmp_path, name, order):
    x = halved(meshed(tmp_path / name, "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};", 0.8, order), 2)
    on_caps = np.ptp(x[..., 2], axis=1) < 1e-9
    radii = np.linalg.norm(x[~on_caps][..., :2], axis=2)
    assert abs(radii - 1).max() < (1e-5 if order is None else 5e-3)
    assert np.isin(x[on_caps][..., 2].round(9), [0, 1]).all()


@pytest.mark.parallel
def test_all_ranks_have_the_map_or_none():
    data = basix_hm.read_mesh(MESHES / "ring.geo", COMM, size=0.5, quiet=True)
    moved = data.snap([[0.0, 0.48], [-0.98, 0], [0, 0]])
    np.testing.assert_allclose(moved, [[0, 0.5], [-1, 0], [0, 0]], atol=1e-5)
    assert data.snap(np.empty((3, 0))).shape == (3, 0)
    for name in ("two_spans.geo", "order2_straight.msh", "square.msh"):
        assert basix_hm.read_mesh(MESHES / name, COMM, quiet=True).snap is None
