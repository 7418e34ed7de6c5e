"""Warn of a load or a coefficient that jumps or peaks inside cells, where quadrature misses it.

Data without a switch costs one look at the form. With one, `may_jump` probes all cells, and only
if the switch acts inside some is the data integrated. No step is repeated until its inputs change.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm.checks.compiled_form import Module, domains_of
from basix_hm.checks.rough_data.extraction import Term, data_of, switches
from basix_hm.checks.rough_data.intervals import SHARP_SWITCHES, Formula, is_switch
from basix_hm.checks.rough_data.quadrature import Integrals, Quadrature, Simplices, may_jump
from basix_hm.mesh.cells import cell_vertices
from basix_hm.mesh.state import observed, state_of
from basix_hm.parallel.collective import anywhere, warn_inaccurate
from basix_hm.reference.dofs import sub_simplices

# The relative error of an integral that gives a warning. Errors of single cells may cancel in the
# total, and then only shift the data a little, so it takes more of those.
_MOST_ERROR, _MOST_MISPLACED = 0.01, 0.2
_REMEDY = "Align the cell boundaries with its jumps, or refine the mesh."


def check_data(forms: Any, waves: bool = False) -> None:
    """Check a compiled form, or nested lists of them. Collective.

    With `waves`, sines and cosines that oscillate within cells count too.
    """
    if isinstance(forms, Sequence):
        for form in forms:
            check_data(form, waves)
    elif isinstance(module := getattr(forms, "module", None), Module) and module.source:
        if waves not in module.data_checks:
            module.data_checks[waves] = _checks(module.source, waves)
        for check in module.data_checks[waves]:
            check(forms)


def _checks(form: ufl.Form, waves: bool) -> list[Callable[[fem.Form], None]]:
    mesh, by_measure = form.arguments()[0].ufl_function_space().mesh, defaultdict(list)
    # With a rule or a quadrature element of their own, users have chosen the points.
    if any(f.ufl_element().is_quadrature for f in form.coefficients()):
        return []
    for integral in form.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        has_extent = kind == "cell" or "facet" in kind and mesh.topology.dim > 1
        if has_extent and metadata.get("quadrature_rule", "default") == "default":
            by_measure[kind, integral.subdomain_id(), repr(metadata)].append(integral)
    found = ((integrals, switches(integrals, waves)) for integrals in by_measure.values())
    return [DataCheck(mesh, integrals, Formula(nodes)) for integrals, nodes in found if nodes]


class DataCheck:
    """Checks the integrals of a form that have one measure, and `switches` in their data."""

    def __init__(self, mesh: Mesh, integrals: list[ufl.Integral], switches: Formula) -> None:
        self._mesh, self._integrals, self._switches = mesh, integrals, switches
        self._checksums: dict[Formula, list[int]] = {}
        self._may_jump = False

    @cached_property
    def _terms(self) -> tuple[dict[Term, Formula], int]:
        """The data of the terms that have a switch, and the degree of quadrature."""
        terms, degree = data_of(self._integrals)
        formulas = {term: Formula([terms[term]]) for term in sorted(terms)}
        return {t: f for t, f in formulas.items() if any(map(is_switch, f.nodes))}, degree

    def _has_changed(self, formula: Formula) -> bool:
        arrays = self._mesh.geometry.x, *formula.inputs()
        known = self._checksums.get(formula)
        self._checksums[formula] = [zlib.crc32(np.ascontiguousarray(array)) for array in arrays]
        return anywhere(self._mesh.comm, self._checksums[formula] != known)

    def _simplices(self, form: fem.Form) -> Simplices:
        """This rank's cells or facets in the measure."""
        integral, n = self._integrals[0], self._mesh.topology.dim
        kind, ids = getattr(fem.IntegralType, integral.integral_type()), integral.subdomain_id()
        ids = (-1,) if ids == "everywhere" else ids if isinstance(ids, tuple) else (ids,)
        domains = {i: entities[:, 0] for i, entities in domains_of(form, kind) if i in ids}
        cells, local = np.concatenate([np.zeros((0, 2), np.int32), *domains.values()]).T.copy()
        if kind == fem.IntegralType.cell:
            return Simplices(cell_vertices(self._mesh, cells), cells)
        corners = np.array(sub_simplices(n, n - 1))[local, :, None]
        return Simplices(np.take_along_axis(cell_vertices(self._mesh, cells), corners, 1), cells)

    def __call__(self, form: fem.Form) -> None:
        """Warn, once for the same switches on a mesh. `form` is the compiled one."""
        comm, state, record = self._mesh.comm, state_of(self._mesh), observed(self._mesh)
        if self._has_changed(self._switches):
            self._may_jump = anywhere(comm, may_jump(self._switches, self._simplices(form)))
        if not self._may_jump:
            return
        terms, degree = self._terms
        for term, data in terms.items():
            topic = f"data {hash(frozenset(filter(is_switch, data.nodes)))}"
            if topic in state.warned_of or not self._has_changed(data):
                continue
            simplices = self._simplices(form)
            rule = Quadrature(data, simplices.vertices.shape[1], degree)
            integrals = rule.compare(simplices, term.test > 0 and form.rank == 2, comm)
            if integrals is None:
                continue
            # Smooth data, however steep, converges regularly, and so does not hinder extrapolation.
            sharp = Formula([node for node in data.nodes if isinstance(node, SHARP_SWITCHES)])
            if integrals.doubt > record.cut_share and anywhere(comm, may_jump(sharp, simplices)):
                record.cut_share = integrals.doubt
            is_load = form.rank == 1 and term == Term()
            if message := _fault(
                integrals, is_load, not form.module.source.arguments()[0].ufl_shape
            ):
                state.warned_of.add(topic)
                warn_inaccurate(comm, message)


def _fault(integrals: Integrals, is_load: bool, is_scalar: bool) -> str:
    """What to say, if the form's quadrature is too far off."""
    used, finer, misplaced, _ = integrals
    sizes = np.maximum(abs(used), abs(finer))
    if not sizes[1]:
        return ""
    error = abs(used[0] - finer[0]) / sizes[1]
    if is_load and is_scalar and error > _MOST_ERROR:
        a, b = (np.real_if_close(total[0]) + 0 for total in (used, finer))
        return (
            f"The load varies too sharply inside cells: its integral is {a:.4g} in the solve, but "
            f"{b:.4g} with finer quadrature. {_REMEDY} A very narrow load is better given as a "
            "point load."
        )
    error = max([error, *(abs(used - finer) / sizes)[2:]])
    if error <= _MOST_ERROR and (error := misplaced / sizes[1]) <= _MOST_MISPLACED:
        return ""
    return (
        f"{'The load' if is_load else 'A coefficient of the form'} varies too sharply inside "
        f"cells, so the quadrature gets it wrong by about {100 * error:.0f}%. {_REMEDY}"
    )
