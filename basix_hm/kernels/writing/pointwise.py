"""The arithmetic of an integrand at one point, recorded as C.

An integrand is linear in each argument. So it is a sum of products of their derivatives, and all
that the form contributes is the factor of each product.
"""

from collections.abc import Callable
from typing import Any

from ufl import classes
from ufl.core.expr import Expr

from basix_hm.kernels.bases.jets import Derivative
from basix_hm.kernels.tracer import PRODUCT, QUOTIENT, SUM, Tracer, has_imag, is_varying

# The factor, a term or a number, of each product of derivatives. Those come with the place of their
# argument. The empty product is the part without arguments, and what is missing is zero.
type Factors = dict[tuple[tuple[int, Derivative], ...], Any]

# C's names. Those for complex numbers have a c in front.
_FUNCTIONS = {
    **{name.capitalize(): name for name in "sin cos tan sinh cosh tanh exp atan".split()},
    **{"Sqrt": "sqrt", "Ln": "log", "Asin": "asin", "Acos": "acos", "Power": "pow"},
}
# These may be complex on real numbers.
_WITH_BRANCH_CUT = "sqrt", "log", "asin", "acos", "pow"
# These take real numbers only.
_REAL_FUNCTIONS = {
    "Erf": "erf({})",
    "Atan2": "atan2({}, {})",
    "BesselJ": "jn({}, {})",
    "BesselY": "yn({}, {})",
    "MinValue": "fmin({}, {})",
    "MaxValue": "fmax({}, {})",
}
_ORDERINGS = {"LT": "{} < {}", "LE": "{} <= {}", "GT": "{} > {}", "GE": "{} >= {}"}
_LOGIC = {
    "EQ": "{} == {}",
    "NE": "{} != {}",
    "AndCondition": "{} && {}",
    "OrCondition": "{} || {}",
    "NotCondition": "!{}",
}


def _add(factors: dict[Any, Any], key: Any, term: Any) -> None:
    if (total := factors.pop(key, 0) + term) != 0:
        factors[key] = total


def _check_bessel(node: Expr) -> None:
    """Refuse those that C lacks. It would cut any order to an integer."""
    order = node.ufl_operands[0]
    is_integer = isinstance(order, classes.ConstantValue) and float(order).is_integer()
    if not (is_integer and isinstance(node, classes.BesselJ | classes.BesselY)):
        raise NotImplementedError(
            "A form can contain only the Bessel functions J and Y of integer order, because C has "
            "no others. Evaluate this one with scipy.special, and interpolate it into a Function."
        )


class Pointwise:
    """Records scalar UFL expressions. `leaf` gives the factors of a leaf, and else None."""

    def __init__(
        self, tracer: Tracer, leaf: Callable[[Expr], Factors | None], is_complex: bool
    ) -> None:
        self._tracer, self._leaf, self._is_complex = tracer, leaf, is_complex
        self._done: dict[Expr, Factors] = {}

    def __call__(self, node: Expr) -> Factors:
        """The factors of an expression."""
        if node not in self._done:
            factors = self._leaf(node)
            factors = self._operation(node) if factors is None else factors
            self._done[node] = {key: term for key, term in factors.items() if term != 0}
        return self._done[node]

    def _operation(self, node: Expr) -> Factors:
        if isinstance(node, classes.ConstantValue):
            return {} if isinstance(node, classes.Zero) else {(): node.value()}
        operands, result, term = list(map(self, node.ufl_operands)), {}, self._tracer.term
        match node:
            case classes.Sum():
                result = dict(operands[0])
                for key, factor in operands[1].items():
                    _add(result, key, factor)
                return result
            case classes.Product():
                for left, a in operands[0].items():
                    for right, b in operands[1].items():
                        _add(result, tuple(sorted(left + right, key=lambda pair: pair[0])), a * b)
                return result
            case classes.Division():
                divisor = self._plain(node, operands[1])
                return {key: term(QUOTIENT, a, divisor) for key, a in operands[0].items()}
            case classes.Conditional():
                condition, (yes, no) = self._plain(node, operands[0]), operands[1:]
                where = self._tracer.where
                return {key: where(condition, yes.get(key, 0), no.get(key, 0)) for key in yes | no}
            # The basis functions are real.
            case classes.Conj():
                return {
                    k: term("conj({})", a) if has_imag(a) else a for k, a in operands[0].items()
                }
            case classes.Real():
                return {key: self._real(a) for key, a in operands[0].items()}
            case classes.Imag():
                parts = {key: a for key, a in operands[0].items() if has_imag(a)}
                return {key: term("cimag({})", a, is_complex=False) for key, a in parts.items()}
        return {(): self._function(node, [self._plain(node, factors) for factors in operands])}

    def _real(self, a: Any) -> Any:
        return self._tracer.term("creal({})", a, is_complex=False) if has_imag(a) else a

    def _plain(self, node: Expr, factors: Factors) -> Any:
        """An operand in which an operation is not linear."""
        if any(factors):
            raise ValueError(f"{type(node).__name__} cannot act on a test or trial function.")
        return factors.get((), 0)

    def _function(self, node: Expr, operands: list[Any]) -> Any:
        name, term = type(node).__name__, self._tracer.term
        is_complex = any(map(has_imag, operands))
        if isinstance(node, classes.BesselFunction):
            _check_bessel(node)
        if name in _FUNCTIONS:
            is_complex |= self._is_complex and _FUNCTIONS[name] in _WITH_BRANCH_CUT
            call = f"{'c' * is_complex}{_FUNCTIONS[name]}({', '.join(['{}'] * len(operands))})"
            return term(call, *operands, is_complex=is_complex)
        if name == "Abs":
            return term("cabs({})" if is_complex else "fabs({})", *operands, is_complex=False)
        if name in _LOGIC:
            return term(_LOGIC[name], *operands, is_complex=False)
        if name in _ORDERINGS:
            return term(_ORDERINGS[name], *map(self._real, operands))
        # Dropping an imaginary part would give a wrong number without a word.
        real = [
            term("cimag({0}) ? NAN : creal({0})", a, is_complex=False) if has_imag(a) else a
            for a in operands
        ]
        return term(_REAL_FUNCTIONS[name], *real)


def split_linear(term: Any, known: Any, done: dict[Any, Any]) -> tuple[dict[Any, Any], Any]:
    """Write a term as a combination of the `known` ones and of 1, plus a rest.

    Returns:
        The coefficients, which are constant in a cell, with None as the key for 1; and the rest.
    """
    if not is_varying(term):
        return {None: term}, 0
    if term in known:
        return {term: 1}, 0
    if term not in done:
        done[term] = {}, term
        if term.template == SUM:
            (left, a), (right, b) = (split_linear(part, known, done) for part in term.operands)
            if left or right:
                done[term] = (
                    {key: left.get(key, 0) + right.get(key, 0) for key in left | right},
                    a + b,
                )
        elif term.template in (PRODUCT, QUOTIENT):
            a, b = term.operands
            if term.template == QUOTIENT and not is_varying(b):
                b = 1 / b
            elif term.template == PRODUCT and not is_varying(a):
                a, b = b, a
            if not is_varying(b):
                linear, rest = split_linear(a, known, done)
                if linear:
                    done[term] = {key: c * b for key, c in linear.items()}, rest * b
    return done[term]
