"""The Li-Wu H^m-nonconforming finite elements for FEniCSx.

They solve equations of order 2m, such as (-Laplace)^m u = f, on intervals, triangles and
tetrahedra, from the plain weak form. A plate has m = 2. A script looks like DOLFINx's Poisson demo,
with these names in place of the usual ones:

- `element` makes the element for `dolfinx.fem.functionspace`.
- `inner_grad(u, v, m)` is the integrand of the weak form.
- `clamped`, `simply_supported` and `prescribed` make boundary conditions.
- `LinearProblem`, `NonlinearProblem` and `EigenProblem` solve.
- `evaluate` gives values and derivatives at points, and `extrapolate` estimates their error.
- `read_mesh` reads mesh files. `write` and `plot` show the solution.

All public names are in this module, and its submodules are private. The elements and `inner_grad`
work without DOLFINx. A call that is marked "collective" must be made on all MPI ranks. The command
`basix-hm` solves common problems without a script.

Example:
    The deflection at the centre of a clamped square plate under a unit load:

    >>> import basix_hm, dolfinx, ufl
    >>> from mpi4py import MPI
    >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
    >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    >>> a, L = basix_hm.inner_grad(u, v, 2) * ufl.dx, v * ufl.dx
    >>> uh = basix_hm.LinearProblem(a, L, [basix_hm.clamped(V)]).solve()
    >>> print(basix_hm.evaluate(uh, [(0.5, 0.5)]).round(6))
    [0.001265]
"""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from basix.finite_element import FiniteElement
from numpy.typing import DTypeLike
from ufl import AbstractFiniteElement

from basix_hm import elements
from basix_hm.operators import inner_grad, interior_penalty
from basix_hm.reference.element import ReferenceElement
from basix_hm.warning import AccuracyWarning

if TYPE_CHECKING:
    from basix_hm.accuracy.adaptivity import refine_worst
    from basix_hm.accuracy.extrapolation.extrapolate import extrapolate
    from basix_hm.accuracy.indicator import error_indicator
    from basix_hm.accuracy.probes import evaluate
    from basix_hm.accuracy.recovery.recover import recover
    from basix_hm.fem.conditions.at_points import point_support, value_dofs
    from basix_hm.fem.conditions.on_facets import (
        clamped,
        prescribed,
        prescribed_slope,
        simply_supported,
    )
    from basix_hm.fem.conditions.wall_terms import wall_terms
    from basix_hm.fem.loads import point_load, point_matrix
    from basix_hm.fem.norms import errornorm
    from basix_hm.io.mesh_input import read_mesh
    from basix_hm.io.pictures.plot import plot
    from basix_hm.io.writers.paraview import write
    from basix_hm.mesh.curving import curved_mesh
    from basix_hm.mesh.periodic_box import periodic_box
    from basix_hm.multigrid.cycle import set_multigrid
    from basix_hm.solvers.eigen.problem import EigenProblem
    from basix_hm.solvers.errors import ConvergenceError
    from basix_hm.solvers.linear import LinearProblem
    from basix_hm.solvers.nonlinear.problem import NonlinearProblem

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "EigenProblem",
    "LinearProblem",
    "NonlinearProblem",
    "ReferenceElement",
    "clamped",
    "create_element",
    "curved_mesh",
    "element",
    "error_indicator",
    "errornorm",
    "evaluate",
    "extrapolate",
    "inner_grad",
    "interior_penalty",
    "periodic_box",
    "plot",
    "point_load",
    "point_matrix",
    "point_support",
    "prescribed",
    "prescribed_slope",
    "read_mesh",
    "recover",
    "refine_worst",
    "register",
    "set_multigrid",
    "simply_supported",
    "value_dofs",
    "wall_terms",
    "write",
]

# Loaded on first use, so that the element itself works without DOLFINx.
_NEED_DOLFINX = {
    "ConvergenceError": "solvers.errors",
    "EigenProblem": "solvers.eigen.problem",
    "LinearProblem": "solvers.linear",
    "NonlinearProblem": "solvers.nonlinear.problem",
    "clamped": "fem.conditions.on_facets",
    "curved_mesh": "mesh.curving",
    "error_indicator": "accuracy.indicator",
    "errornorm": "fem.norms",
    "evaluate": "accuracy.probes",
    "extrapolate": "accuracy.extrapolation.extrapolate",
    "periodic_box": "mesh.periodic_box",
    "plot": "io.pictures.plot",
    "point_load": "fem.loads",
    "point_matrix": "fem.loads",
    "point_support": "fem.conditions.at_points",
    "prescribed": "fem.conditions.on_facets",
    "prescribed_slope": "fem.conditions.on_facets",
    "read_mesh": "io.mesh_input",
    "recover": "accuracy.recovery.recover",
    "refine_worst": "accuracy.adaptivity",
    "set_multigrid": "multigrid.cycle",
    "simply_supported": "fem.conditions.on_facets",
    "value_dofs": "fem.conditions.at_points",
    "wall_terms": "fem.conditions.wall_terms",
    "write": "io.writers.paraview",
}

_HAS_DOLFINX = find_spec("dolfinx") is not None
if _HAS_DOLFINX:
    # The DOLFINx wheel finds its MPI library only if mpi4py came first.
    import_module("mpi4py.MPI")


def register() -> None:
    """Teach DOLFINx's own functions, such as `fem.form` and `Function.interpolate`, this element.

    You rarely need to call this, because `element` does. Calling it again does nothing, and spaces
    of other elements work as before.

    Raises:
        ImportError: If DOLFINx is not installed, or is not version 0.11. With the environment
            variable `BASIX_HM_ALLOW_UNTESTED_DOLFINX=1`, another version is accepted if it passes
            a self-check.

    Example:
        >>> basix_hm.register()
    """
    if not _HAS_DOLFINX:
        raise ImportError(
            "This part of basix_hm needs DOLFINx 0.11. Install it with conda, Spack or Docker, "
            'or run pip install ".[dolfinx]" in the basix_hm checkout.'
        )
    import_module("basix_hm.hooks.registration").install()


def create_element(
    cell: elements.Cell,
    m: int,
    *,
    degree: int | None = None,
    vertex: int = 1,
    dtype: DTypeLike | None = None,
) -> FiniteElement:
    """Create the Basix element on the reference cell, for instance to tabulate its basis.

    It lacks the map to physical cells, so a DOLFINx function space needs `element` instead.

    Args:
        cell: "interval", "triangle" or "tetrahedron", or the Basix or UFL cell.
        m: The order, from 1 to 6, or to 5 on tetrahedra.
        degree: The polynomial degree, as for `element`. The default is m.
        vertex: The local vertex whose barycentric coordinate enriches P_m, as for `element`.
        dtype: float64, the default, or float32.

    Returns:
        A custom Basix element with the basis of `ReferenceElement`.

    Raises:
        TypeError: If m, `degree` or `vertex` is not an integer.
        ValueError: If one of them is out of range, or the cell or `dtype` is not supported.

    Example:
        >>> morley = basix_hm.create_element("triangle", 2)
        >>> morley.tabulate(0, np.array([[0.25, 0.5]])).shape
        (1, 1, 6, 1)
    """
    if sys.modules.get("dolfinx"):
        # So that a space made of this unmapped element is refused.
        with suppress(ImportError):
            register()
    return elements.basix_element(elements.checked_key(cell, m, vertex, degree), dtype)


def element(
    cell: elements.Cell,
    m: int,
    *,
    degree: int | None = None,
    vertex: int = 1,
    shape: tuple[int, ...] | None = None,
    dtype: DTypeLike | None = None,
) -> AbstractFiniteElement:
    """Create the UFL element for an equation of order 2m, to pass to `dolfinx.fem.functionspace`.

    For a smooth solution, the error in the broken H^m seminorm is of order `degree` - m + 1. If
    DOLFINx is installed, this also calls `register`.

    Args:
        cell: "interval", "triangle" or "tetrahedron", or the Basix or UFL cell.
        m: The order of the derivatives in the weak form: 1 for Poisson's equation, 2 for a plate.
            It is at most 6, or 5 on tetrahedra.
        degree: The element contains all polynomials of this degree. The default, m, gives the
            element of Li and Wu's paper. For most problems m + 2 reaches the same accuracy far
            sooner. The highest degree is 12 on intervals and 5 on tetrahedra. On triangles it is
            11, 10, 9, 8, 8 and 9 for m = 1 to 6.
        vertex: The local vertex whose barycentric coordinate enriches P_m. It matters only at
            degree m, and only if m is above the dimension of the cell.
        shape: The value shape of a vector or tensor field, such as (2,). The default is a scalar.
        dtype: The real type, also for complex forms. DOLFINx spaces need float64, the default.

    Returns:
        The element. It can be part of a `basix.ufl.mixed_element`.

    Raises:
        TypeError: If m, `degree` or `vertex` is not an integer, or `shape` is not a tuple of them.
        ValueError: If one of them is out of range, or the cell or `dtype` is not supported.
        ImportError: If the installed version of DOLFINx is not supported.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> V.ufl_element().dim
        19
    """
    ufl_element = elements.ufl_element(elements.checked_key(cell, m, vertex, degree), shape, dtype)
    if _HAS_DOLFINX:
        register()
    return ufl_element


def __getattr__(name: str) -> object:
    if name not in _NEED_DOLFINX:
        raise AttributeError(f"module 'basix_hm' has no attribute {name!r}")
    register()
    return getattr(import_module(f"basix_hm.{_NEED_DOLFINX[name]}"), name)


def __dir__() -> list[str]:
    return __all__
