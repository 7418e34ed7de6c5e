"""What a form was judged with, so that a loop need not judge it again at every step."""

import zlib
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from basix_hm.parallel.collective import anywhere

# The limits of the checks are sharp to a factor of two at best, so less change does not matter.
_MUCH = 0.25


def _largest(f: fem.Function, values: NDArray[Any]) -> NDArray[np.float64]:
    """For each DOF of a cell, since their units differ, the largest of some values like f's."""
    V = f.function_space
    by_cell = abs(values).reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list]
    largest = by_cell.max(axis=0, initial=0).astype(float)
    V.mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


def _has_changed_much(f: fem.Function, old: NDArray[Any]) -> bool:
    change = f.x.array - old
    if not anywhere(f.function_space.mesh.comm, change.any()):
        return False
    # A value for each cell is that of a material, which counts beside any stiffer one.
    if f.function_space.dofmap.list.shape[1] == 1:
        return not (abs(change) <= _MUCH * abs(old)).all()
    return not (_largest(f, change) <= _MUCH * _largest(f, old)).all()


class Inputs:
    """The present mesh, constants and coefficients of a form."""

    def __init__(self, form: ufl.Form) -> None:
        self._form, self._mesh = form, form.arguments()[0].ufl_function_space().mesh
        self._checksums = self._present_checksums()
        self._values = [f.x.array.copy() for f in form.coefficients()]

    def _present_checksums(self) -> list[int]:
        arrays = self._mesh.geometry.x, *(c.value for c in self._form.constants())
        return [zlib.crc32(np.ascontiguousarray(array)) for array in arrays]

    def still_hold(self) -> bool:
        """Whether only coefficients have changed since, and those not much. Collective."""
        much = list(map(_has_changed_much, self._form.coefficients(), self._values))
        return not anywhere(
            self._mesh.comm, any(much) or self._present_checksums() != self._checksums
        )
