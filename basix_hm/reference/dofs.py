"""The layered degrees of freedom. Their order is a stored format: see docs/element.md."""

from itertools import combinations
from typing import NamedTuple

from basix_hm.reference.multiindex import MultiIndex, of_order

Entity = tuple[int, ...]


class Dof(NamedTuple):
    """The mean over a sub-simplex of a derivative across it.

    Attributes:
        entity: The vertices of the sub-simplex.
        layer: The paper's layer.
        alpha: How often to differentiate along each of the directions across `entity`.
    """

    entity: Entity
    layer: int
    alpha: MultiIndex

    @property
    def order(self) -> int:
        """The order of the derivative."""
        return sum(self.alpha)


def sub_simplices(n: int, d: int) -> list[Entity]:
    """The d-dimensional sub-simplices of the n-simplex, in Basix's order."""
    entities = list(combinations(range(n + 1), d + 1))
    return entities[::-1] if d else entities


def layers(m: int, n: int) -> range:
    """The layers 0, ..., ceil(m/n) - 1."""
    return range(-(-m // n))


def layered_dofs(m: int, n: int) -> tuple[Dof, ...]:
    """All DOFs, by dimension of the sub-simplex, sub-simplex, rising order and multi-index."""
    return tuple(
        Dof(F, layer, alpha)
        for d in range(max(n - m, 0), n)
        for F in sub_simplices(n, d)
        for layer in reversed(layers(m, n))
        for alpha in of_order(n - d, m - layer * n - (n - d))
    )
