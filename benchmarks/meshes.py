"""The meshes of the benchmarks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

COMM = MPI.COMM_WORLD
BOXES = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}


def _jittered(n, size, seed=0):
    grid = BOXES[n](MPI.COMM_SELF, *[size] * n).geometry
    rng, x = np.random.default_rng(seed), grid.x[:, :n].copy()
    x += (abs(x - 0.5) < 0.5 - 1e-9) * rng.uniform(-0.18, 0.18, x.shape) / size
    return x, rng.permuted(rng.permutation(grid.dofmaps[0]), axis=1)


def _by_gmsh(draw):
    """The points and triangles of the shape that `draw(gmsh)` makes."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    draw(gmsh)
    gmsh.model.mesh.generate(2)
    tags, x, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3) - 1
    gmsh.finalize()
    return x.reshape(-1, 3)[np.argsort(tags), :2], cells


def from_arrays(x, cells):
    n = x.shape[1]
    element = basix.ufl.element("P", ["interval", "triangle", "tetrahedron"][n - 1], 1, shape=(n,))
    return mesh.create_mesh(COMM, cells.astype(np.int64), ufl.Mesh(element), x)


def _cut_square(shape, size):
    def draw(gmsh):
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        occ, field = gmsh.model.occ, gmsh.model.mesh.field
        holes = [(0.3, 0.3, 0.12), (0.7, 0.35, 0.07), (0.55, 0.72, 0.15)]
        plate = occ.addRectangle(0, 0, 0, 1, 1)
        if shape == "holes":
            tools = [(2, occ.addDisk(x, y, 0, r, r)) for x, y, r in holes]
        else:
            tools = [(2, occ.addRectangle(0.5, 0, 0, 0.5, 0.5))]
        occ.cut([(2, plate)], tools)
        occ.synchronize()
        wanted = "(0.018 + 3 * Sqrt((x - 0.5)^2 + (y - 0.5)^2))" if shape == "graded" else "1"
        field.setString(field.add("MathEval", 1), "F", f"{wanted} / {size}")
        field.setAsBackgroundMesh(1)

    return _by_gmsh(draw)


def make(shape, n, size):
    """A mesh with cells of size about 1/size, and its clamped facets (None for all)."""
    if shape == "box":
        return BOXES[n](COMM, *[size] * n), None
    x, cells = np.zeros((0, n)), np.zeros((0, n + 1))
    if COMM.rank == 0:
        is_jittered = shape in ("irregular", "cantilever")
        x, cells = _jittered(n, size) if is_jittered else _cut_square(shape, size)
    domain = from_arrays(x, cells)
    if shape == "cantilever":
        return domain, mesh.locate_entities_boundary(domain, n - 1, lambda x: x[0] < 1e-9)
    return domain, None


def start(shape, n, size, seed=0):
    """A coarse mesh on one rank: "box", "irregular", "crossed", "gmsh", "corner" or "gmsh corner".

    The last two are the L-shape in (-1, 1)^2 without its lower right quarter.
    """
    if shape == "crossed":
        return mesh.create_unit_square(COMM, size, size, diagonal=mesh.DiagonalType.crossed)
    if shape == "corner":
        square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], [2 * size] * 2)
        left = mesh.locate_entities(square, 2, lambda x: x[0] < 1e-12)
        top = mesh.locate_entities(square, 2, lambda x: x[1] > -1e-12)
        return mesh.create_submesh(square, 2, np.union1d(left, top))[0]
    if shape == "gmsh corner":
        return polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)], size)
    if shape == "gmsh":
        return polygon([(0, 0), (1, 0), (1, 1), (0, 1)], size)
    if shape == "irregular":
        return from_arrays(*_jittered(n, size, seed))
    return make(shape, n, size)[0]


def polygon(corners, size):
    """Gmsh's mesh of a polygon, with cells of size about 1/size."""

    def draw(gmsh):
        geo = gmsh.model.geo
        points = [geo.addPoint(x, y, 0, 1 / size) for x, y in corners]
        lines = [geo.addLine(p, q) for p, q in zip(points, np.roll(points, -1), strict=True)]
        geo.addPlaneSurface([geo.addCurveLoop(lines)])
        geo.synchronize()

    return from_arrays(*_by_gmsh(draw))


def annulus(hole, size):
    """Gmsh's mesh of the unit disc less a hole of that radius, and the map onto their circles."""

    def draw(gmsh):
        occ = gmsh.model.occ
        disc = occ.addDisk(0, 0, 0, 1, 1)
        if hole:
            occ.cut([(2, disc)], [(2, occ.addDisk(0, 0, 0, hole, hole))])
        occ.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1 / size)

    def snap(x):
        r = np.linalg.norm(x, axis=0)
        return x * np.where(r > (1 + hole) / 2, 1, hole) / r

    return from_arrays(*_by_gmsh(draw)), snap
