"""The value of a temporal formula at each position, from those of its atoms.

Values are truths, or slacks that are positive where an atom holds. Only minima and maxima are
taken, so nothing rounds, and bounds on the atoms give bounds on the formula. Arrays have a row for
each position, and every `stride`-th position is a sample. A result lacks the last rows, whose
windows would pass the end.

References
----------
Donzé, Ferrère and Maler, "Efficient robust monitoring for STL", 2013.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from symreach.common.arrays import Array
from symreach.program.temporal import Temporal


def sliding(join: np.ufunc, values: Array, first: int, last: int) -> Array:
    """Row i joins the rows from i + first to i + last, of which there must be some."""
    values, width, done = values[first:], last - first + 1, 1
    while done < width:
        shift = min(done, width - done)
        values, done = join(values[:-shift], values[shift:]), done + shift
    return values


def at_samples(values: Array, stride: int) -> Array:
    """False between the samples."""
    if stride == 1:
        return values
    result = np.full_like(values, False if values.dtype == bool else -np.inf)
    result[::stride] = values[::stride]
    return result


def _joined(join: np.ufunc, parts: Sequence[Array]) -> Array:
    rows = min(map(len, parts))
    return reduce(join, (part[:rows] for part in parts))


def _until(meet: np.ufunc, join: np.ufunc, p: Array, q: Array, first: int, last: int) -> Array:
    """q comes within the window; p lasts until that opens, and from then until the first q."""
    rows = min(len(p), len(q))
    p, untimed = p[:rows], q[:rows].copy()
    shift, lasting = 1, p  # each pass looks twice as far ahead
    while shift <= last - first:
        untimed[:-shift] = join(untimed[:-shift], meet(lasting[: rows - shift], untimed[shift:]))
        lasting, shift = meet(lasting[:-shift], lasting[shift:]), 2 * shift
    parts = [sliding(join, q[:rows], first, last), untimed[first:]]
    return _joined(meet, [*parts, sliding(meet, p, 0, first - 1)] if first else parts)


def evaluate(formula: Temporal, atoms: Sequence[Array], stride: int) -> dict[Temporal, Array]:
    """The values of the formula and of each part of it."""
    found: dict[Temporal, Array] = {}

    def value(node: Temporal) -> Array:
        if node not in found:
            found[node] = _applied(node, list(map(value, node.parts)), atoms, stride)
        return found[node]

    value(formula)
    return found


def _applied(node: Temporal, parts: list[Array], atoms: Sequence[Array], stride: int) -> Array:
    window = node.first, node.last
    match node.operator:
        case "atom":
            return atoms[node.atom]
        case "and" | "or":
            return _joined(np.minimum if node.operator == "and" else np.maximum, parts)
        case "always":
            return sliding(np.minimum, parts[0], *window)
        case "eventually":
            return sliding(np.maximum, at_samples(parts[0], stride), *window)
        case "until":
            return _until(np.minimum, np.maximum, parts[0], at_samples(parts[1], stride), *window)
    return _until(np.maximum, np.minimum, at_samples(parts[0], stride), parts[1], *window)
