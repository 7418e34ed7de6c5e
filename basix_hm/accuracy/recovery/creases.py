"""The inner facets across which a derivative of the true solution is not smooth.

They lie along inner supports and steps in the stiffness. We find them from uh alone, so it does not
matter how it was computed. Each function is collective, and gives a mask (owned cells, facets).
In 2D and 3D, facet i of a cell lies opposite its vertex i.
"""

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from basix_hm.accuracy.jumps import (
    JumpSizes,
    differences,
    inner_facets,
    sum_around,
    touching,
    traces,
)
from basix_hm.fem.derivatives import check_function
from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.mesh.cells import cell_entities, cell_indices
from basix_hm.mesh.facets import checked_facets, times_listed
from basix_hm.parallel.collective import anywhere, on_all_ranks
from basix_hm.reference.dofs import sub_simplices

Facets = NDArray[np.bool_]

# A jump this many times the usual ones beside it is certainly real. Above the lowest degree the
# usual jumps vary more from facet to facet, and real ones stand out further.
CERTAIN, CERTAIN_AT_HIGHER_DEGREE = 3, 10
# From there we follow the crease for as long as the jumps are this many times the usual ones.
LIKELY = 1.5
# Values within the first share were prescribed as one number. Within the second, a symmetry or a
# regular grid may have made them equal.
PRESCRIBED, ALIKE = 1e-15, 1e-9


def between_materials(mesh: Mesh, materials: MeshTags | None) -> Facets:
    """The facets between cells with different tags. Untagged cells count as one material."""
    n = mesh.topology.dim
    labels = la.vector(mesh.topology.index_map(n))
    # This differs from every tag.
    labels.array[:] = 1 / 2
    if materials is not None:
        with on_all_ranks(mesh.comm):
            if not isinstance(materials, MeshTags) or materials.dim != n:
                raise TypeError("materials must be MeshTags of the cells.")
            if materials.topology.index_map(n) is not labels.index_map:
                raise ValueError("materials belongs to another mesh.")
        labels.array[materials.indices] = materials.values
    return differences(mesh, labels.array[cell_indices(mesh), None]) != 0


def listed(mesh: Mesh, facets: ArrayLike | None) -> Facets:
    """The inner ones of a user's facets, of which one rank's mention is enough."""
    dim = mesh.topology.dim - 1
    of_cells = cell_entities(mesh, dim)
    with on_all_ranks(mesh.comm):
        given = checked_facets([] if facets is None else facets, int(of_cells.max(initial=-1)) + 1)
    return inner_facets(mesh) & (times_listed(mesh, dim, given) > 0)[of_cells[cell_indices(mesh)]]


def on_supports(uh: fem.Function) -> Facets:
    """The inner facets where a component of uh is exactly zero, or has settled by one amount."""
    basis, V = check_function(uh, "This"), uh.function_space
    mesh, n, facets = V.mesh, basis.n, sub_simplices(basis.n, basis.n - 1)
    on_facet = [
        [i for i, dof in enumerate(basis.dofs) if dof.order == 0 and set(dof.entity) <= set(F)]
        for F in facets
    ]
    inner = inner_facets(mesh)
    found, on_boundary = np.zeros_like(inner), touching(mesh, ~inner)[:, facets]
    for dofs in np.moveaxis(uh.x.array[cell_dofs(V, cell_indices(mesh))], 2, 0):
        values, moves = dofs[:, on_facet], dofs.any(axis=1, keepdims=True)
        found |= inner & ~values.any(axis=2) & (sum_around(mesh, n - 1, moves) > 0)
        if values.shape[2] > 1:
            spread, size = abs(values - values[..., :1]).max(axis=2), abs(values[..., 0])
            # A function of x alone is level on every line of a grid, and a symmetric one on some
            # facets near the middle. So we take only single lines that reach the boundary.
            beside = touching(mesh, spread <= ALIKE * size)
            level = inner & (spread < PRESCRIBED * size) & (sum_around(mesh, n - 1, beside) < 2)
            found |= _followed(mesh, level & on_boundary.any(axis=2), level)
    # Only if a facet has no value of its own can it be level without being supported.
    if any(basis.dofs[i].entity == facets[0] for i in on_facet[0]):
        return found
    found &= ~on_boundary.all(axis=2)
    return found & ~_chords(uh, found, inner) if anywhere(mesh.comm, found.any()) else found


def _chords(uh: fem.Function, level: Facets, inner: Facets) -> Facets:
    """The facets that are level only because they cut off a corner between two supports.

    Of the level facets of a cell that has no other inner ones, it is that where uh bulges most.
    """
    mesh, n = uh.function_space.mesh, uh.function_space.mesh.topology.dim
    bulges = level * (abs(traces(uh, 0)) ** 2).sum(axis=(2, 3, 4))
    is_enclosed = (level | ~inner).all(axis=1, keepdims=True)
    chords = is_enclosed & (bulges > 0) & (bulges == bulges.max(axis=1, keepdims=True))
    return sum_around(mesh, n - 1, chords) > 0


def with_real_jumps(mesh: Mesh, sizes: JumpSizes, factor: float) -> Facets:
    """The facets where a derivative jumps by `factor` times more than nearby on one side."""
    n, inner = mesh.topology.dim, inner_facets(mesh)[..., None]
    # The facets around the opposite vertex show what is usual on one side. Each counts twice. One
    # alone, as in a corner, shows nothing: a symmetry may keep it from jumping.
    totals, counts = (
        sum_around(mesh, 0, a.sum(axis=1, keepdims=True) - a)
        for a in (sizes.whole + sizes.floor * inner, inner)
    )
    ratios = (counts * sizes.across / np.where(counts > 2, totals, np.inf)).max(axis=2)
    certain, likely = (sum_around(mesh, n - 1, ratios > c**2) > 0 for c in (factor, LIKELY))
    # One facet alone may be chance, unless it spans the mesh.
    facets, at_corners = sub_simplices(n, n - 1), certain.sum(axis=1, keepdims=True) - certain
    in_a_chain = (sum_around(mesh, 0, at_corners) > 2)[:, facets].any(axis=2)
    spans = touching(mesh, ~inner[..., 0])[:, facets].all(axis=2)
    return _followed(mesh, certain & (in_a_chain | spans), likely)


def _followed(mesh: Mesh, found: Facets, likely: Facets) -> Facets:
    """The found facets, and the likely ones that a chain of likely ones joins to them."""
    n = mesh.topology.dim
    while True:
        grown = likely & touching(mesh, found)[:, sub_simplices(n, n - 1)].any(axis=2)
        if not anywhere(mesh.comm, (grown & ~found).any()):
            return found
        found = found | grown
