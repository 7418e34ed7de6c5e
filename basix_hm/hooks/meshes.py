"""What stock calls do on a periodic mesh: the right thing, or raise.

They take a vertex to have one place, but on a seam it has several. Each hook takes the stock
callable first, and leaves other meshes to it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.hooks.replacing import Stock
from basix_hm.mesh.cells import Indices, cell_entities, cell_nodes
from basix_hm.mesh.facets import times_listed
from basix_hm.mesh.refinement import refine_uniformly
from basix_hm.mesh.seams import has_copied_vertices
from basix_hm.mesh.state import is_known
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import on_all_ranks
from basix_hm.reference.dofs import sub_simplices

Marker = Callable[[NDArray[np.float64]], ArrayLike]


def is_periodic(mesh: Mesh) -> bool:
    """Whether the mesh is periodic, and we have made it or given it a space."""
    return is_known(mesh) and has_copied_vertices(mesh) and len(survey(mesh).periods) > 0


def _marked(mesh: Mesh, dim: int, marker: Marker) -> Indices:
    """The entities whose vertices are all marked, as they lie in one of their cells. Collective."""
    x = mesh.geometry.x
    with on_all_ranks(mesh.comm):
        nodes = np.asarray(marker(x.T.copy()), bool)
        if nodes.shape != (len(x),):
            raise ValueError(f"The marker must give a bool for each of the {len(x)} points.")
    local = np.array(sub_simplices(mesh.topology.dim, dim))
    found = cell_entities(mesh, dim)[nodes[cell_nodes(mesh)][:, local].all(axis=2)]
    return np.flatnonzero(times_listed(mesh, dim, found)).astype(np.int32)


def locate_entities(stock: Stock, msh: Mesh, dim: int, marker: Marker) -> Indices:
    """Test an entity on a seam on either side."""
    return _marked(msh, dim, marker) if is_periodic(msh) else stock(msh, dim, marker)


def locate_entities_boundary(stock: Stock, msh: Mesh, dim: int, marker: Marker) -> Indices:
    """The same among the entities of the boundary."""
    if not is_periodic(msh):
        return stock(msh, dim, marker)
    boundary = stock(msh, dim, lambda x: np.ones(x.shape[1], bool))
    return np.intersect1d(boundary, _marked(msh, dim, marker))


def uniform_refine(stock: Stock, msh: Mesh, partitioner: Any = None) -> Mesh:
    """Keep the seams joined. The result is always balanced and ghosted."""
    return refine_uniformly(msh)[0] if is_periodic(msh) else stock(msh, partitioner)


def refine(stock: Stock, msh: Mesh, *args: Any, **kwargs: Any) -> Any:
    """Refuse: the new cells at a seam would reach across the domain."""
    if is_periodic(msh):
        raise NotImplementedError(
            "dolfinx.mesh.refine would distort the periodic sides of this mesh. Use "
            "dolfinx.mesh.uniform_refine, or basix_hm.refine_worst, which also carries tags."
        )
    return stock(msh, *args, **kwargs)
