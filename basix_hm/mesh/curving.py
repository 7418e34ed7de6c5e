"""What a map onto the true shape makes of a mesh: curved cells, or knowledge of its curves."""

from dolfinx.mesh import Mesh

from basix_hm.geometry.simplices import MAX_GEOMETRY_DEGREE
from basix_hm.mesh.cells import geometry_degree
from basix_hm.mesh.joints import Mask
from basix_hm.mesh.known_shape import declare, known_shape, shown_by_cells
from basix_hm.mesh.labels import Tags, check_tags
from basix_hm.mesh.nodes import elevated
from basix_hm.mesh.snapping import Snap, Snapping, drawn_facets
from basix_hm.reference.key import checked_integer

# By dimension, the degree of the cells that show us a snap's shape. A parabola would miss an edge
# that bends both ways, while a face has two more edges to show its bend.
_PROBING_DEGREE = {1: 1, 2: 4, 3: 2}


def curved_mesh(mesh: Mesh, snap: Snap, degree: int, *, tags: Tags = None) -> Mesh:
    """The same cells, curved so that they follow the true shape. Collective.

    The result shares the topology of `mesh`, so the numbers of cells and facets, and all tags, stay
    valid. Only the cells at a curve become curved. Their inner nodes follow smoothly.

    Args:
        mesh: A mesh of triangles or tetrahedra whose boundary vertices lie on the true shape.
        snap: A map from points (3, count) near the boundary to points on the true one, such as
            `read_mesh(...).snap`. It must leave straight parts as they are.
        degree: That of the geometry, up to 6. The degree of the element is a good choice.
        tags: `MeshTags`, or a list, tuple or dict of them. Tagged inner facets, and interfaces
            between tagged cells, follow `snap` too if it leaves their vertices in place. The inner
            curves that `read_mesh` has found need no tags.

    Raises:
        TypeError: If `snap` is not a function, or `degree` not an integer.
        ValueError: If `snap` moves the vertices of the boundary, or tangles a cell, as it does
            where the mesh is too coarse for the curve. The message names the place.

    Example:
        Four triangles make the unit disc.

        >>> comm, corners = MPI.COMM_WORLD, [(-(0.5**0.5),) * 2, (0.5**0.5,) * 2]
        >>> crossed = dolfinx.mesh.DiagonalType.crossed
        >>> square = dolfinx.mesh.create_rectangle(comm, corners, (1, 1), diagonal=crossed)
        >>> disc = basix_hm.curved_mesh(square, lambda x: x / np.linalg.norm(x, axis=0), 6)
        >>> area = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(disc)))
        >>> print(f"{comm.allreduce(area):.2f}")
        3.14
    """
    check_tags(mesh, tags)
    degree = checked_integer("The degree of the geometry", degree, 1, MAX_GEOMETRY_DEGREE)
    if snap is None:
        raise TypeError(
            "snap is None, as that of read_mesh is if the file describes no curve. Give a function "
            "of points, or use the mesh as it is."
        )
    snapping, curved = Snapping(mesh, snap, tags), elevated(mesh, degree)
    snapping.move_vertices(curved)
    snapping.move_nodes(curved)
    known = known_shape(mesh)
    if known and known.snap is snap and known.is_complete and tags is None:
        declare(curved, known.curved, known.creases, snap)
    else:
        declare(curved, *_shown_by_snap(mesh, snapping), snap)
    return curved


def _shown_by_snap(mesh: Mesh, snapping: Snapping) -> tuple[Mask, Mask]:
    probe = elevated(mesh, max(geometry_degree(mesh), _PROBING_DEGREE[mesh.topology.dim]))
    snapping.move_nodes(probe)
    return shown_by_cells(probe, snapping.drawn, is_exact=True)


def declare_shape(mesh: Mesh, snap: Snap | None, tags: Tags = None) -> None:
    """Remember that `snap` gives the whole true shape, or if it is None, the cells. Collective."""
    if snap is not None:
        declare(mesh, *_shown_by_snap(mesh, Snapping(mesh, snap, tags)), snap)
    elif mesh.topology.dim > 1:
        declare(mesh, *shown_by_cells(mesh, drawn_facets(mesh, tags)))


def declare_curves(mesh: Mesh, snap: Snap, tags: Tags = None) -> None:
    """The same for a snap that may know only some of the curves. Collective."""
    known = known_shape(mesh)
    if not (known and known.snap is snap):
        is_complete = bool(known and known.is_complete)
        declare(mesh, *_shown_by_snap(mesh, Snapping(mesh, snap, tags)), snap, is_complete)
