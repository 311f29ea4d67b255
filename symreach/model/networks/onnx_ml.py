"""The operators of the domain ai.onnx.ml that scikit-learn's regressors are exported to.

They are written as `onnx_operators` describes. Shapes that ONNX leaves open are onnxruntime's.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from symreach.model.networks.onnx_functions import gather, integers
from symreach.model.networks.onnx_operators import OPERATORS, Operator
from symreach.model.networks.signal import Signal, UnsupportedError

ML_DOMAIN = "ai.onnx.ml"
NEWEST_ML_OPSET = 5


def _features(x: Signal) -> int:
    if len(x.shape) not in (1, 2):
        raise UnsupportedError(f"on a tensor of shape {x.shape}, which is not rows of features")
    return x.shape[-1]


def _scaler(x: Signal, /, *, offset: Any = (), scale: Any = ()) -> Signal:
    if len(offset) != len(scale) or len(scale) not in (1, _features(x)):
        raise ValueError(f"{len(offset)} offsets and {len(scale)} scales do not fit {x.shape}")
    return replace(x.plus(-np.array(offset)).times(np.array(scale)), floating=True)


def _linear_regressor(
    x: Signal,
    /,
    *,
    targets: int,
    post_transform: bytes,
    coefficients: Any = (),
    intercepts: Any = (),
) -> Signal:
    if post_transform != b"NONE":
        raise UnsupportedError(
            f"with post_transform={post_transform.decode()}, which is not supported"
        )
    if len(coefficients) != targets * _features(x) or len(intercepts) not in (0, targets):
        raise ValueError(
            f"{len(coefficients)} coefficients and {len(intercepts)} intercepts do not fit "
            f"{targets} targets and the shape {x.shape}"
        )
    weights = np.reshape(coefficients, (targets, -1))
    y = x.rearranged(np.atleast_2d(x.places)).product(weights.T, True)
    return y.plus(np.array(intercepts or 0.0))


def _array_feature_extractor(x: Any, indices: Any, /) -> Any:
    """The indices are flattened, and a vector gives one row."""
    if not isinstance(indices, Signal) and min(integers(indices)) < 0:
        raise ValueError("an index is negative")
    shape = (*(x.shape[:-1] or [1]), math.prod(indices.shape))
    return OPERATORS["Reshape"].run(gather(x, indices, axis=-1), shape)


ML_OPERATORS: dict[str, Operator] = {
    "Scaler": Operator(_scaler, computes=False),
    "LinearRegressor": Operator(_linear_regressor, computes=False),
    "ArrayFeatureExtractor": Operator(
        _array_feature_extractor, None, computes=False, on_constants=True
    ),
}
