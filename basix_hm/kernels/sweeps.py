"""The compiled Gauss-Seidel sweeps of sweeps.c."""

from functools import cache
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from numpy.typing import NDArray

from basix_hm.kernels.library import compiled, digest


@cache
def load(folder: Path, index_type: np.dtype) -> tuple[Any, Any]:
    """The declarations and the library, for PETSc's integer type."""
    typedef = f"typedef {index_type.name}_t idx;\n"
    source = "#include <stdint.h>\n" + typedef + Path(__file__).with_suffix(".c").read_text()
    path = folder / f"sweeps_{digest(source)}.so"
    ffi = cffi.FFI()
    ffi.cdef(
        typedef + "int factor(idx, void*, void*, void*, idx, void*, void*, idx, void*);"
        "void sweep(void*, void*, void*, idx, void*, void*, void*, int64_t, int, void*, void*,"
        "void*);"
    )
    return ffi, ffi.dlopen(
        str(compiled(path, lambda: (source, ["-O3", "-fopenmp-simd", "-ffp-contract=fast", "-lm"])))
    )


class PatchSweeps:
    """Multiplicative Schwarz on a real symmetric matrix of one rank.

    Args:
        folder: The kernel cache.
        csr: Row pointers, columns and values.
        starts: Where each patch begins in `members`, and where the last one ends.
        members: The rows of all patches.
    """

    def __init__(
        self,
        folder: Path,
        csr: tuple[NDArray[Any], ...],
        starts: NDArray[Any],
        members: NDArray[Any],
    ) -> None:
        index_type = csr[0].dtype
        self._ffi, self._library = load(folder, index_type)
        sizes = np.diff(starts).astype(np.int64)
        widest, stored = int(sizes.max(initial=0)), int((sizes * (sizes + 1) // 2).sum())
        patches = [np.ascontiguousarray(a, index_type) for a in (starts, members)]
        matrix = list(map(self._ffi.from_buffer, (*csr[:2], np.ascontiguousarray(csr[2].real))))
        shared = [*matrix, len(sizes), *map(self._ffi.from_buffer, patches)]
        inverses = self._ffi.from_buffer(np.empty(stored))
        if self._library.factor(len(csr[0]) - 1, *shared, widest, inverses):
            raise MemoryError("Out of memory in the set-up of the multigrid smoother.")
        self._arguments = [*shared, inverses, stored]
        self._work = np.empty(2 * widest)

    def __call__(self, b: NDArray[Any], x: NDArray[Any], backwards: bool) -> None:
        """Improve x in place, as a solution for the right-hand side b."""
        if np.iscomplexobj(x):
            for b_part, x_part in ((b.real, x.real), (b.imag, x.imag)):
                improved = x_part.copy()
                self(b_part.copy(), improved, backwards)
                x_part[:] = improved
        else:
            vectors = map(self._ffi.from_buffer, (b, x, self._work))
            self._library.sweep(*self._arguments, backwards, *vectors)
