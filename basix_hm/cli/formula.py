"""Formulas from the command line, as UFL. Only what is listed here can be named or called."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import ufl

MAX_LENGTH = 1000
MAX_DEPTH = 20

# What an operation does to numbers, and what it does to UFL.
Operation = tuple[Callable[..., float], Callable[..., Any]]


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float):
        # An integer exponent allows a negative base, and its derivatives end.
        is_integer = exponent.is_integer() and abs(exponent) < 2**31
        return base ** (int(exponent) if is_integer else exponent)
    return ufl.exp(math.log(base) * exponent) if isinstance(base, float) else base**exponent


_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY: dict[str, Operation] = {
    **{
        name: (getattr(math, name), getattr(ufl, name))
        for name in "sin cos tan asin acos atan sinh cosh tanh exp sqrt erf".split()
    },
    "log": (math.log, ufl.ln),
    "ln": (math.log, ufl.ln),
    "abs": (abs, abs),
    "sign": (lambda t: (t > 0) - (t < 0), ufl.sign),
}
_BINARY: dict[str, Operation] = {
    "atan2": (math.atan2, ufl.atan2),
    "min": (min, ufl.min_value),
    "max": (max, ufl.max_value),
}
_OPERATORS: dict[str, Operation] = {
    "+": (operator.add, operator.add),
    "*": (operator.mul, operator.mul),
    "/": (operator.truediv, operator.truediv),
    "^": (math.pow, _power),
}
_OPERATIONS = _UNARY | _BINARY | _OPERATORS

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\w+|\*\*|\S")


class _Parser:
    """Recursive descent. A value is a float, or UFL if it depends on a coordinate."""

    def __init__(self, text: str, coordinates: Sequence[Any], label: str) -> None:
        self._names = _CONSTANTS | dict(zip("xyz", coordinates, strict=False))
        self._label, self._depth = label, 0
        tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)]
        self._tokens = [("", len(text)), *reversed(tokens)]

    def whole(self) -> Any:
        value = self._sum()
        if self._next:
            self._unexpected("an operator")
        return value

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _take(self, *options: str) -> str | None:
        return self._tokens.pop()[0] if self._next in options else None

    def _expect(self, token: str) -> None:
        if not self._take(token):
            self._unexpected(repr(token))

    def _fail(self, message: str) -> NoReturn:
        raise ValueError(f"{self._label}: {message}") from None

    def _unexpected(self, wanted: str) -> NoReturn:
        token, position = self._tokens[-1]
        place = f"at character {position + 1}, not {token!r}" if token else "at the end"
        hint = " Write products with *." if token[:1].isalnum() or token == "(" else ""
        self._fail(f"expected {wanted} {place}.{hint}")

    def _apply(self, name: str, *operands: Any) -> Any:
        is_number = [isinstance(operand, float) for operand in operands]
        try:
            value = _OPERATIONS[name][not all(is_number)](*operands)
            # UFL turns 0*x and x^0 into numbers of its own.
            if not isinstance(value, int | float | ufl.classes.ConstantValue):
                return value
            if math.isfinite(value := float(value)):
                return value
        except (ArithmeticError, ValueError):
            pass
        shown = [f"{a:g}" if isinstance(a, float) else "(...)" for a in operands]
        call = f" {name} ".join(shown) if name in _OPERATORS else f"{name}({', '.join(shown)})"
        self._fail(f"{call} is not a finite real number.")

    def _balanced(self, name: str, operands: list[Any]) -> Any:
        """Combine in halves, since UFL recurses over the depth of an expression."""
        if len(operands) == 1:
            return operands[0]
        halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        return self._apply(name, *(self._balanced(name, half) for half in halves))

    def _sum(self) -> Any:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        return self._balanced("+", terms)

    def _product(self) -> Any:
        factors: dict[str, list[Any]] = {"*": [self._factor()], "/": []}
        while symbol := self._take("*", "/"):
            factors[symbol].append(self._factor())
        value = self._balanced("*", factors["*"])
        return self._apply("/", value, self._balanced("*", factors["/"])) if factors["/"] else value

    def _factor(self) -> Any:
        if self._depth > MAX_DEPTH:
            self._fail(f"the formula is nested more than {MAX_DEPTH} deep.")
        self._depth += 1
        if sign := self._take("+", "-"):
            value = self._factor() if sign == "+" else -self._factor()
        else:
            value = self._atom()
            if self._take("^", "**"):
                value = self._apply("^", value, self._factor())
        self._depth -= 1
        return value

    def _atom(self) -> Any:
        if self._take("("):
            value = self._sum()
            self._expect(")")
            return value
        if name := self._take(*self._names):
            return self._names[name]
        if name := self._take(*_UNARY, *_BINARY):
            self._expect("(")
            operands = [self._sum()]
            if name in _BINARY:
                self._expect(",")
                operands.append(self._sum())
            self._expect(")")
            return self._apply(name, *operands)
        token = self._next
        if _NUMBER.fullmatch(token):
            if math.isinf(float(token)):
                self._fail(f"{token} is not a finite real number.")
            return float(self._tokens.pop()[0])
        if token in ("y", "z"):
            self._fail(f"there is no {token} on a mesh of dimension {len(self._names) - 2}.")
        if token.isidentifier():
            known = ", ".join([*self._names, *_UNARY, *_BINARY])
            self._fail(f"unknown name {token!r}. The names are {known}.")
        self._unexpected("a number, a name or '('")


def parse(text: str, coordinates: Sequence[Any], label: str = "formula") -> Any:
    """The value of a formula: UFL, or a float if it is constant.

    Args:
        text: The formula.
        coordinates: What x, y and z stand for; fewer in lower dimensions.
        label: What error messages call the formula.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"{label}: the formula is longer than {MAX_LENGTH} characters.")
    return _Parser(text.replace("\N{MINUS SIGN}", "-"), coordinates, label).whole()
