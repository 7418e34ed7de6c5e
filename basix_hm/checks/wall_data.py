"""Whether the normal derivatives that a wall prescribes vary along it.

They are read from the solution, which has the data's traces and gives them a scale.
"""

from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from basix_hm.fem.conditions.tensors import FLAT_ANGLE, facet_normals
from basix_hm.fem.conditions.wall import Wall, barycentric_gradients
from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.geometry.curved_dofs import stored_normals
from basix_hm.mesh.cells import cell_entities, cell_geometry, cell_indices
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.multiindex import multinomial, of_order

# Data varies if, at its rate of change, it would change by this part of the solution's size across
# the domain. The error from the missing term is about as large.
_VARYING = 1e-3


def _traces(wall: Wall, rows: NDArray[np.intp], dofs: NDArray[Any], order: int) -> NDArray[Any]:
    """Means (facets, samples, components) of a derivative along the facets' stored normals."""
    n, local = wall.basis.n, wall.local[rows]
    groups = [group for group in wall.basis.groups if group.order == order]
    # Those on the lowest sub-simplices are the furthest apart.
    d = len(groups[0].entity) - 1
    numbers = np.array([group.dofs for group in groups if len(group.entity) == d + 1])
    inside = [[{*E} <= {*F} for E in sub_simplices(n, d)] for F in sub_simplices(n, n - 1)]
    facets, sites = np.nonzero(np.array(inside)[local])
    cells, powers = cell_geometry(wall.W.mesh, wall.cells[rows][facets]), of_order(n - d, order)
    normals = facet_normals(cells, local[facets], d, sites)
    factors = (normals[:, None] ** powers).prod(axis=2) * [*map(multinomial, powers)]
    tensors = dofs[facets[:, None], numbers[sites]].reshape(len(facets), len(powers), -1)
    return np.einsum("fa,fas->fs", factors, tensors).reshape(len(rows), -1, dofs.shape[2])


def data_varies(
    wall: Wall, facets: NDArray[np.bool_], u: fem.Function, component: tuple[int, ...]
) -> bool:
    """Whether it does so in a component of u, on those local facets of the wall. Collective."""
    mesh, n, measures = wall.W.mesh, wall.basis.n, survey(wall.W.mesh)
    V = reduce(fem.FunctionSpace.sub, component, u.function_space)
    values = u.x.array[cell_dofs(V, slice(None))[:, [dof.order == 0 for dof in wall.basis.dofs]]]
    size = mesh.comm.allreduce(abs(values).max(initial=0.0), MPI.MAX)
    extent = (measures.upper - measures.lower).max()

    rows = np.flatnonzero(facets[wall.facets()] & (wall.cells < len(cell_indices(mesh))))
    cells, local, each = wall.cells[rows], wall.local[rows], np.arange(len(rows))
    vertices, corners = cell_geometry(mesh, cells).vertices, np.array(sub_simplices(n, n - 1))
    outward = -barycentric_gradients(vertices)[each, local]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    signs = np.vecdot(
        outward, stored_normals(vertices[each[:, None], corners[local]])[:, 0]
    ).round()
    inside = np.array([[{*R} <= {*F} for R in sub_simplices(n, n - 2)] for F in corners])
    ridges = cell_entities(mesh, n - 2)[cells][inside[local]].reshape(-1, n)

    def at_ridges(terms: NDArray[Any]) -> NDArray[Any]:
        """For the ridges of each facet, the mean of two facets' terms (facets, size)."""
        sums = la.vector(mesh.topology.index_map(n - 2), terms.shape[1], terms.dtype)
        np.add.at(sums.array.reshape(-1, terms.shape[1]), ridges, terms[:, None] / 2)
        return summed_over_ranks(sums).reshape(-1, terms.shape[1])[ridges]

    goes_on = np.linalg.norm(at_ridges(outward) - outward[:, None], axis=2) < FLAT_ANGLE
    dofs = u.x.array[cell_dofs(V, cells)]
    for order in sorted(wall.orders):
        traces = _traces(wall, rows, dofs, order) if len(rows) else dofs
        traces = traces * signs[:, None, None] ** order
        means = traces.mean(axis=1)
        steps = goes_on[..., None] * (at_ridges(means) - means[:, None])
        changes = abs(np.hstack([traces - means[:, None], steps])).max(axis=(1, 2))
        rates = 2 * changes / measures.h[cells]
        if anywhere(mesh.comm, (rates * extent ** (order + 1) > _VARYING * size).any()):
            return True
    return False
