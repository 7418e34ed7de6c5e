"""Meshes and measurements that many tests share."""

import re
import warnings
from contextlib import contextmanager
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import basix_hm
from basix_hm.mesh.partitioning import partitioner

COMM = MPI.COMM_WORLD
CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def make_mesh(points, cells, comm=COMM, ghost_mode=mesh.GhostMode.shared_facet):
    """A distributed mesh from arrays that every rank holds."""
    points, cells = np.asarray(points, float), np.asarray(cells, np.int64)
    n = cells.shape[1] - 1
    domain = ufl.Mesh(basix.ufl.element("P", CELLS[n], 1, shape=(points.shape[1],)))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(comm, cells, domain, points, partitioner(ghost_mode))


def box(n, size, comm=COMM):
    """DOLFINx's own mesh of the unit box."""
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}
    return create[n](comm, *[size] * n)


def irregular_arrays(n, size, seed=0, jitter=0.18):
    """The unit box with moved vertices, and vertices and cells in random order."""
    rng = np.random.default_rng(seed)
    uniform = box(n, size, MPI.COMM_SELF)
    points = uniform.geometry.x[:, :n].copy()
    inside = (points > 1e-9) & (points < 1 - 1e-9)
    points += inside * rng.uniform(-jitter, jitter, points.shape) / size
    numbers = rng.permutation(len(points))
    cells = rng.permuted(rng.permutation(numbers[uniform.geometry.dofmaps[0]]), axis=1)
    return points[np.argsort(numbers)], cells


def irregular(n, size, seed=0, **kwargs):
    return make_mesh(*irregular_arrays(n, size, seed), **kwargs)


def elevated(msh, degree, variant=basix.LagrangeVariant.equispaced):
    """The same straight cells, with a geometry of higher degree."""
    cmap = fem.coordinate_element(msh.topology.cell_type, degree, variant)
    return fem.interpolate_geometry(msh, cmap)


def warped(n, size, degree, comm=COMM, **kwargs):
    """An irregular box under a smooth map, so that all of its cells and facets are curved."""
    msh = elevated(irregular(n, size, comm=comm), degree, **kwargs)
    x = msh.geometry.x[:, :n]
    x += 0.12 * np.sin(2.5 * np.roll(x, 1, axis=1) + x + np.arange(n))
    return msh


def round_arrays(n, size, seed=0):
    """The unit disc or ball with `size` cells along a radius, irregular and shuffled."""
    rng, octant = np.random.default_rng(seed), box(n, size, MPI.COMM_SELF)
    signs = np.array(list(product((-1, 1), repeat=n)))[:, None, None]
    corners = np.rint(size * signs * cell_geometry(octant)).astype(int)
    points, cells = np.unique(corners.reshape(-1, n), axis=0, return_inverse=True)
    radii = abs(points).max(axis=1, keepdims=True) / size
    points = points + rng.uniform(-0.1, 0.1, points.shape)
    points *= radii / np.linalg.norm(points, axis=1, keepdims=True)
    numbers = rng.permutation(len(points))
    cells = rng.permuted(rng.permutation(numbers[cells.reshape(-1, n + 1)]), axis=1)
    return points[np.argsort(numbers)], cells


def onto_sphere(x):
    return x / np.linalg.norm(x, axis=0)


def _round(n, size, degree, **kwargs):
    msh = make_mesh(*round_arrays(n, size), **kwargs)
    if degree == 1:
        return msh
    msh = elevated(msh, degree)
    wall = mesh.locate_entities_boundary(msh, n - 1, lambda x: x[0] < 2)
    moved = la.vector(msh.geometry.index_map())
    moved.array[mesh.entities_to_geometry(msh, n - 1, wall)] = 1
    moved.scatter_reverse(la.InsertMode.add)
    moved.scatter_forward()
    msh.geometry.x[moved.array > 0] = onto_sphere(msh.geometry.x[moved.array > 0].T).T
    return msh


def disc(size, degree, **kwargs):
    """The unit disc, with 8 size^2 triangles and a geometry of this degree."""
    return _round(2, size, degree, **kwargs)


def ball(size, degree, **kwargs):
    """The unit ball, with 48 size^3 tetrahedra and a geometry of this degree."""
    return _round(3, size, degree, **kwargs)


def space(msh, m, **kwargs):
    return fem.functionspace(msh, basix_hm.element(msh.basix_cell(), m, **kwargs))


def integrate(form, **kwargs):
    compiled = fem.form(form, **kwargs)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def paired(form, v, u=None, **options):
    """v . (A u) or v . b, from the assembled matrix or vector."""
    compiled = fem.form(form, **options)
    if u is None:
        b = petsc.assemble_vector(compiled)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    else:
        A = petsc.assemble_matrix(compiled)
        A.assemble()
        b = A.createVecLeft()
        A.mult(u.x.petsc_vec, b)
    return b.dot(v.x.petsc_vec)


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


def cell_geometry(msh):
    """The vertices of the local cells: (cells, n + 1, n)."""
    n = msh.topology.dim
    return msh.geometry.x[msh.geometry.dofmaps[0][:, : n + 1]][..., :n]


def random_function(V, seed=0):
    u = fem.Function(V)
    rng = np.random.default_rng([seed, V.mesh.comm.rank])
    u.x.array[:] = rng.uniform(-1, 1, len(u.x.array))
    if np.iscomplexobj(u.x.array):
        u.x.array[:] += 1j * rng.uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    return u


def stock_twin(u):
    """A scalar Li-Wu function in stock DG, made with NumPy alone: no kernel of ours runs."""
    V = u.function_space
    basis = V.ufl_element().nodal_basis
    element = basix_hm.ReferenceElement(
        basis.m, basis.n, basis.key.vertex, subdegree=basis.subdegree
    )
    twin = fem.Function(fem.functionspace(V.mesh, ("DG", element.degree)))
    W = twin.function_space
    table = element.tabulate(0, W.element.interpolation_points, cell_geometry(V.mesh))[:, 0]
    twin.x.array[W.dofmap.list] = np.einsum("cpj,cj->cp", table, u.x.array[V.dofmap.list])
    return twin


def solve(V, m, f, bcs=None, **kwargs):
    bcs = [basix_hm.clamped(V)] if bcs is None else bcs
    L = None if f is None else load(V, f)
    return basix_hm.LinearProblem(laplacian(V, m), L, bcs, **kwargs).solve()


def value_at(u, point):
    """The mean of u over the cells at a point, by stock collision tests and `eval`."""
    msh = u.function_space.mesh
    x = np.pad(np.array([point], float), ((0, 0), (0, 3 - len(point))))
    # Each cell goes in twice, as DOLFINx may crash on a tree of one. The mean stays the same.
    twice = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32).repeat(2)
    tree = geometry.bb_tree(msh, msh.topology.dim, entities=twice, padding=1e-10)
    cells = geometry.compute_colliding_cells(
        msh, geometry.compute_collisions_points(tree, x), x
    ).array
    values = u.eval(np.repeat(x, len(cells), axis=0), cells)
    return msh.comm.allreduce(values.sum()) / msh.comm.allreduce(len(cells))


def bent(n, size):
    """An irregular mesh whose cells do not get worse as `size` grows: a bent, shuffled grid."""
    points, cells = irregular_arrays(n, size, jitter=0.05)
    bend = np.prod(np.sin(np.pi * points), axis=1, keepdims=True)
    return make_mesh(points + 0.08 * bend * [1, -0.7, 0.5][:n], cells)


@contextmanager
def warned(pattern):
    """The block gives one AccuracyWarning over all ranks, which matches; for None, no warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    found = COMM.allreduce([(w.category, str(w.message)) for w in caught])
    assert [kind for kind, _ in found] == [basix_hm.AccuracyWarning] * bool(pattern), found
    assert not pattern or re.search(pattern, found[0][1]), found


def documented_normals(vertices):
    """The rule of docs/element.md."""
    a = np.array(sorted(map(tuple, vertices)))
    n = a.shape[1]
    if len(a) == 1:
        return np.eye(n)
    if len(a) == 3:
        normal = np.cross(a[1] - a[0], a[2] - a[0])
        return [normal / np.linalg.norm(normal)]
    t = (a[1] - a[0]) / np.linalg.norm(a[1] - a[0])
    if n == 2:
        return [np.array([-t[1], t[0]])]
    w = t + [1, 0, 0]
    return (np.eye(3) - np.outer(w, w) / w[0])[1:]
