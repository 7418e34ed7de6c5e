"""Hooks for io4dolfinx, which refuse what it would not restore as it was."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from basix_hm.elements import contains_li_wu
from basix_hm.hooks.meshes import is_periodic
from basix_hm.hooks.replacing import Stock
from basix_hm.mesh.state import state_of


def write_mesh(stock: Stock, filename: Any, mesh: Mesh, *args: Any, **kwargs: Any) -> Any:
    """Refuse io4dolfinx's checkpoint of the mesh, which would be read with free sides."""
    if is_periodic(mesh):
        raise NotImplementedError(
            "A checkpoint cannot store that a mesh is periodic. Save only the functions, the "
            "first with mode=io4dolfinx.FileMode.write. To restart, create the mesh again as in "
            "the first run, and read the functions on it."
        )
    return stock(filename, mesh, *args, **kwargs)


def write_function(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    """Have io4dolfinx save the cells in the order in which the next run will create them."""
    call = inspect.signature(stock).bind(*args, **kwargs).arguments
    mesh = call["u"].function_space.mesh
    if not is_periodic(mesh):
        return stock(*args, **kwargs)
    if state_of(mesh).is_refined:
        raise NotImplementedError(
            "A run cannot restart on a refined periodic mesh, since the order of its cells depends "
            "on the ranks. Create the finer mesh with basix_hm.periodic_box."
        )
    return stock(**call | {"on_input_mesh": True})


def _stored_sizes(call: Mapping[str, Any]) -> tuple[int, int] | None:
    """The stored function's DOFs per cell and in all, or None if it cannot be read."""
    u = call["u"]
    comm = u.function_space.mesh.comm
    where = {"name": call["mesh_name"]} if call.get("mesh_name") else {}
    try:
        backend = import_module("io4dolfinx").get_backend(call.get("backend"))
        options = backend.get_default_backend_args((call.get("backend_args") or {}) | where)
        dofmap = backend.read_dofmap(call["filename"], comm, call.get("name") or u.name, options)
    except Exception:
        # io4dolfinx has the message for a missing file or function.
        return None
    per_cell = int(dofmap.offsets[1]) if len(dofmap.offsets) > 1 else 0
    total = int(dofmap.array.max(initial=-1)) + 1
    return comm.allreduce(per_cell, MPI.MAX), comm.allreduce(total, MPI.MAX)


def read_function(stock: Stock, *args: Any, **kwargs: Any) -> None:
    """Compare the numbers of DOFs, since a checkpoint does not name its element."""
    call = inspect.signature(stock).bind(*args, **kwargs).arguments
    V = call["u"].function_space
    if contains_li_wu(V.ufl_element()) and (stored := _stored_sizes(call)):
        own = V.element.space_dimension, V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        if stored != own:
            raise ValueError(
                f"The checkpoint has {stored[0]} DOFs per cell and {stored[1]} in all, but this "
                f"space has {own[0]} and {own[1]}. Read it with the mesh, m, degree and shape that "
                "it was written with, and then interpolate it into the new space. A part such as "
                "u.sub(0) must be collapsed before it is written."
            )
    stock(*args, **kwargs)
