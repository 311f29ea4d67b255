"""The hints of a proof. Whatever they are, they cannot make a false claim pass."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..arithmetic.intervals import Array
from .archive import document_of, expect
from .claim import MOST_REQUIREMENTS, MOST_STATES, MOST_STEPS
from .formulas import MOST_FORMULAS, fraction, listed, whole

PROPERTIES = "claim|safe|goal|never|(requirement|counted) [0-9]{1,3}"  # that a cover can be of
MOST_QUANTITIES = 100_000
MOST_MULTIPLIERS = 10_000
MOST_NOISE = 2000
MOST_ORDER = 12
MOST_LEVEL = 16
MOST_FLOW_SUBSTEPS = 2**16  # in one step, at any level
NO_GOAL = -1  # the rank of a cell that says nothing of the goal

Multipliers = tuple[tuple[int, Fraction], ...]  # each with the number of a formula


@dataclass(frozen=True)
class Accuracy:
    """How tightly trajectories are to be followed."""

    noise: int  # the columns that an order reduction keeps
    order: int  # of the Taylor series of a flow
    substeps: Array  # of a flow, at level 0: for each step, and the last for all later ones

    def substeps_at(self, step: int, level: int) -> int:
        count = int(self.substeps[min(step, len(self.substeps) - 1)])
        return min(count << level, MOST_FLOW_SUBSTEPS)


class Cells(NamedTuple):
    """Boxes of states, each within one square of a grid. The arrays have a row for each."""

    edges: list[Array]  # of the grid, for each state and then each uncertain parameter
    lower: Array
    upper: Array
    steps: Array
    ranks: Array


@dataclass(frozen=True)
class Cover:
    """A tree of splits of the start, and one of each cell, in preorder, one after the other.

    A row of `trees` is a split (a quantity's number, 0, 0), or a leaf (-1, landing, level).
    A row of `quantities` is a step, a stage in it, a formula's number, and which of its jumps.
    """

    accuracy: Accuracy
    lead: int  # the steps for which a cell need not be safe
    quantities: Array
    trees: Array
    thresholds: Array
    cells: Cells
    multipliers: tuple[Multipliers, ...]  # that bound the variables of the start


@dataclass(frozen=True)
class Witness:
    """One trajectory. Each value is moved into its range if it is not provably there."""

    accuracy: Accuracy
    start: list[Fraction]  # the variables of the start, then the uncertain parameters
    signals: Array  # a row for each sample, and the last for all later ones
    held: Array  # (steps, parts, disturbances): as the rates of a flow read them; likewise
    step: int | None  # at which it is not safe; None if it is the goal that fails
    instant: Fraction  # the share of that step that has passed by then
    at_instant: Array  # the disturbances then, unless that is at the sample
    requirement: int | None = None  # the number of the one that fails; else the first of its kind


class Proof(NamedTuple):
    covers: dict[str, Cover]
    witness: Witness | None


def _array(arrays: Mapping[str, Array], key: str, kind: str, *shape: int | None) -> Array:
    """Of whole numbers or doubles. A side that is None may have any length."""
    array = arrays[key]
    fits = array.ndim == len(shape) and all(
        n in (None, own) for n, own in zip(shape, array.shape, strict=True)
    )
    expect(fits and array.dtype.kind == kind and array.dtype.itemsize == 8, f"{key} is malformed")
    expect(not np.isnan(array).any(), f"{key} holds NaN")
    return array.astype(np.int64 if kind == "i" else float)


def _accuracy(arrays: Mapping[str, Array], name: str, given: Any) -> Accuracy:
    substeps = _array(arrays, f"{name}/substeps", "i", None)
    is_fine = len(substeps) and (substeps >= 1).all() and (substeps <= MOST_FLOW_SUBSTEPS).all()
    expect(is_fine, f"{name}/substeps is out of range")
    noise = whole(given["noise"], 0, MOST_NOISE, "noise")
    return Accuracy(noise, whole(given["order"], 1, MOST_ORDER, "order"), substeps)


def _cells(arrays: Mapping[str, Array], name: str) -> Cells:
    lower = _array(arrays, f"{name}/lower", "f", None, None)
    count, n = lower.shape
    expect(n <= MOST_STATES, "the cells have too many sides")
    sizes = _array(arrays, f"{name}/edge_counts", "i", n)
    edges = _array(arrays, f"{name}/edges", "f", None)
    expect((sizes >= 0).all() and sum(sizes.tolist()) == len(edges), "the grid is malformed")
    cells = Cells(
        np.split(edges, np.cumsum(sizes))[:n],
        lower,
        _array(arrays, f"{name}/upper", "f", count, n),
        _array(arrays, f"{name}/steps", "i", count),
        _array(arrays, f"{name}/ranks", "i", count),
    )
    expect(all((own[1:] > own[:-1]).all() for own in cells.edges), "the grid's edges do not rise")
    is_box = (cells.lower <= cells.upper) & (cells.lower < np.inf) & (cells.upper > -np.inf)
    expect(is_box.all(), "a cell is reversed")
    expect(
        ((cells.steps >= 0) & (cells.steps <= MOST_STEPS)).all(), "a cell's step is out of range"
    )
    return cells


def _cover(arrays: Mapping[str, Array], name: str, given: Any) -> Cover:
    expect(re.fullmatch(PROPERTIES, name), "a cover is of an unknown property")
    quantities = _array(arrays, f"{name}/quantities", "i", None, 4)
    expect(len(quantities) <= MOST_QUANTITIES, "it splits too many quantities")
    trees = _array(arrays, f"{name}/trees", "i", None, 3)
    is_fine = (trees >= [-1, 0, 0]) & (trees <= [len(quantities) - 1, MOST_STEPS, MOST_LEVEL])
    expect(is_fine.all(), f"{name}/trees is out of range")
    thresholds = _array(arrays, f"{name}/thresholds", "f", len(trees))
    expect(np.isfinite(thresholds).all(), "a threshold is not finite")
    lead = whole(given["lead"], 0, MOST_STEPS, "lead")
    accuracy = _accuracy(arrays, name, given)
    rows = listed(given["multipliers"], "multipliers")
    expect(sum(1 + len(row) for row in rows) <= MOST_MULTIPLIERS, "it has too many multipliers")
    multipliers = tuple(
        tuple((whole(number, 0, MOST_FORMULAS, "a number"), fraction(own)) for number, own in row)
        for row in rows
    )
    return Cover(accuracy, lead, quantities, trees, thresholds, _cells(arrays, name), multipliers)


def _witness(arrays: Mapping[str, Array], given: Any) -> Witness:
    number = given.get("requirement")
    witness = Witness(
        _accuracy(arrays, "witness", given),
        list(map(fraction, listed(given["start"], "the start"))),
        _array(arrays, "witness/signals", "f", None, None),
        _array(arrays, "witness/held", "f", None, None, None),
        None if given["step"] is None else whole(given["step"], 0, MOST_STEPS, "the failing step"),
        fraction(given["instant"]),
        _array(arrays, "witness/at_instant", "f", None),
        None if number is None else whole(number, 0, MOST_REQUIREMENTS, "the failing requirement"),
    )
    values = witness.signals, witness.held, witness.at_instant
    expect(all(np.isfinite(own).all() for own in values), "a signal is not finite")
    steps, parts, _ = witness.held.shape
    expect(len(witness.signals) and steps and 1 <= parts <= 4096, "the signals are missing")
    expect(0 <= witness.instant < 1, "the instant is not within a step")
    return witness


def read_proof(arrays: Mapping[str, Array]) -> Proof:
    given = document_of(arrays["proof"])
    covers = {name: _cover(arrays, name, own) for name, own in given["covers"].items()}
    return Proof(covers, None if given["witness"] is None else _witness(arrays, given["witness"]))
