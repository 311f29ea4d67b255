"""The ONNX operators that become `Combination` layers, written as `onnx_operators` describes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from symreach.model.networks.layer import MOST_FILE_BYTES
from symreach.model.networks.signal import Shape, Signal, UnsupportedError, check_width

MOST_ENTRIES = MOST_FILE_BYTES // 4  # of a constant that the graph computes
GELU_CUBIC = 0.044715


def check_size(shape: Shape) -> None:
    if (size := math.prod(shape)) > MOST_ENTRIES:
        raise UnsupportedError(f"with {size:,} entries, over the limit of {MOST_ENTRIES:,}")


def integers(values: Any) -> list[int]:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise UnsupportedError(f"with indices of the type {array.dtype}")
    return array.ravel().tolist()


def require_floats(*tensors: Any) -> None:
    if any(isinstance(x, Signal) and not x.floating for x in tensors):
        raise UnsupportedError("on integers, which is not supported")


def are_constants(*tensors: Any) -> bool:
    """If so, they must also broadcast to a size within the limit."""
    if any(isinstance(x, Signal) for x in tensors):
        return False
    check_size(np.broadcast_shapes(*(x.shape for x in tensors)))
    return True


def unary(name: str, x: Any, /) -> Any:
    return x.mapped(name) if isinstance(x, Signal) else getattr(np, name)(x)


def raised(exponent: float, x: Any, /) -> Any:
    if not isinstance(x, Signal):
        return (x**exponent).astype(x.dtype)
    if not math.isfinite(exponent):
        raise UnsupportedError(f"with the exponent {exponent}")
    return x.mapped("power", exponent)


def power(x: Any, exponent: Any) -> Any:
    if are_constants(x, exponent):
        return (x**exponent).astype(x.dtype)
    if len(np.unique(exponent)) != 1:
        raise UnsupportedError("with several exponents, which is not supported")
    x = x.rearranged(np.broadcast_arrays(x.places, exponent)[0])
    return raised(float(exponent.flat[0]), x)


def _product(a: Signal, b: Signal) -> Signal:
    return Signal.stacked([a, b]).combined("product")


def _negated(x: Signal) -> Signal:
    return x.times(np.array(-1.0))


def tan(x: Signal, /) -> Signal:
    return _product(x.mapped("sin"), raised(-1.0, x.mapped("cos")))


def elu(x: Signal, /, *, alpha: float) -> Signal:
    """Each side is flat where the other acts, so neither needs a branch."""
    below = _limited("min", x, np.array(0.0)).mapped("exp").plus(np.array(-1.0))
    return total(x.activated("relu"), below.times(np.array(alpha)))


def selu(x: Signal, /, *, alpha: float, gamma: float) -> Signal:
    return elu(x, alpha=alpha).times(np.array(gamma))


def celu(x: Signal, /, *, alpha: float) -> Signal:
    if not alpha > 0:
        raise UnsupportedError(f"with {alpha=}, which is not positive")
    return selu(x.over(np.array(alpha)), alpha=1.0, gamma=alpha)


def prelu(x: Signal, slope: Any, /, *, opset: int) -> Signal:
    if opset < 7 and slope.size > 1 and len(x.shape) > 2:
        raise UnsupportedError("whose slopes have no defined axis. Export for opset 7 or later")
    x = x.rearranged(np.broadcast_to(x.places, np.broadcast_shapes(x.shape, slope.shape)))
    if len(np.unique(slope)) == 1:
        return x.activated("leaky_relu", slope=float(slope.flat[0]))
    above = x.activated("relu")  # used twice, so that each neuron has one kink
    return total(above, total(x, _negated(above)).times(slope))


def softsign(x: Signal, /) -> Signal:
    """x / (1 + |x|) as two rising terms, whose bounds stay within [-1, 1] over any range."""
    below, above = (raised(-1.0, y.activated("relu").plus(np.array(1.0))) for y in (_negated(x), x))
    return total(below, _negated(above))


def hard_sigmoid(x: Signal, /, *, alpha: float, beta: float) -> Signal:
    line = x.times(np.array(alpha)).plus(np.array(beta))
    return line.activated("clip", limits=(np.zeros(x.places.size), np.ones(x.places.size)))


def hard_swish(x: Signal, /) -> Signal:
    return _product(x, hard_sigmoid(x.over(np.array(6.0)), alpha=1.0, beta=0.5))


def mish(x: Signal, /) -> Signal:
    return _product(x, x.mapped("softplus").activated("tanh"))


def gelu(x: Signal, /, *, approximate: bytes) -> Signal:
    if approximate == b"none":
        step = x.over(np.array(math.sqrt(2))).mapped("erf")
    elif approximate == b"tanh":
        inner = total(x, raised(3.0, x).times(np.array(GELU_CUBIC)))
        step = inner.times(np.array(math.sqrt(2 / math.pi))).activated("tanh")
    else:
        raise UnsupportedError(f"with approximate={approximate.decode()}, which is not supported")
    return _product(x, step.plus(np.array(1.0)).over(np.array(2.0)))


def total(*parts: Any) -> Any:
    return reduce(np.add, parts) if are_constants(*parts) else Signal.stacked(parts).combined("sum")


def extreme(name: str, /, *parts: Any) -> Any:
    signals = [x for x in parts if isinstance(x, Signal)]
    constants = [x for x in parts if not isinstance(x, Signal)]
    x = Signal.stacked(signals).combined(name) if len(signals) > 1 else next(iter(signals), None)
    if not (constants and are_constants(*constants)):
        return x
    limit = reduce(np.maximum if name == "max" else np.minimum, constants)
    return limit if x is None else _limited(name, x, limit)


def _limited(name: str, x: Signal, limit: Any) -> Signal:
    places, limit = np.broadcast_arrays(x.places, limit)
    x, limit = x.rearranged(places), limit.astype(float).ravel()
    free = np.full(limit.size, math.inf)
    low, high = (limit, free) if name == "max" else (-free, limit)
    if not ((low < math.inf) & (high > -math.inf)).all():
        raise UnsupportedError("with a limit that is not finite")
    return x.activated("clip", limits=(low, high))


def _axis_last(x: Signal, axis: int) -> Signal:
    return x.rearranged(np.moveaxis(x.places, axis, -1))


def softmax(name: str, x: Signal, /, *, axis: int, opset: int) -> Signal:
    if opset < 13:  # over all the axes from this one on
        _axis_last(x, axis)  # which must exist
        y = x.rearranged(x.places.reshape(*x.shape[:axis], -1)).combined(name)
        return y.rearranged(y.places.reshape(x.shape))
    y = _axis_last(x, axis).combined(name)
    return y.rearranged(np.moveaxis(y.places, -1, axis))


def argmax(x: Signal, /, *, axis: int, keepdims: int, select_last_index: int = 0) -> Signal:
    x = _axis_last(x, axis)
    if select_last_index:
        y = x.rearranged(x.places[..., ::-1]).combined("argmax")
        y = gather(np.arange(x.shape[-1])[::-1], y, axis=0)
    else:
        y = x.combined("argmax")
    return y.rearranged(np.expand_dims(y.places, axis)) if keepdims else y


def argmin(x: Signal, /, *, axis: int, keepdims: int, select_last_index: int = 0) -> Signal:
    return argmax(_negated(x), axis=axis, keepdims=keepdims, select_last_index=select_last_index)


def reduced(
    name: str, x: Any, /, axes: Any = None, *, keepdims: int, noop_with_empty_axes: int = 0
) -> Any:
    axes = [] if axes is None else integers(axes)
    if not axes and not noop_with_empty_axes:
        axes = list(range(len(x.shape)))
    if not isinstance(x, Signal):
        return getattr(np, name)(x, tuple(axes), keepdims=bool(keepdims)).astype(x.dtype)
    places = np.moveaxis(x.places, axes, range(-len(axes), 0))
    x = x.rearranged(places.reshape(*places.shape[: places.ndim - len(axes)], -1))
    if name == "prod":
        y = reduce(_product, (x.rearranged(x.places[..., k]) for k in range(x.shape[-1])))
    else:
        y = x.combined("sum").over(np.array(x.shape[-1])) if name == "mean" else x.combined(name)
    return y.rearranged(np.expand_dims(y.places, axes)) if keepdims else y


def greater(a: Any, b: Any) -> Any:
    """A tie goes to the first, so this is 1 only where a > b."""
    return a > b if are_constants(a, b) else Signal.stacked([b, a]).combined("argmax")


def at_least(a: Any, b: Any) -> Any:
    return a >= b if are_constants(a, b) else negation(greater(b, a))


def _logical(test: Any, then: Any, otherwise: Any) -> Any:
    """By picking: the checker rounds arithmetic, and could not prove its result to be an index."""
    parts = [x if isinstance(x, Signal) else np.asarray(x, bool) for x in (test, then, otherwise)]
    if any(isinstance(x, Signal) and not 0 < x.choices <= 2 for x in parts):
        raise UnsupportedError("of something other than a comparison, which is not supported")
    result = where(*parts)
    return replace(result, floating=False, choices=2) if isinstance(result, Signal) else result


def negation(x: Any, /) -> Any:
    return _logical(x, False, True)


def both(a: Any, b: Any) -> Any:
    return _logical(a, b, False)


def either(a: Any, b: Any) -> Any:
    return _logical(a, True, b)


def where(condition: Any, then: Any, otherwise: Any, /) -> Any:
    if are_constants(condition, then, otherwise):
        return np.where(condition, then, otherwise)
    if isinstance(condition, Signal):
        return _picked(condition, [otherwise, then])
    check_size(np.broadcast_shapes(condition.shape, then.shape, otherwise.shape))
    then, otherwise = Signal.together([then, otherwise])
    return then.rearranged(np.where(condition, then.places, otherwise.places))


def _moved(x: Any, move: Callable[[Any], Any]) -> Any:
    return x.rearranged(move(x.places)) if isinstance(x, Signal) else move(x)


def gather(x: Any, indices: Any, /, *, axis: int) -> Any:
    length = x.shape[axis]
    check_size((math.prod(x.shape) // max(length, 1), *indices.shape))
    if not isinstance(indices, Signal):
        fixed = np.array(integers(indices), dtype=np.int64).reshape(indices.shape)
        return _moved(x, partial(np.take, indices=fixed, axis=axis))
    check_width(length)
    each = (np.full([1] * len(indices.shape), k) for k in range(length))
    options = [gather(x, k, axis=axis) for k in each]
    later_axes = [1] * (len(x.shape[axis:]) - 1)
    return _picked(
        indices.rearranged(indices.places.reshape((*indices.shape, *later_axes))), options
    )


def gather_elements(x: Any, indices: Any, /, *, axis: int) -> Signal:
    cuts = [slice(side) for side in indices.shape]
    cuts[axis] = slice(None)
    x = _moved(x, lambda entries: entries[tuple(cuts)])
    if not isinstance(indices, Signal):
        return x.rearranged(np.take_along_axis(x.places, indices, axis))
    check_width(length := x.shape[axis])
    return _picked(indices, [gather(x, np.array([k]), axis=axis) for k in range(length)])


def _picked(index: Signal, options: list[Any]) -> Signal:
    if not 0 < index.choices <= len(options):
        raise UnsupportedError("whose choice is not made by an ArgMax or a comparison that fits it")
    floating = all(x.floating if isinstance(x, Signal) else x.dtype.kind == "f" for x in options)
    picked = Signal.stacked([index, *options]).combined("pick")
    return replace(picked, floating=floating, choices=_choices_among(options))


def _choices_among(options: list[Any]) -> int:
    """If all are fixed indices, such as the labels of classes, so is the one that is picked."""
    if any(isinstance(x, Signal) or x.dtype.kind == "f" or x.min() < 0 for x in options):
        return 0
    count = max(int(x.max()) for x in options) + 1
    return count if count <= MOST_ENTRIES else 0
