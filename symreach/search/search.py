"""The loop: split the regions whose bounds are open, examine the parts, and go on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.kernel.interval import Interval, quietly
from symreach.propagate.merging import Atlas, PlaneSweep
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import Regions
from symreach.search.examine import Task, examine
from symreach.search.goals import Goal
from symreach.search.pool import WorkerPool
from symreach.search.progress import Progress
from symreach.search.trajectories import undefined

FREE_ENTRIES = 24_000  # in one step's table: up to here a sweep costs what NumPy's calls cost
TASK_ENTRIES = 250_000
RECORD_ENTRIES = 10_000_000  # that one task may keep of all its steps
ROUND_TASKS = 8
SHAPE_ROUNDS = 12  # worth of free regions that may go to the shape alone
DOUBT_REGIONS = 20_000  # that may go to doubts about a domain's closed edge
# With signals, a round has stalled if it leaves more than this of the worst gap; by whether there
# is the plane to turn to.
STALL = {False: 0.6, True: 0.25}
HOPELESS = 1e4  # a fall from a pressure above this is no progress to count on
PATIENCE = 12  # rounds' worth of free regions, after which splitting counts as stalled anyway
# Tried in turn once splitting has stalled; a number is the side of a grid in the plane.
REMEDIES: tuple[int | str, ...] = (16, 28, "focus", "split", 48, 84, 144)
MOST_GENERATORS = 160

AnyGoal = TypeVar("AnyGoal", bound=Goal)


@dataclass(frozen=True)
class Limits:
    deadline: Deadline
    memory: float  # bytes
    workers: int | None
    executor: Any
    progress: bool | None
    seed: int


def sizes_for(course: ReachProblem, order: int) -> tuple[int, int]:
    """How many regions a sweep carries for free, and how many one task should take."""
    schedule, basis = course.schedules[-1], course.basis
    nodes = schedule.size - schedule.inputs
    table = (
        schedule.size
        * (basis.width + (order + 1) * course.carried + nodes // 2)
        / (len(schedule.groups) + 1)
    )
    record = (course.steps + 1) * (
        nodes * (24 + 2 * basis.factors) + course.outputs * (5 * basis.width + 20)
    )
    most = max(1, int(min(TASK_ENTRIES / table, RECORD_ENTRIES / record)))
    return min(most, max(2, int(FREE_ENTRIES / table))), most


class Search(Generic[AnyGoal]):
    """Its regions, open and closed, hold every trajectory at all times.

    When splitting stalls it turns to methods that bound all regions at once: ever finer sweeps in
    the plane, then focusing. Every choice goes by counts, never by the clock.
    """

    def __init__(self, course: ReachProblem, goal: AnyGoal, limits: Limits) -> None:
        self.course, self.goal, self.limits = course, goal, limits
        self.open, self.closed = Regions.roots_of(course), list[Regions]()
        self.atlas: Atlas | None = None  # the finest that has polygons for every step
        self.stopped_by: str | None = None  # "time", "memory", "resolution" or "rounding"
        self.examined = self._rounds = self._closed_bytes = 0
        self._lower, self._upper = self.open.upper[..., 0], self.open.lower[..., 0]  # of the closed
        self._proven = Interval(self._upper, self._lower)  # for all regions at once
        self._set_order(12 if len(course.varying) else 4)
        self._shape_budget, self._doubt_budget = SHAPE_ROUNDS * self._free, DOUBT_REGIONS
        self._remedies: list[int | str] = list(REMEDIES) if course.carried <= 2 else ["focus"]
        self._stalled = self._focusing = False
        self._worst = self._last_region = np.inf

    def _set_order(self, order: int) -> None:
        self.order = order
        self._free, self._most = sizes_for(self.course, order)

    @property
    def regions(self) -> Regions:
        return Regions.join([self.open, *self.closed]).within(self._proven)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower = np.minimum(self.open.lower.min(axis=2, initial=np.inf), self._lower)
        upper = np.maximum(self.open.upper.max(axis=2, initial=-np.inf), self._upper)
        return np.maximum(lower, self._proven.lo), np.minimum(upper, self._proven.hi)

    @quietly
    def run(self) -> None:
        """Until the goal is met or decided, or a limit is reached. It can be called again."""
        limits = self.limits
        crew = WorkerPool(limits.workers, limits.executor, Deadline(limits.deadline.remaining))
        with crew, Progress(limits.progress) as progress:
            if not self.examined:  # whatever the time limit, so that there is something to return
                first = [
                    examine(task, limits.deadline, must_finish=True)
                    for task in self._tasks(self.open)
                ]
                self.open = Regions.join([self._learn(result) for result in first if result])
            while not self.goal.is_decided and len(pressure := self._retire()):
                progress.show(pressure.max(), self.examined)
                if (
                    limits.deadline.passed
                    or self.open.nbytes + self._closed_bytes > limits.memory / 3
                ):
                    self.stopped_by = "time" if limits.deadline.passed else "memory"
                    break
                if self.examined > self._last_region:
                    self.stopped_by = "rounding"
                    break
                self._advance(crew, pressure)

    def distrust_floats(self) -> None:
        """Open all regions again; from now on a trajectory counts only once it is enclosed.

        That costs more and may never help, so it gets only a share of the work.
        """
        self.open, self.closed, self._closed_bytes = self.regions, [], 0
        self._lower, self._upper = (np.full_like(self._lower, end) for end in (np.inf, -np.inf))
        self._last_region = 2 * self.examined + PATIENCE * self._free

    def check_consistency(self, deadline: Deadline) -> None:
        """That each simulated value past a bound is only rounded past it."""
        bounds, seen = self.bounds, self.goal.attained
        proven = seen.proven(self.course, deadline, seen.beyond(*bounds))
        proven.check_within(*bounds, self.course.first_step)

    def _advance(self, crew: WorkerPool, pressure: Array) -> None:
        worst, before = pressure[~self._extras].max(initial=0.0), self._worst
        self._worst, planar = worst, self.course.carried <= 2
        slow = (
            len(self.course.varying)
            and self._rounds > 1
            and not worst < STALL[planar] * min(before, HOPELESS)
            and (planar or worst < HOPELESS)  # focusing needs bounds that are already near
        )
        self._stalled |= bool(slow or self.examined > PATIENCE * self._free)
        remedy = self._remedies.pop(0) if self._stalled and worst and self._remedies else "split"
        if remedy == "split":
            self._split(crew, pressure)
        elif isinstance(remedy, int):
            self._sweep_plane(crew, remedy, worst)
        else:
            self._focusing = True
            self._set_order(
                max(self.order, min(4 * self.order, MOST_GENERATORS // self.course.carried))
            )
            self._examine_roots(crew, 512)

    def _sweep_plane(self, crew: WorkerPool, cells: int, worst: float) -> None:
        atlas = PlaneSweep(self.course, Interval(*self.bounds), cells).run(self.limits.deadline)
        self._prove(atlas.lower, atlas.upper)
        if len(atlas.shapes) > self.course.steps:
            self.atlas, self._shape_budget = atlas, 0
        left = self._retire()[~self._extras].max(initial=0.0)
        if not left < 0.85 * worst and cells != REMEDIES[0]:  # the gap is not the grid's fault
            self._remedies = [remedy for remedy in self._remedies if isinstance(remedy, str)]
        if left:
            self._examine_roots(crew, 32 * cells)

    def _examine_roots(self, crew: WorkerPool, samples: int) -> None:
        """All trajectories afresh, under the bounds known by now."""
        roots = Regions.roots_of(self.course).within(Interval(*self.bounds))
        results = list(
            crew.run([replace(task, samples=samples, breed=True) for task in self._tasks(roots)])
        )
        examined = [self._learn(result) for result in results if result]
        if len(examined) == len(results):
            roots = Regions.join(examined)
            self._prove(roots.lower.min(axis=2), roots.upper.max(axis=2))

    def _prove(self, lower: Array, upper: Array) -> None:
        self._proven = Interval(
            np.maximum(self._proven.lo, lower), np.minimum(self._proven.hi, upper)
        )
        self.open = self.open.within(self._proven)

    def _tasks(self, regions: Regions) -> list[Task]:
        self._rounds, self.examined = self._rounds + 1, self.examined + len(regions)
        count = -(-len(regions) // self._most)
        if len(regions) > 4 * self._free:
            count += count % 2  # so that two workers are both busy
        signals, rounds = len(self.course.varying) > 0, self._rounds
        samples = 256 if rounds == 1 else 64 if signals else 0
        climbs = (
            5
            if signals or self._stalled
            else 4 * (rounds % 4 == 0 and self.course.start.factors > 2)
        )
        focus = min(self._most, 4 * self._free) * self._focusing
        return [
            Task(
                self.course,
                regions[part],
                self.goal,
                self.order,
                (self.limits.seed, rounds, i),
                samples,
                climbs,
                focus,
                validate=math.isfinite(self._last_region),
            )
            for i, part in enumerate(np.array_split(np.arange(len(regions)), count))
        ]

    def _learn(self, result: tuple[Regions, Goal]) -> Regions:
        self.goal = self.goal.joined(result[1])
        return result[0]

    def _retire(self) -> Array:
        """Close the regions that need no more; return the pressure on the others."""
        self.goal, regions = self.goal.under(*self.bounds), self.open
        pressure = self.goal.pressure(regions.lower, regions.upper).max(axis=0)
        loose, doubtful, can_split = pressure > 1, regions.doubt[0] >= 0, regions.can_split
        self._refuse_poles(~can_split & doubtful & np.isinf(pressure))
        if (loose & ~can_split).any():
            self.stopped_by = "resolution"
        wanted = np.maximum(
            regions.shape * (self._shape_budget > 0), 2.0 * doubtful * (self._doubt_budget > 0)
        )
        pressure = np.where(loose, pressure, np.where(wanted > 1, 2 - 1 / wanted, 0.0))
        self._extras = ~loose[stay := (pressure > 1) & can_split]
        if not stay.all():
            done, self.open = regions[~stay], regions[stay]
            self.closed.append(done)
            self._closed_bytes += done.nbytes
            self._lower, self._upper = (
                np.minimum(self._lower, done.lower.min(axis=2)),
                np.maximum(self._upper, done.upper.max(axis=2)),
            )
        return pressure[stay]

    def _refuse_poles(self, specks: Array) -> None:
        """A region as small as floats allow that is still unbounded has a pole within rounding."""
        if specks.any() and self.course.tracks_signals:
            speck, course = self.open[specks][:1], self.course
            step, variable = speck.doubt[:, 0].tolist()
            schedule = course.schedule(step)
            if schedule.program.node(variable).operation.is_partial:
                states = 0.5 * (speck.lower + speck.upper)[step, : course.carried]
                inputs = np.vstack(
                    [states, course.signal_values(speck.low[course.signal_slice(step)])]
                )[:, 0]
                raise undefined(
                    schedule,
                    variable,
                    step + course.first_step,
                    inputs,
                    "comes within rounding of breaking that",
                )

    def _split(self, crew: WorkerPool, pressure: Array) -> None:
        chosen = np.argsort(-pressure, kind="stable")[: max(1, ROUND_TASKS * self._most // 2)]
        chosen = np.sort(chosen)
        parents, extras = self.open[chosen], self._extras[chosen]
        # With signals each region costs a polish for every bound, so a sweep is never free.
        free = self._free / (8 if len(self.course.varying) else 1)
        room = int(np.log2(max(2.0, free / len(chosen))))
        excess = np.where(extras, np.maximum(parents.shape, 2.0), pressure[chosen])
        wanted = np.ceil(np.log2(np.minimum(2 * excess, 1e6)) * 0.5 * min(len(parents.scores), 3))
        children, parent = parents.split(np.clip(wanted, 1, max(room, 1)).astype(int))
        self._shape_budget -= int((extras[parent] & (children.doubt[0] < 0)).sum())
        self._doubt_budget -= int((extras[parent] & (children.doubt[0] >= 0)).sum())
        tasks = self._tasks(children)
        # A child that was not examined keeps its parent's bounds, which hold for it too.
        parts = [
            self._learn(result) if result else task.regions
            for task, result in zip(tasks, crew.run(tasks), strict=True)
        ]
        self.open = Regions.join(
            [self.open[np.setdiff1d(np.arange(len(self.open)), chosen)], *parts]
        )
