"""Zonotopes through a pipeline in bulk, with one affine map and an error for all the cells met.

Contract: each evaluation in a region has one vector of factors ξ in [-1, 1] at which every form
of that region holds. All arguments are finite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import EPS, TINY, sum_error, upper_bound
from symreach.common.arrays import Array


class Forms(NamedTuple):
    """value = centres + generators @ ξ ± remainder, over any leading axes."""

    centres: Array
    generators: Array
    remainder: Array
    spread: Array  # at least Σ|generators|

    @staticmethod
    def of(centres: Array, generators: Array, remainder: Array) -> Forms:
        spread = upper_bound(np.abs(generators).sum(axis=-1), generators.shape[-1] + 1)
        return Forms(centres, generators, remainder, spread)

    def take(self, index: object) -> Forms:
        return Forms(*(part[index] for part in self))  # type: ignore[call-overload]

    def put(self, index: object, forms: Forms) -> None:
        for whole, part in zip(self, forms, strict=True):
            whole[index] = part  # type: ignore[call-overload]

    def padded(self, width: int) -> Forms:
        """A list of forms, over this many factors."""
        generators = np.zeros((len(self.centres), width))
        generators[:, : self.generators.shape[1]] = self.generators
        return self._replace(generators=generators)

    def short_of(self, limits: Array, signs: Array) -> Forms:
        """signs · (limits - value), for a list of forms and signs of ±1."""
        centres = signs * (limits - self.centres)
        remainder = upper_bound(self.remainder + sum_error(1, np.abs(centres)), 2)
        return Forms(centres, -signs[:, None] * self.generators, remainder, self.spread)

    @property
    def sizes(self) -> Array:
        return np.abs(self.centres) + self.spread

    @property
    def range(self) -> Interval:
        reach = self.spread + self.remainder
        reach = reach + sum_error(4, reach + np.abs(self.centres))
        return Interval(self.centres - reach, self.centres + reach)

    def mapped(self, weights: Array, constant: Array, slack: Array) -> Forms:
        """Rows of forms shaped (variables, regions), each of which is off by up to `slack`."""
        size, (count, regions, width) = np.abs(weights), self.generators.shape
        generators = weights @ self.generators.reshape(count, regions * width)
        rounding = sum_error(count + 4, size @ self.sizes + np.abs(constant)[:, None])
        return Forms.of(
            weights @ self.centres + constant[:, None],
            generators.reshape(len(weights), regions, width),
            upper_bound(size @ self.remainder + slack[:, None] + rounding, count + 4),
        )

    def combined(self, weights: Array) -> Forms:
        """The sum over the first axis, with weights shaped like the centres."""
        size, count = np.abs(weights), len(weights)
        remainder = (size * (self.remainder + sum_error(count + 2, self.sizes))).sum(axis=0)
        return Forms.of(
            (weights * self.centres).sum(axis=0),
            np.einsum("vr,vrf->rf", weights, self.generators),
            upper_bound(remainder, count + 4) + TINY,
        )

    def leaves(self, slopes: Array, offsets: Interval, column: int) -> Forms:
        """slopes @ these arguments + offsets. Each leaf takes an unused factor, from `column` on.

        Slopes are shaped (regions, leaves, arguments), and offsets (regions, leaves).
        """
        steep, middle = np.abs(slopes), offsets.mid.T
        spread = np.einsum("rla,ar->lr", steep, self.spread)
        passed = np.einsum("rla,ar->lr", steep, self.remainder + 8 * EPS * self.sizes)
        radii = upper_bound(offsets.radius.T + passed + sum_error(4, np.abs(middle)), 8)
        generators = slopes[:, :, 0].T[..., None] * self.generators[0]
        for argument in range(1, slopes.shape[2]):
            generators += slopes[:, :, argument].T[..., None] * self.generators[argument]
        own = np.arange(len(radii))
        generators[own, :, column + own] = radii
        centres = middle + np.einsum("rla,ar->lr", slopes, self.centres)
        return Forms(centres, generators, np.zeros_like(radii), upper_bound(spread + radii, 8))


def offsets_from(
    slopes: Array, box: Interval, anchors: Array, centres: Array, own: Array, radii: Array
) -> Interval:
    """Holds leaves - slopes @ x on a box, where leaves = centres + own @ (x - anchors) ± radii.

    Each row is one box, in one or two dimensions, and any `slopes` will do.
    """
    middle = box.mid
    value = (
        centres
        + np.einsum("pla,pa->pl", own, middle - anchors)
        - np.einsum("pla,pa->pl", slopes, middle)
    )
    reach = radii + np.einsum("pla,pa->pl", np.abs(own - slopes), box.radius)
    terms = np.einsum("pla,pa->pl", np.abs(own) + np.abs(slopes), box.magnitude + np.abs(anchors))
    reach = reach + sum_error(12, terms + np.abs(centres) + reach)
    return Interval(value - reach, value + reach)


@quietly
def range_past(forms: Forms, objectives: Forms, cutoffs: Array) -> Interval:
    """Each form's range over the evaluations in which its objective is at least its cutoff.

    For any multiplier m >= 0, a·ξ <= |a + m c|₁ - m t wherever c·ξ >= t. The best m is a weighted
    quantile of -a / c.
    """
    a, c = forms.generators, objectives.generators
    terms = np.abs(cutoffs) + np.abs(objectives.centres) + objectives.remainder
    least = cutoffs - objectives.centres - objectives.remainder - sum_error(4, terms)
    ratios = -a / np.where(c == 0, 1.0, c)
    order, rows = np.argsort(ratios, axis=1), np.arange(len(a))
    passed = np.cumsum(np.abs(c)[rows[:, None], order], axis=1)
    ends = []
    for sign in (-1, 1):
        place = (passed[:, :-1] < 0.5 * (objectives.spread + sign * least)[:, None]).sum(axis=1)
        m = np.maximum(sign * ratios[rows, order[rows, place]], 0.0)
        reach = np.abs(m[:, None] * c + sign * a).sum(axis=1) - m * least + forms.remainder
        size = forms.sizes + forms.remainder + m * (objectives.spread + np.abs(least))
        ends.append(forms.centres + sign * (reach + sum_error(a.shape[1] + 8, size)))
    whole = forms.range
    return Interval(np.fmax(ends[0], whole.lo), np.fmin(ends[1], whole.hi))


@quietly
def factors_past(box: Interval, objectives: Forms, cutoffs: Array) -> Interval:
    """What is left of box.mid + box.radius · ξ, for the first factors, past each row's cutoff."""
    top = objectives.range.hi
    spare = np.maximum(top - cutoffs, 0.0) + sum_error(2, np.abs(top) + np.abs(cutoffs))
    weights = objectives.generators[:, : box.lo.shape[1]]
    depth = np.fmin(spare[:, None] / np.abs(weights), 2.0) * box.radius
    depth = depth + sum_error(8, box.magnitude)
    return Interval(
        np.where(weights > 0, np.maximum(box.lo, box.hi - depth), box.lo),
        np.where(weights < 0, np.minimum(box.hi, box.lo + depth), box.hi),
    )
