"""`read_mesh(geometry_degree=)` gives cells the shape of a geometry, or that which a file has."""

from contextlib import contextmanager
from math import pi
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
import ufl
from helpers import COMM, ball, disc, integrate, laplacian, largest, load, space
from scipy.spatial import KDTree

import basix_hm
from basix_hm.io.formats.contents import Block
from basix_hm.io.formats.msh import _element_type
from basix_hm.io.formats.node_order import layout_of
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_geometry, entity_vertices

MESHES = Path(__file__).parents[1] / "data" / "meshes"
OCC = 'SetFactory("OpenCASCADE");'
DISC, BALL = "Disk(1) = {0, 0, 0, 1};", "Sphere(1) = {0, 0, 0, 1};"
MINUS = "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"


def read(path, degree, **kwargs):
    return basix_hm.read_mesh(path, MPI.COMM_SELF, geometry_degree=degree, quiet=True, **kwargs)


def script(folder, text):
    (folder / "a.geo").write_text(OCC + text + "\n")
    return folder / "a.geo"


@contextmanager
def meshed(folder, text, size, order, **options):
    """Gmsh, with a mesh in memory."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(script(folder, text)))
        n = gmsh.model.getDimension()
        for dim in (n, n - 1):
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
        settings = {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": order} | options
        for name, value in settings.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(n)
        yield
    finally:
        gmsh.finalize()


def gmsh_volume():
    """That of the mesh in memory, by Gmsh's own shape functions."""
    total = 0
    for code in gmsh.model.mesh.getElementTypes(gmsh.model.getDimension()):
        points, weights = gmsh.model.mesh.getIntegrationPoints(code, "Gauss16")
        determinants = gmsh.model.mesh.getJacobians(code, points)[1]
        total += abs(determinants.reshape(-1, len(weights)) @ weights).sum()
    return total


def volume(mesh, cells=slice(None)):
    shape = cell_geometry(mesh, cells)
    X, weights = basix.make_quadrature(mesh.basix_cell(), shape.n * (shape.degree - 1) + 1)
    return abs(np.linalg.det(shape.jacobians(X)) @ weights).sum()


def nodes_on(mesh, facets):
    n = mesh.topology.dim
    return mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, n - 1, facets).ravel()]


def clamped_centre(mesh):
    V = space(mesh, 2, degree=4)
    u = basix_hm.LinearProblem(laplacian(V, 2), load(V, 1.0), bcs=[basix_hm.clamped(V)]).solve()
    return basix_hm.evaluate(u, np.zeros((1, mesh.topology.dim)))[0].real


@pytest.mark.parallel
@pytest.mark.parametrize("degree, error", [(2, 1e-3), (5, 1e-6), (6, 1e-9)])
def test_a_ring_has_its_nodes_on_both_circles(degree, error):
    data = basix_hm.read_mesh(MESHES / "ring.geo", COMM, geometry_degree=degree, quiet=True)
    for tag, radius in (("outer", 1), ("inner", 0.5)):
        x = nodes_on(data.mesh, data.facets(tag))
        assert largest(np.linalg.norm(x, axis=1) - radius) < 1e-13
        assert largest(data.snap(x.T) - x.T) < 1e-11
    assert integrate(1 * ufl.dx(data.mesh)) == pytest.approx(0.75 * pi, abs=error)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    assert integrate(1 * ds(data.physical_groups["inner"].tag)) == pytest.approx(pi, abs=error)


@pytest.mark.parametrize("n", [2, 3])
def test_inner_interfaces_are_curved(tmp_path, n):
    outer, inner, kind = {
        2: ("Rectangle(1) = {-1, -1, 0, 2, 2};", "Disk(2) = {0, 0, 0, 0.6};", "Surface"),
        3: ("Box(1) = {-1, -1, -1, 2, 2, 2};", "Sphere(2) = {0, 0, 0, 0.6};", "Volume"),
    }[n]
    text = f"{outer}{inner}BooleanFragments{{{kind}{{:}}; Delete;}}{{}}"
    # One group for both parts, and none for the interface.
    text += f"Physical {kind}(1) = {kind}{{:}}; "
    text += f"Physical {('Curve', 'Surface')[n - 2]}(1) = CombinedBoundary{{{kind}{{:}};}};"
    mesh = read(script(tmp_path, text), 4, size=0.6).mesh
    shape = cell_geometry(mesh, slice(None))
    inside = np.linalg.norm(shape.vertices, axis=2).max(axis=1) < 0.6 + 1e-9
    assert volume(mesh, inside) == pytest.approx(0.6**n * pi * (1, 4 / 3)[n - 2], rel=3e-4)
    assert volume(mesh) == pytest.approx(2**n) and not shape.is_curved.all()


@pytest.mark.parametrize(
    "text, area",
    [
        (DISC + "Disk(2) = {0.002, 0.003, 0, 0.99};" + MINUS, pi * (1 - 0.99**2)),
        ("Rectangle(1) = {0, 0, 0, 9, 9}; Disk(2) = {3, 1.001, 0, 1};" + MINUS, 81 - pi),
        ("Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {1, 1, 0, 1};" + MINUS, 1 - pi / 4),
        ("Rectangle(1) = {0, 0, 0, 8, 5, 0.05};", 40 - (4 - pi) * 0.05**2),
        ("Disk(1) = {0, 0, 0, 10, 0.3};", 3 * pi),
        (DISC + "Mesh.RecombineAll = 1;", pi),
    ],
    ids=["thin ring", "narrow gap", "cusps", "fillets", "slim ellipse", "quadrilaterals"],
)
def test_a_geometry_is_meshed_finely_enough_for_its_curves(tmp_path, text, area):
    data = read(script(tmp_path, text), 4, size=5)
    areas = []

    def measure(mesh):
        areas.append(volume(mesh))
        return areas[-1]

    limit = basix_hm.extrapolate(measure, data.mesh, rtol=1e-5, snap=data.snap)
    assert len(areas) >= 3 and limit.value == pytest.approx(area, rel=1e-5)


@pytest.mark.slow
def test_a_slim_cylinder_is_meshed_finely_enough(tmp_path):
    data = read(script(tmp_path, "Cylinder(1) = {0, 0, 0, 0, 0, 3, 0.3};"), 3)
    assert volume(data.mesh) == pytest.approx(0.27 * pi, rel=1e-3)
    # Straight cells get the same rims from the snap, though their flat ends are nearer.
    straight = read(script(tmp_path, "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};"), 1, size=0.6)
    mesh = basix_hm.curved_mesh(straight.mesh, lambda x: straight.snap(x), 3)
    assert volume(mesh) == pytest.approx(pi, rel=3e-4)


def test_cells_that_a_script_fixes_follow_as_far_as_they_can(tmp_path):
    text = DISC + "Disk(2) = {0, 0, 0, 0.97};" + MINUS + "Transfinite Curve{:} = 13;"
    with pytest.warns(basix_hm.AccuracyWarning, match="follow the geometry only in part"):
        data = read(script(tmp_path, text), 2)
    assert "moved nodes" in data.converted
    assert not cell_geometry(data.mesh, slice(None)).is_tangled().any()


@pytest.mark.parametrize("degree", [1, 3])
def test_a_polygon_is_no_circle(degree):
    mesh = read(MESHES / "twelve_sides.geo", degree, size=0.6).mesh
    assert not boundary_shape(mesh).curved.any()
    assert len(np.flatnonzero(boundary_shape(mesh).corners)) == 12


def test_a_gentle_corner_between_arcs_is_a_corner(tmp_path):
    text = DISC + "Disk(2) = {0.05, 0, 0, 1};"
    text += "BooleanIntersection{Surface{1}; Delete;}{Surface{2}; Delete;}"
    mesh = read(script(tmp_path, text), 4, size=0.6).mesh
    corners = entity_vertices(mesh, 0, np.flatnonzero(boundary_shape(mesh).creases))[:, 0]
    np.testing.assert_allclose(abs(corners), [[0.025, (1 - 0.025**2) ** 0.5]] * 2, atol=1e-7)


@pytest.mark.parametrize("order", range(2, 7))
@pytest.mark.parametrize("shape", ["Triangle", "Tetrahedron", "Quadrangle"])
@pytest.mark.parametrize("is_incomplete", [False, True])
def test_the_places_of_gmshs_nodes(shape, order, is_incomplete):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    code = gmsh.model.mesh.getElementType(shape, order, is_incomplete)
    _, dim, _, count, x, corners = gmsh.model.mesh.getElementProperties(code)
    gmsh.finalize()
    assert _element_type(code)[1] == count
    x, name = x.reshape(count, dim), shape.lower().replace("quadrangle", "quadrilateral")
    layout = layout_of(x, Block(name, np.arange(count)[None]))
    assert layout.order == order
    np.testing.assert_allclose(
        layout.places @ x[:corners] / order, x[: len(layout.places)], atol=1e-12
    )


@pytest.mark.parametrize(
    "text, order, suffix, options",
    [
        (DISC, 2, ".inp", {}),
        (DISC, 2, ".bdf", {"BdfFieldFormat": 2}),
        (DISC, 2, ".xdmf", {}),
        (DISC, 2, ".dato", {}),
        (DISC, 2, ".vol", {}),
        (DISC, 3, ".msh", {"MshFileVersion": 2.2}),
        (DISC, 5, ".msh", {"SecondOrderIncomplete": 1}),
        (DISC, 6, ".msh", {"Binary": 1}),
        (DISC, 2, ".inp", {"RecombineAll": 1, "SecondOrderIncomplete": 1}),
        (DISC, 3, ".msh", {"RecombineAll": 1}),
        (BALL, 2, ".vtk", {}),
        (BALL, 2, ".med", {}),
        (BALL, 2, ".dato", {}),
        (BALL, 3, ".msh", {}),
        (BALL, 5, ".msh", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Some entities belong to several groups")
def test_a_file_gives_its_own_shape(tmp_path, text, order, suffix, options):
    by_meshio = suffix in (".xdmf", ".dato", ".vol", ".med")
    with meshed(tmp_path, text, 0.9, order, **options):
        gmsh.write(str(path := tmp_path / ("a.msh" if by_meshio else f"a{suffix}")))
        expected = gmsh_volume()
    if by_meshio:
        source = meshio.read(path)
        meshio.Mesh(source.points, source.cells[-1:]).write(path := path.with_suffix(suffix))
    for degree in {order, 6}:
        data = read(path, degree)
        assert volume(data.mesh) == pytest.approx(expected, rel=1e-8)
    if order > 2:
        # Interpolation keeps the vertices, and is near the shape at the other nodes.
        data = read(path, 2)
        radii = np.linalg.norm(nodes_on(data.mesh, data.facets("boundary")), axis=1)
        assert 0.999 < np.median(radii) < 1.001 and abs(radii - 1).mean() < 2e-3


@pytest.mark.parametrize("make, degree", [(disc, 5), (ball, 3), (ball, 4)])
def test_dolfinxs_files_keep_all_their_nodes(tmp_path, make, degree):
    mesh = make(1, degree, comm=MPI.COMM_SELF)
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    x = read(tmp_path / "a.pvd", degree).mesh.geometry.x
    assert len(x) == len(mesh.geometry.x) and KDTree(mesh.geometry.x).query(x)[0].max() < 1e-12


def test_rounding_bends_no_cell(tmp_path):
    text = "Rectangle(1) = {-1.3, -1, 0, 2.7, 2}; Disk(2) = {0, 0, 0, 0.5};" + MINUS
    with meshed(tmp_path, text + "Rotate {{0, 0, 1}, {0, 0, 0}, 1} {Surface{1};}", 0.2, 2):
        gmsh.write(str(tmp_path / "a.bdf"))
    shape = cell_geometry(read(tmp_path / "a.bdf", 2).mesh, slice(None))
    at_hole = (np.linalg.norm(shape.vertices, axis=2) < 0.501).sum(axis=1) == 2
    np.testing.assert_array_equal(shape.is_curved, at_hole)


DECK = """GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,0.,1.,0.
GRID,5,,{},0.5,0.\nGRID,6,,0.6,0.4,0.\nCTRIA6,1,1,1,2,3,,5,6\nCTRIA3,2,1,1,3,4\nENDDATA\n"""


def test_a_deck_with_only_some_midside_nodes(tmp_path):
    (path := tmp_path / "a.bdf").write_text(DECK.format(1.15))
    mesh = read(path, 3).mesh
    # A parabola covers two thirds of its box. The second cell follows the first along their edge.
    assert sorted(volume(mesh, [i]) for i in (0, 1)) == pytest.approx(
        [0.6 - 0.4 / 3, 0.5 + 0.4 / 3]
    )


def test_a_tangled_cell_and_a_wrong_degree_are_refused(tmp_path):
    (path := tmp_path / "a.bdf").write_text(DECK.format(0.5))
    with pytest.raises(ValueError, match="tangled cell near x = 0.666667, y = 0.333333"):
        read(path, 2)
    for degree, error in ((0, ValueError), (7, ValueError), (2.0, TypeError)):
        with pytest.raises(error, match="geometry_degree"):
            read(path, degree)


@pytest.mark.parametrize(
    "text, order, size, exact, error",
    [(DISC, 2, 0.3, 1 / 64, 5e-5), (DISC, 3, 0.3, 1 / 64, 5e-5), (BALL, 3, 0.7, 1 / 120, 2e-2)],
)
def test_gmshs_cells_through_the_stock_reader(tmp_path, text, order, size, exact, error):
    with meshed(tmp_path, text, size, order):
        n = gmsh.model.getDimension()
        stock = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=n).mesh
        gmsh.write(str(tmp_path / "a.msh"))
    meshes = stock, read(tmp_path / "a.msh", order).mesh
    values = [clamped_centre(mesh) for mesh in meshes]
    assert values[0] == pytest.approx(exact, rel=error)
    assert values[1] == pytest.approx(values[0], rel=1e-6)
