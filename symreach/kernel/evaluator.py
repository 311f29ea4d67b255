"""Runs a program on Taylor models, each node compiled as one cell over the range that it meets.

Outside its branch a node's model stands for no true value. The forward pass bears that, since any
value will do for the side of a choice that is not taken. No other use of such a node does.
"""

from __future__ import annotations

from collections.abc import Sequence, Set
from typing import Any, NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.caps import CappedModels
from symreach.kernel.local import LocalModel, local_model, select_model
from symreach.kernel.ranges import NodeRanges, RowReader, Store, node_ranges, zero_unless
from symreach.kernel.status import Status
from symreach.kernel.taylor import (
    Arguments,
    Basis,
    TaylorModels,
    compose,
    diagonals,
    meet,
)
from symreach.program.functions import Multiply
from symreach.program.lattices import Lattices
from symreach.program.operations import Jump, Kinked, Select, Smooth
from symreach.program.schedule import Group, Ratios, Schedule

WIDE_LAYER = 24
RECORD_ENTRIES = 24  # of each node in each piece, besides those for its factors


class NodeRecord(NamedTuple):
    """What happened at one group of nodes."""

    ranges: NodeRanges
    model: LocalModel
    error: Array  # what the Taylor models lost here
    centre: Array  # these three are of the arguments, as in `Arguments`
    linear: Array
    spread: Array  # infinite if an argument is unbounded
    limit: Interval | None  # what was assumed
    opaque: Array | None  # where only the image holds of the true value, and not the model


class Tape(NamedTuple):
    records: list[NodeRecord]
    variables: Interval
    status: Status
    nbytes: int  # about what it holds


def table_bytes(inputs: TaylorModels, size: int) -> int:
    """What a program of this size holds as it runs: its table, and the rows read from it."""
    count, columns, pieces = inputs.coefficients.shape
    return 12 * size * (columns + size - count) * pieces


class _Variables:
    """Every variable's coefficients and remainder. A node may add a column for its error."""

    def __init__(self, inputs: TaylorModels, size: int, terms: int) -> None:
        count, self.columns, pieces = inputs.coefficients.shape
        spend(table_bytes(inputs, size))
        self._newest = np.zeros(0, dtype=int), np.zeros((0, pieces))
        self.cap = inputs.cap if isinstance(inputs, CappedModels) else None
        self.coefficients = np.zeros((size, self.columns + size - count, pieces))
        self.coefficients[:count, : self.columns] = inputs.coefficients
        # Each variable's remainder includes the rounding of any sum that it may become part of.
        self.rounding = (terms + self.coefficients.shape[1] + 16) * EPS
        self.remainder = np.empty((size, pieces))
        self.remainder[:count] = inputs.remainder + self.rounding * inputs.radius_past(0)

    def read(self, reader: RowReader) -> tuple[Array, Array]:
        """The newest error columns are a diagonal matrix, which needs no full product."""
        owners, errors = self._newest
        if len(owners) < WIDE_LAYER:
            return reader.models(self.coefficients, self.remainder, self.columns)
        older = self.columns - len(owners)
        coefficients, remainder = reader.models(self.coefficients, self.remainder, older)
        result = np.empty((len(coefficients), self.columns, errors.shape[1]))
        result[:, :older] = coefficients
        np.multiply(reader.on(owners)[..., None], errors, out=result[:, older:])
        return result, remainder

    def write(
        self, variables: Array, result: Array, error: Array, remainder: Array, curved: bool
    ) -> None:
        self.coefficients[variables, : self.columns] = result
        wide: slice | Array = slice(None)
        if not curved:  # most kinks and jumps are decided, and need no column
            has_column = np.asarray((error > 100 * remainder).any(axis=1))
            remainder = remainder + error * (1 + self.rounding) * ~has_column[:, None]
            wide = np.flatnonzero(has_column)
        owners = variables[wide]
        self.coefficients[owners, self.columns + np.arange(len(owners))] = error[wide]
        self.columns, self._newest = self.columns + len(owners), (owners, error[wide])
        self.remainder[variables] = remainder


class Evaluator:
    def __init__(self, schedule: Schedule, whole_inputs: Set[int] = frozenset()) -> None:
        """The `whole_inputs` must be whole numbers at every point of every piece."""
        self.schedule, lattices = schedule, Lattices(schedule.program, whole_inputs)

        def reader(rows: Ratios) -> RowReader:
            homogeneous = np.array([not form.constant for form in rows.forms], dtype=bool)
            return RowReader(rows, schedule.size, list(map(lattices.of, rows.forms)), homogeneous)

        self._args = [reader(group.args) for group in schedule.groups]
        self._active = [group.active and reader(group.active) for group in schedule.groups]
        self._outputs = reader(schedule.outputs)
        self._terms = max(reader.terms for reader in [*self._args, self._outputs])

    def on_intervals(self, inputs: Interval) -> tuple[Interval, Array]:
        """The outputs, and the pieces that may be undefined or unbounded."""
        outputs, status = self.ranges(inputs)
        return outputs, ~status.is_defined

    def ranges(self, inputs: Interval) -> tuple[Interval, Status]:
        """The outputs where they are defined."""
        store = Store.of(inputs, self.schedule.size)
        for index, reader in enumerate(self._args):
            self._ranges(index, reader.interval(store), None, store)
        return store.status.settled(self._output_ranges(store)), store.status

    def on_models(
        self, inputs: TaylorModels, basis: Basis, limits: Sequence[Interval | None] | None = None
    ) -> tuple[TaylorModels, Tape]:
        """`limits` has, for each group, what is assumed of a kink's argument or a jump's value."""
        size, records = self.schedule.size, []
        table, store = _Variables(inputs, size, self._terms), Store.of(inputs.bounds, size)
        for index in range(len(self._args)):
            records.append(
                self._node(index, limits[index] if limits else None, basis, table, store)
            )
        outputs = TaylorModels(*table.read(self._outputs), self._output_ranges(store))
        outputs = outputs._replace(bounds=store.status.settled(outputs.narrowed().bounds))
        nbytes = 8 * size * (RECORD_ENTRIES + 2 * basis.factors) * store.ends.shape[1]
        return outputs, Tape(records, store.variables, store.status, nbytes)

    def _node(
        self, index: int, limit: Interval | None, basis: Basis, table: _Variables, store: Store
    ) -> NodeRecord:
        group, reader = self.schedule.groups[index], self._args[index]
        coefficients, remainder = table.read(reader)
        centre, overflows = coefficients[:, 0].copy(), reader.overflows(store)
        spread = np.abs(coefficients[:, 1:]).sum(axis=1) + remainder
        reach = spread if overflows is None else np.where(overflows, np.inf, spread)
        known = Interval(centre - reach, centre + reach)
        # A cap is worth its cost where it may decide a case.
        if table.cap and overflows is None and isinstance(group.operation, Kinked | Jump):
            known = meet(known, table.cap.ranges(coefficients, remainder))
        ranges = self._ranges(index, reader.interval(store, known), limit, store)
        parts = coefficients, remainder, centre, coefficients[:, basis.linear].copy(), spread
        args = Arguments(*map(group.split, parts))
        model, opaque = _local_model(group, ranges, args, overflows)
        if isinstance(group.operation, Multiply) and basis.diagonals:
            model.diagonals = diagonals(model, args, table.rounding)
        result, error, remainder = compose(model, args, basis, table.rounding)
        curved = isinstance(group.operation, Smooth) or model.curvature is not None
        table.write(group.variables, result, error, remainder, curved)
        spread = group.split(reach)
        return NodeRecord(ranges, model, error, args.centre, args.linear, spread, limit, opaque)

    def _ranges(
        self, index: int, args: Interval, limit: Interval | None, store: Store
    ) -> NodeRanges:
        spend()
        active = self._active[index]
        indicator = active.interval(store) if active else None
        return node_ranges(self.schedule.groups[index], args, indicator, limit, store)

    def _output_ranges(self, store: Store) -> Interval:
        if (overflows := self._outputs.overflows(store)) is not None:
            store.status.lose(overflows.any(axis=0))
        return self._outputs.interval(store)


def _local_model(
    group: Group, ranges: NodeRanges, args: Arguments, overflows: Array | None
) -> tuple[LocalModel, Array | None]:
    """The model, and where it is opaque."""
    x, flat = ranges.args, ranges.blank
    opaque: Any = None
    if overflows is not None:
        opaque = group.split(overflows).any(axis=0)
        x, flat = zero_unless(~opaque, x), opaque if flat is None else flat | opaque
    if isinstance(group.operation, Select):
        difference = args.coefficients[1] - args.coefficients[2]
        spread = np.abs(difference[:, 1:]).sum(axis=1) + args.remainder[1:].sum(axis=0)
        model = select_model(x, ranges.image, difference[:, 0], spread)
        undecided = group.reads_branch & (x.lo[0] <= 0.5) & (x.hi[0] >= 0.5)
        opaque = undecided if opaque is None else opaque | undecided
    else:
        model = local_model(group.operation, x, ranges.image)
    if flat is not None:
        model.flatten(flat)
    return model, opaque
