"""The two functions of whole numbers that SymPy lacks: an index of scores, an entry of a list."""

from __future__ import annotations

from typing import Any

import sympy as sp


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


class Entry(sp.Function):
    """Entry(k, *values) is the value whose index is nearest k, for k from 0 to the last index."""

    is_real = True

    def as_typed(self, *_: Any) -> Entry:
        """Marks it as a table: as one of the time alone, it takes the decimals that were typed."""
        return self

    def _texts(self, printer: Any, dots: str) -> tuple[str, str]:
        index, *values = map(printer._print, self.args)
        return ", ".join(values if len(values) <= 6 else [*values[:3], dots, values[-1]]), index

    def _sympystr(self, printer: Any) -> str:
        return "[{}][{}]".format(*self._texts(printer, "..."))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return _raised(r"\left[{}\right]_{{{}}}".format(*self._texts(printer, r"\ldots")), exp)


def _raised(text: str, exponent: str | None) -> str:
    return text if exponent is None else f"{text}^{{{exponent}}}"
