"""The basis functions at points: as a load vector, or as the rows of a matrix."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.la.petsc import create_vector
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from basix_hm.elements import blocks_of_components
from basix_hm.fem.derivatives import highest_order
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis, owned_size, unknowns_of
from basix_hm.geometry.curved_dofs import to_reference
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_geometry, chunks
from basix_hm.mesh.locating import located
from basix_hm.mesh.points import agreed_points, checked_derivative
from basix_hm.parallel.collective import on_all_ranks
from basix_hm.reference.multiindex import MultiIndex, of_order
from basix_hm.reference.transformation import chain_rule


def _basis_at(
    V: fem.FunctionSpace, x: NDArray[np.float64], alpha: MultiIndex
) -> tuple[NDArray[np.intp], Indices, NDArray[np.float64]]:
    """The share of each owned cell in a derivative at the points x (count, 3). Collective.

    Returns:
        For each pair of a point and a cell: the point's number, the cell's `cell_dofs`, and the
        derivative of its basis functions, divided by the number of cells at the point.
    """
    basis, mesh, order = li_wu_basis(V), V.mesh, sum(alpha)
    found = located(mesh, x)
    shares = mesh.comm.allreduce(np.bincount(found.points, minlength=len(x)))
    if not shares.all():
        raise ValueError(f"The point {x[shares.argmin(), : basis.n].tolist()} is outside the mesh.")

    # With the points of a cell together, its basis is found only once.
    by_cell = np.argsort(found.cells, kind="stable")
    which, cells, X = found.points[by_cell], found.cells[by_cell], found.X[by_cell]
    values, row = np.empty((len(cells), basis.dim)), of_order(basis.n, order).index(alpha)
    for part in chunks(len(cells), SMALL_CHUNK):
        distinct, place = np.unique(cells[part], return_inverse=True)
        geometry = cell_geometry(mesh, distinct)
        Y = geometry[place].straight_coordinates(X[part, None])[:, 0]
        chain = chain_rule(geometry.vertices, order)[place, row]
        table = np.einsum("pd,dpi->pi", chain, basis.tabulate(order, Y))
        values[part] = (table[:, None] @ to_reference(basis, geometry)[place])[:, 0]
    return which, cell_dofs(V, cells), values / shares[which, None]


def point_load(V: fem.FunctionSpace, points: ArrayLike, values: ArrayLike) -> PETSc.Vec:
    """Assemble the load vector of point forces: v -> sum of values[i] * v(points[i]). Collective.

    The points need not be vertices of the mesh. Li-Wu functions may jump between cells, so a point
    that lies on several cells gives each an equal share of its force, whatever the partition.

    Args:
        V: A scalar or vector Li-Wu space. A subspace gives a vector of the whole space.
        points: An array of shape (count, n) or (count, 3), where n is the dimension. Give the same
            points on all ranks, or give them on one rank and none on the others.
        values: The force at each point, or one force for all. A vector space needs vectors.

    Returns:
        A ghosted PETSc vector. Pass it to a problem as `load=`, or add it to a right-hand side.

    Raises:
        TypeError: If V is not a function space, or the values are complex and PETSc is real.
        ValueError: If V is not a Li-Wu space, a point is outside the mesh, or the points or values
            have the wrong shape, are not finite or differ between the ranks.

    Example:
        A clamped square plate with a unit force at its centre:

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> load = basix_hm.point_load(V, [(0.5, 0.5)], 1.0)
        >>> uh = basix_hm.LinearProblem(a, bcs=[basix_hm.clamped(V)], load=load).solve()
        >>> print(basix_hm.evaluate(uh, [(0.5, 0.5)]).round(4))
        [0.0056]
    """
    basis, mesh = li_wu_basis(V, "point_load"), V.mesh
    x, loads = agreed_points(mesh.comm, points, values, basis.n, V.ufl_element().block_size)
    which, dofs, phi = _basis_at(V, x, (0,) * basis.n)
    b = create_vector([(V.dofmap.index_map, V.dofmap.index_map_bs)])
    with b.localForm() as local:
        local.set(0)
        np.add.at(local.array_w, dofs, phi[..., None] * loads[which, None])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


def point_matrix(
    V: fem.FunctionSpace, points: ArrayLike, derivative: Sequence[int] | None = None
) -> PETSc.Mat:
    """The matrix P that takes the DOFs of a function to its values at points. Collective.

    Springs of stiffness k at the points have the matrix k P^T P, which a problem takes as
    `matrix=`. So has the misfit of a function to data. A point on several cells gets the mean of
    their values, as in `evaluate`.

    Args:
        V: A scalar or vector Li-Wu space. A subspace gives the columns of the whole space.
        points: An array of shape (count, n) or (count, 3), where n is the dimension. Give the same
            points on all ranks, or give them on one rank and none on the others.
        derivative: How often to differentiate along each axis, such as (1, 0) for a slope.

    Returns:
        A PETSc matrix with a row for each point and component, in the order of
        `evaluate(u, points).ravel()`. The ranks share the points evenly; see its `owner_range`.

    Raises:
        TypeError: If V is not a function space.
        ValueError: If V is not a Li-Wu space, the order of the derivative is above its degree, a
            point is outside the mesh, or the points have the wrong shape, are not finite or differ
            between the ranks.

    Example:
        A free plate under a unit load, on springs of stiffness 100 at its corners:

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = basix_hm.inner_grad(u, v, 2) * ufl.dx, v * ufl.dx
        >>> P = basix_hm.point_matrix(V, [(0, 0), (1, 0), (0, 1), (1, 1)])
        >>> uh = basix_hm.LinearProblem(a, L, matrix=100 * P.transposeMatMult(P)).solve()
        >>> print(basix_hm.evaluate(uh, [(0, 0)]).round(6))
        [0.0025]
    """
    basis, comm = li_wu_basis(V, "point_matrix"), V.mesh.comm
    with on_all_ranks(comm):
        alpha = checked_derivative(derivative, basis.n)
        if sum(alpha) > highest_order(basis):
            raise ValueError(
                f"Derivatives of order {sum(alpha)} of an element of degree "
                f"{highest_order(basis)} do not converge. Use a higher degree."
            )
    x = agreed_points(comm, points, 0, basis.n, 1)[0]
    which, dofs, phi = _basis_at(V, x, alpha)

    index_map, blocks = V.dofmap.index_map, blocks_of_components(V.ufl_element())
    local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    columns = unknowns_of(index_map.local_to_global(local), V.dofmap.index_map_bs)[
        dofs[..., blocks]
    ]
    rows = which[:, None, None] * len(blocks) + np.arange(len(blocks))
    rows, columns, values = np.broadcast_arrays(rows, columns, phi[..., None])
    P = PETSc.Mat().create(comm)
    P.setSizes(((None, len(x) * len(blocks)), (owned_size(V), None)), (len(blocks), 1))
    P.setType("aij")
    P.setPreallocationCOO(*(array.astype(PETSc.IntType).ravel() for array in (rows, columns)))
    P.setValuesCOO(values.astype(PETSc.ScalarType).ravel())
    # The copy lets go of the list of entries, which is larger than the matrix.
    return P.copy()
