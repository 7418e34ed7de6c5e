"""Point loads."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.la.petsc import create_vector
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from basix_hm.fem.cells import cell_dofs, chunks, li_wu_basis
from basix_hm.fem.collective import on_all_ranks
from basix_hm.fem.evaluation import owned_cells_at, values_at


def _checked(
    points: ArrayLike, values: ArrayLike, n: int, blocks: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    x, loads = np.asarray(points, dtype=np.float64), np.asarray(values)
    if x.size == 0:
        return np.zeros((0, 3)), np.zeros((0, blocks))
    x = x.reshape(-1, 1) if n == 1 and x.ndim < 2 else np.atleast_2d(x)
    if x.ndim != 2 or not n <= x.shape[1] <= 3 or x[:, n:].any():
        raise ValueError(f"points must have shape (count, {n}), or (count, 3) padded with zeros.")
    if loads.size not in (blocks, len(x) * blocks):
        raise ValueError(f"values must hold {blocks} number(s), for each point or for all.")
    if not (np.isfinite(x).all() and np.isfinite(loads).all()):
        raise ValueError("points and values must be finite.")
    loads = loads.astype(PETSc.ScalarType, casting="same_kind").reshape(-1, blocks)
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), np.broadcast_to(loads, (len(x), blocks))


def _agreed(
    comm: MPI.Comm, data: tuple[NDArray[Any], NDArray[Any]]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The points and values that all ranks, or some while the rest are silent, have given."""
    root = comm.allreduce(comm.rank if len(data[0]) else comm.size - 1, MPI.MIN)
    agreed = comm.bcast(data, root)
    with on_all_ranks(comm):
        if len(data[0]) and not all(map(np.array_equal, data, agreed)):
            raise ValueError("Give all ranks the same points and values, or only one rank any.")
    return agreed


def point_load(V: Any, points: ArrayLike, values: ArrayLike) -> PETSc.Vec:
    """The assembled vector of v -> sum of values[i] * v(points[i]). Collective.

    A point on several cells gives each an equal share, whatever the partition.

    Args:
        V: A Li-Wu space. For a subspace, the vector is one of the whole space.
        points: Shape (count, n) or (count, 3): the same on all ranks, or empty on all but one.
        values: A number for each point or for all; for a vector space, a vector.

    Returns:
        A ghosted PETSc vector, for `LinearProblem(..., load=)` or to add to a right-hand side.
    """
    basis, mesh = li_wu_basis(V, "point_load"), V.mesh
    with on_all_ranks(mesh.comm):
        given = _checked(points, values, basis.n, V.ufl_element().block_size)
    x, loads = _agreed(mesh.comm, given)
    which, cells = owned_cells_at(mesh, x)
    shares = mesh.comm.allreduce(np.bincount(which, minlength=len(x)))
    if not shares.all():
        raise ValueError(f"The point {x[shares.argmin(), : basis.n].tolist()} is outside the mesh.")

    shared = (loads / shares[:, None])[which]
    b = create_vector([(V.dofmap.index_map, V.dofmap.index_map_bs)])
    with b.localForm() as local:
        local.set(0)
        for part in chunks(len(cells), 2048):
            phi = values_at(basis, mesh, x[which[part]], cells[part])
            np.add.at(local.array_w, cell_dofs(V, cells[part]), phi[..., None] * shared[part, None])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b
