"""The whole question, as it was asked. It is plain data, and holds no SymPy."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal, NamedTuple, NoReturn

from symreach.errors import ModelError
from symreach.model.assumptions import Assumption
from symreach.model.expressions import TRUE, Expr, every
from symreach.model.regions import Region
from symreach.model.signature import Signature
from symreach.program.ranges import Range
from symreach.sets import HybridZonotope


class _Frozen(dict[Any, Any]):
    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A Problem cannot be changed.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> Any:
        return _Frozen, (dict(self),)


Kind = Literal["safe", "goal"]


class Requirement(NamedTuple):
    """A condition that must hold at every step, or for a goal at some step."""

    kind: Kind
    condition: Expr
    written: Expr  # the same as the user wrote it, for messages
    name: str = ""  # several may share one


@dataclass(frozen=True, eq=False)
class Problem:
    """A system, and what is asked of it. A `System` holds one that asks nothing yet."""

    # The dynamics. The states with a rate come first.
    rates: dict[Expr, Expr]
    updates: dict[Expr, Expr]
    method: str = "map"  # or what is done with the rates: "euler", "rk4" or "exact"
    substeps: int = 1
    length: Expr | None = None  # of a step along the rates, as it was given

    # The other variables, by role.
    control: dict[Expr, Expr] = field(default_factory=dict)  # each after those that it reads
    outputs: dict[Expr, Expr] = field(default_factory=dict)
    inputs: dict[Expr, Range | None] = field(default_factory=dict)
    disturbances: dict[Expr, Range] = field(default_factory=dict)
    parameters: dict[Expr, Range] = field(default_factory=dict)
    finite: dict[Expr, tuple[Fraction, ...]] = field(default_factory=dict)  # ranges hold the hulls
    assumptions: dict[Expr, Assumption] = field(default_factory=dict)
    time: Expr | None = None  # the variable for step × dt
    dt: Fraction = Fraction(1)  # as it was typed
    has_dt: bool = False
    timed: bool = False  # whether its plots are against time

    # The states that live on the circle. The formulas are those of `angles.unwrapped`.
    angles: tuple[Expr, ...] = ()
    wraps: bool = False  # whether a step takes them back into (-π, π]

    # The question.
    initial: Region | HybridZonotope | None = None
    domain: Region | None = None  # in which trajectories must stay
    steps: float = 0
    requirements: tuple[Requirement, ...] = ()

    def __post_init__(self) -> None:
        for own in fields(self):
            if type(value := getattr(self, own.name)) is dict:
                object.__setattr__(self, own.name, _Frozen(value))

    @cached_property
    def conditions(self) -> dict[str, Expr]:
        """For "safe" and "goal", if they are asked: the conditions of that kind, joined."""
        kinds = dict.fromkeys(own.kind for own in self.requirements)
        return {k: every(*(r.condition for r in self.requirements if r.kind == k)) for k in kinds}

    @property
    def safe(self) -> Expr:
        return self.conditions.get("safe", TRUE)

    @property
    def goal(self) -> Expr:
        return self.conditions.get("goal", TRUE)

    def asking(self, safe: Expr | None = None, goal: Expr | None = None) -> Problem:
        given: dict[Kind, Expr | None] = {"safe": safe, "goal": goal}
        return self.only(Requirement(kind, own, own) for kind, own in given.items() if own)

    def only(self, requirements: Iterable[Requirement]) -> Problem:
        return replace(self, requirements=tuple(requirements))

    @property
    def period(self) -> float:
        """`dt`, or NaN if none was given."""
        return float(self.dt) if self.has_dt else math.nan

    @property
    def is_flow(self) -> bool:
        return self.method == "exact"

    @cached_property
    def states(self) -> list[Expr]:
        return [*self.rates, *self.updates]

    @cached_property
    def uncertain(self) -> dict[Expr, Range]:
        return {p: span for p, span in self.parameters.items() if span.low < span.high}

    @cached_property
    def fixed(self) -> dict[Expr, Fraction]:
        return {p: span.low for p, span in self.parameters.items() if p not in self.uncertain}

    @cached_property
    def signals(self) -> dict[Expr, Range]:
        """The free inputs, then the disturbances."""
        free = {u: span for u, span in self.inputs.items() if span and u not in self.control}
        return free | self.disturbances

    @property
    def augmented(self) -> list[Expr]:
        """The augmented state: what one step hands to the next."""
        return [*self.states, *self.uncertain]

    @cached_property
    def signature(self) -> Signature:
        groups = (self.states, self.uncertain, self.inputs, self.disturbances, self.control)
        return Signature(*map(names_of, groups))

    def choices(self, symbol: Expr) -> list[Range]:
        """Of a signal or a parameter: its range, or one of no width for each of its values."""
        values = [Range(value, value) for value in self.finite.get(symbol, ())]
        return values or [self.parameters.get(symbol) or self.signals[symbol]]

    def varies(self, signal: Expr) -> bool:
        return self.signals[signal].low < self.signals[signal].high

    @property
    def search_ranges(self) -> list[Range]:
        """Of the signals. One with m values is searched as a place in [0, m]; see `value_at`."""
        return [
            Range(Fraction(0), Fraction(len(self.finite[s]))) if s in self.finite else span
            for s, span in self.signals.items()
        ]

    def value_at(self, signal: Expr, place: float) -> Fraction:
        return self.finite[signal][max(0, math.ceil(place) - 1)]

    @cached_property
    def definitions(self) -> dict[Expr, Expr]:
        """The laws and outputs, each after those that it reads."""
        rows = self.control | self.outputs
        needs = {s: [v for v in rows if v in row.variables] for s, row in rows.items()}
        try:
            return {s: rows[s] for s in TopologicalSorter(needs).static_order()}
        except CycleError as cycle:
            raise ModelError(self._circle_text(cycle.args[1][1:])) from None

    @cached_property
    def declared(self) -> list[Expr]:
        """The laws and outputs that have an assumption. SymPy may have dropped them from a formula
        because of it, so it is checked even if nothing reads them."""
        return [symbol for symbol in self.definitions if symbol in self.assumptions]

    def _circle_text(self, circle: list[Expr]) -> str:
        if len(circle) == 1 and circle[0] in self.outputs:
            return f"The output {circle[0]} reads itself. To use its last value, make it a state."
        kind = "control laws" if set(circle) <= self.control.keys() else "formulas"
        return f"The {kind} of {', '.join(names_of(circle))} depend on one another in a circle."

    def behind(self, formulas: Iterable[Expr], known: Container[Expr] = ()) -> set[Expr]:
        """The variables that these read, also through the laws and outputs that are not `known`."""
        found = set[Expr]().union(*(formula.variables for formula in formulas))
        for symbol, row in reversed(self.definitions.items()):
            if symbol in found and symbol not in known:
                found |= row.variables
        return found

    @property
    def formulas(self) -> list[Expr]:
        """Those that a step needs."""
        lengths = [self.length] if self.length else []
        return [*self.rates.values(), *self.updates.values(), *self.control, *lengths]

    @cached_property
    def reads_time(self) -> bool:
        """Whether the closed loop does, or an assumption that it may rest on."""
        return self.time in self.behind([*self.formulas, *self.declared])

    def with_parameters_as_states(self) -> Problem:
        """The uncertain ones, which then stand still."""
        updates = self.updates | {p: p for p in self.uncertain}
        return replace(
            self, updates=updates, parameters={p: self.parameters[p] for p in self.fixed}
        )


def names_of(symbols: Iterable[Expr]) -> tuple[str, ...]:
    return tuple(symbol.name for symbol in symbols)
