"""Meshes and measurements that many tests share."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import basix_hm

COMM = MPI.COMM_WORLD
CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def make_mesh(points, cells, comm=COMM, ghost_mode=mesh.GhostMode.shared_facet):
    """A distributed mesh from arrays that every rank holds."""
    points, cells = np.asarray(points, float), np.asarray(cells, np.int64)
    n = cells.shape[1] - 1
    domain = ufl.Mesh(basix.ufl.element("P", CELLS[n], 1, shape=(points.shape[1],)))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(
        comm, cells, domain, points, mesh.create_cell_partitioner(ghost_mode, 2)
    )


def box(n, size, comm=COMM):
    """DOLFINx's own mesh of the unit box."""
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}
    return create[n](comm, *[size] * n)


def irregular_arrays(n, size, seed=0):
    """The unit box with moved vertices, and vertices and cells in random order."""
    rng = np.random.default_rng(seed)
    uniform = box(n, size, MPI.COMM_SELF)
    points = uniform.geometry.x[:, :n].copy()
    inside = (points > 1e-9) & (points < 1 - 1e-9)
    points += inside * rng.uniform(-0.18, 0.18, points.shape) / size
    numbers = rng.permutation(len(points))
    cells = rng.permuted(rng.permutation(numbers[uniform.geometry.dofmaps[0]]), axis=1)
    return points[np.argsort(numbers)], cells


def irregular(n, size, seed=0, **kwargs):
    return make_mesh(*irregular_arrays(n, size, seed), **kwargs)


def space(msh, m, **kwargs):
    return fem.functionspace(msh, basix_hm.element(msh.basix_cell(), m, **kwargs))


def integrate(form, **kwargs):
    compiled = fem.form(form, **kwargs)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def largest(values, comm=COMM):
    return comm.allreduce(np.max(abs(values), initial=0.0), MPI.MAX)


def polynomial(x, degree, n):
    """A polynomial with all terms of its degree, for UFL coordinates or arrays alike."""
    first = 0.3 + sum(c * x[i] for i, c in enumerate([0.9, -0.7, 0.5][:n]))
    second = -0.6 + sum(c * x[i] for i, c in enumerate([0.4, 0.8, -0.3][:n]))
    return first**degree + 0.5 * second**degree + 0.25


def interpolated(V, g):
    u = fem.Function(V)
    u.interpolate(g)
    return u


def laplacian(V, m):
    """The bilinear form of the m-Laplacian."""
    return basix_hm.inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), m) * ufl.dx


def load(V, f, **kwargs):
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx(**kwargs)


def side(msh, axis, value):
    """The boundary facets in a coordinate plane."""
    n = msh.topology.dim
    return mesh.locate_entities_boundary(msh, n - 1, lambda x: np.isclose(x[axis], value))
