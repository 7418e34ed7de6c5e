"""Refine where an indicator is largest."""

from numbers import Real
from typing import overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.accuracy.curves import following
from basix_hm.mesh.cells import cell_indices
from basix_hm.mesh.labels import Tags, check_tags
from basix_hm.mesh.refinement import refine_cells
from basix_hm.mesh.snapping import Snap
from basix_hm.parallel.collective import anywhere

# The threshold is found to 2^-BISECTIONS of the largest square, with no sort across ranks.
BISECTIONS = 50
# Cells this close below the threshold are taken too, so that round-off breaks no symmetry.
MARGIN = 1e-3


@overload
def refine_worst(
    eta: fem.Function, fraction: float = 0.5, *, tags: None = None, snap: Snap | None = None
) -> Mesh: ...
@overload
def refine_worst[T: Tags](
    eta: fem.Function, fraction: float = 0.5, *, tags: T, snap: Snap | None = None
) -> tuple[Mesh, T]: ...
def refine_worst(
    eta: fem.Function, fraction: float = 0.5, *, tags: Tags = None, snap: Snap | None = None
) -> Mesh | tuple[Mesh, Tags]:
    """Refine the fewest cells that make up a fraction of the sum of eta^2. Collective.

    Their neighbours are split as far as a conforming mesh needs.

    Args:
        eta: A piecewise constant function, as from `error_indicator`.
        fraction: A smaller one gives better meshes but takes more steps. 1 refines all cells.
        tags: `MeshTags`, or a list, tuple or dict of them, to carry along.
        snap: A map that puts new nodes on the true shape, as for `extrapolate`. Without it, the
            new cells fill the old ones, straight or curved.

    Returns:
        The new mesh, balanced and ghosted; with `tags`, a pair of it and its tags.

    Raises:
        TypeError: If `eta` is not a scalar piecewise constant function.
        ValueError: If `eta` is not finite, `fraction` is not in (0, 1], the tags belong to another
            mesh, or `snap` moves the vertices of the boundary.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> eta = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        >>> eta.interpolate(lambda x: np.exp(-20 * x[0]))
        >>> finer = basix_hm.refine_worst(eta)
        >>> 32 < finer.topology.index_map(2).size_global < 128
        True
    """
    if not isinstance(eta, fem.Function) or eta.ufl_shape or not _is_constant(eta):
        raise TypeError("refine_worst needs a scalar DG0 function, as from error_indicator.")
    if not (isinstance(fraction, Real) and 0 < fraction <= 1):
        raise ValueError(f"fraction must be above 0 and at most 1, not {fraction!r}.")
    mesh = eta.function_space.mesh
    cells = cell_indices(mesh)
    sizes = abs(eta.x.array[eta.function_space.dofmap.list[cells, 0]])
    if anywhere(mesh.comm, not np.isfinite(sizes).all()):
        raise ValueError("eta is NaN or infinite in some cell.")
    marked = cells if fraction == 1 else cells[_worst(mesh.comm, sizes, fraction)]
    check_tags(mesh, tags)
    with following(mesh, snap, tags):
        fine, fine_tags = refine_cells(mesh, marked, tags, snap)
    return fine if tags is None else (fine, fine_tags)


def _is_constant(eta: fem.Function) -> bool:
    return eta.ufl_element().embedded_superdegree == 0


def _worst(comm: MPI.Comm, sizes: NDArray[np.float64], fraction: float) -> NDArray[np.bool_]:
    """Doerfler's marking. If all sizes are zero it takes all cells, so that a loop goes on."""
    squares = (sizes / (comm.allreduce(sizes.max(initial=0), MPI.MAX) or 1)) ** 2
    low, high, wanted = 0.0, 1.0, fraction * comm.allreduce(squares.sum())
    for _ in range(BISECTIONS if wanted else 0):
        middle = (low + high) / 2
        enough = comm.allreduce(squares[squares >= middle].sum()) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return squares >= (1 - MARGIN) * low
