"""Closes a bound by looking only at the trajectories that could break it.

Polishing shows that such a trajectory keeps, at every step, to a thin cap of the reachable set.
Compiled over those caps the leaves are far more exact, so the next polish is tighter and its caps
are thinner still.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.kernel.interval import Interval
from symreach.kernel.rounding import EPS, TINY
from symreach.kernel.taylor import Tape, TaylorModels
from symreach.propagate.backward import Polished, polish
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import Regions
from symreach.propagate.sweep import Sweep

MOST_PASSES = 8
PROGRESS = 0.85  # a bound is given up when a pass leaves more than this of its excess


def select(polished: Polished, chosen: Array) -> Polished:
    return Polished(*(part.take(chosen, axis=-1) for part in polished))


def focus(
    course: ReachProblem,
    regions: Regions,
    order: int,
    pairs: tuple[Array, Array],
    enough: Array,
    polished: Polished,
    args: list[list[Array]],
    deadline: Deadline,
) -> Array:
    """A bound for each region on its own objective, never below `enough`. `pairs` has the
    objectives and their columns of `args`."""
    (objectives, guides), n = pairs, course.carried
    bounds, open_ = polished.bound.copy(), np.arange(len(regions))
    for _ in range(MOST_PASSES):
        regions, steps = (
            _contracted(course, regions, polished, enough[open_]),
            objectives[open_] // (2 * course.outputs),
        )
        sweep = Sweep(course, regions, order, partial(_cap, polished, enough[open_]))
        tapes: list[Tape] = []
        for forms, taken in islice(sweep, steps[0] + 1):
            if deadline.passed:
                return bounds
            if taken:
                tapes.append(taken._replace(outputs=None))  # type: ignore[arg-type]
            else:
                initial = forms
        for step, tape in enumerate(tapes):
            regions.lower[step, :n], regions.upper[step, :n] = (
                tape.variables.lo[:n],
                tape.variables.hi[:n],
            )
        polished = polish(
            course,
            regions,
            tapes,
            initial,
            (np.arange(len(open_)), objectives[open_], guides[open_]),
            args,
        )
        found = np.where(
            sweep.empty, -np.inf, np.where(sweep.horizon >= steps, polished.bound, np.inf)
        )
        excess, before = found - enough[open_], bounds[open_] - enough[open_]
        bounds[open_] = np.fmin(bounds[open_], np.maximum(found, enough[open_]))
        stay = np.flatnonzero(
            (excess > 0) & (excess < PROGRESS * before) & (sweep.horizon == course.steps)
        )
        if not len(stay):
            break
        open_, regions, polished = open_[stay], regions[stay], select(polished, stay)
    return bounds


def _contracted(
    course: ReachProblem, regions: Regions, polished: Polished, enough: Array
) -> Regions:
    """No choice can be farther from its best end than the whole excess would pay for."""
    excess = polished.linear - enough
    excess += 8 * EPS * (np.abs(polished.linear) + np.abs(enough))
    grain = np.vstack(
        [np.full((course.start.factors, 1), 16 * EPS), np.tile(2 * course.grain, (course.steps, 1))]
    )
    reach = np.maximum(excess, 0.0) / np.abs(polished.slopes) * (1 + 1e-9) + grain
    low = np.where(polished.slopes > 0, np.fmax(regions.low, regions.high - reach), regions.low)
    high = np.where(polished.slopes < 0, np.fmin(regions.high, regions.low + reach), regions.high)
    return replace(regions, low=low, high=high)


def _cap(polished: Polished, enough: Array, step: int, forms: TaylorModels) -> Interval:
    """The states' ranges where adjoint · state >= enough - total.

    From the vertex that the adjoint points to, each generator trades depth for width. Any price on
    depth gives a bound; a few rounds of adjusting it come close to the best.
    """
    adjoint, (coefficients, remainder, bounds) = polished.adjoints[step], forms
    centre, generators = coefficients[:, 0], coefficients[:, 1:]
    along = np.einsum("np,ncp->cp", adjoint, generators)
    costs, turned = np.abs(along), generators * np.where(along < 0, -1.0, 1.0)
    sizes, rounding = (
        np.abs(centre) + np.abs(generators).sum(axis=1),
        2 * (sum(coefficients.shape[:2]) + 4) * EPS,
    )
    depth = polished.totals[step] - enough + (adjoint * centre).sum(axis=0) + costs.sum(axis=0)
    depth += (np.abs(adjoint) * (remainder + rounding * sizes)).sum(axis=0) + rounding * (
        np.abs(polished.totals[step]) + np.abs(enough)
    )
    gains = np.maximum(np.stack([turned, -turned]), 0.0)
    price = 0.5 * gains.sum(axis=2) / np.sqrt(costs.sum(axis=0) * np.abs(depth) + TINY)
    width = np.full_like(price, np.inf)
    for _ in range(3):
        profits = np.maximum(gains - price[:, :, None] * costs, 0.0)
        width = np.fmin(width, price * depth + 2 * profits.sum(axis=2))
        used = 2 * np.einsum("sncp,cp->snp", np.sign(profits), costs)
        price *= np.clip(np.sqrt(used / depth), 0.6, 1.7)
    vertex, spare = centre + turned.sum(axis=1), remainder + rounding * (3 * sizes + np.abs(width))
    lower, upper = vertex - width[0] - spare[0], vertex + width[1] + spare[1]
    return Interval(
        np.where(depth < 0, np.inf, np.fmax(bounds.lo, lower)),
        np.fmin(bounds.hi, np.where(depth < 0, np.inf, upper)),
    )
