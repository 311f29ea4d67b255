"""The programs of a differential equation: its rates, its sample, and what is monitored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from symreach.model.expressions import Expr, auxiliary, number
from symreach.model.monitors import MonitoredCondition, Monitors
from symreach.model.parser import Parser
from symreach.model.problem import Problem
from symreach.model.programs import STEP, define, loop_parser, monitored, update
from symreach.model.runge_kutta import checked_outputs, moving_rates
from symreach.program.affine import Affine
from symreach.program.program import Origin, Program

INSTANT = auxiliary("the time since the sample")  # as a share of a step
CLOCK = auxiliary("steps")


class Roles(NamedTuple):
    """The symbols that a field reads, in the order of its inputs."""

    moving: list[Expr]
    held: list[Expr]
    disturbances: list[Expr]

    @staticmethod
    def of(problem: Problem, seen: Sequence[Expr] = (), constant: Sequence[Expr] = ()) -> Roles:
        """`seen` is what is monitored between samples. The `constant` disturbances are held."""
        moving = [*problem.rates.values(), *problem.declared]
        read = problem.behind([*moving, problem.length or number(1), *seen], problem.control)
        varying = [
            w for w in problem.disturbances if w in read and w not in constant and problem.varies(w)
        ]
        others = (*problem.augmented, *problem.signals, *problem.control)
        held = [s for s in others if s in read and s not in (*problem.rates, *varying)]
        timed = problem.time in problem.behind(moving, problem.control)
        return Roles([*problem.rates, *[CLOCK] * timed], held, varying)

    def parser(self, problem: Problem, *more: Expr) -> Parser:
        symbols = [*self.moving, *self.held, *self.disturbances, *more]
        return Parser(symbols, problem.fixed, problem.assumptions)


def rates_program(problem: Problem, roles: Roles) -> Program:
    """The change in one step's time."""
    parser = roles.parser(problem)
    parser.finds_kinks = True
    if problem.time is not None and CLOCK in roles.moving:
        parser.bound[problem.time] = parser.bound[CLOCK] * problem.dt
    length = Affine.number(problem.dt)
    if problem.length and not problem.has_dt:
        define(problem, parser, [problem.length])
        length = parser.read(problem.length, "dt")
    rates = []
    for i, (x, formula) in enumerate(moving_rates(problem).items()):
        rate = parser.read(formula, f"the rate of {x}")
        rates.append(parser.builder.multiply(length, rate))
        if x in problem.assumptions and problem.domain is None:  # which lies within them
            parser.builder.origin = Origin(x, x, "the solution")
            parser.checks.require_of_solution(i, rates[-1], problem.assumptions[x])
    for y, formula in checked_outputs(problem).items():
        parser.read(formula, f"the output {y}")
    return parser.builder.finish(rates + [Affine.number(1)] * (CLOCK in roles.moving))


def sample_program(
    problem: Problem, roles: Roles, monitors: Monitors, searched: bool = True
) -> tuple[Program, list[MonitoredCondition]]:
    """The augmented state with the updates done and the moving states not yet moved; the monitored
    values; and the field's inputs between those states and its disturbances."""
    parser = loop_parser(problem, searched)
    forms, conditions = monitored(problem, parser, monitors, len(problem.augmented))
    rows = update(problem, parser, checked=searched, kept=problem.domain is None)
    held = _bound(parser, [*roles.moving[len(problem.rates) :], *roles.held])
    return parser.builder.finish([*rows, *forms, *held]), conditions


def monitor_program(
    problem: Problem, roles: Roles, monitors: Monitors, first: int = 0
) -> tuple[Program, list[MonitoredCondition]]:
    """From the field's inputs and the instant to the values that are monitored there."""
    parser = roles.parser(problem, INSTANT, *[STEP] * (problem.time is not None))
    if problem.time is not None:
        parser.bound[problem.time] = (parser.bound[STEP] + parser.bound[INSTANT]) * problem.dt
    forms, conditions = monitored(problem, parser, monitors, first)
    return parser.builder.finish(forms), conditions


def monitored_at_sample(
    problem: Problem, roles: Roles, parser: Parser, monitors: Monitors, program: Program
) -> list[Affine]:
    """The outputs of the `monitor_program` of these monitors at instant 0, in a `loop_parser`."""
    define(problem, parser, [item for _, item in monitors])
    inputs = [*roles.moving, *roles.held, *roles.disturbances, INSTANT, STEP]
    return parser.builder.graft(program, _bound(parser, inputs)[: len(program.inputs)])


def _bound(parser: Parser, symbols: Sequence[Expr]) -> list[Affine]:
    """The clock counts the steps. What the parser has had no need of is 0."""
    return [parser.bound.get(STEP if s is CLOCK else s, Affine.number(0)) for s in symbols]
