"""From a UFL form or expression to a loaded UFCx structure, through the cache."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import basix
import cffi
import ffcx
import ffcx.naming
import numpy as np
import ufl
from ffcx.codegeneration import get_include_path, jit
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_hm.elements import bases_in
from basix_hm.kernels.description import parse_description
from basix_hm.kernels.library import NATIVE, compiled, digest
from basix_hm.kernels.source import Shared, Source
from basix_hm.kernels.symbolic.lowering import lower_expression, lower_form
from basix_hm.kernels.symbolic.scalarize import deep_recursion
from basix_hm.kernels.writing.ufcx import write_expression, write_form

# A form compiler option that asks for our compiler whatever the elements are.
FORCE = "basix_hm"
# Sums that are marked for it may be taken in any order, and so in vectors.
_SIMD = "-fopenmp-simd"
# The shared loops in C take no decision on the last bit, so they may fuse multiply-adds.
_FUSED = "-ffp-contract=fast"


@cache
def ffi() -> Any:
    """The declarations of UFCx and of our entry points."""
    declarations = cffi.FFI()
    declarations.cdef(
        jit.UFC_HEADER_DECL.format()
        + jit.UFC_INTEGRAL_DECL
        + jit.UFC_FORM_DECL
        + jit.UFC_EXPRESSION_DECL
        + "ufcx_form* hm_form(void); ufcx_expression* hm_expression(void);"
        + "const char* hm_description(void);"
        + "void hm_on_jets(int, void*, void*, void*, void*, void*, void*, void*);"
    )
    return declarations


class Compiled:
    """A loaded library with the kernels of one form or expression.

    Attributes:
        name: Tells it from all others.
        description: The derivatives that it takes.
    """

    def __init__(self, path: Path) -> None:
        self.name, self.library = path.stem, ffi().dlopen(str(path))
        self.description = parse_description(ffi().string(self.library.hm_description()))

    def jet_matrices(
        self,
        integral: int,
        out: NDArray[Any],
        w: NDArray[Any],
        c: NDArray[Any],
        x: NDArray[np.float64],
        facets: NDArray[np.int32],
    ) -> None:
        """Add to `out` the matrices on jets of one integral, for a few cells or facets.

        c holds the constants. The other arrays have a row for each cell or facet, with what UFCx
        takes: the coefficients, the coordinates, and the facet's number in each cell.
        """
        pointer, unturned = ffi().from_buffer, np.zeros(2, np.uint8)
        for A, w_i, x_i, local in zip(out, w, x, facets.astype(np.intc), strict=True):
            arrays = map(pointer, (A, w_i, c, x_i, local, unturned))
            self.library.hm_on_jets(integral, *arrays, ffi().NULL)


# Cached, because DOLFINx keeps bare pointers into the library.
_load = cache(Compiled)


def _library(
    signature: object,
    functions: Iterable[ufl.Argument | ufl.Coefficient],
    write: Callable[[Source], None],
    options: dict[str, Any],
    jit_options: dict[str, Any],
) -> Compiled:
    dtype = np.dtype(options["scalar_type"]).name
    if dtype not in ("float64", "complex128"):
        raise TypeError(
            f"Forms with the Li-Wu element need float64 or complex128, not {dtype}, because "
            "derivatives of order m lose too many digits in single precision."
        )
    folder = Path(jit_options["cache_dir"], "basix_hm").absolute()
    flags = [_SIMD, *jit_options["cffi_extra_compile_args"]]
    bases = (basis for f in functions for basis in bases_in(f.ufl_element()))
    if not all(basis.key.is_lowest for basis in bases):
        # Their dense products are three times faster with the processor's widest vectors.
        flags += NATIVE
    libraries = [f"-l{name}" for name in ["m", *(jit_options["cffi_libraries"] or [])]]

    def object_file(shared: Shared) -> str:
        own = shared.flags or (*flags, _FUSED)
        path = folder / f"{shared.name}_{digest(shared.source, own)}.o"
        return str(compiled(path, lambda: (shared.source, own)))

    def generate() -> tuple[str, list[str]]:
        with deep_recursion():
            write(source := Source(dtype == "complex128"))
        objects = list(map(object_file, source.linked.values()))
        return source.text(), [f"-I{get_include_path()}", *flags, *objects, *libraries]

    versions = basix.__version__, ffcx.__version__, ufl.__version__
    name = digest(signature, dtype, flags, libraries, versions)
    return _load(compiled(folder / f"{name}.so", generate))


def compile_form(
    form: ufl.Form, options: dict[str, Any] | None, jit_options: dict[str, Any]
) -> tuple[Any, Compiled]:
    """The `ufcx_form` for `form`, and its library."""
    options, signature = ffcx.get_options(options), form.signature()
    diagonal = options["part"] == "diagonal" and len(form.arguments()) == 2
    if diagonal and form.integrals_by_type("interior_facet"):
        raise NotImplementedError(
            'part="diagonal" does not work for a form with a dS integral: it would miss the terms '
            "that couple the two sides of a facet in a DOF that they share. Assemble the whole "
            "matrix and take its diagonal."
        )
    result = _library(
        (signature, diagonal),
        [*form.arguments(), *form.coefficients()],
        lambda source: write_form(source, lower_form(form, source.is_complex), signature, diagonal),
        options,
        jit_options,
    )
    return result.library.hm_form()[0], result


def compile_expression(
    expression: Expr,
    points: NDArray[np.float64],
    options: dict[str, Any] | None,
    jit_options: dict[str, Any],
) -> tuple[Any, Compiled]:
    """The `ufcx_expression` for `expression` at the reference `points`, and its library."""

    def write(source: Source) -> None:
        lowered = lower_expression(expression, points, source.is_complex)
        write_expression(source, lowered, expression.ufl_shape)

    # FFCx's signature holds the points only as NumPy prints them.
    exact_points = hashlib.sha256(np.ascontiguousarray(points)).hexdigest()
    signature = ffcx.naming.compute_signature([(expression, points)], exact_points)
    functions = extract_type(expression, ufl.classes.FormArgument)
    result = _library(signature, functions, write, ffcx.get_options(options), jit_options)
    return result.library.hm_expression()[0], result
