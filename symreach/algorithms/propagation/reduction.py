"""When to reduce the order of Taylor models, and how. Any choice is sound.

Boxing (`reduce_order`) is cheap, but wraps a little each time. Absorption (`absorbed`) costs more
and does not wrap, which pays over long horizons. A remainder grows like an interval until either of
them makes it generators.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.kernel.absorption import absorbed
from symreach.kernel.boxing import reduce_order
from symreach.kernel.flow import flattened
from symreach.kernel.taylor import TaylorModels

Reduction = Callable[[int, TaylorModels], TaylorModels]  # of the models that enter a step


def unreduced(step: int, models: TaylorModels) -> TaylorModels:
    return models


@dataclass
class Periodic:
    """For regions: every few steps, down to `keep` generators past the `fixed` columns."""

    fixed: int
    keep: int
    absorbs: bool
    period: int = 6
    growth: float = 50  # of the remainders, after which they are absorbed at once
    _waited: int = 0
    _first: Array | float = 0.0

    def __call__(self, step: int, models: TaylorModels) -> TaylorModels:
        count, width, _ = models.coefficients.shape
        remainder, self._waited = models.remainder.sum(axis=0), self._waited + 1
        if self._waited == 1:
            self._first = remainder
        has_grown = self.absorbs and (remainder > self.growth * self._first).any()
        is_wide = width > self.fixed + 2 * self.keep + count
        if not (self._waited >= self.period or has_grown or is_wide):
            return models
        self._waited = 0
        return (absorbed if self.absorbs else reduce_order)(models, self.fixed, self.keep)


@dataclass(frozen=True)
class Growing:
    """For cells, most of which end soon: the order grows with the steps.

    With `plain`, each step starts from a zonotope with no remainder. Those are kept, so are lean.
    """

    fixed: int
    plain: bool
    absorbs: bool
    most_order: int = 8  # generators for each state
    few_steps: int = 48  # for which boxing costs less than absorbing

    def __call__(self, step: int, models: TaylorModels) -> TaylorModels:
        count, width, _ = models.coefficients.shape
        keep = count * min(self.most_order, 2 + step // (16 if self.plain else 4))
        if self.absorbs and step > self.few_steps:
            return _absorbed_if_wide(models, self.fixed, keep, 2 * keep)
        is_due = self.plain or step % 3 == 0 or width > self.fixed + 3 * keep
        return reduce_order(models, self.fixed, keep) if is_due else models


def _absorbed_if_wide(models: TaylorModels, fixed: int, keep: int, most: int) -> TaylorModels:
    """With no more than `most` generators, only the remainder changes."""
    width = models.coefficients.shape[1]
    if width > fixed + most:
        return absorbed(models, fixed, keep)
    return reduce_order(models, fixed, width)


# For single trajectories, whose models have no fixed factor.

POINT_ORDER = 3  # generators for each state


def boxing_points(step: int, models: TaylorModels) -> TaylorModels:
    """It wraps, but over a few steps rounding errors can afford that."""
    count, width, _ = models.coefficients.shape
    is_due = step % 4 == 1 or width > (2 * POINT_ORDER + 1) * count
    return reduce_order(models, 1, 2 * count) if is_due else models


def absorbing_points(step: int, models: TaylorModels) -> TaylorModels:
    count = len(models.remainder)
    return _absorbed_if_wide(models, 1, POINT_ORDER * count, (2 * POINT_ORDER + 1) * count - 1)


@dataclass
class AbsorbingSeldom:
    """Rounding errors are so small that the newest can wait before they become generators."""

    period: int = 16
    growth: float = 1000  # of the remainders, after which they wait no longer
    _width: int = 0
    _waited: int = 0
    _first: Array | float = 0.0

    def __call__(self, step: int, models: TaylorModels) -> TaylorModels:
        if self._width:
            models, self._waited = flattened(models, self._width, models.bounds), self._waited + 1
            if self._waited == 1:
                self._first = models.remainder
            has_grown = (models.remainder > self.growth * self._first + 1 / HUGE).any()
            if self._waited < self.period and not has_grown:
                return models
        models = absorbing_points(step, models)
        self._width, self._waited = models.coefficients.shape[1], 0
        return models
