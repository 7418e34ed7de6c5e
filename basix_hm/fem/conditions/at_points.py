"""The DOFs that are values of the function itself, and supports at vertices."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_hm.elements import max_degree
from basix_hm.fem.conditions.on_facets import condition, own_space, parent_dofs
from basix_hm.fem.conditions.wall import marked_dofs
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis
from basix_hm.mesh.cells import Indices, cell_nodes
from basix_hm.mesh.points import agreed_points
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import summed_over_ranks, warn_once

# A point is at a vertex if it is within this part of the cell's size, which forgives a coordinate
# typed with seven digits or so, and is far below the error of the method.
_AT_VERTEX = 1e-5


def value_dofs(V: fem.FunctionSpace) -> Indices:
    """The DOFs that are values or means of u itself, and not of its derivatives.

    They are sorted, ghosts included, and numbered as by `locate_dofs_topological`: in blocks for
    a vector space, and in the whole space for a subspace.

    Raises:
        TypeError: If V is not a function space.
        ValueError: If it is not a Li-Wu space.

    Example:
        Morley's element has a value at each of the 25 vertices, and slopes on the edges.

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2))
        >>> len(basix_hm.value_dofs(V))
        25
    """
    values = [dof.order == 0 for dof in li_wu_basis(V, "value_dofs").dofs]
    dofs = cell_dofs(V, slice(None))[:, values] // V.dofmap.bs
    return np.flatnonzero(np.bincount(dofs.ravel())).astype(np.int32)


def _off_vertex(mesh: Mesh, point: NDArray[np.float64]) -> ValueError:
    n = mesh.topology.dim
    x = np.vstack([mesh.geometry.x[np.unique(cell_nodes(mesh))], np.full(3, np.inf)])[:, :n]
    distances = np.linalg.norm(x - point[:n], axis=1)
    _, nearest = mesh.comm.allreduce((distances.min(), x[distances.argmin()].tolist()), MPI.MIN)
    there, vertex = (", ".join(f"{c:.10g}" for c in p) for p in (point[:n], nearest))
    return ValueError(
        f"The point ({there}) is no vertex of the mesh; the nearest is ({vertex}). Move the "
        "support there, or make a mesh with a vertex at the point."
    )


def point_support(
    V: fem.FunctionSpace, points: ArrayLike, values: ArrayLike = 0.0
) -> fem.DirichletBC:
    """Prescribe u, but no derivative, at vertices of the mesh. Collective.

    Args:
        V: A Li-Wu space or subspace whose order m is a multiple of the dimension n, or is above n
            with a degree of 2m - n or more.
        points: Shape (count, n) or (count, 3): the same on all ranks, or empty on all but one.
        values: A number for each point or for all; for a vector space, also a vector.

    Raises:
        NotImplementedError: If the values at vertices are not among the element's DOFs.
        ValueError: If a point is not a vertex of the mesh, or is given twice.

    Example:
        A plate stands on its four corners.

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> legs = basix_hm.point_support(V, [(0, 0), (1, 0), (0, 1), (1, 1)])
        >>> problem = basix_hm.LinearProblem(a, v * ufl.dx, [legs])
        >>> uh = problem.solve()
        >>> print(problem.reaction(legs, each=True).round(4))
        [0.25 0.25 0.25 0.25]
    """
    basis, mesh = li_wu_basis(V, "point_support"), V.mesh
    at_vertices = [i for i, d in enumerate(basis.dofs) if len(d.entity) == 1 and d.order == 0]
    if not at_vertices:
        m, n = basis.m, basis.n
        remedy = "Support some facets instead."
        if m > n and 2 * m - n <= max_degree(m, n):
            remedy = f"Use degree={2 * m - n} or more, or support some facets instead."
        raise NotImplementedError(
            f"For m={m} in {n}D at degree {basis.subdegree} the values at vertices are no DOFs, as "
            f"they are where m is a multiple of the dimension. {remedy}"
        )
    W, blocks = own_space(V), V.ufl_element().block_size
    values = np.full(blocks, values) if np.isscalar(values) else values
    x, heights = agreed_points(mesh.comm, points, values, basis.n, blocks)
    if len(x) == 0:
        warn_once(mesh.comm, "The point support has no points.")
    if len(np.unique(x, axis=0)) < len(x):
        raise ValueError("point_support was given one point twice.")

    # Several vertices may lie at one point, as on a slit; all of them are supported.
    h, nodes = survey(mesh).h, cell_nodes(mesh)
    reach = _AT_VERTEX * h.max(initial=0)
    distances, nearest = KDTree(x).query(mesh.geometry.x, distance_upper_bound=reach)
    cells, corners = np.nonzero(distances[nodes] <= _AT_VERTEX * h[:, None])
    which = nearest[nodes[cells, corners]]
    found = mesh.comm.allreduce(np.bincount(which, minlength=len(x)))
    if not found.all():
        raise _off_vertex(mesh, x[found.argmin()])

    # The owner of a DOF may see it at another place, across a periodic seam, so ranks share this.
    dofs = cell_dofs(W, cells)[np.arange(len(cells)), np.take(at_vertices, corners)]
    numbers, counts = (fem.Function(W, dtype=np.float64).x for _ in range(2))
    numbers.array[dofs], counts.array[dofs] = which[:, None], 1
    mask = marked_dofs(W, dofs)
    held = np.flatnonzero(mask)
    point = (summed_over_ranks(numbers)[held] // summed_over_ranks(counts)[held]).astype(int)
    g = fem.Function(W)
    g.x.array[held] = heights[point, held % blocks]

    bc = condition(V, g, mask)
    # For each point and block the position of its DOF, if this rank owns it, for the reactions.
    bc.point_dofs = np.full((len(x), blocks), -1, np.int32)
    positions = parent_dofs(V, W)[held]
    owned = positions < V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    bc.point_dofs[point[owned], held[owned] % blocks] = positions[owned]
    return bc
