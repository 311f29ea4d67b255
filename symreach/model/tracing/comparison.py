"""Runs a function on floats, to test that it is a function and that its formulas are its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from symreach.errors import ModelError
from symreach.model.expressions import Expr
from symreach.model.tracing.evaluation import FloatFormat, evaluate
from symreach.model.tracing.inputs import Inputs, Points
from symreach.model.tracing.outputs import entries_by_place, every_part
from symreach.model.tracing.values import has_formulas

REPEATED_POINTS = 12
COMPARED_POINTS = 300
SPREADS = 100  # how many times the effect of the noise a difference may be
REMEDY = (
    "It must depend on its arguments alone: pass any state or random number as an argument, and "
    "return the new state."
)


class FloatRuns:
    def __init__(self, function: Callable[..., Any], name: str, inputs: Inputs) -> None:
        self._function, self._name, self._inputs = function, name, inputs
        self._failure: Exception | None = None

    def _run(self, points: Points, k: int) -> dict[str, float] | None:
        """None where it raises, as `math.sqrt` does outside its domain."""
        try:
            result = self._function(*self._inputs.at(points, k))
        except Exception as error:
            self._failure = error
            return None
        entries = entries_by_place(result)
        if has_formulas(list(entries.values())):
            raise ModelError(f"{self._name} keeps values from one call to the next. {REMEDY}")
        return {place: float(entry) for place, entry in entries.items()}

    def require_repeatable(self) -> None:
        """Before tracing, which would leave traced values in any state that the function keeps."""
        points, order = self._inputs.sample(REPEATED_POINTS), range(REPEATED_POINTS)
        first = [self._run(points, k) for k in order]
        for k in reversed(order):
            a, b = (list((own or {}).values()) for own in (first[k], self._run(points, k)))
            if not np.array_equal(a, b, equal_nan=True):
                raise ModelError(
                    f"{self._name} gives different results when it is called twice with "
                    f"{self._inputs.text(points, k)}. {REMEDY}"
                )

    def require_agreement(self, formulas: dict[str, Expr], floats: FloatFormat) -> None:
        points = self._inputs.sample(COMPARED_POINTS, _landmarks(formulas))
        values, spreads = evaluate(list(formulas.values()), points, COMPARED_POINTS, floats)
        real, places = self._results(points, formulas), list(formulas)
        # A solver's error in one entry is relative to the largest.
        largest = np.where(np.isfinite(values), abs(values), 0).max(axis=0)
        tolerances = SPREADS * (spreads + floats.noise * abs(values)) + floats.noise * largest
        is_close = abs(real - values) <= tolerances
        is_telling = np.isfinite(spreads) & ~np.isinf(real) & ~np.isinf(values)
        is_wrong = is_telling & ~is_close & ~(np.isnan(real) & np.isnan(values))
        if is_wrong.any():
            k, row = np.argwhere(is_wrong.T)[0]
            raise ModelError(
                f"The {places[row]} of {self._name} is {real[row, k]:.12g} at "
                f"{self._inputs.text(points, k)}, but its traced formula gives "
                f"{values[row, k]:.12g}. It may treat traced values in another way than floats "
                "(isinstance, try/except), leave an entry unset, or keep state between calls."
            )
        if not (is_compared := (is_telling & is_close).any(axis=1)).all():
            cause = f" It raised {self._failure!r}." if self._failure else ""
            raise ModelError(
                f"The {places[is_compared.argmin()]} of {self._name} is undefined at each of "
                f"{COMPARED_POINTS} random points, so its formula cannot be checked.{cause} "
                "Declare the symbols' signs, as with positive=True, or guard it with numpy.where."
            ) from self._failure

    def _results(self, points: Points, formulas: dict[str, Expr]) -> Any:
        """Infinite where the function raises, since neither says anything of the formulas."""
        results = np.full((len(formulas), COMPARED_POINTS), np.inf)
        for k in range(COMPARED_POINTS):
            if (entries := self._run(points, k)) is None:
                continue
            if entries.keys() != formulas.keys():
                raise ModelError(
                    f"The result of {self._name} has another shape for floats than for traced "
                    "values. It must treat them alike, with no isinstance or try/except."
                )
            results[:, k] = [entries[place] for place in formulas]
        return results


def _landmarks(formulas: dict[str, Expr]) -> list[float]:
    """The constants of the formulas, near which their branches and domains tend to change."""
    found: list[Any] = []
    for part in every_part(formulas.values()):
        if part.head == "Table":
            found += [part.data.axes[0][0], part.data.axes[0][-1]]
        elif part.head != "Mul":
            found += [arg.value for arg in part.args if arg.value]
    return sorted({abs(float(x)) for x in found})
