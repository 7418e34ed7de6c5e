"""The body of a kernel for a matrix.

Each term is B_test^T D B_trial, where B holds a derivative of the basis at the points and D the
integrand's factor there. Where D is constant in the cell, the term needs no points.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from basix_hm.kernels.bases.jets import Derivative, Jet
from basix_hm.kernels.bases.program import (
    Program,
    chain_rule_routine,
    jet_program,
    reference_program,
)
from basix_hm.kernels.bases.steps import link_products
from basix_hm.kernels.source import lasting_array, loop, padded, scratch, with_padding
from basix_hm.kernels.symbolic.lowering import Part
from basix_hm.kernels.tracer import is_varying
from basix_hm.kernels.writing.cells import Cells
from basix_hm.kernels.writing.constant_matrix import Terms, add_block, reference_matrix
from basix_hm.kernels.writing.inputs import Points
from basix_hm.kernels.writing.kernel import Kernel
from basix_hm.reference.multiindex import of_order


def _constant_on_jets(terms: Terms, jets: Sequence[Jet], target: str, line: int) -> str:
    """Add constant terms to a matrix on jets. Each repeats for each mode that its sides share."""
    code = ""
    for (test, trial), factor in terms.items():
        rows, columns = jets[0].rows(test), jets[1].rows(trial)
        step = f"{target}[{rows.start * line + columns.start} + {line + 1} * p] += {factor};"
        code += loop(min(len(rows), len(columns)), step, "p")
    return code


def _varying_on_jets(points: Points, terms: Terms, jets: Sequence[Jet]) -> str:
    """Add other terms to A, as a matrix on jets. A jet without slots keeps one row."""
    height, width = (max(jet.size, 1) for jet in jets)
    code, line = "", points.cells.sides * width
    for (test, trial), D in terms.items():
        rows, columns = jets[0].rows(test), jets[1].rows(trial)
        row, column = test.side * height + rows.start, trial.side * width + columns.start
        code += (
            f"hm_add_on_jets({points.count}, {len(rows)}, {len(columns)}, {points.table(test)}, "
            f"{points.table(trial)}, {D}, A + {row * line + column}, {line});\n"
        )
    return code


class _Tables:
    """The reference bases at the points of one rule."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self.code: dict[str, str] = {}

    def of(self, derivative: Derivative) -> str:
        """The `hm_derivative` of products.h."""
        points, cells = self._points, self._points.cells
        (_, basis, dofs), alpha, side = derivative
        width, k = padded(len(dofs)), sum(alpha)
        if basis is None:
            table = with_padding(points.stock_table(derivative).swapaxes(1, 2))
            return f"{{{points.pointer(table, side)}, 0, 1, {width}}}"

        name, modes = f"{points.name}_{basis.key.symbol}_{k}_{side}", basis.modes(k)
        count, at_points = len(modes), points.table(derivative)
        tabulate = (
            f"hm_tabulate({count}, {points.count}, {derivative.size}, {width}, {at_points}, "
            f"{cells.source.table(with_padding(modes))}, {name});\n"
        )
        if not cells.curved:
            # On straight cells the table lasts until the points change with the facet.
            tabulate = (
                f"static _Thread_local const double* {name}_from;\n"
                f"if ({name}_from != {at_points}) {{ {name}_from = {at_points}; {tabulate} }}\n"
            )
        self.code[name] = lasting_array(name, count * points.count * width) + tabulate
        chain = "0"
        if k:
            row = of_order(basis.n, k).index(alpha)
            chain = f"{cells.values(chain_rule_routine(basis.n, k), side)} + {count * row}"
        return f"{{{name}, {chain}, {count}, {width}}}"


def _varying(points: Points, terms: Terms, dims: Sequence[int]) -> str:
    """Add terms to R, the matrix on the reference DOFs, one pair of fields at a time."""
    blocks, tables, code = defaultdict(list), _Tables(points), ""
    for (test, trial), D in terms.items():
        blocks[test.side, test.field.dofs, trial.side, trial.field.dofs].append((test, trial, D))
    for (top, rows, left, columns), block in blocks.items():
        B: dict[str, int] = {}
        numbered = sorted(
            (B.setdefault(tables.of(test), len(B)), B.setdefault(tables.of(trial), len(B)), D)
            for test, trial, D in block
        )
        line, listed = padded(len(columns)), ", ".join(f"{{{a}, {b}, {D}}}" for a, b, D in numbered)
        code += (
            f"{{ {scratch('block', len(rows) * line)}"
            f"const hm_derivative B[] = {{{', '.join(B)}}};\n"
            f"const hm_term terms[] = {{{listed}}};\n"
            f"hm_add_terms({points.count}, {len(rows)}, {len(B)}, B, {len(block)}, terms, block);\n"
        )
        width = points.cells.sides * dims[1]
        corner = top * dims[0] * width + left * dims[1]
        code += add_block(rows, columns, line, f"(R + {corner})", width) + "}\n"
    return "".join(tables.code.values()) + code


def _transform(cells: Cells, programs: Sequence[Program], matrix: str, target: str) -> str:
    """Add P_test^T matrix P_trial to the target."""
    sides, (test, trial) = cells.sides, programs
    height, width = sides * test.inputs, sides * trial.outputs
    code = scratch("X", height * width)
    for s in range(sides):
        arrays = f"{matrix} + {s * test.outputs * width}, X + {s * test.inputs * width}"
        code += cells.run(test, s, arrays, width, True, f"i * {width} + k", f"i * {width} + k")
    for s in range(sides):
        arrays = f"X + {s * trial.outputs}, {target} + {s * trial.inputs}"
        places = f"k * {width} + i", f"k * {sides * trial.inputs} + i"
        code += cells.run(trial, s, arrays, height, True, *places)
    return f"{{ {code} }}\n"


def matrix(cells: Cells, parts: tuple[Part, ...], jets: Sequence[Jet], diagonal: bool) -> str:
    """The kernel of a bilinear form. With `on_jets` it stops at the matrix on these jets."""
    kernel, dims = Kernel(cells), [jet.dim for jet in jets]
    sums: dict[tuple[Derivative, Derivative], Any] = defaultdict(int)
    varying: list[tuple[Points, Terms]] = []
    for points, factors in map(kernel.integrand, parts):
        rest = {}
        for ((_, test), (_, trial)), factor in factors.items():
            if kernel.is_exact(points, test, trial) and not is_varying(factor):
                sums[test, trial] += factor
            else:
                rest[test, trial] = factor * points.weight()
        if rest:
            link_products(cells.source)
            arrays = kernel.at_points(points, list(rest.values()))
            varying.append((points, dict(zip(rest, arrays, strict=True))))
    constant = {pair: kernel.constant(factor) for pair, factor in sums.items()}
    if not cells.curved:
        code = _constant_on_jets(constant, jets, "A", jets[1].size)
        code += "".join(_varying_on_jets(points, terms, jets) for points, terms in varying)
        kernel.code += f"if (on_jets) {{ {code} return; }}\n"

    target = "whole" if diagonal else "A"
    kernel.code += scratch(target, dims[0] ** 2) * diagonal
    if constant and all(d.field.basis and d.field.basis.key.is_lowest for p in constant for d in p):
        # Such jets are short, so this is quicker. It also cancels constants exactly.
        short = [Jet(dim, (pair[i] for pair in constant)) for i, dim in enumerate(dims)]
        kernel.code += scratch("J", short[0].size * short[1].size)
        kernel.code += _constant_on_jets(constant, short, "J", short[1].size)
        kernel.code += _transform(cells, [jet_program(jet, None) for jet in short], "J", target)
        constant = {}
    if pairs := [*constant, *(pair for _, terms in varying for pair in terms)]:
        kernel.code += scratch("R", cells.sides**2 * dims[0] * dims[1])
        kernel.code += reference_matrix(cells, constant, dims[1])
        kernel.code += "".join(_varying(points, terms, dims) for points, terms in varying)
        programs = [
            reference_program(dim, (pair[i].field for pair in pairs), cells.curved)
            for i, dim in enumerate(dims)
        ]
        kernel.code += _transform(cells, programs, "R", target)
    if diagonal:
        kernel.code += loop(dims[0], f"A[i] += whole[i * {dims[0] + 1}];")
    return kernel.body()
