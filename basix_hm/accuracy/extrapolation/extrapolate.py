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

from basix_hm.accuracy.curves import check_flat, check_followed
from basix_hm.accuracy.extrapolation.limits import FEWEST_TERMS, NOISE, Limit, limit_of
from basix_hm.accuracy.extrapolation.meshes import finer_meshes, hinged_order, is_coarse
from basix_hm.accuracy.extrapolation.result import Extrapolation, Step
from basix_hm.mesh.labels import Tags
from basix_hm.mesh.refinement import check_refinable
from basix_hm.mesh.snapping import Snap, declare_curves
from basix_hm.mesh.state import observing, state_of
from basix_hm.parallel.collective import anywhere, on_all_ranks, warn_inaccurate
from basix_hm.reference.dofs import list_dofs
from basix_hm.reference.key import checked_integer, element_key
from basix_hm.solvers.errors import ConvergenceError
from basix_hm.warning import AccuracyWarning

# By dimension, the default of `max_cells` at the lowest degree: a plate then takes 1 GB, and m=4
# less than 10 GB.
MAX_CELLS = {1: 100_000, 2: 600_000, 3: 300_000}
# Ranks may differ by this share of the largest entry, as sums in another order do.
RANKS_AGREE = 1e-10
# Below this order a singularity is to blame for the cost, and the warning says so.
SLOW_ORDER = 1.7

# From a sequence and the size of its noise to its limit.
type Rule = Callable[[NDArray[np.float64], float], Limit]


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
    of reach, the best value comes with its bound and an `AccuracyWarning`.

    Args:
        quantity: Called as `quantity(mesh)`, or with `tags` as `quantity(mesh, tags)`. It
            returns a number or an array, the same on all ranks.
        mesh: The coarsest mesh.
        rtol: The relative error to reach in each entry. One that cannot be told from zero is
            measured against the largest entry.
        atol: An absolute error that is also enough, for all entries or for each. An entry with
            an infinite one gets a bound, but no more meshes.
        tags: `MeshTags`, or a list, tuple or dict of them, to carry to each mesh.
        grade: Whether to refine more towards corners, tagged points and the ends of tagged lines.
            Points (count, n), such as columns, are graded towards as well as those.
        snap: A map from points (3, count) near the boundary to points on the true one, such as
            `read_mesh(...).snap`. Without it the limit is that for the polygon of `mesh`.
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
        ConvergenceError: If a solve fails on one of the first three meshes.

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
    check_refinable(mesh, tags)
    comm, n, start = mesh.comm, mesh.topology.dim, time.perf_counter()
    _check_tolerances(rtol, atol)
    if max_cells is not None:
        max_cells = checked_integer("max_cells", max_cells, 1)
    if snap is None:
        check_flat(mesh)
    else:
        declare_curves(mesh, snap, tags)
    corner_order = hinged_order(mesh)

    steps: list[Step] = []
    obstacle: str | None = None
    for level in finer_meshes(mesh, tags, grade, snap):
        cells = level.mesh.topology.index_map(n).size_global
        try:
            with observing(level.mesh) as record:
                returned, doubts = _call(quantity, level.mesh, level.tags)
        except ConvergenceError as error:
            if len(steps) < FEWEST_TERMS:
                raise
            obstacle = f"The solve on {cells:,} cells failed: {error}"
            break
        computed, state = _checked(comm, returned, steps, atol), state_of(level.mesh)
        state.elements |= record.elements
        state.cut_share = max(state.cut_share, record.cut_share)
        state.is_hinged |= record.is_hinged
        slowest = level.shrinking**corner_order if state.is_hinged else np.inf
        is_curved = state.curved_facets is not None and anywhere(comm, state.curved_facets.any())
        rule = partial(limit_of, slowest=slowest, fastest=_fastest(level.mesh), is_curved=is_curved)
        steps.append(_step(steps, cells, computed, rule, atol))
        missing = _missing(steps, rtol, atol)
        if progress and comm.rank == 0:
            line = f"{cells} cells: relative error {_relative(steps, np.isfinite(atol)):.1e}"
            print(f"[{time.perf_counter() - start:7.1f} s] {line}", file=sys.stderr, flush=True)
        # The fewest meshes will do only if even the first is fine.
        enough = len(steps) >= FEWEST_TERMS + is_coarse(mesh) and not is_coarse(level.mesh)
        if enough and not missing.any():
            break
        if enough and _stalled(steps)[missing].all():
            obstacle = "Round-off or the tolerance of the solver prevents further progress."
            break
        if cells * 2**n > (most := max_cells or _default_max_cells(level.mesh)):
            obstacle = (
                f"The next mesh would exceed max_cells={most}.{_advice(steps, missing, enough)}"
            )
            break

    # All meshes may put a jump in the same wrong place, so their values cannot show its error.
    last = steps[-1]
    steps[-1] = last._replace(error=np.asarray(last.error + state.cut_share * _sizes(steps)))
    if (_missing(steps, rtol, atol) & (~missing | (state.cut_share > rtol))).any():
        obstacle = (
            "A load or a coefficient jumps inside cells. Make the first mesh follow the jump."
        )
    if state.reads_constants:
        doubts.append(
            "The quantity reads a derivative that is constant in each cell, so it may tend for "
            "many meshes to that at a vertex nearby. Use recover=True, or a higher degree."
        )
    if snap is not None:
        check_followed(level.mesh)
    # Doubts about the coarser meshes are settled by the bound, but those about the finest remain.
    for doubt in comm.bcast(doubts):
        warn_inaccurate(comm, doubt)
    if obstacle:
        reached = _relative(steps, _missing(steps, rtol, atol))
        obstacle = f"extrapolate stopped at a relative error bound of {reached:.1e}. {obstacle}"
        warn_inaccurate(comm, obstacle)
    return Extrapolation(tuple(steps), obstacle, mesh)


def _fastest(mesh: Mesh) -> float:
    """At best an error falls as the square of that in H^m, so by this ratio from mesh to mesh."""
    # In 1D the element is Hermite's, whose degree is at least 2m - 1.
    keys = state_of(mesh).elements
    orders = (max(key.subdegree - key.m + 1, key.m if key.n == 1 else 0) for key in keys)
    return 4 ** max(orders, default=np.inf)


def _default_max_cells(mesh: Mesh) -> int:
    """Fewer as far as the elements on the mesh have more DOFs than those of the lowest degree."""
    shares = (
        len(list_dofs(element_key(key.m, key.n))) / len(list_dofs(key))
        for key in state_of(mesh).elements
    )
    return round(MAX_CELLS[mesh.topology.dim] * min(shares, default=1))


def _check_tolerances(rtol: float, atol: ArrayLike) -> None:
    if not isinstance(rtol, Real) or np.asarray(atol).dtype.kind not in "iuf":
        raise TypeError("rtol and atol must be real numbers.")
    if not (0 <= rtol < 1 and np.all(np.greater_equal(atol, 0)) and (rtol or np.any(atol))):
        raise ValueError(
            f"rtol must be in [0, 1), atol must not be negative, and one of them must be positive, "
            f"but they are {rtol} and {atol}."
        )


def _call(quantity: Callable[..., ArrayLike], mesh: Mesh, tags: Tags) -> tuple[Any, list[str]]:
    """What `quantity` returns, and its warnings of inaccuracy. Other warnings pass."""
    doubts, show = [], warnings.showwarning

    def sort(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, AccuracyWarning):
            doubts.append(str(message))
        else:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = sort
        return quantity(mesh) if tags is None else quantity(mesh, tags), doubts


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


def _step(
    steps: list[Step], cells: int, computed: NDArray[Any], rule: Rule, atol: ArrayLike
) -> Step:
    """Extrapolate each entry, with the quantity `computed` on one more mesh."""
    sequences = np.array([*(step.computed for step in steps), computed]).reshape(len(steps) + 1, -1)
    # Entries share the round-off of the largest, and what is below atol may be round-off too.
    noise = np.maximum(NOISE * abs(computed).max(), np.where(np.isfinite(atol), atol, 0))
    noise = np.broadcast_to(noise, computed.shape).flat
    limits = [_complex_limit(*pair, rule) for pair in zip(sequences.T, noise, strict=True)]
    value, error, order = (
        np.reshape(column, computed.shape) for column in zip(*limits, strict=True)
    )
    if steps:
        # Once round-off has taken over, a coarser mesh knew better.
        last = steps[-1]
        spoiled = (last.error < error) & (abs(computed - last.computed) <= NOISE * abs(computed))
        value, error = np.where(spoiled, last.value, value), np.where(spoiled, last.error, error)
    return Step(cells, computed, value, error, order)


def _complex_limit(terms: NDArray[Any], noise: float, rule: Rule) -> Limit:
    real = rule(terms.real, noise)
    if not np.iscomplexobj(terms):
        return real
    imaginary = rule(terms.imag, noise)
    return Limit(
        real.value + 1j * imaginary.value, np.hypot(real.error, imaginary.error), real.order
    )


def _sizes(steps: list[Step]) -> NDArray[np.float64]:
    """What each entry's error is relative to."""
    last = steps[-1]
    nonzero = np.abs(last.value) > last.error
    # If all tend to zero, as errors do, only the coarse meshes give a scale.
    largest = (
        np.abs(last.value).max() if nonzero.any() else max(np.abs(s.computed).max() for s in steps)
    )
    return np.where(nonzero, np.abs(last.value), largest)


def _missing(steps: list[Step], rtol: float, atol: ArrayLike) -> NDArray[np.bool_]:
    """The entries that have not reached the tolerance."""
    return np.asarray(steps[-1].error > np.maximum(rtol * _sizes(steps), atol))


def _relative(steps: list[Step], entries: NDArray[np.bool_]) -> float:
    """The largest relative bound of some entries, or of all if there are none."""
    sizes = _sizes(steps)
    relative = steps[-1].error / np.where(sizes > 0, sizes, 1)
    return np.max(relative, where=entries | ~entries.any(), initial=0)


def _stalled(steps: list[Step]) -> NDArray[np.bool_]:
    """The entries that change only by noise, and whose bounds the last two meshes did not halve."""
    change = abs(steps[-1].computed - steps[-2].computed)
    return np.asarray((change <= NOISE * _sizes(steps)) & (2 * steps[-1].error >= steps[-3].error))


def _advice(steps: list[Step], missing: NDArray[np.bool_], enough: bool) -> str:
    last = steps[-1]
    if not enough:
        return " There are too few meshes for a bound: raise it, or start from a coarser mesh."
    if np.isinf(last.error[missing]).any():
        return (
            " The values do not settle: the meshes are too coarse, or the quantity is infinite, "
            "as a moment is at a corner or a point load. If it is zero, give atol."
        )
    if (last.order[missing] < SLOW_ORDER).any():
        return (
            f" The order is only {np.nanmin(last.order[missing]):.1f}, as with a re-entrant corner "
            "or a point load. A mesh that is graded towards such a point helps."
        )
    return ""
