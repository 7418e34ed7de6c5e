"""Say when a form or a mesh is one that the element cannot resolve. See docs/forms.md.

Every assembly of a matrix is checked, and every solution of DOLFINx's problem classes and ours.
All functions are collective. Each warning comes once for a form on a mesh.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from basix_hm.checks import advice
from basix_hm.checks.cell_shapes import stretch
from basix_hm.checks.compiled_form import Findings, Module
from basix_hm.checks.conditions import check_located, fixes_at_zero, fixes_whole_boundary
from basix_hm.checks.data import check_data
from basix_hm.checks.solution_jumps import STRETCHED, jump_ratio
from basix_hm.checks.terms import symbol
from basix_hm.checks.terms.examine import ANISOTROPIC, examine
from basix_hm.checks.terms.jet_samples import INTERIOR
from basix_hm.checks.walls import check_walls
from basix_hm.elements import bases_in, basis_of, contains_li_wu
from basix_hm.fem.dofmaps import li_wu_basis
from basix_hm.mesh.cells import cell_indices, cell_vertices, diameters, spread
from basix_hm.mesh.state import state_of
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, warn_inaccurate
from basix_hm.private_api import constrains
from basix_hm.reference.key import ElementKey

# From this `jump_ratio` on stretched cells, errors were an eighth or more. With a suspect form the
# ratio levels off at about a half, however large the error, so a lower one must do.
_MOST_JUMPS, _MOST_SUSPECT_JUMPS = 0.4, 0.3
# At a higher degree the same error has smaller jumps. Stretched cells did harm from this ratio. For
# convection the limit falls like this power of the order of convergence, and for anisotropy like
# the first.
_MOST_JUMPS_OF_HIGHER_DEGREE, _CONVECTION_POWER = 0.02, 2.5
# Without a solution to go by, a thin domain that is clamped all round is judged by its cells: they
# are too long from this part of its width, with an error of a third.
_LONGEST_CELL, _CELLS_TO_MEASURE = 0.25, 64


class Verdict(NamedTuple):
    """What is wrong with a form.

    Attributes:
        cause: Why its matrix may be singular, with the remedy; empty if nothing is known.
        fatal: Whether no solve can be right.
    """

    cause: str = ""
    fatal: bool = False


def diagonal_blocks(a: Any) -> Iterator[tuple[int, fem.Form]]:
    """Of a compiled form, or of an array of them, those on the diagonal that are on our spaces."""
    for i, row in enumerate(a if isinstance(a, Sequence) else [[a]]):
        module = getattr(row[i], "module", None) if i < len(row) else None
        if isinstance(module, Module) and module.space is not None:
            yield i, row[i]


def say_once(a: fem.Form, topic: str, message: str) -> None:
    """Warn, unless this topic has come up for the form on its mesh."""
    mesh = a.module.space.mesh
    said = state_of(mesh).warned_of
    if (key := f"{topic} in {a.module.compiled.name}") not in said:
        said.add(key)
        warn_inaccurate(mesh.comm, message)


def _key(a: fem.Form) -> ElementKey:
    """That of the form's field of the highest order."""
    return max(basis.key for basis in bases_in(a.module.space.ufl_element()))


def _say_dominant(a: fem.Form, orders: tuple[int, int]) -> None:
    key = _key(a)
    if min(orders) > key.m:
        say_once(a, "excess", advice.excess(orders[0], key.m))
    else:
        say_once(a, "dominant", advice.dominant(*orders, key, INTERIOR in a.integral_types))


def _check_penalised_boundary(a: fem.Form, bcs: Sequence[fem.DirichletBC]) -> None:
    """Warn if `interior_penalty`, by default, sets to zero what the conditions do not."""
    V, k = a.module.space, a.module.penalised_order
    own = [bc for bc in bcs if constrains(bc, V)]
    if k and own and not V.ufl_element().sub_elements and not fixes_at_zero(V, own, k):
        say_once(a, "boundary", advice.PENALISED_BOUNDARY)


def check_form(a: Any, bcs: Sequence[fem.DirichletBC], raising: bool = False) -> Verdict:
    """Warn of what is wrong with a compiled bilinear form, or with an array of them.

    With `raising`, a fatal fault gives no warning, as the caller will raise.
    """
    check_data(a)
    verdict = Verdict()
    for _, form in diagonal_blocks(a):
        V, m, excess = form.module.space, _key(form).m, form.module.compiled.description.excess
        check_located(V, bcs)
        _check_penalised_boundary(form, bcs)
        form.module.findings = found = examine(form, bcs)
        # A matrix without terms of order m, such as that of the mass, needs none on its walls.
        if found.ellipticity < np.inf:
            check_walls(V, bcs, form)
        interior = INTERIOR in form.integral_types
        if found.ellipticity < symbol.SINGULAR:
            scalar = form is a and not V.ufl_element().sub_elements
            on_facets = interior or fem.IntegralType.exterior_facet in form.integral_types
            verdict = Verdict(advice.uncontrolled(m, interior), scalar and not on_facets)
            if not (raising and verdict.fatal):
                say_once(form, "control", verdict.cause)
        elif excess and not interior and (m > 1 or found.ellipticity == np.inf):
            verdict = Verdict(advice.excess(excess, m))
            say_once(form, "excess", verdict.cause)
        # Without terms of order m, this may be the second matrix of an eigenvalue problem.
        elif found.dominant and found.ellipticity < np.inf:
            _say_dominant(form, found.dominant)
        if found.has_beam:
            say_once(form, "beam", advice.beam(m))
    return verdict


def _bears_stretch(key: ElementKey) -> bool:
    """Stretched cells did no harm from degree 2m, and for plates from degree 3."""
    return key.subdegree >= 2 * key.m - (key.m == key.n == 2)


def check_cells(a: Any, bcs: Sequence[fem.DirichletBC]) -> None:
    """Warn of stretched cells after `check_form`, where we will not see the solution."""
    for _, form in diagonal_blocks(a):
        V, key = form.module.space, _key(form)
        if _bears_stretch(key):
            continue
        vertices = cell_vertices(V.mesh, spread(cell_indices(V.mesh), _CELLS_TO_MEASURE))
        measures = survey(V.mesh)
        long = diameters(vertices) > _LONGEST_CELL * (measures.upper - measures.lower).min()
        bad, count = V.mesh.comm.allreduce(
            np.array([(long & (stretch(vertices) > 2 * STRETCHED)).sum(), len(long)])
        )
        is_stiff = form.module.findings.ellipticity < np.inf
        if is_stiff and 2 * bad > count and fixes_whole_boundary(V, bcs):
            say_once(form, "stretch", advice.stretched(key))


def _li_wu_parts(u: fem.Function) -> Iterator[fem.Function]:
    if basis_of(u.ufl_element()):
        yield u
    elif contains_li_wu(u.ufl_element()):
        for i in range(u.function_space.num_sub_spaces):
            yield from _li_wu_parts(u.sub(i))


def check_solution(a: Any, u: fem.Function | Sequence[fem.Function]) -> None:
    """Warn if u, which solves a problem with the compiled form or forms a, is probably far off."""
    for i, form in diagonal_blocks(a):
        found = form.module.findings
        if found is None or found.ellipticity < symbol.SINGULAR:
            continue
        if found.dominant:
            _say_dominant(form, found.dominant)
        elif found.ellipticity < np.inf:
            for part in _li_wu_parts(u[i] if isinstance(u, Sequence) else u):
                if not anywhere(part.function_space.mesh.comm, ~np.isfinite(part.x.array).all()):
                    _check_jumps(form, part, found)


def _check_jumps(a: fem.Form, u: fem.Function, found: Findings) -> None:
    key = li_wu_basis(u.function_space).key
    rate = key.subdegree - key.m + 1
    most = _MOST_JUMPS if key.is_lowest else _MOST_JUMPS_OF_HIGHER_DEGREE
    if not _bears_stretch(key) and jump_ratio(u) > most:
        say_once(a, "stretch", advice.stretched(key))
    elif found.convective or found.ellipticity < ANISOTROPIC:
        ratio = jump_ratio(u, least_stretch=0)
        if found.convective and ratio > _MOST_SUSPECT_JUMPS / rate**_CONVECTION_POWER:
            _say_dominant(a, found.convective)
        elif found.ellipticity < ANISOTROPIC and ratio > _MOST_SUSPECT_JUMPS / rate:
            say_once(a, "anisotropy", advice.anisotropic(key))
