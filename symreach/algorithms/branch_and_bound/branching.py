"""How to split each region: scores for its factors, and a guard.

A branching rule is a function from `Evidence` to scores shaped (factors, regions), in units of the
bound that is to be closed. The scores of all `RULES` are added up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.algorithms.branch_and_bound.advice import SplitAdvice
from symreach.algorithms.branch_and_bound.bounds.bounding import Bounding
from symreach.algorithms.branch_and_bound.options import BranchingOptions
from symreach.algorithms.propagation.reverse import reverse_pass
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.kernel.attribution import JUMP_SHARE


@dataclass
class Evidence:
    """For each region, one weighted sum of the outputs at one step, whose bound is loose."""

    bounding: Bounding
    steps: Array
    depths: Array  # the stages that lead to it
    weights: Array  # (outputs, regions)
    stuck: Array  # the regions that may be undefined or unbounded by then

    @cached_property
    def terms(self) -> Array:
        """(columns, regions): the size of each term of the sum's Taylor model."""
        own = self.bounding.polynomials[self.steps, :, :, np.arange(len(self.steps))]
        return np.abs(own * self.weights.T[..., None]).sum(axis=1).T

    @cached_property
    def traced(self) -> tuple[Array, Array, Array]:
        """The error due to each factor; the jump to split, as in `Splits`; and its error."""
        problem, count = self.bounding.problem, len(self.steps)
        scores = np.zeros((problem.basis.factors, count))
        guard, due = np.full((3, count), -1.0), np.zeros(count)

        def back(step: int, regions: Array, direction: Array) -> Array:
            tape, nobody = self.bounding.swept.tapes[step], np.full(len(regions), -1)
            weights, by_factor, jumps = problem.stage(step).losses(tape, direction, regions, nobody)
            scores[: len(by_factor), regions] += by_factor
            # An open jump opens later ones too, so the earliest that matters is taken.
            if (taken := jumps[2] > JUMP_SHARE * due[regions]).any():
                guard[0, regions[taken]], guard[1:, regions[taken]] = step, jumps[:2, taken]
                due[regions] = np.maximum(due[regions], jumps[2])
            return weights

        reverse_pass(problem, self.depths, self.weights, back)
        return np.nan_to_num(scores, posinf=1e300), guard, due


def traced_errors(evidence: Evidence) -> Array:
    """Each node's error, shared among the factors that spread its arguments."""
    return evidence.traced[0]


def curvature(evidence: Evidence) -> Array:
    """The terms of higher order, which a bound cannot use to the full."""
    basis = evidence.bounding.problem.basis
    scores = np.zeros((basis.factors, len(evidence.steps)))
    scores[: basis.squared] = 0.25 * basis.powers.T @ evidence.terms[basis.nonlinear]
    return scores


def slanted_cuts(evidence: Evidence) -> Array:
    """The corners of the box that lie beyond the region's cuts."""
    linear = evidence.terms[evidence.bounding.problem.basis.linear]
    return 0.3 * linear.sum(axis=0) * _overhang(evidence.bounding)


def domain_violation(evidence: Evidence) -> Array:
    """The factors that spread an argument which may leave its domain."""
    bounding = evidence.bounding
    problem, (steps, nodes) = bounding.problem, bounding.regions.domain_violation
    scores = np.zeros((problem.basis.factors, len(steps)))
    for step in np.unique(
        steps[evidence.stuck & (steps >= 0) & (steps < len(bounding.swept.tapes))]
    ):
        own = np.flatnonzero(evidence.stuck & (steps == step))
        stage = problem.stage(step)
        nothing = np.zeros((stage.layout.outputs, len(own)))
        found = stage.losses(bounding.swept.tapes[step], nothing, own, nodes[own]).by_factor
        scores[: len(found), own] += found
    return scores


RULES: list[Callable[[Evidence], Array]] = [
    traced_errors,
    curvature,
    slanted_cuts,
    domain_violation,
]


def _overhang(bounding: Bounding) -> Array:
    """(factors, regions): how much the cuts slant across each factor."""
    overhang = np.zeros_like(bounding.sweep.cuts.low)
    for weights, room, regions in bounding.sweep.cuts.rows:
        total = np.abs(weights).sum(axis=0)
        share = ratio(np.minimum(ratio(total - room, total), 1.0), total)
        overhang[: len(weights), regions] += np.abs(weights) * share
    return overhang


def _strays(bounding: Bounding, allowed: Array | None, options: BranchingOptions) -> Array:
    """(steps + 1, outputs, regions): how far each zonotope may stray, over its allowance."""
    if allowed is None:
        return np.zeros_like(bounding.rest)
    problem, regions, models = bounding.problem, bounding.regions, bounding.polynomials
    stray = np.abs(models[:, :, problem.basis.nonlinear]).sum(axis=2)
    stray += bounding.rest * problem.tracks_signals
    if (overhang := _overhang(bounding)).any():
        mendable = (overhang > 0).sum(axis=0) <= options.slanted_factors
        share = np.minimum(overhang.sum(axis=0), 1.0) * mendable
        stray += np.abs(models[:, :, problem.basis.linear]).sum(axis=2) * share
    stray = np.minimum(stray, 0.5 * (regions.upper - regions.lower))
    return stray / allowed[..., None] * bounding.sound


def _evidence(
    bounding: Bounding, gaps: Array, strays: Array, options: BranchingOptions
) -> Evidence:
    """Each region's worst bound; or its worst shape; or all outputs of its last traceable stage."""
    problem, count, horizon = bounding.problem, gaps.shape[1], bounding.traceable
    loose, violation = gaps.max(axis=0) > 1, bounding.regions.domain_violation[0]
    by_shape = np.repeat(strays[:, None], 2, axis=1).reshape(-1, count)
    worst = np.minimum(np.where(loose, gaps, by_shape), options.far_off).argmax(axis=0)
    objectives, maybe_undefined = problem.objectives(worst), violation >= 0
    stuck = maybe_undefined & ((objectives.depths > violation) | ~loose)
    stuck |= objectives.depths > horizon
    last_sound = np.where(maybe_undefined, np.minimum(violation, horizon), horizon)
    steps, columns = np.where(stuck, last_sound, objectives.steps), np.arange(count)
    # The outputs of the stage before: its monitored values stand in the row above its states.
    outputs = np.arange(problem.outputs)
    rows, owners = steps[:, None] - (outputs >= problem.dim), columns[:, None]
    sizes = np.abs(bounding.polynomials[rows, outputs, 1:, owners]).sum(axis=2)
    sizes = (sizes + bounding.rest[rows, outputs, owners]) * (rows >= 0)
    weights = np.where(stuck, ratio(1.0, sizes.T), problem.directions(objectives))
    return Evidence(bounding, steps, np.where(stuck, steps, objectives.depths), weights, stuck)


def advised(
    bounding: Bounding,
    earlier: SplitAdvice,
    gaps: Array,
    allowed: Array | None,
    options: BranchingOptions,
) -> SplitAdvice:
    """`allowed` is the goal's `stray`. Where all is well, the `earlier` scores stay."""
    regions, strays = bounding.regions, _strays(bounding, allowed, options)
    stray = strays.max(axis=(0, 1))
    if not ((gaps.max(axis=0) > 1) | (stray > 1) | regions.maybe_undefined).any():
        return earlier._replace(stray=stray)
    evidence = _evidence(bounding, gaps, strays, options)
    scores = np.sum([rule(evidence) for rule in RULES], axis=0)
    widths, best = (regions.high - regions.low)[: len(scores)], scores.max(axis=0, initial=0.0)
    fallback = np.where(best > 0, options.fallback_share * best, 1.0)
    scores += fallback * ratio(widths, widths.max(axis=0, initial=0.0))
    _, guard, due = evidence.traced
    guard[0, ~(due > options.guard_share * best)] = -1
    _split_open_jumps(bounding, guard, evidence.stuck)
    # A few cuts cannot mend a shape whose error comes from many factors alike.
    mendable = (guard[0] >= 0) | (scores.max(axis=0, initial=0.0) > 0.2 * scores.sum(axis=0))
    return SplitAdvice(scores, guard, stray * mendable)


def _split_open_jumps(bounding: Bounding, guard: Array, stuck: Array) -> None:
    """An open jump may be all that carries an argument across a pole, however small the region."""
    steps = bounding.regions.domain_violation[0]
    widths = bounding.regions.high - bounding.regions.low
    stuck = stuck & (steps >= 0) & (guard[0] < 0) & (widths.min(axis=0, initial=0.0) < 0.1)
    for step in np.unique(steps[stuck & (steps < len(bounding.swept.tapes))]):
        for found in bounding.problem.stage(step).guards(bounding.swept.tapes[step]):
            is_open = (found.error > 0) & found.is_jump
            is_open &= found.nodes[:, None] < bounding.regions.domain_violation[1]
            own = np.flatnonzero(stuck & (steps == step) & (guard[0] < 0) & is_open.any(axis=0))
            places = is_open[:, own].argmax(axis=0)
            guard[:, own] = np.full(len(own), step), found.nodes[places], found.below[places, own]
