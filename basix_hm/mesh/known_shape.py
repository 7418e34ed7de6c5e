"""What is known of a mesh's true shape: which facets are curved, and where its corners are.

A geometry's file and a snap tell it, and curved cells show it. Refinement hands it on, since the
finer cells no longer show all of it. A move of the mesh makes it void.
"""

from typing import NamedTuple

from dolfinx.mesh import Mesh

from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.joints import Joints, Mask
from basix_hm.mesh.state import state_of
from basix_hm.mesh.survey import Survey, survey

# Curved cells meet with a kink of their own, which stays below this share of the angles by which
# they lean from their chords. A larger one is a corner.
_OWN_KINK = 0.5
# A faint bulge is not rounding if the facet meets its neighbours with less than this share of it.
_SEAMLESS = 1e-2
# CAD kernels are exact to this part of the largest coordinate, and a facet is flat if it leans by
# less than the second angle.
_CAD_NOISE, _LEAST_LEAN = 1e-9, 1e-7


class KnownShape(NamedTuple):
    """Masks over the local entities, ghosts included.

    Attributes:
        curved: The facets on which the true shape is curved. Their vertices lie on it.
        creases: The vertices in 2D, or edges in 3D, at which it has a corner. Only those of curved
            facets count: between flat facets, the mesh shows the corners.
        snap: The map onto the true shape that all this agrees with, if any.
        is_complete: Whether all other facets are known to be flat.
        survey: That of the mesh when this was true.
    """

    curved: Mask
    creases: Mask
    snap: object
    is_complete: bool
    survey: Survey


def known_shape(mesh: Mesh) -> KnownShape | None:
    """What was declared of the mesh, unless it has moved since. Collective."""
    known, now = state_of(mesh).known_shape, survey(mesh)
    return known if known and known.survey is now else None


def declare(
    mesh: Mesh, curved: Mask, creases: Mask, snap: object = None, is_complete: bool = True
) -> None:
    """Remember the true shape, as in `KnownShape`. Collective."""
    state_of(mesh).known_shape = KnownShape(curved, creases, snap, is_complete, survey(mesh))


def kinks(facets: Joints) -> Mask:
    """The joints that are corners as the cells have them, or at which the facets end."""
    lean = facets.lean.max(axis=1, keepdims=True)
    own = _OWN_KINK * (lean + facets.across(lean))
    return ~facets.is_joined | ((facets.turn > own) & ~facets.is_faint(facets.turn))


def bulging(facets: Joints, is_exact: bool = False) -> Mask:
    """The facets that the cells bend. Unless their nodes are exact, by more than rounding."""
    lean = facets.lean.max(axis=1, keepdims=True)
    is_bent = lean > _LEAST_LEAN + _CAD_NOISE * facets.extent / facets.width
    is_seamless = (facets.turn < _SEAMLESS * lean).all(axis=1, keepdims=True)
    return (is_bent & (is_exact | is_seamless | ~facets.is_faint(facets.lean))).any(axis=1)


def shown_by_cells(mesh: Mesh, chosen: Mask, is_exact: bool = False) -> tuple[Mask, Mask]:
    """`curved` and `creases` among some facets, as the mesh's own geometry has them. Collective."""
    n, boundary = mesh.topology.dim, on_boundary(mesh)
    outer, inner = (Joints(mesh, n - 1, chosen & part) for part in (boundary, ~boundary))
    curved = outer.on_pieces(bulging(outer, is_exact)) | inner.on_pieces(bulging(inner, is_exact))
    # An inner line that ends on the boundary makes no corner in it.
    on_rim = outer.on_joints(outer.width > 0)
    return curved, outer.on_joints(kinks(outer)) | (inner.on_joints(kinks(inner)) & ~on_rim)
