"""Conditions on facets: stock `DirichletBC` objects wherever they fix whole DOFs."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from basix_hm.fem.conditions.boundary_data import ReadData, SharedData
from basix_hm.fem.conditions.combined import CombinedCondition, Condition
from basix_hm.fem.conditions.slopes import read_slope
from basix_hm.fem.conditions.state import Data, condition_state
from basix_hm.fem.conditions.wall import Wall
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis
from basix_hm.fem.interpolation.canonical import interpolate
from basix_hm.mesh.boundary_shape import on_curves
from basix_hm.mesh.cells import Indices, cell_entities, geometry_degree
from basix_hm.mesh.facets import facet_cells
from basix_hm.mesh.state import observed
from basix_hm.mesh.straightening import straighten
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import warn_inaccurate
from basix_hm.reference.key import checked_integer

if TYPE_CHECKING:
    import sympy

# A number, a list for a vector, a UFL or SymPy expression, a `Function`, or a callable of points.
type Given = (
    ArrayLike | ufl.core.expr.Expr | fem.Expression | sympy.Expr | Callable[..., ArrayLike] | None
)


def own_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """V, collapsed if it is a subspace: where the values of a condition on V live."""
    return V.collapse()[0] if len(V.component()) else V


def parent_dofs(V: fem.FunctionSpace, W: fem.FunctionSpace) -> Indices:
    """For each entry of a function in W = `own_space(V)`, its position in one of V."""
    index_map = W.dofmap.index_map
    parent = np.empty((index_map.size_local + index_map.num_ghosts) * W.dofmap.bs, np.int32)
    parent[cell_dofs(W, slice(None))] = cell_dofs(V, slice(None))
    return parent


def condition(V: fem.FunctionSpace, g: fem.Function, mask: NDArray[np.bool_]) -> fem.DirichletBC:
    """Constrain V to the entries `mask` of g, a function in `own_space(V)`."""
    dofs, W = np.flatnonzero(mask).astype(np.int32), g.function_space
    if not len(V.component()):
        return fem.dirichletbc(g, dofs[:: W.dofmap.bs] // W.dofmap.bs)
    parent = parent_dofs(V, W)
    # DOLFINx expects the owned DOFs of the parent space first.
    dofs = dofs[np.argsort(parent[dofs])]
    return fem.dirichletbc(g, [parent[dofs], dofs], V)


def _wall(
    V: fem.FunctionSpace,
    orders: Iterable[int],
    facets: ArrayLike | None,
    curved: bool | None = None,
    exterior: bool = False,
) -> Wall:
    mesh, basis, orders = V.mesh, li_wu_basis(V, "A condition"), frozenset(orders)
    if not (curved is None or isinstance(curved, bool | np.bool_)):
        raise TypeError(f"curved must be True, False or None, not {curved!r}.")
    is_simple_support = orders == {0} and basis.m > 1 and basis.n > 1
    if curved and orders != {0}:
        raise ValueError("curved=True is for a simple support, which prescribes order 0 alone.")
    survey(mesh)
    if basis.m > 1 and 0 in orders and 1 not in orders:
        observed(mesh).is_hinged = True
    cells, local = facet_cells(mesh, facets, exterior)
    # For m = 2, wrinkles of six digits would do harm only on a very fine mesh.
    if 0 < len(orders) < basis.m and not straighten(mesh, cells, local) and basis.m > 2:
        warn_inaccurate(
            mesh.comm,
            "The rounding of its coordinates has crumpled a flat wall, and it could not be made "
            f"flat again. For m={basis.m} it may act as a clamped one. Give them more digits.",
        )
    if geometry_degree(mesh) > 1:
        curved = False
    is_held = np.full(len(cells), not (curved and is_simple_support))
    # At the lowest degree of m = 2, only the lowest sub-simplices have values in any case.
    if curved is None and is_simple_support and basis.subdegree > 2:
        is_held = ~on_curves(mesh, cell_entities(mesh, basis.n - 1)[cells, local])
    return Wall(own_space(V), orders, cells, local, is_held)


def _condition(V: fem.FunctionSpace, wall: Wall, g: fem.Function, data: Data | None) -> Condition:
    """The condition that gives what the wall fixes the values of g."""
    bc = condition(V, g, wall.whole if wall.aligned is None else wall.aligned)
    state = condition_state(bc)
    state.wall, state.data = wall, data
    if wall.aligned is None:
        return CombinedCondition(bc, wall, g, parent_dofs(V, wall.W))
    return bc


def _reading(
    V: fem.FunctionSpace,
    wall: Wall,
    read: Callable[[Wall, fem.Function, Given], None],
    given: Given,
    follow: bool,
) -> Condition:
    """The condition whose DOFs `read` sets from what is given."""
    g = fem.Function(wall.W)
    if isinstance(given, int | float | complex):
        given = np.full(V.value_shape, given) if given else None
    if given is None:
        return _condition(V, wall, g, None)
    return _condition(
        V, wall, g, ReadData(V.mesh, wall.cells, given, partial(read, wall, g), follow)
    )


def _read_traces(wall: Wall, g: fem.Function, given: Given) -> None:
    interpolate(g, given, np.unique(wall.cells), wanted=wall.involved())


def _traces_of(V: fem.FunctionSpace, wall: Wall, g: Given, follow: bool) -> Condition:
    if not (isinstance(g, fem.Function) and g.function_space == wall.W):
        return _reading(V, wall, _read_traces, g, follow)
    shared = SharedData(g, wall.basis, wall.cells, np.flatnonzero(wall.involved()))
    return _condition(V, wall, g, shared)


def prescribed(
    V: fem.FunctionSpace,
    orders: int | Iterable[int],
    g: Given = None,
    facets: ArrayLike | None = None,
    *,
    follow: bool = False,
    curved: bool | None = None,
) -> Condition:
    """Prescribe the normal derivatives of some orders, as those of g. Collective.

    With the form `inner_grad(u, v, m)` and flat walls, the odd orders below m make a no-flux or
    symmetry wall, where the normal derivatives of u, Laplace u, ... vanish. The even ones make a
    Navier wall, where u, Laplace u, ... vanish. Add `wall_terms` to the form if such a wall is
    curved, or its data varies.

    Where some order is left free, the nodes of a flat wall whose coordinates were rounded are
    moved back onto a plane.

    Args:
        V: A Li-Wu space, or such a subspace of a mixed or vector space.
        orders: Any of 0, ..., m - 1.
        g, facets, follow: As for `clamped`.
        curved: For order 0 alone, as for `simply_supported`.

    Returns:
        A `DirichletBC` if whole DOFs are constrained, as they always are for m <= 2. Otherwise a
        condition that only the problem classes of basix_hm take.

    Raises:
        TypeError: If an order is not an integer, or as `clamped` does.
        ValueError: If an order is m or more, or as `clamped` does.

    Example:
        With u = Laplace u = Laplace^2 u = 0 on the walls, a product of sines is a solution.

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 3, degree=5))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> x, y = ufl.SpatialCoordinate(mesh)
        >>> f = (2 * np.pi**2) ** 3 * ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
        >>> a, navier = basix_hm.inner_grad(u, v, 3) * ufl.dx, basix_hm.prescribed(V, [0, 2])
        >>> uh = basix_hm.LinearProblem(a, f * v * ufl.dx, [navier]).solve()
        >>> print(basix_hm.evaluate(uh, (0.5, 0.5)).round(2))
        [1.]
    """
    m = li_wu_basis(V, "prescribed").m
    listed = list(orders) if isinstance(orders, Iterable) else [orders]
    checked = [checked_integer(f"An order of derivative for m={m}", s, 0, m - 1) for s in listed]
    return _traces_of(V, _wall(V, checked, facets, curved), g, follow)


def clamped(
    V: fem.FunctionSpace, g: Given = None, facets: ArrayLike | None = None, *, follow: bool = False
) -> fem.DirichletBC:
    """Prescribe the function and its derivatives up to order m - 1. Collective.

    Args:
        V: A Li-Wu space, or such a subspace of a mixed or vector space.
        g: The function whose traces are imposed: a number, a UFL or SymPy expression, a
            `Function` or a callable. Default: zero.
        facets: Facet indices. Default: the whole boundary.
        follow: Whether each solve takes g as it is then. Otherwise g is read once, and a solve
            warns if it has changed. A `Function` in V is always followed.

    Raises:
        TypeError: If V is not a function space, or `facets` are not indices.
        ValueError: If V is not a Li-Wu space, an index is out of range, or g has another shape or
            is not finite.

    Example:
        A cantilever under the load 1 deflects by 1/8.

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
        >>> uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V, facets=left)]).solve()
        >>> print(basix_hm.evaluate(uh, (1, 0.5)).round(4))
        [0.125]
    """
    return _traces_of(V, _wall(V, range(li_wu_basis(V, "clamped").m), facets), g, follow)


def simply_supported(
    V: fem.FunctionSpace,
    g: Given = None,
    facets: ArrayLike | None = None,
    *,
    follow: bool = False,
    curved: bool | None = None,
) -> Condition:
    """Prescribe the function but none of its normal derivatives. Collective.

    Args:
        V, g, facets, follow: As for `clamped`.
        curved: On straight cells, whether the facets stand for a curve through their vertices.
            Only the vertices are then supported, as whole edges would partly clamp the plate
            (Babuska's paradox). By default a geometry's file decides, or else a guess, which gives
            a `UserWarning`. On curved cells whole facets are always supported.

    Returns:
        As for `prescribed`.

    Raises:
        TypeError: If `curved` is not True, False or None, or as `clamped` does.
        ValueError: As `clamped` does.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.simply_supported(V)]).solve()
        >>> print(basix_hm.evaluate(uh, (0.5, 0.5)).round(5))
        [0.00406]
    """
    li_wu_basis(V, "simply_supported")
    return _traces_of(V, _wall(V, [0], facets, curved), g, follow)


def prescribed_slope(
    V: fem.FunctionSpace,
    slope: Given = 0.0,
    facets: ArrayLike | None = None,
    *,
    follow: bool = False,
) -> Condition:
    """Prescribe the derivative along the outward normal, and nothing else. Collective.

    The default, zero, makes a symmetry edge for m <= 3. For a higher m use `prescribed` with all
    odd orders. For m = 1 a zero slope is the natural condition, and constrains nothing.

    Args:
        V: A Li-Wu space, or such a subspace of a mixed or vector space.
        slope: A number, a UFL or SymPy expression, a `Function` or a callable.
        facets: Indices of boundary facets. Default: the whole boundary.
        follow: Whether each solve takes the slope as it is then, as for `clamped`.

    Returns:
        As for `prescribed`.

    Raises:
        NotImplementedError: If m = 1 and the slope is not zero.
        TypeError: As `clamped` does.
        ValueError: If a facet is not on the boundary, or as `clamped` does.

    Example:
        The plate falls away from its left edge with the slope 0.5.

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
        >>> bcs = [basix_hm.simply_supported(V, 0, left), basix_hm.prescribed_slope(V, 0.5, left)]
        >>> print(basix_hm.evaluate(basix_hm.LinearProblem(a, None, bcs).solve(), (1, 0)).round(4))
        [-0.5]
    """
    m = li_wu_basis(V, "prescribed_slope").m
    if m == 1 and not (slope is None or (isinstance(slope, int | float) and slope == 0)):
        raise NotImplementedError(
            "For m=1 the slope is a natural condition. Add slope * v * ds to the load instead."
        )
    wall = _wall(V, [1] if m > 1 else [], facets, exterior=True)
    return _reading(V, wall, read_slope, slope, follow)
