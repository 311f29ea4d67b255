"""Branch and bound: close the regions that need no more, and apply a method to the others.

It splits regions until that stalls. Then it takes `Options.jump_methods` if jumps keep the bounds
open, then `Options.methods` in turn, and splits again.
Every choice goes by counts, never by the clock.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.funnel import Funnel, funnels
from symreach.algorithms.branch_and_bound.bounds.regions import Partition, Regions
from symreach.algorithms.branch_and_bound.branching import can_split, parts_for
from symreach.algorithms.branch_and_bound.examine import Task, examine
from symreach.algorithms.branch_and_bound.goals.influence import influence
from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.branch_and_bound.options import Limits, Options
from symreach.algorithms.falsification.enclosures import enclose
from symreach.algorithms.falsification.evolution import evolve, in_batches, mutations, starts
from symreach.algorithms.falsification.extremes import LONG
from symreach.algorithms.falsification.trajectories import simulate
from symreach.algorithms.merging.grouping import by_clusters, by_grid
from symreach.algorithms.merging.sweep import (
    Flowpipe,
    MergedSweep,
    Pieces,
    Resolution,
    continuous_axes,
    driving_axes,
)
from symreach.algorithms.progress import Progress
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError

AnyGoal = TypeVar("AnyGoal", bound=Goal)
Cause = Literal["time", "memory", "resolution", "rounding", "threshold"]


class Agenda(NamedTuple):
    """For each open region."""

    gaps: Array  # the worst, normalised
    extra: Array  # whether it is open only for its shape, or to prove that it is defined

    @property
    def worst(self) -> float:
        return float(self.gaps[~self.extra].max(initial=0.0))


def _tape_entries(problem: ReachProblem) -> int:
    """Of one step of one region."""
    layout, basis = problem.transition.layout, problem.basis
    return layout.nodes * (24 + 2 * basis.factors) + problem.outputs * (5 * basis.width + 20)


def task_sizes(
    problem: ReachProblem, order: int, options: Options, least: int = 1
) -> tuple[int, int]:
    """How many regions a sweep carries for free, and how many one task should take.

    It takes the `least` even if it cannot keep the tapes of all their steps.
    """
    layout, basis = problem.transition.layout, problem.basis
    columns = basis.width + (order + 1) * problem.augmented + layout.nodes // 2
    table = layout.variables * columns / (layout.depth + 1)
    by_record = max(least, options.record_entries / ((problem.steps + 1) * _tape_entries(problem)))
    by_table = options.task_entries / table
    most = max(1, int(min(max(by_table, min(least, 4 * by_table)), by_record)))
    return min(most, max(2, int(options.free_entries / table))), most


class Search(Generic[AnyGoal]):
    def __init__(self, problem: ReachProblem, goal: AnyGoal, limits: Limits) -> None:
        self.problem, self.goal, self.limits, self.options = problem, goal, limits, limits.options
        self.cover = Partition(problem)
        self.flowpipe: Flowpipe | None = None  # the finest that has pieces for each step needed
        self.stopped_by: Cause | None = None
        self._examined = self._rounds = 0
        self._signals = len(problem.varying) > 0
        # Without signals, splitting alone mends any region, so the hopeless need no more work.
        self._impatient = not (self._signals or goal.wants_all)
        self._set_order(self.options.order_with_signals if self._signals else self.options.order)
        self._shape_budget = self.options.shape_rounds * self._free
        self._trouble_budget = self.options.trouble_regions
        self._plane = driving_axes(problem, 2)
        self._can_merge = len(self._plane) <= 2
        self._grids = list(self.options.grids) if self._can_merge else []
        self._methods = [name for name in self.options.methods if name != "merge" or self._grids]
        self._funnel: Funnel | None = None
        self._seeks_funnel = self._impatient and problem.steps >= self.options.funnel_steps
        self._turns: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._first = list(self.options.jump_methods) * (
            len(continuous_axes(problem)) <= self.options.most_axes
        )
        guarded = (
            min(problem.transition.layout.guarded_inputs, default=math.inf) < problem.augmented
        )
        many = 2 * problem.steps * problem.outputs >= self.options.many_objectives
        # Ascents cost the square of the steps, and are wasted while jumps are open.
        self._jumps_first = bool(self._first) and guarded and many
        self._history: list[tuple[int, float]] = []  # the regions examined, and the worst gap
        self._stalled = self._cutting_off = False
        self._worst = self._last_region = math.inf

    def _set_order(self, order: int) -> None:
        self.order = order
        least = self.options.least_task if self._impatient else 1
        self._free, self._most = task_sizes(self.problem, order, self.options, least)

    @quietly
    def run(self) -> None:
        """Until the goal is met or decided, or a limit is reached. It can be called again."""
        limits = self.limits
        self._pool = WorkerPool(limits.workers, limits.executor, limits.deadline)
        methods: dict[str, Callable[[Agenda], None]] = {
            "split": self._split,
            "merge": self._merge,
            "cluster": partial(self._while_it_helps, "cluster", self._cluster),
            "evolve": partial(self._while_it_helps, "evolve", self._evolve),
            "cutoff": self._cut_off,
            "funnel": self._find_funnel,
        }
        with self._pool, Progress(limits.progress) as progress, self._until_spent():
            if not self._examined:
                self._first_sweep()
            while not self.goal.is_decided and len((agenda := self._agenda()).gaps):
                self._history.append((self._examined, agenda.worst))
                progress.show(agenda.gaps.max(), self._examined)
                if cause := self._limit_reached():
                    self.stopped_by = cause
                    break
                methods[self._next_method(agenda)](agenda)

    @quietly
    def keep_time_for_a_sweep(self) -> None:
        """Take the first sweep now, and end so early that another fits in after the search."""
        deadline = self.limits.deadline
        before = deadline.remaining
        with self._until_spent():
            self._first_sweep()
        if before < math.inf:
            needed = before - deadline.remaining - self.options.last_grace
            earlier = deadline.later(-min(max(needed, 0.0), deadline.remaining / 2))
            self.limits = replace(self.limits, deadline=earlier)

    @contextmanager
    def _until_spent(self) -> Iterator[None]:
        """The cover changes only once a method has finished, so any can be broken off."""
        try:
            with self.limits.enforced():
                yield
        except OutOfBudgetError as error:
            self.stopped_by = error.cause

    def distrust_floats(self) -> None:
        """Open all regions again; from now on a trajectory counts only once it is enclosed.

        That costs more and may never help, so it gets only a share of the work.
        """
        self.cover.reopen()
        self._last_region = 2 * self._examined + self.options.patience * self._free

    def _limit_reached(self) -> Cause | None:
        if self.limits.deadline.passed:
            return "time"
        if self.cover.nbytes > self.limits.memory / 4 or self.goal.attained.fills_memory:
            return "memory"
        if self._examined > self.options.patience * self._free and self.goal.is_tied(
            self.cover.open.bounds
        ):
            return "threshold"
        return "rounding" if self._examined > self._last_region else None

    @property
    def is_stagnant(self) -> bool:
        """Whether the last three quarters of a long search left the worst gap about as it was."""
        earlier = [gap for examined, gap in self._history if 4 * examined <= self._examined]
        return len(earlier) > 3 and not self._history[-1][1] < self.options.stagnant * earlier[-1]

    def _next_method(self, agenda: Agenda) -> str:
        options, worst, before, regions = self.options, agenda.worst, self._worst, self.cover.open
        at_jumps = (regions.guard[0] >= 0) | (regions.cases[:, 0] >= 0).any(axis=0)
        jumps = bool(self._first) and at_jumps[np.where(agenda.extra, 0, agenda.gaps).argmax()]
        share = options.stall_if_merging if self._can_merge or jumps else options.stall
        slow = self._rounds > 1 and not worst < share * min(before, options.hopeless)
        # Cutoff tightening needs bounds that are already near.
        self._stalled |= slow and self._signals and (self._can_merge or worst < options.hopeless)
        far = self._impatient and not jumps and (worst > options.near or not self.is_stagnant)
        self._stalled |= self._examined > options.patience * self._free and not far
        self._worst = worst
        if self._seeks_funnel and self._rounds > self.options.funnel_rounds and not jumps:
            return "funnel"
        if (
            worst
            and self._first
            and (self._turns or (jumps and (slow or self._stalled or self._jumps_first)))
        ):
            return self._first.pop(0)
        return self._methods.pop(0) if self._stalled and worst and self._methods else "split"

    def _while_it_helps(self, name: str, method: Callable[[int], bool], _: Agenda) -> None:
        """`method` takes a multiple of its first size, and says whether it could be larger."""
        before = self._gaps()
        can_grow = method(self.options.growth ** self._turns[name])
        helped = before - np.maximum(self._gaps(), 1 - self.options.helpful) > self.options.helpful
        self._turns[name] += 1
        self._failures[name] = 0 if helped[before > 1].any() else self._failures[name] + 1
        can_grow &= self._turns[name] < self.options.most_turns
        if can_grow and self._failures[name] <= self.options.second_chances:
            self._first.append(name)

    def _gaps(self) -> Array:
        """Of each objective over all regions."""
        bounds = self.cover.bounds
        return self.goal.under(bounds).gaps(bounds[..., None])[:, 0]

    # The methods.

    def _first_sweep(self) -> None:
        """It may pass the time limit a little, so that there is something to return."""
        tasks = self._tasks(self.cover.open)
        tasks = [replace(task, ascents=0) for task in tasks] if self._jumps_first else tasks
        results: list[tuple[Regions, Goal] | None] = [None] * len(tasks)
        with self._until_spent():
            for i, task in enumerate(tasks):
                results[i] = examine(task, self.limits.deadline, self.options.grace)
        self.cover.refine(np.arange(len(self.cover.open)), self._learn(tasks, results))
        if not np.isfinite(self.goal.attained.values).any():  # so that there is a check on it
            random = np.random.default_rng(self.limits.seed)
            roots = random.integers(len(self.problem.initial.centres), size=8)
            self._try(roots, np.sign(random.random((self.problem.choices, len(roots))) - 0.5))

    def _split(self, agenda: Agenda) -> None:
        """The regions with the worst gaps, each into as many parts as its gap calls for."""
        most = max(1, self.options.round_tasks * self._most // 2)
        chosen = np.sort(np.argsort(-agenda.gaps, kind="stable")[:most])
        parents, extra = self.cover.open[chosen], agenda.extra[chosen]
        # With signals each region costs a backward pass for every bound, so a sweep is never free.
        room = int(np.log2(max(2.0, self._free / (8 if self._signals else 1) / len(chosen))))
        excess = np.where(extra, np.maximum(parents.stray, 2.0), agenda.gaps[chosen])
        wanted = np.ceil(np.log2(np.minimum(2 * excess, 1e6)) * 0.5 * min(len(parents.scores), 3))
        halvings = np.clip(wanted, 1, max(room, 1)).astype(int)
        children, parent = parents.split(parts_for(parents, halvings, self.options))
        self._shape_budget -= int((extra[parent] & (children.domain_violation[0] < 0)).sum())
        self._trouble_budget -= int((extra[parent] & (children.domain_violation[0] >= 0)).sum())
        tasks = self._tasks(children)
        self.cover.refine(chosen, self._learn(tasks, list(self._pool.run(examine, tasks))))

    def _find_funnel(self, _: Agenda) -> None:
        """The earliest box around the trajectories seen from which the rest is proven."""
        problem, n, self._seeks_funnel = self.problem, self.problem.augmented, False
        seen = Interval(self.goal.least, self.goal.greatest)
        steps = (np.array(self.options.funnel_places) * problem.steps).astype(int)
        widths, constant = (
            seen.radius[:, :n],
            (seen.radius[:, :n] == seen.radius[0, :n]).all(axis=0),
        )
        steps = steps[
            (widths[steps] <= self.options.contracted * widths.max(axis=0))[:, ~constant].all(
                axis=1
            )
        ]
        if not len(steps) or not np.isfinite(widths).all():
            return
        room = self.options.funnel_room * np.array(
            [widths[k : k + k // 4 + 1].max(axis=0) for k in steps]
        )
        mouths = seen[steps, :n] + Interval(-room, room)
        whole = self.cover.bounds[steps, :n]
        mouths = Interval(np.maximum(mouths.lo, whole.lo).T, np.minimum(mouths.hi, whole.hi).T)
        for funnel in funnels(problem, steps, mouths, self.limits.deadline):
            earlier = np.arange(problem.steps + 1)[:, None] <= funnel.step
            hoped = Interval(
                np.where(earlier, seen.lo, funnel.bounds.lo),
                np.where(earlier, seen.hi, funnel.bounds.hi),
            )
            gaps = self.goal.gaps(hoped[..., None]).reshape(problem.steps + 1, -1)
            if not (gaps[funnel.step + 1 :] > 1).any():
                self._funnel = funnel
                return

    def _merge(self, agenda: Agenda) -> None:
        """All trajectories at once, as pieces that are merged on the next finer grid."""
        if not self._grids:
            return
        problem, options, cells = self.problem, self.options, self._grids.pop(0)
        curved = len(
            {*(problem.augmented + problem.varying)} & problem.transition.layout.curved_inputs
        )
        parts = max(1, math.floor(round((cells / 8) ** (1 / max(1, curved)), 6)))
        side = cells if len(self._plane) > 1 else 8 * cells
        self._sweep_merged(self._plane, partial(by_grid, side), parts)
        left = self._agenda().worst
        if not left < options.merging_progress * agenda.worst and cells != options.grids[0]:
            self._grids = []  # the gap is not the grid's fault
        if left:
            self._examine_roots(32 * cells)

    def _cluster(self, size: int) -> bool:
        """All trajectories at once, as pieces that are merged only when they are too many."""
        curved = self.problem.transition.layout.curved_inputs
        axes = [axis for axis, i in enumerate(continuous_axes(self.problem)) if i in curved]
        regroup = partial(
            by_clusters,
            size * self.options.first_pieces[len(continuous_axes(self.problem)) > 2],
            axes,
        )
        return self._sweep_merged(continuous_axes(self.problem), regroup, 1)

    def _sweep_merged(
        self, axes: list[int], regroup: Callable[..., Pieces], signal_parts: int
    ) -> bool:
        """Whether it came to the last step needed, and a finer one would fit in memory."""
        resolution = Resolution(
            axes, regroup, signal_parts, self.options.vertices, self.options.depth
        )
        sweep, last = MergedSweep(self.problem, self.cover.bounds, resolution), self._last_needed()
        flowpipe = sweep.run(self.limits.deadline, last)
        self.cover.prove(flowpipe.bounds)
        if len(flowpipe.pieces) > last:
            self.flowpipe = flowpipe
        if len(flowpipe.pieces) > self.problem.steps:
            self._shape_budget = 0
        fits = self.options.growth * flowpipe.nbytes < self.limits.memory
        return flowpipe.steps_done == last and fits

    def _last_needed(self) -> int:
        """Of the steps. A long horizon need not be merged far past a transient that is open."""
        steps = self.problem.steps
        last = self.problem.objectives(np.flatnonzero(self._gaps() > 1)).steps.max(initial=0)
        if steps <= LONG or not last:
            return steps
        kept = len(self.flowpipe.pieces) - 1 if self.flowpipe else 0
        return min(steps, max(kept, self.options.settling * int(last)))

    def _evolve(self, size: int) -> bool:
        """Trajectories from a beam, or at random if there are no signals; then their mutations."""
        problem, deadline, count = (
            self.problem,
            self.limits.deadline,
            size * self.options.first_beam,
        )
        count *= 1 if self._signals else self.options.growth  # a plain run is far cheaper
        random = np.random.default_rng([self.limits.seed, size])
        roots, choices = starts(problem, count, random)
        if problem.choices > problem.initial.factors:
            wanted = self._gaps().reshape(self.goal.attained.values.shape) > 1
            levels = np.where(wanted, self.goal.attained.values, np.inf)
            lines, choices = evolve(problem, roots, choices, levels, random, deadline)
            roots = roots[lines]
        self._try(roots, choices)
        for _ in range(0 if self._signals else self.options.mutations):
            if (open_ := self._gaps().reshape(self.goal.attained.values.shape) > 1).any():
                self._try(*mutations(self.goal.attained, open_, count, random))
        entries = self.options.growth * count * max(problem.steps, 100)
        return entries <= min(self.options.beam_entries, self.limits.memory / 40)

    def _try(self, roots: Array, choices: Array) -> None:
        size = max(
            16, self.options.batch_entries // ((self.problem.steps + 1) * self.problem.outputs)
        )
        for part in in_batches(roots, choices, size):
            if self.limits.deadline.passed or self.goal.is_decided:
                return
            batch = simulate(self.problem, *part)
            if math.isfinite(self._last_region):
                batch.enclosure = enclose(self.problem, *part, self.limits.deadline)
            self.goal = self.goal.seeing(batch)

    def _cut_off(self, agenda: Agenda) -> None:
        """From now on, tighten each bound over only the trajectories that could break it."""
        self._cutting_off = True
        highest = min(4 * self.order, self.options.most_generators // self.problem.augmented)
        self._set_order(max(self.order, highest))
        self._examine_roots(2 * self.options.first_samples)
        if self._agenda().worst < self.options.stall * agenda.worst:
            self._methods.insert(0, "cutoff")  # under the tighter bounds, the caps are thinner

    def _examine_roots(self, samples: int) -> None:
        """All trajectories afresh, under the bounds known by now."""
        roots = Regions.roots_of(self.problem).within(self.cover.bounds)
        tasks = [replace(task, samples=samples, evolve=True) for task in self._tasks(roots)]
        self.cover.prove(
            Regions.join(self._learn(tasks, list(self._pool.run(examine, tasks)))).hull
        )

    # The bookkeeping.

    def _tasks(self, regions: Regions) -> list[Task]:
        self._rounds, self._examined = self._rounds + 1, self._examined + len(regions)
        options, rounds, count = self.options, self._rounds, max(1, -(-len(regions) // self._most))
        if len(regions) > 4 * self._free:
            count += count % 2  # so that two workers are both busy
        now_and_then = rounds % 4 == 0 and self.problem.initial.factors > 2
        now_and_then &= not self._impatient or rounds.bit_count() == 1
        task = partial(
            Task,
            problem=self.problem,
            goal=self.goal,
            options=options,
            order=self.order,
            samples=options.first_samples if rounds == 1 else options.samples * self._signals,
            ascents=options.ascents * (self._signals or self._stalled or now_and_then),
            cutoffs=min(self._most, 4 * self._free) * self._cutting_off,
            validate=math.isfinite(self._last_region),
        )
        parts = np.array_split(np.arange(len(regions)), min(count, len(regions)) or 1)
        seed = self.limits.seed
        if self._impatient and rounds > 1:
            each = _tape_entries(self.problem) * max(1, len(parts[0]))
            # It grows in the end, since there are errors that no split removes.
            useless = self._ranges_seen() * 4.0 ** min(max(0, rounds - options.patience), 100)
            task = partial(
                task,
                taped=max(1, options.record_entries // each),
                useless=useless,
                funnel=self._funnel,
            )
        tasks = [task(regions=regions[own], seed=(seed, rounds, i)) for i, own in enumerate(parts)]
        if self._impatient and not self._stalled:
            tasks[1:] = [replace(task, ascents=0) for task in tasks[1:]]
        return tasks

    @cached_property
    def _influence(self) -> Array | None:
        return influence(self.problem)

    def _ranges_seen(self) -> Array:
        """Of each carried value; infinite if it hardly moves, for its size or that of its terms."""
        n = self.problem.augmented
        ranges = (self.goal.greatest - self.goal.least).max(axis=0)[:n]
        sizes = np.abs(self.goal.attained.values).max(axis=(0, 1))[:n]
        if self._influence is not None:
            sizes = np.fmax(sizes, self.options.still * self._influence[:n, :n] @ sizes)
        return np.where(ranges > self.options.still * sizes, ranges, np.inf)

    def _learn(
        self, tasks: list[Task], results: list[tuple[Regions, Goal] | None]
    ) -> list[Regions]:
        """A region that was not examined keeps the bounds that it came with."""
        for _, goal in filter(None, results):
            self.goal = self.goal.joined(goal)
        return [r[0] if r else task.regions for task, r in zip(tasks, results, strict=True)]

    def _agenda(self) -> Agenda:
        """Close the regions that need no more, and say why the others are open."""
        self.goal, regions = self.goal.under(self.cover.bounds), self.cover.open
        gaps, splittable = self.goal.gaps(regions.bounds).max(axis=0), can_split(regions)
        loose, maybe_undefined = gaps > 1, regions.domain_violation[0] >= 0
        self._refuse_poles(~splittable & maybe_undefined & np.isinf(gaps))
        if (loose & ~splittable).any():
            self.stopped_by = "resolution"
        wish = regions.stray * (self._shape_budget > 0)
        wish = np.maximum(wish, 2.0 * maybe_undefined * (self._trouble_budget > 0))
        gaps = np.where(loose, gaps, np.where(wish > 1, 2 - 1 / wish, 0.0))
        stay = (gaps > 1) & splittable
        self.cover.close(~stay)
        return Agenda(gaps[stay], ~loose[stay])

    def _refuse_poles(self, specks: Array) -> None:
        """A region as small as floats allow that is still unbounded has a pole within rounding."""
        problem = self.problem
        if specks.any() and problem.tracks_signals:
            speck = self.cover.open[specks][:1]
            step, node = speck.domain_violation[:, 0].tolist()
            if node >= 0 and problem.transition.requirement(step, node):
                signals = problem.signals.values(speck.low[problem.signal_slice(step)])
                inputs = np.vstack([speck.bounds.mid[step, : problem.augmented], signals])[:, 0]
                how = "comes within rounding of breaking that"
                raise problem.transition.undefined(step, node, inputs, how)
