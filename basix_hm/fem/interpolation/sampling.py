"""Values of a user's callable in the cells, and whether they are smooth enough to differentiate."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.elements import ROUNDED_ZERO
from basix_hm.fem.interpolation.moments import FittedMoments
from basix_hm.geometry.curved_dofs import to_reference
from basix_hm.mesh.cells import Indices, cell_geometry, chunks
from basix_hm.parallel.collective import anywhere, on_all_ranks, warn_inaccurate
from basix_hm.reference.nodal import NodalBasis

# Data is rough in a cell if the modes of the highest degree hold this part of its range over the
# mesh. Noise and jumps have several times more; a wave with two cells to a period has less.
_ROUGH = 5e-3
# The roughest cells show the overshoot as well as all would.
_MOST_CELLS = 256


def sample(
    g: Callable[..., Any], mesh: Mesh, cells: Indices, X: NDArray[np.float64], size: int
) -> NDArray[Any]:
    """g at the images of the reference points X (points, n): (cells, points, size). Collective.

    As in stock DOLFINx, each rank calls g once, so g may scale by what it sees, or communicate.
    """
    x = np.zeros((3, len(cells), len(X)))
    for part in chunks(len(cells)):
        x[: X.shape[1], part] = cell_geometry(mesh, cells[part]).points(X).transpose(2, 0, 1)
    points = x.reshape(3, -1)
    values = np.zeros((size, 0))
    with on_all_ranks(mesh.comm):
        if len(cells):
            values = _checked(np.asarray(g(points)), points.shape[1], size)
        else:
            # A reduction such as max fails on no points, and its result is not needed.
            with suppress(Exception):
                g(points)
    return values.reshape(size, len(cells), len(X)).transpose(1, 2, 0)


def _checked(values: NDArray[Any], points: int, size: int) -> NDArray[Any]:
    if values.size == size == 1:
        values = np.full(points, values.item())
    if values.size != size * points or values.shape[-1] != points:
        raise ValueError(
            f"For points of shape {(3, points)} the callable must return {size} row(s) of "
            f"{points} values, not an array of shape {values.shape}."
        )
    return values.astype(np.result_type(values, np.float64), copy=False)


def check_smooth(
    basis: NodalBasis, fit: FittedMoments, mesh: Mesh, cells: Indices, values: NDArray[Any]
) -> None:
    """Warn if the interpolant of `values` (cells, points, blocks) leaves their range by its width.

    Derivatives of noise or of a jump are huge, and so is the function that has them. Collective.
    """
    values = values.real
    bounds = np.array([values.min((0, 1), initial=np.inf), -values.max((0, 1), initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MIN)
    low, high = bounds[0], -bounds[1]
    if not np.isfinite(bounds).all():
        return
    # The second term lets the rounding of a constant pass.
    width = high - low + ROUNDED_ZERO**0.5 * abs(bounds).max(axis=0) + np.finfo(float).tiny
    roughness = np.zeros(len(cells))
    for part in chunks(len(cells)):
        roughness[part] = (fit.roughness(values[part]) / width).max(axis=1)
    rough = np.flatnonzero(roughness > _ROUGH)
    rough = rough[np.argsort(-roughness[rough])[:_MOST_CELLS]]
    overshoots = False
    if len(rough):
        geometry = cell_geometry(mesh, cells[rough])
        dofs = to_reference(basis, geometry, fit(geometry, values[rough]))
        result = basis.tabulate(0, fit.points)[0] @ dofs
        overshoots = bool(((result < low - width) | (result > high + width)).any())
    if anywhere(mesh.comm, overshoots):
        warn_inaccurate(
            mesh.comm,
            "The callable is noisy or jumps, and the Li-Wu DOFs take its derivatives, so the "
            "result is far larger than the data. Interpolate it into a Lagrange space of degree 1 "
            "first, and that function into this space.",
        )
