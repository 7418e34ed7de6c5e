"""Smooth derivatives of a Li-Wu function.

Most derivatives are good as they are, and are only averaged. In 1D they are corrected first. Only
the orders m and m + 1 of the paper's element in 2D and 3D need fits. Nothing is averaged or fitted
across a crease.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from basix_hm.accuracy.jumps import differences, jump_sizes, traces
from basix_hm.accuracy.recovery import beams, creases
from basix_hm.accuracy.recovery.fitting import fitted
from basix_hm.elements import lattice
from basix_hm.fem.derivatives import (
    check_function,
    derivatives_everywhere,
    derivatives_in,
    highest_order,
)
from basix_hm.fem.dofmaps import CellAverage
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_indices, chunks, geometry_degree
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.reference.key import checked_integer
from basix_hm.reference.multiindex import of_order


class Recovered(NamedTuple):
    """Recovered derivatives, as a polynomial in each owned cell.

    Attributes:
        element: A Lagrange element.
        values: Those at its nodes, with shape (cells, nodes, derivatives, components).
        cuts: The facets where they may jump, as a mask (cells, facets).
    """

    element: basix.finite_element.FiniteElement
    values: NDArray[Any]
    cuts: NDArray[np.bool_]


def recover(
    uh: fem.Function, k: int, *, materials: MeshTags | None = None, facets: ArrayLike | None = None
) -> fem.Function:
    """The tensor of the derivatives of order k, as a Lagrange function. Collective.

    It is continuous, except along inner supports and steps in the stiffness, which are found from
    `uh`. If there are any, it is stored in a discontinuous space. For the paper's element in 2D
    and 3D it is linear, and converges at second order for k <= m, also at the boundary.

    Args:
        uh: A Li-Wu function, or such a part of a mixed one.
        k: The order: at most the element's degree, or m + 1.
        materials: Cell tags. Nothing is smoothed between cells with different tags, and the
            space is always discontinuous.
        facets: More facets that nothing is smoothed across, such as those under a line load.

    Returns:
        A function of the shape of `uh`, followed by k axes of length n.

    Raises:
        TypeError: If `uh` is not a function of a Li-Wu space, `materials` are not cell tags, or
            `facets` are not indices.
        ValueError: If k is too high, or `materials` or `facets` belong to another mesh.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V)]).solve()
        >>> hessian = basix_hm.recover(uh, 2)
        >>> hessian.ufl_shape
        (2, 2)
    """
    n, mesh = check_function(uh, "recover").n, uh.function_space.mesh
    element, values, cuts = recovered_in_cells(uh, k, materials, facets, cell_indices(mesh))
    entries = [of_order(n, k).index(tuple(map(i.count, range(n)))) for i in np.ndindex(k * (n,))]
    family = "DG" if anywhere(mesh.comm, cuts.any()) or materials is not None else "Lagrange"
    W = fem.functionspace(mesh, (family, element.degree, uh.ufl_shape + k * (n,)))
    name = "u" if uh.name == "f" else uh.name
    result = fem.Function(W, name=f"recovered_D{k}_{name}", dtype=uh.dtype)
    average = CellAverage(result, cell_indices(mesh))
    for part in chunks(len(values), SMALL_CHUNK):
        average.add(part, values[part, :, entries].mT.reshape(-1, element.dim, W.value_size))
    positions, means = average.means()
    result.x.array[positions] = means
    return result


def recovered_in_cells(
    uh: fem.Function, k: int, materials: MeshTags | None, facets: ArrayLike | None, wanted: Indices
) -> Recovered:
    """The recovered derivatives of order k, which are right in the wanted cells. Collective."""
    basis, mesh = check_function(uh, "recover"), uh.function_space.mesh
    m, highest = basis.m, max(highest_order(basis), basis.m + 1)
    k = checked_integer("The order of a recovered derivative", k, 0, highest)
    cuts = creases.between_materials(mesh, materials) | creases.listed(mesh, facets)
    if basis.n == 1:
        element = _lagrange(mesh, basis.degree + 1 - k)
        errors = beams.correction(uh, k, element.points, cuts | creases.on_supports(uh))
        values = derivatives_everywhere(uh, k, element.points) + errors
        if k >= m:
            cuts |= beams.with_real_jumps(mesh, values, errors)
    elif basis.key.is_lowest and k >= m:
        jumps = jump_sizes(uh, m)
        cuts |= creases.on_supports(uh) | creases.with_real_jumps(mesh, jumps, creases.CERTAIN)
        element, values = _lagrange(mesh, 1), fitted(uh, k, cuts, wanted)
    else:
        element = _lagrange(mesh, 1 if basis.key.is_lowest else _degree(uh, k))
        values = derivatives_everywhere(uh, k, element.points)
        if k >= m:
            cuts |= creases.on_supports(uh)
            # A step in the stiffness shows best at order m.
            for order in sorted({m, k}):
                jumps = jump_sizes(uh, order)
                cuts |= creases.with_real_jumps(mesh, jumps, creases.CERTAIN_AT_HIGHER_DEGREE)
    return Recovered(element, _averaged(mesh, element, values, cuts), cuts)


def _degree(uh: fem.Function, k: int) -> int:
    """That of a Lagrange function that holds the derivatives of order k. Collective.

    On a curved cell its polynomials are mapped, and those of uh are not. If the map is as smooth as
    `curved_mesh` makes it, that costs less than the derivatives jump. Otherwise it takes the degree
    that they have in the reference cell, to first order in the bulge.
    """
    basis, mesh = check_function(uh, "recover"), uh.function_space.mesh
    if geometry_degree(mesh) == 1:
        return basis.degree - k
    cells, element = cell_indices(mesh), _lagrange(mesh, basis.degree - k)
    cells, X = cells[survey(mesh).is_curved[cells]], lattice(basis.n, element.degree + 1)
    values = derivatives_in(uh, k, cells, np.vstack([element.points, X])[None])
    between = np.einsum(
        "xp,cp...->cx...", element.tabulate(0, X)[0, ..., 0], values[:, : element.dim]
    )
    loss = abs(between - values[:, element.dim :]).max(initial=0)
    jump = np.linalg.norm(differences(mesh, traces(uh, k))[cells], axis=2).max(initial=0)
    is_too_low = bool(mesh.comm.allreduce(loss, MPI.MAX) > mesh.comm.allreduce(jump, MPI.MAX))
    return element.degree + is_too_low * (geometry_degree(mesh) - 1)


def _lagrange(mesh: Mesh, degree: int) -> basix.finite_element.FiniteElement:
    return basix.ufl.element("Lagrange", mesh.basix_cell(), max(degree, 1)).basix_element


def _averaged(
    mesh: Mesh,
    element: basix.finite_element.FiniteElement,
    values: NDArray[Any],
    cuts: NDArray[np.bool_],
) -> NDArray[Any]:
    """The means of the values at each node. The nodes of a cut keep theirs."""
    dofmap = fem.functionspace(mesh, ("Lagrange", element.degree)).dofmap
    nodes = dofmap.list[: len(values)]

    def sums(rows: NDArray[Any]) -> NDArray[Any]:
        vector = la.vector(dofmap.index_map, int(np.prod(rows.shape[2:])), values.dtype)
        np.add.at(vector.array.reshape(-1, *rows.shape[2:]), nodes, rows)
        return summed_over_ranks(vector).reshape(-1, *rows.shape[2:])[nodes]

    has_node = [np.isin(range(element.dim), dofs) for dofs in element.entity_closure_dofs[-2]]
    on_cut, counts = sums(cuts @ np.array(has_node)), sums(np.ones(nodes.shape))
    return np.where(on_cut[..., None, None], values, sums(values) / counts[..., None, None])
