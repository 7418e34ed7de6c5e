"""The fields and the scalar components of a problem's spaces, and which DOFs belong to each."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_hm.elements import basis_of
from basix_hm.fem.conditions.at_points import value_dofs
from basix_hm.fem.dofmaps import owned_size


def field_numbers(spaces: Sequence[fem.FunctionSpace]) -> tuple[NDArray[np.intp], int]:
    """For each owned DOF the number of its block or part of a mixed space, and their count."""
    return _numbers(spaces, _fields)


def component_numbers(V: fem.FunctionSpace) -> tuple[NDArray[np.intp], int]:
    """As `field_numbers`, but each component of a vector has its own."""
    return _numbers([V], components)


def _numbers(
    spaces: Sequence[fem.FunctionSpace],
    split: Callable[[fem.FunctionSpace], Iterator[fem.FunctionSpace]],
) -> tuple[NDArray[np.intp], int]:
    numbers, count = [], 0
    for V in spaces:
        index_map, (_, *others) = V.dofmap.index_map, split(V)
        local = np.full(
            (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs, count
        )
        for W in others:
            count += 1
            local[W.dofmap.list] = count
        numbers.append(local[: owned_size(V)])
        count += 1
    return np.concatenate(numbers), count


def _fields(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not V.ufl_element().is_mixed:
        yield V
        return
    for i in range(V.num_sub_spaces):
        yield from _fields(V.sub(i))


def components(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """V, or those of its subspaces that have no parts of their own."""
    if V.num_sub_spaces == 0:
        yield V
    for i in range(V.num_sub_spaces):
        yield from components(V.sub(i))


def has_values(V: fem.FunctionSpace) -> bool:
    """Whether one component is in a Li-Wu or Lagrange space, where `dofs_of_one` works."""
    return bool(basis_of(V.ufl_element()) or V.element.interpolation_ident and V.value_size == 1)


def dofs_of_one(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """The DOFs of one component, ghosts included, that are 1 for the constant 1; others are 0."""
    if basis_of(V.ufl_element()):
        return value_dofs(V)
    if not has_values(V):
        raise NotImplementedError("Reactions and bounds work only in Li-Wu and Lagrange spaces.")
    return np.unique(V.dofmap.list)
