"""Measures of simplices, from their vertices: (count, corners, n)."""

import numpy as np
from numpy.typing import NDArray

from basix_hm.fem.conditions.wall import barycentric_gradients
from basix_hm.mesh.cells import diameters


def outward(vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each facet's outward normal times its area, over the cell's volume: (cells, n + 1, n)."""
    return -vertices.shape[2] * barycentric_gradients(vertices)


def stretch(vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """The diameter over the least height of each cell."""
    inverse_heights = np.linalg.norm(outward(vertices), axis=2) / vertices.shape[2]
    return diameters(vertices) * inverse_heights.max(axis=1)
