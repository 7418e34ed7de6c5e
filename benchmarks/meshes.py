"""The meshes of the benchmarks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

COMM = MPI.COMM_WORLD
BOXES = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}


def _jittered(n, size):
    grid = BOXES[n](MPI.COMM_SELF, *[size] * n).geometry
    rng, x = np.random.default_rng(0), grid.x[:, :n].copy()
    x += (abs(x - 0.5) < 0.5 - 1e-9) * rng.uniform(-0.18, 0.18, x.shape) / size
    return x, rng.permuted(rng.permutation(grid.dofmaps[0]), axis=1)


def _gmsh(shape, size):
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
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
    gmsh.model.mesh.generate(2)
    tags, x, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3) - 1
    gmsh.finalize()
    return x.reshape(-1, 3)[np.argsort(tags), :2], cells


def make(shape, n, size):
    """A mesh with cells of size about 1/size, and its clamped facets (None for all)."""
    if shape == "box":
        return BOXES[n](COMM, *[size] * n), None
    x, cells = np.zeros((0, n)), np.zeros((0, n + 1))
    if COMM.rank == 0:
        x, cells = (
            _jittered(n, size) if shape in ("irregular", "cantilever") else _gmsh(shape, size)
        )
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][n - 2], 1, shape=(n,))
    domain = mesh.create_mesh(COMM, cells.astype(np.int64), ufl.Mesh(element), x)
    if shape == "cantilever":
        return domain, mesh.locate_entities_boundary(domain, n - 1, lambda x: x[0] < 1e-9)
    return domain, None
