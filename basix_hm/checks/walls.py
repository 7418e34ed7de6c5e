"""Warn where no-flux or Navier walls do not give the solution of the split system of Laplacians.

Users of such walls mostly mean a chain of Poisson problems. On a curved wall, or one whose data
varies, that needs the boundary terms of `wall_terms`. With them, its solution is the one in H^m,
unless it is too singular to lie there; `wall_shapes` looks for such places.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm.checks.compiled_form import domains_of
from basix_hm.checks.wall_data import data_varies
from basix_hm.checks.wall_shapes import REMEDY, curvature_jumps, worst_corner
from basix_hm.fem.conditions.combined import Condition, whole_parts
from basix_hm.fem.conditions.state import ConditionState, condition_state
from basix_hm.fem.conditions.wall import Wall
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_entities, geometry_degree
from basix_hm.mesh.facets import entities_of, on_boundary, times_listed
from basix_hm.mesh.joints import Mask
from basix_hm.parallel.collective import anywhere, warn_inaccurate
from basix_hm.private_api import constrains

_CURVED_CELLS = "curved cells, as from curved_mesh or read_mesh(geometry_degree=)"


class _Kinds:
    """What the walls of one component fix on each local facet.

    Attributes:
        no_flux, navier: The boundary facets of each kind.
        partial: Those that fix some orders but not all, unless at their vertices alone.
        wants_chain: Whether the split system is likely to be what is meant.
    """

    def __init__(self, walls: list[Wall]) -> None:
        mesh, basis = walls[0].W.mesh, walls[0].basis
        m, boundary = basis.m, on_boundary(mesh)
        fixed, at_vertices = np.zeros((len(boundary), m), bool), np.zeros_like(boundary)
        for wall in walls:
            fixed[np.ix_(wall.facets(), np.array([*wall.orders], int))] = True
            at_vertices[wall.facets()[~wall.is_held]] = True
        is_odd, count = np.arange(m) % 2 == 1, fixed.sum(axis=1)
        self.no_flux = boundary & (fixed == is_odd).all(axis=1)
        # For m = 2 the other kind is the simple support of a plate, whose solution is that in H^2.
        self.navier = boundary & (fixed == ~is_odd).all(axis=1) & (m > 2)
        has_values = any(len(dof.entity) == 1 and dof.order == 0 for dof in basis.dofs)
        sound = at_vertices & has_values & (count == 1)
        self.partial = boundary & (count > 0) & (count < m) & ~sound if m > 2 else self.no_flux
        # With a support somewhere it is a plate, and a wall that fixes the slope a guided edge.
        self.wants_chain = m > 2 or not anywhere(mesh.comm, fixed[:, 0].any())


def _by_component(
    V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]
) -> Iterator[tuple[tuple[int, ...], list[Wall], list[ConditionState]]]:
    """The components of V that have a wall in question, with all of their walls and conditions."""
    own = [bc for bc in bcs if constrains(bc, V)]
    states = [(tuple(bc.function_space.component()), condition_state(bc)) for bc in own]
    for part in sorted({part for part, state in states if state.wall}):
        # A condition on a vector also holds for its components.
        around = [state for whole, state in states if part[: len(whole)] == whole]
        walls = [state.wall for state in around if state.wall]
        m, n = walls[0].basis.m, walls[0].basis.n
        if n > 1 and any(w.orders == {1} if m == 2 else 0 < len(w.orders) < m for w in walls):
            yield part, walls, around


def _with_terms(mesh: Mesh, forms: Sequence[fem.Form | None]) -> Mask:
    """Whether one of the compiled forms has an integral over each local facet. Collective."""
    dim, kind = mesh.topology.dim - 1, fem.IntegralType.exterior_facet
    on_walls = [form for form in forms if form and kind in form.integral_types]
    pairs = [found[:, 0] for form in on_walls for _, found in domains_of(form, kind)]
    cells, local = np.vstack([np.zeros((0, 2), int), *pairs]).T
    return times_listed(mesh, dim, cell_entities(mesh, dim)[cells, local]) > 0


def _say_once(walls: list[Wall], message: str) -> None:
    if message and not all(message in wall.warnings for wall in walls):
        for wall in walls:
            wall.warnings.add(message)
        warn_inaccurate(walls[0].W.mesh.comm, message)


def check_walls(
    V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], a: fem.Form | None = None
) -> None:
    """Warn, once, of the shape of the walls on V, with the bilinear form a. Collective."""
    name = a.module.compiled.name if a else ""
    faults: dict[str, list[Wall]] = {}
    for _, walls, _ in _by_component(V, bcs):
        if not all(name in wall.checked_with for wall in walls):
            faults.setdefault(_fault(walls, _with_terms(V.mesh, [a])), []).extend(walls)
    for message, walls in faults.items():
        for wall in walls:
            wall.checked_with.add(name)
        _say_once(walls, message)


def _fault(walls: list[Wall], has_terms: Mask) -> str:
    """What is wrong with the walls of one component, if anything."""
    mesh, m, kinds = walls[0].W.mesh, walls[0].basis.m, _Kinds(walls)
    n, shape = mesh.topology.dim, boundary_shape(mesh)
    bent = shape.curved & (geometry_degree(mesh) > 1)
    polygon = (shape.curved | shape.subdivided) & ~bent

    def somewhere(facets: Mask) -> bool:
        return anywhere(mesh.comm, facets.any())

    if m == 2 and kinds.wants_chain and somewhere(kinds.no_flux & (bent | polygon) & ~has_terms):
        return (
            "A no-flux wall is curved. There the form inner_grad(u, v, 2) is that of a plate with "
            "a guided edge, and does not make the normal derivative of the Laplacian vanish, as "
            "the split system of Laplacians does. If you mean that system, add wall_terms to the "
            f"form. It needs {_CURVED_CELLS}."
        )
    if m > 2 and somewhere(kinds.partial & polygon):
        return (
            f"A wall that prescribes only some normal derivatives is curved. For m={m} the corners "
            "of its polygon then constrain further derivatives, so the solution is neither that "
            "on the curved domain nor that of the split system of Laplacians. Use "
            f"{_CURVED_CELLS}."
        )
    if m > 2 and somewhere((kinds.no_flux | kinds.navier) & bent & ~has_terms):
        is_covered = (m, n) == (3, 2) and not somewhere(kinds.navier & bent)
        return (
            f"A no-flux or Navier wall is curved. There the form inner_grad(u, v, {m}) has other "
            "natural conditions than the split system of Laplacians. "
            + ("If you mean that system, add wall_terms to the form." if is_covered else REMEDY)
        )
    if (m, n) == (3, 2) and somewhere(bent) and (jumps := curvature_jumps(mesh, kinds.no_flux)):
        return jumps
    smooth = entities_of(mesh, shape.curved, n - 2) & ~shape.creases
    return worst_corner(mesh, m, kinds.no_flux, kinds.navier, kinds.partial, smooth)


def check_wall_data(a: Any, L: Any, bcs: Sequence[Condition], u: Any) -> None:
    """Warn, once, if u has data that varies on a wall where the forms have no term. Collective.

    The compiled forms a and L, and the solution u, may be in blocks.
    """
    blocks = zip(a, L, u, strict=True) if isinstance(u, Sequence) else [([a], L, u)]
    for row, load, solution in blocks:
        V = solution.function_space
        for part, walls, states in _by_component(V, whole_parts(bcs)):
            with_data = [state.wall for state in states if state.wall and state.data]
            if not with_data or any(wall.warnings for wall in walls):
                continue
            kinds = _Kinds(walls)
            bare = (kinds.no_flux | kinds.navier) & ~_with_terms(V.mesh, [*row, load])
            if not (kinds.wants_chain and anywhere(V.mesh.comm, bare.any())):
                continue
            if any(data_varies(w, bare, solution, part) for w in with_data):
                _say_once(
                    walls,
                    "The data of a no-flux or Navier wall varies along it. There the form "
                    f"inner_grad(u, v, {walls[0].basis.m}) has other natural conditions than the "
                    "split system of Laplacians. If you mean that system, add wall_terms with "
                    "this data to the form.",
                )
