"""Derives the range of every argument over a domain, and proves that each is allowed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.kernel.evaluator import Evaluator, Recording
from symreach.kernel.taylor import Basis, box_models
from symreach.program.operations import Gap
from symreach.program.program import Node, Program
from symreach.program.schedule import Schedule

MOST_BOXES = 4096
MOST_HALVINGS = 120
BATCH_ENTRIES = 2_000_000
INTERPRETED = 32  # terms, over all boxes: so few are not worth loading the compiler for
SLICE = 200  # variables that are analysed together, unless one value depends on more
NOTHING = np.inf, -np.inf

BoxTest = Callable[[Array, Array], Array]


@dataclass
class Ranges:
    """Ranges that hold wherever a node's branch is taken; empty (lo > hi) if it never is."""

    args: dict[int, Interval]  # for each node's variable, one entry per argument
    outputs: Interval


def analyse(program: Program, lower: Array, upper: Array, misses: BoxTest | None = None) -> Ranges:
    """Over a box. `misses` tells which boxes, shaped (inputs, count), lie outside the domain."""
    whole = Ranges({}, _nothing((len(program.outputs),)))
    for kept, rows in _slices(program):
        part = program.only(kept, [program.outputs[row] for row in rows])
        inputs = kept[: len(part.inputs)]
        test = misses and partial(_misses_along, misses, lower, upper, inputs)
        found = _analyse(part, lower[inputs, None], upper[inputs, None], test)
        whole.args |= {kept[variable]: ranges for variable, ranges in found.args.items()}
        whole.outputs.lo[rows], whole.outputs.hi[rows] = found.outputs.lo, found.outputs.hi
    return whole


def _slices(program: Program) -> Iterator[tuple[list[int], list[int]]]:
    """The variables and outputs of parts that cover the program, since the cost is quadratic."""
    if program.size <= SLICE:
        yield list(range(program.size)), list(range(len(program.outputs)))
        return
    first_input, unread = list(range(len(program.inputs))), set[int]()
    for variable, node in enumerate(program.nodes, len(program.inputs)):
        first_input.append(min((first_input[source] for source in node.reads), default=0))
        unread -= node.reads
        unread.add(variable)
    ends = [(set(form.terms), [row]) for row, form in enumerate(program.outputs)]
    ends += [({variable}, []) for variable in sorted(unread)]
    # Ends that start from the same inputs tend to share their nodes.
    ends.sort(key=lambda end: min((first_input[variable] for variable in end[0]), default=0))
    kept, rows, room = {0}, list[int](), 0
    for variables, row in ends:
        if room and len(kept) > room:
            yield sorted(kept), rows
            kept, rows, room = {0}, [], 0
        fresh = program.behind(variables, kept)
        kept |= fresh
        rows, room = rows + row, max(room, SLICE, 3 * len(fresh))
    yield sorted(kept), rows


def _misses_along(
    misses: BoxTest, lower: Array, upper: Array, inputs: list[int], low: Array, high: Array
) -> Array:
    """For boxes in some inputs, with the others over their whole range."""
    ends = np.repeat(np.array([lower, upper])[..., None], low.shape[1], axis=2)
    ends[:, inputs] = low, high
    return misses(*ends)


def _analyse(program: Program, lower: Array, upper: Array, misses: BoxTest | None) -> Ranges:
    schedule = Schedule(program)
    evaluator = Evaluator(schedule)
    batch = max(1, BATCH_ENTRIES // max(1, schedule.size) ** 2)
    widths = upper.max(axis=1) - lower.min(axis=1)
    lower, upper = _divide_evenly(program, lower, upper, widths, min(batch, 256))
    found = [_nothing((len(own),)) for own in (schedule.code.arguments, program.outputs)]
    compiles = lower.shape[1] * len(schedule.code.terms) > INTERPRETED
    spans: dict[int, tuple[float, float]] = {}
    for halvings in range(MOST_HALVINGS + 1):
        culprits = []
        for start in range(0, lower.shape[1], batch):
            part = slice(start, start + batch)
            boxes = box_models(lower[:, part], upper[:, part])
            outputs, tape = evaluator.on_models(boxes, Basis(0, 0), None, compiles)
            culprits.append(_culprits(tape, spans if halvings == 0 else {}))
            _gather(found, tape, outputs.bounds, culprits[-1] < 0)
        culprit = np.concatenate(culprits)
        open_boxes = np.flatnonzero(culprit >= 0)
        if misses and 0 < len(open_boxes) <= MOST_BOXES:
            open_boxes = open_boxes[~misses(lower[:, open_boxes], upper[:, open_boxes])]
        if not len(open_boxes):
            break
        lower, upper, culprit = lower[:, open_boxes], upper[:, open_boxes], culprit[open_boxes]
        points = np.hstack([lower, 0.5 * lower + 0.5 * upper, upper])
        undefined, compiles = schedule.evaluate(points, compiles).undefined, True
        if not misses and undefined.max() >= 0:
            at = int(np.argmax(undefined >= 0))
            raise _refusal(program, int(undefined[at]), spans, points[:, at])
        if (
            len(culprit) > min(MOST_BOXES // (8 if misses else 1), 16 * batch)
            or halvings == MOST_HALVINGS
        ):
            raise _refusal(program, int(culprit[0]), spans, points[:, len(culprit)])
        relevant = np.zeros(lower.shape, dtype=bool)
        for variable in np.unique(culprit).tolist():
            rows = np.array(program.inputs_behind({variable}), dtype=int)
            relevant[np.ix_(rows, culprit == variable)] = True
        lower, upper = _halve(lower, upper, ratio(relevant, widths[:, None]))
    args = {
        int(variable): Interval(group.split(found[0].lo), group.split(found[0].hi))[:, place]
        for group in schedule.groups
        for place, variable in enumerate(group.variables)
    }
    return Ranges(args, found[-1])


def _nothing(shape: tuple[int, ...]) -> Interval:
    return Interval(np.full(shape, np.inf), np.full(shape, -np.inf))


def _divide_evenly(
    program: Program, lower: Array, upper: Array, widths: Array, most: int
) -> tuple[Array, Array]:
    """Nested nodes get tighter ranges from smaller boxes, if few inputs lie behind them."""
    nested = {v for node in program.nodes for v in node.reads if not program.is_input(v)}
    behind = [i for i in program.inputs_behind(nested) if widths[i] > 0]
    weights = np.zeros((len(widths), 1))
    weights[behind, 0] = 1 / widths[behind]
    while 0 < len(behind) <= 8 and 2 * lower.shape[1] <= most:
        lower, upper = _halve(lower, upper, weights)
    return lower, upper


def _halve(lower: Array, upper: Array, weights: Array) -> tuple[Array, Array]:
    at = np.argmax((upper - lower) * weights, axis=0), np.arange(lower.shape[1])
    left_upper, right_lower = upper.copy(), lower.copy()
    left_upper[at] = right_lower[at] = 0.5 * lower[at] + 0.5 * upper[at]
    return np.hstack([lower, right_lower]), np.hstack([left_upper, upper])


def _culprits(tape: Recording, spans: dict[int, tuple[float, float]]) -> Array:
    """For each box the first node that may be undefined or unbounded, or -1. Fills `spans`."""
    code, nodes = tape.code, tape.nodes
    suspects = nodes["may_be_undefined"] | nodes["is_unbounded"]
    if not suspects.any():
        return np.full(nodes.shape[1], -1)
    for place in np.flatnonzero(suspects.any(axis=1)):
        variable, first = code.nodes[["variable", "first_argument"]][place].tolist()
        row, least, greatest = code.arguments[first].tolist()
        x, (low, high) = tape.rows[row, nodes["is_live"][place]], spans.get(variable, NOTHING)
        spans[variable] = (
            min(low, max(x["lo"].min(), least)),
            max(high, min(x["hi"].max(), greatest)),
        )
    return np.where(suspects.any(axis=0), code.nodes["variable"][suspects.argmax(axis=0)], -1)


def _gather(found: list[Interval], tape: Recording, outputs: Interval, clear: Array) -> None:
    arities = np.diff(tape.code.nodes["first_argument"], append=len(tape.code.arguments))
    live = tape.nodes["is_live"].repeat(arities, axis=0)
    args = Interval(tape.arguments["lo"], tape.arguments["hi"])
    for hull, (x, counted) in zip(found, [(args, live & clear), (outputs, clear)], strict=True):
        hull.lo = np.minimum(hull.lo, np.where(counted, x.lo, np.inf).min(axis=-1))
        hull.hi = np.maximum(hull.hi, np.where(counted, x.hi, -np.inf).max(axis=-1))


def _refusal(
    program: Program, variable: int, spans: dict[int, tuple[float, float]], point: Array
) -> DomainError:
    node = program.node(variable)
    where = ", ".join(
        f"{program.inputs[i]} = {point[i]:.6g}" for i in program.inputs_behind({variable})
    )
    if isinstance(node.operation, Gap):
        return DomainError(
            f"{node.complaint()}, but none does near {where}. "
            "End it with a (value, True) case, or narrow the domain."
        )
    return domain_error(node, spans.get(variable), where)


def domain_error(node: Node, span: tuple[float, float] | None, where: str) -> DomainError:
    spanning = f"it spans [{span[0]:.6g}, {span[1]:.6g}] and " if span else "it "
    if not node.operation.is_partial:
        return DomainError(
            f"{node.origin.expression} in {node.origin.place} exceeds 1e100 near {where}. "
            "Narrow the domain, or rescale the variables."
        )
    return DomainError(
        f"{node.complaint()}, but over the domain {spanning}fails near {where}. "
        "Narrow the domain, or guard the term with Piecewise or Max."
    )
