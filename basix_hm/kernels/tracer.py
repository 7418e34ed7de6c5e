"""Arithmetic that records C statements, so that the mathematics is written once, in Python."""

from collections.abc import Iterable
from math import isfinite
from typing import Any

SUM, DIFFERENCE, PRODUCT, QUOTIENT = "{} + {}", "{} - {}", "{} * {}", "{} / {}"


class Tracer:
    """Collects statements. It is the `xp` of `reference.geometry` for its own terms."""

    def __init__(self) -> None:
        self._terms: dict[str, Variable] = {}

    def term(
        self, template: str, *operands: Any, varies: bool = False, is_complex: bool | None = None
    ) -> "Variable":
        """A variable that holds the C expression; equal expressions share one.

        It varies from point to point if an operand does. By default it is complex in the same way.
        """
        text = template.format(*map(literal, operands))
        if text not in self._terms:
            term = self._terms[text] = Variable(self, len(self._terms), template, operands)
            term.varies = varies or any(map(is_varying, operands))
            term.is_complex = any(map(has_imag, operands)) if is_complex is None else is_complex
        return self._terms[text]

    def sqrt(self, a: Any) -> "Variable":
        """The square root."""
        return self.term("sqrt({})", a)

    def equal(self, a: Any, b: Any) -> "Variable":
        """1 where a equals b, else 0."""
        return self.term("{} == {}", a, b)

    def less(self, a: Any, b: Any) -> "Variable":
        """1 where a is less than b, else 0."""
        return self.term("{} < {}", a, b)

    def where(self, condition: Any, a: Any, b: Any) -> "Variable":
        """a where the condition holds, else b."""
        return self.term("{} ? {} : {}", condition, a, b)


class Variable:
    """A C variable, which `template` computes from `operands`: others, or numbers."""

    varies = is_complex = False

    def __init__(self, tracer: Tracer, number: int, template: str, operands: Any) -> None:
        self._tracer, self.number, self.template, self.operands = tracer, number, template, operands

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else self._tracer.term(SUM, self, other)

    def __mul__(self, other: Any) -> Any:
        if other in (0, 1):
            return self if other else 0
        return self._tracer.term(PRODUCT, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self if other == 0 else self._tracer.term(DIFFERENCE, self, other)

    def __rsub__(self, other: Any) -> "Variable":
        return self._tracer.term(DIFFERENCE, other, self)

    def __rtruediv__(self, other: Any) -> "Variable":
        return self._tracer.term(QUOTIENT, other, self)


def is_varying(value: Any) -> bool:
    """Whether a term or a number differs between the points of a cell."""
    return isinstance(value, Variable) and value.varies


def has_imag(value: Any) -> bool:
    """Whether a term or a number has a complex type."""
    return value.is_complex if isinstance(value, Variable) else isinstance(value, complex)


def literal(value: Any) -> str:
    """A term or a number in C."""
    if isinstance(value, Variable):
        return f"t{value.number}"
    if isinstance(value, complex):
        return f"({literal(value.real)} + {literal(value.imag)} * I)"
    if not isfinite(value):
        return f"({float(value)})".replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({float(value)!r})"


def needed(results: Iterable[Any]) -> list[Variable]:
    """The terms that the results are computed from, each after its operands."""
    found, stack = set(), list(results)
    while stack:
        if isinstance(term := stack.pop(), Variable) and term not in found:
            found.add(term)
            stack += term.operands
    return sorted(found, key=lambda term: term.number)


def statements(terms: Iterable[Variable]) -> str:
    """Their declarations in C."""
    return "".join(
        f"const {'scalar' if term.is_complex else 'double'} {literal(term)} = "
        f"{term.template.format(*map(literal, term.operands))};\n"
        for term in terms
    )


def traced_points(tracer: Tracer, count: int, n: int) -> list[list[Any]]:
    """The coordinates of points in the C array x, which has three for each, as DOLFINx's has."""
    return [[tracer.term(f"x[{3 * point + i}]") for i in range(n)] for point in range(count)]
