"""Warn of a load or a coefficient that jumps or peaks inside cells, where quadrature misses it.

Data that cannot do so costs one look at the form. Other data is probed in all cells, and only if it
is rough in some is it integrated. No step is repeated until its inputs change.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from basix_hm.checks.compiled_form import Module, domains_of
from basix_hm.checks.rough_data.extraction import Term, data_of, may_be_rough
from basix_hm.checks.rough_data.quadrature import Integrals, compare
from basix_hm.fem.cut_cells.formula import Formula, rough_operands
from basix_hm.fem.cut_cells.pieces import Pieces
from basix_hm.mesh.state import observed, state_of
from basix_hm.parallel.collective import anywhere, warn_inaccurate

# The relative error of an integral that gives a warning. Errors of single cells may cancel in the
# total, and then only shift the data a little, so it takes more of those.
_MOST_ERROR, _MOST_MISPLACED = 0.01, 0.2
_REMEDY = "Align the cell boundaries with its jumps, or refine the mesh."
_WAVES = ufl.classes.Sin, ufl.classes.Cos


def check_data(forms: Any, waves: bool = False, alone: bool = False) -> None:
    """Check a compiled form, or nested lists of them. Collective, unless `alone`.

    With `waves`, sines and cosines that oscillate within cells count too. A rank that is `alone`
    judges its own cells, and warns by itself.
    """
    if isinstance(forms, Sequence):
        for form in forms:
            check_data(form, waves, alone)
    elif isinstance(module := getattr(forms, "module", None), Module) and module.source:
        if (waves, alone) not in module.data_checks:
            module.data_checks[waves, alone] = list(_checks(forms, () if waves else _WAVES, alone))
        for check in module.data_checks[waves, alone]:
            check()


def _checks(form: fem.Form, ignored: tuple[type, ...], alone: bool) -> Iterator[Callable[[], None]]:
    source, by_measure = form.module.source, defaultdict(list)
    v = source.arguments()[0]
    mesh = v.ufl_function_space().mesh
    comm = MPI.COMM_SELF if alone else mesh.comm
    # With a rule or a quadrature element of their own, users have chosen the points.
    if any(f.ufl_element().is_quadrature for f in source.coefficients()):
        return
    for integral in source.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        has_extent = kind == "cell" or "facet" in kind and mesh.topology.dim > 1
        if has_extent and metadata.get("quadrature_rule", "default") == "default":
            by_measure[kind, integral.subdomain_id(), repr(metadata)].append(integral)
    for (kind, ids, _), integrals in by_measure.items():
        if not any(may_be_rough(integral, ignored) for integral in integrals):
            continue
        ids = (-1,) if ids == "everywhere" else ids if isinstance(ids, tuple) else (ids,)
        domains = {
            i: e[:, 0] for i, e in domains_of(form, getattr(fem.IntegralType, kind)) if i in ids
        }
        cells, facets = np.concatenate([np.zeros((0, 2), np.int32), *domains.values()]).T.copy()
        whole = Pieces.whole(mesh, cells, None if kind == "cell" else facets)
        terms, degree = data_of(integrals)
        for term in sorted(terms):
            data = Formula(terms[term], mesh, whole.d, ignored)
            if data.switches or data.functions:
                yield _DataCheck(data, whole, degree, term, form.rank, not v.ufl_shape, comm)


class _Inputs:
    """What some expressions depend on: the mesh, constants and functions."""

    def __init__(self, expressions: Sequence[Any], whole: Pieces, comm: MPI.Comm) -> None:
        self._mesh, self._comm, self._checksums = whole.mesh, comm, [-1]
        self._inputs = extract_type(ufl.as_vector(expressions), (fem.Constant, fem.Function))

    def have_changed(self) -> bool:
        """Since the last call, on any rank."""
        arrays = (f.value if isinstance(f, fem.Constant) else f.x.array for f in self._inputs)
        known = self._checksums
        self._checksums = [
            zlib.crc32(np.ascontiguousarray(a)) for a in (self._mesh.geometry.x, *arrays)
        ]
        return anywhere(self._comm, self._checksums != known)


class _DataCheck:
    """Checks the data of one term in one measure, and warns once for the same data on a mesh."""

    def __init__(
        self,
        data: Formula,
        whole: Pieces,
        degree: int,
        term: Term,
        rank: int,
        is_scalar: bool,
        comm: MPI.Comm,
    ) -> None:
        self._data, self._whole, self._degree, self._comm = data, whole, degree, comm
        self._is_load, self._is_scalar = rank == 1 and term == Term(), is_scalar
        self._is_stiffness = rank == 2 and term.test > 0
        arguments = [a for node in data.switches + data.functions for a in rough_operands(node)]
        self._topic = f"data {hash(frozenset(arguments))}"
        self._shape, self._values = (_Inputs(e, whole, comm) for e in (arguments, [data.scalar]))

    def __call__(self) -> None:
        comm, mesh = self._comm, self._whole.mesh
        if anywhere(comm, self._topic in state_of(mesh).warned_of):
            return
        if self._shape.have_changed():
            self._acts = self._data.acts_in(self._whole)
        if not (anywhere(comm, self._acts.any()) and self._values.have_changed()):
            return
        found = compare(self._data, self._whole, self._acts, self._degree, self._is_stiffness, comm)
        if found is None or not found.sizes[1]:
            return
        record = observed(mesh)
        record.cut_share = max(record.cut_share, found.doubt)
        if message := self._fault(found):
            state_of(mesh).warned_of.add(self._topic)
            if comm.size < mesh.comm.size:
                message += f" This is for the cells of rank {mesh.comm.rank}."
            warn_inaccurate(comm, message)

    def _fault(self, found: Integrals) -> str:
        """What to say, if the form's quadrature is too far off."""
        errors = abs(found.used - found.finer) / found.sizes
        if self._is_load and self._is_scalar and errors[0] > _MOST_ERROR:
            a, b = (np.real_if_close(total[0]) + 0 for total in (found.used, found.finer))
            return (
                f"The load varies too sharply inside cells: its integral is {a:.4g} in the solve, "
                f"but {b:.4g} with finer quadrature. {_REMEDY} A very narrow load is better given "
                "as a point load."
            )
        error = max([errors[0], *errors[2:]])
        if error <= _MOST_ERROR and (error := found.misplaced / found.sizes[1]) <= _MOST_MISPLACED:
            return ""
        return (
            f"{'The load' if self._is_load else 'A coefficient of the form'} varies too sharply "
            f"inside cells, so the quadrature gets it wrong by about {100 * error:.0f}%. {_REMEDY}"
        )
