"""Run a compiled form's own kernels in a few cells, without the map from jets to DOFs.

The rows and columns of a matrix on jets (see `kernels`) are the Legendre coefficients of single
derivatives. So the terms of each order are a block of it, and the first coefficient of each
derivative gives their mean in the cell.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.checks.compiled_form import domains_of
from basix_hm.kernels.description import Slot
from basix_hm.mesh.cells import Indices, all_nodes, cell_entities, cell_vertices, chunks, spread
from basix_hm.reference.multiindex import multinomial
from basix_hm.reference.nodal import NodalBasis

# Cells from each subdomain of each rank. Faults of a form are those of whole regions, but
# it takes more cells to find those where a coefficient is large.
_SAMPLE, _SAMPLE_WITH_COEFFICIENTS = 16, 64
# Above the lowest degree the jets are long, and a mesh needs far fewer cells. There a form that
# does not vary from place to place is seen well enough in very few.
_LONG_SAMPLE, _LONG_SAMPLE_IF_VARYING = 4, 16
# Matrices on jets are large, so only this many are held until their means are taken.
_BATCH = 64
CELL, INTERIOR = fem.IntegralType.cell, fem.IntegralType.interior_facet


def slots_of(slots: list[Slot], field: int, k: int) -> list[int]:
    """Where among the slots a field's derivatives of order k are."""
    return [i for i, s in enumerate(slots) if s.field == field and sum(s.alpha) == k]


class Samples(NamedTuple):
    """A form's matrices on jets, in some cells of one rank.

    Attributes:
        test, trial: The slots of the rows and of the columns.
        vertices: Of the cells: (cells, n + 1, n).
        cells: The cell integrals: (cells, rows, columns).
        means: Their means: (cells, test slots, trial slots).
        facets: The means of what the integrals over each facet do within the cell:
            (cells, n + 1, test slots, trial slots).
        is_interior: Whether each facet is inside the mesh; none is, if the form has no dS.
    """

    test: list[Slot]
    trial: list[Slot]
    vertices: NDArray[np.float64]
    cells: NDArray[Any]
    means: NDArray[Any]
    facets: NDArray[Any]
    is_interior: NDArray[np.bool_]

    def fields(self) -> dict[int, NodalBasis]:
        """The Li-Wu fields that can go wrong: in 1D the element is conforming."""
        return {s.field: s.basis for s in self.test if s.basis and s.basis.n > 1}

    def block(self, means: NDArray[Any], field: int, k: int, j: int) -> NDArray[Any]:
        """The part of `means` for the terms of order k, j; for `inner_grad` an identity matrix."""
        rows, columns = slots_of(self.test, field, k), slots_of(self.trial, field, j)
        counts = np.outer(
            [multinomial(self.test[i].alpha) for i in rows],
            [multinomial(self.trial[i].alpha) for i in columns],
        )
        return means[..., rows, :][..., columns] / np.sqrt(counts)

    def size(self, means: NDArray[Any], field: int, k: int, j: int) -> NDArray[Any]:
        """The largest entry of each `block`."""
        return abs(self.block(means, field, k, j)).max(axis=(-2, -1), initial=0)


class Kernels:
    """Those of a bilinear form with Li-Wu arguments, with its present coefficients."""

    def __init__(self, a: fem.Form, mesh: Mesh) -> None:
        self._a, self.mesh = a, mesh
        self._constants, self._coefficients = fem.pack_constants(a), fem.pack_coefficients(a)
        self.test, self.trial = slots = a.module.compiled.description.arguments
        # An argument whose derivatives all vanish has no slot, but keeps one row.
        self._shape = [side[-1].rows.stop if side else 1 for side in slots]
        self._firsts = [[slot.rows[0] for slot in side] for side in slots]

    def integrals(self, kind: fem.IntegralType) -> Iterator[tuple[int, Indices]]:
        """The number of each integral of a kind, and its entities as from `domains_of`."""
        return enumerate(entities for _, entities in domains_of(self._a, kind))

    def matrices(
        self, kind: fem.IntegralType, i: int, entities: Indices, rows: NDArray[np.integer]
    ) -> NDArray[Any]:
        """On some rows of an integral's entities: (rows, sides, test rows, sides, trial rows)."""
        a, (cells, local) = self._a, np.moveaxis(entities[rows], 2, 0)
        x, sides = self.mesh.geometry.x[all_nodes(self.mesh)[cells]], cells.shape[1]
        result = np.zeros((len(rows), sides, self._shape[0], sides, self._shape[1]), a.dtype)
        packed = self._coefficients[kind, i]
        w = packed.reshape(len(entities), -1)[rows] if packed.size else x[:, :0]
        integral = a.ufcx_form.form_integral_offsets[int(kind.value)] + i
        a.module.compiled.jet_matrices(integral, result, w, self._constants, x, local)
        return result

    def means(
        self, kind: fem.IntegralType, i: int, entities: Indices, rows: NDArray[np.integer]
    ) -> NDArray[Any]:
        """Those of `matrices`: (rows, sides, test slots, sides, trial slots)."""
        parts = [rows[part] for part in chunks(len(rows), _BATCH)] or [rows]
        matrices = (self.matrices(kind, i, entities, part) for part in parts)
        return np.concatenate([A[:, :, self._firsts[0]][..., self._firsts[1]] for A in matrices])

    def _count(self) -> int:
        """How many cells to take from each subdomain."""
        a, slots = self._a, [(s.basis.key, sum(s.alpha)) for s in self.test + self.trial if s.basis]
        if all(key.is_lowest for key, _ in slots):
            return _SAMPLE_WITH_COEFFICIENTS if a.ufcx_form.num_coefficients else _SAMPLE
        if a.module.varies:
            return _LONG_SAMPLE_IF_VARYING
        # With orders m and 0 alone, the size of a cell does not matter either.
        is_plain = all(order in (0, key.m) for key, order in slots)
        return 1 if is_plain and INTERIOR not in a.integral_types else _LONG_SAMPLE

    def samples(self) -> Samples:
        """In cells from all over each subdomain."""
        a, mesh, n = self._a, self.mesh, self.mesh.topology.dim
        of_cells = list(self.integrals(CELL))
        count = self._count()
        chosen = (spread(entities[:, 0, 0], count) for _, entities in of_cells)
        sampled = np.unique(np.concatenate([np.zeros(0, np.int32), *chosen]))
        is_interior = np.zeros((len(sampled), n + 1), bool)
        if INTERIOR in a.integral_types:
            # Another rank integrates over the facets that it owns.
            facets = cell_entities(mesh, n - 1)[sampled]
            owned = (facets < mesh.topology.index_map(n - 1).size_local).all(axis=1)
            mesh.topology.create_connectivity(n - 1, n)
            sampled, facets = sampled[owned], facets[owned]
            offsets = mesh.topology.connectivity(n - 1, n).offsets
            is_interior = offsets[facets + 1] - offsets[facets] == 2

        in_cells = np.zeros((len(sampled), *self._shape), a.dtype)
        for i, entities in of_cells:
            rows = np.flatnonzero(np.isin(entities[:, 0, 0], sampled, kind="table"))
            places = np.searchsorted(sampled, entities[rows, 0, 0])
            in_cells[places] += self.matrices(CELL, i, entities, rows)[:, 0, :, 0]
        on_facets = np.zeros((len(sampled), n + 1, len(self.test), len(self.trial)), a.dtype)
        for i, entities in self.integrals(INTERIOR):
            rows, side = np.nonzero(np.isin(entities[..., 0], sampled, kind="table"))
            cells, local = entities[rows, side].T
            own = self.means(INTERIOR, i, entities, rows)[np.arange(len(rows)), side, :, side]
            on_facets[np.searchsorted(sampled, cells), local] += own
        vertices, means = (
            cell_vertices(mesh, sampled),
            in_cells[:, self._firsts[0]][..., self._firsts[1]],
        )
        return Samples(self.test, self.trial, vertices, in_cells, means, on_facets, is_interior)
