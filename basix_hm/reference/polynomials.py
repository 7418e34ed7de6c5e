"""Exact polynomials on the reference simplex."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from math import comb, factorial, perm, prod
from operator import add, mul
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx
from numpy.typing import NDArray

from basix_hm.reference.multiindex import MultiIndex, up_to


def coordinates(n: int) -> list[fmpq_mpoly]:
    """The coordinates x_0, ..., x_{n-1} as polynomials."""
    return list(fmpq_mpoly_ctx.get(("x", n), "lex").gens())


def coefficients(polynomials: Sequence[fmpq_mpoly], n: int, degree: int) -> fmpq_mat:
    """Coefficients in the monomials `up_to(n, degree)`, one column per polynomial."""
    terms = [p.to_dict() for p in polynomials]
    return fmpq_mat([[t.get(gamma, 0) for t in terms] for gamma in up_to(n, degree)])


@cache
def differentiation(beta: MultiIndex, degree: int) -> fmpq_mat:
    """The derivative beta, as a map from the monomials up to `degree` to those that remain."""
    columns, rows = up_to(len(beta), degree), up_to(len(beta), degree - sum(beta))
    matrix, place = fmpq_mat(len(rows), len(columns)), {g: j for j, g in enumerate(columns)}
    for i, delta in enumerate(rows):
        gamma = tuple(map(add, delta, beta))
        matrix[i, place[gamma]] = prod(map(perm, gamma, beta))
    return matrix


def mass_matrix(n: int, degree: int) -> fmpq_mat:
    """The integrals of the products of the monomials, by Dirichlet's formula."""

    def integral(powers: list[int]) -> fmpq:
        return fmpq(prod(map(factorial, powers)), factorial(sum(powers) + n))

    monomials = up_to(n, degree)
    return fmpq_mat([[integral(list(map(add, a, b))) for a in monomials] for b in monomials])


def _modes(n: int, degree: int) -> list[MultiIndex]:
    """The indices of Dubiner's polynomials, in Basix's order."""
    return [p[::-1] for p in up_to(n, degree)]


def orthogonal(degree: int, x: Sequence[Any]) -> list[Any]:
    """Dubiner's orthogonal polynomials at x, which may hold polynomials or arrays."""

    def powers(t: Any) -> list[Any]:
        return list(accumulate([t] * degree, mul, initial=t * 0 + 1))

    along, rest = list(map(powers, x)), [powers(sum(x[i:]) - 1) for i in range(len(x))]

    @cache
    def jacobi(i: int, a: int, k: int) -> Any:
        terms = range(k + 1)
        return sum(comb(k + a, k - j) * comb(k, j) * rest[i][j] * along[i][k - j] for j in terms)

    return [
        prod(jacobi(i, 2 * sum(p[:i]) + i, k) for i, k in enumerate(p))
        for p in _modes(len(x), degree)
    ]


def normalisation(n: int, degree: int) -> NDArray[np.float64]:
    """The factors that make Dubiner's polynomials orthonormal: Basix's Legendre basis."""
    return np.sqrt([prod(2 * sum(p[: i + 1]) + i + 1 for i in range(n)) for p in _modes(n, degree)])


@cache
def orthogonal_coefficients(n: int, degree: int) -> fmpq_mat:
    """Monomial coefficients of Dubiner's polynomials, one column each."""
    return coefficients(orthogonal(degree, coordinates(n)), n, degree)


@cache
def to_orthogonal(n: int, degree: int) -> fmpq_mat:
    """From monomial coefficients to Dubiner's."""
    return orthogonal_coefficients(n, degree).inv()


def tabulate_orthonormal(degree: int, points: NDArray[np.floating]) -> NDArray[np.float64]:
    """The orthonormal polynomials at `points`, with shape (points, polynomials)."""
    count, n = points.shape
    if not count:
        return np.zeros((0, comb(degree + n, n)))
    x = list(points.T.astype(np.longdouble))
    values = np.stack(orthogonal(degree, x), axis=1)
    return values.astype(np.float64) * normalisation(n, degree)


def rounded(matrix: fmpq_mat) -> NDArray[np.float64]:
    """The nearest floating-point matrix."""
    entries = [int(q.p) / int(q.q) for q in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())
