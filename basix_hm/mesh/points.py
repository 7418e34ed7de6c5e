"""Points that users give, with a value at each or a derivative to take there."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type
from numpy.typing import ArrayLike, NDArray

from basix_hm.parallel.collective import on_all_ranks
from basix_hm.reference.key import checked_integer
from basix_hm.reference.multiindex import MultiIndex


def _checked(
    points: ArrayLike, values: ArrayLike, n: int, blocks: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    x, loads = np.asarray(points, dtype=np.float64), np.asarray(values)
    if x.size == 0:
        return np.zeros((0, 3)), np.zeros((0, blocks))
    x = x.reshape(-1, 1) if n == 1 and x.ndim < 2 else np.atleast_2d(x)
    if x.ndim != 2 or not n <= x.shape[1] <= 3 or x[:, n:].any():
        raise ValueError(f"points must have shape (count, {n}), or (count, 3) padded with zeros.")
    if loads.size not in (blocks, len(x) * blocks) or loads.dtype.kind not in "biufc":
        raise ValueError(f"values must have {blocks} number(s), for each point or for all.")
    if not (np.isfinite(x).all() and np.isfinite(loads).all()):
        raise ValueError("points and values must be finite.")
    loads = loads.astype(default_scalar_type, casting="same_kind").reshape(-1, blocks)
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), np.broadcast_to(loads, (len(x), blocks))


def agreed_points(
    comm: MPI.Comm, points: ArrayLike, values: ArrayLike, n: int, blocks: int
) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """The points (count, 3) and values (count, blocks) that all ranks, or some, have given."""
    with on_all_ranks(comm):
        data = _checked(points, values, n, blocks)
    root = comm.allreduce(comm.rank if len(data[0]) else comm.size - 1, MPI.MIN)
    agreed = comm.bcast(data, root)
    with on_all_ranks(comm):
        if len(data[0]) and not all(map(np.array_equal, data, agreed)):
            raise ValueError("Give all ranks the same points and values, or only one rank any.")
    return agreed


def checked_derivative(derivative: Sequence[int] | None, n: int) -> MultiIndex:
    """How often to differentiate along each of the n axes. None stands for the value."""
    if derivative is None:
        return (0,) * n
    if np.ndim(derivative) > 1 or np.size(derivative) != n:
        example = (2,) + (0,) * (n - 1)
        raise ValueError(
            f"derivative must count the derivatives along each of the {n} axes, as {example} "
            f"does; not {derivative!r}."
        )
    counts = np.ravel(derivative).tolist()
    return tuple(checked_integer("Each entry of derivative", count, 0) for count in counts)
