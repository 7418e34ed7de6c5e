"""Which of a user's expressions have a value at each point."""

from collections.abc import Iterable

import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.core.expr import Expr

from basix_hm.fem.derivatives import highest_order
from basix_hm.fem.dofmaps import li_wu_basis
from basix_hm.fem.pointwise.sampler import Sampler


def mesh_of(expressions: Iterable[Expr], usage: str) -> Mesh:
    """The one mesh of some expressions, or an error that says why they have no values on it.

    `usage` opens the message about an argument of the wrong type.
    """
    domains, functions = set(), []
    for expression in expressions:
        if not isinstance(expression, Expr) or isinstance(expression, classes.Condition):
            raise TypeError(f"{usage}, not {type(expression).__name__}.")
        for kinds, what in [
            (classes.Argument, "a trial or a test function"),
            ((classes.Restricted, classes.GeometricFacetQuantity), "a quantity of a facet"),
        ]:
            if ufl.algorithms.extract_type(expression, kinds):
                raise ValueError(f"The expression has no value at a point, as it contains {what}.")
        if expression.ufl_free_indices:
            raise ValueError(
                "The expression has free indices. Make it a tensor with ufl.as_tensor."
            )
        domains |= set(ufl.domain.extract_domains(expression))
        domains |= {c.ufl_domain() for c in ufl.algorithms.extract_type(expression, ufl.Constant)}
        functions += ufl.algorithms.extract_coefficients(expression)
    if len(domains) != 1:
        raise ValueError(f"All terms must be defined on one mesh, but they have {len(domains)}.")
    (domain,) = domains
    if not domain.ufl_cell().is_simplex:
        raise ValueError("The mesh must consist of simplices: intervals, triangles or tetrahedra.")
    return functions[0].function_space.mesh if functions else Mesh(domain.ufl_cargo(), domain)


def converging(expression: Expr, mesh: Mesh) -> Sampler:
    """The sampler of an expression, unless it takes derivatives that mean nothing. Collective."""
    sampler = Sampler(expression, mesh)
    for uh, orders in sampler.orders.items():
        basis, k = li_wu_basis(uh.function_space), max(orders)
        if k > highest_order(basis):
            also = f", or recover order {k}, as recover=True does" if k == basis.m + 1 else ""
            raise ValueError(
                f"Derivatives of order {k} of an element of degree {highest_order(basis)} do not "
                f"converge. Use a higher degree{also}."
            )
    return sampler
