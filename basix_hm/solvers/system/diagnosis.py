"""Foresee and explain failures: cells that are too thin, or a field that nothing holds."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.checks.cell_shapes import stretch
from basix_hm.fem.dofmaps import owned_size
from basix_hm.mesh.cells import cell_indices, cell_vertices, chunks, diameters
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere
from basix_hm.solvers.components import field_numbers
from basix_hm.solvers.errors import ConvergenceError, NoEnergyError, UnsolvableError
from basix_hm.solvers.system.crossings import highest_m
from basix_hm.solvers.system.precision import derivatives_at_risk, matrix_loss
from basix_hm.solvers.system.vectors import owned

# A cell is thin if its least height is this many times less than the size of a usual cell, and
# nearly flat if that is this many times less than its own diameter.
_THIN = 100
# For m > 1 the basis of a cell with the stretch s has an error of about 1e-16 s^2, which no
# correction sees. Up to this stretch, that of the solution stayed below 1e-7.
_MOST_STRETCH = 1e5
# Cells differ in stiffness from this ratio on. That does no harm while the round-off of the
# stiffest stays below this part of the stiffness of a smooth function.
_CONTRAST, _HARMLESS_LOSS = 1e4, 1e-2
# The cells of a good mesh differ in height by up to this factor, and in stiffness by its power 2m.
_USUAL_SPREAD = 5
# A field takes part in a motion if it has this share of it.
_SHARE = 1e-3


class _ThinCells(NamedTuple):
    """A sentence that names a mesh's thin cells, if it has any, and the largest stretch."""

    description: str
    stretch: float


def _thin_cells(mesh: Mesh) -> _ThinCells:
    comm, n, cells = mesh.comm, mesh.topology.dim, cell_indices(mesh)
    h = survey(mesh).h[: len(cells)]
    usual = comm.allreduce((h ** (n + 1)).sum()) / comm.allreduce((h**n).sum())
    counts, most = np.zeros(2, int), 1.0
    thinnest: tuple[float, list[float]] = np.inf, []
    for part in chunks(len(cells)):
        vertices = cell_vertices(mesh, cells[part])
        ratios = stretch(vertices)
        heights, most = diameters(vertices) / ratios, max(most, ratios.max())
        counts += (ratios > _THIN).sum(), (_THIN * heights < usual).sum()
        thinnest = min(thinnest, (heights.min(), vertices[heights.argmin()].mean(axis=0).tolist()))
    (flat, small), (height, centre) = comm.allreduce(counts), comm.allreduce(thinnest, MPI.MIN)
    count, kind = (
        (flat, "nearly flat") if flat else (small, "very small" if n > 1 else "very short")
    )
    description = (
        f"The mesh has {count} {kind} cell{'s' if count > 1 else ''}. The thinnest, near "
        f"{frame_of(mesh).near(np.array(centre))}, is {height:.1e} across, and a usual cell "
        f"{usual:.2g}. The round-off of such cells swamps the stiffness of the others, so remove "
        "them from the mesh."
    )
    return _ThinCells(description if count else "", comm.allreduce(most, MPI.MAX))


def _contrast(V: fem.FunctionSpace, stiffness: NDArray[np.float64]) -> float:
    """The largest stiffness of a cell over the least, from those of the owned DOFs."""
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    of_nodes = np.zeros(index_map.size_local + index_map.num_ghosts)
    of_nodes[: index_map.size_local] = stiffness.reshape(-1, V.dofmap.index_map_bs).max(axis=1)
    of_cells = of_nodes[V.dofmap.list].max(axis=1)
    least = comm.allreduce(of_cells[of_cells > 0].min(initial=np.inf), MPI.MIN)
    return float(comm.allreduce(of_cells.max(initial=0), MPI.MAX) / least)


class Outlook(NamedTuple):
    """What may trouble a solver.

    Attributes:
        may_be_held: Whether the round-off of some stiff cells may hold them, as a support would.
        has_flat_cells: Whether some cells are nearly flat.
    """

    may_be_held: bool
    has_flat_cells: bool


def foresee(spaces: Sequence[fem.FunctionSpace], stiffness: NDArray[np.float64]) -> Outlook:
    """Look for cells that are far stiffer than the others. Collective.

    Args:
        spaces: The space of each block.
        stiffness: For each owned DOF the energy of a basis function of size 1, or 0 if it is fixed.

    Raises:
        UnsolvableError: If a cell is too flat for any solver.
    """
    at_risk, is_flat, ends = False, False, np.cumsum([owned_size(V) for V in spaces])
    for V, part in zip(spaces, np.split(stiffness, ends[:-1]), strict=True):
        if not highest_m(V):
            continue
        comm, h, contrast = V.mesh.comm, survey(V.mesh).h, _contrast(V, part)
        # On a mesh of a few cells, all may touch the small one.
        uneven = _THIN * h.min(initial=np.inf) < comm.allreduce(h.max(initial=0), MPI.MAX)
        usual = max(_CONTRAST, _USUAL_SPREAD ** (2 * highest_m(V)))
        if not anywhere(comm, contrast > usual or uneven):
            continue
        at_risk |= contrast * matrix_loss(V) > _HARMLESS_LOSS * V.dofmap.index_map.size_global
        thin = _thin_cells(V.mesh)
        if thin.stretch > _MOST_STRETCH and highest_m(V) > 1:
            raise UnsolvableError(thin.description)
        is_flat |= thin.stretch > _THIN
    return Outlook(at_risk, is_flat)


def explained(
    error: ConvergenceError, spaces: Sequence[fem.FunctionSpace], root: PETSc.Vec
) -> ConvergenceError:
    """The error with its cause, if one can be found. Collective."""
    ours = [V for V in spaces if highest_m(V)]
    if ours and (thin := _thin_cells(ours[0].mesh).description):
        return ConvergenceError(f"{thin} {error}")
    if not isinstance(error, NoEnergyError) or any(map(derivatives_at_risk, spaces)):
        return ConvergenceError(str(error))
    numbers, count = field_numbers(spaces)
    squares = np.bincount(numbers, abs(owned(error.motion) * owned(root)) ** 2, count)
    squares = spaces[0].mesh.comm.allreduce(squares)
    moving = " and ".join(f"field {i}" for i in np.flatnonzero(squares > _SHARE**2 * squares.sum()))
    return ConvergenceError(
        "The problem is singular, or nearly so: it has too few supports, so "
        f"{moving if moving and count > 1 else 'the solution'} can change without energy, as by a "
        "constant or a rigid motion. Add boundary conditions, or a term of lower order."
    )
