"""The exact nodal basis, and the tables that the other layers round from it."""

from functools import cache, cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly
from numpy.typing import NDArray

from basix_hm.reference import polynomials as poly
from basix_hm.reference.dofs import Entity, layered_dofs, layers
from basix_hm.reference.multiindex import of_order, symmetric_power, up_to
from basix_hm.reference.shape import monomial_basis


class DofGroup(NamedTuple):
    """The consecutive DOFs of one order on one sub-simplex."""

    entity: Entity
    order: int
    dofs: range


def reference_frame(F: Entity, n: int) -> list[list[fmpq]]:
    """The directions from F's centroid to the vertices outside F, then F's edge vectors."""
    a = [[fmpq(int(i + 1 == v)) for i in range(n)] for v in range(n + 1)]
    centroid = [sum(a[v][i] for v in F) / len(F) for i in range(n)]
    across = [[a[v][i] - centroid[i] for i in range(n)] for v in range(n + 1) if v not in F]
    return across + [[a[v][i] - a[F[0]][i] for i in range(n)] for v in F[1:]]


class NodalBasis:
    """The basis that is dual to the reference DOFs. Get one from `nodal_basis`."""

    def __init__(self, m: int, n: int, vertex: int) -> None:
        self.m, self.n, self.vertex = m, n, vertex
        self.degree = m + layers(m, n)[-1]
        self.dofs = layered_dofs(m, n)
        self.dim = len(self.dofs)
        self.groups: list[DofGroup] = []
        for (F, order), members in groupby(self.dofs, lambda dof: (dof.entity, dof.order)):
            start = self.groups[-1].dofs.stop if self.groups else 0
            self.groups.append(DofGroup(F, order, range(start, start + len(list(members)))))
        self._modal: dict[int, NDArray[np.float64]] = {}

    @cached_property
    def functionals(self) -> fmpq_mat:
        """The reference DOFs (rows) of the monomials (columns)."""
        rows = []
        for F, order, _ in self.groups:
            across = reference_frame(F, self.n)[: self.n + 1 - len(F)]
            means = poly.derivative_means(F, self.n, order, self.degree)
            rows += (fmpq_mat(symmetric_power(across, order)) * means).tolist()
        return fmpq_mat(rows)

    @cached_property
    def coefficients(self) -> fmpq_mat:
        """Monomial coefficients of the basis, one column per function."""
        span = poly.coefficients(monomial_basis(self.m, self.n, self.vertex), self.n, self.degree)
        return span * (self.functionals * span).inv()

    @cached_property
    def polynomials(self) -> list[fmpq_mpoly]:
        """The basis functions."""
        ring, monomials = poly.coordinates(self.n)[0].context(), up_to(self.n, self.degree)
        return [
            ring.from_dict(dict(zip(monomials, column, strict=True)))
            for column in self.coefficients.transpose().tolist()
        ]

    @cached_property
    def frame_means(self) -> list[NDArray[np.float64]]:
        """For each group, the basis's means of all derivatives along `reference_frame`.

        By the paper's lemma on vanishing DOFs, a row with a tangential derivative involves
        only DOFs of the same layer on the boundary of the sub-simplex.
        """
        return [
            poly.rounded(
                fmpq_mat(symmetric_power(reference_frame(F, self.n), order))
                * poly.derivative_means(F, self.n, order, self.degree)
                * self.coefficients
            )
            for F, order, _ in self.groups
        ]

    def exact_modes(self, k: int) -> list[fmpq_mat]:
        """Dubiner coefficients (rows) of each order-k derivative of the basis (columns)."""
        degree = self.degree - k
        to_modes = poly.orthogonal_coefficients(self.n, degree).inv()
        derivatives = (
            [poly.differentiate(p, beta) for p in self.polynomials] for beta in of_order(self.n, k)
        )
        return [to_modes * poly.coefficients(d, self.n, degree) for d in derivatives]

    def modes(self, k: int) -> NDArray[np.float64]:
        """Orthonormal coefficients of the order-k derivatives: (derivatives, modes, basis)."""
        if k not in self._modal:
            norms = poly.normalisation(self.n, self.degree - k)
            self._modal[k] = np.array(list(map(poly.rounded, self.exact_modes(k)))) / norms[:, None]
        return self._modal[k]

    def tabulate(self, k: int, points: NDArray[np.floating]) -> NDArray[np.float64]:
        """The order-k derivatives, with shape (derivatives, points, basis)."""
        if k > self.degree:
            return np.zeros((len(of_order(self.n, k)), len(points), self.dim))
        return poly.tabulate_orthonormal(self.degree - k, points) @ self.modes(k)


nodal_basis = cache(NodalBasis)
