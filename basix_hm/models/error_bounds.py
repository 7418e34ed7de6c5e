"""How far the results for a structure are from the true ones. All of it is collective."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

import basix_hm
from basix_hm.accuracy.extrapolation.limits import FEWEST_TERMS, ROUNDING
from basix_hm.accuracy.extrapolation.meshes import graded_at_hinges, is_coarse
from basix_hm.elements import max_degree
from basix_hm.models.structure import Kind, Points, Structure
from basix_hm.reference.dofs import list_dofs
from basix_hm.reference.key import element_key

Array = NDArray[np.float64]

# A second solve for an estimate may assemble so many entries, which takes about a second.
_SMALL = 1_500_000
# By dimension, the finest mesh has at most about so many unknowns, unless the user allows more
# cells. In 3D a row of the matrix is several times as long.
_MOST_UNKNOWNS = {1: 1_000_000, 2: 1_000_000, 3: 500_000}
# Round-off in a shear force can reach this share, and be nearly the same on the last meshes.
_ROUND_OFF = 1e-7
# A value that converges, but erratically, is within so many times the larger of its last changes.
_SCATTER = 4
# An error bound needs a mesh that is halved so often, and once more if it is coarse.
_HALVINGS = 2
# By dimension, about how many cells of a large mesh share a vertex, an edge, and so on.
_SHARING = {1: (2, 1), 2: (6, 2, 1), 3: (24, 5, 2, 1)}


class Tolerance(NamedTuple):
    """The relative error to reach, and the largest mesh to make for it."""

    rtol: float
    max_cells: int | None = None


class Quantity(NamedTuple):
    """Some results of one kind.

    Attributes:
        values: An array of any shape.
        scale: A typical size, against which a result of zero is measured.
        must_converge: Whether refinement goes on until they have reached the tolerance.
        are_finite: Which of them surely converge, so that changes that do not shrink are chance.
        least_errors: The part of their errors that finer meshes cannot show.
        errors: The absolute error bounds of the values, if they are known.
    """

    values: Array
    scale: float
    must_converge: bool = True
    are_finite: NDArray[np.bool_] | bool = False
    least_errors: Array | float = 0.0
    errors: Array | None = None


Quantities = dict[str, Quantity]


def extrapolated[Solution](
    structure: Structure,
    solve: Callable[[Structure], Solution],
    measure: Callable[[Solution], Quantities],
    tolerance: Tolerance,
    forces: Points,
) -> tuple[Solution, Quantities]:
    """The finest solution, and the limits of its quantities under refinement, with their errors.

    The meshes follow the true boundary, and are graded towards corners and the points `forces`.
    """
    # This solve only gives the shapes and the scales. What it warns of may pass with refinement.
    with warnings.catch_warnings(action="ignore"):
        first = measure(solve(structure))
    finest: list[tuple[Solution, Quantities]] = []
    sizes = [quantity.values.size for quantity in first.values()]
    # Results in different units become one vector of numbers near one.
    scales = np.repeat(
        [max(abs(q.values).max(initial=0), q.scale) or 1 for q in first.values()], sizes
    )
    # A result that is zero but for round-off, as on a support, need not have any digits.
    atol = np.repeat([ROUNDING if q.must_converge else np.inf for q in first.values()], sizes)

    def vector(mesh: Mesh, tags: list[MeshTags]) -> Array:
        solution = solve(structure.on(mesh, tags))
        quantities = measure(solution)
        # If either of those fails, the solution before stays.
        finest[:] = [(solution, quantities)]
        return np.concatenate([q.values.ravel() for q in quantities.values()]) / scales

    limit = basix_hm.extrapolate(
        vector,
        structure.mesh,
        rtol=tolerance.rtol,
        atol=atol,
        tags=structure.tags,
        grade=forces,
        # The command has its own words for a polygon that looks curved, and this spares a second.
        snap=structure.snap or ((lambda x: x) if structure.n > 1 else None),
        max_cells=tolerance.max_cells,
    )
    solution, quantities = finest[0]
    bounds = limit.error
    if len(limit.steps) >= FEWEST_TERMS:
        changes = abs(np.diff([step.computed for step in limit.steps[-FEWEST_TERMS:]], axis=0))
        are_finite = [np.full(q.values.shape, q.are_finite).ravel() for q in quantities.values()]
        by_chance = np.isinf(bounds) & np.concatenate(are_finite)
        bounds = np.where(by_chance, _SCATTER * changes.max(axis=0), bounds)
    bounds = np.maximum(bounds, min(_ROUND_OFF, tolerance.rtol) * np.abs(limit.value))
    values, errors = (np.split(a * scales, np.cumsum(sizes)) for a in (limit.value, bounds))
    last = zip(quantities.items(), values, errors, strict=False)
    return solution, {
        name: q._replace(
            values=v.reshape(q.values.shape), errors=e.reshape(q.values.shape) + q.least_errors
        )
        for (name, q), v, e in last
    }


def _unknowns_per_cell(m: int, n: int, degree: int) -> float:
    dofs = list_dofs(element_key(m, n, subdegree=degree))
    return sum(1 / _SHARING[n][len(dof.entity) - 1] for dof in dofs)


def affordable_degree(structure: Structure) -> int:
    """The degree for a tolerance: m + 2, or less if the finest mesh would be too large for it."""
    m, n = structure.m, structure.n
    degrees = range(min(m + 2, max_degree(m, n)), m, -1)
    for halvings, degree in product((_HALVINGS + is_coarse(structure.mesh), _HALVINGS), degrees):
        cells = structure.cells * 2 ** (n * halvings)
        if cells * _unknowns_per_cell(m, n, degree) <= _MOST_UNKNOWNS[n]:
            return degree
    return m


def second_opinion[Solution](
    structure: Structure, solve: Callable[[Structure], Solution]
) -> Solution | None:
    """A much better solution, of higher degree and finer at curves and corners, if it is cheap."""
    m, n, own = structure.m, structure.n, structure.degree or structure.m
    degrees = (own + 1,) if own > m else (m + 2, m + 1)
    for degree, halvings in product(degrees, (1, 0) if structure.snap else (0,)):
        entries = len(list_dofs(element_key(m, n, subdegree=degree))) ** 2
        if structure.cells * 2 ** (n * halvings) * entries <= _SMALL and degree <= max_degree(m, n):
            # What it warns of or fails at says nothing new about the solution that was asked for.
            with warnings.catch_warnings(action="ignore"), suppress(RuntimeError, ValueError):
                finer = structure.refined() if halvings else structure
                if m == n == 2:
                    hinges = finer.facets(Kind.SIMPLE, Kind.NAVIER)
                    finer = finer.on(*graded_at_hinges(finer.mesh, hinges, finer.tags, finer.snap))
                return solve(replace(finer, degree=degree))
            break
    return None
