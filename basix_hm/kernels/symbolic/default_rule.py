"""The degree of quadrature for an integral that names none."""

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from basix_hm.elements import bases_in

# With no degree to spare, the error of the rule would be as large as that of the element.
_SPARE = 2
# These rules for tetrahedra have points on the faces, where a jump that the mesh follows would give
# the neighbour's value. Each is replaced by the next rule that has none.
_OFF_THE_FACES = {4: 6, 5: 6, 7: 8}


class _StraightDegrees(SumDegreeEstimator):
    """UFL's estimate, as on a straight cell whatever the degree of the geometry is."""

    def geometric_quantity(self, quantity: Expr) -> int:
        return 0

    def spatial_coordinate(self, x: Expr) -> int:
        return 1


def _is_no_polynomial(node: Expr) -> bool:
    """Whether a node is a function other than a polynomial, of something that varies in a cell."""
    if isinstance(node, classes.Division):
        operands = node.ufl_operands[1:]
    elif isinstance(
        node, classes.MathFunction | classes.BesselFunction | classes.Atan2 | classes.Power
    ):
        operands = node.ufl_operands
    else:
        return False
    return not all(map(ufl.checks.is_cellwise_constant, operands))


def default_degree(scalar: Expr) -> int:
    """That for a result of a `Scalarizer`: UFL's estimate, or more for a load that needs it.

    UFL takes any function, such as a sine, for a polynomial of low degree. A rule of degree q then
    errs by h^(q + 1 + m - K) in the H^m norm, where K is the highest degree in the shape space. So
    the order k - m + 1 takes q = K + k - 2m.
    """
    degree = int(np.max(map_expr_dag(_StraightDegrees(1, {}), scalar)))
    arguments = extract_type(scalar, ufl.Argument)
    bases = [basis for v in arguments for basis in bases_in(v.ufl_element())]
    needed = max((b.degree + b.subdegree - 2 * b.m + _SPARE for b in bases), default=0)
    if len(arguments) == 1 and needed > degree:
        degree = needed if any(map(_is_no_polynomial, unique_pre_traversal(scalar))) else degree
    if degree in _OFF_THE_FACES and extract_type(scalar, classes.Conditional):
        if any(domain.topological_dimension == 3 for domain in ufl.domain.extract_domains(scalar)):
            return _OFF_THE_FACES[degree]
    return degree
