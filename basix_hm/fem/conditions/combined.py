"""Conditions that fix combinations of DOFs, and what several of them fix together."""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.sparse import block_diag, bsr_array, csr_array

from basix_hm.fem.conditions.state import condition_state
from basix_hm.fem.conditions.tensors import pseudo_inverse
from basix_hm.fem.conditions.wall import Wall
from basix_hm.fem.dofmaps import owned_size
from basix_hm.mesh.cells import Indices
from basix_hm.private_api import constrains, set_as_stored


class CombinedCondition:
    """A condition that fixes combinations of DOFs, which a `DirichletBC` cannot.

    Pass it to `LinearProblem`, `NonlinearProblem` or `EigenProblem` of basix_hm.

    Attributes:
        whole: The part of it that fixes whole DOFs.
        wall: Has the combinations.
        data: The function whose combinations they take.
        positions: For each entry of `data`, its position in a function of the problem's space.
    """

    def __init__(
        self, whole: fem.DirichletBC, wall: Wall, data: fem.Function, positions: Indices
    ) -> None:
        self.whole, self.wall, self.data, self.positions = whole, wall, data, positions

    def __getattr__(self, name: str) -> NoReturn:
        # Whatever takes this for a stock condition asks for one of these.
        if name in {*vars(fem.DirichletBC), *fem.DirichletBC.__annotations__} and "__" not in name:
            raise TypeError(
                "This condition is no DirichletBC: on its walls the normal derivatives are "
                "combinations of DOFs, and DOLFINx can constrain only whole ones. Solve with "
                "basix_hm.LinearProblem, NonlinearProblem or EigenProblem."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


type Condition = fem.DirichletBC | CombinedCondition


def whole_parts(bcs: Sequence[Condition]) -> list[fem.DirichletBC]:
    """For each condition, the stock one that fixes its whole DOFs."""
    return [bc.whole if isinstance(bc, CombinedCondition) else bc for bc in bcs]


def refresh_walls(bcs: Sequence[Condition]) -> None:
    """Have the conditions follow a move of the mesh, or raise if one cannot. Collective."""
    for whole in whole_parts(bcs):
        if wall := condition_state(whole).wall:
            wall.refresh()


def _blocks(
    bc: Condition, owned: int, size: int
) -> Iterator[tuple[Indices, Indices, NDArray[np.float64], NDArray[np.float64]]]:
    """The owned tensors of a size: their positions, entries in the data, projections and angles."""
    if isinstance(bc, CombinedCondition):
        for tensors in bc.wall.tensors:
            if tensors.dofs.shape[1] == size:
                entries = tensors.dofs.swapaxes(1, 2).reshape(-1, size)
                mine = bc.positions[entries[:, 0]] < owned
                copies = tensors.dofs.shape[2]
                fixed, angles = (a.repeat(copies, axis=0) for a in (tensors.fixed, tensors.angles))
                yield bc.positions[entries[mine]], entries[mine], fixed[mine], angles[mine]


class Combinations:
    """The combinations of V's owned DOFs that conditions fix, beyond whole DOFs.

    Args:
        V: A space.
        bcs: Conditions, of which those on other spaces are passed over.
        free: Whether each owned DOF is not fixed as a whole.

    Attributes:
        dofs: The DOFs that take part.
        fixed: On those, the orthogonal projection onto the combinations.
    """

    def __init__(
        self, V: fem.FunctionSpace, bcs: Sequence[Condition], free: NDArray[np.bool_]
    ) -> None:
        pairs = zip(bcs, whole_parts(bcs), strict=True)
        self._bcs, self._owned = [bc for bc, whole in pairs if constrains(whole, V)], owned_size(V)
        walls = [bc.wall for bc in self._bcs if isinstance(bc, CombinedCondition)]
        # For each size, the DOFs (tensors, size), sorted by the first, and their `Tensors.angles`.
        self._tensors: list[Indices] = []
        self._angles: list[NDArray[np.float64]] = []
        projections = [csr_array((0, 0))]
        for size in sorted({tensors.dofs.shape[1] for wall in walls for tensors in wall.tensors}):
            blocks = [block for bc in self._bcs for block in _blocks(bc, self._owned, size)]
            positions, _, fixed, angles = map(np.concatenate, zip(*blocks, strict=True))
            dofs, which = np.unique(positions, axis=0, return_inverse=True)
            gram, mask = np.zeros((len(dofs), size, size)), free[dofs]
            np.add.at(gram, which, fixed)
            widest = np.zeros(len(dofs))
            np.maximum.at(widest, which, angles)
            fixed = pseudo_inverse(gram * mask[:, None] * mask[:, :, None], widest)[1]
            fixed *= mask[:, None] * mask[:, :, None]
            numbers = np.arange(len(dofs) + 1)
            projections.append(bsr_array((fixed, numbers[:-1], numbers), (dofs.size, dofs.size)))
            self._tensors.append(dofs)
            self._angles.append(widest)
        self.dofs = np.concatenate([np.zeros(0, np.int32), *map(np.ravel, self._tensors)])
        self.fixed = csr_array(block_diag(projections))

    def means(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each of `dofs`, the mean of the values at those that it is combined with."""
        sizes = np.repeat([t.shape[1] for t in self._tensors], [*map(len, self._tensors)]).astype(
            int
        )
        return (np.add.reduceat(1.0 * values, sizes.cumsum() - sizes) / sizes).repeat(sizes)

    def set(self, x: NDArray[Any]) -> None:
        """Give the owned entries x their values at `dofs`, from data that is up to date.

        As with stock conditions, the last in the list has its way. The one before it gets what
        it asks as far as the combinations that are still free allow, and so on.
        """
        for dofs, angles in zip(self._tensors, self._angles, strict=True):
            values, identity = np.zeros((*dofs.shape, 1), x.dtype), np.eye(dofs.shape[1])
            left = np.tile(identity, (len(dofs), 1, 1))
            for bc in reversed(self._bcs):
                fixed, wanted = self._wish(bc, dofs, x.dtype)
                inverse, taken = pseudo_inverse(left @ fixed @ left, angles)
                values += inverse @ fixed @ (wanted[..., None] - values)
                left -= taken
            x[dofs] = values[..., 0]

    def _wish(
        self, bc: Condition, dofs: Indices, dtype: np.dtype[Any]
    ) -> tuple[NDArray[np.float64], NDArray[Any]]:
        """The projections onto what one condition fixes of the tensors `dofs`, and its values."""
        (whole,), values = whole_parts([bc]), np.zeros(self._owned, dtype)
        set_as_stored(whole, values)
        fixed = np.isin(dofs, whole.dof_indices()[0])[:, None] * np.eye(dofs.shape[1])
        for positions, entries, projections, _ in _blocks(bc, self._owned, dofs.shape[1]):
            fixed[np.searchsorted(dofs[:, 0], positions[:, 0])] = projections
            values[positions] = bc.data.x.array[entries]
        return fixed, values[dofs]
