"""A whole domain that would do, for a model whose tube has left its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.fitting.domains import box_around, times_of
from symreach.algorithms.fitting.reference import Reference
from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.compiling import Compiler, narrowed
from symreach.algorithms.hybrid_zonotope.options import MeshOptions
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.limits import Limits
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.errors import DomainError, ModelError, SolverError
from symreach.model.expressions import Expr, variable
from symreach.model.problem import Problem
from symreach.program.ranges import Range
from symreach.sets.lazy import Query

SECONDS = 20.0  # the most that an error waits for its advice
RTOL = 0.2  # of the search for the real trajectories
MARGINS = 0.1, 0.5, 2.0  # of the range of those, tried in turn


class Advice(NamedTuple):
    text: str
    domain: dict[str, Any] | None = None


NO_ADVICE = Advice("System.compile_for finds a domain that will do, and System.reach needs none.")


@dataclass(frozen=True, eq=False)
class Adviser:
    """How a model was compiled. Each domain that it advises has passed the check that failed."""

    problem: Problem
    options: MeshOptions
    sides: dict[Expr, list[Range]]  # of the domain, if the user chose it
    inputs: dict[Expr, Any]  # the ranges that the domain gave to free inputs

    def __call__(
        self,
        initial: Any,
        steps: int,
        check: Callable[[CompiledSystem, Query], object],
        deadline: Deadline,
    ) -> Advice:
        limits = Limits(Deadline(min(deadline.remaining, SECONDS)), workers=1, progress=False)
        try:
            reference = self._reference(initial, steps, limits)
        except DomainError as error:
            return Advice(f"No domain will do, nor will System.compile_for. {error}")
        except (ModelError, SolverError, OutOfBudgetError):
            return NO_ADVICE
        options, times = self.options, times_of(replace(self.problem, steps=steps))
        others = {symbol.name: span for symbol, span in self.inputs.items()} | times
        with suppress(OutOfBudgetError), limits.enforced():
            for ranges in self._candidates(reference):
                with suppress(DomainError, ModelError):
                    domain = ranges | _as_floats(others)
                    compiler = Compiler(self.problem, domain, options.products, options.tol)
                    check(compiler.as_asked(options), Query(limits.deadline))
                    return Advice(
                        f"This domain will do for all {steps} steps: {_text(domain)}. "
                        "System.compile_for finds one by itself, and System.reach needs none.",
                        domain,
                    )
        real = self._around(reference, 0.0, everywhere=False, widens=False)
        return Advice(
            f"The real trajectories stay within {_text(real)}, but no domain around that was shown "
            "to hold the model's errors too. Compile with a smaller tol, or use System.compile_for."
        )

    def _reference(self, initial: Any, steps: int, limits: Limits) -> Reference:
        problem = replace(narrowed(self.problem, self.inputs), steps=steps)
        atol = np.full(len(problem.states), np.nan)
        with limits.enforced():
            problem, roots = starting(problem, initial)
        searching = replace(limits, deadline=limits.deadline.share(0.3))
        return Reference.of(problem, roots, RTOL, atol, searching)

    def _candidates(self, reference: Reference) -> Iterator[dict[str, Any]]:
        """Past a side that no trajectory crosses, a formula may be undefined."""
        tried = []
        for margin in (*MARGINS, 0.0):
            for everywhere in (True, False):
                if (ranges := self._around(reference, margin, everywhere)) not in tried:
                    tried.append(ranges)
                    yield ranges

    def _around(
        self, reference: Reference, margin: float, everywhere: bool, widens: bool = True
    ) -> dict[str, Any]:
        """If it `widens` the present domain, then only where that is crossed, or `everywhere`."""
        names, found = self.problem.signature.states, dict[str, Any]()
        for name, real in box_around(reference, np.zeros(len(names))).items():
            sides = self.sides.get(variable(name), []) if widens else []
            values = {float(side.low) for side in sides if side.low == side.high}
            is_listed = len(values) == len(sides)
            if isinstance(real, set) and is_listed:
                found[name] = real | {int(v) if v.is_integer() else v for v in values}
                continue
            low, high = min(real), max(real)
            room = margin * (high - low or abs(high) or 1.0)
            ends = _outwards(low - room, high + room)
            if sides:
                old = min(side.outer[0] for side in sides), max(side.outer[1] for side in sides)
                is_crossed = everywhere or low < old[0], everywhere or high > old[1]
                ends = (
                    min(old[0], ends[0]) if is_crossed[0] else old[0],
                    max(old[1], ends[1]) if is_crossed[1] else old[1],
                )
            found[name] = ends
        return found


def _outwards(low: float, high: float) -> tuple[float, float]:
    """To two digits of the width."""
    if low == high:
        return low, high
    unit = Decimal(10) ** (math.floor(math.log10(high - low)) - 1)
    first = (Decimal(low) / unit).to_integral_value(ROUND_FLOOR) * unit
    last = (Decimal(high) / unit).to_integral_value(ROUND_CEILING) * unit
    return float(first) + 0.0, float(last) + 0.0


def _as_floats(ranges: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(map(float, span)) if isinstance(span, tuple) else span
        for name, span in ranges.items()
    }


def _text(domain: dict[str, Any]) -> str:
    """As it would be typed, with the symbols as keys."""
    return "{" + ", ".join(f"{name}: {span}" for name, span in domain.items()) + "}"
