"""The functions that SymPy lacks: an index of scores, and a lookup table."""

from __future__ import annotations

from typing import Any

import sympy as sp

from symreach.common.ranges import read_number
from symreach.model.table_data import TableData


class Argmax(sp.Function):
    """The index of the first greatest argument."""

    is_integer = True
    is_nonnegative = True

    @classmethod
    def eval(cls, *scores: Any) -> Any:
        if all(score.is_Rational or score.is_Float for score in scores):
            exact = list(map(sp.Rational, scores))
            return sp.Integer(exact.index(max(exact)))
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"argmax([{', '.join(map(printer._print, self.args))}])"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        scores = ", ".join(map(printer._print, self.args))
        return _raised(rf"\operatorname{{argmax}}\left({scores}\right)", exp)


def _raised(text: str, exponent: str | None) -> str:
    return text if exponent is None else f"{text}^{{{exponent}}}"


class TableEntries(sp.AtomicExpr):
    """The first argument of an `Interpolation`."""

    __slots__ = ("data",)
    is_commutative = True
    is_number = False
    data: TableData

    def __new__(cls, data: TableData) -> Any:
        self = super().__new__(cls)
        self.data = data
        return self

    def __getnewargs__(self) -> tuple[TableData]:
        return (self.data,)

    def _hashable_content(self) -> tuple[str]:
        return (self.data.digest,)

    def _sympystr(self, printer: Any) -> str:
        return f"table_{self.data.digest[:6]}"


class Interpolation(sp.Function):
    """A table, read at one or two formulas."""

    is_real = True

    @classmethod
    def eval(cls, entries: TableEntries, *inputs: Any) -> Any:
        if not all(x.is_Rational or (x.is_Float and x.is_finite) for x in inputs):
            return None
        value = sp.Rational(entries.data.at([read_number(x, "An argument") for x in inputs]))
        precisions = [x._prec for x in inputs if x.is_Float]
        if precisions or value.q > 2**32:  # the binary fraction of a float reads badly
            rounded = sp.Float(value, precision=max(precisions, default=53))
            return rounded if precisions or sp.Rational(rounded) == value else value
        return value

    @property
    def data(self) -> TableData:
        return self.args[0].data

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.args[1:]

    @property
    def is_number(self) -> bool:
        return all(x.is_number for x in self.inputs)

    def _eval_evalf(self, precision: int) -> Any:
        inputs = [x._evalf(precision + 30) for x in self.inputs]
        if not all(x.is_Number and x.is_finite for x in inputs):
            return None
        value = self.data.at([read_number(x, "An argument") for x in inputs])
        return sp.Float(sp.Rational(value), precision=precision)

    def _sympystr(self, printer: Any) -> str:
        return f"interp({', '.join(map(printer._print, self.inputs))}, {self.data.summary})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        size = r" \times ".join(str(len(axis)) for axis in self.data.axes)
        inputs = ", ".join(map(printer._print, self.inputs))
        name = "interp" if self.data.method == "linear" else self.data.method
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\operatorname{{{name}}}_{{{size}}}{power}\left({inputs}\right)"
