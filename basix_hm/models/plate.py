"""Kirchhoff's plate.

A deflection u has the bending moments M = -D ((1 - nu) hess u + nu laplace u I) and the shear force
Q = div M. They balance the load f if -div Q = f, which is D laplace^2 u = f. The weak form is that
the integral of -M(u) : hess v equals that of f v.
"""

from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

import basix_hm


class Material(NamedTuple):
    """An isotropic plate: numbers, or UFL that is constant in each cell.

    Without a thickness there are moments but no stress.
    """

    rigidity: Expr | float = 1.0
    poisson_ratio: Expr | float = 0.0
    thickness: Expr | float | None = None

    @classmethod
    def elastic(cls, youngs_modulus: float, poisson_ratio: float, thickness: float) -> "Material":
        """A plate of one solid."""
        rigidity = youngs_modulus * thickness**3 / (12 * (1 - poisson_ratio**2))
        return cls(rigidity, poisson_ratio, thickness)

    def energy(self, u: ufl.Argument, v: ufl.Argument) -> Expr:
        """The integrand of the bilinear form."""
        D, nu = self.rigidity, self.poisson_ratio
        laplacians = ufl.inner(ufl.div(ufl.grad(u)), ufl.div(ufl.grad(v)))
        return D * ((1 - nu) * basix_hm.inner_grad(u, v, 2) + nu * laplacians)

    def moments(self, hessian: Expr) -> Expr:
        """The tensor M."""
        D, nu = self.rigidity, self.poisson_ratio
        return -D * ((1 - nu) * hessian + nu * ufl.tr(hessian) * ufl.Identity(2))

    def shear(self, third: Expr) -> Expr:
        """The vector Q, from the tensor of the third derivatives."""
        return -self.rigidity * (third[0, 0, :] + third[1, 1, :])
