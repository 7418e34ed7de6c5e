"""C code for the terms of a matrix whose factors are constant in the cell, above the lowest degree.

Their matrix on the reference DOFs is a combination of fixed ones, which is ten times less work than
mapping long jets.
"""

from collections import defaultdict
from itertools import product
from pathlib import Path

from basix_hm.kernels.bases.jets import Derivative, Field
from basix_hm.kernels.bases.program import chain_rule_routine, mode_table
from basix_hm.kernels.source import loop, scratch
from basix_hm.kernels.writing.cells import Cells
from basix_hm.reference.multiindex import of_order

# For pairs of a test and a trial derivative, their factor in C.
type Terms = dict[tuple[Derivative, Derivative], str]


def add_block(rows: range, columns: range, line: int, matrix: str, width: int) -> str:
    """Add the array `block`, with lines of this length, to some rows and columns of a matrix."""
    place = f"({rows.start} + {rows.step} * i) * {width} + {columns.start} + {columns.step} * j"
    return loop(len(rows), loop(len(columns), f"{matrix}[{place}] += block[i * {line} + j];", "j"))


def _order(cells: Cells, field: Field, k: int) -> str:
    """The `order` of constant_matrix.c."""
    assert field.basis
    table = cells.source.link(mode_table(field.basis, k))
    sizes = field.basis.dim, *field.basis.modes(k).shape[:2]
    chain = cells.values(chain_rule_routine(cells.n, k), 0)
    return f"(order){{{', '.join(map(str, sizes))}, {table}, {table}_scales, {chain}}}"


def reference_matrix(cells: Cells, terms: Terms, width: int) -> str:
    """Add terms to R, the matrix on the reference DOFs."""
    orders: dict[tuple[Field, int, Field, int], dict[object, str]] = defaultdict(dict)
    for ((v, alpha, _), (u, beta, _)), factor in terms.items():
        orders[v, sum(alpha), u, sum(beta)][alpha, beta] = factor
    code = ""
    for (v, k, u, j), factors in orders.items():
        assert v.basis and u.basis
        C = [factors.get(pair, "0") for pair in product(of_order(cells.n, k), of_order(cells.n, j))]
        S, size = f"S_{k}_{v.basis.key.symbol}_{j}_{u.basis.key.symbol}", len(v.dofs) * len(u.dofs)
        cells.source.add(Path(__file__).with_suffix(".c").read_text())
        cells.source.add(f"static double {S}[{len(C) * size}]; static int has_{S};\n")
        code += f"{{ {scratch('block', size)}const scalar C[] = {{{','.join(C)}}};\n"
        code += (
            f"add_terms({_order(cells, v, k)}, {_order(cells, u, j)}, C, {S}, &has_{S}, block);\n"
        )
        code += add_block(v.dofs, u.dofs, len(u.dofs), "R", width) + "}\n"
    return code
