"""What a compiled form says about itself. It is stored in the library, so the cache has it too."""

import json
from typing import NamedTuple

from basix_hm.kernels.bases.jets import Derivative, Jet, stock_fields
from basix_hm.kernels.symbolic.lowering import Lowered
from basix_hm.reference.key import ElementKey
from basix_hm.reference.multiindex import MultiIndex
from basix_hm.reference.nodal import NodalBasis, nodal_basis


class Slot(NamedTuple):
    """The rows of a jet that hold one derivative of one field. The first is the cell's mean.

    Attributes:
        field: Tells the fields apart: it is the field's first DOF in the element.
        basis: That of a Li-Wu field; None for a stock one, which has a single slot.
        alpha: The derivative.
        rows: Its Legendre coefficients in the jet: all for the order m, and else the first.
    """

    field: int
    basis: NodalBasis | None
    alpha: MultiIndex
    rows: range


class Description(NamedTuple):
    """The derivatives in a form or an expression.

    Attributes:
        arguments: The slots of the test function and of the trial function, if there are any.
        vanished: Whether the form, or a component, is zero only as it exceeds the degree.
        excess: The order of the cell terms, if it is above m on both arguments; else 0.
    """

    arguments: list[list[Slot]]
    vanished: bool
    excess: int

    @property
    def order(self) -> int:
        """The number of derivatives on the Li-Wu arguments together."""
        return sum(max((sum(s.alpha) for s in slots), default=0) for slots in self.arguments)


def argument_jets(lowered: Lowered) -> list[Jet]:
    """For each argument, the jet with its stock fields and the derivatives of all integrals.

    Of other orders than m the checks need only the means, which keeps their matrices small.
    """
    scalars = [s for parts in lowered.integrals.values() for part in parts for s in part.scalars]
    jets = []
    for argument in lowered.arguments:
        element = argument.ufl_element()
        jets.append(Jet(element.dim, (Derivative(f, ()) for f in stock_fields(element) if f)))
        for derivative in lowered.derivatives_in(scalars, argument):
            assert derivative.field.basis
            jets[-1].rows(derivative, sum(derivative.alpha) != derivative.field.basis.m)
    return jets


def _slots(jet: Jet) -> list[object]:
    return [
        (field.dofs.start, field.basis and field.basis.key, alpha or (), r.start, r.stop)
        for (field, alpha), r in jet.slots.items()
    ]


def description_source(lowered: Lowered) -> str:
    """C code whose `hm_description()` returns the text for `parse_description`."""
    # Only our own numbers go into the text, so it needs no escapes.
    slots = list(map(_slots, argument_jets(lowered)))
    text = json.dumps([slots, lowered.vanished, lowered.excess])
    return f'const char* hm_description(void) {{ return "{text}"; }}\n'


def parse_description(text: bytes) -> Description:
    """The description that a library holds."""
    arguments, vanished, excess = json.loads(text)
    slots = [
        [
            Slot(f, key and nodal_basis(ElementKey(*key)), tuple(alpha), range(*rows))
            for f, key, alpha, *rows in jet
        ]
        for jet in arguments
    ]
    return Description(slots, vanished, excess)
