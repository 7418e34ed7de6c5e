"""UFL's scalar operators, applied to arrays."""

from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from ufl import classes
from ufl.core.expr import Expr

type Operators = Callable[[Expr], Callable[..., Any]]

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


def operator_of(node: Expr) -> Callable[..., Any]:
    """The function from the values of a node's operands to its own."""
    if isinstance(node, classes.ConstantValue):
        number = complex(node) if isinstance(node, classes.ComplexValue) else float(node)
        return lambda: number
    return _OPERATORS.get(node._ufl_handler_name_) or getattr(np, node._ufl_handler_name_)


class Program:
    """The steps that compute the results of a `Scalarizer`, with the given `operators`.

    Attributes:
        leaves: Those of the given leaves that it needs.
    """

    def __init__(
        self, scalars: list[Expr], leaves: Container[Expr], operators: Operators = operator_of
    ) -> None:
        self._operators = operators
        self.leaves: list[Expr] = []
        self._slots: dict[Expr, int] = {}
        # The operator of each step, and the slots of its result and its operands.
        self._steps: list[tuple[Callable[..., Any], int, list[int]]] = []
        self._results = [self._slot(scalar, leaves) for scalar in scalars]
        # A high derivative has thousands of steps, so each array is dropped after its last use.
        self._last_use = {i: slot for _, slot, operands in self._steps for i in operands}
        self._last_use |= dict.fromkeys(self._results, -1)

    def _slot(self, node: Expr, leaves: Container[Expr]) -> int:
        if node not in self._slots:
            operands = [] if node in leaves else [self._slot(o, leaves) for o in node.ufl_operands]
            self._slots[node] = slot = len(self._slots)
            if node in leaves:
                self.leaves.append(node)
            else:
                self._steps.append((self._operators(node), slot, operands))
        return self._slots[node]

    def __call__(self, leaves: Mapping[Expr, Any], shape: tuple[int, ...]) -> NDArray[Any]:
        """The results (*shape, scalars), from values of the leaves that broadcast to `shape`."""
        values = {self._slots[leaf]: leaves[leaf] for leaf in self.leaves}
        # The branch that a conditional drops may well be NaN.
        with np.errstate(all="ignore"):
            for operator, slot, operands in self._steps:
                values[slot] = operator(*[values[i] for i in operands])
                for i in operands:
                    if self._last_use[i] == slot:
                        values.pop(i, None)
        return np.stack([np.broadcast_to(values[i], shape) for i in self._results], axis=-1)
