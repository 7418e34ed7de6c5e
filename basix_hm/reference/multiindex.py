"""Multi-indices, and products of linear forms written in them."""

from collections.abc import Sequence
from functools import cache
from math import factorial, prod
from typing import Any

MultiIndex = tuple[int, ...]


@cache
def of_order(n: int, k: int) -> tuple[MultiIndex, ...]:
    """The multi-indices of length n and order k, in Basix's order: (2,0), (1,1), (0,2)."""
    if n == 0:
        return ((),) if k == 0 else ()
    return tuple((a, *rest) for a in range(k, -1, -1) for rest in of_order(n - 1, k - a))


@cache
def up_to(n: int, k: int) -> tuple[MultiIndex, ...]:
    """The multi-indices of length n and order at most k, by rising order."""
    return tuple(alpha for j in range(k + 1) for alpha in of_order(n, j))


def multinomial(alpha: MultiIndex) -> int:
    """How often the derivative alpha occurs in the full tensor of its order."""
    return factorial(sum(alpha)) // prod(map(factorial, alpha))


def axes(alpha: MultiIndex) -> tuple[int, ...]:
    """The axes of a derivative, with repeats: (2,1) gives (0,0,1)."""
    return tuple(i for i, a in enumerate(alpha) for _ in range(a))


def shifted(alpha: MultiIndex, i: int, step: int = 1) -> MultiIndex:
    """alpha + step * e_i."""
    return (*alpha[:i], alpha[i] + step, *alpha[i + 1 :])


def symmetric_power(vectors: Sequence[Sequence[Any]], k: int) -> list[list[Any]]:
    """Expand the order-k derivatives along `vectors` in derivatives along the axes.

    Entry [a][b] is the coefficient of the b-th axis derivative in the a-th product of
    directional derivatives, both numbered as in `of_order`. Any ring will do.
    """
    count, n = len(vectors), len(vectors[0])
    rows: dict[MultiIndex, dict[MultiIndex, Any]] = {(0,) * count: {(0,) * n: 1}}
    for alpha in up_to(count, k)[1:]:
        j = axes(alpha)[0]
        lower = rows[shifted(alpha, j, -1)]
        rows[alpha] = {
            beta: sum(vectors[j][i] * lower[shifted(beta, i, -1)] for i in range(n) if beta[i])
            for beta in of_order(n, sum(alpha))
        }
    return [list(rows[alpha].values()) for alpha in of_order(count, k)]
