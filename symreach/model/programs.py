"""The programs of a problem: its step, and what is watched of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

from symreach.model.expressions import Expr, auxiliary
from symreach.model.parser import Parser
from symreach.model.problem import Problem
from symreach.model.runge_kutta import assumed, step_formulas
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, Condition, Junction, comparisons, fold
from symreach.program.operations import UnitStep
from symreach.program.program import Origin, Program
from symreach.program.schedule import Schedule

STEP = auxiliary("step")
Monitors = Sequence[tuple[str, Expr]]  # variables and conditions, each with what to call it


def monitors_of(symbols: Iterable[Expr]) -> Monitors:
    return [(symbol.name, symbol) for symbol in symbols]


class Monitored(NamedTuple):
    """A form for each variable, and for each comparison one that is positive where it holds."""

    forms: list[Affine]
    conditions: list[Condition]

    @staticmethod
    def read(problem: Problem, parser: Parser, monitor: Monitors) -> Monitored:
        define(problem, parser, [*(item for _, item in monitor), *problem.declared])
        forms, conditions = [], []
        for what, item in monitor:
            if item.is_condition:
                conditions.append(parser.read_condition(item, what))
                forms += [comparison.form for comparison in comparisons(conditions[-1])]
            else:
                forms.append(parser.bound[item])
        return Monitored(forms, conditions)


def outputs_of(conditions: Iterable[Condition], first: int) -> dict[Affine, int]:
    """For the comparisons of one program, which its outputs watch from the `first` on."""
    forms = (comparison.form for whole in conditions for comparison in comparisons(whole))
    return {form: output for output, form in enumerate(forms, first)}


def numbered(
    conditions: Sequence[Condition], first: int
) -> tuple[list[Condition], dict[Affine, int]]:
    """Conditions of several programs, on the outputs that watch them; and those outputs."""
    numbers = count(first)

    def on_output(comparison: Comparison) -> Comparison:
        return Comparison(Affine.variable(next(numbers)), comparison.strict)

    def joined(needs_all: bool, parts: list[Condition]) -> Junction:
        return Junction(needs_all, tuple(parts))

    found = [fold(c, on_output, partial(joined, True), partial(joined, False)) for c in conditions]
    return found, {Affine.variable(i): i for i in range(first, next(numbers))}


def parser_of(problem: Problem, symbols: Sequence[Expr]) -> Parser:
    """Its inputs are these; and last, if there is a time, the number of the step."""
    clock = [STEP] * (problem.time is not None)
    parser = Parser([*symbols, *clock], problem.fixed, problem.assumptions)
    if problem.time is not None:
        parser.bound[problem.time] = parser.bound[STEP] * problem.dt
    return parser


def loop_parser(problem: Problem, searched: bool) -> Parser:
    """Of the carried values and the signals. For a search, see `Problem.search_ranges`."""
    chosen = [s for s in problem.signals if searched and s in problem.finite]
    places = {s: auxiliary(f"the place of {s.name} in its set") for s in chosen}
    parser = parser_of(problem, [*problem.augmented, *(places.get(s, s) for s in problem.signals)])
    for signal, place in places.items():
        values, at = problem.finite[signal], parser.bound[place]
        rises = (
            (after - before, parser.builder.jump(UnitStep(), at - i))
            for i, (before, after) in enumerate(pairwise(values), 1)
        )
        parser.bound[signal] = Affine.combine(rises, values[0])
    return parser


def define(
    problem: Problem, parser: Parser, formulas: Iterable[Expr], checked: bool = False
) -> None:
    """Bind the laws and outputs that these read. A `checked` law must stay in its range."""
    needed = problem.behind(formulas, parser.bound)
    for symbol, row in problem.definitions.items():
        if symbol in needed and symbol not in parser.bound:
            kind = "the control law of" if symbol in problem.control else "the output"
            parser.bound[symbol] = parser.read(assumed(problem, symbol, row), f"{kind} {symbol}")
            if checked:
                _check_range(problem, parser, symbol)


def _check_range(problem: Problem, parser: Parser, u: Expr) -> None:
    if allowed := problem.inputs.get(u):
        parser.builder.origin = Origin(problem.control[u], u.name, f"the control law of {u}")
        parser.bound[u] = parser.builder.required_within(parser.bound[u], allowed)


def update(
    problem: Problem, parser: Parser, checked: bool = False, kept: bool = True
) -> list[Affine]:
    """The next states, then the uncertain parameters. If `kept`, assumptions must stay true."""
    for u in problem.control:
        if checked and u in parser.bound:
            _check_range(problem, parser, u)
    stages, next_states = step_formulas(problem)
    formulas = [*(stage.formula for stage in stages), *next_states.values()]
    define(problem, parser, [*problem.control, *problem.declared, *formulas], checked)
    for symbol, formula, place in stages:
        parser.bound[symbol] = parser.read(formula, place)
    rows = [
        parser.read(assumed(problem, x, row) if kept else row, f"the update of {x}")
        for x, row in next_states.items()
    ]
    return [*rows, *(parser.bound[p] for p in problem.uncertain)]


def monitored_step(
    problem: Problem, monitor: Monitors = (), *, searched: bool = True, moves: bool = True
) -> tuple[Schedule, list[Condition]]:
    """A step that also gives the watched values before it; and the conditions among those.

    In a search, a law that leaves its range is undefined.
    """
    parser = loop_parser(problem, searched)
    forms, conditions = Monitored.read(problem, parser, monitor)
    rows = [parser.bound[symbol] for symbol in problem.augmented]
    if moves:  # what leaves an assumption has left the domain, if there is one
        rows = update(problem, parser, searched, kept=problem.domain is None)
    return Schedule(parser.builder.finish([*rows, *forms])), conditions


def monitoring(
    problem: Problem, monitor: Monitors, searched: bool = True
) -> tuple[tuple[Schedule, Schedule], list[Condition]]:
    """The same, with a last step that stands still."""
    moving, conditions = monitored_step(problem, monitor, searched=searched)
    return (moving, monitored_step(problem, monitor, searched=searched, moves=False)[0]), conditions


def open_loop_parser(problem: Problem) -> Parser:
    symbols = [*problem.augmented, *problem.signals, *problem.control]
    return Parser(symbols, problem.fixed, problem.assumptions)


def open_loop(problem: Problem) -> Program:
    parser = open_loop_parser(problem)
    return parser.builder.finish(update(problem, parser, kept=False))


def law(problem: Problem) -> Program:
    """From the variables that have no law to all of them."""
    parser = Parser([*problem.augmented, *problem.signals], problem.fixed, problem.assumptions)
    define(problem, parser, problem.control)
    shown = (*problem.augmented, *problem.signals, *problem.control)
    return parser.builder.finish([parser.bound[symbol] for symbol in shown])
