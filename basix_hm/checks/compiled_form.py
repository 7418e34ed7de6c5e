"""What the checks know of a compiled form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from basix_hm.checks.terms.inputs import Inputs
from basix_hm.kernels.compiler import Compiled
from basix_hm.mesh.cells import Indices
from basix_hm.private_api import integration_domain

VARYING = ufl.Coefficient, ufl.SpatialCoordinate


class Findings(NamedTuple):
    """What a form's matrices on jets show.

    Attributes:
        ellipticity: As from `symbol.ellipticity`, but not zero if the form is fit in another way.
        dominant, convective: The orders of a lower-order term that does harm, and of a suspect one.
        has_beam: Whether it has a facet term that vanishes under refinement.
    """

    ellipticity: float
    dominant: tuple[int, int] | None
    convective: tuple[int, int] | None
    has_beam: bool


@dataclass
class Module:
    """What DOLFINx keeps as a form's `module`.

    Attributes:
        ffi: The declarations of UFCx.
        compiled: The library.
        space: That of both arguments of a bilinear form, if it is ours and has the form's mesh.
        penalised_order: That of an `interior_penalty` on the whole boundary without data, or 0.
        source: The UFL form, if its test function is ours and has the form's mesh.
        facet_sample: As from `beams.facet_sample`, once that is known.
        findings: What the last check of the form found.
        inputs: Those of the form at that check.
        data_checks: Those that `check_data` has made of the source, by its options.
    """

    ffi: Any
    compiled: Compiled
    space: fem.FunctionSpace | None = None
    penalised_order: int = 0
    source: ufl.Form | None = None
    facet_sample: int | None = None
    findings: Findings | None = None
    inputs: Inputs | None = None
    data_checks: dict[tuple[bool, bool], list[Callable[[], None]]] = field(default_factory=dict)

    @cached_property
    def varies(self) -> bool:
        """Whether the form may have other coefficients in other places."""
        return self.source is None or bool(extract_type(self.source, VARYING))


def domains_of(form: fem.Form, kind: fem.IntegralType) -> Iterator[tuple[int, Indices]]:
    """For each integral of a kind, its subdomain (-1 for everywhere) and this rank's entities.

    They have the shape (count, sides, 2): a cell, and the facet's number in it or else 0.
    """
    offsets = form.ufcx_form.form_integral_offsets
    for i, place in enumerate(range(offsets[kind.value], offsets[kind.value + 1])):
        entities = integration_domain(form, kind, i)
        if kind == fem.IntegralType.cell:
            entities = np.column_stack([entities, np.zeros_like(entities)])
        sides = 1 + (kind == fem.IntegralType.interior_facet)
        yield form.ufcx_form.form_integral_ids[place], entities.reshape(-1, sides, 2)
