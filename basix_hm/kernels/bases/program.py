"""The linear map from a function's physical DOFs to its jet, as steps z[i] += c * z[j].

Running the steps in order applies the map to a coefficient. Running them backwards with i and
j exchanged applies its transpose to an element vector or matrix.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from math import lcm
from typing import NamedTuple

import numpy as np

from basix_hm.kernels.bases.curved import Geometry, curved_map
from basix_hm.kernels.bases.jets import Field, Jet
from basix_hm.kernels.source import ALIGNED, Shared, routine, with_padding
from basix_hm.kernels.tracer import Tracer, traced_points
from basix_hm.reference.geometry import inverse_jacobian
from basix_hm.reference.multiindex import MultiIndex, of_order, symmetric_power
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.polynomials import normalisation
from basix_hm.reference.transformation import transformation

# Larger integers are no longer exact in their products with a DOF's leading digits.
_LARGEST_WEIGHT = 2**40


class Stage(NamedTuple):
    """Steps (i, j, c), where c is a number or, if there is a routine, indexes its values.

    Each step acts on a run of entries, from i and from j on.
    """

    steps: list[tuple[int, int, float]]
    routine: Shared | None = None
    run: int = 1

    def transposed(self) -> "Stage":
        """The stage that applies the transpose."""
        return self._replace(steps=[(j, i, c) for i, j, c in reversed(self.steps)])


class Product(NamedTuple):
    """The dense steps z[target] += M @ z[source].

    `matrix` is a table or a routine. It holds M by columns and then by rows, with padded lines.
    """

    target: range
    source: range
    matrix: Shared
    is_transposed: bool = False

    def transposed(self) -> "Product":
        """The stage that applies the transpose."""
        return Product(self.source, self.target, self.matrix, not self.is_transposed)


class Program(NamedTuple):
    """Stages on an array of `size` that starts with `inputs` DOFs and `outputs` jet DOFs."""

    inputs: int
    outputs: int
    size: int
    stages: list[Stage | Product]

    @property
    def is_dense(self) -> bool:
        """Whether it has products, as above the lowest degree and on curved cells."""
        return any(isinstance(stage, Product) for stage in self.stages)


@cache
def _transformation(basis: NodalBasis) -> tuple[Shared, list[tuple[bool, int, int]]]:
    """The routine for the entries of S and -L, and for each (is it of L, row, column)."""
    tracer = Tracer()
    S, L = transformation(basis, traced_points(tracer, basis.n + 1, basis.n), tracer)
    values = [s for *_, s in S] + [0 - entry for *_, entry in L]
    places = [(False, i, j) for i, j, _ in S] + [(True, i, j) for i, j, _ in L]
    return routine(f"hm_T_{basis.key.symbol}", values), places


@cache
def chain_rule_routine(n: int, k: int) -> Shared:
    """The routine for the matrix that takes reference to physical derivatives of order k."""
    K = inverse_jacobian(traced_points(Tracer(), n + 1, n))
    matrix = symmetric_power(list(zip(*K, strict=True)), k)
    return routine(f"hm_chain_{k}_{n}", [entry for row in matrix for entry in row])


@cache
def _mode_rows(basis: NodalBasis, k: int) -> list[tuple[list[float], float]]:
    """Each row of `basis.modes(k)` as integers and a factor.

    Integer weights cancel exactly on equal values. Rounded ones would leave an error of
    h^-k that is the same in every cell, and so does not average out. The rows that
    depend on the shape of least energy have no small integers, but smooth functions are nearly
    orthogonal to their modes.
    """
    rows = []
    for matrix in basis.exact_modes(k):
        norms = normalisation(basis.n, basis.degree - k)
        for row, norm in zip(matrix.tolist(), norms, strict=True):
            denominator = lcm(*(int(q.q) for q in row))
            if not basis.key.is_lowest and denominator > _LARGEST_WEIGHT:
                denominator = 1
            weights = [int(q.p) * denominator / int(q.q) for q in row]
            rows.append((weights, 1 / (denominator * norm)))
    return rows


@cache
def mode_table(basis: NodalBasis, k: int) -> Shared:
    """The weights of `_mode_rows` for a `Product`, with their factors as `name_scales`."""
    name = f"hm_modes_{k}_{basis.key.symbol}"
    matrix = np.array([w for w, _ in _mode_rows(basis, k)])
    entries = np.concatenate([with_padding(lines).ravel() for lines in (matrix.T, matrix)])
    scales = ",".join(repr(float(scale)) for _, scale in _mode_rows(basis, k))
    source = f"const {ALIGNED} double {name}[] = {{{str(entries.tolist())[1:-1]}}};\n"
    source += f"const double {name}_scales[] = {{{scales}}};\n"
    return Shared(name, f"extern const double {name}[], {name}_scales[];\n", source, ("-O0",))


def _copy(target: Iterable[int], source: Iterable[int]) -> Stage:
    return Stage([(i, j, 1) for i, j in zip(target, source, strict=True)])


def _to_reference(
    field: Field, result: range, size: int, curved: Geometry | None
) -> tuple[list[Stage | Product], int]:
    """The stages that put a field's reference DOFs into `result`, and the array's new size."""
    if field.basis is None:
        return [_copy(result, field.dofs)], size
    if curved:
        # A product needs entries that lie next to each other.
        old, new = (range(size + i * len(result), size + (i + 1) * len(result)) for i in (0, 1))
        product = Product(new, old, curved_map(field.basis, curved))
        return [_copy(old, field.dofs), product, _copy(result, new)], new.stop
    values, places = _transformation(field.basis)
    steps: list[tuple[int, int, float]] = [
        (result[i], result[j] if of_L else field.dofs[j], c)
        for c, (of_L, i, j) in enumerate(places)
    ]
    return [Stage(steps, values)], size


def reference_program(dim: int, fields: Iterable[Field], curved: Geometry | None) -> Program:
    """The map from the DOFs of some fields to their reference DOFs, numbered alike."""
    stages: list[Stage | Product] = []
    size = 2 * dim
    for field in {field.dofs: field for field in fields}.values():
        result = range(dim + field.dofs.start, dim + field.dofs.stop, field.dofs.step)
        new, size = _to_reference(field, result, size, curved)
        stages += new
    return Program(dim, dim, size, stages)


def jet_program(jet: Jet, curved: Geometry | None) -> Program:
    """The map from a function's DOFs on one cell to its jet."""
    inputs, outputs = jet.dim, jet.size
    size = inputs + outputs
    stages: list[Stage | Product] = []
    wanted: dict[Field, dict[int, list[MultiIndex]]] = defaultdict(lambda: defaultdict(list))
    for (field, alpha), dofs in jet.slots.items():
        if alpha is None:
            stages.append(_copy((inputs + i for i in dofs), field.dofs))
        else:
            wanted[field][sum(alpha)].append(alpha)

    for field, orders in wanted.items():
        assert field.basis is not None
        basis, reference = field.basis, range(size, size + field.basis.dim)
        new, size = _to_reference(field, reference, reference.stop, curved)
        stages += new

        for k, alphas in orders.items():
            rows, betas = _mode_rows(basis, k), of_order(basis.n, k)
            sums, modes, count = size, size + len(rows), len(rows) // len(betas)
            size += 2 * len(rows)
            if basis.key.is_lowest:
                steps: list[tuple[int, int, float]] = [
                    (sums + r, reference[j], weight)
                    for r, (weights, _) in enumerate(rows)
                    for j, weight in enumerate(weights)
                    if weight
                ]
                stages.append(Stage(steps))
            else:
                stages.append(Product(range(sums, modes), reference, mode_table(basis, k)))
            stages.append(Stage([(modes + r, sums + r, c) for r, (_, c) in enumerate(rows)]))
            steps = [
                (inputs + jet.slots[field, alpha].start, modes + b * count, row * len(betas) + b)
                for b in range(len(betas))
                for row, alpha in enumerate(betas)
                if alpha in alphas
            ]
            stages.append(Stage(steps, chain_rule_routine(basis.n, k), count))
    return Program(inputs, outputs, size, stages)
