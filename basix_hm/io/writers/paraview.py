"""Files for ParaView."""

from collections.abc import Callable, Sequence
from math import ceil, prod
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.algorithms.renumbering import renumber_indices
from ufl.core.expr import Expr

from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.fem.evaluation import discontinuous_space
from basix_hm.fem.extremes import has_lowest_degree
from basix_hm.fem.pointwise.admission import converging
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.io.fields import KINDS, Fields, named
from basix_hm.io.safe_replace import staged
from basix_hm.io.writers import time_series
from basix_hm.io.writers.separate_cells import piece_points, separate_cells
from basix_hm.io.writers.vtu import write_vtu
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_indices, chunks, geometry_degree
from basix_hm.mesh.frame import frame_of
from basix_hm.operators import partial
from basix_hm.reference.key import checked_integer
from basix_hm.reference.multiindex import axes, up_to

# XDMF has no cells of a higher degree.
_XDMF_DEGREE = 2


class _Grid(NamedTuple):
    """What the fields are written on.

    Attributes:
        mesh: That of the functions, or its `separate_cells`.
        pieces: The cells of it that each of the functions' cells consists of: (cells, cuts^n).
        cuts: Into how many parts each edge is cut.
        degree: That of the fields.
        continuous: Whether the fields are.
        dtype: Theirs. DOLFINx's writers need one for all.
    """

    mesh: Mesh
    pieces: Indices
    cuts: int
    degree: int
    continuous: bool
    dtype: np.dtype[np.inexact]


def _grid(mesh: Mesh, samplers: list[Sampler], suffix: str) -> _Grid:
    # The fields' nodes are the file's points, so they must be enough for the curves too.
    of_geometry = geometry_degree(mesh)
    degree = max(of_geometry, *(u.degree for u in samplers))
    dtype = np.result_type(*(u.dtype for u in samplers))
    if suffix == ".xdmf":
        # It takes only continuous functions. Quadratic pieces get as many nodes as the polynomial.
        resolved = max([of_geometry, *(u.degree for u in samplers if not has_lowest_degree(u))])
        cuts, degree = ceil(resolved / _XDMF_DEGREE), min(degree, _XDMF_DEGREE)
        return _Grid(*separate_cells(mesh, degree, cuts), cuts, degree, True, dtype)
    if frame_of(mesh).is_plain:
        return _Grid(mesh, cell_indices(mesh)[:, None], 1, degree, False, dtype)
    return _Grid(*separate_cells(mesh, of_geometry, 1), 1, degree, False, dtype)


def _sampler(u: Expr, mesh: Mesh, derivatives: int) -> Sampler:
    """That of the list of u and its partial derivatives. Collective."""
    listed = ufl.as_tensor([partial(u, alpha) for alpha in up_to(mesh.topology.dim, derivatives)])
    # All derivatives of a function's polynomials may be looked at, though some do not converge.
    return Sampler(listed, mesh) if isinstance(u, fem.Function) else converging(listed, mesh)


def _fields(sampler: Sampler, name: str, derivatives: int, grid: _Grid) -> list[fem.Function]:
    """What a `_sampler` lists, as Lagrange functions."""
    mesh = sampler.mesh
    n, frame, shape = mesh.topology.dim, frame_of(mesh), sampler.shape[1:]
    # Vectors and tensors turn with the plane.
    turn: NDArray[np.floating] = np.eye(prod(shape))
    if not frame.is_plain and shape in ((n,), (n, n)):
        turn = frame.axes if shape == (n,) else np.kron(frame.axes, frame.axes)
        shape = (3,) * len(shape)
    if grid.continuous:
        W = fem.functionspace(grid.mesh, ("P", grid.degree, shape))
    else:
        W = discontinuous_space(grid.mesh, grid.degree, shape, equispaced=True)

    X = piece_points(n, grid.cuts, W.element.interpolation_points).reshape(-1, n)
    cells, dtype = cell_indices(mesh), grid.dtype
    suffixes = ["".join(frame.names[i] for i in axes(alpha)) for alpha in up_to(n, derivatives)]
    fields = [fem.Function(W, name=f"{name}_{s}" if s else name, dtype=dtype) for s in suffixes]
    for part in chunks(len(cells), SMALL_CHUNK):
        dofs = cell_dofs(W, grid.pieces[part].ravel())
        values = sampler(cells[part], X).reshape(-1, len(fields), len(turn))
        for field, block in zip(fields, values.swapaxes(0, 1), strict=True):
            field.x.array[dofs] = (block @ turn).reshape(dofs.shape)
    for field in fields:
        field.x.scatter_forward()
    return fields


def _write_vtx(path: Path, fields: list[fem.Function]) -> None:
    with io.VTXWriter(fields[0].function_space.mesh.comm, path, fields) as file:
        file.write(0.0)


def _write_pvd(path: Path, fields: list[fem.Function]) -> None:
    with io.VTKFile(fields[0].function_space.mesh.comm, path, "w") as file:
        file.write_function(fields)


def _write_xdmf(path: Path, fields: list[fem.Function]) -> None:
    mesh = fields[0].function_space.mesh
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for field in fields:
            file.write_function(field)


WRITERS: dict[str, Callable[[Path, list[fem.Function]], None]] = {
    ".vtu": write_vtu,
    ".pvd": _write_pvd,
    ".xdmf": _write_xdmf,
    **({".bp": _write_vtx} if dolfinx.has_adios2 else {}),
}


def _checked_time(t: float | fem.Constant, path: Path) -> float:
    value = np.real(t.value)[()] if isinstance(t, fem.Constant) else t
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise ValueError(f"t must be a finite real number, not {value!r}.")
    if path.suffix not in time_series.FORMATS:
        known = " or ".join(time_series.FORMATS)
        raise ValueError(f"{path.name} can hold only one step. For a time series, use {known}.")
    return float(value)


def write(
    filename: str | PathLike[str],
    uh: Fields,
    derivatives: int | Sequence[int] = 0,
    *,
    t: float | fem.Constant | None = None,
) -> None:
    """Write functions or expressions for ParaView, as a polynomial on each cell. Collective.

    An existing file is replaced only when the new one is complete.

    Args:
        filename: A .vtu, .pvd or .bp file stores the exact polynomials of a function on straight
            cells. An .xdmf file stores them up to degree 2, and a piecewise quadratic interpolant
            of higher ones. Expressions, and all fields on curved cells, are exact at the nodes.
        uh: A function of any element or a UFL expression, of any shape, or a list or a dict of
            them on one mesh. A dict gives the names of the fields. Otherwise each has that of its
            function, or "u", and equal names are numbered.
        derivatives: Also write all partial derivatives up to this order: u_x, u_y, u_xx, ...
            A list gives an order for each function.
        t: Add a step at this time to a .pvd or .xdmf file. It replaces the steps from t on, so
            a restarted run leaves one consistent series. Pass all functions of a step in one call.

    Raises:
        TypeError: If `uh` is none of these.
        ValueError: If the suffix is unknown or does not allow `t`, if a function is mixed or on
            another mesh, if `evaluate` would refuse an expression, if `derivatives` exceeds the
            degree, or if a second call for one time would lose a field.
        OSError: If the file cannot be written.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> w = dolfinx.fem.Function(V, name="w")
        >>> w.interpolate(lambda x: x[0] ** 2 * x[1])
        >>> basix_hm.write("w.vtu", w, derivatives=1)  # The fields are w, w_x and w_y.
        >>> basix_hm.write("series.pvd", {"w": w, "moment": -w.dx(0, 0)}, t=0.5)
    """
    mesh, functions = named(uh, f"write takes a file name and then {KINDS}")
    path = Path(filename)
    # The highest order that `derivatives` may ask for.
    elements = [f.ufl_element() for u in functions.values() for f in extract_coefficients(u)]
    degree = max([1, *(element.embedded_superdegree for element in elements)]) if elements else None
    orders = derivatives if isinstance(derivatives, Sequence) else [derivatives] * len(functions)
    if len(orders) != len(functions):
        raise ValueError("derivatives must be one order, or a list with one for each function.")
    orders = [checked_integer("derivatives", order, 0, degree) for order in orders]
    if path.suffix not in WRITERS:
        raise ValueError(f"The name {path.name} must end in one of {', '.join(WRITERS)}.")
    t = None if t is None else _checked_time(t, path)

    samplers = [_sampler(u, mesh, k) for u, k in zip(functions.values(), orders, strict=True)]
    grid = _grid(mesh, samplers, path.suffix)
    fields = [
        field
        for sampler, name, order in zip(samplers, functions, orders, strict=True)
        for field in _fields(sampler, name, order, grid)
    ]
    names = [field.name for field in fields]
    if clashes := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"Both a function and a derivative are called {clashes[0]}. Rename the function."
        )
    if t is None:
        with staged(mesh.comm, path.parent) as stage:
            WRITERS[path.suffix](stage / path.name, fields)
    else:
        numbers = {name: hash(renumber_indices(u)) for name, u in functions.items()}
        time_series.add_step(
            mesh.comm, path, t, numbers, lambda step: WRITERS[step.suffix](step, fields)
        )
