"""The step of a compiled model, in which the place within each leaf's band is one more signal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE, ratio
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.common.pickling import PickledByFields
from symreach.dynamics.compiled.cells import cells_of
from symreach.dynamics.compiled.meshes import CellMesh, Met, Relaxation
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.dynamics.protocol import Layout, Modes, StepTape, Trace, Transition
from symreach.kernel.attribution import JUMP_SHARE, Losses
from symreach.kernel.caps import CappedModels
from symreach.kernel.flow import Linear, summed
from symreach.kernel.guards import Guard, GuardArgument
from symreach.kernel.majorants import AffineBound
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, blanked, meet, stacked
from symreach.program.affine import Rows
from symreach.sets.matrices import above

LARGEST_VALUE = 1e90  # in floats, so that a path which has ended cannot overflow
ON_THE_EDGE = 1e-9  # of a mesh's size: a path that is no farther out still counts as within it
IN_A_HOLE = -1e-3  # the margin of a path that is within a mesh's box, but in no cell


class _StageTape(NamedTuple):
    args: Interval
    argument: GuardArgument
    allowed: Interval
    met: Met
    relaxation: Relaxation


class _CompiledTape(NamedTuple):
    variables: Interval
    bands: Interval
    stages: dict[int, _StageTape]


class _StageTrace(NamedTuple):
    points: Array
    cells: Array
    margin_slopes: Array  # along its arguments, in the paths whose margin it decides


@dataclass(frozen=True, eq=False)
class CompiledStep(Transition, PickledByFields):
    """Its inputs are the pipeline's, in this `order`, and then the bands.

    Its outputs are the `rows` of the pipeline's variables, each to within its `slack`, and last a
    margin in [-1, 1]. That only guides: it is negative where a path has left a mesh. Unless the
    meshes are filled, such a path counts as none at all, at earlier steps too.
    """

    meshes: tuple[CellMesh, ...]
    order: Array
    rows: Rows
    slack: Array
    states: int
    inputs: int
    band_inputs: Array  # for each leaf; `inputs` for one with no band

    @staticmethod
    def of(
        pipeline: Pipeline, meshes: Sequence[CellMesh], order: Array, monitored: Rows
    ) -> CompiledStep:
        """Its rows are the pipeline's outputs, which are the states, and then the `monitored`."""
        has_band = np.concatenate([[], *(mesh.cells.radii.any(axis=0) for mesh in meshes)]) > 0
        inputs, outputs = pipeline.inputs + int(has_band.sum()), pipeline.outputs
        bands = np.where(has_band, pipeline.inputs + np.cumsum(has_band) - 1, inputs)
        matrix = above([outputs.matrix, monitored.matrix])
        rows = Rows(matrix, np.r_[outputs.constant, monitored.constant])
        slack = np.r_[pipeline.slack(outputs), monitored.errors]
        return CompiledStep(tuple(meshes), order, rows, slack, len(outputs), inputs, bands)

    @staticmethod
    def of_loop(pipeline: Pipeline) -> CompiledStep:
        """With its inputs in their own order, and nothing monitored."""
        meshes = list(map(CellMesh.of, cells_of(pipeline)))
        nothing = pipeline.showing([]).outputs
        return CompiledStep.of(pipeline, meshes, np.arange(pipeline.inputs), nothing)

    @cached_property
    def layout(self) -> Layout:
        every, leaves = frozenset(range(self.inputs)), len(self.band_inputs)
        return Layout(
            states=self.states,
            outputs=len(self.rows) + 1,
            variables=self.inputs + 2 * leaves,
            nodes=leaves,
            depth=2 * len(self.meshes),
            curved_inputs=frozenset(),
            reads=(every,) * (len(self.rows) + 1),
            is_total=True,
            has_constraints=not all(mesh.is_filled for mesh in self.meshes),
        )

    @cached_property
    def _bounding(self) -> list[tuple[int, CellMesh]]:
        """The meshes, with their numbers, but for those that neither give nor limit anything."""
        own = enumerate(self.meshes)
        return [(node, mesh) for node, mesh in own if mesh.cells.radii.size or not mesh.is_filled]

    @property
    def _size(self) -> int:
        return len(self.order) + len(self.band_inputs)

    def leaves_of(self, mesh: CellMesh) -> slice:
        """Its leaves among all leaves."""
        leaves = mesh.cells.leaves
        return slice(leaves.start - len(self.order), leaves.stop - len(self.order))

    # What proves.

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        _, width, count = models.coefficients.shape
        spend(12 * self.layout.variables * (width + 2 * len(self.band_inputs)) * count)
        columns, status, stages = width + len(self.band_inputs), Status(count), {}
        coefficients = np.zeros((self._size, columns, count))
        rest, lo, hi = np.zeros((3, self._size, count))
        table, given = TaylorModels(coefficients, rest, Interval(lo, hi)), models.padded(columns)
        _write(table, self.order, given.first(len(self.order)))
        bands = given.with_ranges(Interval.of(np.zeros((1, count)))).rows(self.band_inputs)
        for node, mesh in self._bounding:
            args = _enclosed(mesh.cells.args, mesh.cells.slack, table)
            if isinstance(models, CappedModels) and models.cap:
                args = args._replace(bounds=meet(args.bounds, models.cap.ranges(*args[:2])))
            own = self.leaves_of(mesh)
            leaves, record = _through(
                mesh, args, bands.rows(own), _runs(modes, node, count), basis, status
            )
            _write(table, mesh.cells.leaves, _with_own_errors(leaves, width + own.start))
            stages[node] = record
        margin = Interval(-np.ones((1, count)), np.ones((1, count)))
        outputs = _enclosed(self.rows, self.slack, table).with_ranges(margin)
        status.lose(~(outputs.radius_past(0) <= HUGE).all(axis=0))
        outputs = outputs._replace(bounds=status.settled(outputs.bounds))
        nbytes = sum(
            8 * (6 * len(own.met.cells) + own.argument.linear.size) for own in stages.values()
        )
        details = _CompiledTape(table.bounds, bands.bounds, stages)
        return outputs, StepTape(step, models.bounds, outputs.bounds, status, details, nbytes)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        """The arguments of each mesh, which lie where its cells do."""
        guards = []
        for node, own in tape.details.stages.items():
            nodes, unused = np.full(len(own.args.lo), node), np.full(own.args.lo.shape, np.nan)
            closed = np.zeros_like(unused)
            guards.append(
                Guard(nodes, True, own.argument, closed, unused, unused, unused, own.allowed)
            )
        return guards

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        variables, bands = tape.details.variables[:, pieces], tape.details.bands[:, pieces]
        weights, on_bands = np.zeros((self._size, len(pieces))), np.zeros(bands.lo.shape)
        total = AffineBound(weights, np.abs(direction[-1]))

        def add(rows: Rows, slack: Array, along: Array) -> None:
            nonlocal total
            used, rest = variables[rows.used], _rest(rows, slack)
            found = Linear.rounded(rows.weights).pull_back(along, used, rest)
            both = summed(weights[rows.used], found.weights, used)
            weights[rows.used], total = both.weights, total.plus(found.constant).plus(both.constant)

        add(self.rows, self.slack, direction[:-1])
        for node, mesh in reversed(self._bounding):
            own, seen = tape.details.stages[node], hint.details[node]
            if not (along := weights[mesh.cells.leaves]).any():
                continue
            boxes, count = (
                stacked(own.args[:, pieces], bands[self.leaves_of(mesh)]),
                len(own.args.lo),
            )
            found = _majorant(
                mesh, own, along, pieces, seen.points[guides], seen.cells[guides], boxes
            )
            on_bands[self.leaves_of(mesh)], total = (
                found.weights[count:],
                total.plus(found.constant),
            )
            add(mesh.cells.args, mesh.cells.slack, found.weights[:count])
        return AffineBound(self._on_inputs(weights, on_bands), total.constant)

    def _on_inputs(self, on_variables: Array, on_bands: Array) -> Array:
        weights = np.zeros((self.inputs + 1, on_variables.shape[1]))
        weights[: len(self.order)], weights[self.band_inputs] = on_variables[self.order], on_bands
        return weights[:-1]

    # What only guides.

    def simulate(self, step: int, inputs: Array) -> Trace:
        spend()
        count, stages = inputs.shape[1], list[_StageTrace]()
        values, margin = np.zeros((self._size, count)), np.ones(count)
        values[self.order] = inputs[: len(self.order)]
        bands, deciding = np.vstack([inputs, np.zeros(count)])[self.band_inputs], np.full(count, -1)
        for node, mesh in enumerate(self.meshes):
            cells, args = mesh.cells, _values(mesh.cells.args, values).T
            near, cell, is_real = mesh.located(args)
            values[cells.leaves] = (
                cells.values(cell, near).T + cells.radii[cell].T * bands[self.leaves_of(mesh)]
            )
            own, slopes = _margin(mesh, args)
            own = np.where(is_real, own, np.minimum(own, IN_A_HOLE))
            # The first mesh that a path leaves decides, since what follows is not real.
            decides = (own < margin) & (margin >= 0)
            margin, deciding = np.where(decides, own, margin), np.where(decides, node, deciding)
            stages.append(_StageTrace(near, cell, slopes))
        for node, stage in enumerate(stages):
            stage.margin_slopes[deciding != node] = 0.0
        outputs = np.clip(_values(self.rows, values), -LARGEST_VALUE, LARGEST_VALUE)
        return Trace(
            step, inputs, np.vstack([outputs, np.maximum(margin, -1.0)]), stages, 5 * values.nbytes
        )

    def _reverse(
        self,
        meshes: Sequence[tuple[int, CellMesh]],
        direction: Array,
        linear: Callable[[int, Array], tuple[Array, Array]],
    ) -> Array:
        """`linear` turns a mesh's number and the weights on its leaves into those on its arguments
        and its bands."""
        weights = np.zeros((self._size, direction.shape[1]))
        on_bands = np.zeros((len(self.band_inputs), direction.shape[1]))
        weights[self.rows.used] = self.rows.weights.T @ direction[:-1]
        for node, mesh in reversed(meshes):
            on_args, on_bands[self.leaves_of(mesh)] = linear(node, weights[mesh.cells.leaves])
            weights[mesh.cells.args.used] += mesh.cells.args.weights.T @ on_args
        return self._on_inputs(weights, on_bands)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        def linear(node: int, along: Array) -> tuple[Array, Array]:
            cells, own = self.meshes[node].cells, trace.details[node]
            on_args = np.einsum("pla,lp->ap", cells.slopes[own.cells[columns]], along)
            on_args += own.margin_slopes[columns].T * direction[-1]
            return on_args, cells.radii[own.cells[columns]].T * along

        return self._reverse(list(enumerate(self.meshes)), direction, linear)

    def losses(self, tape: StepTape, direction: Array, pieces: Array, suspects: Array) -> Losses:
        stages, jumps, shared = tape.details.stages, Losses.none(0, 0, len(pieces)).jumps, []

        def linear(node: int, along: Array) -> tuple[Array, Array]:
            own = stages[node]
            slopes, gains, offsets = own.relaxation.take(pieces)
            loss = (np.abs(along) * offsets.radius.T).sum(axis=0)
            spreads = own.argument.spread[:, None, pieces]
            shares = ratio(np.abs(own.argument.linear[..., pieces]), spreads).mean(axis=0)
            counts, firsts = own.met.counts[pieces], own.met.firsts[pieces]
            is_open = (counts > 1) & self.meshes[node].has_jumps
            shared.append(shares * loss * np.where(is_open, JUMP_SHARE, 1.0))
            if (taken := is_open & (loss > JUMP_SHARE * jumps[2])).any():
                middles = own.met.cells[firsts + (counts - 1) // 2]
                jumps[0, taken], jumps[1, taken] = node, middles[taken]
                jumps[2] = np.maximum(jumps[2], loss * is_open)
            return np.einsum("pla,lp->ap", slopes, along), gains.T * along

        weights = self._reverse(self._bounding, direction, linear)
        return Losses(
            weights, np.sum(shared, axis=0) if shared else np.zeros((0, len(pieces))), jumps
        )


def _rest(rows: Rows, slack: Array) -> Interval:
    return (Interval(-slack, slack) + rows.constant)[:, None]


def _enclosed(rows: Rows, slack: Array, table: TaylorModels) -> TaylorModels:
    return Linear.rounded(rows.weights).on_models(table.rows(rows.used), _rest(rows, slack))


def _values(rows: Rows, values: Array) -> Array:
    return np.asarray(rows.weights @ values[rows.used] + rows.constant[:, None])


def _write(table: TaylorModels, rows: Array | slice, models: TaylorModels) -> None:
    table.coefficients[rows], table.remainder[rows] = models[:2]
    table.bounds.lo[rows], table.bounds.hi[rows] = models.bounds.lo, models.bounds.hi


def _with_own_errors(leaves: TaylorModels, first: int) -> TaylorModels:
    """With each remainder as a factor, in the unused columns from `first` on."""
    own = np.arange(len(leaves.remainder))
    leaves.coefficients[own, first + own] = leaves.remainder
    return leaves._replace(remainder=np.zeros_like(leaves.remainder))


def _runs(modes: Modes | None, node: int, count: int) -> Interval:
    """The cells of a mesh that each piece's cases allow."""
    runs = Interval(np.full(count, -np.inf), np.full(count, np.inf))
    if modes:
        own = modes.nodes == node
        np.maximum.at(runs.lo, modes.pieces[own], modes.least[own])
        np.minimum.at(runs.hi, modes.pieces[own], modes.greatest[own])
    return runs


def _through(
    mesh: CellMesh,
    args: TaylorModels,
    bands: TaylorModels,
    runs: Interval,
    basis: Basis,
    status: Status,
) -> tuple[TaylorModels, _StageTape]:
    """The leaves. It adds its findings to `status`."""
    status.lose(~(args.radius_past(0) <= HUGE).all(axis=0))
    allowed = mesh.allowed(runs)
    bounds = meet(args.bounds, allowed)
    status.exclude((bounds.lo > bounds.hi).any(axis=0))
    args = blanked(args._replace(bounds=bounds), ~status.has_numbers)
    boxes, places = (Interval(own.bounds.lo.T, own.bounds.hi.T) for own in (args, bands))
    met, missed = mesh.met(boxes, places, runs)
    status.exclude(missed)
    relaxation = mesh.chords(met)
    leaves = relaxation.matrix.on_models(args.above(bands), relaxation.rest)
    if mesh.is_exact:  # as a saturation is, whose range is far less than its relaxation's
        image = mesh.relaxed(met, 0 * relaxation.slopes, relaxation.gains).rest
        leaves = leaves._replace(bounds=meet(leaves.bounds, image))
    terms = args.coefficients[:, 0], args.coefficients[:, basis.linear].copy()
    argument = GuardArgument(*terms, args.radius_past(1), args.bounds.radius)
    record = _StageTape(args.bounds, argument, allowed, met, relaxation)
    return leaves, record


def _majorant(
    mesh: CellMesh,
    tape: _StageTape,
    along: Array,
    pieces: Array,
    points: Array,
    cells: Array,
    boxes: Interval,
) -> AffineBound:
    """On the arguments and the bands, which lie in `boxes`: by the chords, or by the slopes of the
    `cells`, whichever is lower at the `points`."""
    chords = tape.relaxation.take(pieces)
    tangents = mesh.relaxed(
        tape.met.take(pieces), mesh.cells.slopes[cells], mesh.cells.radii[cells]
    )
    first, second = (own.matrix.pull_back(along, boxes, own.rest) for own in (chords, tangents))
    at = np.clip(np.vstack([points.T, np.sign(along)]), boxes.lo, boxes.hi)
    is_lower = (
        second.constant + ((second.weights - first.weights) * at).sum(axis=0) < first.constant
    )
    return AffineBound(*(np.where(is_lower, b, a) for a, b in zip(first, second, strict=True)))


def _margin(mesh: CellMesh, args: Array) -> tuple[Array, Array]:
    """How far each row is within the mesh's box, as a share of that; and the slopes of this."""
    middle, radius = mesh.middle_and_radius
    radius = radius + (mesh.cells.slack + ON_THE_EDGE * radius)
    scale = ratio(1.0, radius)
    room = (radius - np.abs(args - middle)) * scale
    is_least = room == room.min(axis=1, keepdims=True)
    return room.min(axis=1), np.sign(middle - args) * scale * is_least
