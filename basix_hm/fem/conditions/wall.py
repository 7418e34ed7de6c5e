"""Which DOFs fix some normal derivatives of u on some facets.

To fix the s-th normal derivative on a wall is to fix all of its derivatives along the wall, and
their moments. A DOF on a facet, or one of order 0, is either such a number or is free. The other
DOFs on the wall are the matter of `tensors`.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from basix_hm.fem.conditions.tensors import Tensors
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis
from basix_hm.mesh.cells import Indices, cell_entities
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.reference.dofs import DofGroup, sub_simplices


def marked_dofs(W: fem.FunctionSpace, dofs: Indices) -> NDArray[np.bool_]:
    """Whether some rank lists each local entry of a function in W. Collective."""
    marks = la.vector(W.dofmap.index_map, W.dofmap.index_map_bs)
    marks.array[dofs] = 1
    return summed_over_ranks(marks) > 0


def barycentric_gradients(vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """For cells (count, n + 1, n), the gradient of each vertex's coordinate, in the same shape."""
    gradients = np.linalg.inv(vertices[:, 1:] - vertices[:, :1]).swapaxes(1, 2)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


class Wall:
    """Some facets, and the orders of the normal derivatives that are fixed there. Collective.

    Args:
        W: A Li-Wu space that is no subspace.
        orders: The orders.
        cells, local: Each cell at one of the facets, and the facet's number in it.
        is_held: For each of those, False if u is fixed only on its lowest sub-simplices.

    Attributes:
        selected: Whether each DOF of each of `cells` is one of `whole` on its facet.
        whole: The entries of a function in W that are fixed whatever the wall's direction.
        tensors: The others that take part.
        aligned: All fixed entries if the wall fixes whole DOFs only, else None.
        checked_with: The names of the forms with which a solve has looked at its shape.
        warnings: What has been said of it.
    """

    def __init__(
        self,
        W: fem.FunctionSpace,
        orders: frozenset[int],
        cells: Indices,
        local: NDArray[np.intp],
        is_held: NDArray[np.bool_],
    ) -> None:
        self.W, self.basis, self.orders = W, li_wu_basis(W, "A condition"), orders
        self.cells, self.local, self.is_held = cells, local, is_held
        n, groups = self.basis.n, self.basis.groups

        def normal_orders(group: DofGroup) -> set[int]:
            """How often the group's derivatives may be taken along the wall's normal."""
            return {group.order} if len(group.entity) == n else {*range(group.order + 1)}

        lowest = min(len(group.entity) for group in groups if group.order == 0)
        on_facets = self._on_facets(lambda g: normal_orders(g) <= orders)
        on_lowest = self._on_facets(lambda g: g.order == 0 and len(g.entity) == lowest)
        self.selected = np.where(is_held[:, None], on_facets, on_lowest)
        self.whole = marked_dofs(W, cell_dofs(W, cells)[self.selected])
        self._groups = [
            group
            for group in groups
            if group.entity == sub_simplices(n, len(group.entity) - 1)[0]
            and set() < normal_orders(group) & orders < normal_orders(group)
        ]
        self._survey = survey(W.mesh)
        self.tensors = [Tensors(self, group) for group in self._groups]
        self.aligned = self._aligned()
        self.checked_with: set[str] = set()
        self.warnings: set[str] = set()

    def _on_facets(self, select: Callable[[DofGroup], bool]) -> NDArray[np.bool_]:
        """Whether each DOF of each of `cells` lies on its facet, in a group that is selected."""
        n, groups = self.basis.n, self.basis.groups
        table = [
            [{*g.entity} <= {*F} and select(g) for g in groups] for F in sub_simplices(n, n - 1)
        ]
        return np.repeat(table, [len(g.dofs) for g in groups], axis=1)[self.local]

    def _aligned(self) -> NDArray[np.bool_] | None:
        mask, parts = self.whole.copy(), [tensors.whole_dofs() for tensors in self.tensors]
        if anywhere(self.W.mesh.comm, any(dofs is None for dofs in parts)):
            return None
        for dofs in parts:
            mask[dofs] = True
        return mask

    def facets(self) -> Indices:
        """The facet of each of `cells`."""
        return cell_entities(self.W.mesh, self.basis.n - 1)[self.cells, self.local]

    def involved(self) -> NDArray[np.bool_]:
        """Whether the condition needs each entry of a function in W."""
        if self.aligned is not None:
            return self.aligned
        mask = self.whole.copy()
        for tensors in self.tensors:
            mask[tensors.dofs] = True
        return mask

    def refresh(self) -> None:
        """Follow a move of the mesh. Collective."""
        if not self.tensors or (now := survey(self.W.mesh)) is self._survey:
            return
        self.tensors = [Tensors(self, group) for group in self._groups]
        if self.aligned is not None:
            aligned = self._aligned()
            if anywhere(self.W.mesh.comm, aligned is None or (aligned != self.aligned).any()):
                raise RuntimeError(
                    "A move of the mesh has turned a wall, so its condition must now constrain "
                    "other DOFs. Make the condition again after the move."
                )
        self._survey = now
