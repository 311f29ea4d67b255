"""What each ONNX operator means, on constants and on signals.

A function's positional parameters are the operator's inputs, and its named ones the attributes
that it reads. An attribute that a later opset made an input is one parameter for both. The caller
fills in the defaults of the file's opset, so a default here is for opsets without that attribute.
A parameter `opset` is given the file's.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symreach.model.networks import onnx_functions as functions
from symreach.model.networks.onnx_functions import check_size, integers, require_floats
from symreach.model.networks.signal import Signal, UnsupportedError, check_width

NEWEST_OPSET = 29  # a later version of an operator may mean something else
FLOATS = {"FLOAT16": np.float16, "FLOAT": np.float32, "DOUBLE": np.float64}
TYPES: dict[str, Any] = {
    **FLOATS,
    **{f"{sign}INT{n}": f"{sign.lower()}int{n}" for sign in ("", "U") for n in (8, 16, 32, 64)},
    "BOOL": np.bool_,
}
NO_LIMIT = (2 - 2**-23) * 2.0**127  # the largest float32, which opset 6 gives Clip for "no limit"
TRAINING = "in training mode. Export the network for inference"


@dataclass(frozen=True)
class Operator:
    run: Callable[..., Any]
    signals: tuple[int, ...] | None = (0,)  # the inputs that may be computed; None for all
    computes: bool = True  # false if it takes integers too, or checks for them itself
    on_constants: bool = False  # whether it also runs with no signal
    inert: tuple[str, ...] = ()  # attributes with no effect on any use that `run` accepts
    outputs: int = 1  # how many a node may name; only the first can be used

    @cached_property
    def understood(self) -> set[str]:
        parameters = inspect.signature(self.run).parameters.values()
        named = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        return {*named, *self.inert, "consumed_inputs"}  # opset 1's hint on reusing memory


def type_name(code: int | bytes) -> str:
    """Of an element type that is understood."""
    from onnx import TensorProto

    names = {number: name for name, number in TensorProto.DataType.items()}
    name = code.decode() if isinstance(code, bytes) else names.get(code, str(code))
    if name not in TYPES:
        raise UnsupportedError(f"with the type {name}, which is not supported")
    return name


def _constant(
    *,
    value: Any = None,
    value_float: Any = None,
    value_floats: Any = None,
    value_int: Any = None,
    value_ints: Any = None,
) -> Any:
    forms = [
        (value, None),
        (value_float, np.float32),
        (value_floats, np.float32),
        (value_int, np.int64),
        (value_ints, np.int64),
    ]
    (array,) = (np.asarray(given, dtype) for given, dtype in forms if given is not None)
    return array


def _shape(x: Any, /, *, start: int = 0, end: int | None = None) -> Any:
    return np.array(x.shape[start:end], dtype=np.int64)


def _concat(*parts: Any, axis: int = 1) -> Any:
    check_size((sum(part.size for part in parts),))
    return np.concatenate(parts, axis)


def _join(*parts: Any, axis: int = 1) -> Any:
    if not any(isinstance(part, Signal) for part in parts):
        return _concat(*parts, axis=axis)
    signals = Signal.together([part for part in parts if math.prod(part.shape)])
    return signals[0].rearranged(_concat(*(x.places for x in signals), axis=axis))


def _split(
    x: Any, /, split: Any = None, *, count: int, axis: int = 0, num_outputs: int | None = None
) -> list[Any]:
    """`count` is the number of the node's outputs."""
    length = x.shape[axis]
    if split is None:
        each = -(-length // count)
        split = [each] * (count - 1) + [
            each if num_outputs is None else length - each * (count - 1)
        ]
    sizes = integers(split)
    if sum(sizes) != length or min(sizes) < 0 or num_outputs not in (None, count):
        raise ValueError(f"{length} entries cannot be split into {sizes}")
    ends, cut = np.cumsum(sizes), OPERATORS["Slice"].run
    return [cut(x, [end - size], [end], [axis]) for size, end in zip(sizes, ends, strict=True)]


def _expand(x: Any, shape: Any, /) -> Any:
    sides = np.broadcast_shapes(x.shape, tuple(integers(shape)))
    check_size(sides)
    return np.broadcast_to(x, sides)


def _constant_of_shape(shape: Any, /, *, value: Any = None) -> Any:
    return _expand(np.float32(0) if value is None else value.reshape(()), shape)


def _cast(x: Any, /, *, to: int | bytes) -> Any:
    name = type_name(to)
    if not isinstance(x, Signal):
        return x.astype(TYPES[name])
    if x.choices and (name in ("INT32", "INT64") or (name == "BOOL" and x.choices <= 2)):
        return replace(x, floating=False)
    if name == "INT64" and not x.floating:
        return x
    if name not in ("FLOAT", "DOUBLE"):
        raise UnsupportedError(f"to {name}, which is neither float nor double")
    return replace(x, floating=True)


def _dropout(x: Any, /, ratio: Any = None, training_mode: Any = False, *, is_test: int = 1) -> Any:
    if training_mode or not is_test:
        raise UnsupportedError(TRAINING)
    return x


def _flatten(x: Any, /, *, axis: int) -> Any:
    if abs(axis) > x.ndim:
        raise ValueError(f"shape {x.shape} has no axis {axis}")
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _reshape(x: Any, /, shape: Any, *, allowzero: int = 0) -> Any:
    sides = integers(shape)
    return x.reshape([side if side or allowzero else x.shape[i] for i, side in enumerate(sides)])


def _squeeze(x: Any, /, axes: Any = ()) -> Any:
    return x.squeeze(tuple(integers(axes)) or None)


def _unsqueeze(x: Any, /, axes: Any) -> Any:
    return np.expand_dims(x, integers(axes))


def _transpose(x: Any, /, *, perm: Any = None) -> Any:
    return x.transpose(perm)


def _slice(x: Any, /, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Any:
    starts, ends = integers(starts), integers(ends)
    axes = range(len(starts)) if axes is None else integers(axes)
    steps = [1] * len(starts) if steps is None else integers(steps)
    cuts = [slice(None)] * x.ndim
    for start, end, axis, step in zip(starts, ends, axes, steps, strict=True):
        # Going backwards from before the first entry, ONNX takes that entry and Python none.
        cuts[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(cuts)]


def _moving(move: Callable[..., Any]) -> Operator:
    def run(x: Any, /, *inputs: Any, **attributes: Any) -> Any:
        if isinstance(x, Signal):
            return x.rearranged(move(x.places, *inputs, **attributes))
        return move(x, *inputs, **attributes)

    run.__signature__ = inspect.signature(move)  # type: ignore[attr-defined]
    return Operator(run, computes=False, on_constants=True)


def _negate(x: Any, /) -> Any:
    return x.times(np.array(-1.0)) if isinstance(x, Signal) else -x


def _add(a: Any, b: Any) -> Any:
    a, b = (b, a) if isinstance(b, Signal) and not isinstance(a, Signal) else (a, b)
    if isinstance(b, Signal) or b.any():  # PyTorch broadcasts an index by adding zeros
        require_floats(a, b)
    if isinstance(b, Signal):
        return functions.total(a, b)
    return a.plus(b) if isinstance(a, Signal) else a + b


def _subtract(a: Any, b: Any) -> Any:
    is_shift = isinstance(a, Signal) and not isinstance(b, Signal)
    return _add(a, _negate(b.astype(float) if is_shift else b))


def _multiply(a: Any, b: Any) -> Any:
    if isinstance(b, Signal):
        return Signal.stacked([a, b]).combined("product") if isinstance(a, Signal) else b.times(a)
    return a.times(b) if isinstance(a, Signal) else a * b


def _divide(a: Any, b: Any) -> Any:
    if isinstance(b, Signal):
        return _multiply(a, functions.raised(-1.0, b))
    if isinstance(a, Signal):
        return a.over(b)
    if not b.all():
        raise UnsupportedError("that divides by zero")
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b  # towards zero


def _elementwise(combine: Callable[[Any, Any], Any], signals: tuple[int, ...] = (0, 1)) -> Operator:
    def run(a: Any, b: Any, /, *, broadcast: int | None = None, axis: int | None = None) -> Any:
        # Before opset 7 only b is broadcast, and `axis` says where its shape lies within a's.
        if broadcast and axis is not None and math.prod(b.shape) > 1:
            after = len(a.shape[axis:]) - len(b.shape)
            if after < 0 or axis < -len(a.shape):
                raise ValueError(f"shape {b.shape} does not fit {a.shape} at axis {axis}")
            b = OPERATORS["Reshape"].run(b, (*b.shape, *[1] * after))
        shape = np.broadcast_shapes(a.shape, b.shape)
        if broadcast is not None:
            whole = (a,) if broadcast else (a, b)
            if any(math.prod(side.shape) != math.prod(shape) for side in whole):
                raise ValueError(f"shape {b.shape} does not fit {a.shape} with {broadcast=}")
        check_size(shape)
        return combine(a, b)

    return Operator(run, signals, on_constants=True)


def _matmul(a: Any, b: Any, /) -> Signal:
    if isinstance(a, Signal) and isinstance(b, Signal):
        raise UnsupportedError("of two computed tensors, which is not supported")
    # An input axis of open size would have to be this long.
    check_width(math.prod(b.shape[-2:][:1] if isinstance(a, Signal) else a.shape[-1:]))
    return a.product(b, True) if isinstance(a, Signal) else b.product(a, False)


def _swapped(x: Any) -> Any:
    """With its last two axes exchanged, if it has two."""
    axes = list(range(len(x.shape)))
    return OPERATORS["Transpose"].run(x, perm=axes[:-2] + axes[-2:][::-1])


def _gemm(
    a: Any,
    b: Any,
    c: Any = None,
    /,
    *,
    alpha: float,
    beta: float,
    transA: int,
    transB: int,
    opset: int,
) -> Signal:
    if len(a.shape) > 2 and opset < 29:  # not defined until then: the exporter left out a Flatten
        a = OPERATORS["Flatten"].run(a, axis=1)
    elif len(a.shape) == 1 and opset < 29:
        a = OPERATORS["Flatten"].run(a, axis=0)
    if len(b.shape) != 2:
        raise ValueError(f"shape {b.shape} is not that of a matrix")
    y = _matmul(_swapped(a) if transA else a, _swapped(b) if transB else b).times(np.array(alpha))
    if c is None or not beta:
        return y
    if math.prod(np.broadcast_shapes(y.shape, c.shape)) != y.places.size:
        raise ValueError(f"a bias of shape {c.shape} does not fit {y.shape}")
    if beta == 1 or c.dtype.itemsize <= 4:  # a double holds the product of two singles
        return y.plus(beta * c.astype(float))
    return y.over(np.array(beta)).plus(c).times(np.array(beta))


def _conv(
    x: Signal,
    kernel: Any,
    bias: Any = None,
    /,
    *,
    auto_pad: bytes,
    group: int,
    dilations: Any = (),
    kernel_shape: Any = None,
    pads: Any = (),
) -> Signal:
    """MATLAB writes a fully connected layer as a kernel over the whole input."""
    window = kernel.shape[2:]
    if kernel_shape is not None and tuple(kernel_shape) != window:
        raise ValueError(f"kernel_shape is {kernel_shape}, but the kernel's is {window}")
    unpadded = [b"NOTSET", b"VALID", *[b"SAME_UPPER", b"SAME_LOWER"] * (math.prod(window) == 1)]
    faults = {
        f"{group=}": group != 1,
        f"{pads=}": any(pads),
        f"auto_pad={auto_pad.decode()}": auto_pad not in unpadded,
        f"{dilations=}": any(d != 1 and n > 1 for d, n in zip(dilations, window, strict=False)),
    }
    for setting, is_fault in faults.items():
        if is_fault:
            raise UnsupportedError(f"with {setting}, which is not supported")
    check_width(math.prod(kernel.shape[1:]))
    if kernel.shape[1:] != x.shape[1:]:
        raise UnsupportedError("whose kernel does not cover its whole input")
    y = x.rearranged(_flatten(x.places, axis=1)).product(_flatten(kernel, axis=1).T, True)
    y = y if bias is None else y.plus(bias.reshape(len(kernel)))
    return y.rearranged(y.places.reshape(*y.shape, *[1] * len(window)))


def _batch_normalization(
    x: Signal,
    /,
    *statistics: Any,
    epsilon: float,
    is_test: int = 1,
    spatial: int = 1,
    training_mode: int = 0,
) -> Signal:
    if training_mode or not is_test:
        raise UnsupportedError(TRAINING)
    shape = (*x.shape[1:2], *[1] * len(x.shape[2:])) if spatial else x.shape[1:]
    scale, bias, mean, variance = (part.astype(float).reshape(shape) for part in statistics)
    gain = scale / np.sqrt(variance + epsilon)  # irrational, so the one number that is rounded
    return x.plus(-mean).times(gain).plus(bias)


def _activation(name: str, x: Signal, /) -> Signal:
    return x.activated(name)


def _leaky_relu(x: Signal, /, *, alpha: float) -> Signal:
    return x.activated("leaky_relu", slope=alpha)


def _clip(x: Signal, /, min: Any = None, max: Any = None) -> Signal:
    low, high = (
        sign * math.inf
        if side is None or side == sign * NO_LIMIT
        else np.asarray(side, float).item()
        for sign, side in ((-1, min), (1, max))
    )
    if not (low < math.inf and high > -math.inf):
        raise UnsupportedError(f"with the limits {low} and {high}")
    low = high if low > high else low  # as ONNX defines crossed limits
    return x.activated("clip", limits=(np.full(x.places.size, low), np.full(x.places.size, high)))


OPERATORS: dict[str, Operator] = {
    "Gemm": Operator(_gemm, (0, 1), inert=("broadcast",)),
    "MatMul": Operator(_matmul, (0, 1)),
    "Conv": Operator(_conv, inert=("strides",)),
    "Add": replace(_elementwise(_add), computes=False),
    "Sum": Operator(functions.total, None, on_constants=True),
    "Sub": _elementwise(_subtract),
    "Mul": _elementwise(_multiply),
    "Div": _elementwise(_divide),
    "Neg": Operator(_negate, on_constants=True),
    "BatchNormalization": Operator(_batch_normalization, inert=("momentum",)),
    "Relu": Operator(partial(_activation, "relu")),
    "LeakyRelu": Operator(_leaky_relu),
    "Tanh": Operator(partial(_activation, "tanh")),
    "Sigmoid": Operator(partial(_activation, "sigmoid")),
    "Clip": Operator(_clip),
    "Elu": Operator(functions.elu),
    "Selu": Operator(functions.selu),
    "Celu": Operator(functions.celu),
    "PRelu": Operator(functions.prelu),
    "Softsign": Operator(functions.softsign),
    "HardSigmoid": Operator(functions.hard_sigmoid),
    "HardSwish": Operator(functions.hard_swish),
    "Mish": Operator(functions.mish),
    "Gelu": Operator(functions.gelu),
    "Softplus": Operator(partial(functions.unary, "softplus")),
    "Erf": Operator(partial(functions.unary, "erf")),
    "Exp": Operator(partial(functions.unary, "exp"), on_constants=True),
    "Log": Operator(partial(functions.unary, "log"), on_constants=True),
    "Sin": Operator(partial(functions.unary, "sin"), on_constants=True),
    "Cos": Operator(partial(functions.unary, "cos"), on_constants=True),
    "Tan": Operator(functions.tan),
    "Abs": Operator(partial(functions.unary, "abs"), on_constants=True),
    "Sqrt": Operator(partial(functions.raised, 0.5), on_constants=True),
    "Reciprocal": Operator(partial(functions.raised, -1.0), on_constants=True),
    "Pow": _elementwise(functions.power, signals=(0,)),
    "Max": Operator(partial(functions.extreme, "max"), None, on_constants=True),
    "Min": Operator(partial(functions.extreme, "min"), None, on_constants=True),
    "Softmax": Operator(partial(functions.softmax, "softmax")),
    "LogSoftmax": Operator(partial(functions.softmax, "log_softmax")),
    "ReduceSum": Operator(partial(functions.reduced, "sum"), on_constants=True),
    "ReduceMean": Operator(partial(functions.reduced, "mean"), on_constants=True),
    "ReduceProd": Operator(partial(functions.reduced, "prod"), on_constants=True),
    "ReduceMax": Operator(partial(functions.reduced, "max"), on_constants=True),
    "ReduceMin": Operator(partial(functions.reduced, "min"), on_constants=True),
    "ReduceLogSumExp": Operator(partial(functions.reduced, "logsumexp")),
    "ArgMax": Operator(functions.argmax),
    "ArgMin": Operator(functions.argmin),
    "Greater": _elementwise(functions.greater),
    "Less": _elementwise(lambda a, b: functions.greater(b, a)),
    "GreaterOrEqual": _elementwise(functions.at_least),
    "LessOrEqual": _elementwise(lambda a, b: functions.at_least(b, a)),
    "Not": Operator(functions.negation, computes=False, on_constants=True),
    "And": replace(_elementwise(functions.both), computes=False),
    "Or": replace(_elementwise(functions.either), computes=False),
    "Where": Operator(functions.where, None, computes=False, on_constants=True),
    "GatherElements": Operator(functions.gather_elements, None, computes=False),
    "Concat": Operator(_join, None, computes=False, on_constants=True),
    "Split": Operator(_split, computes=False, on_constants=True),
    "Expand": _moving(_expand),
    "Flatten": _moving(_flatten),
    "Reshape": _moving(_reshape),
    "Squeeze": _moving(_squeeze),
    "Unsqueeze": _moving(_unsqueeze),
    "Transpose": _moving(_transpose),
    "Gather": Operator(functions.gather, None, computes=False, on_constants=True),
    "Slice": _moving(_slice),
    "Identity": _moving(lambda x, /: x),
    "Dropout": Operator(_dropout, inert=("seed",), outputs=2),
    "Cast": Operator(_cast, computes=False, on_constants=True, inert=("saturate", "round_mode")),
    "Shape": Operator(_shape, computes=False, on_constants=True),
    "Constant": Operator(_constant, (), on_constants=True),
    "ConstantOfShape": Operator(_constant_of_shape, (), on_constants=True),
    "Equal": _elementwise(np.equal, signals=()),
}
