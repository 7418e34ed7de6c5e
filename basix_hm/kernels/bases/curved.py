"""What a kernel does on a curved cell, as tables for curved.c.

The cell keeps the polynomials of its straight simplex, so two things change. The modes are taken at
the points Y, not X. And the map T from physical to reference DOFs is the inverse of a dense matrix.
"""

from functools import cache
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from basix_hm.geometry.curved_dofs import rule_degree
from basix_hm.geometry.quadrature import moment_rule
from basix_hm.geometry.simplices import STRAIGHT
from basix_hm.kernels.source import (
    LANES,
    Shared,
    Source,
    array,
    from_files,
    loop,
    padded,
    routine,
    routine_head,
    traced_function,
    with_padding,
)
from basix_hm.kernels.tracer import Tracer, literal, traced_points
from basix_hm.reference import polynomials as poly
from basix_hm.reference.dofs import DofGroup
from basix_hm.reference.functionals import weight_permutation
from basix_hm.reference.geometry import dot, edge_vectors, inverse_jacobian, normals
from basix_hm.reference.multiindex import of_order, shifted, symmetric_power, up_to
from basix_hm.reference.nodal import NodalBasis

# The scalar Lagrange element of a mesh's geometry.
type Geometry = ufl.AbstractFiniteElement

# A routine that calls `compute` only for new nodes. An iteration meets the same cells many times.
_REMEMBERING = """{head}
{{
static _Thread_local double* table;
double* place = hm_place_of(&table, x, {count}, {size});
if (place && !memcmp(place, x, {count} * sizeof *x))
{{
memcpy(values, place + {count}, {size} * sizeof *x);
return;
}}
compute(x, values);
if (place)
{{
memcpy(place, x, {count} * sizeof *x);
memcpy(place + {count}, values, {size} * sizeof *x);
}}
}}
"""


def _recurrence(n: int, degree: int) -> list[str]:
    """For each of Dubiner's polynomials, the three-term recurrence along its last axis."""
    numbers = {p[::-1]: i for i, p in enumerate(up_to(n, degree))}
    norms, steps = poly.normalisation(n, degree), ["{0}"]
    for p, new in list(numbers.items())[1:]:
        axis = max(i for i in range(n) if p[i])
        # From the Jacobi polynomials P_k and P_(k-1) with the exponents (e, 0).
        k, e = p[axis] - 1, 2 * sum(p[:axis]) + axis
        last = numbers[shifted(p, axis, -1)]
        before, a, b, c = numbers.get(shifted(p, axis, -2), last), (e + 2) / 2, e / 2, 0.0
        if k:
            s, divisor = 2 * k + e, 2 * (k + 1) * (k + e + 1) * (2 * k + e)
            a, b = (s + 1) * (s + 2) * s / divisor, (s + 1) * e**2 / divisor
            c = 2 * (k + e) * k * (s + 2) / divisor
        factors = np.array([a, b, c]) * norms[new] / norms[[last, last, before]]
        steps.append(f"{{{axis}, {last}, {before}, {', '.join(map(literal, factors))}}}")
    return steps


def _describe(source: Source, geometry: Geometry, degree: int) -> str:
    """A pointer to an `hm_geometry` with the polynomials up to a degree."""
    source.link(from_files(Path(__file__).with_name("curved"), Source()))
    n, nodes = geometry.cell.topological_dimension, source.table(geometry.basix_element.points)
    source.add(
        f"static const hm_recurrence steps_{degree}[] = {{{', '.join(_recurrence(n, degree))}}};\n"
        f"static const hm_geometry geometry_{degree} = {{{n}, {geometry.dim}, {nodes}, "
        f"{literal(poly.normalisation(n, 0)[0])}, steps_{degree}}};\n"
    )
    return f"&geometry_{degree}"


def is_curved(source: Source, geometry: Geometry, x: str) -> str:
    """In C, whether the cell with the nodes x is curved, by the rule of `Simplices`."""
    return f"hm_is_curved({_describe(source, geometry, 0)}, {x}, {STRAIGHT})"


def modes_at(
    source: Source, geometry: Geometry, degree: int, Y: str, shape: str, points: int, result: str
) -> str:
    """C code that makes the array `result` (modes, points), from `straight_nodes` and a table."""
    count = comb(degree + (n := geometry.cell.topological_dimension), n)
    call = f"hm_modes_at({_describe(source, geometry, degree)}, {Y}, {shape}, {points}, {count}, "
    end = loop(LANES, f"{result}[{count * points} + i] = 0;")
    return f"{array(result, count * points + LANES, 'double')}{end}{call}{result});\n"


def _in_straight_simplex(x: list[list[Any]]) -> list[Any]:
    """The coordinates Y of all nodes, and then their gradients."""
    K = inverse_jacobian(x[: len(x[0]) + 1])
    Y = [0] * len(K) + [dot(row, offset) for offset in edge_vectors(x) for row in K]
    return Y + [entry for row in K for entry in row]


@cache
def straight_nodes(n: int, count: int) -> Shared:
    """The routine for the coordinates Y of a cell's nodes."""
    return routine(f"hm_Y_{n}_{count}", _in_straight_simplex(traced_points(Tracer(), count, n)))


def _shape(geometry: Geometry, group: DofGroup, shares: NDArray[np.float64]) -> NDArray[np.float64]:
    """`hm_group.shape`, at barycentric points of the group's sub-simplex."""
    n = geometry.cell.topological_dimension
    corners = np.eye(n + 1)[list(group.entity), 1:]
    table = geometry.tabulate(1, shares @ corners).swapaxes(1, 2)
    # The cell itself has no normals to turn.
    tangents = (corners[1:] - corners[0])[: 0 if len(corners) > n else None]
    return np.concatenate([table[:1], np.tensordot(tangents, table[1:], 1)])


def _group(source: Source, basis: NodalBasis, geometry: Geometry, group: DofGroup) -> str:
    """The `hm_group` of some DOFs."""
    n, d, k, powers = basis.n, len(group.entity) - 1, group.order, "0"
    if k:
        powers = f"powers_{d}_{k}"
        products = symmetric_power(traced_points(Tracer(), n - d, n), k)
        source.add("static " + traced_function(powers, [c for row in products for c in row]))
    shares, rule = moment_rule(group, rule_degree(basis, geometry.degree))
    modes = basis.modes(k)
    sizes = d, len(shares), len(of_order(n - d, k)), len(rule), *modes.shape[:2]
    tables = map(source.table, (_shape(geometry, group, shares), rule, with_padding(modes)))
    return f"{{{', '.join([*map(str, sizes), *tables, powers])}}}"


@cache
def curved_map(basis: NodalBasis, geometry: Geometry) -> Shared:
    """The routine for T, as a dense matrix with padded lines: by columns, and then by rows."""
    tracer, source, n = Tracer(), Source(), basis.n
    x = traced_points(tracer, geometry.dim, n)
    cell, most = _in_straight_simplex(x), 0
    for group in basis.groups:
        corners = [x[v] for v in group.entity]
        frame = normals(corners, tracer) if len(corners) <= n else []
        own: list[Any] = [0] * len(group.weights)
        for stored, j, is_match in weight_permutation(group, corners, tracer):
            own[stored] += j * is_match
        cell += [entry for normal in frame for entry in normal] + own
        most = max(most, len(moment_rule(group, rule_degree(basis, geometry.degree))[0]))

    described = _describe(source, geometry, basis.degree)
    groups = ",\n".join(_group(source, basis, geometry, group) for group in basis.groups)
    size = 2 * basis.dim * padded(basis.dim)
    name = f"hm_curved_{basis.key.symbol}_{geometry.basix_hash()}"
    source.add("static " + traced_function("measure", cell))
    source.add(
        f"static const hm_group groups[] = {{{groups}}};\n"
        f"static void compute(const double* x, double* values)\n{{\n"
        f"{array('work', size + most * basis.modes(0).shape[1], 'double')}"
        f"double cell[{len(cell)}];\nmeasure(x, cell);\n"
        f"hm_curved_map({described}, x, cell, {basis.dim}, {len(basis.groups)}, groups, work, "
        "values);\n}\n"
    )
    source.add(_REMEMBERING.format(head=routine_head(name), count=3 * geometry.dim, size=size))
    return Shared(name, f"{routine_head(name)};\n", source.text(), ("-O1",), size)
