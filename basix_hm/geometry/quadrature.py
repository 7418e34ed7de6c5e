"""Rules for means over the sub-simplices of the reference cell, and volumes to scale them."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from basix_hm.elements import CELLS
from basix_hm.reference.dofs import DofGroup, sub_simplices
from basix_hm.reference.functionals import weights_at
from basix_hm.reference.geometry import determinant


def volumes(vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of straight simplices (..., corners, n), over that of the reference one."""
    edges = vertices[..., 1:, :] - vertices[..., :1, :]
    if edges.shape[-2] == edges.shape[-1]:
        return abs(determinant(list(np.moveaxis(edges, (-2, -1), (0, 1)))))
    return np.sqrt(abs(np.linalg.det(edges @ edges.mT)))


@cache
def mean_rule(d: int, degree: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Barycentric points (points, d + 1) of a d-simplex, and weights that sum to one."""
    X, w = basix.make_quadrature(CELLS[d], degree) if d else (np.zeros((1, 0)), np.ones(1))
    return np.column_stack([1 - X.sum(axis=1), X]), w / w.sum()


def moment_rule(group: DofGroup, degree: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A quadrature for a group's moments, exact if weight times data has at most this degree.

    Returns:
        Barycentric points (points, vertices) on the sub-simplex, and factors (weights, points).
    """
    barycentric, w = mean_rule(len(group.entity) - 1, degree)
    return barycentric, weights_at(group, barycentric) * w


@cache
def entity_quadrature(
    n: int, d: int, degree: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points (entities, points, n) on the d-dimensional sub-simplices, and weights for means."""
    barycentric, w = mean_rule(d, degree)
    corners = np.eye(n + 1)[:, 1:]
    return np.array([barycentric @ corners[list(F)] for F in sub_simplices(n, d)]), w
