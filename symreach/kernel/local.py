"""One-cell models: an operation over small ranges, as a quadratic with a proven error.

Each holds on the ranges given, and not outside them. Arrays are (nodes, pieces), after a
leading axis for the arguments where there is one.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.lookup import Lookup
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.program.functions import Multiply, power
from symreach.program.operations import Floor, Jump, Kinked, Operation, Smooth, Within
from symreach.program.tables import Index, Table

HUGE = 1e100  # beyond this a value counts as unbounded, so that products stay finite
CUBIC_PEAK = 0.06416  # max |d (d² - 1)| / 6 on [-1, 1], rounded up
NARROWEST = 1e-250  # a radius beside which TINY is far below one rounding
WIDE = 2e-3  # of a function's range: a parabola that may err by more is fitted again
NINE = np.linspace(-1, 1, 9)
FIT = np.polynomial.polynomial.polyfit(NINE, np.eye(9), 2, w=np.where(np.abs(NINE) == 1, 1.1, 1))[
    1:
]
SQUARE = power(Fraction(2))


@dataclass
class LocalModel:
    """y ∈ value + Σ slopes · d + curvature · d[0] · d[-1] ± error, where d = args - centre.

    It holds for arguments in `args`, which lie within `radius` of `centre`. Any `diagonals` are
    the ranges of u = e[0] + e[1] and v = e[0] - e[1] for e = d / radius, where the radii are not 0.
    They bound a product of arguments that move together, as 4 · e[0] · e[1] = u² - v².
    """

    args: Interval
    image: Interval
    centre: Array
    radius: Array
    value: Array
    slopes: Array
    error: Array
    curvature: Array | None = None
    diagonals: Interval | None = None

    def flatten(self, mask: Array) -> None:
        """Where `mask` is set, keep only the range of values."""
        self.value = np.where(mask, self.image.mid, self.value)
        self.error = np.where(mask, self.image.radius, self.error)
        self.slopes = np.where(mask, 0.0, self.slopes)
        if self.curvature is not None:
            self.curvature = np.where(mask, 0.0, self.curvature)


def local_model(operation: Operation, args: Interval, image: Interval) -> LocalModel:
    """For any operation but Select. `image` encloses its values over `args`."""
    centre = 0.5 * (args.lo + args.hi)
    radius = np.maximum(args.hi - centre, centre - args.lo) * (1 + 2 * EPS)
    zero = np.zeros(centre.shape[1:])
    model = LocalModel(args, image, centre, radius, centre[0], np.ones_like(centre), zero)
    if operation is SQUARE:
        model.value, model.slopes, model.curvature = centre[0] ** 2, 2 * centre, zero + 1
    elif isinstance(operation, Multiply):
        model.value, model.slopes, model.curvature = centre[0] * centre[1], centre[::-1], zero + 1
    elif isinstance(operation, Smooth):
        _interpolate(model, operation)
    elif isinstance(operation, Kinked):
        _chord(model, operation)
    elif isinstance(operation, Table):
        _fit(model, operation.lookup)
    elif isinstance(operation, Index):
        _ramp(model, operation)
    elif isinstance(operation, Jump):
        _staircase(model, operation)
    elif not isinstance(operation, Within):
        _tangent_plane(model, operation)
    return model


def select_model(args: Interval, image: Interval, difference: Array, spread: Array) -> LocalModel:
    """(on + off) / 2 + (switch - ½)(on - off), where on - off is `difference` ± `spread`."""
    on, off = args.lo[0] > 0.5, args.hi[0] < 0.5
    undecided = ~(on | off)
    share = np.where(undecided, 0.5, on)
    centre = np.zeros_like(args.lo)
    centre[0] = 0.5
    slopes = np.stack([difference * undecided, share, 1 - share])
    error = 0.5 * spread * undecided
    model = LocalModel(args, image, centre, args.radius, np.zeros_like(share), slopes, error)
    if undecided.any():
        model.flatten(undecided & (error > image.radius))
    return model


def _interpolate(model: LocalModel, function: Smooth) -> None:
    """The parabola through both ends and the middle."""
    x, centre, radius = model.args[0], model.centre[0], model.radius[0]
    left, middle, right = function.formula(np.stack([x.lo, centre, x.hi]))
    inverse = 0.5 / (radius + TINY)
    slope = (right - left) * inverse
    sag = (right + left) - 2 * middle
    curvature = 2 * sag * inverse * inverse
    # The ends sit a rounding away from centre ± radius, which moves the parabola this much.
    shift = 8 * EPS * (np.abs(centre) + radius) * (np.abs(slope) + 4 * np.abs(sag) * inverse)
    size = model.image.magnitude
    noise = 4 * (function.relative_error * size + function.absolute_error)
    # In this order, and with TINY, no factor can underflow and then be scaled up.
    cubic = (CUBIC_PEAK * function.third(x) + TINY) * radius * radius * radius
    model.error = cubic + shift + noise
    model.value, model.slopes, model.curvature = middle, slope[None], curvature
    height = model.image.hi - model.image.lo
    if (wide := (cubic > WIDE * height) & (cubic < 100 * height) & (radius > 1 / HUGE)).any():
        _refit(model, function, wide, cubic[wide], noise[wide])
    useful = (model.error < 0.5 * height) & (np.abs(model.curvature) < HUGE)
    useful &= radius > NARROWEST
    if not useful.all():
        model.flatten(~useful)


def _refit(model: LocalModel, function: Smooth, chosen: Array, cubic: Array, noise: Array) -> None:
    """A parabola fitted to nine points, with the error that is measured there.

    On each quarter of the range, the residual is within cubic / 64 of the parabola through its
    three points. That passes the greatest of them by at most an eighth of their second difference.
    """
    assert model.curvature is not None
    x, centre, radius = model.args[0][chosen], model.centre[0][chosen], model.radius[0][chosen]
    values = function.formula(np.minimum(np.maximum(centre + radius * NINE[:, None], x.lo), x.hi))
    slope, bend = FIT @ values
    rest = values - NINE[:, None] * (slope + bend * NINE[:, None])
    top, bottom = rest.max(axis=0), rest.min(axis=0)
    sag = np.abs(rest[:-2:2] - 2 * rest[1::2] + rest[2::2]).max(axis=0) / 8
    # Each point is a few roundings off its place. The residual's slope is bounded by its size and
    # its third derivative, generously.
    steepest = 16 * (top - bottom + noise) + 256 * cubic
    shift = (
        8
        * EPS
        * (np.abs(centre) / radius + 1)
        * (steepest + 4 * (np.abs(slope) + 2 * np.abs(bend)))
    )
    error = (0.5 * (top - bottom) + sag + cubic / 63 + 2 * (shift + noise)) * (1 + 8 * EPS)
    better = (error < model.error[chosen]) & (radius > 1e-9 * np.abs(centre))
    fitted = 0.5 * (top + bottom), slope / radius, bend / radius / radius, error
    for old, new in zip(
        (model.value, model.slopes[0], model.curvature, model.error), fitted, strict=True
    ):
        old[chosen] = np.where(better, new, old[chosen])


def corners(operation: Kinked, x: Interval) -> Array:
    """The ends of each range and the kinks within it, stacked."""
    kinks = [
        np.minimum(np.maximum(x.lo, kink), x.hi) for kink in operation.kinks if np.isfinite(kink)
    ]
    return np.stack([x.lo, *kinks, x.hi])


def _chord(model: LocalModel, operation: Kinked) -> None:
    points = corners(operation, model.args[0])
    values = operation.value(points)
    slope = (values[-1] - values[0]) / (points[-1] - points[0] + TINY)
    offsets = values - slope * (points - model.centre)
    top, bottom = offsets.max(axis=0), offsets.min(axis=0)
    model.value, model.slopes, model.error = 0.5 * (top + bottom), slope[None], 0.5 * (top - bottom)


def _fit(model: LocalModel, lookup: Lookup) -> None:
    """The line, or the bilinear function, through the corners: exact within one cell."""
    model.slopes, model.curvature = lookup.secant(model.args)
    rest = lookup.residual(model.args, model.centre, model.slopes, model.curvature)
    model.value, model.error = rest.mid, rest.radius
    model.flatten(~(model.error < model.image.radius))


def _ramp(model: LocalModel, index: Index) -> None:
    """Over many steps an index follows its ramp, to within one."""
    many = model.image.hi - model.image.lo > 1
    if many.any():
        model.slopes = index.ramp.secant(model.args)[0]
        rest = index.ramp.residual(model.args, model.centre, model.slopes) + Interval(-1.0, 0.0)
        model.value, model.error = rest.mid, rest.radius
    model.flatten(~(many & (model.error < model.image.radius)))


def _staircase(model: LocalModel, operation: Jump) -> None:
    x, height = model.args[0], model.image.hi - model.image.lo
    model.value, model.error = model.image.mid, 0.5 * height
    if isinstance(operation, Floor):
        many = height > 1
        model.value = np.where(many, model.centre[0] - 0.5, model.value)
        model.error, model.slopes = np.minimum(model.error, 0.5), many[None].astype(float)
        return
    # Any slope up to height / |x| leaves the error as it is. This one keeps friction dissipative.
    reach = x.magnitude + 1 / HUGE
    slope = 0.5 * height * (np.maximum(np.minimum(-x.lo, x.hi), 0.0) / reach) / reach
    model.value, model.slopes = model.value + slope * model.centre[0], slope[None]


def _tangent_plane(model: LocalModel, operation: Operation) -> None:
    a, b = model.radius
    point = [Interval.of(centre) for centre in model.centre]
    value, (gradient, _) = operation.enclose(*point), operation.derivatives(*point)
    _, hessian = operation.derivatives(model.args[0], model.args[1])
    moves = [Interval(0 * a, a * a), Interval(-2 * a * b, 2 * a * b), Interval(0 * b, b * b)]
    for curvature, move in zip(hessian, moves, strict=True):
        value = value + curvature * move * Interval(0.5 - EPS, 0.5 + EPS)
    model.value, model.slopes = value.mid, np.stack([g.mid for g in gradient])
    model.error = value.radius + gradient[0].radius * a + gradient[1].radius * b
    model.flatten(~(model.error < model.image.radius))
