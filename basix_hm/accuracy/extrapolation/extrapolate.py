"""Compute a quantity on finer and finer meshes, until its limit is known well enough."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.accuracy.curves import following
from basix_hm.accuracy.extrapolation.history import History, Rule
from basix_hm.accuracy.extrapolation.limits import FEWEST_TERMS, limit_of
from basix_hm.accuracy.extrapolation.meshes import FinerMeshes, Level, hinged_order, is_coarse
from basix_hm.accuracy.extrapolation.result import Extrapolation, Step
from basix_hm.mesh.cells import geometry_degree
from basix_hm.mesh.labels import Tags, check_tags
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.state import Observations, observing
from basix_hm.parallel.collective import all_arrive, on_all_ranks, warn_inaccurate
from basix_hm.reference.dofs import list_dofs
from basix_hm.reference.key import checked_integer, element_key
from basix_hm.solvers.errors import ConvergenceError
from basix_hm.warning import AccuracyWarning

# By dimension, the default of `max_cells` at the lowest degree: a plate then takes 1 GB, and m=4
# less than 10 GB.
MAX_CELLS = {1: 100_000, 2: 600_000, 3: 300_000}
# Ranks may differ by this share of the largest entry, as sums in another order do.
RANKS_AGREE = 1e-10
# The jump of a load lies elsewhere in its cells on each mesh, so a larger ratio is partly chance.
_WITH_CUT_LOAD = 8
# A jump is named as an obstacle if it takes up this share of the tolerance.
_NOTABLE = 0.1
_JUMP = " A load or a coefficient jumps inside cells. Make the first mesh follow the jump."
_LOW_DEGREE = " The derivatives that are read at a curve need a geometry of higher degree."
_CONSTANTS = (
    "The quantity reads a derivative that is constant in each cell, so it may tend for many meshes "
    "to that at a vertex nearby. Use recover=True, or a higher degree."
)


def extrapolate(
    quantity: Callable[..., ArrayLike],
    mesh: Mesh,
    *,
    rtol: float = 1e-4,
    atol: ArrayLike = 0.0,
    tags: Tags = None,
    grade: bool | ArrayLike = False,
    snap: Snap | None = None,
    max_cells: int | None = None,
    progress: bool = False,
) -> Extrapolation:
    """The limit of a quantity under refinement, with an error bound. Collective.

    It takes at least four meshes, or three if the first is fine already. If the tolerance is out
    of reach, or a finer solve fails, the best value comes with its bound and an `AccuracyWarning`.

    Args:
        quantity: Called as `quantity(mesh)`, or with `tags` as `quantity(mesh, tags)`. It
            returns a number or an array, the same on all ranks.
        mesh: The coarsest mesh. If it has curved cells, so have the finer ones.
        rtol: The relative error to reach in each entry. One that cannot be told from zero is
            measured against the largest entry.
        atol: An absolute error that is also enough, for all entries or for each. An entry with
            an infinite one gets a bound, but no more meshes.
        tags: `MeshTags`, or a list, tuple or dict of them, to carry to each mesh.
        grade: Whether to refine more towards tagged points, and the corners of the domain and of
            tagged lines and regions. Points (count, n), such as columns, are added to those.
        snap: A map from points (3, count) near the boundary to points on the true one, such as
            `read_mesh(...).snap`. Without it the limit is that for the shape of `mesh` as given.
        max_cells: The largest mesh to make. Default: 600,000 cells in 2D and 300,000 in 3D at the
            lowest degree, and fewer at a higher one.
        progress: Whether to report each mesh on stderr.

    Returns:
        An object with `value`, `error` (absolute), `order`, `converged`, `steps` and `plot`,
        which prints as a table. The bound is an estimate from the computed values, not a proof.

    Raises:
        TypeError: If `quantity` does not return numbers.
        ValueError: If it returns NaN, changes its shape, or differs between ranks; if a tolerance
            is out of range; or if `snap` moves the vertices of the boundary.
        ConvergenceError: If the solve on the first mesh fails.

    Example:
        >>> def centre(mesh):
        ...     V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        ...     u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        ...     a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        ...     uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V)]).solve()
        ...     return basix_hm.evaluate(uh, (0.5, 0.5))[0]
        >>> coarse = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> result = basix_hm.extrapolate(centre, coarse, rtol=1e-5)
        >>> print(f"{result.value:.5e}", result.converged)
        1.26532e-03 True
    """
    if not callable(quantity):
        raise TypeError("extrapolate takes a function of the mesh, and then the mesh.")
    check_tags(mesh, tags)
    comm, n, start = mesh.comm, mesh.topology.dim, time.perf_counter()
    _check_tolerances(rtol, atol)
    if max_cells is not None:
        max_cells = checked_integer("max_cells", max_cells, 1)
    history, obstacle = History(rtol, atol), None
    with following(mesh, snap, tags) as is_curved:
        meshes, corner_order = FinerMeshes(mesh, tags, grade, snap), hinged_order(mesh)
        for level in meshes:
            cells = level.mesh.topology.index_map(n).size_global
            try:
                returned, record, doubts = _call(quantity, level.mesh, level.tags)
            except (ConvergenceError, MemoryError) as error:
                # Memory may run out on one rank alone, while the others go on.
                if isinstance(error, MemoryError) and not all_arrive(comm):
                    raise
                if not isinstance(error, MemoryError) and meshes.give_up_grading():
                    continue
                if not history.steps:
                    raise
                obstacle = f"The solve on {cells:,} cells failed: {str(error) or 'Out of memory.'}"
                break
            computed = _checked(comm, returned, history.steps, atol)
            rule = _rule(level, record, corner_order, is_curved)
            # All meshes may put a jump in the same wrong place, so their values cannot show that.
            history.add(cells, computed, rule, _fastest(level.mesh, record, atol), record.cut_share)
            if progress and comm.rank == 0:
                line = f"{cells} cells: relative error {history.relative(np.isfinite(atol)):.1e}"
                print(f"[{time.perf_counter() - start:7.1f} s] {line}", file=sys.stderr, flush=True)
            # The fewest meshes will do only if even the first is fine.
            enough = len(history.steps) >= FEWEST_TERMS + is_coarse(mesh)
            enough &= not is_coarse(level.mesh)
            if enough and not history.missing().any():
                break
            most = max_cells or _default_max_cells(n, record)
            if obstacle := _obstacle(history, enough, cells * 2**n, most):
                obstacle += _JUMP * (record.cut_share > _NOTABLE * rtol)
                obstacle += _LOW_DEGREE * (record.order_at_curves >= geometry_degree(mesh))
                break
            meshes.learn(level.mesh, record)
        else:
            if not history.steps:
                raise ValueError(meshes.failure)
            obstacle = f"The next mesh could not be made. {meshes.failure}"

    # Doubts about the coarser meshes are settled by the bound, but those about the finest remain.
    for doubt in comm.bcast(doubts):
        warn_inaccurate(comm, doubt)
    if obstacle:
        reached = history.relative(history.missing())
        obstacle = f"extrapolate stopped at a relative error bound of {reached:.1e}. {obstacle}"
        warn_inaccurate(comm, obstacle)
    return Extrapolation(tuple(history.steps), obstacle, mesh)


def _rule(level: Level, record: Observations, corner_order: float, is_curved: bool) -> Rule:
    """`limit_of`, with the slow terms of the error that are known beforehand."""
    slowest = min(level.slowest, level.shrinking**corner_order if record.is_hinged else np.inf)
    degree = geometry_degree(level.mesh)
    if is_curved and degree > 1:
        # That of the geometry falls at least as h^degree, also where a wall's curvature counts.
        slowest = min(slowest, 2.0**degree)
    return partial(limit_of, slowest=slowest, is_curved=is_curved and degree == 1)


def _fastest(mesh: Mesh, record: Observations, atol: ArrayLike) -> ArrayLike:
    """The largest ratio of the errors from mesh to mesh that can last, for all entries or each."""
    # At best an error falls as the square of that in H^m. In 1D the element is Hermite's, whose
    # degree is at least 2m - 1.
    orders = (max(key.subdegree - key.m + 1, key.m * (key.n == 1)) for key in record.elements)
    fastest = min(
        4 ** max(orders, default=np.inf), _WITH_CUT_LOAD if record.has_cut_load else np.inf
    )
    if not record.order_at_curves:
        return fastest
    # A derivative at a wall is no better than the same derivative of the wall's shape. We cannot
    # tell which entries those are. If some need not converge, they are the likely ones.
    at_wall = min(fastest, 2.0 ** (geometry_degree(mesh) + 1 - record.order_at_curves))
    return np.where(np.isinf(atol) | ~np.isinf(atol).any(), at_wall, fastest)


def _obstacle(history: History, enough: bool, next_cells: int, most: int) -> str | None:
    """Why no further mesh is to be made, if that is so."""
    if enough and history.has_stalled():
        return "Round-off or the tolerance of the solver prevents further progress."
    if next_cells <= most:
        return None
    few = "There are too few meshes for a bound: raise it, or start from a coarser mesh."
    advice = history.advice() if enough else few
    return f"The next mesh would exceed max_cells={most}. {advice}".rstrip()


def _default_max_cells(n: int, record: Observations) -> int:
    """Fewer as far as the elements have more DOFs than those of the lowest degree."""
    shares = (
        len(list_dofs(element_key(key.m, key.n))) / len(list_dofs(key)) for key in record.elements
    )
    return round(MAX_CELLS[n] * min(shares, default=1))


def _check_tolerances(rtol: float, atol: ArrayLike) -> None:
    if not isinstance(rtol, Real) or np.asarray(atol).dtype.kind not in "iuf":
        raise TypeError("rtol and atol must be real numbers.")
    if not (0 <= rtol < 1 and np.all(np.greater_equal(atol, 0)) and (rtol or np.any(atol))):
        raise ValueError(
            f"rtol must be in [0, 1), atol must not be negative, and one of them must be positive, "
            f"but they are {rtol} and {atol}."
        )


def _call(
    quantity: Callable[..., ArrayLike], mesh: Mesh, tags: Tags
) -> tuple[Any, Observations, list[str]]:
    """What `quantity` returns, its record, and its warnings of inaccuracy. Other warnings pass."""
    doubts, show = [], warnings.showwarning

    def sort(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, AccuracyWarning):
            doubts.append(str(message))
        else:
            show(message, category, *place, **more)

    always = warnings.catch_warnings(action="always", category=AccuracyWarning)
    with always, observing(mesh) as record:
        warnings.showwarning = sort
        returned = quantity(mesh) if tags is None else quantity(mesh, tags)
    return returned, record, doubts + [_CONSTANTS] * record.reads_constants


def _checked(comm: MPI.Comm, returned: Any, steps: list[Step], atol: ArrayLike) -> NDArray[Any]:
    """The quantity as an array with the same bits on all ranks."""
    with on_all_ranks(comm):
        try:
            computed = np.array(returned)
        except (TypeError, ValueError, NotImplementedError):
            computed = np.array(None)
        if computed.dtype.kind not in "iufc" or computed.size == 0:
            raise TypeError(
                f"quantity must return a number or an array of numbers, not {returned!r:.80}."
            )
        if steps and computed.shape != steps[0].computed.shape:
            raise ValueError(
                f"quantity returned the shape {steps[0].computed.shape}, and on a finer mesh "
                f"{computed.shape}. It must be the same on all meshes."
            )
        if np.shape(atol) not in ((), computed.shape):
            raise ValueError(f"atol must be a number or have the shape {computed.shape}.")
        if not np.isfinite(computed).all():
            raise ValueError(f"quantity returned NaN or infinity on mesh {len(steps) + 1}.")
    agreed = comm.bcast(computed.astype(np.result_type(computed, np.float64)))
    with on_all_ranks(comm):
        alike = computed.shape == agreed.shape
        if not alike or abs(computed - agreed).max() > RANKS_AGREE * abs(agreed).max():
            raise ValueError(
                "quantity must return the same on all ranks. Sum an integral with comm.allreduce."
            )
    return agreed
