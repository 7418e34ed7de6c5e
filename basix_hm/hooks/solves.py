"""Hooks that check DOLFINx's own assembly and solves."""

from typing import Any

from basix_hm.checks.data import check_data
from basix_hm.checks.forms import check_cells, check_form, check_solution, diagonal_blocks
from basix_hm.checks.roundoff import check_round_off
from basix_hm.checks.walls import check_wall_data
from basix_hm.hooks.assembly_mode import MODE, Mode, assembling
from basix_hm.hooks.replacing import Stock


def assemble_matrix(
    stock: Stock, A: Any, a: Any, bcs: Any = None, *args: Any, **kwargs: Any
) -> Any:
    """Warn of forms, cells and round-off that spoil the matrix."""
    if MODE.get() is not Mode.CHECKED:
        check_form(a, bcs or ())
        if MODE.get() is Mode.SCRIPT:
            check_cells(a, bcs or ())
        for _, block in diagonal_blocks(a):
            check_round_off(block, bcs or ())
    # A nest comes here again for each block, also for those off the diagonal.
    with assembling(Mode.CHECKED):
        return stock(A, a, bcs, *args, **kwargs)


def assemble_vector(stock: Stock, b: Any, L: Any, *args: Any, **kwargs: Any) -> Any:
    """Warn of a load that the quadrature misses. Every assembly of a vector ends here.

    The stock call is local, so the check is too.
    """
    if MODE.get() is Mode.SCRIPT:
        check_data(L, alone=True)
    return stock(b, L, *args, **kwargs)


def solve(stock: Stock, problem: Any) -> Any:
    """Check the load and the solution of a linear or a nonlinear problem."""
    if MODE.get() is Mode.CHECKED:
        return stock(problem)
    a, L = (problem.J, problem.F) if hasattr(problem, "J") else (problem.a, problem.L)
    check_data(L)
    with assembling(Mode.STOCK_SOLVE):
        result = stock(problem)
    check_solution(a, problem.u)
    check_wall_data(a, L, getattr(problem, "bcs", None) or (), problem.u)
    return result
