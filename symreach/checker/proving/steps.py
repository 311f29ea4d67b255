"""Takes a batch of pieces from one sample to the next."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

import numpy as np

from ..arithmetic import models
from ..arithmetic.intervals import Array, Interval
from ..arithmetic.models import Model
from ..arithmetic.reduction import reduced
from ..reading.proof import Accuracy
from ..semantics.dynamics import Dynamics, Stage
from ..semantics.nodes import Node
from ..semantics.scope import Batch, Columns, Enclosure, Facts, Scope, Value
from .flow import Substep

Values = dict[Node, Value]
Cases = Mapping[Node, Interval]


class Stepper:
    """`values` has the carried variables, and within a step all that is held too.

    A piece `is_open` until it fails, or is found to hold no trajectory. After that its numbers
    mean nothing.
    """

    def __init__(
        self, dynamics: Dynamics, accuracy: Accuracy, level: int, pieces: int, d: int
    ) -> None:
        self.dynamics, self.accuracy, self.level = dynamics, accuracy, level
        self.values: Values = {}
        self.columns = Columns(d)
        self.is_open, self.has_failed = np.ones(pieces, dtype=bool), np.zeros(pieces, dtype=bool)
        self.step, self.fault = 0, ""  # the first failure, in words
        self.facts: Facts = {}  # that hold at all times
        self._held_jumps: dict[Node, Interval] = {}

    def cases(self, stage: int) -> Cases:
        """Of the pieces in this step. Stage 0 is the sample, and stage j the substep after j
        others. Stage 1 of a flow is its beginning."""
        return {}

    def close(self, pieces: Array) -> None:
        self.is_open = self.is_open & ~pieces

    def fail(self, pieces: Array, what: str) -> None:
        if (failing := pieces & self.is_open).any():
            self.fault = self.fault or f"at step {self.step}, {what}"
            self.has_failed = self.has_failed | failing
            self.close(failing)

    def scope(self, values: Values, facts: Facts, cases: Cases) -> Scope:
        batch = Batch(self.dynamics.ops, len(self.is_open), self.columns)
        return Scope(batch, values, self.facts | facts, cases)

    def enter(self, values: Values, facts: Facts, stage: int) -> Scope:
        """The scope of a stage. Each state has been proven to keep its assumption by then."""
        scope = self.scope(
            values, self.dynamics.assumed(self.dynamics.carried) | facts, self.cases(stage)
        )
        self.close(scope.enter_cases())
        return scope

    def check(self, scope: Scope, conditions: Iterable[Node]) -> None:
        for condition in conditions:
            self.fail(~scope.holds(condition), "a range or an assumption may be broken")

    def outcome(self, scope: Scope, stage: Stage) -> Values:
        self.check(scope, stage.checks)
        for node in stage.assigns.values():
            self.fail(scope.doubt(node), "a formula may be undefined")
        return {x: scope.enclosure(node) for x, node in stage.assigns.items()}

    def clock(self, ahead: Fraction = Fraction(0)) -> Values:
        return {self.dynamics.clock: self.step + ahead}

    def leave(self, sample: Scope, signals: Iterable[Node]) -> None:
        """Apply the laws and work out the updates. With Euler or RK4, take the substeps too."""
        dynamics = self.dynamics
        needed = {*dynamics.carried, *dynamics.finish.values(), *dynamics.read_between}
        held = {x: sample.enclosure(x) for x in (*dynamics.carried, *signals)}
        found = held | self.outcome(sample, dynamics.sample)
        if not dynamics.is_flow and dynamics.system.substeps == 1:
            needed -= dynamics.finish.keys()  # nothing reads the old values any more
        self.reduce({x: value for x, value in found.items() if x in needed})
        for done in range(1, count := dynamics.system.substeps):
            scope = self.enter(self.values | self.clock(Fraction(done, count)), {}, done)
            self.reduce(self.values | self.outcome(scope, dynamics.substep))
        if dynamics.is_flow:
            cases = self.enter(self.values | self.clock(), {}, 1).cases
            self._held_jumps = {jump: own for jump, own in cases.items() if dynamics.is_held(jump)}

    def flow(
        self, first: Fraction, last: Fraction, varying: Mapping[Node, Interval]
    ) -> Iterator[Substep]:
        """Between two shares of the step. Each sub-step is given once it is proven."""
        dynamics, count = self.dynamics, self.accuracy.substeps_at(self.step, self.level)
        count = -(-count * (last - first) // 1)
        for done in range(count):
            length = (last - first) / count
            start = self.scope(self.values, {}, self._held_jumps)
            time = self.step + first + done * length
            substep = Substep(dynamics, start, varying, time, length, is_careful=self.level > 0)
            self.fail(substep.failed, "no enclosure of the solution is found")
            if not self.is_open.any():
                return
            ends = substep.advance(self.accuracy.order)
            if dynamics.flow_checks:
                self.check(substep.during(Fraction(0), Fraction(1), False), dynamics.flow_checks)
            yield substep
            self.reduce(self.values | ends)

    def arrive(self) -> None:
        """At the next sample, where the updates take effect."""
        names = self.dynamics.finish
        self.values = {x: self.values[names.get(x, x)] for x in self.dynamics.carried}
        self.step += 1

    def reduce(self, values: Values) -> None:
        """Make these the only values, with few noise columns."""
        self.dynamics.ops.pulse()
        self.values = dict(values)
        wide = {x: value for x, value in values.items() if isinstance(value, Enclosure)}
        own = [models.or_bounds(model, bounds) for model, bounds in wide.values()]  # type: ignore[arg-type]
        d, width = self.columns.d, 0
        if wide:
            whole = models.vector(own)
            terms = whole.padded(models.polynomial_width(d))
            whole = reduced(Model(terms, whole.error, d), self.accuracy.noise)
            for i, (x, value) in enumerate(wide.items()):
                self.values[x] = Enclosure(whole.entry(i), value.bounds)
            width = len(whole.terms)
        self.columns = Columns(d, width)
