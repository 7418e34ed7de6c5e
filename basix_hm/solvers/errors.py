"""The ways in which a solve can fail."""

from petsc4py import PETSc


class ConvergenceError(RuntimeError):
    """The `RuntimeError` that a solve has given no trustworthy answer.

    All ranks raise it, and the message names the likely cause. The solution function is left as it
    was, so you can correct the data, or take a smaller step, and solve the same problem again. If
    memory has run out, the error is also a `MemoryError`.

    Example:
        A loaded plate without supports has no solution:

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = basix_hm.inner_grad(u, v, 2) * ufl.dx, v * ufl.dx
        >>> try:
        ...     basix_hm.LinearProblem(a, L).solve()
        ... except basix_hm.ConvergenceError as error:
        ...     print(error)
        The problem is singular: it has too few supports, ...
    """


class UnsolvableError(ConvergenceError):
    """The matrix itself is at fault, so no other solver need be tried."""


class NoEnergyError(ConvergenceError):
    """A function, the `motion`, has no more energy than the rounding of its DOFs gives it."""

    def __init__(self, message: str, motion: PETSc.Vec) -> None:
        super().__init__(message)
        self.motion = motion


class OutOfMemoryError(ConvergenceError, MemoryError):
    """The factors or the levels did not fit."""


class TooFewPairsError(ConvergenceError):
    """The linear solves worked, but not all of the wanted eigenpairs were found."""


class CreepingError(ConvergenceError):
    """Damped Newton steps get ever shorter, as they do near a stiff penalty for contact."""


def not_converged(symptom: str) -> ConvergenceError:
    """The error for an iteration that has failed, with the usual causes."""
    return ConvergenceError(
        f"The solver did not converge. {symptom} The problem may be singular, with too few "
        "supports or a form that does not control all derivatives of order m. Or the mesh may "
        "be too fine for double precision: use a coarser one, with a higher degree for accuracy. "
        'If an iterative solver was given an indefinite form, try solver="direct".'
    )


def name_of(reason: int, reasons: type) -> str:
    """PETSc's name for a member of one of its `ConvergedReason` classes."""
    return next(name for name, value in vars(reasons).items() if name.isupper() and value == reason)
