"""One claim as nodes: its start, a sample, and the way from one sample to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

from ..arithmetic.spans import NONNEGATIVE, POSITIVE, UNLIMITED, Span
from ..reading.claim import Assumption, Choices, Claim, Range
from ..reading.formulas import Formula
from .nodes import Form, Node, of
from .operations import Operations
from .timing import Timing
from .translation import Jumps, Translation

Bound = dict[Formula, Form]
Assignment = dict[Node, Node]  # for each variable, the node that gives its value
# For each slope: how far along the one before it is taken, and its weight in the step.
TABLEAUX = {
    "euler": [(Fraction(0), Fraction(1))],
    "rk4": [(Fraction(a, 2), Fraction(b, 6)) for a, b in ((0, 1), (1, 2), (1, 2), (2, 1))],
}


class Stage(NamedTuple):
    """It is defined where the `checks` hold and each node that is assigned is defined."""

    checks: list[Node]
    assigns: Assignment


class Dynamics:
    """The `clock` counts steps, and so do rates: they are multiplied by the length of a step.

    | Of | Conditions | Stages and values |
    |---|---|---|
    | The start | `start_condition` | `start` |
    | A sample | `atoms`, `safe`, `sample_checks` | `sample`, and `finish` for the updates |
    | Euler or RK4 | | `substep`, for each after the first |
    | A flow | `atoms_between`, `safe_between`, `flow_checks` | `rates`, of `varying` too |

    The atoms are the conditions on one moment, of all requirements. `safe` joins those that are
    the whole of a requirement at every step. `varying` disturbances change at any instant.
    """

    def __init__(self, claim: Claim, pulse: Callable[[], None] = lambda: None) -> None:
        self.claim, self.system, self.ops = claim, claim.system, Operations(pulse)
        system, ops = self.system, self.ops
        self.jumps: Jumps = {}
        self.nodes: dict[Formula, Node] = {}
        for x in (*system.variables, *claim.start.ranges):
            self.nodes[x] = ops.node("variable", data=x.data)
        self.clock, self._length = (
            ops.node("variable", data=(name,)) for name in ("clock", "length")
        )
        self.constants = Translation(ops, self.jumps, {}, {})
        self._fixed = {
            p: self.constants.value(own[0].low)
            for p, own in system.parameters.items()
            if own[0].low and own == [Range(own[0].low, own[0].low, False, False)]
        }
        uncertain = {p: own for p, own in system.parameters.items() if p not in self._fixed}

        self.choices: Choices = claim.start.ranges | uncertain  # what a trajectory starts from
        self.carried = [self.nodes[x] for x in (*system.states, *uncertain)]  # from step to step
        self.moving = [self.nodes[x] for x in system.rates]
        self.is_flow = system.method == "exact"
        self._plain = self._fixed | self._own((*system.states, *uncertain, *system.signals))
        self._start()
        self.timings = [
            Timing(own, system, self.constants.value(system.dt)) for own in claim.requirements
        ]
        self._sample()
        self._between()
        sampled = [*self.atoms.values(), *self.sample_checks, *self.sample.checks]
        sampled += self.sample.assigns.values()
        self.read_at_sample = behind(sampled)
        self.reads_time = self.clock in self.read_at_sample | self.read_between

    def _own(self, variables: Iterable[Formula]) -> Bound:
        return {x: of(self.nodes[x]) for x in variables}

    def _at(self, bound: Bound, ahead: Fraction = Fraction(0)) -> Translation:
        """So many steps after the clock. Laws that are not bound are worked out, as outputs are."""
        system = self.system
        if system.time:
            time = self.ops.product(of(self.clock) + ahead, self.constants.value(system.dt))
            bound = bound | {system.time: time}
        return Translation(self.ops, self.jumps, bound, system.control | system.outputs)

    def _kept(self, values: Bound) -> list[Node]:
        """That each of these keeps its variable's assumption."""
        assumptions = self.system.assumptions
        return [self.constants.keeps(values[x], assumptions[x]) for x in values if x in assumptions]

    def _declared(self, at: Translation, variables: Iterable[Formula | None]) -> list[Node]:
        return self._kept({x: at.value(x) for x in variables if x and x in self.system.assumptions})

    def _assigning(self, values: Bound) -> Assignment:
        return {self.nodes[x]: self.ops.sum(value) for x, value in values.items()}

    def _start(self) -> None:
        start = self.claim.start
        at = Translation(self.ops, self.jumps, self._own(start.ranges), {})
        self.start_condition = at.condition(start.condition)
        states = {x: at.value(row) for x, row in start.states.items()}
        parameters = {p: self._plain[p] for p in self.system.parameters}
        self.start = Stage(self._kept(states | parameters), self._assigning(states))
        self.start_size = len(behind([self.start_condition, *self.start.assigns.values()]))

    def _sample(self) -> None:
        """`sample` gives what is held over the step, and with Euler or RK4 takes the first substep.
        `finish` puts the updates into effect."""
        system, ops, at = self.system, self.ops, self._at(self._plain)
        self.atoms = {atom: at.condition(atom) for own in self.timings for atom in own.atoms}
        self.safe = self._all_safe(self.atoms)
        named = (*system.signals, *system.control, *system.outputs, system.time)
        self.sample_checks = self._declared(at, named)  # at the last sample too
        others = [own for own in self.timings if own.is_goal or not own.is_plain]
        self.sample_checks += self._defined(self.atoms[x] for own in others for x in own.atoms)
        self.disturbance_checks = self._declared(at, system.disturbances)

        laws = {u: at.value(u) for u in system.control}
        updates = {x: at.value(row) for x, row in system.updates.items()}
        checks = [
            self.constants.within(laws[u], own)
            for u, own in system.inputs.items()
            if own and u in laws
        ]
        checks += self._kept(updates)
        self.finish = {self.nodes[x]: ops.node("variable", data=("next", x.data)) for x in updates}
        assigns = self._assigning(laws)
        assigns |= {self.finish[self.nodes[x]]: ops.sum(row) for x, row in updates.items()}
        if system.length:
            length = at.value(system.length)
            assigns[self._length] = ops.sum(length)
            self._held_length = of(self._length) if length.terms else length
            if not self.is_flow:
                first = self._substep(self._plain | laws, length)
                checks, assigns = checks + first.checks, assigns | first.assigns
        self.sample = Stage(checks, assigns)

    def _all_safe(self, atoms: dict[Formula, Node]) -> Node:
        own = [atoms[x.atoms[0]] for x in self.timings if x.is_plain and not x.is_goal]
        return own[0] if len(own) == 1 else self.ops.every(own)

    def _defined(self, conditions: Iterable[Node]) -> list[Node]:
        """That each is defined, whether it holds or not."""
        return [self.ops.is_defined(of(own)) for own in conditions if own.is_partial]

    def _between(self) -> None:
        """The later substeps of Euler or RK4; or a flow's rates, and its checks at all times."""
        system, bound = self.system, self._plain | self._own(self.system.control)
        later: list[Node] = []
        if system.substeps > 1:
            self.substep = self._substep(bound, self._held_length)
            later = [*self.substep.checks, *self.substep.assigns.values()]
        if self.is_flow:
            at = self._at(bound)
            rates = {
                x: self.ops.product(self._held_length, at.value(f)) for x, f in system.rates.items()
            }
            self.rates = self._assigning(rates)
            self.flow_checks = self._declared(at, (*system.rates, *system.outputs, system.time))
            self.atoms_between = {x: at.condition(x) for own in self.timings for x in own.between}
            self.safe_between = self._all_safe(self.atoms_between)
            read = (x for own in self.timings if not own.is_plain for x in own.between)
            self.flow_checks += self._defined(self.atoms_between[x] for x in read)
            later = [*self.rates.values(), *self.flow_checks, *self.atoms_between.values()]
        self.read_between = {node for node in behind(later) if node.kind == "variable"}
        self.size = len(behind([*later, *self.sample.assigns.values(), *self.atoms.values()]))
        disturbances = [self.nodes[w] for w in system.disturbances if self.is_flow]
        self.varying = [w for w in disturbances if w in self.read_between]  # at any instant
        if self.is_flow:
            self.read_between |= set(self.moving)

    def is_held(self, node: Node) -> bool:
        """Whether it keeps its value at a sample all through the flow that follows."""
        changing = (*self.moving, *self.varying, self.clock)
        return not any(self.ops.reads(node, x) for x in changing)

    def _substep(self, bound: Bound, length: Form) -> Stage:
        system, ops = self.system, self.ops
        share, checks = Fraction(1, system.substeps), []

        def moved(terms: list[tuple[Fraction, Bound]]) -> Bound:
            point = {}
            for x in system.rates:
                slope = Form.total(slopes[x] * weight for weight, slopes in terms)
                point[x] = ops.bounded(bound[x] + ops.product(length * share, slope))
            checks.extend(self._kept(point))
            return point

        taken: list[tuple[Fraction, Bound]] = []
        for ahead, weight in TABLEAUX[system.method]:
            point = moved([(ahead, taken[-1][1])]) if taken else {}
            at = self._at(bound | point, ahead * share)
            checks.extend(self._declared(at, (*system.outputs, system.time)))
            taken.append((weight, {x: at.value(rate) for x, rate in system.rates.items()}))
        return Stage(checks, self._assigning(moved(taken)))

    def assumed(self, variables: Iterable[Node]) -> dict[Node, Span]:
        """What their assumptions say of some variables, which must have been checked."""
        wanted = set(variables)
        found = ((self.nodes[x], own) for x, own in self.system.assumptions.items())
        return {node: _span(own) for node, own in found if node in wanted}

    def ends(self, span: Range) -> list[Node | None]:
        ends = span.low, span.high
        return [self.ops.sum(self.constants.value(end)) if end else None for end in ends]


def _span(assumption: Assumption) -> Span:
    limit = NONNEGATIVE if 0 in assumption.signs else POSITIVE
    return Span(*(UNLIMITED if way in assumption.signs else limit for way in (-1, 1)))


def behind(nodes: Iterable[Node]) -> set[Node]:
    """These, their arguments, and so on."""
    found, pending = set[Node](), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend(node.args)
    return found
