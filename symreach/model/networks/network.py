"""A network, and its outputs as SymPy expressions that are never expanded."""

from __future__ import annotations

import hashlib
import pathlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.types import Formula, Formulas, MatrixLike, VectorLike
from symreach.errors import FormatError, ModelError
from symreach.model.formulas import formula
from symreach.model.networks.layer import MOST_FILE_BYTES, Layer, Wiring
from symreach.model.networks.nnet import read_nnet
from symreach.model.networks.onnx_graph import read_onnx
from symreach.sets.arguments import numbers_of, vector

ACTIVATIONS = ("linear", "relu", "tanh", "sigmoid")


class Network:
    """A feed-forward network. `net(x1, x2)` is a tuple of expressions, usable in any formula.

    Parameters
    ----------
    weights, biases
        For each layer, a matrix shaped (outputs, inputs) and a vector.
    activations
        "relu", "tanh", "sigmoid" or "linear". One name is for every layer but the last, which is
        then linear; a list has a name for each layer.

    Raises
    ------
    ModelError
        If the shapes do not fit together, or an activation is unknown.

    Examples
    --------
    >>> net = sr.Network([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])
    >>> net
    Network: 1 inputs, then 2 relu, 1 linear
    """

    def __init__(
        self,
        weights: Sequence[MatrixLike],
        biases: Sequence[VectorLike],
        activations: str | Sequence[str] = "relu",
    ) -> None:
        if isinstance(activations, str):
            _check_activation(activations)
            activations = [activations] * (len(weights) - 1) + ["linear"]
        if not len(weights) == len(biases) == len(activations):
            raise ModelError(
                "A network needs at least one layer, and for each its weights, "
                "biases and activation, "
                f"but got {len(weights)}, {len(biases)} and {len(activations)}."
            )
        layers: list[Layer] = []
        for k, (W, b, activation) in enumerate(zip(weights, biases, activations, strict=True), 1):
            _check_activation(activation)
            W = np.atleast_2d(numbers_of(W, f"The weight matrix of layer {k}"))
            if W.ndim != 2 or not W.size or (layers and W.shape[1] != len(layers[-1].biases)):
                given = (
                    f", and layer {k - 1} has {len(layers[-1].biases)} outputs" if layers else ""
                )
                raise ModelError(
                    f"The weights of layer {k} must be (outputs, inputs), "
                    f"but their shape is {W.shape}{given}."
                )
            layers.append(Layer(W, vector(b, f"The bias of layer {k}", len(W)), activation))
        self._wiring = Wiring.chain(layers)

    @classmethod
    def load(cls, path: hooks.Path) -> Network:
        """Read a network from a file.

        Parameters
        ----------
        path
            A .nnet file, or a feed-forward .onnx file, which needs the `onnx` package.

        Returns
        -------
        Network
            With any scaling and clipping that the file gives for its inputs and outputs.
            Several input or output tensors are laid end to end, in the file's order.

        Raises
        ------
        FormatError
            If the file is damaged, too large, of another kind, or uses an unsupported operator.
        OSError
            If it cannot be opened.

        Examples
        --------
        >>> from pathlib import Path
        >>> header = ["1,1,1,1", "1,1", "0", "-9", "9", "0,0", "1,1"]
        >>> _ = Path("line.nnet").write_text(chr(10).join([*header, "2", "1"]))
        >>> sr.Network.load("line.nnet").evaluate([3]).tolist()
        [7.0]
        """
        file = pathlib.Path(path)
        if (suffix := file.suffix.lower()) not in (".nnet", ".onnx"):
            raise FormatError(f"{file} must end in .nnet or .onnx.")
        if file.stat().st_size > MOST_FILE_BYTES:
            raise FormatError(f"{file} is larger than the limit of {MOST_FILE_BYTES >> 20} MiB.")
        network = object.__new__(cls)
        network._wiring = read_onnx(file) if suffix == ".onnx" else Wiring.chain(read_nnet(file))
        return network

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return self._wiring.n_inputs

    @property
    def n_outputs(self) -> int:
        """The number of outputs."""
        return self._wiring.layers[-1].width

    def __repr__(self) -> str:
        layers = (f"{layer.width} {layer.activation}" for layer in self._wiring.layers)
        return f"Network: {self.n_inputs} inputs, then {', '.join(layers)}"

    def _check_count(self, count: int) -> None:
        if count != self.n_inputs:
            raise ModelError(f"The network takes {self.n_inputs} inputs, but was given {count}.")

    def evaluate(self, points: MatrixLike) -> Array:
        """The outputs at some points, in floats.

        Parameters
        ----------
        points
            One point, or an array with the inputs in its last axis.

        Returns
        -------
        ndarray
            Shaped like `points`, with the outputs in the last axis.

        Raises
        ------
        ModelError
            If a point does not have `n_inputs` finite entries.

        Examples
        --------
        >>> sr.Network([[[1], [-1]], [[1, 1]]], [[0, 0], [0]]).evaluate([[-2], [3]]).tolist()
        [[2.0], [3.0]]
        """
        values = np.atleast_1d(numbers_of(points, "The network's input"))
        self._check_count(values.shape[-1])
        return self._wiring.evaluate(values)

    def __call__(self, *inputs: Formula | Formulas) -> tuple[sp.Expr, ...]:
        """The outputs as SymPy expressions, which are never expanded.

        Parameters
        ----------
        *inputs
            A formula for each input, or one list or Matrix of them.

        Returns
        -------
        tuple of sympy.Expr
            One for each output.

        Raises
        ------
        ModelError
            If there are not `n_inputs` formulas.

        Examples
        --------
        >>> net = sr.Network([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])
        >>> net(sp.Symbol("x"))
        (net(x)[0],)
        """
        if len(inputs) == 1 and isinstance(inputs[0], list | tuple | np.ndarray | sp.MatrixBase):
            inputs = tuple(inputs[0])
        self._check_count(len(inputs))
        formulas = [formula(x, "each input of the network") for x in inputs]
        return tuple(NetworkOutput(_Neuron(self, k), *formulas) for k in range(self.n_outputs))

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(repr((self.n_inputs, self._wiring.reads)).encode())
        for layer in self._wiring.layers:
            for part in layer.fingerprint():
                digest.update(part)
        return digest.hexdigest()


def _check_activation(name: Any) -> None:
    if name not in ACTIVATIONS:
        raise ModelError(f"The activation {name!r} is not one of {', '.join(ACTIVATIONS)}.")


class _Neuron(sp.AtomicExpr):
    """Which output of which network; the first argument of a `NetworkOutput`."""

    is_commutative = True
    network: Network
    index: int

    def __new__(cls, network: Network, index: int) -> _Neuron:
        neuron = super().__new__(cls)
        neuron.network, neuron.index = network, index
        return neuron

    def __getnewargs__(self) -> tuple[Network, int]:
        return self.network, self.index

    def _hashable_content(self) -> tuple[str, int]:
        return self.network._digest, self.index

    def _sympystr(self, printer: Any) -> str:
        return f"net_{self.network._digest[:8]}_{self.index}"


class NetworkOutput(sp.Function):
    is_real = True

    @classmethod
    def eval(cls, neuron: _Neuron, *inputs: Any) -> Any:
        if all(x.is_Number for x in inputs) and any(x.is_Float for x in inputs):
            return _value(neuron, inputs, max(x._prec for x in inputs if x.is_Float))
        return None

    @property
    def network(self) -> Network:
        return self.args[0].network

    @property
    def index(self) -> int:
        return self.args[0].index

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.args[1:]

    def _eval_evalf(self, precision: int) -> Any:
        numbers = all(x.is_number for x in self.inputs)
        return _value(self.args[0], self.inputs, precision) if numbers else None

    def _sympystr(self, printer: Any) -> str:
        return f"net({', '.join(map(printer._print, self.inputs))})[{self.index}]"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        inputs = ", ".join(map(printer._print, self.inputs))
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\operatorname{{net}}_{{{self.index}}}{power}\left({inputs}\right)"


def _value(neuron: _Neuron, inputs: Sequence[Any], precision: int) -> Any:
    with mpmath.workprec(precision + 30):
        values = np.array(
            [x._to_mpmath(precision + 30, allow_ints=False) for x in inputs], dtype=object
        )
        try:
            value = mpmath.mpf(neuron.network._wiring.evaluate(values)[neuron.index])
        except (ZeroDivisionError, TypeError):  # at a pole, or not real
            return sp.nan
        return sp.Float(value, precision=precision)
