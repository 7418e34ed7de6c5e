"""The C file of a form or an expression: its kernels, in the structures that DOLFINx reads."""

from collections.abc import Callable, Sequence
from functools import cache, partial

from basix_hm.elements import CELLS
from basix_hm.kernels.bases.curved import is_curved
from basix_hm.kernels.description import argument_jets, description_source
from basix_hm.kernels.source import Source
from basix_hm.kernels.symbolic.lowering import Lowered, Part
from basix_hm.kernels.symbolic.rules import KINDS
from basix_hm.kernels.writing import kernel
from basix_hm.kernels.writing.cells import Cells
from basix_hm.kernels.writing.matrix import matrix

type Body = Callable[[Cells, tuple[Part, ...]], str]

_PARAMETERS = (
    "scalar* restrict A, const scalar* restrict w, const scalar* restrict c, "
    "const double* restrict x, const int* restrict entity, "
    "const uint8_t* restrict permutation, void* data"
)
_ARGUMENTS = "A, w, c, x, entity, permutation, data"


def _kernels(
    source: Source, lowered: Lowered, body: Body, sides: int, parts: tuple[Part, ...]
) -> tuple[str, str]:
    """The names of UFCx's kernel, and of the one for straight cells that it calls."""
    cells = Cells(source, lowered, sides, is_curved=False)
    straight = source.function(f"int on_jets, {_PARAMETERS}", body(cells, parts))
    code = f"{straight}(0, {_ARGUMENTS});\n"
    if cells.geometry.degree > 1:
        curved = source.function(_PARAMETERS, body(Cells(source, lowered, sides, True), parts))
        nodes = (f"x + {cells.first_coordinate(side)}" for side in range(sides))
        tests = " || ".join(is_curved(source, cells.geometry, x) for x in nodes)
        code = f"if ({tests}) {curved}({_ARGUMENTS});\nelse {code}"
    return source.function(_PARAMETERS, code), straight


def _array(kind: str, entries: Sequence[object]) -> str:
    """A C array with no name. It has a last zero, since it cannot be empty."""
    return f"({kind}[]){{{''.join(f'{entry}, ' for entry in entries)}0}}"


def _common(source: Source, lowered: Lowered, name_map: str) -> str:
    """The members that forms and expressions share."""
    source.add(description_source(lowered))
    counts = len(lowered.coefficients), len(lowered.constants)
    names = [[f'"{letter}{i}"' for i in range(n)] for letter, n in zip("wc", counts, strict=True)]
    return (
        f".num_coefficients = {counts[0]}, .num_constants = {counts[1]},\n"
        f".original_coefficient_positions = {_array('int', range(counts[0]))},\n"
        f".coefficient_{name_map} = {_array('const char*', names[0])},\n"
        f".constant_{name_map} = {_array('const char*', names[1])},\n"
    )


def _callable(source: Source, lowered: Lowered, function: str) -> str:
    """The members that integrals and expressions share."""
    dtype = "complex128" if source.is_complex else "float64"
    geometry = lowered.domain.ufl_coordinate_element().basix_hash()
    return f".tabulate_tensor_{dtype} = {function}, .coordinate_element_hash = {geometry}u,\n"


def write_form(source: Source, lowered: Lowered, signature: str, diagonal: bool) -> None:
    """Write `hm_form()`, and `hm_on_jets` for `Compiled.jet_matrices`."""
    source.add("#include <ufcx.h>\n")
    of_matrix = partial(matrix, jets=argument_jets(lowered), diagonal=diagonal)
    bodies: list[Body] = [kernel.functional, kernel.vector, of_matrix]
    # Subdomains with the same integrand share a kernel.
    kernels = cache(partial(_kernels, source, lowered, bodies[len(lowered.arguments)]))
    integrals, on_jets = [], ""
    for i, ((kind, _), parts) in enumerate(lowered.integrals.items()):
        entry, straight = kernels(1 + (kind == "interior_facet"), parts)
        used = {leaf.terminal for leaf in lowered.nodes_in(p.scalars[0] for p in parts).values()}
        enabled = _array("const bool", [int(f in used) for f in lowered.coefficients])
        is_oriented = any(part.on_straight.is_oriented for part in parts)
        entity = CELLS[d].value if (d := parts[0].on_straight.dimension) else 0
        integrals.append(
            f"&(ufcx_integral){{{_callable(source, lowered, entry)}.domain = {entity}, "
            f".enabled_coefficients = {enabled}, .needs_facet_permutations = {int(is_oriented)}}}"
        )
        on_jets += f"if (i == {i}) {straight}(1, {_ARGUMENTS});\n"

    kinds = [KINDS.index(kind) for kind, _ in lowered.integrals]
    offsets = [sum(kind < i for kind in kinds) for i in range(len(KINDS) + 1)]
    shapes = [constant.ufl_shape for constant in lowered.constants]
    functions = len(lowered.arguments) + len(lowered.coefficients)
    source.add(
        f"static ufcx_form form = {{{_common(source, lowered, 'name_map')}"
        f'.signature = "{signature}", .rank = {1 if diagonal else len(lowered.arguments)},\n'
        f".constant_ranks = {_array('int', list(map(len, shapes)))},\n"
        f".constant_shapes = {_array('const int*', [_array('int', shape) for shape in shapes])},\n"
        f".finite_element_hashes = {_array('uint64_t', [0] * functions)},\n"
        f".form_integrals = {_array('ufcx_integral*', integrals)},\n"
        f".form_integral_ids = {_array('int', [number for _, number in lowered.integrals])},\n"
        f".form_integral_offsets = {_array('int', offsets)}}};\n"
        "ufcx_form* hm_form(void) { return &form; }\n"
        f"void hm_on_jets(int i, {_PARAMETERS})\n{{\n{on_jets}}}\n"
    )


def write_expression(source: Source, lowered: Lowered, shape: tuple[int, ...]) -> None:
    """Write `hm_expression()`."""
    source.add("#include <ufcx.h>\n")
    (parts,) = lowered.integrals.values()
    entry, rule = _kernels(source, lowered, kernel.expression, 1, parts)[0], parts[0].on_straight
    source.add(
        f"static ufcx_expression expression = {{{_common(source, lowered, 'names')}"
        f"{_callable(source, lowered, entry)}.rank = {len(lowered.arguments)},\n"
        f".num_points = {len(rule)}, .entity_dimension = {rule.dimension},\n"
        f".points = {source.table(rule.points)},\n"
        f".value_shape = {_array('int', shape)}, .num_components = {len(shape)}}};\n"
        "ufcx_expression* hm_expression(void) { return &expression; }\n"
    )
