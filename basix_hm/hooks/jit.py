"""Route forms and expressions with Li-Wu functions to our compiler, on all ranks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from basix_hm.checks import advice
from basix_hm.checks.compiled_form import Module
from basix_hm.checks.derivatives import is_above_degree
from basix_hm.elements import bases_in, contains_li_wu
from basix_hm.hooks.layout import with_layouts
from basix_hm.hooks.replacing import Stock
from basix_hm.kernels.compiler import FORCE, compile_expression, compile_form, ffi
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.survey import check_domain, survey
from basix_hm.operators import PENALISED_ORDER
from basix_hm.parallel.collective import anywhere, on_all_ranks, warn_inaccurate


def _li_wu_spaces_in(ufl_object: Any) -> list[Any]:
    if isinstance(ufl_object, ufl.Form):
        functions = [*ufl_object.arguments(), *ufl_object.coefficients()]
    elif isinstance(ufl_object, tuple) and isinstance(ufl_object[0], ufl.core.expr.Expr):
        functions = sorted(extract_type(ufl_object[0], ufl.Argument), key=lambda f: f.number())
        functions += ufl.algorithms.extract_coefficients(ufl_object[0])
    else:
        return []
    return [f.ufl_function_space() for f in functions if contains_li_wu(f.ufl_element())]


def _root_first(comm: MPI.Comm, task: Callable[[], Any]) -> Any:
    """Let rank 0 fill the cache before the others look into it."""
    with on_all_ranks(comm):
        if comm.rank == 0:
            result = task()
    with on_all_ranks(comm):
        if comm.rank > 0:
            result = task()
    return result


def ffcx_jit(
    stock: Stock,
    comm: MPI.Comm,
    ufl_object: Any,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> Any:
    """`dolfinx.jit.ffcx_jit`, which `stock` still serves where no Li-Wu function occurs."""
    options = dict(form_compiler_options or {})
    spaces = _li_wu_spaces_in(ufl_object)
    is_ours = options.pop(FORCE, False)
    if not (is_ours or spaces):
        return stock(comm, ufl_object, form_compiler_options, jit_options)

    meshes = []
    for V in spaces:
        check_domain(V.ufl_domain())
        mesh = getattr(V, "mesh", None)
        if mesh and mesh not in meshes and comm.Compare(mesh.comm) != MPI.UNEQUAL:
            meshes.append(mesh)
            survey(mesh)

    jit, space, penalised, source = dolfinx.jit.get_options(jit_options), None, 0, None
    if isinstance(ufl_object, tuple):
        expression, X = ufl_object
        ufcx, compiled = _root_first(comm, lambda: compile_expression(expression, X, options, jit))
    else:
        for integral in ufl_object.integrals():
            check_domain(integral.ufl_domain())
        for mesh in meshes:
            _check_ghosts(ufl_object, mesh)
        ufcx, compiled = _root_first(comm, lambda: compile_form(ufl_object, options, jit))
        for i, argument in enumerate(ufl_object.arguments()):
            ufcx.finite_element_hashes[i] = with_layouts(argument.ufl_element()).basix_hash() or 0
        arguments = [argument.ufl_function_space() for argument in ufl_object.arguments()]
        space = _square_space(arguments, ufl_object.ufl_domain())
        if arguments and _is_ours(arguments[0], ufl_object.ufl_domain()):
            source = ufl_object
        penalised = max(i.metadata().get(PENALISED_ORDER, 0) for i in ufl_object.integrals())
    # A matrix of too high an order gets advice of its own, when it is assembled.
    if not (is_ours or space is not None and compiled.description.excess):
        if compiled.description.vanished or _exceeds_degree(ufl_object, spaces):
            warn_inaccurate(comm, advice.above_degree(compiled.description.vanished))
    return ufcx, Module(ffi(), compiled, space, penalised, source), (None, None)


def _exceeds_degree(ufl_object: Any, spaces: Sequence[Any]) -> bool:
    """Whether a form, or a component of an expression, has only derivatives above a degree."""
    bases = [basis for V in spaces for basis in bases_in(V.ufl_element())]
    if all(basis.degree == basis.subdegree for basis in bases):
        return False
    least = min(basis.subdegree for basis in bases)
    if isinstance(ufl_object, tuple):
        return any(is_above_degree(ufl_object[0], least))
    return all(is_above_degree(i.integrand(), least)[0] for i in ufl_object.integrals())


def _is_ours(V: Any, domain: ufl.Mesh) -> bool:
    """Whether V is a Li-Wu space on a mesh, and that is the form's."""
    is_concrete = isinstance(V, fem.FunctionSpace)
    return is_concrete and contains_li_wu(V.ufl_element()) and V.ufl_domain() == domain


def _square_space(spaces: Sequence[Any], domain: ufl.Mesh) -> fem.FunctionSpace | None:
    """The space for `Module`, from those of the arguments."""
    is_square = len(spaces) == 2 and _is_ours(spaces[0], domain) and spaces[0] == spaces[1]
    return spaces[0] if is_square else None


def create_form(stock: Stock, form: Any, V: Any, msh: Mesh, *args: Any, **kw: Any) -> Any:
    """Give a form that was compiled without a mesh its space, for the checks."""
    result = stock(form, V, msh, *args, **kw)
    if isinstance(form.module, Module):
        result._module = replace(form.module, space=_square_space(V, msh.ufl_domain()))
    return result


def _check_ghosts(form: ufl.Form, mesh: Mesh) -> None:
    """Refuse the facet integrals that DOLFINx gets wrong on a mesh without ghost cells."""
    n, comm = mesh.topology.dim, mesh.comm
    integrals = [i for i in form.integrals() if i.ufl_domain() == mesh.ufl_domain()]
    whole = {i.integral_type() for i in integrals if i.subdomain_id() == "everywhere"}
    wrong = whole & ({"interior_facet", "exterior_facet"} if n == 1 else {"interior_facet"})
    if comm.size == 1 or not wrong:
        return
    mesh.topology.create_connectivity(n - 1, n)
    owned = mesh.topology.index_map(n - 1).size_local
    one_sided = np.diff(mesh.topology.connectivity(n - 1, n).offsets) == 1
    if anywhere(comm, (one_sided & ~on_boundary(mesh))[:owned].any()):
        fault = "dS would miss" if "interior_facet" in wrong else "ds would include"
        raise ValueError(
            f"The mesh has no ghost cells, so {fault} the facets between ranks. Create it with "
            "GhostMode.shared_facet; for create_mesh, pass "
            "create_cell_partitioner(GhostMode.shared_facet, 2)."
        )
