"""Feed-forward ONNX graphs as layers: the nodes are run in order on a `Signal` for each input."""

from __future__ import annotations

import math
import pathlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from symreach.errors import FormatError
from symreach.model.networks.layer import MOST_WIDTH, Layer, Wiring
from symreach.model.networks.onnx_nodes import (
    DOMAINS,
    OnnxNode,
    Tensors,
    describe,
    names_used,
)
from symreach.model.networks.onnx_operators import FLOATS, type_name
from symreach.model.networks.signal import Signal, UnsupportedError

Shapes = list[list[int]]  # one for each input
WEIGHT_ATTRIBUTES = ("value", "scale", "coefficients")


def read_onnx(file: pathlib.Path) -> Wiring:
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
    graph = _OnnxGraph(file, model)
    start, output = graph.run(graph.input_shapes(), {})
    with graph.at("an output"):
        wiring = output.finished(start)
    for layer in (layer for layer in wiring.layers if isinstance(layer, Layer)):
        numbers = (layer.weights, layer.biases, layer.slope, layer.divisors)
        if not all(part is None or np.isfinite(part).all() for part in numbers):
            raise FormatError(f"{file} holds weights that are not finite.")
    return wiring


class _OnnxGraph:
    def __init__(self, file: pathlib.Path, model: Any) -> None:
        self.file, graph, tensors = file, model.graph, Tensors(file)
        if graph.sparse_initializer:
            raise FormatError(f"{file} has a sparse_initializer, which is not supported.")
        if redefined := [f.name for f in model.functions if f.domain in DOMAINS]:
            raise FormatError(f"{file} defines its own {redefined[0]}, which is not supported.")
        self.constants: dict[str, Any] = {}
        for tensor in graph.initializer:
            with self.at(f"the tensor {tensor.name!r}"):
                self.constants[tensor.name] = tensors.read(tensor)
        self.inputs = [entry for entry in graph.input if entry.name not in self.constants]
        self.outputs = [entry.name for entry in graph.output]
        if not self.inputs or not self.outputs:
            raise FormatError(
                f"{file} must hold a graph with an input and an output, "
                f"but it has {len(self.inputs)} and {len(self.outputs)}."
            )
        self.floating = []
        with self.at("an input"):
            for entry in self.inputs:
                if (kind := entry.type.WhichOneof("value")) != "tensor_type":
                    raise UnsupportedError(f"of the kind {kind}, which is not supported")
                self.floating.append(type_name(entry.type.tensor_type.elem_type) in FLOATS)
        opsets = {domain: self._opset(model, domain) for domain in DOMAINS.values()}
        used = names_used(graph)
        self.nodes = []
        for node in graph.node:
            with self.at(describe(node)):
                self.nodes.append(OnnxNode.read(node, opsets, used, tensors))

    def _opset(self, model: Any, domain: str) -> int:
        opsets = {own.version for own in model.opset_import if DOMAINS.get(own.domain) == domain}
        if len(opsets) > 1:
            raise FormatError(f"{self.file} is for several opsets at once, {sorted(opsets)}.")
        return opsets.pop() if opsets else int(model.ir_version < 3)  # implied until then

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        try:
            yield
        except UnsupportedError as reason:
            raise FormatError(f"{self.file} has {where} {reason}.") from None
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise FormatError(f"{self.file} is damaged at {where}: {error!r}") from None

    def run(self, shapes: Shapes, values: dict[str, Any]) -> tuple[Signal, Signal]:
        """All inputs and all outputs. `values` gains every tensor, up to the first fault."""
        values.update(self.constants)
        with self.at("an input"):
            sizes = list(map(math.prod, shapes))
            start = Signal.input(sum(sizes))
            parts = np.split(start.places, np.cumsum(sizes[:-1], dtype=int))
            for k, entry in enumerate(self.inputs):
                places = parts[k].reshape(shapes[k])
                values[entry.name] = replace(start, places=places, floating=self.floating[k])
        for node in self.nodes:
            with self.at(node.label):
                values.update(node.run(values))
        with self.at("an output"):
            outputs = [values[name] for name in self.outputs]
            if not any(isinstance(x, Signal) for x in outputs):
                raise UnsupportedError("that does not depend on the input")
            outputs = Signal.together(outputs)
            return start, outputs[0].rearranged(np.concatenate([x.places.ravel() for x in outputs]))

    def input_shapes(self) -> Shapes:
        """With a size for each axis that the file leaves open: a name, nothing, 0 or -1."""
        declared = [
            [side.dim_value for side in tensor.shape.dim] if tensor.HasField("shape") else [0, 0]
            for tensor in (entry.type.tensor_type for entry in self.inputs)
        ]
        shapes = [[max(side, 1) for side in sides] for sides in declared]
        unsized = [k for k, sides in enumerate(declared) if min(sides[1:], default=1) < 1]
        if len(unsized) > 1:  # the weights may show only their sum
            raise FormatError(
                f"{self.file} leaves more than the batch size open in several inputs. "
                "Export it with fixed input shapes."
            )
        for axis in reversed(range(max(map(len, shapes)))):
            if inputs := [
                k for k, sides in enumerate(declared) if min(sides[axis:][:1] or [1]) < 1
            ]:
                shapes = _resized(shapes, inputs, axis, self._open_size(shapes, inputs, axis))
        return shapes

    def _open_size(self, shapes: Shapes, inputs: list[int], axis: int) -> int:
        """1 for a batch, and otherwise the size that the weights are made for."""
        progress: dict[int, int] = {}
        shape = shapes[inputs[0]]

        def outputs(size: int) -> int:
            values: dict[str, Any] = {}
            try:
                return self.run(_resized(shapes, inputs, axis, size), values)[1].places.size
            except FormatError:
                return 0
            finally:
                progress[size] = len(values)

        if 0 < 2 * outputs(1) == outputs(2):
            return 1
        stored = [
            node.attributes.get(name, ()) for node in self.nodes for name in WEIGHT_ATTRIBUTES
        ]
        sides = {n for array in (*self.constants.values(), *stored) for n in np.shape(array)}
        others = sum(math.prod(other) for k, other in enumerate(shapes) if k not in inputs)
        sides |= {n - others for n in sides}  # if the inputs are concatenated
        sizes = {2} | sides | {n // math.prod(shape) for n in sides}
        # A size of 1 proves nothing, since it is broadcast to any other.
        fitting = [size for size in sorted(sizes) if 1 < size <= MOST_WIDTH and outputs(size)]
        if not fitting:  # the size that gets furthest shows the real fault, if there is one
            return max(sorted(progress), key=progress.__getitem__)
        if len(fitting) == len(inputs) == 1 and not outputs(2 * fitting[0]):
            return fitting[0]
        if axis == 0 and len(shape) > 1 and outputs(1):
            return 1
        raise FormatError(
            f"{self.file} leaves the size of axis {axis} of its input open, and its weights "
            "do not settle it. Export it with a fixed input shape."
        )


def _resized(shapes: Shapes, inputs: list[int], axis: int, size: int) -> Shapes:
    return [
        [*shape[:axis], size, *shape[axis + 1 :]] if k in inputs else shape
        for k, shape in enumerate(shapes)
    ]
