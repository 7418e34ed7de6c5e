"""Derivatives of high order in UFL."""

from typing import Any

import ufl

from basix_hm.reference.element import checked_integer
from basix_hm.reference.multiindex import MultiIndex, axes, multinomial, of_order


def partial(u: Any, alpha: MultiIndex) -> Any:
    """The partial derivative alpha of u."""
    if not any(alpha):
        return u
    return 0 * u if ufl.checks.is_cellwise_constant(u) else u.dx(*axes(alpha))


def inner_grad(u: Any, v: Any, k: int) -> Any:
    """The integrand grad^k(u) : grad^k(v), with v conjugated as in `ufl.inner`.

    Equal entries of the symmetric tensors are formed once and weighted by their number.
    """
    k = checked_integer("The order k", k, 0)
    u, v = ufl.as_ufl(u), ufl.as_ufl(v)
    if k == 0:
        return ufl.inner(u, v)
    domains = ufl.domain.extract_domains(u) or ufl.domain.extract_domains(v)
    if not domains:
        raise ValueError("inner_grad needs a function, an argument or a coordinate of a mesh.")
    return sum(
        multinomial(alpha) * ufl.inner(partial(u, alpha), partial(v, alpha))
        for alpha in of_order(domains[0].geometric_dimension, k)
    )
