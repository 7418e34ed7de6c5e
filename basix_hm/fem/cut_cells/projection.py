"""Replace a load that jumps inside cells by one that a form's quadrature integrates exactly."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from basix_hm.fem.cut_cells.formula import Formula
from basix_hm.fem.cut_cells.pieces import Pieces
from basix_hm.fem.cut_cells.splitting import Effort, split
from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.geometry.curved_dofs import orthonormal_at
from basix_hm.geometry.simplices import Points
from basix_hm.kernels.symbolic.scalarize import Scalarizer, deep_recursion
from basix_hm.mesh.cells import Indices, cell_indices
from basix_hm.mesh.state import observed
from basix_hm.parallel.collective import anywhere

# That many pieces do for a circle. A sphere would take millions, and so has a larger error.
_EFFORT = Effort(tolerance=1e-5, pieces=60_000)
# The errors on the two sides of a curved jump cancel. For circles and spheres, less than a fiftieth
# of their sum was left.
_UNCANCELLED = 0.1
# With more of the load in doubt than this, it stays as it is, for the checks to warn of.
_MOST_DOUBT = 0.01


def projected(f: Expr, mesh: Mesh, degree: int, rule: int) -> Expr:
    """A load with the same moments in each cell as f, up to that degree. Collective.

    It is f itself if that neither jumps nor kinks inside a cell. `rule` is the degree of quadrature
    that would do for those moments if f were smooth.
    """
    n, cells = mesh.topology.dim, cell_indices(mesh)
    with deep_recursion():
        formula = Formula(Scalarizer(n)(f, [()])[0], mesh, n)
    if not formula.switches:
        return f
    whole = Pieces.whole(mesh, cells)
    is_cut, is_steep = formula.acts_in(whole)
    if not anywhere(mesh.comm, is_cut.any()):
        return f

    def times_modes(cells: Indices, X: Points) -> NDArray[Any]:
        return formula.values(cells, X) * orthonormal_at(degree, X)

    moments, is_rough = whole.integrals(times_modes, rule)[0], is_cut | is_steep
    # Without this, the NaN of a formula outside its domain would pass for a singular point.
    is_rough &= np.isfinite(moments[:, 0])
    parts = split(formula, whole[is_rough], len(whole), _EFFORT)
    finer, steps = parts.integrals(times_modes, rule)
    moments[is_rough] = finer[is_rough]
    doubt, size = mesh.comm.allreduce(
        np.array([_UNCANCELLED * parts.slack @ steps[:, 0], abs(moments[:, 0]).sum()])
    )
    if doubt > _MOST_DOUBT * size:
        return f
    record = observed(mesh)
    record.has_cut_load = True
    record.cut_share = max(record.cut_share, doubt / size if size else 0.0)

    variant = basix.LagrangeVariant.legendre
    V = fem.functionspace(mesh, basix.ufl.element("DG", mesh.basix_cell(), degree, variant))
    density = fem.Function(V)
    density.x.array[cell_dofs(V, cells)[..., 0]] = moments
    density.x.scatter_forward()
    # The modes are orthonormal in the reference cell, so this is the load per volume of that.
    return density / abs(ufl.JacobianDeterminant(mesh))
