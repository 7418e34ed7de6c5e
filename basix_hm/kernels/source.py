"""The pieces of a C file: its tables and functions, and the object files that it shares."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_hm.kernels.tracer import literal, needed, statements

# The lines of matrices are padded to a multiple of this: the doubles in the widest vector.
LANES = 8
# Larger arrays could overflow the stack of a thread.
_STACK_ENTRIES = 4096
# GCC 12 may store into a thread-local array as if it had this alignment, without giving it that.
ALIGNED = f"_Alignas({8 * LANES})"
# Up to this size a table is written as numbers, which the compiler folds into the code. A larger
# one is written as a string, which it reads many times faster.
SMALL_TABLE = 64
# Straight-line code with more results than this gains nothing from -O2, but compiles far slower.
_LONG_ROUTINE = 200
_INCLUDES = "".join(f"#include <{name}.h>\n" for name in ("math", "stdint", "stdlib", "string"))


class Shared(NamedTuple):
    """C code that is compiled once, and linked to every form that needs it.

    Attributes:
        name: Of its file. For a routine also of the function.
        header: Its declarations.
        flags: For the compiler. Without any, it gets those of the form.
        size: If it is a routine `void name(const double* x, double* values)` of a cell's nodes,
            the number of values.
    """

    name: str
    header: str
    source: str
    flags: tuple[str, ...] = ()
    size: int = 0


def routine_head(name: str) -> str:
    """The head of a routine."""
    return f"void {name}(const double* restrict x, double* restrict values)"


def traced_function(name: str, values: Sequence[Any]) -> str:
    """A routine that computes these terms."""
    stores = "".join(f"values[{i}] = {literal(value)};\n" for i, value in enumerate(values))
    return f"{routine_head(name)}\n{{\n{statements(needed(values))}{stores}}}\n"


def routine(name: str, values: Sequence[Any]) -> Shared:
    """The same, as an object file."""
    source, level = traced_function(name, values), "-O1" if len(values) > _LONG_ROUTINE else "-O2"
    return Shared(name, f"{routine_head(name)};\n", _INCLUDES + source, (level,), len(values))


def padded(count: int) -> int:
    """The length of a line, filled up to whole vectors."""
    return count + -count % LANES


def with_padding(table: NDArray[Any]) -> NDArray[Any]:
    """The table with padded lines."""
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % LANES)])


def array(name: str, size: int, kind: str = "scalar") -> str:
    """The declaration of an array; large ones stay off the stack."""
    storage = f"static _Thread_local {ALIGNED} " if size > _STACK_ENTRIES else ""
    return f"{storage}{kind} {name}[{max(size, 1)}];\n"


def lasting_array(name: str, size: int) -> str:
    """The declaration of a real array that keeps its values between the calls of a thread."""
    return f"static _Thread_local {ALIGNED} double {name}[{size}];\n"


def scratch(name: str, size: int, kind: str = "scalar") -> str:
    """A zeroed array."""
    return f"{array(name, size, kind)}memset({name}, 0, sizeof {name});\n"


def loop(count: int, body: str, index: str = "i") -> str:
    """A for loop."""
    return f"for (int {index} = 0; {index} < {count}; ++{index}) {{ {body} }}\n"


class Source:
    """One C file. A table or a function that is added twice is written once.

    Attributes:
        is_complex: Whether its type `scalar` is.
        linked: The object files that it needs.
    """

    def __init__(self, is_complex: bool = False) -> None:
        self.is_complex = is_complex
        self.linked: dict[str, Shared] = {}
        self._names: dict[object, str] = {}
        self._parts: list[str] = []

    def link(self, shared: Shared) -> str:
        """Declare shared code, and return its name."""
        return self.linked.setdefault(shared.name, shared).name

    def add(self, text: str) -> None:
        """Add definitions."""
        if text not in self._parts:
            self._parts.append(text)

    def table(self, values: ArrayLike) -> str:
        """Add a constant array of doubles, and return its name. A vector of zeros follows it."""
        flat = np.ascontiguousarray(values, np.float64).ravel()
        if (data := flat.tobytes()) not in self._names:
            name = self._names[data] = f"table_{len(self._names)}"
            size = flat.size + LANES
            if flat.size <= SMALL_TABLE:
                numbers = ",".join(map(literal, flat.tolist() or [0]))
                self._parts.append(f"static const double {name}[{size}] = {{{numbers}}};\n")
            else:
                members = f"char bytes[{8 * size}]; double values[{size}];"
                string = "\\x" + data.hex(",").replace(",", "\\x")
                self._parts.append(
                    f'static const {ALIGNED} union {{ {members} }} {name} = {{"{string}"}};\n'
                )
                self._names[data] += ".values"
        return self._names[data]

    def function(self, parameters: str, body: str) -> str:
        """Add a function without a result, and return its name."""
        if (parameters, body) not in self._names:
            name = self._names[parameters, body] = f"function_{len(self._names)}"
            self._parts.append(f"static inline void {name}({parameters})\n{{\n{body}}}\n")
        return self._names[parameters, body]

    @property
    def preamble(self) -> str:
        """The headers of C, and our types and sizes."""
        scalar = "double _Complex" if self.is_complex else "double"
        includes = _INCLUDES + "#include <complex.h>\n" * self.is_complex
        return f"{includes}typedef {scalar} scalar;\nenum {{ LANES = {LANES} }};\n"

    def text(self) -> str:
        """The whole file."""
        headers = (shared.header for shared in self.linked.values())
        return "".join([self.preamble, *headers, *self._parts])


def from_files(stem: Path, source: Source) -> Shared:
    """The shared code in a pair of .h and .c files."""
    header = stem.with_suffix(".h").read_text()
    text = source.preamble + header + stem.with_suffix(".c").read_text()
    return Shared(f"hm_{stem.name}", header, text)
