"""The functions and expressions that `write` and `plot` take, and their names."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from basix_hm.fem.pointwise.admission import mesh_of
from basix_hm.mesh.survey import check_domain

type Fields = Expr | Sequence[Expr] | Mapping[str, Expr]

KINDS = "a Function or a UFL expression, or a list or a dict of them"


def named(fields: Fields, usage: str) -> tuple[Mesh, dict[str, Expr]]:
    """The mesh of one or more fields, and each by a distinct name. `usage` opens the errors."""
    if isinstance(fields, Mapping):
        found = dict(fields)
    else:
        found = _by_own_names(fields if isinstance(fields, list | tuple) else [fields])
    if not found:
        raise ValueError(f"{usage}, but the {type(fields).__name__} is empty.")
    for name, u in found.items():
        if not isinstance(name, str) or not name:
            raise TypeError(
                f"{usage}. The keys of a dict are the names of the fields, not {name!r}."
            )
        if isinstance(u, fem.Function) and u.ufl_element().is_mixed:
            raise ValueError(f"{usage}. For a mixed function, pass u.split() or u.sub(i).")
    mesh = mesh_of(found.values(), usage)
    check_domain(mesh.ufl_domain())
    return mesh, found


def _by_own_names(fields: Sequence[Expr]) -> dict[str, Expr]:
    found: dict[str, Expr] = {}
    for u in fields:
        # DOLFINx calls a function without a name "f".
        name = stem = u.name if isinstance(u, fem.Function) and u.name != "f" else "u"
        number = 1
        while name in found:
            number += 1
            name = f"{stem}{number}"
        found[name] = u
    return found
