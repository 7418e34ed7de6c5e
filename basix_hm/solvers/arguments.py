"""Check and complete the arguments of the problems, which may come in blocks."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import CombinedCondition, Condition
from basix_hm.fem.dofmaps import owned_size
from basix_hm.parallel.collective import anywhere

# A bilinear form, or a square array with None for the empty blocks.
type Forms = ufl.Form | Sequence[Sequence[ufl.Form | None]]
# A function, or one for each block.
type Functions = fem.Function | Sequence[fem.Function]
# A vector, or one or None for each block.
type Loads = PETSc.Vec | Sequence[PETSc.Vec | None] | None
# A matrix; for blocks also a list of the diagonal ones, or a square array. None stands for zero.
type Matrices = PETSc.Mat | Sequence[PETSc.Mat | Sequence[PETSc.Mat | None] | None] | None
type Conditions = Condition | Sequence[Condition] | None


def spaces_of(a: Forms) -> list[fem.FunctionSpace]:
    """The space of each block of the solution."""
    rows = a if isinstance(a, Sequence) else [[a]]
    spaces: dict[int, fem.FunctionSpace] = {}
    for i, row in enumerate(rows):
        for j, form in enumerate(row):
            if form is None:
                continue
            if not isinstance(form, ufl.BaseForm) or len(form.arguments()) != 2:
                raise TypeError(
                    "a must be a bilinear UFL form that is not compiled yet, or a square array of "
                    "such forms."
                )
            for k, argument in zip((i, j), form.arguments(), strict=True):
                if (
                    spaces.setdefault(k, argument.ufl_function_space())
                    != argument.ufl_function_space()
                ):
                    raise ValueError("The test and the trial space must be the same.")
    if sorted(spaces) != list(range(len(rows))):
        raise ValueError("The blocks of a must form a square array with no empty row.")
    return [spaces[k] for k in range(len(rows))]


def as_list(bcs: Conditions) -> Sequence[Condition]:
    """Let None stand for no conditions, and one for a list of one."""
    if bcs is None:
        return []
    return [bcs] if isinstance(bcs, fem.DirichletBC | CombinedCondition) else bcs


def or_zero(L: ufl.Form | int | None, V: fem.FunctionSpace) -> ufl.BaseForm:
    """Let None, 0 and a form that UFL has dropped as zero stand for no load."""
    if L is None or (isinstance(L, int) and L == 0) or (isinstance(L, ufl.Form) and L.empty()):
        return ufl.ZeroBaseForm((ufl.TestFunction(V),))
    if not isinstance(L, ufl.BaseForm) or len(L.arguments()) != 1:
        raise TypeError(
            "L must be a UFL form that is not compiled yet, with a test function and no trial "
            "function."
        )
    if L.arguments()[0].ufl_function_space() != V:
        raise ValueError("The test functions of a and L must be in the same space.")
    return L


def loads_for(spaces: list[fem.FunctionSpace], load: Loads) -> list[PETSc.Vec | None]:
    """A vector or None for each block; no list at all if there is no load."""
    if load is None:
        return []
    loads = list(load) if isinstance(load, Sequence) else [load]
    fits = len(loads) == len(spaces) and all(
        b is None or (isinstance(b, PETSc.Vec) and b.local_size == owned_size(V))
        for b, V in zip(loads, spaces, strict=True)
    )
    if anywhere(spaces[0].mesh.comm, not fits):
        raise ValueError(
            "load must be a PETSc vector of the problem's space, such as point_load returns. For "
            "a block system, give a list with a vector or None for each block."
        )
    return loads


def matrix_for(spaces: list[fem.FunctionSpace], matrix: Matrices) -> PETSc.Mat | None:
    """One matrix of the whole system, which follows the user's as those change."""
    if matrix is None:
        return None
    comm, sizes = spaces[0].mesh.comm, list(map(owned_size, spaces))
    if isinstance(matrix, Sequence):
        rows = [
            list(row) if isinstance(row, Sequence) else [None] * i + [row]
            for i, row in enumerate(matrix)
        ]
    else:
        rows, sizes = [[matrix]], [sum(sizes)]
    fits = len(rows) == max(map(len, rows), default=0) == len(sizes) and all(
        M is None or (isinstance(M, PETSc.Mat) and M and M.assembled and M.local_size == (i, j))
        for row, i in zip(rows, sizes, strict=True)
        for M, j in zip(row, sizes, strict=False)
    )
    if anywhere(comm, not fits):
        raise ValueError(
            "matrix must be an assembled, square PETSc matrix of the problem's space, such as "
            "P.transposeMatMult(P) for a P from point_matrix. For a block system, give a list with "
            "a matrix or None for each block, or a square array of them."
        )
    if len(rows) == 1:
        return rows[0][0]
    for i, row in enumerate(rows):
        row += [None] * (len(rows) - len(row))
        # PETSc learns the size of a block from its matrices.
        if row[i] is None:
            row[i] = zero = PETSc.Mat().createAIJ([(sizes[i], None)] * 2, nnz=0, comm=comm)
            zero.assemble()
    return PETSc.Mat().createNest(rows, comm=comm)
