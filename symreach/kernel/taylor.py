"""Carries many small sets through a program at once, each leaf compiled as one cell.

A variable is a form: a row of coefficients over factors in [-1, 1], so a set of variables is a
zonotope. The first factors also keep their second-order terms, in columns of their own. An
interval goes along with each form, and each narrows the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.interval import Interval
from symreach.kernel.local import HUGE, LocalModel, local_model, select_model
from symreach.kernel.rounding import EPS, TINY
from symreach.program.affine import Rows
from symreach.program.operations import Jump, Kinked, Select, Smooth
from symreach.program.schedule import Group, Schedule


class Basis:
    """The first columns: 1, the factors ξ, then each ξiξj of the first `squared` factors, with
    2ξi² - 1 standing for ξi²."""

    def __init__(self, factors: int, squared: int) -> None:
        self.factors, self.squared = factors, squared
        self.first, self.second = np.triu_indices(squared)
        self.weights = np.where(self.first == self.second, 0.25, 1.0)[:, None]
        self.linear = slice(1, 1 + factors)
        self.width = 1 + factors + len(self.first)
        self.quadratic = slice(1 + factors, self.width)


class TaylorModels(NamedTuple):
    coefficients: Array  # (variables, columns, pieces)
    remainder: Array  # (variables, pieces): an independent error too small to be worth a column
    bounds: Interval


@dataclass
class NodeRecord:
    """What happened at one group of nodes. Arrays are (nodes, pieces), as in `LocalModel`."""

    model: LocalModel
    error: Array  # what the forms lost here
    linear: Array  # the arguments' coefficients on the first factors, (arity, nodes, m, pieces)
    spread: Array  # the radius of the arguments' forms
    form_centre: Array
    live: Array | None  # False where a node is certainly outside its branch
    taken: Array | None  # True where it is certainly inside
    doubt: Array | None  # where an argument may leave the domain
    unbounded: Array
    asked: Interval  # the arguments before they were cut to the domain
    opaque: Array | None  # where only the image holds of the true value, and not the model


class Tape(NamedTuple):
    outputs: TaylorModels
    records: list[NodeRecord]
    variables: Interval
    empty: Array  # pieces whose limits no point meets
    lost: Array  # pieces with a pole or an unbounded output; their results mean nothing


@dataclass
class _Store:
    """The intervals of all variables as (-lo, hi), so that both ends round the same way."""

    ends: Array
    empty: Array
    lost: Array
    infinite: Array | None = None  # the ends past HUGE, which are stored as 0

    @staticmethod
    def of(inputs: Interval, size: int) -> _Store:
        count, pieces = inputs.lo.shape
        ends = np.empty((2 * size, pieces))
        ends[:count], ends[size : size + count] = -inputs.lo, inputs.hi
        return _Store(ends, np.zeros(pieces, dtype=bool), np.zeros(pieces, dtype=bool))

    def put(self, variables: Array, image: Interval, overflows: bool) -> None:
        for rows, end in ((variables, -image.lo), (len(self.ends) // 2 + variables, image.hi)):
            if overflows:
                if self.infinite is None:
                    self.infinite = np.zeros(self.ends.shape)
                self.infinite[rows] = beyond = ~(end <= HUGE)
                end = np.where(beyond, 0.0, np.maximum(end, -HUGE))
            self.ends[rows] = end


class _Ranges(NamedTuple):
    """Of one group of nodes; the fields are those of `NodeRecord`."""

    args: Interval
    image: Interval  # zero where it is `blank`
    blank: Array | None  # outside its branch, or unbounded
    live: Array | None
    taken: Array | None
    doubt: Array | None
    unbounded: Array
    asked: Interval


class _Reader:
    """One block of affine rows, ready to be applied to forms and to intervals."""

    def __init__(self, rows: Rows, size: int) -> None:
        weights, self.used, self.count = rows.weights, rows.used, len(rows)
        self.weights, self.absolute = weights, np.abs(weights)
        self.constant = rows.constant[:, None]
        up, down = np.maximum(weights, 0), np.maximum(-weights, 0)
        self.ends, self.used_ends = (
            np.block([[up, down], [down, up]]),
            np.r_[self.used, size + self.used],
        )
        self.end_constant = np.concatenate([-self.constant, self.constant])
        # ±x + c has one rounding, and none if c is 0: a bound that is met exactly stays so.
        plain = (self.absolute.sum(axis=1) == 1) & ((weights != 0).sum(axis=1) == 1) & rows.exact
        rounding = np.tile(np.where(plain, 0.0, 2 * rows.rounding), 2)[:, None]
        self.end_rounding = rounding * self.ends
        self.end_floor = rounding * np.abs(self.end_constant) + TINY * (rounding > 0)
        self.own_rounding = np.tile(np.where(plain & (rows.constant != 0), EPS, 0.0), 2)[:, None]
        self.constant_remainder = rows.rounding[:, None] * np.abs(self.constant) + TINY
        self.terms = int(np.diff(rows.matrix.indptr).max(initial=0))

    def interval(self, store: _Store) -> Interval:
        used = store.ends[self.used_ends]
        result = self.ends @ used + self.end_constant
        result += (
            self.end_rounding @ np.abs(used) + self.own_rounding * np.abs(result) + self.end_floor
        )
        if store.infinite is not None:
            result[self.ends @ store.infinite[self.used_ends] > 0] = np.inf
        return Interval(-result[: self.count], result[self.count :])

    def overflows(self, store: _Store) -> Array | None:
        """Where a row reads an unbounded variable, which has no form."""
        if store.infinite is None:
            return None
        return np.tile(self.absolute, 2) @ store.infinite[self.used_ends] > 0

    def forms(self, table: Array, remainder: Array, columns: int) -> tuple[Array, Array]:
        pieces = table.shape[2]
        used = table[self.used, :columns].reshape(len(self.used), columns * pieces)
        coefficients = (self.weights @ used).reshape(self.count, columns, pieces)
        coefficients[:, 0] += self.constant
        return coefficients, self.absolute @ remainder[self.used] + self.constant_remainder


class Evaluator:
    """Runs one schedule on forms."""

    def __init__(self, schedule: Schedule, basis: Basis) -> None:
        self.schedule, self.basis = schedule, basis
        size, groups = schedule.size, schedule.groups
        self._args = [_Reader(group.args, size) for group in groups]
        self._active = [group.active and _Reader(group.active, size) for group in groups]
        self._outputs = _Reader(schedule.outputs, size)
        self._terms = max(reader.terms for reader in [*self._args, self._outputs])

    def carry(self, inputs: TaylorModels, limits: Sequence[Interval | None] | None = None) -> Tape:
        """`limits` has, for each group, what is assumed of a kink's argument or a jump's value."""
        schedule = self.schedule
        size, first = schedule.size, schedule.inputs
        _, columns, pieces = inputs.coefficients.shape
        table = np.zeros((size, columns + size - first, pieces))
        table[:first, :columns] = inputs.coefficients
        # Each variable's remainder includes the rounding of any sum that it may become part of.
        rounding = (self._terms + table.shape[1] + 16) * EPS
        remainder, store = np.empty((size, pieces)), _Store.of(inputs.bounds, size)
        remainder[:first] = inputs.remainder * (1 + rounding) + rounding * np.abs(
            inputs.coefficients
        ).sum(axis=1)
        records = []
        for index, group in enumerate(schedule.groups):
            args, arg_remainder = self._args[index].forms(table, remainder, columns)
            formless = self._args[index].overflows(store)
            limit = limits[index] if limits else None
            record = self._visit(index, args, arg_remainder, store, limit, formless)
            result, small = self._compose(
                record, group.split(args), group.split(arg_remainder), rounding
            )
            if formless is not None:
                record.spread = np.where(group.split(formless), np.inf, record.spread)
            variables = group.variables
            table[variables, :columns] = result
            wide: slice | Array
            if isinstance(group.operation, Smooth) or record.model.curvature is not None:
                wide = slice(None)
            else:
                wide = np.flatnonzero((record.error > 100 * small).any(axis=1))
                small = small + record.error * (1 + rounding)
                small[wide] -= record.error[wide]
            owners = variables[wide]
            table[owners, np.arange(columns, columns + len(owners))] = record.error[wide]
            columns += len(owners)
            remainder[variables] = small
            records.append(record)
        outputs = TaylorModels(*self._outputs.forms(table, remainder, columns), self._finish(store))
        variables_ = Interval(-store.ends[:size], store.ends[size:])
        return Tape(outputs, records, variables_, store.empty, store.lost)

    def enclose(self, inputs: Interval) -> tuple[Interval, Array]:
        """The outputs by intervals alone, and the pieces that may be undefined or unbounded."""
        store, unsure = _Store.of(inputs, self.schedule.size), False
        for index, reader in enumerate(self._args):
            doubt = self._ranges(index, reader.interval(store), store, None).doubt
            if doubt is not None:
                unsure = unsure | doubt.any(axis=0)  # type: ignore[assignment]
        return self._finish(store), store.lost | unsure

    def _finish(self, store: _Store) -> Interval:
        if (overflows := self._outputs.overflows(store)) is not None:
            store.lost |= overflows.any(axis=0)
        return self._outputs.interval(store)

    def _ranges(self, index: int, x: Interval, store: _Store, limit: Interval | None) -> _Ranges:
        """From ranges of the arguments. All of it holds only where a node's branch is taken."""
        group, reader = self.schedule.groups[index], self._args[index]
        operation, lo, hi = group.operation, x.lo, x.hi
        if group.limits is not None:
            lo, hi = np.maximum(lo, group.limits.lo), np.minimum(hi, group.limits.hi)
        x, values = _limit(group, Interval(group.split(lo), group.split(hi)), limit)
        impossible: Any = x.lo > x.hi
        if isinstance(operation, Select):  # a branch that is not taken may be anything
            impossible[1:] = False
        impossible = impossible.any(axis=0)
        if values is not None:
            impossible |= values.lo > values.hi
        x = Interval(np.minimum(x.lo, x.hi), x.hi)
        live = taken = None
        if active := self._active[index]:
            indicator = active.interval(store)
            live, taken = (indicator.hi > 0.5) & ~impossible, indicator.lo > 0.5
            impossible &= group.unconditional
        store.empty |= impossible.any(axis=0) & ~store.lost

        asked, doubt = x, None
        if operation.is_partial:
            magnitudes = store.ends[reader.used_ends].reshape(2, -1, len(store.lost)).max(axis=0)
            args = [x[i] for i in range(operation.arity)]
            doubt = operation.may_be_undefined(args, group.edge_slack(magnitudes))
            doubt &= ~(store.lost | store.empty) & (True if live is None else live)
            if operation.arity == 1:
                x = x.clip(operation.domain.low, operation.domain.high)
        image = values or operation.enclose(*(x[i] for i in range(operation.arity)))
        fine = (image.lo >= -HUGE) & (image.hi <= HUGE) & (image.lo <= image.hi)
        unbounded = ~(fine | impossible)
        if live is not None:
            unbounded &= live
            fine &= live
        if fine.all():
            store.put(group.variables, image, overflows=False)
            return _Ranges(x, image, None, live, taken, doubt, unbounded, asked)
        if doubt is not None:
            store.lost |= (unbounded & doubt).any(axis=0)
        store.put(group.variables, _zero_unless(fine | unbounded, image), unbounded.any())
        return _Ranges(x, _zero_unless(fine, image), ~fine, live, taken, doubt, unbounded, asked)

    def _visit(
        self,
        index: int,
        args: Array,
        remainder: Array,
        store: _Store,
        limit: Interval | None,
        formless: Array | None,
    ) -> NodeRecord:
        """Find the arguments' ranges and the local model."""
        group = self.schedule.groups[index]
        centre, spread = args[:, 0], np.abs(args[:, 1:]).sum(axis=1) + remainder
        reach = spread if formless is None else np.where(formless, np.inf, spread)
        x = self._args[index].interval(store)
        x = Interval(np.maximum(x.lo, centre - reach), np.minimum(x.hi, centre + reach))
        x, image, flat, live, taken, doubt, unbounded, asked = self._ranges(index, x, store, limit)
        opaque: Any = None
        if formless is not None:
            opaque = group.split(formless).any(axis=0)
            x, flat = _zero_unless(~opaque, x), opaque if flat is None else flat | opaque
        if isinstance(group.operation, Select):
            _, on, off = group.split(args)
            difference = on - off
            wobble = np.abs(difference[:, 1:]).sum(axis=1) + group.split(remainder)[1:].sum(axis=0)
            model = select_model(x, image, difference[:, 0], wobble)
            # Outside its branch a form stands for no true value. The forms bear that, since any
            # value will do for the side that is not taken; no other model of a branch does.
            blind = group.reads_branch & (x.lo[0] <= 0.5) & (x.hi[0] >= 0.5)
            opaque = blind if opaque is None else opaque | blind
        else:
            model = local_model(group.operation, x, image)
        if flat is not None:
            model.flatten(flat)
        linear = group.split(args[:, self.basis.linear].copy())
        spread, centre = group.split(spread), group.split(centre.copy())
        return NodeRecord(
            model, model.error, linear, spread, centre, live, taken, doubt, unbounded, asked, opaque
        )

    def _compose(
        self, record: NodeRecord, args: Array, remainder: Array, rounding: float
    ) -> tuple[Array, Array]:
        """The nodes' forms and their remainder; what else is lost goes into `record.error`."""
        model, basis = record.model, self.basis
        offset = record.form_centre - model.centre
        value = model.value + (model.slopes * offset).sum(axis=0)
        reach = np.abs(offset) + record.spread
        size = np.abs(model.value) + (np.abs(model.slopes) * reach).sum(axis=0) + model.error
        # A product that underflows may yet be multiplied by an argument or by the curvature.
        slopes, second, underflow = model.slopes, None, 1 + reach.sum(axis=0)
        if model.curvature is not None:
            linear = np.abs(record.linear[:, :, : basis.squared]).sum(axis=2)
            rest = record.spread - linear
            # Radius of d[0]·d[-1] as a constant, and of what its second-order terms leave out.
            coarse = model.radius[0] * model.radius[-1]
            fine = linear[0] * rest[-1] + rest[0] * record.spread[-1]
            shift = coarse_shift = 0.0
            if len(args) == 1:
                coarse_shift = coarse = 0.5 * coarse
                shift = 0.5 * rest[0] * rest[0]
                fine = fine - shift
            keep = (fine < coarse) & (len(basis.first) > 0)
            second = model.curvature * keep
            value += np.where(keep, offset[0] * offset[-1] + shift, coarse_shift) * model.curvature
            slopes = slopes + second * (2 * offset if len(args) == 1 else offset[::-1])
            bend = np.abs(model.curvature)
            record.error = model.error + bend * np.where(keep, fine, coarse)
            size += bend * (2 * coarse + keep * reach[0] * reach[-1])
            underflow += bend
        result = args[0] * slopes[0][:, None]
        for form, slope in zip(args[1:], slopes[1:], strict=True):
            result += form * slope[:, None]
        if second is not None and len(basis.first):
            squared = slice(1, 1 + basis.squared)
            a, b = args[0][:, squared] * second[:, None], args[-1][:, squared]
            terms = a[:, basis.first] * b[:, basis.second]
            terms += terms if len(args) == 1 else a[:, basis.second] * b[:, basis.first]
            terms *= basis.weights
            result[:, basis.quadratic] += terms
            value += 0.5 * (a * b).sum(axis=1)
        result[:, 0] = value
        passed_on = (np.abs(slopes) * remainder).sum(axis=0) * (1 + rounding)
        return result, 3 * rounding * size + passed_on + TINY * underflow


def _zero_unless(mask: Array, x: Interval) -> Interval:
    return Interval(np.where(mask, x.lo, 0.0), np.where(mask, x.hi, 0.0))


def _limit(group: Group, x: Interval, limit: Interval | None) -> tuple[Interval, Interval | None]:
    """The arguments under what is assumed, and the values too if the operation is a jump."""
    operation = group.operation
    if limit is None:
        return x, None
    if isinstance(operation, Kinked):
        return Interval(np.maximum(x.lo, limit.lo), np.minimum(x.hi, limit.hi)), None
    assert isinstance(operation, Jump)
    values = operation.enclose(x[0])
    values = Interval(np.maximum(values.lo, limit.lo), np.minimum(values.hi, limit.hi))
    allowed = operation.preimage(values)
    return Interval(np.maximum(x.lo, allowed.lo), np.minimum(x.hi, allowed.hi)), values


def box_models(lower: Array, upper: Array) -> TaylorModels:
    """Boxes, shaped (variables, pieces), with a factor for each variable."""
    bounds = Interval(lower, upper)
    count, pieces = lower.shape
    coefficients = np.zeros((count, 1 + count, pieces))
    coefficients[:, 0] = bounds.mid
    coefficients[np.arange(count), 1 + np.arange(count)] = bounds.radius
    return TaylorModels(coefficients, np.zeros_like(lower), bounds)


def narrowed(forms: TaylorModels) -> Interval:
    """The tighter of each variable's interval and the range of its form."""
    centre = forms.coefficients[:, 0]
    spread = np.abs(forms.coefficients[:, 1:]).sum(axis=1) + forms.remainder
    return Interval(
        np.maximum(forms.bounds.lo, centre - spread), np.minimum(forms.bounds.hi, centre + spread)
    )
