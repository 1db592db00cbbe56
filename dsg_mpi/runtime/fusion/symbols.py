"""Symbols that stand for a method's numbers and vectors. Arithmetic on them records the operations."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeAlias

import numpy as np


class Operation:
    """One value or action of a step. Its operands are other operations, and constants."""

    def __init__(self, *operands: Any) -> None:
        self.operands = operands

    def inputs(self) -> list["Operation"]:
        return [operand for operand in self.operands if isinstance(operand, Operation)]


def _operator(template: str) -> Callable[["Number", Any], Any]:
    def apply(self: "Number", other: Any) -> Any:
        return Formula(template, self, other) if isinstance(other, Number | float | int) else NotImplemented

    return apply


class Number(Operation):
    """A Scalar whose value is known only as the step runs."""

    __add__, __radd__ = _operator("{0} + {1}"), _operator("{1} + {0}")
    __sub__, __rsub__ = _operator("{0} - {1}"), _operator("{1} - {0}")
    __mul__, __rmul__ = _operator("{0} * {1}"), _operator("{1} * {0}")
    __truediv__, __rtruediv__ = _operator("{0} / {1}"), _operator("{1} / {0}")
    __pow__, __and__, __or__ = _operator("{0} ** {1}"), _operator("{0} & {1}"), _operator("{0} | {1}")
    __lt__, __le__ = _operator("{0} < {1}"), _operator("{0} <= {1}")
    __gt__, __ge__ = _operator("{0} > {1}"), _operator("{0} >= {1}")
    __eq__, __ne__ = _operator("{0} == {1}"), _operator("{0} != {1}")
    __hash__ = Operation.__hash__

    def __neg__(self) -> "Number":
        return Formula("-{}", self)

    def __abs__(self) -> "Number":
        return Formula("abs({})", self)

    def __bool__(self) -> NoReturn:
        raise TypeError("a fused step cannot branch on a Scalar. Use `node.where`.")


Factor: TypeAlias = Number | float


class Formula(Number):
    """A Python expression, with a {} for each operand."""

    def __init__(self, template: str, *operands: Any) -> None:
        super().__init__(*operands)
        self.template = template


class Inner(Number):
    """The inner product of its two operands."""


class Row(Operation):
    """A vector that has a row of the workspace."""


Terms: TypeAlias = list[tuple[Factor, Row]]


class Sum(Row):
    """Σ factor · row."""

    def __init__(self, terms: Terms, *, is_mean: bool = False) -> None:
        self.terms, self.is_mean = terms, is_mean

    def inputs(self) -> list[Operation]:
        return [part for term in self.terms for part in term if isinstance(part, Operation)]

    def absorb(self, wanted: Callable[["Sum"], bool]) -> None:
        """Replace each wanted sum among the rows by its own terms."""
        terms: Terms = []
        for factor, row in self.terms:
            parts = row.terms if isinstance(row, Sum) and wanted(row) else [(1.0, row)]
            terms += [(times(factor, inner), part) for inner, part in parts]
        self.terms = terms


def times(a: Factor, b: Factor) -> Factor:
    for one, other in ((a, b), (b, a)):
        if not isinstance(one, Number) and one == 1:
            return other
    return a * b


class Vector:
    """A symbolic vector, factor · row. Each + and − gets its own row, so that a method's differences stay exact."""

    def __init__(self, row: Row, factor: Factor = 1.0) -> None:
        self.term = factor, row

    def row(self) -> Row:
        factor = self.term[0]
        if isinstance(factor, Number) or factor != 1:
            self.term = 1.0, Sum([self.term])
        return self.term[1]

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(Sum([self.term, other.term]))

    def __sub__(self, other: "Vector") -> "Vector":
        return self + -other

    def __neg__(self) -> "Vector":
        return Vector(self.term[1], -self.term[0])

    def __mul__(self, factor: Factor) -> "Vector":
        return Vector(self.term[1], times(factor, self.term[0]))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Factor) -> "Vector":
        return Vector(self.term[1], self.term[0] / divisor)


def helper(name: str) -> Callable[..., Formula]:
    """Return a function that records a call to the node's helper of that name."""
    return lambda *operands: Formula(f"{name}({', '.join(['{}'] * len(operands))})", *operands)


class Column(np.ndarray[Any, Any]):
    """A symbol for each link. NumPy applies the operators link by link, but its own maximum would branch."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.maximum, np.minimum):
            ufunc = np.frompyfunc(helper(ufunc.__name__), 2, 1)
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options).view(Column)


def column(symbols: Iterable[Any]) -> Any:
    return np.fromiter(symbols, dtype=object).reshape(-1, 1).view(Column)
