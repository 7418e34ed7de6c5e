"""Carry the bulge of a cell's edges and faces into its interior.

A displacement is a sum over the sub-simplices: of the product of a sub-simplex's barycentric
coordinates, times a polynomial in their differences. Blending leaves out the terms of the higher
sub-simplices. Each term then keeps its degree inside the cell, so that the j-th derivative of the
cell's map is of size h^j, as the full order of convergence needs. On a face the
result depends on that face alone, so neighbours agree.
"""

from itertools import product

import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Points, Simplices, barycentric
from basix_hm.reference.dofs import sub_simplices


def inner_nodes(element: FiniteElement, d: int) -> NDArray[np.intp]:
    """The nodes inside each sub-simplex of dimension d: (sub-simplices, nodes)."""
    return np.array(element.entity_dofs[d], np.intp)


def extension(element: FiniteElement, d: int) -> Points:
    """The matrix that blends all nodes from those on sub-simplices of dimension d or less.

    Those nodes come first in a cell, and it leaves them as they are.
    """
    weights, terms = barycentric(element.points), []
    for dim in range(d + 1):
        powers = product(range(element.degree), repeat=dim)
        low = [power for power in powers if sum(power) < element.degree - dim]
        for entity in sub_simplices(element.points.shape[1], dim):
            own = weights[:, list(entity)]
            differences = own[:, 1:] - own[:, :1]
            terms += [own.prod(axis=1) * (differences**power).prod(axis=1) for power in low]
    table, count = np.transpose(terms), len(terms)
    return np.vstack([np.eye(count), table[count:] @ np.linalg.inv(table[:count])])


def blended(cells: Simplices, kept: dict[int, NDArray[np.bool_]]) -> Points:
    """The nodes of the cells, with those inside their sub-simplices blended.

    Args:
        cells: The cells.
        kept: For a dimension, which sub-simplices (cells, count) keep their nodes. In a dimension
            that is left out none do, so that edges become straight.
    """
    moves = cells.displacements.copy()
    for d in range(1, cells.n + 1):
        own, matrix = inner_nodes(cells.element, d), extension(cells.element, d - 1)
        new = matrix[own] @ moves[:, None, : matrix.shape[1]]
        moves[:, own] = np.where(kept[d][..., None, None], moves[:, own], new) if d in kept else new
    return cells.nodes + (moves - cells.displacements)
