"""The .nnet text format of the Stanford Intelligent Systems Laboratory.

After `//` comments: the counts; the layer sizes; an unused flag; the inputs' minima, maxima,
means and ranges (the last two with one more entry, for the outputs); then for each layer a line
of weights for each neuron and a line for each bias. Hidden layers are ReLU.
"""

from __future__ import annotations

import math
import pathlib

import numpy as np

from symreach.common.arrays import Array
from symreach.common.text import decode
from symreach.errors import FormatError
from symreach.model.networks.layer import MOST_WIDTH, Layer


class _Lines:
    def __init__(self, file: pathlib.Path) -> None:
        self.file, self.number = file, 0
        text = decode(file.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
        cells = (line.split("//")[0].replace(",", " ").split() for line in text.split("\n"))
        self._rest = ((number, row) for number, row in enumerate(cells, 1) if row)

    def fault(self, reason: str) -> FormatError:
        return FormatError(f"{self.file}, line {self.number}: {reason}.")

    def cells(self, what: str) -> list[str]:
        self.number, cells = next(self._rest, (self.number + 1, []))
        if not cells:
            raise self.fault(f"the file ends where {what} should be")
        return cells

    def take(self, what: str, *counts: int, finite: bool = True) -> Array:
        """The next line, which has one of `counts` numbers if any are given."""
        values = []
        for cell in self.cells(what):
            try:
                values.append(float(cell))
            except ValueError:
                raise self.fault(f"{cell[:30]!r} in {what} is not a number") from None
            if math.isnan(values[-1]) or (finite and math.isinf(values[-1])):
                raise self.fault(f"{cell[:30]!r} in {what} is not finite")
        if counts and len(values) not in counts:
            raise self.fault(f"{what} should be {counts[0]} numbers, but there are {len(values)}")
        return np.array(values)

    def sizes(self, what: str) -> list[int]:
        values = self.take(what)
        if (values != values.round()).any() or (values < 0).any():
            raise self.fault(f"{what} must be whole numbers")
        return [int(value) for value in values]

    def scaling(self, what: str, *counts: int, finite: bool = True) -> Array | None:
        """None where the file has only zeros, as writers without normalisation leave it."""
        values = self.take(what, finite=finite)
        if values.any() and len(values) not in counts:
            raise self.fault(f"{what} should be {counts[0]} numbers, but there are {len(values)}")
        return values if values.any() else None

    def finish(self) -> None:
        self.number, cells = next(self._rest, (0, []))
        if cells:
            raise self.fault("there is more data than the layer sizes call for")


def read_nnet(file: pathlib.Path) -> list[Layer]:
    lines = _Lines(file)
    depth, *ends = lines.sizes("the counts")[:3]
    sizes = lines.sizes("the layer sizes")[: depth + 1]
    if not depth or len(sizes) <= depth or not all(sizes):
        raise lines.fault(f"{depth} layers need {depth + 1} positive sizes, but there are {sizes}")
    if ends and ends != [sizes[0], sizes[-1]][: len(ends)]:
        raise lines.fault(f"the sizes {sizes} do not fit the inputs and outputs declared, {ends}")
    n, m = sizes[0], sizes[-1]
    lines.cells("the flag")  # unused, and free text in some files
    minima = lines.scaling("the inputs' minima", n, finite=False)
    maxima = lines.scaling("the inputs' maxima", n, finite=False)
    limits = None
    if minima is not None or maxima is not None:
        limits = (
            np.zeros(n) if minima is None else minima,
            np.zeros(n) if maxima is None else maxima,
        )
        if (limits[0] > limits[1]).any():
            raise lines.fault("an input's maximum is below its minimum")
    means = lines.scaling("the means", n + 1, n + m, n)
    ranges = lines.scaling("the ranges", n + 1, n + m, n)
    if ranges is not None and not ranges.all():
        raise lines.fault("a range is zero, and cannot be divided by")
    if max(n, m) > MOST_WIDTH and (limits or means is not None or ranges is not None):
        raise lines.fault(f"at most {MOST_WIDTH:,} inputs or outputs can be normalised")

    layers = []
    for k in range(1, depth + 1):
        weights = [
            lines.take(f"a neuron's weights in layer {k}", sizes[k - 1]) for _ in range(sizes[k])
        ]
        biases = [lines.take(f"a bias of layer {k}", 1)[0] for _ in range(sizes[k])]
        layers.append(Layer(np.array(weights), np.array(biases), "relu" if k < depth else "linear"))
    lines.finish()

    (mean_in, mean_out), (range_in, range_out) = _sides(means, 0.0, n, m), _sides(ranges, 1.0, n, m)
    if mean_in.any() or (range_in != 1).any():
        layers.insert(0, Layer(np.eye(n), -mean_in, divisors=range_in))
    if limits:
        layers.insert(0, Layer(np.eye(n), np.zeros(n), "clip", limits))
    if mean_out.any() or (range_out != 1).any():
        layers.append(Layer(np.diag(range_out), mean_out))
    return layers


def _sides(values: Array | None, neutral: float, n: int, m: int) -> tuple[Array, Array]:
    """The entries for the n inputs and for the m outputs."""
    if values is None:
        values = np.full(n, neutral)
    return values[:n], np.ones(m) * (values[n:] if len(values) > n else neutral)
