"""The same cells with other geometry nodes: of another degree, or with images across a seam."""

from itertools import product

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from basix_hm.geometry.blending import blended
from basix_hm.geometry.simplices import Points, Simplices
from basix_hm.mesh.cells import cell_entities, cell_geometry, cell_indices
from basix_hm.mesh.facets import entities_of, times_listed
from basix_hm.mesh.frame import frame_of, set_frame
from basix_hm.mesh.joints import Mask
from basix_hm.mesh.state import state_of
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.private_api import with_nodes


def share_nodes(mesh: Mesh) -> None:
    """Give each ghost node its owner's coordinates. Collective."""
    owners = la.vector(mesh.geometry.index_map(), 3)
    owners.array[:] = mesh.geometry.x.ravel()
    owners.scatter_forward()
    mesh.geometry.x[:] = owners.array.reshape(-1, 3)


def unwrapped(mesh: Mesh, x: Points, periods: Points) -> Mesh:
    """Give each image of a node on a seam its own node, so that no cell reaches across. Collective.

    Args:
        mesh: A periodic mesh in which all images are one node, their home.
        x: Where the nodes of all local cells belong: (cells, nodes, n).
        periods: As in `Survey`.
    """
    share_nodes(mesh)
    node_map, homes = mesh.geometry.index_map(), mesh.geometry.dofmaps[0]
    home = mesh.geometry.x[:, : mesh.topology.dim]
    # A cell may need a home moved by a period each way.
    steps = np.array(list(product((-1, 0, 1), repeat=len(periods))))
    moves = np.rint((x - home[homes]) @ np.linalg.pinv(periods)).astype(int)
    images = len(steps) * homes + (moves + 1) @ 3 ** np.arange(len(periods))[::-1]
    used = la.vector(node_map, len(steps))
    used.array[images] = 1
    nodes = np.flatnonzero(summed_over_ranks(used))
    origin, step = np.divmod(nodes, len(steps))

    owned = np.count_nonzero(origin < node_map.size_local)
    numbers = la.vector(node_map, len(steps), np.int64)
    numbers.array[nodes] = mesh.comm.scan(owned) - owned + np.arange(len(nodes))
    numbers.scatter_forward()
    return with_nodes(
        mesh,
        home[origin] + steps[step] @ periods,
        np.searchsorted(nodes, images).astype(np.int32),
        numbers.array[nodes[owned:]],
        node_map.owners[origin[owned:] - node_map.size_local],
        numbers.array[nodes],
    )


def elevated(mesh: Mesh, degree: int) -> Mesh:
    """The mesh with its geometry interpolated at equispaced nodes. Collective.

    The two share their topology, and so their numbers and tags.
    """
    periods, variant = survey(mesh).periods, basix.LagrangeVariant.equispaced
    cmap = fem.coordinate_element(mesh.topology.cell_type, degree, variant)
    new = fem.interpolate_geometry(mesh, cmap)
    share_nodes(new)
    if len(periods):
        X = new.ufl_domain().ufl_coordinate_element().basix_element.points
        new = unwrapped(new, cell_geometry(mesh, slice(None)).points(X), periods)
    old, state = state_of(mesh), state_of(new)
    new.name, state.is_refined, state.is_halved = mesh.name, old.is_refined, old.is_halved
    set_frame(new, frame_of(mesh))
    return new


def blend(mesh: Mesh, facets: Mask) -> None:
    """Blend the nodes that are not on these facets, wherever that tangles no cell. Collective."""
    n, cells = mesh.topology.dim, cell_indices(mesh, ghosts=True)
    cells = cells[cell_geometry(mesh, cells).is_curved]
    before, stay = cell_geometry(mesh, cells), np.zeros(len(cells), bool)
    while True:
        kept = {d: entities_of(mesh, facets, d)[cell_entities(mesh, d)[cells]] for d in range(1, n)}
        after = Simplices(blended(before, kept | {n: stay[:, None]}), before.element)
        tangled = after.is_tangled() & ~stay
        if not anywhere(mesh.comm, tangled.any()):
            break
        stay |= tangled
        facets = facets | (times_listed(mesh, n - 1, cell_entities(mesh, n - 1)[cells[stay]]) > 0)
    mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :n] = after.nodes
    share_nodes(mesh)
