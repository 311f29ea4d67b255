"""Whether a specification holds for all time. Falsification and proof take turns, by counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from symreach.analyses.certificate import Certificate
from symreach.analyses.scouting import Scout, Straggler
from symreach.analyses.specification import Specification
from symreach.analyses.verify import Failure, Replay
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.kernel.factors import Signals
from symreach.kernel.interval import Interval, quietly
from symreach.program.conditions import TRUE
from symreach.propagate.game import Game
from symreach.propagate.initial import InitialSet
from symreach.propagate.problem import ReachProblem
from symreach.search.excursions import Cloud
from symreach.search.options import Limits
from symreach.search.pool import WorkerPool
from symreach.search.progress import Progress
from symreach.sets.lazy import LazySet
from symreach.steps.flow import Flow

FIRST_STEPS, MOST_STEPS = 256, 2**18  # of the simulations
FIRST_FLOW_STEPS = 16  # each of which costs as much as many steps of a map
STEP_BYTES = 1024  # about what one step of a counterexample takes
FIRST_WORK = 6000  # of a proof in its first turn, in cells
GROWTH = 4  # of the steps, the work and the domain's margin, from one turn to the next
WIDEST = 16  # margin of the domain, in widths of what was seen
MOST_LISTED = 512  # combinations of whole values that get cells of their own
NEAR = 1e-3  # of a state's range: a limit that trajectories come so near is the domain's end
NARROW = 1e-6  # of its size: a state that varies less is given a range of its own size
DRIFTING = 1.5  # a range that grows by more in one turn is not worth a proof yet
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


class Outcome(NamedTuple):
    status: Literal["verified", "violated", "unknown"]
    invariant: LazySet | None = None
    failure: Failure | None = None
    reason: str = ""  # why it is unknown


@dataclass(frozen=True)
class Setting:
    """`allowed` is a box of the carried values outside which nothing is safe."""

    problem: ReachProblem
    states: int
    carried: int  # with the parameters, but without the instant at which a flow is watched
    games: Games
    allowed: Interval
    limits: Limits
    has_safe: bool  # whether one was given, however plain it is


@dataclass
class _Attempt:
    """One claim, in the first `dim` carried values. It starts anew if its domain does not fit."""

    setting: Setting
    claim: Claim
    dim: int
    straggler: Straggler | None = None
    proof: Certificate | None = None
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
        cloud, deadline = cloud.first(self.dim), self.setting.limits.deadline
        if self.proof and self.proof.is_cramped and self.margin < WIDEST:
            self.margin, self.proof = GROWTH * self.margin, None
        if not self.proof or not self._fits(self.proof, cloud):
            self.proof, self._late = self._start(cloud), cloud.late.radius
        proof, self.budget = self.proof, max(FIRST_WORK, GROWTH * self.budget)
        proof.cloud = cloud
        proof.horizon = max(proof.horizon, min(steps, self.setting.limits.options.most_horizon))
        while proof.work < self.budget and not (proof.is_proven or proof.cause or deadline.passed):
            proof.advance(pool)
            progress.show(1.0 + len(proof.waiting), proof.search.examined)

    def _fits(self, proof: Certificate, cloud: Cloud) -> bool:
        game = proof.game
        inside = (cloud.box.lo >= game.outer.lo).all() and (cloud.box.hi <= game.outer.hi).all()
        sharper = (GROWTH * cloud.late.radius < self._late) & (self._late > NEAR * game.sizes)
        return bool(inside and (proof.search.won.any() or not sharper.any()))

    def _start(self, cloud: Cloud) -> Certificate:
        setting, box, initial = self.setting, cloud.box, self.setting.problem.initial
        widths, sizes = box.hi - box.lo, np.where(box.magnitude > 0, box.magnitude, 1.0)
        widths = np.where(widths > NARROW * sizes, widths, sizes)
        lo, hi = box.lo - self.margin * widths, box.hi + self.margin * widths
        edges: list[list[float]] = [[] for _ in lo]
        if self.claim == "safe":
            allowed = setting.allowed[: self.dim]
            lo = np.where(np.abs(box.lo - allowed.lo) <= NEAR * widths, allowed.lo, lo)
            hi = np.where(np.abs(box.hi - allowed.hi) <= NEAR * widths, allowed.hi, hi)
            lo, hi = np.minimum(lo, box.lo), np.maximum(hi, box.hi)
            edges = np.column_stack([allowed.lo, allowed.hi]).tolist()
        if not self.straggler:
            for axis in range(setting.states, self.dim):
                edges[axis] += [box.lo[axis], box.hi[axis]]
        listed, room, spare = {}, MOST_LISTED, int(self.margin > 1)
        for axis in setting.problem.transition.layout.discrete:
            if axis < self.dim and (count := box.hi[axis] - box.lo[axis] + 1 + 2 * spare) <= room:
                lo[axis], hi[axis] = box.lo[axis] - spare, box.hi[axis] + spare
                listed[axis], room = lo[axis] + np.arange(count), room // int(count)
        game = setting.games(self.claim, Interval(lo, hi), listed)
        if own := self.straggler:
            held = own.signal_box[: len(game.signals)]  # any others repeat these within a step
            game = replace(game, signals=Signals(held, held), places={})
            initial = InitialSet.of_box(own.start_box, own.start_box)
        return Certificate(game, initial, cloud, edges, setting.limits)


@quietly
def forever(setting: Setting, wanted: Specification, replay: Replay) -> Outcome:
    problem, limits = setting.problem, setting.limits
    scout = Scout(problem, wanted, replay, limits)
    # Parameters that may change at each step give an invariant of the states alone, so go first.
    dims = sorted({setting.states, setting.carried})
    # A condition that holds of any state still needs the trajectories to stay defined.
    stays = wanted.safe != TRUE or (setting.has_safe and not problem.transition.layout.is_total)
    asked: dict[Claim, bool] = {"safe": stays, "goal": wanted.goal != TRUE}
    pending = {c: [_Attempt(setting, c, dim) for dim in dims] for c in asked if asked[c]}
    most = int(max(1, min(MOST_STEPS, limits.memory / STEP_BYTES)))
    first = FIRST_FLOW_STEPS if isinstance(problem.transition, Flow) else FIRST_STEPS
    steps, invariant, never = min(first, most), None, None
    span, spreading = np.full(problem.carried, np.nan), np.zeros(problem.carried, dtype=bool)
    pool = WorkerPool(limits.workers, limits.executor, limits.deadline)
    # Each part of it changes what it knows only once it has finished.
    with pool, Progress(limits.progress) as progress, suppress(OutOfBudgetError):
        while pending and not limits.deadline.passed:
            if failure := scout.turn(steps):
                return Outcome("violated", failure=failure)
            before, span = span, scout.seen.box.hi - scout.seen.box.lo
            spreading = span > DRIFTING * before
            drifting = steps < most and (steps == first or bool(spreading.any()))
            working = False
            for claim, attempts in list(pending.items()):
                hopeless = scout.escapes if claim == "safe" else not scout.all_arrive
                if hopeless or (drifting and claim == "safe"):
                    continue
                cloud = scout.seen if claim == "safe" else scout.on_the_way
                for attempt in attempts:
                    attempt.turn(cloud, 2 * scout.arrival * (claim == "goal"), pool, progress)
                    working |= not attempt.cause
                    if attempt.proof and attempt.is_proven:
                        invariant = attempt.proof.invariant or invariant
                        del pending[claim]
                        break
            if "goal" in pending and not scout.all_arrive and not drifting:
                if steps < most or not never:
                    never = _against_goal(setting, scout, never)
                if never and never.straggler:
                    never.turn(never.straggler.cloud, 0, pool, progress)
                    working |= not (never.cause or never.is_proven)
                    if never.is_proven and (failure := _shown(problem, never.straggler, replay)):
                        return Outcome("violated", failure=failure)
            if steps == most and not working:
                break
            steps = min(GROWTH * steps, most)
    if not pending:
        return Outcome("verified", invariant)
    claim = next(iter(pending))
    reason = _reason(setting, scout, claim, pending[claim][-1])
    if spreading.any() and not scout.escapes:
        reason += (
            f" The range of {problem.names[spreading.argmax()]} was still growing, and the proof "
            "needs a bounded set."
        )
    return Outcome("unknown", reason=reason)


def _against_goal(setting: Setting, scout: Scout, last: _Attempt | None) -> _Attempt | None:
    if (found := scout.straggler()) is None:
        return None
    if last and last.straggler and all(map(np.array_equal, found[:2], last.straggler[:2])):
        return replace(last, straggler=found)
    return _Attempt(setting, "never", setting.carried, found)


def _shown(problem: ReachProblem, own: Straggler, replay: Replay) -> Failure | None:
    return replay(own.start, problem.initial.error, np.tile(own.signals, (SHOWN + 1, 1)))


def _reason(setting: Setting, scout: Scout, claim: Claim, attempt: _Attempt) -> str:
    cause = "time" if setting.limits.deadline.passed else attempt.cause or "memory"
    if claim == "goal" and not scout.all_arrive:
        return (
            f"the goal is open: some trajectories have not met it in {scout.steps:,} steps, but "
            "none was proven never to. Widen the goal, or use a finite number of steps."
        )
    if claim == "goal":
        said = f"the goal is open, though each trajectory tried meets it by step {scout.arrival:,}."
    else:
        cause, (margin, step) = "escape" if scout.escapes else cause, scout.nearest
        said = f"safety is open: no trajectory was proven to fail in {scout.steps:,} steps."
        if math.isfinite(margin):
            said += f" The least margin seen was {margin:.3g}, at step {step:,}."
    if (proof := attempt.proof) and cause != "escape":
        names = setting.problem.names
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
