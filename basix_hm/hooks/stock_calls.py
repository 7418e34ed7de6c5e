"""What the stock calls that bypass FFCx do for our element: the right thing, or raise.

Each function takes the stock callable first, and leaves other elements to it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm import elements
from basix_hm.elements import basis_of, contains_li_wu
from basix_hm.fem import evaluation
from basix_hm.fem.interpolation import canonical
from basix_hm.hooks.layout import cpp_bases, laid_out_basis, with_layouts
from basix_hm.hooks.replacing import Stock
from basix_hm.mesh.state import observed
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere


def _ours(f: Any) -> bool:
    return isinstance(f, fem.Function | fem.FunctionSpace) and contains_li_wu(f.ufl_element())


def _scalar_elements(element: Any) -> Iterator[Any]:
    if not element.sub_elements:
        yield element
    for sub in element.sub_elements:
        yield from _scalar_elements(sub)


def finiteelement(stock: Stock, cell_type: Any, ufl_e: Any, FiniteElement_dtype: Any) -> Any:
    """Give the C++ side the stand-in element."""
    for scalar in _scalar_elements(ufl_e):
        if elements.is_bare(scalar):
            raise ValueError(
                "The result of basix_hm.create_element lacks the map to physical cells. "
                "Use basix_hm.element for a function space."
            )
        if basis_of(scalar) and not (scalar.dtype == np.dtype(FiniteElement_dtype) == np.float64):
            raise TypeError(
                "Li-Wu spaces need a float64 mesh and element: derivatives of order m lose too "
                "many digits in float32."
            )
    return stock(cell_type, with_layouts(ufl_e), FiniteElement_dtype)


def basix_element(stock: Stock, element: Any) -> Any:
    """Show the true element, not the stand-in."""
    if basis := laid_out_basis(element._cpp_object):
        return elements.basix_element(basis.key, None)._e
    return stock(element)


def create_space(stock: Stock, V: fem.FunctionSpace, mesh: Mesh, element: Any, cppV: Any) -> None:
    """Check the mesh of each new space."""
    stock(V, mesh, element, cppV)
    if contains_li_wu(element) and not len(cppV.component()):
        if next(cpp_bases(cppV), None) is None:
            raise ValueError("A Li-Wu space must be created with dolfinx.fem.functionspace.")
        survey(mesh)
        observed(mesh).elements.update(basis.key for basis in elements.bases_in(element))


def _mixed(call: str) -> NotImplementedError:
    return NotImplementedError(f"For a mixed function, call {call} on each part: u.sub(i).{call}.")


def function_eval(
    stock: Stock, f: fem.Function, x: Any, cells: Any, u: Any = None, *args: Any, **kwargs: Any
) -> Any:
    """`Function.eval`."""
    if not _ours(f):
        return stock(f, x, cells, u, *args, **kwargs)
    if f.ufl_element().is_mixed:
        raise _mixed("eval")
    return evaluation.values_in_cells(f, x, cells, u)


def interpolate(
    stock: Stock, u: fem.Function, u0: Any, cells0: Any = None, cells1: Any = None
) -> None:
    """`Function.interpolate`, into and out of the space."""
    if not (_ours(u) or _ours(u0)):
        _refuse_cpp_function(u0)
        stock(u, u0, cells0, cells1)
    elif isinstance(u0, int):
        raise NotImplementedError(
            "A C pointer cannot be interpolated into a Li-Wu space. Use a Python callable."
        )
    elif u.ufl_element().is_mixed:
        parts = u.function_space.num_sub_spaces
        if not isinstance(u0, fem.Function) or u0.function_space.num_sub_spaces != parts:
            raise _mixed("interpolate")
        for i in range(parts):
            u.sub(i).interpolate(u0.sub(i), cells0, cells1)
    elif _ours(u):
        canonical.interpolate(u, u0, cells0, cells1)
    else:
        evaluation.interpolate_out(u, u0, cells0, cells1)


def _refuse_cpp_function(f: Any) -> None:
    bare = hasattr(f, "function_space") and type(f).__module__.startswith("dolfinx.cpp")
    if bare and next(cpp_bases(f.function_space), None):
        raise NotImplementedError(
            "This is the C++ object of a Li-Wu function, such as bc.g. Copy its x.array into a "
            "dolfinx.fem.Function and use that."
        )


def create_interpolation_data(stock: Stock, V_to: fem.FunctionSpace, *args: Any, **kw: Any) -> Any:
    """Locate the points at which `interpolate_nonmatching` samples."""
    if basis := basis_of(V_to.ufl_element()):
        V_to = fem.functionspace(V_to.mesh, canonical.sampling_element(basis))
    return stock(V_to, *args, **kw)


def interpolate_nonmatching(
    stock: Stock,
    u: fem.Function,
    u0: Any,
    cells: Any,
    interpolation_data: Any,
    *args: Any,
    **kwargs: Any,
) -> None:
    """`Function.interpolate_nonmatching`, into and out of the space."""
    if any(_ours(f) and f.ufl_element().is_mixed for f in (u, u0)):
        raise _mixed("interpolate_nonmatching")
    V, owners = u.function_space, interpolation_data.src_owner
    if not (_ours(u) or _ours(u0)):
        return stock(u, u0, cells, interpolation_data, *args, **kwargs)

    # We take the values at the points of a stock space, and from those make our DOFs.
    samples, cells = u, np.asarray(cells, dtype=np.int32)
    if basis := basis_of(V.ufl_element()):
        element = canonical.sampling_element(basis, V.value_shape)
        samples = fem.Function(fem.functionspace(V.mesh, element), dtype=u.dtype)
    expected = len(cells) * len(samples.function_space.element.interpolation_points)
    if u0.ufl_shape != V.value_shape or anywhere(V.mesh.comm, len(owners) != expected):
        raise ValueError(
            "The function has another shape than this space, or the interpolation data was not "
            "made for this space and these cells."
        )
    if basis and anywhere(V.mesh.comm, (owners < 0).any()):
        raise ValueError(
            "Some cells reach outside the mesh of the data. Leave them out, or raise the padding "
            "of create_interpolation_data."
        )
    if _ours(u0):
        values = evaluation.values_for(u0, interpolation_data)
        samples.interpolate(lambda _: values, cells)
    else:
        stock(samples, u0, cells, interpolation_data, *args, **kwargs)
    if basis:
        canonical.interpolate_samples(u, samples, cells)


def _refusal(message: str) -> Callable[..., Any]:
    """A hook that raises if an argument is a Li-Wu space or function, or a list with one."""

    def hook(stock: Stock, *args: Any, **kwargs: Any) -> Any:
        for argument in (*args, *kwargs.values()):
            _refuse_cpp_function(argument)
            if any(map(_ours, argument if isinstance(argument, list | tuple) else [argument])):
                raise NotImplementedError(message)
        return stock(*args, **kwargs)

    return hook


tabulate_dof_coordinates = _refusal(
    "Li-Wu DOFs are derivatives and means, not values at points. Set them with "
    "Function.interpolate, and find them with locate_dofs_topological or locate_dofs_geometrical."
)
operator_matrix = _refusal(
    "DOLFINx cannot build this matrix for a Li-Wu space. Use Function.interpolate, or assemble a "
    "projection from a form."
)
output = _refusal(
    "DOLFINx's output assumes that DOFs are point values, but Li-Wu DOFs are not. Use "
    "basix_hm.write or basix_hm.plot, or interpolate into a Lagrange or DG space first."
)


def multi_point_constraint(stock: Stock, constraint: Any, *args: Any, **kwargs: Any) -> Any:
    """Refuse a constraint of dolfinx_mpc on the space that it names, or else on its own."""
    spaces = [V for V in (*args, *kwargs.values()) if isinstance(V, fem.FunctionSpace)]
    if _ours((spaces or [constraint.V])[0]):
        raise NotImplementedError(
            "dolfinx_mpc assumes that DOFs are point values, but Li-Wu DOFs are not. For periodic "
            "conditions, use a periodic mesh from basix_hm.periodic_box."
        )
    return stock(constraint, *args, **kwargs)
