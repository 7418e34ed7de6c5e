"""What a wall fixes of the derivatives at its vertices, and on its edges in 3D.

There the DOFs of order r are the components of a tensor, in axes that know nothing of the wall. A
flat wall that prescribes the s-th normal derivative fixes the components with s indices along its
normal, and these are combinations of DOFs. Where walls meet, each adds its own.

On a curved wall, a derivative along the wall is no such component: it has further terms with the
curvature. So only the purely normal component is fixed, and the moments on the facets hold the
rest. The facets' normals differ a little there, and count as one except at a corner.
"""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import la
from numpy.typing import ArrayLike, NDArray

from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.geometry.curved_dofs import stored_normals, true_normals
from basix_hm.geometry.quadrature import entity_quadrature
from basix_hm.geometry.simplices import Points, Simplices
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import Indices, cell_entities, cell_geometry, cell_indices, geometry_degree
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.joints import Joints, Mask
from basix_hm.parallel.collective import summed_over_ranks
from basix_hm.reference.dofs import DofGroup, sub_simplices
from basix_hm.reference.multiindex import multinomial, of_order, symmetric_power

if TYPE_CHECKING:
    from basix_hm.fem.conditions.wall import Wall

# Directions within this angle of their mean count as one.
FLAT_ANGLE = 1e-3
# The same on a smooth, curved wall. On a coarse mesh its facets' normals differ by some degrees.
_SMOOTH_ANGLE = 0.15
# A projection that is this close to a diagonal one differs from it by the rounding of coordinates.
_ALIGNED = 1e-12


def pseudo_inverse(
    gram: NDArray[np.float64], angles: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Of sums of squares (count, size, size) of unit functionals: that, and the range's projection.

    For each sum, functionals within its angle of their mean count as one.
    """
    values, vectors = np.linalg.eigh(gram)
    kept = values > np.square(angles).reshape(-1, 1) * np.maximum(values[:, -1:], 1)
    factors = kept / np.where(kept, values, 1), kept
    inverse, projection = (vectors * f[:, None] @ vectors.swapaxes(1, 2) for f in factors)
    return inverse, projection


def facet_normals(
    cells: Simplices, facets: NDArray[np.intp], d: int, sites: NDArray[np.intp]
) -> Points:
    """The normal of a facet of each cell, in the stored axes of one of its sub-simplices.

    These have dimension d, and both are given by their numbers in the cell. The sign is that of
    the facet's stored normal. Along a curved edge the mean is taken.
    """
    n, rows = cells.n, np.arange(len(cells))[:, None]
    of_sites, of_facets = sub_simplices(n, d), sub_simplices(n, n - 1)
    across = stored_normals(cells.vertices[rows, np.array(of_sites)[sites]])
    normal = stored_normals(cells.vertices[rows, np.array(of_facets)[facets]])
    result = np.vecdot(across, normal)
    X, w = entity_quadrature(n, d, 2 * cells.degree)
    for (i, E), (j, F) in product(enumerate(of_sites), enumerate(of_facets)):
        if (some := cells.is_curved & (sites == i) & (facets == j)).any():
            across, normal = (true_normals(cells[some], entity, X[i]) for entity in (E, F))
            result[some] = w @ np.vecdot(across, normal)
    return result


def _curves(wall: "Wall") -> tuple[Mask, Mask]:
    """Which local facets of the wall are curved, and which ridges are its corners. Collective."""
    mesh, n = wall.W.mesh, wall.basis.n
    own, boundary = times_listed(mesh, n - 1, wall.facets()) > 0, on_boundary(mesh)
    outer, inner = boundary_shape(mesh), boundary_shape(mesh, own & ~boundary)
    # Where an inner wall ends, that of another condition may go on smoothly.
    pieces = Joints(mesh, n - 1, own & ~boundary)
    corners = outer.creases | (inner.creases & pieces.on_joints(pieces.is_joined))
    return outer.curved | inner.curved, corners


class Tensors:
    """The derivatives of one order on the wall's vertices, or on its edges in 3D. Collective.

    Args:
        wall: The wall.
        group: The DOFs of that order on the first such sub-simplex of a cell.

    Attributes:
        dofs: Their entries in a function, with shape (sites, derivatives, copies), ghosts included.
            There is a copy for each weight and each component.
        fixed: For each site, the orthogonal projection onto the combinations that are fixed.
        angles: For each site, how well those are known, as `pseudo_inverse` takes it.
    """

    def __init__(self, wall: "Wall", group: DofGroup) -> None:
        mesh, n, d = wall.W.mesh, wall.basis.n, len(group.entity) - 1
        entities, facets = sub_simplices(n, d), sub_simplices(n, n - 1)
        alike = (g for g in wall.basis.groups if g.order == group.order and g.entity in entities)
        numbers, of_cells = np.array([g.dofs for g in alike]), cell_entities(mesh, d)
        derivatives = of_order(n - d, group.order)
        self._shape = len(derivatives), len(group.weights) * wall.W.ufl_element().block_size

        # Each facet speaks once for each of its sub-simplices, from the rank that owns its cell.
        inside = np.array([[{*E} <= {*F} for E in entities] for F in facets])[wall.local]
        speaks = wall.is_held & (wall.cells < len(cell_indices(mesh)))
        self._facets, local = np.nonzero(inside & speaks[:, None])
        cells, self._numbers = wall.cells[self._facets], numbers[local]
        self._entities, self._index_map = of_cells[cells, local], mesh.topology.index_map(d)
        normals = facet_normals(cell_geometry(mesh, cells), wall.local[self._facets], d, local)
        is_bent, at_corner = np.zeros((2, len(cells)), bool)
        if geometry_degree(mesh) > 1:
            curved, corners = _curves(wall)
            is_bent = curved[wall.facets()[self._facets]]
            at_corner = corners[self._entities] if d == n - 2 else at_corner
        count, smooth = self._summed(np.c_[np.ones(len(cells)), is_bent & ~at_corner]).T
        angles = np.where(smooth > 0, _SMOOTH_ANGLE, FLAT_ANGLE)

        # The normal of a curved wall twists about an edge, so only a mean has one direction.
        is_plain, takes_all = len(group.weights) == 1, ~is_bent
        if group.order == 1:
            # At a corner, and where the wall ends, the facets alone would hold it too weakly.
            gram = self._summed(normals[:, None] * normals[..., None])[self._entities]
            rank = pseudo_inverse(gram, angles[self._entities])[1].trace(axis1=1, axis2=2)
            takes_all |= (rank.round() > 1) | (is_plain & (count[self._entities] == 1))
        is_normal = np.array([alpha[0] == group.order and is_plain for alpha in derivatives])
        counts = [multinomial(alpha) * (alpha[0] in wall.orders) for alpha in derivatives]
        # In the stored axes: the wall's normal, and then its tangents across the sub-simplex.
        axes = np.linalg.qr(normals[..., None], "complete")[0]
        turned = np.array(symmetric_power(list(axes.T), group.order))
        taken = counts * (takes_all[:, None] | is_normal)
        self._squares = np.einsum("ka,aik,ajk->kij", taken, turned, turned)

        gram = self._summed(self._squares)
        # A rank may have a vertex of the wall, but none of its facets.
        around, local = np.nonzero(gram.any(axis=(1, 2))[of_cells])
        self._sites, first = np.unique(of_cells[around, local], return_index=True)
        rows = np.arange(len(first))[:, None]
        dofs = cell_dofs(wall.W, around[first])[rows, numbers[local[first]]]
        self.dofs, self.angles = dofs.reshape(len(first), *self._shape), angles[self._sites]
        self._inverse, self.fixed = pseudo_inverse(gram[self._sites], self.angles)

    def _summed(self, terms: NDArray[Any]) -> NDArray[Any]:
        """For each local entity, the sum of the arrays that the facets at it give."""
        sums = la.vector(self._index_map, int(np.prod(terms.shape[1:])), terms.dtype)
        np.add.at(sums.array.reshape(-1, *terms.shape[1:]), self._entities, terms)
        return summed_over_ranks(sums).reshape(-1, *terms.shape[1:]).copy()

    def fitted(self, proposed: NDArray[Any]) -> NDArray[Any]:
        """The values at `dofs` that best meet what each facet asks. Collective.

        `proposed` has the DOFs (facets, DOFs of the cell, components) of a function for each.
        """
        wishes = proposed[self._facets[:, None], self._numbers].reshape(-1, *self._shape)
        return self._inverse @ self._summed(self._squares @ wishes)[self._sites]

    def whole_dofs(self) -> Indices | None:
        """The fixed DOFs, or None if a combination is fixed that is none."""
        whole = self.fixed.diagonal(axis1=1, axis2=2) > 0.5
        deviation = abs(self.fixed - whole[:, None] * np.eye(whole.shape[1]))
        return None if (deviation > _ALIGNED).any() else self.dofs[whole].ravel()
