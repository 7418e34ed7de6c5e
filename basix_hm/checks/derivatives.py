"""Which derivatives an expression takes, and whether the element can give them."""

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from basix_hm.elements import bases_in
from basix_hm.kernels.symbolic.scalarize import Scalarizer, deep_recursion


def depths(expression: Expr) -> dict[Expr, int]:
    """For each node, how deep the derivatives in it are nested."""
    found: dict[Expr, int] = {}
    for node in unique_post_traversal(expression):
        below = max((found[operand] for operand in node.ufl_operands), default=0)
        found[node] = below + isinstance(node, classes.CompoundDerivative)
    return found


def is_above_degree(expression: Expr, least_degree: int) -> list[bool]:
    """For each component, whether all its terms have a derivative above an element's degree k.

    The shape space may be of higher degree, but such derivatives do not converge.
    """
    if depths(expression)[expression] <= least_degree:
        return [False]
    scalarize = Scalarizer(ufl.domain.extract_domains(expression)[0].geometric_dimension)
    with deep_recursion():
        scalars = scalarize(expression, list(np.ndindex(expression.ufl_shape)))
    above: dict[Expr, bool] = {}
    for node in (node for scalar in scalars for node in unique_post_traversal(scalar)):
        operands = [above[operand] for operand in node.ufl_operands]
        if (leaf := scalarize.leaves.get(node)) and isinstance(leaf.terminal, classes.FormArgument):
            degrees = [basis.subdegree for basis in bases_in(leaf.terminal.ufl_element())]
            above[node] = sum(leaf.alpha) > max(degrees, default=np.inf)
        else:
            above[node] = all(operands) if isinstance(node, classes.Sum) else any(operands)
    return [above[scalar] for scalar in scalars]
