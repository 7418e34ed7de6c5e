"""The linear map from a function's physical DOFs to its jet, as steps z[i] += c * z[j].

Running the steps in order applies the map to a coefficient. Running them backwards with i and
j exchanged applies its transpose to an element vector or matrix.
"""

from collections import defaultdict
from functools import cache
from math import lcm
from typing import NamedTuple

from basix_hm.kernels.jets import Field, Jet
from basix_hm.kernels.tracer import Tracer, literal
from basix_hm.reference.geometry import inverse_jacobian
from basix_hm.reference.multiindex import MultiIndex, of_order, symmetric_power
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.polynomials import normalisation
from basix_hm.reference.transformation import transformation


class Routine(NamedTuple):
    """A C function `void name(const double* x, double* values)` of a cell's vertices."""

    name: str
    size: int
    source: str


class Stage(NamedTuple):
    """Steps (i, j, c), where c is a number or, if there is a routine, indexes its values."""

    steps: list[tuple[int, int, float]]
    routine: Routine | None = None


class Program(NamedTuple):
    """Stages on an array of `size` that starts with `inputs` DOFs and `outputs` jet DOFs."""

    inputs: int
    outputs: int
    size: int
    stages: list[Stage]


def _traced_cell(n: int) -> tuple[Tracer, list[list[object]]]:
    tracer = Tracer()
    return tracer, [[tracer.term(f"x[{3 * v + i}]") for i in range(n)] for v in range(n + 1)]


def _routine(name: str, tracer: Tracer, values: list[object]) -> Routine:
    stores = "".join(f"values[{i}] = {literal(value)};\n" for i, value in enumerate(values))
    head = f"void {name}(const double* restrict x, double* restrict values)"
    return Routine(name, len(values), f"{head}\n{{\n{tracer.statements()}{stores}}}\n")


@cache
def _transformation(basis: NodalBasis) -> tuple[Routine, list[tuple[bool, int, int]]]:
    """The routine for the entries of S and -L, and for each (is it of L, row, column)."""
    tracer, vertices = _traced_cell(basis.n)
    S, L = transformation(basis, vertices, tracer)
    values = [s for *_, s in S] + [0 - entry for *_, entry in L]
    places = [(False, i, j) for i, j, _ in S] + [(True, i, j) for i, j, _ in L]
    return _routine(f"hm_T_{basis.m}_{basis.n}_{basis.vertex}", tracer, values), places


@cache
def _chain_rule(n: int, k: int) -> Routine:
    """The routine for the matrix that takes reference to physical derivatives of order k."""
    tracer, vertices = _traced_cell(n)
    matrix = symmetric_power(list(zip(*inverse_jacobian(vertices), strict=True)), k)
    return _routine(f"hm_chain_{k}_{n}", tracer, [entry for row in matrix for entry in row])


@cache
def _mode_rows(basis: NodalBasis, k: int) -> list[tuple[list[int], float]]:
    """Each row of `basis.modes(k)` as integers and a factor.

    Integer weights cancel exactly on equal values. Rounded ones would leave an error of
    h^-k that is the same in every cell, and so does not average out.
    """
    rows = []
    for matrix in basis.exact_modes(k):
        norms = normalisation(basis.n, basis.degree - k)
        for row, norm in zip(matrix.tolist(), norms, strict=True):
            denominator = lcm(*(int(q.q) for q in row))
            rows.append(([int(q * denominator) for q in row], 1 / (denominator * norm)))
    return rows


def jet_program(jet: Jet) -> Program:
    """The map from the DOFs of `jet.original` on one cell to those of `jet.function`."""
    inputs, outputs = jet.original.ufl_element().dim, jet.function.ufl_element().dim
    size, stages = inputs + outputs, []
    wanted: dict[Field, dict[int, list[MultiIndex]]] = defaultdict(lambda: defaultdict(list))
    for (field, alpha), dofs in jet.slots.items():
        if alpha is None:
            stages.append(
                Stage([(inputs + i, j, 1) for i, j in zip(dofs, field.dofs, strict=True)])
            )
        else:
            wanted[field][sum(alpha)].append(alpha)

    for field, orders in wanted.items():
        assert field.basis is not None
        basis, reference = field.basis, size
        size += basis.dim
        routine, places = _transformation(basis)
        steps: list[tuple[int, int, float]] = [
            (reference + i, reference + j if of_L else field.dofs[j], c)
            for c, (of_L, i, j) in enumerate(places)
        ]
        stages.append(Stage(steps, routine))

        for k, alphas in orders.items():
            rows, betas = _mode_rows(basis, k), of_order(basis.n, k)
            sums, modes, count = size, size + len(rows), len(rows) // len(betas)
            size += 2 * len(rows)
            steps = [
                (sums + r, reference + j, weight)
                for r, (weights, _) in enumerate(rows)
                for j, weight in enumerate(weights)
                if weight
            ]
            stages.append(
                Stage(steps + [(modes + r, sums + r, c) for r, (_, c) in enumerate(rows)])
            )
            steps = [
                (inputs + i, modes + b * count + p, betas.index(alpha) * len(betas) + b)
                for b in range(len(betas))
                for alpha in alphas
                for p, i in enumerate(jet.slots[field, alpha])
            ]
            stages.append(Stage(steps, _chain_rule(basis.n, k)))
    return Program(inputs, outputs, size, stages)
