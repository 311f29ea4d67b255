"""That one trajectory is real, and breaks the claim. It is exact for as long as fractions allow."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ..arithmetic.intervals import Array, Interval
from ..reading.archive import UnprovenError
from ..reading.formulas import Formula
from ..reading.proof import Witness
from ..semantics.dynamics import Dynamics
from ..semantics.nodes import Node
from ..semantics.scope import Scope
from ..semantics.timing import Timing
from .history import History
from .ranges import Ranges
from .steps import Stepper, Values

MOST_PARTS = 256  # times the fewest, of a flow's step


def _row(array: Array, step: int) -> Array:
    return array[min(step, len(array) - 1)]


class Replay(Stepper):
    """A batch of one piece, which is the witness. It raises as soon as that fails."""

    def __init__(self, dynamics: Dynamics, witness: Witness) -> None:
        super().__init__(dynamics, witness.accuracy, 0, 1, 0)
        self.witness, system = witness, dynamics.system
        self._ranges = {
            x: Ranges(dynamics, own) for x, own in (dynamics.choices | system.signals).items()
        }
        self.start = self._members(list(dynamics.choices), witness.start)
        scope = self.scope(self.start, {}, {})
        self.fail(~scope.holds(dynamics.start_condition), "it may not be in the initial set")
        found = self.start | self.outcome(scope, dynamics.start)
        self.reduce({x: found[x] for x in dynamics.carried})

    def fail(self, pieces: Array, what: str) -> None:
        if pieces.any():
            raise UnprovenError(f"the counterexample is not proven: at step {self.step}, {what}")

    def _members(self, variables: list[Formula], wanted: Array) -> Values:
        if len(wanted) != len(variables):
            raise UnprovenError("the counterexample does not have a value for each variable")
        pairs = zip(variables, map(Fraction, wanted), strict=True)
        return {self.dynamics.nodes[x]: self._ranges[x].member(value) for x, value in pairs}

    def _disturbances(self, wanted: Array) -> Values:
        values = self._members(list(self.dynamics.system.disturbances), wanted)
        self.check(self.scope(values, {}, {}), self.dynamics.disturbance_checks)
        return values

    def signals(self) -> Values:
        return self._members(
            list(self.dynamics.system.signals), _row(self.witness.signals, self.step)
        )

    def sample(self) -> Scope:
        scope = self.enter(self.values | self.signals() | self.clock(), {}, 0)
        self.check(scope, self.dynamics.sample_checks)
        return scope

    def follow(self, sample: Scope, until: Fraction = Fraction(1)) -> None:
        """From a sample, for a share of the step."""
        self.leave(sample, [self.dynamics.nodes[w] for w in self.dynamics.system.signals])
        self._flow(Fraction(0), until)

    def _flow(self, since: Fraction, until: Fraction) -> None:
        rows = _row(self.witness.held, self.step) if self.dynamics.is_flow else []
        for part, row in enumerate(rows):
            first = max(Fraction(part, len(rows)), since)
            last = min(Fraction(part + 1, len(rows)), until)
            if first < last:
                self.values |= self._disturbances(row)
                for _ in self.flow(first, last, {}):
                    pass  # nothing is asked of the way

    def at_instant(self, instant: Fraction, disturbances: Array) -> Scope:
        """Once it has been followed there. No solution feels the disturbances of one instant."""
        own = self._disturbances(disturbances)
        return self.scope(self.values | own | self.clock(instant), {}, {})

    def check_breaks(self, timing: Timing) -> None:
        step, last = self.witness.step, self.dynamics.claim.steps
        if timing.is_plain and step is not None:
            return self._check_unsafe(timing.atoms[0], step, self.witness.instant)
        if step is not None:  # it may be undefined once the windows have ended
            ends = step + math.ceil(self.witness.instant + timing.ahead)
            last = ends if last is None else min(last, ends)
        assert last is not None
        history = self._possible(timing, last)
        self.fail(
            history.outcome(0), "it may meet the goal" if timing.is_goal else "it may be safe"
        )
        return None

    def _possible(self, timing: Timing, last: int) -> History:
        """Where each atom may hold. A flow is read at single instants, which is enough to break
        what must hold at them all."""
        dynamics = self.dynamics
        parts = timing.parts * min(int(self.accuracy.substeps.max()), MOST_PARTS)
        history = History(timing, parts, 0, last, np.ones(1, dtype=bool), dynamics.ops.pulse)
        while True:
            sample = self.sample()
            for atom in timing.atoms:
                history.at(atom, self.step)[0] = ~sample.fails(dynamics.atoms[atom])
            if self.step == last:
                return history
            self.follow(sample, Fraction(1, history.stride))
            for place in range(1, history.stride):
                instant = Fraction(place, history.stride)
                scope = self.at_instant(instant, _row(self.witness.held, self.step)[0])
                self.check(scope, dynamics.flow_checks)
                for atom in timing.between:
                    history.at(atom, self.step)[place] = ~scope.fails(dynamics.atoms_between[atom])
                self._flow(instant, instant + Fraction(1, history.stride))
            self.arrive()

    def _check_unsafe(self, atom: Formula, step: int, instant: Fraction) -> None:
        dynamics, last = self.dynamics, self.dynamics.claim.steps
        if (last is not None and step + instant > last) or (instant and not dynamics.is_flow):
            raise UnprovenError("the counterexample fails at a time that the claim is not about")
        while self.step < step:
            self.follow(self.sample())
            self.arrive()
        scope, safe = self.sample(), dynamics.atoms[atom]
        if instant:
            self.follow(scope, instant)
            scope, safe = (
                self.at_instant(instant, self.witness.at_instant),
                dynamics.atoms_between[atom],
            )
            self.check(scope, dynamics.flow_checks)
        self.fail(~scope.fails(safe), "it may be safe")

    def choices(self) -> dict[Node, Interval]:
        """Bounds on its start and on its first signals."""
        scope = self.scope(values := self.start | self.signals(), {}, {})
        return {x: scope.bounds(x) for x in values}
