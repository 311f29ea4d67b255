"""Whether a specification holds for all time. Falsification and proof take turns, by counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from symreach.algorithms.falsification.ensembles import Cloud
from symreach.algorithms.falsification.replay.failure import Failure, Replay
from symreach.algorithms.invariance.forever.falsifier import Candidate, LongRunFalsifier
from symreach.algorithms.invariance.forever.invariant import InvariantSearch
from symreach.algorithms.invariance.game import Game
from symreach.algorithms.invariance.options import ForeverOptions
from symreach.algorithms.limits import Limits
from symreach.algorithms.progress import Progress
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.specification import Specification
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.kernel.factors import Signals
from symreach.sets.lazy import LazySet

STEP_BYTES = 1024  # about what one step of a counterexample takes
MOST_LISTED = 512  # combinations of whole values that get cells of their own
NEAR = 1e-3  # of a state's range: a limit that trajectories come so near is the domain's end
NARROW = 1e-6  # of its size: a state that varies less is given a range of its own size
SHOWN = 16  # steps of a trajectory that never meets the goal

Claim = Literal["safe", "goal", "never"]  # the last: that the goal is never met
# From a claim, a box, and its listed states. A longer box has the uncertain parameters as states.
Games = Callable[[Claim, Interval, dict[int, Array]], Game]

CAUSES = {
    "time": "The time limit was reached. Raise time_limit",
    "memory": "The memory limit was reached. Raise memory_limit",
    "thin": "Smaller cells do not help. Leave the condition more margin",
    "escape": "Some trajectories grow past all bounds. Leave out the states that do",
}


class ForeverDecision(NamedTuple):
    status: Literal["verified", "violated", "unknown"]
    invariant: LazySet | None = None
    failure: Failure | None = None
    reason: str = ""  # why it is unknown


@dataclass(frozen=True)
class ForeverQuestion:
    """`allowed` is a box of augmented states outside which nothing is safe."""

    specification: Specification
    states: int
    games: Games
    allowed: Interval
    limits: Limits
    options: ForeverOptions
    has_safe: bool  # whether one was given, however plain it is

    @property
    def problem(self) -> ReachProblem:
        return self.specification.posed


@dataclass
class _Attempt:
    """One claim, in the first `dim` augmented states. It starts anew if its domain does not fit."""

    question: ForeverQuestion
    claim: Claim
    dim: int
    candidate: Candidate | None = None
    proof: InvariantSearch | None = None
    margin: float = 1.0
    budget: float = 0.0
    _late: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_proven(self) -> bool:
        return bool(self.proof and self.proof.is_proven)

    @property
    def cause(self) -> str:
        return self.proof.cause if self.proof else ""

    def turn(self, cloud: Cloud, steps: int, pool: WorkerPool, progress: Progress) -> None:
        """`steps` is how long the initial set may need to be followed."""
        cloud, deadline = cloud.first(self.dim), self.question.limits.deadline
        options = self.question.options
        if self.proof and self.proof.is_cramped and self.margin < options.widest:
            self.margin, self.proof = options.growth * self.margin, None
        if not self.proof or not self._fits(self.proof, cloud):
            self.proof, self._late = self._start(cloud), cloud.late.radius
        proof, self.budget = self.proof, max(options.first_work, options.growth * self.budget)
        proof.cloud = cloud
        proof.horizon = max(proof.horizon, min(steps, options.cells.horizons.most))
        while proof.work < self.budget and not (proof.is_proven or proof.cause or deadline.passed):
            proof.advance(pool)
            progress.show(1.0 + len(proof.waiting), proof.search.examined)

    def _fits(self, proof: InvariantSearch, cloud: Cloud) -> bool:
        game, options = proof.game, self.question.options
        inside = (cloud.box.lo >= game.outer.lo).all() and (cloud.box.hi <= game.outer.hi).all()
        sharper = (options.growth * cloud.late.radius < self._late) & (
            self._late > NEAR * game.sizes
        )
        return bool(inside and (proof.search.won.any() or not sharper.any()))

    def _start(self, cloud: Cloud) -> InvariantSearch:
        question, box, initial = self.question, cloud.box, self.question.problem.initial
        widths, sizes = box.hi - box.lo, np.where(box.magnitude > 0, box.magnitude, 1.0)
        widths = np.where(widths > NARROW * sizes, widths, sizes)
        lo, hi = box.lo - self.margin * widths, box.hi + self.margin * widths
        edges: list[list[float]] = [[] for _ in lo]
        if self.claim == "safe":
            allowed = question.allowed[: self.dim]
            lo = np.where(np.abs(box.lo - allowed.lo) <= NEAR * widths, allowed.lo, lo)
            hi = np.where(np.abs(box.hi - allowed.hi) <= NEAR * widths, allowed.hi, hi)
            lo, hi = np.minimum(lo, box.lo), np.maximum(hi, box.hi)
            edges = np.column_stack([allowed.lo, allowed.hi]).tolist()
        if not self.candidate:
            for axis in range(question.states, self.dim):
                edges[axis] += [box.lo[axis], box.hi[axis]]
        listed, room, spare = {}, MOST_LISTED, int(self.margin > 1)
        for axis in question.problem.transition.layout.discrete:
            if axis < self.dim and (count := box.hi[axis] - box.lo[axis] + 1 + 2 * spare) <= room:
                lo[axis], hi[axis] = box.lo[axis] - spare, box.hi[axis] + spare
                listed[axis], room = lo[axis] + np.arange(count), room // int(count)
        game = question.games(self.claim, Interval(lo, hi), listed)
        if own := self.candidate:
            held = own.signal_box[: len(game.signals)]  # any others repeat these within a step
            game = replace(game, signals=Signals(held, held), places={})
            initial = InitialSet.of_box(own.start_box, own.start_box)
        return InvariantSearch(game, initial, cloud, edges, question.limits, question.options.cells)


@quietly
def forever(question: ForeverQuestion, replay: Replay) -> ForeverDecision:
    problem, limits, options = question.problem, question.limits, question.options
    falsifier = LongRunFalsifier(question.specification, replay, limits, options.falsifier)
    goal, safe = falsifier.goal, falsifier.safe
    # Parameters that may change at each step give an invariant of the states alone, so go first.
    dims = sorted({question.states, question.problem.dim})
    # A condition that holds of any state still needs the trajectories to stay defined.
    stays = not safe.always_holds or (question.has_safe and not problem.transition.layout.is_total)
    asked: dict[Claim, bool] = {"safe": stays, "goal": not goal.always_holds}
    pending = {c: [_Attempt(question, c, dim) for dim in dims] for c in asked if asked[c]}
    most = int(max(1, min(options.most_steps, limits.memory / STEP_BYTES)))
    first = (
        options.first_steps if problem.transition.layout.is_formula else options.first_flow_steps
    )
    steps, invariant, never = min(first, most), None, None
    span, spreading = np.full(problem.dim, np.nan), np.zeros(problem.dim, dtype=bool)
    pool = limits.pool()
    # Each part of it changes what it knows only once it has finished.
    with pool, Progress(limits.progress) as progress, suppress(OutOfBudgetError):
        while pending and not limits.deadline.passed:
            if failure := falsifier.turn(steps):
                return ForeverDecision("violated", failure=failure)
            before, span = span, falsifier.seen.box.hi - falsifier.seen.box.lo
            spreading = span > options.drifting * before
            drifting = steps < most and (steps == first or bool(spreading.any()))
            working = False
            for claim, attempts in list(pending.items()):
                hopeless = falsifier.escapes if claim == "safe" else not falsifier.all_arrive
                if hopeless or (drifting and claim == "safe"):
                    continue
                cloud = falsifier.seen if claim == "safe" else falsifier.on_the_way
                for attempt in attempts:
                    attempt.turn(cloud, 2 * falsifier.arrival * (claim == "goal"), pool, progress)
                    working |= not attempt.cause
                    if attempt.proof and attempt.is_proven:
                        invariant = attempt.proof.invariant or invariant
                        del pending[claim]
                        break
            if "goal" in pending and not falsifier.all_arrive and not drifting:
                if steps < most or not never:
                    never = _against_goal(question, falsifier, never)
                if never and never.candidate:
                    never.turn(never.candidate.cloud, 0, pool, progress)
                    working |= not (never.cause or never.is_proven)
                    if never.is_proven and (failure := _shown(problem, never.candidate, replay)):
                        return ForeverDecision("violated", failure=failure)
            if steps == most and not working:
                break
            steps = min(options.growth * steps, most)
    if not pending:
        return ForeverDecision("verified", invariant)
    claim = next(iter(pending))
    reason = _reason(question, falsifier, claim, pending[claim][-1])
    if spreading.any() and not falsifier.escapes:
        reason += (
            f" The range of {problem.state_names[spreading.argmax()]} was still growing, and "
            "the proof needs a bounded set."
        )
    return ForeverDecision("unknown", reason=reason)


def _against_goal(
    question: ForeverQuestion, falsifier: LongRunFalsifier, last: _Attempt | None
) -> _Attempt | None:
    if (found := falsifier.candidate()) is None:
        return None
    if last and last.candidate and all(map(np.array_equal, found[:2], last.candidate[:2])):
        return replace(last, candidate=found)
    return _Attempt(question, "never", question.problem.dim, found)


def _shown(problem: ReachProblem, own: Candidate, replay: Replay) -> Failure | None:
    return replay(own.start, problem.initial.error, np.tile(own.exogenous, (SHOWN + 1, 1)))


def _reason(
    question: ForeverQuestion, falsifier: LongRunFalsifier, claim: Claim, attempt: _Attempt
) -> str:
    cause = "time" if question.limits.deadline.passed else attempt.cause or "memory"
    if claim == "goal" and not falsifier.all_arrive:
        return (
            f"the goal is open: some trajectories have not met it in {falsifier.steps:,} steps, "
            "but none was proven never to. Widen the goal, or use a finite number of steps."
        )
    if claim == "goal":
        last = falsifier.arrival
        said = f"the goal is open, though each trajectory tried meets it by step {last:,}."
    else:
        cause, (margin, step) = "escape" if falsifier.escapes else cause, falsifier.nearest
        said = f"safety is open: no trajectory was proven to fail in {falsifier.steps:,} steps."
        if math.isfinite(margin):
            said += f" The least margin seen was {margin:.3g}, at step {step:,}."
    if (proof := attempt.proof) and cause != "escape":
        names = question.problem.state_names
        if claim == "safe" and not (proof.search.won.any() and proof.is_settled()):
            box, what = proof.cloud.late, "No invariant set was found around where they end up"
        elif len(proof.waiting):
            bounds = proof.waiting.models(attempt.dim).bounds
            box = Interval(bounds.lo.min(axis=1), bounds.hi.max(axis=1))
            what = "The proof does not yet cover some of the starts"
        else:
            box, what = proof.cloud.late, "The invariant set was not finished"
        sides = zip(names, box.lo, box.hi, strict=False)
        said += f" {what}, with {', '.join(f'{x} in [{a:.4g}, {b:.4g}]' for x, a, b in sides)}."
    return f"{said} {CAUSES[cause]}, or use a finite number of steps."
