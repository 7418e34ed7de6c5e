"""Values and derivatives at points."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr

from basix_hm.accuracy.curves import check_derivative
from basix_hm.accuracy.recovery.recover import recovered_in_cells
from basix_hm.fem.derivatives import highest_order
from basix_hm.fem.dofmaps import li_wu_basis
from basix_hm.fem.pointwise.admission import converging, mesh_of
from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.mesh.cells import Indices
from basix_hm.mesh.locating import located
from basix_hm.mesh.points import agreed_points, checked_derivative
from basix_hm.mesh.state import observed
from basix_hm.mesh.survey import survey
from basix_hm.operators import partial
from basix_hm.parallel.collective import anywhere, on_all_ranks
from basix_hm.reference.multiindex import of_order

# A point is at a vertex if it misses it by less than this share of a cell.
_AT_VERTEX = 1e-9


def evaluate(
    uh: fem.Function | Expr,
    points: ArrayLike,
    derivative: Sequence[int] | None = None,
    *,
    recover: bool = False,
    materials: MeshTags | None = None,
    facets: ArrayLike | None = None,
) -> NDArray[np.float64] | NDArray[np.complex128]:
    """The values of a function, one of its derivatives, or a UFL expression at points. Collective.

    A point on several cells gets the mean of their values, whatever the partition. On a periodic
    mesh it may lie any number of periods away. It may also lie on a curve that the mesh's boundary
    approximates.

    Args:
        uh: A function of any element, or a UFL expression of any shape, such as a moment.
        points: Shape (count, n) or (count, 3), or one point: the same on all ranks.
        derivative: For a function, how often to differentiate along each axis, such as (2, 0).
            The order may be as high as the element's degree.
        recover: For a Li-Wu function, whether to take the smooth derivative of `recover`. At the
            lowest degree, order m + 1 needs it.
        materials, facets: As for `recover`.

    Returns:
        An array of shape (count, *uh.ufl_shape), the same on all ranks.

    Raises:
        TypeError: If `uh` is neither, or is an expression and comes with `derivative` or `recover`.
        ValueError: If a point is outside the mesh, the order of a derivative of a Li-Wu function is
            too high, or the expression has no value at a point, as a test function has none.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V)]).solve()
        >>> print(basix_hm.evaluate(uh, [(0.5, 0.5), (0.25, 0.5)]).round(6))
        [0.001265 0.000758]
        >>> print(basix_hm.evaluate(uh, (0, 0.5), (2, 0)).round(2))
        [0.05]
        >>> moment = -uh.dx(0, 0) - 0.3 * uh.dx(1, 1)
        >>> print(basix_hm.evaluate(moment, (0.5, 0.5)).round(3))
        [0.023]
    """
    mesh = mesh_of([uh], "evaluate needs a Function or a UFL expression")
    comm, n = mesh.comm, mesh.topology.dim
    with on_all_ranks(comm):
        if (recover or derivative is not None) and not isinstance(uh, fem.Function):
            raise TypeError(
                "derivative and recover are for a Function. In an expression, differentiate with "
                "UFL, or use the result of basix_hm.recover."
            )
        alpha = checked_derivative(derivative, n)
        if not recover and (materials is not None or facets is not None):
            raise ValueError("The argument materials needs recover=True, and so does facets.")
    x = agreed_points(comm, points, 0, n, 1)[0]
    which, cells, X = located(mesh, x)
    shares = comm.allreduce(np.bincount(which, minlength=len(x)))
    if not shares.all():
        raise ValueError(f"The point {x[shares.argmin(), :n].tolist()} is outside the mesh.")

    if recover:
        field = recovered_in_cells(uh, k := sum(alpha), materials, facets, cells)
        check_derivative(uh, k, cells)
        shapes = field.element.tabulate(0, X)[0, :, :, 0]
        at_nodes = field.values[cells, :, of_order(n, k).index(alpha)]
        values = np.einsum("pv,pvc->pc", shapes, at_nodes).reshape(len(cells), *uh.ufl_shape)
    else:
        sampler = converging(partial(uh, alpha), mesh)
        for function, orders in sampler.orders.items():
            _check_reading(function, max(orders), cells, X)
        values = sampler(cells, X[:, None], _in_the_box(mesh, x[which, :n])[:, None])[:, 0]
    sums = np.zeros((len(x), *uh.ufl_shape), values.dtype)
    np.add.at(sums, which, values)
    return (comm.allreduce(sums).T / shares).T


def _check_reading(uh: fem.Function, k: int, cells: Indices, X: Points) -> None:
    """For derivatives of order k that are read at a reference point in each cell. Collective."""
    mesh = uh.function_space.mesh
    check_derivative(uh, k, cells)
    # The highest ones tend to their values at the nearest vertex, and `extrapolate` must know.
    off_vertex = barycentric(X).max(axis=1) < 1 - _AT_VERTEX
    if k == highest_order(li_wu_basis(uh.function_space)) and anywhere(mesh.comm, off_vertex.any()):
        observed(mesh).reads_constants = True


def _in_the_box(mesh: Mesh, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Points (count, n), with those beyond a periodic mesh moved into it. Collective."""
    measures = survey(mesh)
    outside = ((x < measures.lower) | (x > measures.upper)).any(axis=1, keepdims=True)
    steps = ((measures.lower + measures.upper) / 2 - x) @ np.linalg.pinv(measures.periods)
    return x + outside * np.rint(steps) @ measures.periods
