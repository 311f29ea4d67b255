"""A system as the user wrote it, checked, and the programs that are read from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symreach.api.signature import Signature
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.frontend.constants import constant, formula_of
from symreach.frontend.formulas import VECTORS, by_entry, entries, formula, is_variable
from symreach.frontend.parser import Parser
from symreach.frontend.time import as_typed, variables_in, with_typed_times
from symreach.kernel.interval import Interval
from symreach.program.affine import Affine
from symreach.program.operations import UnitStep
from symreach.program.program import Origin, Program
from symreach.program.ranges import Range, read_range, read_values
from symreach.program.schedule import Schedule


def table(given: Any, what: str) -> dict[Any, Any]:
    """A mapping keyed by symbols."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a mapping keyed by symbol, not {given!r:.80}.")
    rows = by_entry(given, what)
    check_symbols({what: rows})
    return rows


def check_symbols(roles: Mapping[str, Iterable[Any]]) -> None:
    seen: dict[str, tuple[Any, str]] = {}
    for role, symbols in roles.items():
        for symbol in symbols:
            if not is_variable(symbol):
                raise ModelError(
                    f"{symbol!r} in {role} is not a SymPy symbol. Make one with sympy.Symbol."
                )
            if (name := name_of(symbol)) in seen:
                other, where = seen[name]
                if other == symbol:
                    raise ModelError(f"{name} is declared twice: in {where} and in {role}.")
                raise ModelError(
                    f"Two different symbols are both named {name}, in {where} and in {role}. "
                    "Create each symbol once."
                )
            seen[name] = symbol, role


def rows_of(dynamics: Any, states: Any) -> dict[Any, Any]:
    """Each state's formula, from a mapping or from a Matrix or list with `states`."""
    if isinstance(dynamics, Mapping):
        if states is not None:
            raise ModelError(
                "states= is for dynamics given as a Matrix or a list; a mapping names its own."
            )
        rows = table(dynamics, "dynamics")
    elif not isinstance(dynamics, VECTORS) or states is None:
        raise ModelError(
            f"dynamics must be {{state: formula}}, or a Matrix or list with states=, "
            f"not {dynamics!r:.80}."
        )
    else:
        single = isinstance(states, str) or not isinstance(states, Iterable)
        symbols = entries(states) if single or isinstance(states, VECTORS) else list(states)
        check_symbols({"states": symbols})
        if len(formulas := entries(dynamics)) != len(symbols):
            raise ModelError(f"There are {len(formulas)} formulas for {len(symbols)} states.")
        rows = dict(zip(symbols, formulas, strict=True))
    if not rows:
        raise ModelError("A system needs at least one state.")
    return {x: formula(row, f"the update of {name_of(x)}") for x, row in rows.items()}


def boxes(ranges: Iterable[Range]) -> tuple[Interval, Interval]:
    """The floats around these ranges, and the floats within them."""
    ends = np.array([(*r.outer, *r.inner) for r in ranges]).reshape(-1, 4).T
    return Interval(ends[0], ends[1]), Interval(ends[2], ends[3])


class Declarations(NamedTuple):
    """The arguments of `System` besides the dynamics, as they were given."""

    control: Any
    inputs: Any
    disturbances: Any
    parameters: Any
    outputs: Any
    time: Any


@dataclass(frozen=True)
class Equations:
    dynamics: dict[Any, Any]
    control: dict[Any, Any]  # each law after those that it reads
    inputs: dict[Any, Range | None]
    disturbances: dict[Any, Range]
    parameters: dict[Any, Range]
    stages: tuple[tuple[Any, Any], ...] = ()  # intermediate values that the dynamics read, in order
    finite: dict[Any, tuple[Fraction, ...]] = field(default_factory=dict)  # ranges hold their hulls
    outputs: dict[Any, Any] = field(default_factory=dict)  # each after those that it reads
    time: Any = None  # the symbol for step × dt, if any formula may read it
    dt: Fraction = Fraction(1)
    has_dt: bool = False
    timed: bool = False  # whether its plots are against time
    rates: dict[Any, Any] = field(default_factory=dict)  # of the first states, if they flow
    length: Any = None  # of a step of that flow. In `dynamics`, those states stand still.
    output_order: tuple[Any, ...] = ()  # as they were declared

    @staticmethod
    def read(dynamics: dict[Any, Any], given: Declarations, dt: Any) -> Equations:
        """`dt` is None if a step has no length."""
        hint = "A range for an input goes in inputs=."
        laws = {
            u: formula(law, f"the control law of {name_of(u)}", hint)
            for u, law in table(given.control, "control").items()
        }
        outputs = {
            y: formula(row, f"the output {name_of(y)}")
            for y, row in table(given.outputs, "outputs").items()
        }
        finite: dict[Any, tuple[Fraction, ...]] = {}
        ranged, noise, constants = (
            {s: _span(s, value, finite) for s, value in table(getattr(given, role), role).items()}
            for role in ("inputs", "disturbances", "parameters")
        )
        for p, value in table(given.parameters, "parameters").items():
            if isinstance(value, sp.Expr):  # a value such as pi / 6 keeps its formula
                constants[p] = Range(*[constant(value, name_of(p))] * 2)
        if limited := [name_of(u) for u in laws if u in finite]:
            raise ModelError(
                f"{limited[0]} has both a law and a set of values. Give it a range, or none."
            )
        inputs = {**ranged, **{u: None for u in laws if u not in ranged}}
        roles = {"dynamics": dynamics, "inputs": inputs, "disturbances": noise}
        roles |= {"parameters": constants, "outputs": outputs}
        check_symbols({**roles, "time": [given.time] * (given.time is not None)})
        equations = Equations(
            dynamics,
            laws,
            inputs,
            noise,
            constants,
            (),
            finite,
            outputs,
            given.time,
            output_order=tuple(outputs),
        )
        return equations._with_dt(dt)._in_order()

    def _with_dt(self, dt: Any) -> Equations:
        if dt is None:
            return replace(self, has_dt=self.time is not None, timed=self.time is not None)
        length = formula(dt, "dt").xreplace(
            {p: formula_of(as_typed(x)) for p, x in self.fixed.items()}
        )
        if not length.is_number and self.time is None:
            return self
        if (number := constant(length, "With time=, dt" if self.time else "dt")) <= 0:
            raise ModelError(f"dt must be positive, not {dt}.")
        return replace(self, dt=as_typed(number), has_dt=True, timed=self.time is not None)

    def _in_order(self) -> Equations:
        """With each law and output after those that it reads, and times as they were typed."""
        rows = self.control | self.outputs
        needs = {s: [v for v in rows if v in self.reads(row)] for s, row in rows.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as cycle:
            circle = cycle.args[1][1:]
            kind = "control laws of" if set(circle) <= self.control.keys() else "formulas of"
            if len(circle) == 1 and circle[0] in self.outputs:
                raise ModelError(
                    f"The output {name_of(circle[0])} reads itself. To use its last value, make "
                    "it a state."
                ) from None
            raise ModelError(
                f"The {kind} {', '.join(map(name_of, circle))} depend on one another in a circle."
            ) from None
        return replace(
            self,
            dynamics={x: self.typed(row) for x, row in self.dynamics.items()},
            control={u: self.typed(rows[u]) for u in order if u in self.control},
            outputs={y: self.typed(rows[y]) for y in order if y in self.outputs},
        )

    def typed(self, expression: Any) -> Any:
        if self.time is None:
            return expression
        return with_typed_times(expression, self.time, self.declared, self.fixed)

    def with_time_as_signal(self, span: Range) -> Equations:
        return replace(self, disturbances=self.disturbances | {self.time: span}, time=None)

    @cached_property
    def declared(self) -> set[Any]:
        groups = (self.dynamics, self.inputs, self.disturbances, self.parameters, self.outputs)
        return {symbol for group in groups for symbol in group} | ({self.time} - {None})

    @cached_property
    def uncertain(self) -> dict[Any, Range]:
        return {p: span for p, span in self.parameters.items() if span.low < span.high}

    @cached_property
    def fixed(self) -> dict[Any, Fraction]:
        return {p: span.low for p, span in self.parameters.items() if p not in self.uncertain}

    @cached_property
    def signals(self) -> dict[Any, Range]:
        free = {u: span for u, span in self.inputs.items() if span and u not in self.control}
        return free | self.disturbances

    @property
    def search_ranges(self) -> list[Range]:
        """Of the signals. One with m values is searched as a place in [0, m]; see `value_at`."""
        return [
            Range(Fraction(0), Fraction(len(self.finite[s]))) if s in self.finite else span
            for s, span in self.signals.items()
        ]

    def value_at(self, signal: Any, place: float) -> Fraction:
        return self.finite[signal][max(0, math.ceil(place) - 1)]

    @property
    def carried(self) -> list[Any]:
        return [*self.dynamics, *self.uncertain]

    @cached_property
    def signature(self) -> Signature:
        groups = (self.dynamics, self.uncertain, self.inputs, self.disturbances, self.control)
        return Signature(*(tuple(map(name_of, group)) for group in groups))

    @cached_property
    def definitions(self) -> dict[Any, Any]:
        """The laws and outputs, each after those that it reads."""
        rows = self.control | self.outputs
        if not self.outputs:
            return rows
        needs = {s: [v for v in rows if v in self.reads(row)] for s, row in rows.items()}
        return {s: rows[s] for s in TopologicalSorter(needs).static_order()}

    @cached_property
    def _read(self) -> dict[Any, set[Any]]:
        return {}

    def reads(self, expression: Any) -> set[Any]:
        if expression not in self._read:
            self._read[expression] = variables_in(expression, self.declared)
        return self._read[expression]

    def behind(self, expressions: Iterable[Any], known: Container[Any] = ()) -> set[Any]:
        """The variables that these read, also through the laws and outputs that are not `known`."""
        found = set().union(*map(self.reads, expressions))
        for symbol, row in reversed(self.definitions.items()):
            if symbol in found and symbol not in known:
                found |= self.reads(row)
        return found

    @property
    def rows(self) -> list[Any]:
        return [*self.dynamics.values(), *(value for _, value in self.stages), *self.rates.values()]

    def varies(self, signal: Any) -> bool:
        return self.signals[signal].low < self.signals[signal].high

    @cached_property
    def reads_time(self) -> bool:
        """Whether the closed loop does."""
        return self.time is not None and self.time in self.behind([*self.rows, *self.control])

    def parser_of(self, symbols: Sequence[Any]) -> Parser:
        """Its inputs are these; and last, if there is a time, the number of the step."""
        if self.time is None:
            return Parser(symbols, self.fixed)
        parser = Parser([*symbols, sp.Dummy("step")], self.fixed)
        parser.bound[self.time] = Affine.variable(len(symbols)) * self.dt
        return parser

    def loop_parser(self, searched: bool) -> Parser:
        chosen = [s for s in self.signals if searched and s in self.finite]
        places = {s: sp.Dummy(f"the place of {name_of(s)} in its set") for s in chosen}
        parser = self.parser_of([*self.carried, *(places.get(s, s) for s in self.signals)])
        for signal, place in places.items():
            values, at = self.finite[signal], parser.bound[place]
            rises = (
                (after - before, parser.builder.jump(UnitStep(), at - i))
                for i, (before, after) in enumerate(pairwise(values), 1)
            )
            parser.bound[signal] = Affine.combine(rises, values[0])
        return parser

    def define(self, parser: Parser, expressions: Iterable[Any], checked: bool = False) -> None:
        """Bind the laws and outputs that these read. A `checked` law must stay in its range."""
        needed = self.behind(expressions, parser.bound)
        for symbol, row in self.definitions.items():
            if symbol in needed and symbol not in parser.bound:
                kind = "the control law of" if symbol in self.control else "the output"
                parser.bound[symbol] = parser.read(row, f"{kind} {name_of(symbol)}")
                if checked:
                    self._check_range(parser, symbol)

    def _check_range(self, parser: Parser, u: Any) -> None:
        if allowed := self.inputs.get(u):
            place = f"the control law of {name_of(u)}"
            parser.builder.origin = Origin(self.control[u], name_of(u), place)
            parser.bound[u] = parser.builder.required_within(parser.bound[u], allowed)

    def update(self, parser: Parser, checked: bool = False) -> list[Affine]:
        """The next states, then the uncertain parameters."""
        for u in self.control:
            if checked and u in parser.bound:
                self._check_range(parser, u)
        self.define(parser, [*self.control, *self.rows * bool(self.outputs)], checked)
        for symbol, value in self.stages:
            place = f"the update of {symbol.name.rpartition('_')[0]}"
            parser.bound[symbol] = parser.read(value, place)
        rows = [parser.read(row, f"the update of {name_of(x)}") for x, row in self.dynamics.items()]
        return [*rows, *(parser.bound[p] for p in self.uncertain)]

    def closed_loop(self, searched: bool) -> Schedule:
        """For a search, a law that leaves its range is undefined, and see `search_ranges`."""
        parser = self.loop_parser(searched)
        return Schedule(parser.builder.finish(self.update(parser, searched)))

    def watching(
        self,
        expressions: Sequence[Any],
        watch: Callable[[Parser], list[Affine]] | None = None,
        searched: bool = True,
    ) -> tuple[Schedule, Schedule]:
        """A step, and a last one that stands still. Both also give the watched values before it.

        Those are the expressions, which are then symbols, or what `watch` reads of them.
        """
        moving = self.watched_step(expressions, watch, searched, moves=True)
        return moving, self.watched_step(expressions, watch, searched, moves=False)

    def watched_step(
        self,
        expressions: Sequence[Any],
        watch: Callable[[Parser], list[Affine]] | None = None,
        searched: bool = True,
        moves: bool = False,
    ) -> Schedule:
        parser = self.loop_parser(searched)
        self.define(parser, expressions)
        watched = watch(parser) if watch else [parser.bound[s] for s in expressions]
        kept = [parser.bound[symbol] for symbol in self.carried]
        rows = self.update(parser, searched) if moves else kept
        return Schedule(parser.builder.finish([*rows, *watched]))

    def open_loop(self) -> Program:
        parser = Parser([*self.carried, *self.signals, *self.control], self.fixed)
        return parser.builder.finish(self.update(parser))

    def law(self) -> Program:
        """From the variables that have no law to all of them."""
        parser = Parser([*self.carried, *self.signals], self.fixed)
        self.define(parser, self.control)
        shown = (*self.carried, *self.signals, *self.control)
        return parser.builder.finish([parser.bound[symbol] for symbol in shown])


def _span(symbol: Any, given: Any, finite: dict[Any, tuple[Fraction, ...]]) -> Range:
    """A set of several values goes into `finite`, and gives its hull."""
    if (values := read_values(given, name_of(symbol))) is None:
        return read_range(given, name_of(symbol))
    if any(isinstance(x, sp.Expr) and not x.is_Number for x in given):  # pi keeps its formula
        values = tuple(sorted({constant(x, name_of(symbol)) for x in given}))
    if len(values) > 1:
        finite[symbol] = values
    return Range(values[0], values[-1])
