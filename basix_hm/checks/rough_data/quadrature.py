"""Integrate data by a form's rule, and again with the cells split wherever it is rough."""

from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from basix_hm.fem.cut_cells.formula import Formula
from basix_hm.fem.cut_cells.pieces import Pieces
from basix_hm.fem.cut_cells.splitting import Effort, split
from basix_hm.mesh.cells import cell_geometry, spread

# Enough to tell an error of one per cent. The parts get at least a rule of this degree.
_EFFORT, _LEAST_DEGREE = Effort(tolerance=1e-4, pieces=30_000), 5
# Data is mere round-off, as when a load is derived from a harmonic function, if a shift by the
# first part of a cell changes it by the second part, in so many cells.
_SHIFT, _NOISE, _FEW = 1e-10, 0.01, 16
# A switch has no effect in a cell if the rule misses less than this part of the data's change.
_NO_EFFECT = 1e-6
# A root of a rounded zero is below this part of the mean.
_VANISHED = 1e-7


class Integrals(NamedTuple):
    """Those of data c and of |c|, and of 1/c if c > 0 is a stiffness.

    Attributes:
        used: As the form has them.
        finer: By splitting.
        sizes: What the error of each is relative to.
        misplaced: The sum over the cells of the absolute error in the integral of |c|.
        doubt: The share by which they could change, if the jumps moved within their cells.
    """

    used: NDArray[Any]
    finer: NDArray[Any]
    sizes: NDArray[np.float64]
    misplaced: float
    doubt: float


def _scaled(pieces: Pieces, factor: float) -> Pieces:
    centres = pieces.corners.mean(axis=1, keepdims=True)
    return replace(pieces, corners=centres + factor * (pieces.corners - centres))


def _is_noise(data: Formula, pieces: Pieces, degree: int, comm: MPI.Comm) -> bool:
    few = pieces[spread(pieces.origins.astype(np.int32), _FEW)]
    here, there = (
        each.integrals(lambda *at: abs(data.values(*at)), degree)[0]
        for each in (few, _scaled(few, 1 - _SHIFT))
    )
    change, size = comm.allreduce(np.array([abs(here - there).sum(), here.sum()]))
    return change > _NOISE * size


def _size_around(data: Formula, pieces: Pieces, errors: NDArray[np.float64]) -> float:
    """The integral of |c| over a simplex as large as the mesh, around the worst straight cell.

    A rank may hold only the rim of a patch, which says nothing of the whole unless it looks beyond.
    """
    n, is_straight = pieces.mesh.topology.dim, ~cell_geometry(pieces.mesh, pieces.cells).is_curved
    worst = pieces[is_straight][np.argsort(errors[is_straight])[-1:]]
    around = _scaled(worst, pieces.mesh.topology.index_map(n).size_global ** (1 / n))
    parts = split(data, around, len(pieces), _EFFORT)
    return parts.integrals(lambda *at: abs(data.values(*at)), _LEAST_DEGREE)[0].sum()


@np.errstate(all="ignore")
def compare(
    data: Formula,
    whole: Pieces,
    acts: NDArray[np.bool_],
    degree: int,
    is_stiffness: bool,
    comm: MPI.Comm,
) -> Integrals | None:
    """The integrals over the pieces of the ranks in `comm`, or None if they have no meaning.

    `acts` is the result of `data.acts_in`.
    """
    kinds = 2 + is_stiffness

    def of_interest(c: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([c, abs(c), 1 / c][:kinds], axis=-1)

    def integrands(*at: Any) -> NDArray[Any]:
        return of_interest(data.values(*at))

    if _is_noise(data, whole, degree, comm):
        return None
    used, volumes = whole.integrals(integrands, degree, basix.QuadratureType.default)
    is_positive = np.isfinite(used).all() and (used[:, 0] == used[:, 1]).all()
    # A stiffness that runs out to zero, as at the rim of a lens, need have no integral of 1/c.
    steep = whole[acts[1] & ~acts[0]]
    at_corners = abs(data.values(steep.cells, steep.corners))
    is_positive &= (at_corners > _VANISHED * abs(used[:, 0].sum() / volumes.sum())).all()
    if not comm.allreduce(is_positive, MPI.LAND):
        kinds, used = 2, used[:, :2]
    if not np.isfinite(comm.allreduce(used.sum())):
        return None

    is_rough = acts.any(axis=0)
    parts = split(data, whole[is_rough], len(whole), _EFFORT, of_interest)
    finer, steps = parts.integrals(integrands, max(degree, _LEAST_DEGREE))
    finer[~is_rough] = used[~is_rough]
    # Smooth data, however steep, converges regularly, and so does not hinder extrapolation.
    doubts = steps * volumes[:, None]
    doubts *= acts[0, :, None] & (abs(finer - used) > _NO_EFFECT * doubts)
    if kinds == 3:
        # A cell can hardly bend more in its soft part, so it acts with its mean stiffness.
        used[is_rough, 2] = (volumes**2 / used[:, 0])[is_rough]
    errors = abs(finer - used)[:, 1]
    used, finer, doubts = comm.allreduce(np.sum([used, finer, doubts], axis=1))
    sizes = np.maximum(abs(used), abs(finer))
    if comm.size < whole.mesh.comm.size:
        sizes[1] = max(sizes[1], _size_around(data, whole, errors))
    sizes[0] = sizes[1]
    doubt = min(np.nan_to_num(doubts.real / sizes).max(), 1.0)
    return Integrals(used, finer, sizes, comm.allreduce(errors.sum()), float(doubt))
