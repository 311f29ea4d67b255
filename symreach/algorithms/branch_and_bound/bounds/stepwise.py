"""One sweep of a map in which backward bounds narrow each kink's argument before it is relaxed.

Along a chain of saturations, each loose argument makes the next one looser.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.slopes import SlopeSearch
from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.reduction import Periodic
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import Modes, StepTape
from symreach.errors import ContradictionError
from symreach.kernel.chained import Chain
from symreach.kernel.taylor import Basis, TaylorModels, box_models, meet
from symreach.program.code import Code, Kind


def kinks_of(code: Code) -> Array:
    """The nodes that are kinks, outside all branches."""
    kinds = np.repeat(code.stages["kind"], code.stages["past_node"] - code.stages["first_node"])
    return np.flatnonzero(np.isin(kinds, [Kind.CLIP, Kind.MAGNITUDE]) & (code.nodes["active"] < 0))


class _LostError(Exception):
    """The models have no numbers left."""


class StepwiseSweep:
    """For a `step` that is defined everywhere. `known` has bounds on every output at every step."""

    def __init__(self, problem: ReachProblem, step: Map, known: Interval, rounds: int) -> None:
        self._problem, self._step, self._rounds = problem, step, rounds
        self._bounds, code = Interval(known.lo.copy(), known.hi.copy()), step.evaluator.code
        self._basis, self._chain = Basis(problem.dim, 0), Chain.of(code, problem.dim, problem.steps)
        self._kinks = kinks_of(code)
        arguments = code.arguments["row"][code.nodes["first_argument"][self._kinks]]
        self._arguments = SlopeSearch.of(code, arguments, problem.steps)
        self._outputs = SlopeSearch.of(code, code.outputs, problem.steps)

    def run(self, order: int) -> Interval:
        """As far as the budget allows; later steps keep the known bounds."""
        problem, bounds, n = self._problem, self._bounds, self._problem.dim
        start = box_models(bounds.lo[0, :n, None], bounds.hi[0, :n, None])
        reduction = Periodic(self._basis.width, order * n, absorbs=True)
        propagation = Propagation(problem.stage, start, self._basis, reduction)
        every = np.ones(problem.outputs, dtype=bool)
        with suppress(OutOfBudgetError, _LostError):
            for step, found in enumerate(propagation.run(range(problem.steps), self._inputs)):
                self._record(found.tape)
                own = Interval(*self._outputs.ranges(self._chain, step, every, self._rounds))
                at = problem.entries(step)
                own = meet(meet(own, found.outputs.bounds[:, 0]), bounds[at])
                if not (own.lo <= own.hi).all():
                    raise ContradictionError(f"after step {step}, two proven bounds cross")
                bounds.lo[at], bounds.hi[at] = own.lo, own.hi
                propagation.models = propagation.models._replace(bounds=own[:n, None])
        return bounds

    def _inputs(self, step: int, models: TaylorModels) -> StageInputs:
        models = self._problem.with_exogenous(models)
        tape = self._step.enclose(step, models, self._basis)[1]
        self._record(tape)
        is_open = tape.details.nodes["error"][self._kinks, 0] > 0
        ranges = self._arguments.ranges(self._chain, step, is_open, self._rounds)
        variables = self._chain.code.nodes["variable"][self._kinks]
        return StageInputs(models, Modes(np.zeros_like(variables), variables, *ranges))

    def _record(self, tape: StepTape) -> None:
        inputs = self._step.with_clock(tape.step, tape.inputs)
        if not (tape.status.has_numbers.all() and (inputs.magnitude <= HUGE).all()):
            raise _LostError
        self._chain.put(tape.step, tape.details, inputs)
