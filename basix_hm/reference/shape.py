"""The shape space and the paper's bubbles, as polynomials in barycentric coordinates."""

from math import perm

from flint import fmpq_mat, fmpq_mpoly

from basix_hm.reference.dofs import layers
from basix_hm.reference.multiindex import axes, of_order, up_to
from basix_hm.reference.polynomials import coordinates


def _lambdas(n: int, vertex: int) -> list[fmpq_mpoly]:
    """n independent barycentric coordinates, the first being that of `vertex`."""
    x = coordinates(n)
    barycentric = [1 - sum(x), *x]
    return [barycentric.pop(vertex), *barycentric[1:]]


def _monomial(n: int, alpha: tuple[int, ...]) -> fmpq_mpoly:
    return coordinates(n)[0].context().from_dict({alpha: 1})


def monomial_basis(m: int, n: int, vertex: int) -> list[fmpq_mpoly]:
    """A basis of the sum over l of lambda_1^(l(n+1)) P_(m-ln)."""
    exponents = list(up_to(n, m))
    for layer in layers(m, n)[1:]:
        exponents += [(a[0] + layer * (n + 1), *a[1:]) for a in of_order(n, m - layer * n)]
    return [_monomial(n, alpha).compose(*_lambdas(n, vertex)) for alpha in exponents]


def bubble(layer: int, n: int) -> fmpq_mpoly:
    """The monic bubble b_l, as a polynomial in the first coordinate."""
    t, low, top = coordinates(n)[0], layer * n, layer * (n + 1)
    # Starting at t^(ln) meets the conditions at 0; those at 1 fix the rest.
    orders = range(0, low, n)
    conditions = fmpq_mat([[perm(i, j) for i in range(low, top)] for j in orders])
    lower = conditions.solve(fmpq_mat([[-perm(top, j)] for j in orders]))
    return t**top + sum(c * t ** (low + i) for i, c in enumerate(lower.entries()))


def integral_basis(m: int, n: int, vertex: int) -> list[fmpq_mpoly]:
    """The paper's second basis: P_m and the repeated integrals of the bubbles."""
    basis = [_monomial(n, alpha) for alpha in up_to(n, m)]
    for layer in layers(m, n)[1:]:
        for alpha in of_order(n, m - layer * n):
            p = bubble(layer, n)
            for i in axes(alpha):
                p = p.integral(i)
            basis.append(p)
    return [p.compose(*_lambdas(n, vertex)) for p in basis]
