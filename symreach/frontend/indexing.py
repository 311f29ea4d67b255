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


class Entry(sp.Function):
    """Entry(k, *values) is the value whose index is nearest k, for k from 0 to the last index."""

    is_real = True

    def _sympystr(self, printer: Any) -> str:
        index, *values = map(printer._print, self.args)
        shown = values if len(values) <= 6 else [*values[:3], "...", values[-1]]
        return f"[{', '.join(shown)}][{index}]"
