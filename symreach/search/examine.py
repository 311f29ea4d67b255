"""One task: bound a batch of regions, try their worst trajectories, and say how to split them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.interval import Interval, quietly
from symreach.kernel.quadratic import peak
from symreach.kernel.rounding import EPS, TINY
from symreach.kernel.taylor import Tape, TaylorModels
from symreach.propagate.backward import Polished, polish
from symreach.propagate.cutoff import focus, select
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import Regions
from symreach.propagate.sweep import Sweep
from symreach.propagate.validated import enclose
from symreach.search.branching import blame
from symreach.search.evolution import breed
from symreach.search.goals import Goal
from symreach.search.trajectories import Batch, climb, seeds, simulate

FAR_OFF = 40  # past this pressure the earliest step is mended first: later ones follow from it
FOCUS_WITHIN = 100  # pressure
BATCH_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Task:
    course: ReachProblem
    regions: Regions
    goal: Goal
    order: int
    seed: tuple[int, ...]
    samples: int  # random trajectories to try
    climbs: int  # rounds of local optimisation
    focus: int  # bounds to focus on in one sweep; 0 for none
    breed: bool = False  # whether to breed trajectories from those tried
    validate: bool = False  # whether a trajectory counts only once it is enclosed


@quietly
def examine(
    task: Task, deadline: Deadline, must_finish: bool = False
) -> tuple[Regions, Goal] | None:
    """The regions that are not empty, and what was learnt; None if time ran out first."""
    examination = _Examination(task, deadline)
    if not examination.sweep(Deadline(None) if must_finish else deadline):
        return None
    examination.try_corners()
    examination.refine_bounds()
    return examination.finish()


class _Examination:
    def __init__(self, task: Task, deadline: Deadline) -> None:
        self.task, self.deadline, self.course, self.goal = task, deadline, task.course, task.goal
        self.random = np.random.default_rng(task.seed)
        self.tapes: list[Tape] = []
        self.swept = Sweep(task.course, task.regions, task.order)

    def sweep(self, deadline: Deadline) -> bool:
        course, regions, basis = self.course, self.task.regions, self.course.basis
        shape = (course.steps + 1, course.outputs)
        self.forms = np.zeros((*shape, basis.width, len(regions)))
        self.rest, lower, upper = np.zeros((3, *shape, len(regions)))
        for step, ((coefficients, remainder, bounds), tape) in enumerate(self.swept):
            if deadline.passed:
                return False
            rows = slice(len(remainder))
            self.forms[step, rows], lower[step, rows], upper[step, rows] = (
                coefficients[:, : basis.width],
                bounds.lo,
                bounds.hi,
            )
            self.rest[step, rows] = np.abs(coefficients[:, basis.width :]).sum(axis=1) + remainder
            if not tape:
                self.initial = TaylorModels(coefficients, remainder, bounds)
            else:
                self.tapes.append(tape._replace(outputs=None))  # type: ignore[arg-type]
        (top, top_at), (bottom, bottom_at) = peak(self.forms, basis), peak(-self.forms, basis)
        self.peaks = np.stack([top_at, bottom_at], axis=1).reshape(
            2 * shape[0] * shape[1], basis.factors, len(regions)
        )
        rest = self.rest * (1 + 1e-12) + 4 * basis.width * EPS * np.maximum(
            np.abs(top), np.abs(bottom)
        )
        lower, upper = np.fmax(lower, -bottom - rest), np.fmin(upper, top + rest)
        self.sound = np.arange(course.steps + 1)[:, None, None] <= self.swept.horizon
        low, high = self.swept.contracted()
        lower, upper = (
            np.where(self.sound, lower, regions.lower),
            np.where(self.sound, upper, regions.upper),
        )
        self.regions = replace(
            regions, low=low, high=high, lower=lower, upper=upper, doubt=self.swept.doubt
        )
        self.cuts = self.swept.cut_boxes()
        if self.cuts:
            self._bound_within_cuts(self.cuts, rest)
        return True

    def _bound_within_cuts(self, cuts: CutBoxes, rest: Array) -> None:
        """Each open bound again, over only the factors that the region's half-spaces leave."""
        basis, shape = self.course.basis, (self.course.steps + 1, 2, self.course.outputs)
        objectives, owners = np.nonzero(~(self._pressure() <= 1) & cuts.normals.any(axis=(1, 2)))
        steps, side, output = np.unravel_index(objectives, shape)
        forms = self.forms[steps, output, :, owners] * (1 - 2 * side)[:, None]
        bounds, self.peaks[objectives, :, owners] = cuts.support(forms[:, basis.linear], owners)
        bounds += forms[:, 0] + np.abs(forms[:, basis.quadratic]).sum(axis=1)
        bounds += rest[steps, output, owners] + basis.width * EPS * np.abs(forms).sum(axis=1)
        self._tighten(owners, objectives, np.where(self.sound[steps, 0, owners], bounds, np.inf))

    def _pressure(self) -> Array:
        alive = ~(self.swept.empty | (self.regions.lower > self.regions.upper).any(axis=(0, 1)))
        self.swept.empty = ~alive
        return np.where(alive, self.goal.pressure(self.regions.lower, self.regions.upper), 0.0)

    @property
    def _batch_size(self) -> int:
        """Of trajectories."""
        return max(16, BATCH_ENTRIES // ((self.course.steps + 1) * self.course.schedules[-1].size))

    def _within(self, owners: Array, unit: Array) -> Array:
        """Choices from places in [-1, 1] within the boxes as they were swept."""
        swept = Interval(self.task.regions.low[:, owners], self.task.regions.high[:, owners])
        unit = np.vstack([unit, np.zeros((len(swept.lo) - len(unit), len(owners)))])
        return np.clip(
            swept.mid + 0.5 * (swept.hi - swept.lo) * unit,
            self.regions.low[:, owners],
            self.regions.high[:, owners],
        )

    def _random_places(self, count: int) -> Array:
        """Half of them at corners; in a third the signals change only now and then."""
        course, own = self.course, self.course.start.factors
        unit = self.random.uniform(-1, 1, (course.choices, count))
        unit[:, ::2] = np.sign(unit[:, ::2])
        if len(unit) > own:
            held = unit[own:, ::3].reshape(course.steps, len(course.varying), -1)
            changes = self.random.random(held.shape) < self.random.uniform(
                0, 3 / max(course.steps, 1), held.shape[2]
            )
            since = np.maximum.accumulate(changes * np.arange(course.steps)[:, None, None], axis=0)
            unit[own:, ::3] = np.take_along_axis(held, since, axis=0).reshape(-1, held.shape[2])
        return unit

    def try_corners(self) -> None:
        """Where the forms put each open bound, the middle of each open region, and at random."""
        pressure = self._pressure()
        open_regions = np.flatnonzero(
            (pressure.max(axis=0) > 1) | (self.regions.doubt[0] >= 0) & ~self.swept.empty
        )
        if not len(open_regions):
            self.tried = None
            return
        objectives = self.random.permutation(np.flatnonzero(pressure.max(axis=1) > 1))[
            : self._batch_size
        ]
        highest = np.stack([self.regions.upper, -self.regions.lower], axis=1).reshape(
            pressure.shape
        )
        owners = np.r_[
            np.where(pressure > 1, highest, -np.inf)[objectives].argmax(axis=1), open_regions
        ]
        places = self.peaks[
            np.r_[objectives, pressure[:, open_regions].argmax(axis=0)], :, owners
        ].T
        distinct = np.unique(
            owners + self.random.random(len(places)) @ places / 4 / (len(places) + 1),
            return_index=True,
        )[1]
        samples: int = min(
            self.task.samples + 2 * int((self.regions.doubt[0] >= 0).sum()), self._batch_size
        )
        drawn = self.random.choice(open_regions, samples)
        parts = [
            (owners[distinct], places[:, distinct]),
            (open_regions, np.zeros((0, len(open_regions)))),
            (drawn, self._random_places(samples)),
        ]
        self.owners = np.concatenate([part[0] for part in parts])
        choices = np.hstack([self._within(*part) for part in parts])
        if self.task.breed and self.course.choices > self.course.start.factors:
            first = self.course.start.factors
            lines, bred = breed(
                self.course,
                self.regions.roots[self.owners],
                choices[:first],
                self.random,
                self.deadline,
            )
            lines, bred = lines[: self._batch_size], bred[:, : self._batch_size]
            self.owners, choices = (
                np.r_[self.owners, self.owners[lines]],
                np.hstack([choices, bred]),
            )
        self.tried = simulate(
            self.course,
            self.regions.roots[self.owners],
            choices,
            poles=bool((self.regions.doubt[0] >= 0).any()),
        )
        self._see(self.tried)

    def _see(self, batch: Batch) -> None:
        if self.task.validate:
            enclosure = enclose(self.course, batch.roots, batch.choices, self.deadline)
            batch = replace(batch, enclosure=enclosure)
        self.goal = self.goal.seeing(batch)

    def refine_bounds(self) -> None:
        """For each bound still open, climb to a better trajectory, then polish the bound at it."""
        if self.tried is None or not self.task.climbs:
            return
        objectives = np.flatnonzero(self._pressure().max(axis=1) > 1)[::-1]
        for first in range(0, len(objectives), self._batch_size):
            if self.deadline.passed or self.goal.is_decided:
                return
            part = objectives[first : first + self._batch_size]
            best = self._climb(part, self.tried)
            if len(self.course.varying) or self.task.focus:
                self._polish(part, best)

    def _climb(self, objectives: Array, tried: Batch) -> Batch:
        steps, weights = seeds(self.course, objectives)
        output = np.abs(weights).argmax(axis=0)
        starts = (tried.paths[steps, output] * weights.sum(axis=0)[:, None]).argmax(axis=1)
        owners = self.owners[starts]
        batch = simulate(self.course, tried.roots[starts], tried.choices[:, starts], keep_args=True)
        box = Interval(self.regions.low[:, owners], self.regions.high[:, owners])
        for batch in climb(self.course, batch, objectives, box, self.goal.aim, self.task.climbs):  # noqa: B020
            self._see(batch)
            if self.deadline.passed or self.goal.is_decided:
                break
        return batch

    def _polish(self, objectives: Array, guides: Batch) -> None:
        course, regions = self.course, self.task.regions
        steps = seeds(course, objectives)[0][:, None]
        usable = (steps <= self.swept.horizon) & (steps > 0)
        pairs = np.array(np.nonzero((self._pressure()[objectives] > 1) & usable))
        each = course.schedules[-1].size * 20 + course.steps * (course.carried + 2)
        for guide, owner in np.array_split(
            pairs, 1 + pairs.shape[1] * each // BATCH_ENTRIES, axis=1
        ):
            if self.deadline.passed or not len(guide):
                return
            polished = polish(
                course,
                regions,
                self.tapes,
                self.initial,
                (owner, objectives[guide], guide),
                guides.args,
                self.cuts,
            )
            self._tighten(owner, objectives[guide], polished.bound)
            if self.task.focus:
                self._focus(owner, objectives[guide], guide, polished, guides)

    def _tighten(self, owners: Array, objectives: Array, bounds: Array) -> None:
        steps, side, output = np.unravel_index(
            objectives, (self.course.steps + 1, 2, self.course.outputs)
        )
        np.fmin.at(self.regions.upper, (steps, output, owners), np.where(side == 0, bounds, np.inf))
        np.fmax.at(
            self.regions.lower, (steps, output, owners), np.where(side == 1, -bounds, -np.inf)
        )

    def _focus(
        self, owners: Array, objectives: Array, guide: Array, polished: Polished, guides: Batch
    ) -> None:
        """The worst pairs first: if they stay open the region has to be split anyway."""
        pressure = self._pressure()[objectives, owners]
        near = np.flatnonzero((pressure > 1) & (pressure < FOCUS_WITHIN))
        near = near[np.argsort(-pressure[near])]
        for first in range(0, len(near), self.task.focus):
            part = np.sort(near[first : first + self.task.focus])
            regions = replace(self.regions, low=self.task.regions.low, high=self.task.regions.high)[
                owners[part]
            ]
            pairs, enough = (objectives[part], guide[part]), self.goal.enough[objectives[part]]
            bounds = focus(
                self.course,
                regions,
                self.task.order,
                pairs,
                enough,
                select(polished, part),
                guides.args,
                self.deadline,
            )
            self._tighten(owners[part], objectives[part], bounds)
            if np.mean(bounds <= enough) < 0.3:
                return

    def _strays(self) -> Array:
        """(steps + 1, outputs, regions): how far each zonotope may stray, over its allowance."""
        basis, allowed = self.course.basis, self.goal.stray
        if allowed is None:
            return np.zeros_like(self.rest)
        stray = (
            np.abs(self.forms[:, :, basis.quadratic]).sum(axis=2)
            + self.rest * self.course.tracks_signals
        )
        if (overhang := self.swept.overhang).any():
            # Boxes cannot follow a cut that slants across many factors.
            share = np.minimum(overhang.sum(axis=0), 1.0) * ((overhang > 0).sum(axis=0) <= 3)
            stray += np.abs(self.forms[:, :, basis.linear]).sum(axis=2) * share
        return (
            np.minimum(stray, 0.5 * (self.regions.upper - self.regions.lower))
            / allowed[..., None]
            * self.sound
        )

    def finish(self) -> tuple[Regions, Goal]:
        course, regions, swept = self.course, self.regions, self.swept
        pressure, strays, columns = self._pressure(), self._strays(), np.arange(len(regions))
        loose, shape = pressure.max(axis=0) > 1, strays.max(axis=(0, 1))
        if (loose | (shape > 1) | (regions.doubt[0] >= 0)).any():
            by_shape = np.repeat(strays[:, None], 2, axis=1).reshape(-1, len(regions))
            steps, weights = seeds(
                course, np.minimum(np.where(loose, pressure, by_shape), FAR_OFF).argmax(axis=0)
            )
            # A region in doubt is mended where the doubt arises, along all that feeds it.
            stuck = (regions.doubt[0] >= 0) & ((steps > regions.doubt[0]) | ~loose) | (
                steps > swept.horizon
            )
            steps = np.where(
                stuck, np.where(regions.doubt[0] >= 0, regions.doubt[0], swept.horizon), steps
            )
            forms = self.forms[steps, :, :, columns].transpose(1, 2, 0)
            sizes = np.abs(forms[:, 1:]).sum(axis=1) + self.rest[steps, :, columns].T
            weights = np.where(stuck, 1 / (sizes + TINY) * (sizes > 0), weights)
            regions = replace(
                regions,
                **self._advice(steps, weights, np.abs(forms * weights[:, None]).sum(axis=0), stuck),
            )
            # A few cuts cannot mend a shape whose error comes from many factors alike.
            shape *= (regions.fork[0] >= 0) | (
                regions.scores.max(axis=0, initial=0.0) > 0.2 * regions.scores.sum(axis=0)
            )
        return replace(regions, shape=shape)[~swept.empty], self.goal

    def _advice(self, steps: Array, weights: Array, form: Array, stuck: Array) -> dict[str, Array]:
        basis, regions = self.course.basis, self.regions
        scores, fork, forked = blame(self.course, self.tapes, steps, weights)
        for ends in (basis.first, basis.second):
            np.add.at(scores, ends, 0.25 * form[basis.quadratic])
        scores += form[basis.linear].sum(axis=0) * self.swept.overhang * 0.3
        for step, variable in set(
            zip(*regions.doubt[:, stuck & (regions.doubt[0] >= 0)].tolist(), strict=True)
        ):
            index, place = self.course.schedule(step).locate(variable)
            record, own = (
                self.tapes[step].records[index],
                (regions.doubt == [[step], [variable]]).all(axis=0) & stuck,
            )
            scores[:, own] += (
                np.abs(record.linear[:, place]) / (record.spread[:, place, None] + TINY)
            ).sum(axis=0)[:, own]
        # Every factor is split sooner or later, in case the blame is wrong.
        widths = (regions.high - regions.low)[: basis.factors]
        scores += (
            (0.02 * scores.max(axis=0, initial=0.0) + TINY)
            * widths
            / (widths.max(axis=0, initial=0.0) + TINY)
        )
        fork[0, ~(forked > 0.3 * scores.max(axis=0, initial=0.0))] = -1
        return {"scores": scores, "fork": fork}
