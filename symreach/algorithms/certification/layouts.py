"""Tries several layouts of cells in turns, so that none works much more than another."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

from symreach.algorithms.certification.cells import CellLayout, CellSearch, EscapeError
from symreach.algorithms.certification.subjects import Subject
from symreach.algorithms.certification.trees import HopelessError
from symreach.algorithms.certification.trials import CALL_WORK
from symreach.algorithms.progress import Progress
from symreach.checker.reading.archive import UnprovenError
from symreach.common.budget import OutOfBudgetError

NODE_BYTES = 2000  # about what a search keeps of one


@dataclass(frozen=True)
class LayoutOptions:
    periods: tuple[int, ...] = (1, 2, 4, 16, 64, 256, 1024, 4096)
    resolutions: tuple[int, ...] = (1, 6, 20, 64, 200, 640)
    most_squares: float = 2e7  # of a grid over the states that were visited
    head_start: int = 16  # sweeps that splitting alone gets, before cells are tried
    patience: float = 0.3  # the weight of the work that a layout has done, beside what it will take
    crowd: int = 32  # open pieces, which count as much as all the work so far


def _layouts(subject: Subject, options: LayoutOptions) -> Iterator[tuple[CellLayout, float]]:
    """Each with a handicap, in steps. With a last step, cells help only at signals and jumps."""
    owed, last = subject.owed, subject.owed.steps
    if last is not None:
        yield CellLayout(0, 1), 0.0
        if not (owed.dynamics.system.signals or subject.has_jumps):
            return
    for period, resolution in product(options.periods, options.resolutions):
        squares = resolution ** len(owed.roots(False))
        if period < (last or math.inf) and squares <= options.most_squares:
            lead = period * (last is None and period > 2 and not owed.has_goal)
            handicap = period * (1 + math.sqrt(squares * resolution) / 32)
            yield CellLayout(period, resolution, lead), handicap + options.head_start * (last or 0)


class Race:
    """`latest` is the search that had the last turn."""

    def __init__(
        self,
        subject: Subject,
        search_of: Callable[[CellLayout], CellSearch],
        options: LayoutOptions,
    ) -> None:
        self._options = options
        self._handicaps = {search_of(own): steps for own, steps in _layouts(subject, options)}
        self._rounds = {search: search.rounds() for search in self._handicaps}
        self.latest = next(iter(self._handicaps))

    def _standing(self, search: CellSearch) -> float:
        """The least goes next. With a last step, it is mostly the work that the whole will take, so
        that the cheapest layout runs until it succeeds or fails."""
        options, bench = self._options, search.trees.bench
        work, last = float(bench.work), bench.subject.owed.steps
        crowd = options.crowd + len(search.cells) / 8 if search.layout.period else 8 * options.crowd
        if search.layout.period and last:
            work = options.patience * work + work * last / (search.step + search.layout.period)
        step_work = CALL_WORK * float(bench.accuracy.substeps.mean())
        return self._handicaps[search] * step_work + work * (1 + len(search.trees.open) / crowd)

    def winner(self, memory: float, progress: Progress) -> CellSearch:
        """UnprovenError once all have failed, or a part of the start surely breaks the claim."""
        fault = "no set of cells was found that all trajectories stay within"
        while self._rounds:
            self.latest = search = min(self._rounds, key=self._standing)
            try:
                next(self._rounds[search])
            except StopIteration:
                return search
            except EscapeError:
                self._drop(search)
            except HopelessError as error:
                self._drop(search)
                if error.node.course.is_start:
                    fault = f"for a part of the start, {error.node.report.fault}"
                    if error.node.report.is_false:
                        break
            sizes = {own: own.trees.size + len(own.cells) for own in self._rounds}
            if sum(sizes.values()) * NODE_BYTES > memory:
                if len(sizes) == 1:
                    raise OutOfBudgetError("memory")
                self._drop(max(sizes, key=sizes.__getitem__))
            progress.pieces(search.trees.size, len(search.trees.open))
        raise UnprovenError(fault)

    def _drop(self, search: CellSearch) -> None:
        del self._rounds[search], self._handicaps[search]
