"""Every function of another library that we replace, and why.

A hook takes the stock function as its first argument. It passes on whatever has no Li-Wu element,
and whatever mesh we have neither made nor given a space.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, io, mesh

from basix_hm.hooks import checkpoints, conditions, jit, meshes, solves, stock_calls
from basix_hm.hooks.replacing import on_import, replace
from basix_hm.parallel.lasting_comm import guarded
from basix_hm.private_api import owners_of_communicators

# Under each reason, the stock functions and their hooks.
type Table = dict[str, dict[Any, Callable[..., Any]]]

_OPERATORS = "interpolation_matrix", "discrete_gradient", "discrete_curl"


def _dolfinx() -> Table:
    return {
        "FFCx cannot map DOFs that are normal derivatives.": {
            dolfinx.jit.ffcx_jit: jit.ffcx_jit,
        },
        "C++ would apply DOF transformations that are only round-off, so it gets a stand-in.": {
            fem.finiteelement: stock_calls.finiteelement,
            fem.FiniteElement.basix_element.fget: stock_calls.basix_element,
        },
        "On a degenerate cell, or a node that ranks round differently, the DOFs are undefined.": {
            fem.FunctionSpace.__init__: stock_calls.create_space,
        },
        "These read Basix's tables without the map to the cell.": {
            fem.Function.eval: stock_calls.function_eval,
            fem.Function.interpolate: stock_calls.interpolate,
            fem.Function.interpolate_nonmatching: stock_calls.interpolate_nonmatching,
            fem.create_interpolation_data: stock_calls.create_interpolation_data,
            **{getattr(fem, name): stock_calls.operator_matrix for name in _OPERATORS},
        },
        "These take DOFs for values at points.": {
            fem.dirichletbc: conditions.dirichletbc,
            fem.DirichletBC.g.fget: conditions.value_of,
            fem.locate_dofs_geometrical: conditions.locate_dofs_geometrical,
            fem.FunctionSpace.tabulate_dof_coordinates: stock_calls.tabulate_dof_coordinates,
            dolfinx.plot.vtk_mesh.dispatch(fem.FunctionSpace): stock_calls.output,
            io.XDMFFile.write_function: stock_calls.output,
            io.VTKFile.write_function: stock_calls.output,
            **({io.VTXWriter.__init__: stock_calls.output} if dolfinx.has_adios2 else {}),
        },
        "A condition holds the interpolant of its data, which would go stale when they change.": {
            fem.DirichletBC.set: conditions.set_bc,
            fem.apply_lifting: conditions.apply_lifting,
        },
        "Without ghosts, DOLFINx takes the points between ranks for the ends of an interval.": {
            fem.locate_dofs_topological: conditions.locate_dofs_topological,
        },
        "Forms that suit conforming elements may give a wrong number, so the checks must run.": {
            fem.create_form: jit.create_form,
            fem.assemble_vector.dispatch(np.ndarray): solves.assemble_vector,
            fem.assemble_matrix.dispatch(dolfinx.la.MatrixCSR): solves.assemble_matrix,
            **{problem.solve: solves.solve for problem in _problems_without_petsc()},
        },
        "These take a vertex to have one place, but on a periodic seam it has several.": {
            mesh.locate_entities: meshes.locate_entities,
            mesh.locate_entities_boundary: meshes.locate_entities_boundary,
            mesh.refine: meshes.refine,
            mesh.uniform_refine: meshes.uniform_refine,
        },
    }


def _problems_without_petsc() -> list[Any]:
    has_solver = dolfinx.common.has_superlu_dist
    return [import_module("dolfinx.fem.problems").LinearProblem] if has_solver else []


def _dolfinx_with_petsc() -> Table:
    """`own_matrices` also replaces `petsc.create_matrix`, but only while our problems start."""
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    return {
        "The checks must run here too.": {
            petsc.assemble_matrix.dispatch(PETSc.Mat): solves.assemble_matrix,
            petsc.LinearProblem.solve: solves.solve,
            petsc.NonlinearProblem.solve: solves.solve,
        },
        "These read Basix's tables without the map to the cell.": {
            getattr(petsc, name): stock_calls.operator_matrix for name in _OPERATORS
        },
    }


def _io4dolfinx(io4dolfinx: Any) -> Table:
    return {
        "A checkpoint does not store that a mesh is periodic.": {
            io4dolfinx.write_mesh: checkpoints.write_mesh,
            io4dolfinx.write_function: checkpoints.write_function,
        },
        "The DOFs of another element would be read without a word.": {
            io4dolfinx.read_function: checkpoints.read_function,
        },
    }


def _dolfinx_mpc(dolfinx_mpc: Any) -> Table:
    methods = vars(dolfinx_mpc.MultiPointConstraint)
    return {
        "Its constraints take DOFs for values at points, and its own error names no remedy.": {
            methods[name]: stock_calls.multi_point_constraint
            for name in methods
            if name.startswith("create_")
        },
    }


def _set(*tables: Table) -> None:
    for table in tables:
        for hooks in table.values():
            for function, hook in hooks.items():
                replace(function, hook)


def _guarded_property(stock: Any) -> property:
    return property(lambda self: guarded(stock.fget(self)), doc=stock.__doc__)


@cache
def set_hooks() -> None:
    """Set them all, once."""
    # All are looked up first, so that a version which lacks one is left as it was.
    owners = {owner: vars(owner)["comm"] for owner in owners_of_communicators()}
    _set(_dolfinx(), _dolfinx_with_petsc() if dolfinx.has_petsc4py else {})
    # The one hook that serves all meshes: a hang, once caused, would stop ours too.
    for owner, stock in owners.items():
        owner.comm = _guarded_property(stock)
    on_import("io4dolfinx", lambda module: _set(_io4dolfinx(module)))
    on_import("dolfinx_mpc", lambda module: _set(_dolfinx_mpc(module)))
