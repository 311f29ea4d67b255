"""One sub-step of a differential equation ẋ = f(x, w), in which w may change at any instant.

Picard's test gives a box that holds every solution all the way. Where f is smooth over that box, a
Taylor series with Lagrange's remainder gives the end. Elsewhere a midpoint rule does.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from ..arithmetic import models
from ..arithmetic.assumptions import ROUNDING, UNDERFLOW
from ..arithmetic.intervals import Array, Interval, where
from ..arithmetic.models import Model
from ..arithmetic.spans import LowerLimit, Span
from ..semantics.dynamics import Dynamics
from ..semantics.nodes import Node
from ..semantics.scope import NO_DOUBT, Enclosure, Scope, Value
from .series import Series, Smoothness


def _stacked(rows: list[Interval]) -> Interval:
    return Interval(np.array([x.lo for x in rows]), np.array([x.hi for x in rows]))


def _boxed(bounds: Interval) -> Enclosure:
    return Enclosure(Model.of(bounds), bounds)


def _middle(x: Interval) -> Interval:
    """Around a value within the hull of a disturbance's ranges, since facts hold only there. An
    end of its bounds may have been rounded past that, but a double between the two has not."""
    centre = x.ball()[0]
    return where((x.lo < centre) & (centre < x.hi), Interval(centre, centre), x)


class Substep:
    """From `time`, for `length`; both count steps. `start` has the states and all that is held, and
    its facts and cases must hold all the way. Nothing is known of the pieces that have `failed`.

    Intervals over the states have a row for each one that is `moving`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: Scope,
        disturbances: Mapping[Node, Interval],
        time: Fraction,
        length: Fraction,
        is_careful: bool,
    ) -> None:
        self._dynamics, self._start, self._disturbances = dynamics, start, disturbances
        self.time, self.length, self._h = time, length, float(length)
        self._is_careful = is_careful  # to keep bounds that are attained, at some cost
        self.moving = [x for x, rate in dynamics.rates.items() if rate is not dynamics.ops.false]
        self.moving = self.moving or dynamics.moving
        self._rates = [dynamics.rates[x] for x in self.moving]
        self._given = {x: start.values[x] for x in dynamics.read_between if x in start.values}
        self._held = {
            x: value if isinstance(value, Fraction) else _boxed(start.bounds(x))
            for x, value in self._given.items()
            if x not in self.moving
        }
        self._first = _stacked([start.bounds(x) for x in self.moving])
        self._elapsed = Interval(0.0, Interval.of(length).hi)
        self._middles = {w: _middle(own) for w, own in disturbances.items()}
        frozen = {w: _boxed(own) for w, own in self._middles.items()}
        self._at_start = self._scope(self._given | frozen | {dynamics.clock: time})
        self._enclose()

    def _scope(self, values: Mapping[Node, Value], clock: Span | None = None) -> Scope:
        facts = self._start.facts | ({self._dynamics.clock: clock} if clock else {})
        return Scope(
            self._start.batch._replace(names_errors=False), values, facts, self._start.cases
        )

    def _times(self, first: Fraction, last: Fraction, is_open: bool = False) -> Span:
        """Between two shares of the sub-step."""
        low, high = (self.time + share * self.length for share in (first, last))
        return Span(LowerLimit(low), LowerLimit(-high, is_open))

    def over(self, box: Interval, is_open: bool = False) -> Scope:
        """All states of a box, at all times of the sub-step; if `is_open`, but for its end."""
        times = self._times(Fraction(0), Fraction(1), is_open)
        clock = times.outer.repeated(self._start.batch.pieces)
        boxes = {x: box[i] for i, x in enumerate(self.moving)} | dict(self._disturbances)
        values = {x: _boxed(own) for x, own in (boxes | {self._dynamics.clock: clock}).items()}
        return self._scope(self._held | values, times)

    def _slopes(self, scope: Scope) -> tuple[Interval, Array]:
        """The rates, and the pieces in which they may be undefined."""
        doubt = NO_DOUBT
        for rate in self._rates:
            doubt = doubt | scope.doubt(rate)
        if self._is_careful:
            return _stacked([scope.bounds(rate) for rate in self._rates]), doubt
        return _stacked([scope.model(rate).bounds for rate in self._rates]), doubt

    def _enclose(self) -> None:
        """If first + [0, h] f(box) lies strictly within a box, no solution can leave the former."""
        first, is_proven = self._first, NO_DOUBT
        box = swept = first + self._elapsed * self._slopes(self._at_start)[0]
        for attempt in range(len(self.moving) + 4):
            room = (0.5 if attempt else 0.25) * np.maximum(swept.hi - first.hi, first.lo - swept.lo)
            room += 16 * ROUNDING * swept.size + 2.0**100 * UNDERFLOW
            box = where(is_proven, box, Interval(swept.lo - room, swept.hi + room))
            self._over = self.over(box)
            self.slopes, doubt = self._slopes(self._over)
            swept = first + self._elapsed * self.slopes
            is_hopeless = doubt | ~np.isfinite(swept.size).all(axis=0)
            is_proven = ((box.lo < swept.lo) & (swept.hi < box.hi)).all(axis=0) & ~is_hopeless
            if (is_proven | is_hopeless).all():
                break
        for _ in range(2 * self._is_careful):
            self._over = self.over(swept)
            self.slopes = self.slopes.meet(self._slopes(self._over)[0])
            swept = first + self._elapsed * self.slopes
        self.box, self.failed = swept, ~is_proven

    def advance(self, order: int) -> dict[Node, Enclosure]:
        """The states at its end."""
        varying = [*self.moving, *self._disturbances, self._dynamics.clock]
        smoothness, is_rough = Smoothness(self._dynamics.ops, self._over, varying), NO_DOUBT
        for rate in self._rates:
            is_rough = is_rough | smoothness.is_rough(rate)
        is_rough = is_rough & ~self.failed
        # The solution is its chord plus θ (1 - θ) sag, at the share θ of the sub-step.
        self._sag = Interval.of(self.length) * (self.slopes - self.slopes)
        self.truncation = np.zeros_like(self.box.lo)  # about what is lost; only a search reads it
        if (is_rough | self.failed).all() and is_rough.any():
            self._ends = self._by_midpoint(is_rough)
        else:
            self._ends = self._by_series(smoothness, order, is_rough)
            if is_rough.any():
                pairs = zip(self._by_midpoint(is_rough), self._ends, strict=True)
                self._ends = [models.choose(is_rough, a, b) for a, b in pairs]
        last = self._first + Interval.of(self.length) * self.slopes
        last = last.meet(_stacked([end.bounds for end in self._ends]))
        return {x: Enclosure(self._ends[i], last[i]) for i, x in enumerate(self.moving)}

    def _expansion(
        self, smoothness: Smoothness, scope: Scope, order: int
    ) -> list[list[Model | None]]:
        """Of each state, the Taylor coefficients in time up to that order, with w held."""
        found: dict[Node, list[Model | None]] = {x: [scope.model(x)] for x in self.moving}
        one = Model.of(Interval.of(Fraction(1), scope.batch.pieces))

        def seeds(x: Node, k: int) -> Model | None:
            return (
                found[x][k] if x in found else one if (x, k) == (self._dynamics.clock, 1) else None
            )

        series = Series(smoothness, scope, seeds)
        for k in range(order):
            for x, rate in zip(self.moving, self._rates, strict=True):
                own = series.coefficient(rate, k)
                found[x].append(models.combination([1 / (k + 1)], [own]) if own and k else own)
        return list(found.values())

    def _by_series(self, smoothness: Smoothness, order: int, is_rough: Array) -> list[Model]:
        at_start = self._expansion(smoothness, self._at_start, order)
        throughout = self._expansion(smoothness, self._over, order + 1)
        powers, ends = [float(self.length**k) for k in range(order + 2)], []
        for i, (first, later) in enumerate(zip(at_start, throughout, strict=True)):
            terms = [(power, x) for power, x in zip(powers, [*first, later[-1]], strict=True) if x]
            ends.append(models.combination(*zip(*terms, strict=True)))
            self.truncation[i] = powers[-1] * later[-1].radius if later[-1] else 0.0
        if self._disturbances:
            pairs = zip(ends, self._deviations(smoothness), strict=True)
            return [models.combination([1.0, 1.0], pair) for pair in pairs]
        zero = Interval(0.0, 0.0).repeated(self._start.batch.pieces)
        bends = _stacked([later[2].bounds if later[2] else zero for later in throughout])
        self._sag = where(
            is_rough, self._sag, self._sag.meet(Interval.of(-(self.length**2)) * bends)
        )
        return ends

    def _deviations(self, smoothness: Smoothness) -> list[Model]:
        """How far a solution ends from the one whose disturbances are held at their middles.

        That difference z has ż = f_x z + f_w δw, with the slopes somewhere in the box. If |ż| <= D,
        then |z| <= s D at the time s. The mean of δw over the sub-step is a new factor.
        """
        zero = Model.of(Interval(0.0, 0.0).repeated(self._start.batch.pieces))

        def changes(moves: dict[Node, Model]) -> list[Model]:
            series = Series(smoothness, self._over, lambda x, _: moves.get(x))
            return [series.coefficient(rate, 1) or zero for rate in self._rates]

        def feedback(speeds: Array) -> Array:
            reach = (Interval(-speeds, speeds) * self._elapsed).hi
            moves = {x: Model.of(Interval(-r, r)) for x, r in zip(self.moving, reach, strict=True)}
            return np.array([own.bounds.size for own in changes(moves)])

        named, moves = self._start.batch.columns.named, {}
        for w, middle in self._middles.items():
            moves[w] = named(Model.of(self._disturbances[w] - middle))
        drives = changes(moves)
        driven, speeds = _stacked([own.bounds for own in drives]), (self.slopes - self.slopes).size
        for _ in range(3):
            fed = feedback(speeds)
            speeds = np.minimum(speeds, (driven + Interval(-fed, fed)).size)
        errors = 0.5 * self._h * feedback(speeds)
        self.truncation += errors
        return [
            models.combination([self._h], [x], 0.0, e) for x, e in zip(drives, errors, strict=True)
        ]

    def _by_midpoint(self, is_rough: Array) -> list[Model]:
        """x(s) = x(0) + s × the mean of f up to s. A model that holds f at all times holds each of
        its means, since it is linear in the factors that change. One of those is the time itself,
        as s = h (1 + τ) / 2, and the mean of τ over the whole sub-step is 0."""
        start, columns, half = self._start, self._start.batch.columns, self._h / 2
        firsts = [start.model(x) for x in self.moving]
        column, unit = columns.free, np.zeros((columns.free + 1, start.batch.pieces))
        unit[column], columns.free = 1.0, column + 1
        tau = Model(unit, np.zeros(start.batch.pieces), columns.d)
        clock = models.combination([half], [tau], float(self.time + self.length / 2))

        def rates(states: list[Model]) -> list[Model]:
            values = {x: Enclosure(states[i], self.box[i]) for i, x in enumerate(self.moving)}
            for w, bounds in self._disturbances.items():
                values[w] = Enclosure(columns.named(Model.of(bounds)), bounds)
            values[self._dynamics.clock] = Enclosure(clock, self._over.bounds(self._dynamics.clock))
            scope = self._scope(self._given | values)
            found = [scope.model(rate) for rate in self._rates]
            return [models.or_bounds(f, self.slopes[i]) for i, f in enumerate(found)]

        moves = (self._elapsed * self.slopes).ball()
        rough = rates(
            [models.combination([1.0], [x], *move) for x, *move in zip(firsts, *moves, strict=True)]
        )
        finer = []
        for x, f in zip(firsts, rough, strict=True):
            mean = Model(
                f.padded(column + 1).copy(), f.error + np.abs(f.padded(column + 1)[column]), f.d
            )
            mean.terms[column] = 0.0  # up to s, the mean of τ is not τ
            weights = [1.0, half, half * mean.terms[0]]
            finer.append(models.combination(weights, [x, mean, tau], 0.0, half * mean.radius))
        ends = []
        for i, (x, f) in enumerate(zip(firsts, rates(finer), strict=True)):
            mean = Model(f.padded(column + 1).copy(), f.error, f.d)
            mean.terms[column] = 0.0
            ends.append(models.combination([1.0, self._h], [x, mean]))
            self.truncation[i] = np.where(is_rough, self._h * f.error, self.truncation[i])
        return ends

    def during(self, first: Fraction, last: Fraction, is_open: bool) -> Scope:
        """All states between two shares of the sub-step. It must have advanced."""
        batch, middle, reach = self._start.batch, (first + last) / 2, (last - first) / 2
        tau = batch.columns.named(Model.of(Interval(-1.0, 1.0).repeated(batch.pieces)))
        arches = [
            share * (1 - share) for share in (first, last, min(max(first, Fraction(1, 2)), last))
        ]
        sag = (Interval.of(min(arches)).hull(Interval.of(max(arches))) * self._sag).ball()
        values = dict(self._given)
        for i, x in enumerate(self.moving):
            pair = [self._start.model(x), self._ends[i]]
            move = models.combination([-float(reach), float(reach)], pair)
            weights = [float(1 - middle), float(middle), move.terms[0]]
            own = models.combination(weights, [*pair, tau], sag[0][i], sag[1][i] + move.radius)
            values[x] = Enclosure(own, self.box[i])
        for w, bounds in self._disturbances.items():
            values[w] = Enclosure(batch.columns.named(Model.of(bounds)), bounds)
        time = float(self.time + middle * self.length)
        clock = models.combination([float(reach * self.length)], [tau], time)
        values[self._dynamics.clock] = Enclosure(clock, clock.bounds)
        return self._scope(values, self._times(first, last, is_open))
