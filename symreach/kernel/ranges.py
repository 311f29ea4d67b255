"""Interval arithmetic through a program, one group of nodes at a time (Moore, 1966).

Contract: a node's range holds at each point that takes the node's branch, meets what is assumed,
and at which the program is defined. It says nothing of any other point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.local import HUGE
from symreach.kernel.status import Status
from symreach.kernel.taylor import meet
from symreach.program.affine import Rows
from symreach.program.operations import Jump, Kinked, Select
from symreach.program.schedule import Group

LARGE_BLOCK, SPARSE = 50_000, 30  # entries, and entries for each term, from which rows stay sparse


@dataclass
class Store:
    """The intervals of all variables as (-lo, hi), so that both ends round the same way."""

    ends: Array
    status: Status
    infinite: Array | None = None  # the ends past HUGE, which are stored as 0

    @staticmethod
    def of(inputs: Interval, size: int) -> Store:
        count, pieces = inputs.lo.shape
        ends = np.empty((2 * size, pieces))
        ends[:count], ends[size : size + count] = -inputs.lo, inputs.hi
        return Store(ends, Status(pieces))

    @property
    def variables(self) -> Interval:
        size = len(self.ends) // 2
        return Interval(-self.ends[:size], self.ends[size:])

    def put(self, variables: Array, image: Interval, overflows: bool) -> None:
        for rows, end in ((variables, -image.lo), (len(self.ends) // 2 + variables, image.hi)):
            if overflows:
                if self.infinite is None:
                    self.infinite = np.zeros(self.ends.shape)
                self.infinite[rows] = beyond = ~(end <= HUGE)
                end = np.where(beyond, 0.0, np.maximum(end, -HUGE))
            self.ends[rows] = end


class RowReader:
    """One block of affine rows, ready to be applied to Taylor models and to intervals."""

    def __init__(
        self, rows: Rows, size: int, denominators: Sequence[int], homogeneous: Any = False
    ) -> None:
        """Each row's value times its denominator is whole, unless that is 0. The constant of a
        `homogeneous` row is exactly 0."""
        self._whole = np.flatnonzero(np.tile(denominators, 2))
        self._denominators = np.tile(denominators, 2)[self._whole, None].astype(float)
        self.used, self.count, terms = rows.used, len(rows), np.diff(rows.matrix.indptr)
        is_sparse = len(rows) * len(self.used) > max(LARGE_BLOCK, SPARSE * terms.sum())
        spend(0 if is_sparse else 100 * len(rows) * len(self.used))
        weights: Any = rows.matrix[:, self.used] if is_sparse else rows.weights
        self.weights: Any = weights
        self.absolute: Any = abs(weights)
        # A slice is not copied.
        in_a_run = len(self.used) and self.used[-1] - self.used[0] == len(self.used) - 1
        self._run = slice(self.used[0], self.used[-1] + 1) if in_a_run else self.used
        self.constant = rows.constant[:, None]
        up, down = weights * (weights > 0), -weights * (weights < 0)
        blocks = [[up, down], [down, up]]
        self.ends = sparse.csr_array(sparse.bmat(blocks)) if is_sparse else np.block(blocks)
        self.used_ends = np.r_[self.used, size + self.used]
        self.end_constant = np.concatenate([-self.constant, self.constant])
        # ±x + c has one rounding, and none if c is 0: a bound that is met exactly stays so.
        plain = (self.absolute.sum(axis=1) == 1) & ((weights != 0).sum(axis=1) == 1) & rows.exact
        rounding = np.tile(np.where(plain, 0.0, 2 * rows.rounding), 2)[:, None]
        self.end_rounding = (
            sparse.csr_array(self.ends * rounding) if is_sparse else rounding * self.ends
        )
        self.end_floor = rounding * np.abs(self.end_constant) + TINY * (rounding > 0)
        self.own_rounding = np.tile(np.where(plain & (rows.constant != 0), EPS, 0.0), 2)[:, None]
        self.constant_remainder = rows.rounding[:, None] * np.abs(self.constant) + TINY
        self._signed = np.tile(homogeneous & ~plain, 2)[:, None]
        self._has_signed = bool(self._signed.any())
        self.terms = int(terms.max(initial=0))

    def interval(self, store: Store, known: Interval | None = None) -> Interval:
        """Within any `known` ranges. Where ends cross, no point is both defined and as assumed."""
        used = store.ends[self.used_ends]
        result = self.ends @ used + self.end_constant
        result += (
            self.end_rounding @ np.abs(used) + self.own_rounding * np.abs(result) + self.end_floor
        )
        if self._has_signed and not used.all():
            # A sum with no positive term is not positive, however it rounds: x / 2 keeps x >= 0.
            np.minimum(result, 0.0, out=result, where=self._signed & (self.ends @ (used > 0) == 0))
        if store.infinite is not None:
            result[self.ends @ store.infinite[self.used_ends] > 0] = np.inf
        if known is not None:
            result = np.minimum(result, np.concatenate([-known.lo, known.hi]))
        if len(self._whole):
            result[self._whole] = _on_lattice(result[self._whole], self._denominators)
        return Interval(0.0 - result[: self.count], result[self.count :])

    def overflows(self, store: Store) -> Array | None:
        """Where a row reads an unbounded variable, which has no model."""
        if store.infinite is None:
            return None
        return self.absolute @ sum(np.split(store.infinite[self.used_ends], 2)) > 0

    def on(self, variables: Array) -> Array:
        """The weights on these."""
        if not len(self.used):
            return np.zeros((self.count, len(variables)))
        places = np.minimum(np.searchsorted(self.used, variables), len(self.used) - 1)
        chosen = self.weights[:, places]
        return (chosen.toarray() if sparse.issparse(chosen) else chosen) * (
            self.used[places] == variables
        )

    def models(self, table: Array, remainder: Array, columns: int) -> tuple[Array, Array]:
        pieces = table.shape[2]
        used = table[self._run, :columns].reshape(len(self.used), columns * pieces)
        coefficients = (self.weights @ used).reshape(self.count, columns, pieces)
        coefficients[:, 0] += self.constant
        return coefficients, self.absolute @ remainder[self.used] + self.constant_remainder


def _on_lattice(ends: Array, denominators: Array) -> Array:
    """Upper ends, brought down to the greatest multiple of 1 / denominator that they allow."""
    scaled = ends * denominators
    counts = np.floor(scaled + EPS * np.abs(scaled))
    lowered = counts / denominators
    return np.fmin(ends, lowered + EPS * np.abs(lowered) * (counts % denominators != 0))


class NodeRanges(NamedTuple):
    """Of one group of nodes. Arrays are (nodes, pieces), after an axis for any arguments."""

    args: Interval
    asked: Interval  # the arguments before they were cut to the domain
    image: Interval  # zero where it is `blank`
    blank: Array | None  # outside its branch, or unbounded
    live: Array | None  # False where a node is certainly outside its branch
    taken: Array | None  # True where it is certainly inside
    may_be_undefined: Array | None
    unbounded: Array


def node_ranges(
    group: Group, args: Interval, indicator: Interval | None, limit: Interval | None, store: Store
) -> NodeRanges:
    """From the rows of the arguments and of the branch indicators. It fills in `store`.

    `limit` is what is assumed of a kink's argument or of a jump's value.
    """
    operation = group.operation
    x, values, impossible = _assumed(group, args, limit)
    live = taken = None
    if indicator is not None:
        live, taken = (indicator.hi > 0.5) & ~impossible, indicator.lo > 0.5
        impossible &= group.unconditional
    store.status.exclude(impossible.any(axis=0))
    asked, undefined = x, None
    if operation.is_partial:
        used, size = group.args.used, len(store.ends) // 2
        # Each point is forgiven the rounding of its own terms, so the least of them count.
        least = np.maximum(-np.minimum(store.ends[used], store.ends[size + used]), 0.0)
        slack = group.edge_slack(least)
        undefined = operation.may_be_undefined(
            [_off_holes(group, x[0]), *(x[i] for i in range(1, operation.arity))], slack
        )
        undefined &= store.status.has_numbers & (True if live is None else live)
        if undefined.any():
            first = group.variables[undefined.argmax(axis=0)]
            store.status.suspect(np.where(undefined.any(axis=0), first, -1))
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
        return NodeRanges(x, asked, image, None, live, taken, undefined, unbounded)
    if undefined is not None:
        store.status.lose((unbounded & undefined).any(axis=0))
    store.put(group.variables, zero_unless(fine | unbounded, image), bool(unbounded.any()))
    return NodeRanges(x, asked, zero_unless(fine, image), ~fine, live, taken, undefined, unbounded)


def _off_holes(group: Group, x: Interval) -> Interval:
    """For the test of a domain: an end that a strict guard excludes moves to the next float."""
    if group.limits is None:
        return x
    low = np.where(x.lo == group.holes, np.nextafter(x.lo, np.inf), x.lo)
    return Interval(low, np.where(x.hi == group.holes, np.nextafter(x.hi, -np.inf), x.hi))


def _assumed(
    group: Group, rows: Interval, limit: Interval | None
) -> tuple[Interval, Interval | None, Array]:
    """The arguments within their branch and `limit`; a jump's values; where nothing is left."""
    operation, values = group.operation, None
    if group.limits is not None:
        rows = meet(rows, group.limits)
    x = Interval(group.split(rows.lo), group.split(rows.hi))
    if limit is not None and isinstance(operation, Kinked):
        x = meet(x, limit)
    elif limit is not None and isinstance(operation, Jump):
        values = meet(operation.enclose(x[0]), limit)
        x = meet(x, operation.preimage(values))
    crossed: Any = x.lo > x.hi
    if isinstance(operation, Select):  # a branch that is not taken may be anything
        crossed[1:] = False
    impossible = crossed.any(axis=0)
    if values is not None:
        impossible |= values.lo > values.hi
    return Interval(np.minimum(x.lo, x.hi), x.hi), values, impossible


def zero_unless(mask: Array, x: Interval) -> Interval:
    return Interval(np.where(mask, x.lo, 0.0), np.where(mask, x.hi, 0.0))
