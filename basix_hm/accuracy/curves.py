"""Warn where a result is that of a polygon, although the polygon seems to stand for a curve."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm.fem.derivatives import check_function
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import Indices, cell_entities, entity_parts, geometry_degree
from basix_hm.mesh.curving import declare_shape
from basix_hm.mesh.facets import entities_of
from basix_hm.mesh.known_shape import known_shape
from basix_hm.mesh.labels import Tags
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.state import observed, state_of
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, warn_inaccurate


@contextmanager
def following(mesh: Mesh, snap: Snap | None, tags: Tags) -> Iterator[bool]:
    """For a mesh that is about to be refined: within the block, `snap` tells its shape. Collective.

    It warns of a polygon that will stay one, and gives whether `snap` bends any of the boundary.
    """
    comm, state, shape = mesh.comm, state_of(mesh), boundary_shape(mesh)
    looks_curved = (shape.curved | shape.subdivided) & (geometry_degree(mesh) == 1)
    if snap is None:
        if anywhere(comm, looks_curved.any()):
            warn_inaccurate(
                comm,
                "The boundary looks curved, but new vertices will lie on its flat facets. So "
                "results tend to those for the first mesh's shape, and no error bound covers the "
                "difference. Pass the true boundary as snap, or snap=lambda x: x if the facets are "
                "that boundary.",
            )
        yield False
        return
    before, known = state.known_shape, known_shape(mesh)
    try:
        if not (known and known.snap is snap and known.is_complete):
            declare_shape(mesh, snap, tags)
        bent = boundary_shape(mesh).curved
        # A flat facet next to a curve may look like a part of it.
        others = entity_parts(mesh, mesh.topology.dim - 1, np.flatnonzero(looks_curved), 0)
        is_missed = ~entities_of(mesh, bent, 0)[others].any(axis=1)
        # A snap that bends nothing vouches for a polygon.
        if anywhere(comm, bent.any()) and anywhere(comm, is_missed.any()):
            warn_inaccurate(
                comm,
                "A part of the boundary looks curved, but is not among the curves that the new "
                "vertices follow. Unless it really is a polygon, the results miss the difference.",
            )
        yield anywhere(comm, bent.any())
    finally:
        state.known_shape = before


def check_derivative(uh: fem.Function, k: int, cells: Indices) -> None:
    """For derivatives of order k that are read in some cells. Collective.

    On curved cells they feel the error of the geometry, which an error bound must know. On straight
    ones a higher degree resolves the polygon's corners, where those of order above m are infinite.
    """
    basis, mesh = check_function(uh, "evaluate"), uh.function_space.mesh
    if geometry_degree(mesh) > 1 and anywhere(mesh.comm, survey(mesh).is_curved[cells].any()):
        record = observed(mesh)
        record.order_at_curves = max(record.order_at_curves, k)
    if k <= basis.m or basis.key.is_lowest or basis.n == 1 or geometry_degree(mesh) > 1:
        return
    on_curve = entities_of(mesh, boundary_shape(mesh).curved, 0)
    if anywhere(mesh.comm, on_curve[cell_entities(mesh, 0)[cells]].any()):
        warn_inaccurate(
            mesh.comm,
            f"Derivatives of order {k}, such as a shear force, are wrong in the cells at a curved "
            "boundary, because the polygon has corners there. Use curved cells, or read them two "
            "cells further in.",
        )
