"""UFL's scalar operators, applied to arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from ufl import classes
from ufl.core.expr import Expr

# By UFL's name for the operator. NumPy has the others under the same name.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "sum": np.add,
    "product": np.multiply,
    "division": np.divide,
    "ln": np.log,
    "erf": special.erf,
    "bessel_j": special.jv,
    "bessel_y": special.yv,
    "bessel_i": special.iv,
    "bessel_k": special.kv,
    "min_value": np.minimum,
    "max_value": np.maximum,
    "conditional": np.where,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and_condition": np.logical_and,
    "or_condition": np.logical_or,
    "not_condition": np.logical_not,
    # In a complex build its real arguments have a complex type.
    "atan2": lambda y, x: np.atan2(np.real(y), np.real(x)),
}


def computed(
    scalars: list[Expr], leaf: Callable[[Expr], NDArray[Any] | None], count: int
) -> NDArray[Any]:
    """The results of a `Scalarizer` at some points: (count, scalars).

    `leaf` gives the values of a node that is a leaf, and None for any other.
    """
    known: dict[Expr, Any] = {}

    def value(node: Expr) -> Any:
        if node not in known:
            found = leaf(node)
            known[node] = operation(node) if found is None else found
        return known[node]

    def operation(node: Expr) -> Any:
        if isinstance(node, classes.ConstantValue):
            return complex(node) if isinstance(node, classes.ComplexValue) else float(node)
        name, operands = node._ufl_handler_name_, list(map(value, node.ufl_operands))
        # The branch that a conditional drops may well be NaN.
        with np.errstate(all="ignore"):
            return (_OPERATORS.get(name) or getattr(np, name))(*operands)

    return np.stack([np.broadcast_to(value(scalar), count) for scalar in scalars], axis=1)
