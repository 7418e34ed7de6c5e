"""The derivatives of a function that a kernel needs, as one vector: its jet.

The derivative alpha of a Li-Wu field is a polynomial of degree `degree - |alpha|`. The jet has a
slot for each, with its coefficients in the orthonormal polynomials, the modes. A stock field has
a single slot, which holds its DOFs.
"""

from collections.abc import Iterable, Iterator
from math import comb
from typing import NamedTuple

import numpy as np
import ufl

from basix_hm.elements import basis_of, blocks_of_components, contains_li_wu
from basix_hm.kernels.symbolic.differentiate import Leaf
from basix_hm.reference.multiindex import MultiIndex
from basix_hm.reference.nodal import NodalBasis


class Field(NamedTuple):
    """A scalar component of an element, with its Li-Wu basis if it has one, and its DOFs."""

    element: ufl.AbstractFiniteElement
    basis: NodalBasis | None
    dofs: range


class Derivative(NamedTuple):
    """One of a field, in the cell on one side of a facet. It is by x if Li-Wu's, else by X."""

    field: Field
    alpha: MultiIndex
    side: int = 0

    @property
    def degree(self) -> int:
        """That of a Li-Wu derivative as a polynomial; negative if it vanishes."""
        assert self.field.basis
        return self.field.basis.degree - sum(self.alpha)

    @property
    def size(self) -> int:
        """That of its slot."""
        n = len(self.alpha)
        return comb(self.degree + n, n) if self.field.basis else len(self.field.dofs)


def _li_wu_fields(
    element: ufl.AbstractFiniteElement, domain: ufl.Mesh, offset: int = 0
) -> Iterator[Field | None]:
    """For each flat value component its field, if that is Li-Wu's."""
    if basis := basis_of(element):
        for block in blocks_of_components(element):
            dofs = range(offset + block, offset + element.dim, element.block_size)
            yield Field((element.sub_elements or [element])[0], basis, dofs)
    elif contains_li_wu(element):
        for sub in element.sub_elements:
            yield from _li_wu_fields(sub, domain, offset)
            offset += sub.dim
    else:
        yield from [None] * ufl.FunctionSpace(domain, element).value_size


def flat_index(leaf: Leaf) -> int:
    """The number of a leaf's component."""
    shape = leaf.terminal.ufl_shape
    return int(np.ravel_multi_index(leaf.component, shape)) if shape else 0


def li_wu_derivative(leaf: Leaf) -> Derivative | None:
    """What a leaf of a form is, if it belongs to a Li-Wu field."""
    f = leaf.terminal
    if not (isinstance(f, ufl.classes.FormArgument) and contains_li_wu(f.ufl_element())):
        return None
    fields = list(_li_wu_fields(f.ufl_element(), f.ufl_function_space().ufl_domain()))
    field = fields[flat_index(leaf)]
    return field and Derivative(field, leaf.alpha, int(leaf.side == "-"))


def stock_fields(element: ufl.AbstractFiniteElement, offset: int = 0) -> Iterator[Field | None]:
    """For each component of the reference value its field, unless that is Li-Wu's."""
    if basis_of(element):
        yield from [None] * element.reference_value_size
    elif element.is_mixed:
        for sub in element.sub_elements:
            yield from stock_fields(sub, offset)
            offset += sub.dim
    else:
        for i in range(element.reference_value_size):
            scalar, start, step = element.get_component_element(i)
            yield Field(scalar, None, range(offset + start, offset + element.dim, step))


class Jet:
    """The layout of a jet, which grows as derivatives are asked for.

    Attributes:
        dim: The number of the function's DOFs in a cell.
        slots: The rows of each field and derivative, which is None for a stock field.
        size: The number of rows.
    """

    def __init__(self, dim: int, derivatives: Iterable[Derivative] = ()) -> None:
        self.dim, self.size = dim, 0
        self.slots: dict[tuple[Field, MultiIndex | None], range] = {}
        for derivative in derivatives:
            self.rows(derivative)

    def rows(self, derivative: Derivative, mean_only: bool = False) -> range:
        """Those that hold a derivative. A new slot may be cut to its first mode."""
        key = derivative.field, derivative.alpha if derivative.field.basis else None
        if key not in self.slots:
            self.slots[key] = range(self.size, self.size + (1 if mean_only else derivative.size))
            self.size = self.slots[key].stop
        return self.slots[key]
