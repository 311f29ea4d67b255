"""Feed-forward ONNX graphs as layers: the nodes are run in order on a `Signal` for the input."""

from __future__ import annotations

import math
import pathlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from symreach.errors import FormatError
from symreach.frontend.networks.layer import MOST_WIDTH, Layer
from symreach.frontend.networks.onnx_nodes import STANDARD_DOMAINS, OnnxNode, Tensors, describe
from symreach.frontend.networks.onnx_operators import FLOATS, type_name
from symreach.frontend.networks.signal import Signal, UnsupportedError


def read_onnx(file: pathlib.Path) -> list[Layer]:
    try:
        import onnx
    except ImportError:
        raise FormatError(
            f"Reading {file} needs the onnx package: pip install 'symreach[onnx]'."
        ) from None
    try:
        model = onnx.load(file, format="protobuf", load_external_data=False)
    except OSError:
        raise
    except Exception as error:  # protobuf and onnx raise many kinds
        raise FormatError(f"{file} is not a readable ONNX file: {error}") from None
    graph = _Graph(file, model)
    output = graph.run(graph.input_shape(), {})
    with graph.at("an output"):
        layers = output.finished()
    for layer in layers:
        numbers = (layer.weights, layer.biases, layer.slope, layer.divisors)
        if not all(part is None or np.isfinite(part).all() for part in numbers):
            raise FormatError(f"{file} holds weights that are not finite.")
    return layers


class _Graph:
    def __init__(self, file: pathlib.Path, model: Any) -> None:
        self.file, graph, tensors = file, model.graph, Tensors(file)
        if graph.sparse_initializer:
            raise FormatError(f"{file} has a sparse_initializer, which is not supported.")
        if redefined := [f.name for f in model.functions if f.domain in STANDARD_DOMAINS]:
            raise FormatError(f"{file} defines its own {redefined[0]}, which is not supported.")
        self.constants: dict[str, Any] = {}
        for tensor in graph.initializer:
            with self.at(f"the tensor {tensor.name!r}"):
                self.constants[tensor.name] = tensors.read(tensor)
        inputs = [entry for entry in graph.input if entry.name not in self.constants]
        if len(inputs) != 1 or len(graph.output) != 1:
            raise FormatError(
                f"{file} must hold a graph with one input and one output, "
                f"but it has {len(inputs)} and {len(graph.output)}."
            )
        self.input, self.output = inputs[0], graph.output[0].name
        with self.at("an input"):
            if (kind := self.input.type.WhichOneof("value")) != "tensor_type":
                raise UnsupportedError(f"of the kind {kind}, which is not supported")
            self.floating = type_name(self.input.type.tensor_type.elem_type) in FLOATS
        opsets = {entry.version for entry in model.opset_import if entry.domain in STANDARD_DOMAINS}
        if len(opsets) > 1:
            raise FormatError(f"{file} is for several opsets at once, {sorted(opsets)}.")
        opset = opsets.pop() if opsets else int(model.ir_version < 3)  # implied until then
        used = {self.output, *(name for node in graph.node for name in node.input if name)}
        self.nodes = []
        for node in graph.node:
            with self.at(describe(node)):
                self.nodes.append(OnnxNode.read(node, opset, used, tensors))

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        try:
            yield
        except UnsupportedError as reason:
            raise FormatError(f"{self.file} has {where} {reason}.") from None
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise FormatError(f"{self.file} is damaged at {where}: {error!r}") from None

    def run(self, shape: list[int], values: dict[str, Any]) -> Signal:
        """The output. `values` is filled with every tensor, up to the first fault."""
        values.update(self.constants)
        with self.at("an input"):
            values[self.input.name] = Signal.input(tuple(shape), self.floating)
        for node in self.nodes:
            with self.at(node.label):
                values[node.output] = node.run(values)
        with self.at("an output"):
            if not isinstance(values[self.output], Signal):
                raise UnsupportedError("that does not depend on the input")
        return values[self.output]

    def input_shape(self) -> list[int]:
        """With a size for each axis that the file leaves open: a name, nothing, 0 or -1."""
        declared = self.input.type.tensor_type
        sides = [side.dim_value for side in declared.shape.dim]
        if not declared.HasField("shape"):
            sides = [0, 0]
        shape = [max(side, 1) for side in sides]
        for axis in reversed(range(len(shape))):
            if sides[axis] < 1:
                shape[axis] = self._open_size(shape, axis)
        return shape

    def _open_size(self, shape: list[int], axis: int) -> int:
        """1 for a batch, and otherwise the size that the weights are made for."""
        progress: dict[int, int] = {}

        def outputs(size: int) -> int:
            values: dict[str, Any] = {}
            try:
                return self.run([*shape[:axis], size, *shape[axis + 1 :]], values).places.size
            except FormatError:
                return 0
            finally:
                progress[size] = len(values)

        if 0 < 2 * outputs(1) == outputs(2):
            return 1
        stored = [node.attributes.get("value", ()) for node in self.nodes]
        sides = {n for array in (*self.constants.values(), *stored) for n in np.shape(array)}
        sizes = {2} | sides | {n // math.prod(shape) for n in sides}
        # A size of 1 proves nothing, since it is broadcast to any other.
        fitting = [size for size in sorted(sizes) if 1 < size <= MOST_WIDTH and outputs(size)]
        if not fitting:  # the size that gets furthest shows the real fault, if there is one
            return max(sorted(progress), key=progress.__getitem__)
        if len(fitting) == 1 and not outputs(2 * fitting[0]):
            return fitting[0]
        if axis == 0 and len(shape) > 1 and outputs(1):
            return 1
        raise FormatError(
            f"{self.file} leaves the size of axis {axis} of its input open, and its weights "
            "do not settle it. Export it with a fixed input shape."
        )
