"""A system as the user wrote it, checked, and the programs that are read from it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import sympy as sp

from symreach.api.signature import Signature
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.frontend.constants import constant
from symreach.frontend.formulas import formula, is_variable
from symreach.frontend.parser import Parser
from symreach.kernel.interval import Interval
from symreach.program.affine import Affine
from symreach.program.program import Origin, Program
from symreach.program.ranges import Range, read_range
from symreach.program.schedule import Schedule


def table(given: Any, what: str) -> dict[Any, Any]:
    """A mapping keyed by symbols."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a mapping keyed by symbol, not {given!r:.80}.")
    check_symbols({what: given})
    return dict(given)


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
    elif not isinstance(dynamics, sp.MatrixBase | list | tuple | np.ndarray) or states is None:
        raise ModelError(
            f"dynamics must be {{state: formula}}, or a Matrix or list with states=, "
            f"not {dynamics!r:.80}."
        )
    else:
        symbols = [states] if isinstance(states, str) or is_variable(states) else list(states)
        check_symbols({"states": symbols})
        if len(formulas := list(dynamics)) != len(symbols):
            raise ModelError(f"There are {len(formulas)} formulas for {len(symbols)} states.")
        rows = dict(zip(symbols, formulas, strict=True))
    if not rows:
        raise ModelError("A system needs at least one state.")
    return {x: formula(row, f"the update of {name_of(x)}") for x, row in rows.items()}


def boxes(ranges: Iterable[Range]) -> tuple[Interval, Interval]:
    """The floats around these ranges, and the floats within them."""
    ends = np.array([(*r.outer, *r.inner) for r in ranges]).reshape(-1, 4).T
    return Interval(ends[0], ends[1]), Interval(ends[2], ends[3])


@dataclass(frozen=True)
class Equations:
    dynamics: dict[Any, Any]
    control: dict[Any, Any]  # each law after those that it reads
    inputs: dict[Any, Range | None]
    disturbances: dict[Any, Range]
    parameters: dict[Any, Range]
    stages: tuple[tuple[Any, Any], ...]  # intermediate values that the dynamics read, in order
    finite: dict[Any, tuple[Fraction, ...]] = field(default_factory=dict)  # ranges hold their hulls
    outputs: dict[Any, Any] = field(default_factory=dict)  # each after those that it reads
    time: Any = None  # the symbol for step × dt, if any formula may read it
    dt: Fraction = Fraction(1)

    @staticmethod
    def read(
        dynamics: dict[Any, Any],
        control: Any,
        inputs: Any,
        disturbances: Any,
        parameters: Any,
        stages: Sequence[tuple[Any, Any]] = (),
    ) -> Equations:
        laws = {
            u: formula(
                law, f"the control law of {name_of(u)}", "A range for an input goes in inputs=."
            )
            for u, law in table(control, "control").items()
        }
        given = {"inputs": inputs, "disturbances": disturbances, "parameters": parameters}
        ranged, noise, constants = (
            {s: read_range(r, name_of(s)) for s, r in table(t, role).items()}
            for role, t in given.items()
        )
        for p, value in table(parameters, "parameters").items():
            if isinstance(value, sp.Expr):  # a value such as pi / 6 keeps its formula
                constants[p] = Range(*[constant(value, name_of(p))] * 2)
        all_inputs = {**ranged, **{u: None for u in laws if u not in ranged}}
        check_symbols(
            {
                "dynamics": dynamics,
                "inputs": all_inputs,
                "disturbances": noise,
                "parameters": constants,
            }
        )
        needs = {u: [v for v in laws if len(laws) > 1 and law.has(v)] for u, law in laws.items()}
        try:
            laws = {u: laws[u] for u in TopologicalSorter(needs).static_order()}
        except CycleError as cycle:
            raise ModelError(
                f"The control laws of {', '.join(map(name_of, cycle.args[1][1:]))} depend on one "
                "another in a circle."
            ) from None
        return Equations(dynamics, laws, all_inputs, noise, constants, tuple(stages))

    @cached_property
    def uncertain(self) -> dict[Any, Range]:
        return {p: span for p, span in self.parameters.items() if span.low < span.high}

    @cached_property
    def fixed(self) -> dict[Any, Fraction]:
        return {p: span.low for p, span in self.parameters.items() if p not in self.uncertain}

    @cached_property
    def signals(self) -> dict[Any, Range]:
        return {
            u: span for u, span in self.inputs.items() if span and u not in self.control
        } | self.disturbances

    @property
    def carried(self) -> list[Any]:
        return [*self.dynamics, *self.uncertain]

    @cached_property
    def signature(self) -> Signature:
        groups = (self.dynamics, self.uncertain, self.inputs, self.disturbances, self.control)
        return Signature(*(tuple(map(name_of, group)) for group in groups))

    def parser(self, with_controlled: bool = False) -> Parser:
        """Its inputs are the variables in the signature's order."""
        return Parser(
            [*self.carried, *self.signals, *(self.control if with_controlled else ())], self.fixed
        )

    def apply_laws(self, parser: Parser, checked: bool, only: Iterable[Any] | None = None) -> None:
        for u in self.control if only is None else only:
            place = f"the control law of {name_of(u)}"
            value = parser.read(self.control[u], place)
            if checked and (allowed := self.inputs[u]):
                parser.builder.origin = Origin(self.control[u], name_of(u), place)
                value = parser.builder.required_within(value, allowed)
            parser.bound[u] = value

    def update(self, parser: Parser) -> list[Affine]:
        """The next states, then the uncertain parameters."""
        for symbol, value in self.stages:
            parser.bound[symbol] = parser.read(
                value, f"the update of {symbol.name.rpartition('_')[0]}"
            )
        rows = [parser.read(row, f"the update of {name_of(x)}") for x, row in self.dynamics.items()]
        return [*rows, *(parser.bound[p] for p in self.uncertain)]

    def closed_loop(self, checked: bool) -> Schedule:
        """With `checked`, a law that leaves its input's range is undefined."""
        parser = self.parser()
        self.apply_laws(parser, checked)
        return Schedule(parser.builder.finish(self.update(parser)))

    def open_loop(self) -> Program:
        parser = self.parser(with_controlled=True)
        return parser.builder.finish(self.update(parser))

    def law(self) -> Program:
        """From the variables that have no law to all of them."""
        parser = self.parser()
        self.apply_laws(parser, checked=False)
        return parser.builder.finish(
            [parser.bound[s] for s in (*self.carried, *self.signals, *self.control)]
        )
