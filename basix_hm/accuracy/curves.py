"""Warn where a result is that of a polygon, although the polygon seems to stand for a curve."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm.fem.derivatives import check_function
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import Indices, cell_entities, entity_parts
from basix_hm.mesh.facets import times_listed
from basix_hm.mesh.labels import Tags
from basix_hm.mesh.snapping import Snap, declare_curves
from basix_hm.mesh.state import state_of
from basix_hm.parallel.collective import anywhere, warn_inaccurate


def check_flat(mesh: Mesh) -> None:
    """For a mesh that is about to be refined without a snap. Collective."""
    shape = boundary_shape(mesh)
    if anywhere(mesh.comm, (shape.curved | shape.subdivided).any()):
        warn_inaccurate(
            mesh.comm,
            "The boundary looks curved, but new vertices will lie on its flat facets. So results "
            "tend to those for the first mesh's shape, and no error bound covers the difference. "
            "Pass the true boundary as snap, or snap=lambda x: x if the facets are that boundary.",
        )


@contextmanager
def following(mesh: Mesh, snap: Snap | None, tags: Tags) -> Iterator[bool]:
    """Within the block, the facets that `snap` bends count as curves. Collective.

    It gives whether there are any on the boundary.
    """
    if snap is None:
        check_flat(mesh)
        yield False
        return
    state = state_of(mesh)
    before = state.curved_facets, state.known_shape
    try:
        declare_curves(mesh, snap, tags)
        yield anywhere(mesh.comm, boundary_shape(mesh).declared.any())
    finally:
        state.curved_facets, state.known_shape = before


def check_followed(mesh: Mesh) -> None:
    """For a mesh that was refined with a snap. One that bends nothing vouches for a polygon."""
    shape = boundary_shape(mesh)
    if anywhere(mesh.comm, shape.declared.any()) and anywhere(mesh.comm, shape.subdivided.any()):
        warn_inaccurate(
            mesh.comm,
            "A part of the boundary looks curved, but is not among the curves that the new "
            "vertices follow. Unless it really is a polygon, the error bounds miss the difference.",
        )


def check_derivative(uh: fem.Function, k: int, cells: Indices) -> None:
    """For derivatives of order k that are read in some cells. Collective.

    A higher degree resolves the polygon's corners, where those of order above m are infinite.
    """
    basis, mesh = check_function(uh, "evaluate"), uh.function_space.mesh
    if k <= basis.m or basis.key.is_lowest or basis.n == 1:
        return
    facets = np.flatnonzero(boundary_shape(mesh).curved)
    on_curve = times_listed(mesh, 0, entity_parts(mesh, basis.n - 1, facets, 0)) > 0
    if anywhere(mesh.comm, on_curve[cell_entities(mesh, 0)[cells]].any()):
        warn_inaccurate(
            mesh.comm,
            f"Derivatives of order {k}, such as a shear force, are wrong in the cells at a curved "
            "boundary, because the polygon has corners there. Read them two cells further in, or "
            "recover them at the lowest degree.",
        )
