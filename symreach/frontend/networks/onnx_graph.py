"""Feed-forward ONNX graphs as layers.

Between two activations every tensor is affine in the earlier one's outputs. It is held as a
stack of tensors: its constant part, then its slope along each of those outputs.
"""

from __future__ import annotations

import math
import pathlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symreach.arrays import Array
from symreach.errors import FormatError
from symreach.frontend.networks.layer import Layer

ACTIVATIONS = {
    "Relu": "relu",
    "LeakyRelu": "leaky_relu",
    "Tanh": "tanh",
    "Sigmoid": "sigmoid",
    "Clip": "clip",
}
REARRANGING = ("Flatten", "Reshape", "Squeeze", "Unsqueeze", "Transpose", "Gather", "Slice")
UNCHANGING = ("Identity", "Dropout", "Cast")
ARITHMETIC = ("Gemm", "MatMul", "Conv", "Add", "Sub", "Mul", "Div", "Neg", "BatchNormalization")
ON_CONSTANTS = (
    *REARRANGING,
    "Identity",
    "Cast",
    "Constant",
    "Concat",
    "Shape",
    "Add",
    "Sub",
    "Mul",
    "Div",
    "Neg",
)
MOST_WIDTH = 4096


class _UnsupportedError(Exception):
    pass


@dataclass(frozen=True)
class _Affine:
    stack: Array
    layers: tuple[Layer, ...]  # those that come before it

    @staticmethod
    def identity(shape: tuple[int, ...], layers: tuple[Layer, ...]) -> _Affine:
        if (size := math.prod(shape)) > MOST_WIDTH:
            raise _UnsupportedError(f"with {size:,} neurons, over the limit of {MOST_WIDTH:,}")
        return _Affine(np.eye(size + 1, size, -1).reshape(-1, *shape), layers)

    def linear(self, function: Any, shift: Any = 0.0) -> _Affine:
        stack = np.array([function(part) for part in self.stack], dtype=float)
        constant = stack[0] + shift
        stack = np.array([np.broadcast_to(part, constant.shape) for part in stack])
        stack[0] = constant
        return _Affine(stack, self.layers)

    def layer(self) -> Layer:
        flat = self.stack.reshape(len(self.stack), -1)
        return Layer(flat[1:].T.copy(), flat[0].copy())


def read_onnx(file: pathlib.Path) -> list[Layer]:
    try:
        import onnx
    except ImportError:
        raise FormatError(
            f"Reading {file} needs the onnx package: pip install 'symreach[onnx]'."
        ) from None
    try:
        model = onnx.load(file, format="protobuf")
        graph = model.graph
        values: dict[str, Any] = {t.name: onnx.numpy_helper.to_array(t) for t in graph.initializer}
    except OSError:
        raise
    except Exception as error:  # protobuf and onnx raise many kinds
        raise FormatError(f"{file} is not a readable ONNX file: {error}") from None
    inputs = [entry for entry in graph.input if entry.name not in values]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise FormatError(
            f"{file} must hold a graph with one input and one output, "
            f"but it has {len(inputs)} and {len(graph.output)}."
        )
    shape = tuple(side.dim_value or 1 for side in inputs[0].type.tensor_type.shape.dim)
    opsets = {entry.domain: entry.version for entry in model.opset_import}
    where = "an input"
    try:
        values[inputs[0].name] = _Affine.identity(shape, ())
        for node in graph.node:
            where = f"the operator {node.op_type}" + (f" (node {node.name!r})" if node.name else "")
            values[node.output[0]] = _run(
                node, [values[name] if name else None for name in node.input], opsets
            )
        where, result = "an output", values[graph.output[0].name]
        if not isinstance(result, _Affine):
            raise _UnsupportedError("that does not depend on the input")
    except _UnsupportedError as reason:
        raise FormatError(f"{file} has {where} {reason}.") from None
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise FormatError(f"{file} is damaged at {where}: {error!r}") from None
    layers = [*result.layers, result.layer()]
    if not all(
        np.isfinite(layer.weights).all() and np.isfinite(layer.biases).all() for layer in layers
    ):
        raise FormatError(f"{file} holds weights that are not finite.")
    return layers


def _reference(node: Any, args: list[Any], opsets: dict[str, int]) -> Array:
    """What ONNX's own evaluator makes of one node."""
    from onnx.reference import ReferenceEvaluator

    feeds = {name: arg for name, arg in zip(node.input, args, strict=True) if name}
    results: Any = ReferenceEvaluator(node, opsets=opsets).run(None, feeds)
    return results[0]


def _run(node: Any, args: list[Any], opsets: dict[str, int]) -> Any:
    from onnx.helper import get_attribute_value

    kind = node.op_type if node.domain in ("", "ai.onnx") else ""
    options = {attribute.name: get_attribute_value(attribute) for attribute in node.attribute}
    varying = [i for i, arg in enumerate(args) if isinstance(arg, _Affine)]
    if not varying and kind in ON_CONSTANTS:
        return _reference(node, args, opsets)
    if kind not in (*ACTIVATIONS, *REARRANGING, *UNCHANGING, *ARITHMETIC, "Shape"):
        supported = ", ".join((*ARITHMETIC, *ACTIVATIONS))
        raise _UnsupportedError(
            f"that is not supported. Supported are {supported}, and changes of shape"
        )
    if len(varying) != 1 or (
        varying != [0] and kind not in ("Add", "Sub", "Mul", "MatMul", "Gemm")
    ):
        raise _UnsupportedError("where the graph is not one chain of layers with fixed weights")
    x = args[varying[0]]
    shape = x.stack.shape[1:]
    if kind == "Shape":
        return _reference(node, [x.stack[0]], opsets)
    if kind in UNCHANGING:
        if options.get("to", 1) not in (1, 11):
            raise _UnsupportedError("to a type that is neither float nor double")
        return x
    if kind in REARRANGING:
        places = np.arange(math.prod(shape)).reshape(shape)
        moved = _reference(node, [places, *args[1:]], opsets)
        return x.linear(lambda part: part.ravel()[moved])
    if kind in ACTIVATIONS:
        layer = replace(x.layer(), activation=ACTIVATIONS[kind])
        if kind == "LeakyRelu":
            layer = replace(layer, slope=options.get("alpha", float(np.float32(0.01))))
        if kind == "Clip":
            given = zip(
                [*args[1:], None, None],
                (options.get("min", -np.inf), options.get("max", np.inf)),
                strict=False,
            )
            low, high = (
                np.full(len(layer.biases), default if arg is None else float(arg.item()))
                for arg, default in given
            )
            layer = replace(layer, limits=(low, high))
        return _Affine.identity(shape, (*x.layers, layer))
    others = [np.asarray(arg, dtype=float) for arg in args if arg is not x and arg is not None]
    return _arithmetic(kind, x, varying[0], others, options)


def _arithmetic(
    kind: str, x: _Affine, place: int, others: list[Array], options: dict[str, Any]
) -> _Affine:
    """`x` is argument number `place`, and `others` are the constant ones."""
    if kind == "Neg":
        return x.linear(np.negative)
    k, shift = others[0], others[1] if len(others) > 1 else np.zeros(1)
    if kind in ("Add", "Sub"):
        sign = -1.0 if kind == "Sub" else 1.0
        return x.linear(lambda t: sign * t, k) if place else x.linear(np.positive, sign * k)
    if kind in ("Mul", "Div"):
        return x.linear(lambda t: t * k if kind == "Mul" else t / k)
    channels = (-1, *[1] * (x.stack.ndim - 3))
    if kind == "BatchNormalization":
        gain = k / np.sqrt(others[3] + options.get("epsilon", 1e-5))
        return x.linear(
            lambda t: t * gain.reshape(channels), (shift - gain * others[2]).reshape(channels)
        )
    if kind == "Conv":  # MATLAB writes a fully connected layer as a kernel over the whole input
        if (
            k.shape[1:] != x.stack.shape[2:]
            or any(options.get("pads", []))
            or (b"SAME" in options.get("auto_pad", b"") and k[0, 0].size > 1)
        ):
            raise _UnsupportedError("whose kernel does not cover its whole input")
        flat = k.reshape(len(k), -1)
        return x.linear(
            lambda t: (t.reshape(len(t), -1) @ flat.T).reshape(len(t), *channels),
            shift.reshape(channels),
        )
    if place > 1:
        raise _UnsupportedError("with the signal as its bias")

    def multiply(t: Array) -> Array:
        a, b = (k, t) if place else (t, k)
        if kind == "Gemm":  # older exporters leave out the Flatten before it
            a = a.reshape(len(a), -1) if a.ndim > 2 else a
        a, b = a.T if options.get("transA") else a, b.T if options.get("transB") else b
        return options.get("alpha", 1.0) * (a @ b)

    return x.linear(multiply, options.get("beta", 1.0) * shift)
