"""Reads the arguments of `System` into a `Problem`, and the conditions that come later."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.common.labels import entries_of, in_order
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.model.angles import unwrapped
from symreach.model.assumptions import Assumption
from symreach.model.expressions import Expr, as_tree, substituted, variable
from symreach.model.formulas import VECTORS, by_entry, entries, is_variable
from symreach.model.parser import Parser
from symreach.model.problem import Problem
from symreach.model.reader import Reader, constant, spelling
from symreach.model.time import STORED, in_decimals, with_typed_times
from symreach.program.ranges import Range, hull_of, read_choices, read_values
from symreach.sets.arguments import whole_number

METHODS = ("euler", "rk4", "exact")
MOST_SUBSTEPS = 1000
ROLES = ("rhs", "dynamics", "updates", "control", "outputs", "inputs", "disturbances", "parameters")


def table(given: Any, what: str) -> dict[Any, Any]:
    """Labelled input whose labels are symbols."""
    if given is None:
        return {}
    if (pairs := entries_of(given)) is None:
        raise ModelError(f"{what} must be a mapping keyed by symbol, not {given!r:.80}.")
    check_symbols({what: (key for key, _ in pairs if not isinstance(key, VECTORS))})
    rows = by_entry(dict(pairs), what)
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
    if isinstance(dynamics, Mapping) or (states is None and entries_of(dynamics) is not None):
        if states is not None:
            raise ModelError(
                "states= is for dynamics given as a Matrix or a list; a mapping names its own."
            )
        rows = table(dynamics, "dynamics")
    elif states is None or not (isinstance(dynamics, VECTORS) or entries_of(dynamics)):
        raise ModelError(
            f"dynamics must be {{state: formula}}, or a Matrix or list with states=, "
            f"not {dynamics!r:.80}."
        )
    else:
        single = isinstance(states, str) or not isinstance(states, Iterable)
        symbols = entries(states) if single or isinstance(states, VECTORS) else list(states)
        check_symbols({"states": symbols})
        ordered = in_order(dynamics, list(map(name_of, symbols)), "dynamics")
        if len(formulas := entries(ordered)) != len(symbols):
            raise ModelError(f"There are {len(formulas)} formulas for {len(symbols)} states.")
        rows = dict(zip(symbols, formulas, strict=True))
    if not rows:
        raise ModelError("A system needs at least one state.")
    return rows


@dataclass(frozen=True)
class Source:
    """What the user wrote: to read later conditions in the same symbols, and to be shown."""

    reader: Reader
    tables: dict[str, dict[Any, Any]]  # for each of `ROLES`
    of_time: dict[Expr, Expr]  # each variable that is a constant or a function of the time alone
    time: Expr | None

    def condition(self, given: Any, what: str, settled: bool = True) -> Expr:
        return self.typed(self.reader.condition(given, what, settled))

    def typed(self, formula: Expr) -> Expr:
        return formula if self.time is None else with_typed_times(formula, self.time, self.of_time)


def read_system(
    given: Mapping[str, Any], time: Any, dt: Any, method: str = "map", substeps: Any = 1
) -> tuple[Problem, Source]:
    """`given` has a table for some of `ROLES`, and may have a list of "angles"."""
    tables = {role: table(given.get(role), role) for role in ROLES}
    declared = {role: list(rows) for role, rows in tables.items() if role != "control"}
    declared["inputs"] += [u for u in tables["control"] if u not in tables["inputs"]]
    check_symbols(declared := declared | {"time": [time] * (time is not None)})
    symbols = [symbol for own in declared.values() for symbol in own]
    reader = Reader(symbols)

    def formulas(role: str, place: str, hint: str = "") -> dict[Expr, Expr]:
        rows = {variable(name_of(symbol)): row for symbol, row in tables[role].items()}
        return {s: reader.read(row, f"{place} {s}", hint) for s, row in rows.items()}

    finite: dict[Expr, tuple[Fraction, ...]] = {}
    ranged, noise, parameters = (read_ranges(tables[role], finite) for role in ROLES[-3:])
    laws = formulas("control", "the control law of", "A range for an input goes in inputs=.")
    if limited := [u for u in laws if u in finite]:
        raise ModelError(
            f"{limited[0]} has both a law and a set of values. Give it a range, or none."
        )
    problem = Problem(
        formulas("rhs", "the update of"),
        formulas("dynamics", "the update of") | formulas("updates", "the update of"),
        method,
        _substeps(method, substeps) if tables["rhs"] else 1,
        reader.read(dt, "dt") if tables["rhs"] else None,
        laws,
        formulas("outputs", "the output"),
        {**ranged, **{u: None for u in laws if u not in ranged}},
        noise,
        parameters,
        finite,
        {variable(own.name): own for own in map(Assumption.of, symbols) if own},
        None if time is None else variable(name_of(time)),
    )
    source = Source(reader, tables, _functions_of_time(problem, tables["parameters"]), problem.time)
    problem = _with_dt(problem, None if dt is None else reader.read(dt, "dt"), source)
    problem = _with_typed_times(problem, source)
    if angles := _angles(given.get("angles"), problem, reader):
        problem = unwrapped(problem, angles)
    return _checked(problem), source


def _angles(given: Any, problem: Problem, reader: Reader) -> list[Expr]:
    symbols = [] if given is None else list(given) if isinstance(given, Set) else entries(given)
    check_symbols({"angles": symbols})
    for symbol in symbols:
        if (h := reader.variable(symbol)) not in problem.states:
            raise ModelError(f"{symbol} is in angles, but is no state.")
        if own := problem.assumptions.get(h):
            raise ModelError(f"{h} is an angle, and was declared {own}. Declare it only real.")
    return [h for h in problem.states if h.name in map(name_of, symbols)]


def read_ranges(given: dict[Any, Any], finite: dict[Expr, Any]) -> dict[Expr, Range]:
    """A set of several values goes into `finite`, and gives its hull."""
    ranges = {}
    for symbol, value in given.items():
        own, choices = variable(name_of(symbol)), read_choices(value, name_of(symbol), constant)
        ranges[own] = hull_of(choices)
        if len(choices) > 1:
            finite[own] = tuple(choice.low for choice in choices)
    return ranges


def _substeps(method: str, substeps: Any) -> int:
    if method not in METHODS:
        *others, last = map(repr, METHODS)
        raise ModelError(f"method must be {', '.join(others)} or {last}, not {method!r}.")
    if (count := whole_number(substeps, "substeps", 1)) > MOST_SUBSTEPS:
        raise ModelError(f"substeps is {count:,}, and the limit is {MOST_SUBSTEPS:,}.")
    if method == "exact" and count > 1:
        raise ModelError('method="exact" picks its own sub-steps. Leave substeps out.')
    return count


def _functions_of_time(problem: Problem, parameters: dict[Any, Any]) -> dict[Expr, Expr]:
    known = {}
    for symbol, given in parameters.items():
        if (p := variable(name_of(symbol))) in problem.fixed:
            is_listed = read_values(given, p.name) or np.ndim(given) or isinstance(given, Range)
            known[p] = spelling(next(iter(given)) if is_listed else given, p.name)
    for symbol, formula in problem.definitions.items():
        read = (written := substituted(formula, known)).variables
        is_held = symbol in problem.control and bool(problem.rates)
        is_schedule = written.has(*STORED, "Piecewise", "Entry")  # its values are no times
        if read <= {problem.time} and not (read and is_held) and not is_schedule:
            known[symbol] = written
    return known


def _with_dt(problem: Problem, dt: Expr | None, source: Source) -> Problem:
    is_timed = problem.time is not None
    if dt is None:
        return replace(problem, has_dt=is_timed, timed=is_timed)
    length = in_decimals(substituted(dt, source.of_time))
    if length.variables or (length.has("Refused") and not problem.rates):
        if is_timed or not problem.rates:
            raise ModelError(
                f"{'With time=, dt' if is_timed else 'dt'} must be a number, not {dt}."
            )
        return problem
    if (number := Parser([]).read(length, "dt").constant) <= 0:
        raise ModelError(f"dt must be positive, not {dt}.")
    problem = replace(problem, length=as_tree(number)) if problem.rates else problem
    return replace(problem, dt=number, has_dt=True, timed=is_timed or not problem.rates)


def _with_typed_times(problem: Problem, source: Source) -> Problem:
    laws = {u: law for u, law in problem.definitions.items() if u in problem.control}
    rates, updates, control, outputs = (
        {symbol: source.typed(row) for symbol, row in rows.items()}
        for rows in (problem.rates, problem.updates, laws, problem.outputs)
    )
    return replace(problem, rates=rates, updates=updates, control=control, outputs=outputs)


def _checked(problem: Problem) -> Problem:
    if problem.is_flow and problem.length:
        varying = {*problem.rates, *problem.disturbances}
        if names := sorted(map(str, problem.behind([problem.length], problem.control) & varying)):
            raise ModelError(
                f'With method="exact", dt cannot read {names[0]}, which changes within a step. To '
                f"take its value at the sample, let dt be a symbol with the law {problem.length} "
                "in control=."
            )
    ranges = {symbol: problem.choices(symbol) for symbol in (*problem.signals, *problem.parameters)}
    if problem.time is not None:
        ranges[problem.time] = [Range(k * problem.dt, k * problem.dt) for k in range(2)]
        if problem.rates and (problem.method != "euler" or problem.substeps > 1):
            ranges[problem.time] = [Range(Fraction(0), problem.dt)]
    return within_assumptions(problem, ranges, "its range")


def within_assumptions(
    problem: Problem, ranges: Mapping[Expr, Sequence[Range]], what: str
) -> Problem:
    """DomainError if a range breaks its variable's assumption. If one only touches the limit, that
    is allowed for it and for those that it may hand the value to."""
    given = problem.assumptions
    touched = {
        s for s, own in ranges.items() if s in given and given[s].over(own, what) != given[s]
    }
    rows = problem.definitions  # every time starts at 0, which is no reason to relax the states
    if touched - {problem.time}:
        rows = rows | problem.rates | problem.updates
    while more := {s for s, row in rows.items() if row.variables & touched} - touched:
        touched |= more
    closed = {s: own.closed for s, own in given.items() if s in touched}
    return replace(problem, assumptions=given | closed) if closed else problem
