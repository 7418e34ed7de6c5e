"""C code that runs a `Program`, on one column of DOFs or on many at once."""

from pathlib import Path

from basix_hm.kernels.bases.program import Product, Program, Stage
from basix_hm.kernels.source import Shared, Source, from_files, loop, padded, scratch

# Up to this many multiplications are written out; more would compile slowly.
_UNROLL = 700


def link_products(source: Source) -> None:
    """Declare the dense products of products.h."""
    source.link(from_files(Path(__file__).with_name("products"), source))


def _straight(stages: list[Stage], inputs: range, outputs: range, old: str, new: str) -> str:
    """The steps for column k on plain variables, which the compiler keeps in registers."""
    code, known = "int i;\n", set(inputs)
    code += "".join(f"i = {i}; scalar z{j} = {old};\n" for i, j in enumerate(inputs))
    for steps, routine, run in stages:
        for i, j, c in ((i + p, j + p, c) for i, j, c in steps for p in range(run)):
            if j in known:
                factor = f"{routine.name}_[{c}]" if routine else repr(float(c))
                code += f"z{i} +=" if i in known else f"scalar z{i} ="
                code += f" {factor} * z{j};\n"
                known.add(i)
    return code + "".join(f"i = {i}; {new} += z{j};\n" for i, j in enumerate(outputs) if j in known)


def _tabled(source: Source, stage: Stage, stride: int) -> str:
    """The steps for all columns at once, on an array z whose rows have this stride."""
    steps, routine, run = stage
    add = source.function(
        "scalar* restrict y, double c, const scalar* restrict x",
        loop(run * stride, "y[i] += c * x[i];"),
    )
    kind, factor = ("int", f"{routine.name}_[step[i].c]") if routine else ("double", "step[i].c")
    table = ",".join(
        f"{{{i * stride},{j * stride},{c if routine else float(c)!r}}}" for i, j, c in steps
    )
    code = f"{{ static const struct {{ int i, j; {kind} c; }} step[] = {{{table}}};\n"
    if len(steps) * run * stride <= _UNROLL:
        code += f"#pragma GCC unroll {len(steps)}\n"
    return code + loop(len(steps), f"{add}(z + step[i].i, {factor}, z + step[i].j);") + "}\n"


def _product(source: Source, stage: Product, stride: int) -> str:
    rows, columns = len(stage.target), len(stage.source)
    matrix = source.link(stage.matrix) + "_" * bool(stage.matrix.size)
    # The rows of M are the columns of its transpose.
    matrix += f" + {rows * padded(columns)}" * stage.is_transposed
    x, y = (f"z + {entries.start * stride}" for entries in (stage.source, stage.target))
    link_products(source)
    name, sizes = ("hm_times", "") if stride == 1 else ("hm_product", f"{stride}, ")
    return f"{name}({rows}, {columns}, {sizes}{matrix}, {padded(rows)}, {x}, {y});\n"


def write_program(
    source: Source, program: Program, width: int, transpose: bool, old: str, new: str
) -> tuple[str, list[Shared]]:
    """Write a function that adds the map of its first array to its second.

    `old` and `new` are the places of row i and column k in the two.

    Returns:
        Its name, and the routines whose values are its further arguments.
    """
    inputs, outputs = range(program.inputs), range(program.inputs, program.inputs + program.outputs)
    stages, old, new = program.stages, f"from[{old}]", f"to[{new}]"
    if transpose:
        inputs, outputs = outputs, inputs
        stages = [stage.transposed() for stage in reversed(stages)]
    sparse = [stage for stage in stages if isinstance(stage, Stage)]
    if not program.is_dense and sum(len(s.steps) * s.run for s in sparse) <= _UNROLL:
        code = loop(width, _straight(sparse, inputs, outputs, old, new), "k")
    else:
        stride = padded(width) if program.is_dense and width > 1 else width
        code = scratch("z", program.size * stride)
        first, last = (f"z[({rows.start} + i) * {stride} + k]" for rows in (inputs, outputs))
        code += loop(len(inputs), loop(width, f"{first} = {old};", "k"))
        for stage in stages:
            if isinstance(stage, Stage):
                code += _tabled(source, stage, stride)
            else:
                code += _product(source, stage, stride)
        code += loop(len(outputs), loop(width, f"{new} += {last};", "k"))
    used = (stage.routine if isinstance(stage, Stage) else stage.matrix for stage in stages)
    routines = list({shared.name: shared for shared in used if shared and shared.size}.values())
    parameters = "".join(f", const double* restrict {routine.name}_" for routine in routines)
    name = source.function(f"const scalar* restrict from, scalar* restrict to{parameters}", code)
    return name, routines
