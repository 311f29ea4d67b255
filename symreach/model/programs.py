"""The programs of a problem: its step, and the values that are monitored."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise

from symreach.model.expressions import Expr, auxiliary
from symreach.model.monitors import MonitoredCondition, Monitors, read_monitors
from symreach.model.parser import Parser
from symreach.model.problem import Problem
from symreach.model.runge_kutta import assumed, step_formulas
from symreach.program.affine import Affine
from symreach.program.operations import UnitStep
from symreach.program.program import Origin, Program

STEP = auxiliary("step")


def monitored(
    problem: Problem, parser: Parser, monitors: Monitors, first: int = 0
) -> tuple[list[Affine], list[MonitoredCondition]]:
    """As `read_monitors`, with the laws and outputs that they read."""
    define(problem, parser, [*(item for _, item in monitors), *problem.declared])
    return read_monitors(parser, monitors, first)


def parser_of(problem: Problem, symbols: Sequence[Expr]) -> Parser:
    """Its inputs are these; and last, if there is a time, the number of the step."""
    clock = [STEP] * (problem.time is not None)
    parser = Parser([*symbols, *clock], problem.fixed, problem.assumptions)
    if problem.time is not None:
        parser.bound[problem.time] = parser.bound[STEP] * problem.dt
    return parser


def loop_parser(problem: Problem, searched: bool, unread: int = 0) -> Parser:
    """Of the augmented state, the signals, and so many more inputs that nothing reads.

    For a search, see `Problem.search_ranges`.
    """
    chosen = [s for s in problem.signals if searched and s in problem.finite]
    places = {s: auxiliary(f"the place of {s.name} in its set") for s in chosen}
    signals = [places.get(s, s) for s in problem.signals]
    others = [auxiliary(f"input {i}") for i in range(unread)]
    parser = parser_of(problem, [*problem.augmented, *signals, *others])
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


def step_program(
    problem: Problem, monitors: Monitors = (), *, searched: bool = True
) -> tuple[Program, list[MonitoredCondition]]:
    """The next augmented state, then the monitored values before the step.

    In a search, a law that leaves its range is undefined.
    """
    parser = loop_parser(problem, searched)
    forms, conditions = monitored(problem, parser, monitors, len(problem.augmented))
    # What leaves an assumption has left the domain, if there is one.
    rows = update(problem, parser, searched, kept=problem.domain is None)
    return parser.builder.finish([*rows, *forms]), conditions


def _check_without_networks(problem: Problem) -> None:
    """Parse the laws and the updates, so that a bad one fails at once.

    Their networks, which were checked as they were made, are not written out.
    """
    parser = loop_parser(problem, searched=True, unread=1)
    parser.opaque = Affine.variable(len(problem.augmented) + len(problem.signals))
    update(problem, parser, checked=True)


def checked_step(problem: Problem) -> Program | None:
    """The `step_program`, if the check needs it anyway. A network is written out only for use."""
    rows = *problem.formulas, *problem.definitions.values()
    if not (problem.is_flow or any(row.has("Network") for row in rows)):
        return step_program(problem)[0]
    _check_without_networks(problem)
    return None


def readout_program(problem: Problem, monitors: Monitors, *, searched: bool = True) -> Program:
    """The monitored values alone. It needs only the laws that they read."""
    parser = loop_parser(problem, searched)
    return parser.builder.finish(monitored(problem, parser, monitors)[0])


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
