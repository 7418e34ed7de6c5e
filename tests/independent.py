"""A plain solver for (-Laplace)^m u = f, written from the paper of Li and Wu (arXiv:2409.06134).

The higher degrees follow their definition in docs/element.md.

It shares no code with basix_hm or FEniCSx. It builds the nodal basis on each physical cell by
inverting the matrix of the DOFs, so it has no transformation that could be wrong in the same way.

Usage:
    python tests/independent.py EXAMPLE M SIZE...   prints the errors of one of the paper's tables
    python tests/independent.py work                computes tests/degrees/work.json again
    python tests/independent.py work MESH M DEGREE  prints one more row for it

A function is given as g(axes, x): its derivative along these axes, at the points x[..., :].
"""

import json
import sys
from collections import Counter
from functools import cache
from itertools import combinations, combinations_with_replacement, permutations, product
from math import ceil, factorial, prod
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse, special
from scipy.linalg import null_space
from scipy.sparse import linalg

HERE = Path(__file__).parent


def gauss(d, size):
    """A rule for the mean over a d-simplex, in barycentric coordinates, of degree 2 size - 1."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for j in range(d):
        t, w = special.roots_jacobi(size, j, 0)
        points = np.array([[*(1 - s) * p, s] for s in (t + 1) / 2 for p in points])
        weights = np.outer(w / w.sum(), weights).ravel()
    return points, weights


def partials(n, k):
    """The distinct derivatives of order k, each with the number of times it stands in ∇^k."""
    axes = combinations_with_replacement(range(n), k)
    return [(a, len(set(permutations(a)))) for a in axes]


def along(directions, partial):
    """The derivative along directions[cell, i, :] for all i, from the partial derivatives."""
    cells, order, n = directions.shape
    factors = Counter()
    for axes in product(range(n), repeat=order):
        factors[tuple(sorted(axes))] += directions[:, range(order), axes].prod(axis=1)
    return sum(factor.reshape(cells, 1, 1) * partial(axes) for axes, factor in factors.items())


def exponents(variables, degree):
    """Those of the monomials of exactly this degree."""
    chosen = combinations_with_replacement(range(variables), degree)
    return np.array([[factors.count(i) for i in range(variables)] for factors in chosen])


class Dofs:
    """The DOFs of the element of some degree on a mesh of simplices.

    `monomials` needs `powers` of the λ_1, ..., λ_n, which it measures from `origin`.
    """

    powers, origin = None, 0.0

    def __init__(self, points, cells, m, degree):
        self.points, self.cells, self.m = np.asarray(points, float), np.asarray(cells), m
        self.n = n = self.points.shape[1]
        self.corners = self.points[self.cells]
        edges = self.corners[:, 1:] - self.corners[:, :1]
        self.volumes = abs(np.linalg.det(edges)) / factorial(n)
        self.gradients = np.linalg.inv(edges)  # [cell, axis, i] is a derivative of λ_(i+1)

        # In codimension k, the DOFs are moments of normal derivatives. The paper has the means of
        # those of the orders m - k - ln. The weights are monomials in the barycentric coordinates,
        # in the order of the vertices' numbers.
        self.dofs, numbers, boundary = [], [], []
        for k in range(min(m, n) + 1):
            local, entity, normals, outside = self.sub_simplices(k)
            for order in range(m - k + 1 if k else 1):
                weight_degree = degree - 2 * m + k + order
                if weight_degree < 0 and (k == 0 or (m - k - order) % n):
                    continue
                weights = exponents(n + 1 - k, max(weight_degree, 0))
                for which in combinations_with_replacement(range(k), order):
                    first = len(boundary) + len(weights) * entity
                    for i, vertices in enumerate(local):
                        ranks = self.cells[:, vertices].argsort().argsort()
                        directions = normals[entity[:, i]][:, list(which)]
                        self.dofs.append((vertices, directions, weights[:, ranks].swapaxes(0, 1)))
                        numbers.append(first[:, i, None] + np.arange(len(weights)))
                    boundary.extend(np.repeat(outside, len(weights)))
        self.numbers, self.boundary = np.hstack(numbers), np.array(boundary)

    def sub_simplices(self, k):
        """Those of codimension k: a cell's own, their numbers, normals, and which are outside."""
        local = list(combinations(range(self.n + 1), self.n + 1 - k))
        of_cells = np.sort(self.cells[:, local]).reshape(-1, self.n + 1 - k)
        vertices, entity = np.unique(of_cells, axis=0, return_inverse=True)
        x = self.points[vertices]
        normals = np.linalg.svd(x - x[:, :1])[2][:, self.n - k :]
        facets = Counter(f for c in np.sort(self.cells).tolist() for f in combinations(c, self.n))
        outer = [facet for facet, count in facets.items() if count == 1]
        outside = {part for facet in outer for part in combinations(facet, self.n + 1 - k)}
        outside = [tuple(row) in outside for row in vertices.tolist()]
        return local, entity.reshape(len(self.cells), -1), normals, outside

    def monomials(self, directions, barycentric, coefficients=None):
        """A derivative of the monomials in λ, or of their combinations: [cell, point, function]."""

        def partial(axes):
            counts = np.bincount(np.array(axes, int), minlength=self.n)
            lowered = (barycentric[:, None, 1:] - self.origin) ** np.maximum(
                self.powers - counts, 0
            )
            table = (special.perm(self.powers, counts) * lowered).prod(axis=2)
            return table if coefficients is None else table @ coefficients

        return along(directions @ self.gradients, partial)

    def unit_vectors(self, axes):
        return np.tile(np.eye(self.n)[list(axes)], (len(self.cells), 1, 1))

    def apply_dofs(self, derivative, size):
        """The DOFs [cell, DOF, function], by rules with `size` points along an edge."""
        rows = []
        for vertices, normals, powers in self.dofs:
            points, rule = gauss(len(vertices) - 1, size)
            weights = rule * (points ** powers[:, :, None]).prod(axis=3)
            values = derivative(normals, points @ np.eye(self.n + 1)[list(vertices)])
            rows.append(weights / weights.sum(axis=2, keepdims=True) @ values)
        return np.concatenate(rows, axis=1)

    def weighted_derivatives(self, order, coefficients):
        """Values [cell, row, function] whose squares sum to ∫ |∇^order|² on each cell."""
        points, weights = gauss(self.n, self.powers.sum(axis=1).max() - order + 1)
        blocks = [
            np.sqrt(count * self.volumes[:, None] * weights)[..., None]
            * self.monomials(self.unit_vectors(axes), points, coefficients)
            for axes, count in partials(self.n, order)
        ]
        return np.concatenate(blocks, axis=1)


def papers_shapes(m, n):
    """The powers, origin and coefficients of the sum of λ_1^(l(n+1)) P_(m-ln) over the layers l."""
    powers = {
        (first + layer * (n + 1), *others)
        for layer in range(ceil(m / n))
        for first, *others in product(range(m + 1), repeat=n)
        if first + sum(others) <= m - layer * n
    }
    return np.array(sorted(powers)), 0.0, np.eye(len(powers))


def least_energy_shapes(m, n, degree):
    """The same above the lowest degree.

    On the equilateral simplex, take the least P_K on which the DOFs are independent. The shape
    functions are those in it that are orthogonal, in ∫ ∇^m u : ∇^m v, to all that have no DOF.
    """
    cell = Dofs(null_space(np.ones((1, n + 1))), [range(n + 1)], m, degree)
    # Monomials about the centroid are far better conditioned.
    cell.origin, highest = 1 / (n + 1), degree
    while True:
        cell.powers = exponents(n + 1, highest)[:, 1:]
        values = cell.weighted_derivatives(0, np.eye(len(cell.powers)))[0]
        orthonormal = np.linalg.inv(np.linalg.qr(values, "r"))
        dofs = cell.apply_dofs(cell.monomials, highest + 1)[0] @ orthonormal
        invisible = null_space(dofs / np.linalg.norm(dofs, axis=1, keepdims=True), 1e-10)
        if len(dofs) + invisible.shape[1] == len(cell.powers):
            break
        highest += 1
    energy = cell.weighted_derivatives(m, orthonormal)[0]
    products = np.linalg.qr(energy @ invisible)[0].T @ energy
    shapes = np.linalg.qr(products.T, "complete")[0][:, len(products) :]
    return cell.powers, cell.origin, orthonormal @ shapes


class Space(Dofs):
    """The element's space on a mesh. The paper's has λ_1 at the second vertex of each cell."""

    def __init__(self, points, cells, m, degree=None):
        super().__init__(points, cells, m, degree := degree or m)
        self.powers, self.origin, shapes = (
            papers_shapes(m, self.n) if degree == m else least_energy_shapes(m, self.n, degree)
        )
        self.highest = self.powers.sum(axis=1).max()
        of_shapes = self.apply_dofs(self.monomials, self.highest + 1) @ shapes
        self.basis = shapes @ np.linalg.inv(of_shapes)

    def interpolate(self, g):
        def derivative(directions, barycentric):
            return along(directions, lambda axes: g(axes, barycentric @ self.corners)[..., None])

        values = np.zeros(len(self.boundary))
        values[self.numbers] = self.apply_dofs(derivative, max(10, self.highest + 1))[..., 0]
        return values

    def load(self, f):
        points, weights = gauss(self.n, self.highest + 3)
        weighted = self.volumes[:, None] * weights * f(points @ self.corners)
        moments = weighted[:, None] @ self.monomials(self.unit_vectors(()), points)
        return np.bincount(self.numbers.ravel(), (moments @ self.basis).ravel())

    def derivative_matrix(self):
        """The matrix B with |Bu|² = ∫ |∇^m u|², so that the stiffness matrix is BᵀB."""
        values = self.weighted_derivatives(self.m, self.basis)
        columns = np.broadcast_to(self.numbers[:, None], values.shape)
        starts = np.arange(0, values.size + 1, values.shape[2])
        return sparse.csr_array((values.ravel(), columns.ravel(), starts))

    def solve(self, f, g=None):
        """The DOFs of the solution whose DOFs on the boundary are those of g, or zero."""
        u = self.boundary * (self.interpolate(g) if g else 0.0)
        B, F, free = self.derivative_matrix(), self.load(f), ~self.boundary
        C = B[:, free]
        # Round-off in the entries of CᵀC spoils fine meshes, so it is only a preconditioner.
        factors = linalg.splu(
            (C.T @ C).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        A = linalg.LinearOperator(factors.shape, lambda x: C.T @ (C @ x), dtype=float)
        M = linalg.LinearOperator(factors.shape, factors.solve, dtype=float)
        # Boundary data makes the first residual huge, so one solve would leave its round-off.
        for _ in range(3):
            correction, failed = linalg.cg(A, (F - B.T @ (B @ u))[free], M=M, rtol=1e-8, maxiter=99)
            assert not failed
            u[free] += correction
        return u

    def errors(self, u, exact):
        """The broken seminorms of the error, of order 0 to m."""
        points, weights = gauss(self.n, self.highest + 3)
        coefficients, x = self.basis @ u[self.numbers][..., None], points @ self.corners

        def squared(axes):
            uh = self.monomials(self.unit_vectors(axes), points, coefficients)[..., 0]
            return self.volumes @ (uh - exact(axes, x)) ** 2 @ weights

        orders = [partials(self.n, k) for k in range(self.m + 1)]
        return np.sqrt([sum(count * squared(axes) for axes, count in order) for order in orders])


def squares(corners, size):
    """Squares of side 1 / size, cut from lower left to upper right, with λ_1 at the right angle."""
    triangles = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]])
    vertices = (np.array(corners)[:, None, None] + triangles).reshape(-1, 2)
    points, cells = np.unique(vertices, axis=0, return_inverse=True)
    return points / size, cells.reshape(-1, 3)


def smooth(m, size):
    """Example 1: u = 2^(4m-6) (x - x²)^m (y - y²)^m on the unit square."""
    p = 2.0 ** (2 * m - 3) * Polynomial([0, 1, -1]) ** m

    def u(axes, x):
        return p.deriv(axes.count(0))(x[..., 0]) * p.deriv(axes.count(1))(x[..., 1])

    def f(x):
        return (-1) ** m * sum(count * u(2 * axes, x) for axes, count in partials(2, m))

    return squares(list(product(range(size), repeat=2)), size), u, f, None


def singular(m, size):
    """Example 2: u is the imaginary part of z^(m-1/2), on the L-shape."""

    def u(axes, x):
        r, theta = np.hypot(x[..., 0], x[..., 1]), np.arctan2(x[..., 1], x[..., 0])
        theta = (theta + np.pi / 4) % (2 * np.pi) - np.pi / 4
        power, factor = m - 0.5 - len(axes), prod(m - 0.5 - i for i in range(len(axes)))
        return factor * r**power * np.sin(power * theta + axes.count(1) * np.pi / 2)

    corners = [(i, j) for i, j in product(range(-size, size), repeat=2) if i < 0 or j >= 0]
    return squares(corners, size), u, lambda x: 0.0, u


@cache
def example(number, m, size):
    """A row of one of the paper's tables."""
    mesh, u, f, g = {1: smooth, 2: singular}[number](m, size)
    V = Space(*mesh, m)
    return V.errors(V.solve(f, g), u)


def work(mesh, m, degree):
    """A row of work.json: ∫ f u for the clamped solution with f = 1 + x, on an irregular mesh."""
    data = json.loads((HERE / "solvers/irregular.json").read_text())["meshes"][mesh]
    V = Space(data["points"], data["cells"], m, degree)

    def f(x):
        return 1 + x[..., 0]

    unknowns, value = len(V.boundary), float(V.load(f) @ V.solve(f))
    return {"mesh": mesh, "m": m, "degree": degree, "unknowns": unknowns, "work": value}


if __name__ == "__main__":
    if sys.argv[1] == "work":
        stored = json.loads((HERE / "degrees/work.json").read_text())
        cases = [(row["mesh"], row["m"], row["degree"]) for row in stored]
        cases = [map(int, sys.argv[2:])] if sys.argv[2:] else cases
        print("[", ",\n".join(json.dumps(work(*case)) for case in cases), "]", sep="\n")
    else:
        number, m, *sizes = map(int, sys.argv[1:])
        for size in sizes:
            print(f"{size:4}", *(f"{error:.4e}" for error in example(number, m, size)))
