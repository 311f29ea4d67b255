"""The tensors and nodes of an ONNX file, checked against its opset and against `OPERATORS`."""

from __future__ import annotations

import pathlib
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.model.networks.layer import MOST_FILE_BYTES
from symreach.model.networks.onnx_functions import require_floats
from symreach.model.networks.onnx_ml import ML_DOMAIN, ML_OPERATORS, NEWEST_ML_OPSET
from symreach.model.networks.onnx_operators import (
    NEWEST_OPSET,
    OPERATORS,
    TRAINING,
    Operator,
    type_name,
)
from symreach.model.networks.signal import Signal, UnsupportedError

# Each spelling, with the name of its schemas.
DOMAINS = {"": "", "ai.onnx": "", ML_DOMAIN: ML_DOMAIN}
Opsets = Mapping[str, int]  # the file's version of each domain


class Tensors:
    """Reads tensors, and counts those in other files towards the limit on the file's size."""

    def __init__(self, file: pathlib.Path) -> None:
        self._folder, self._bytes = file.parent, file.stat().st_size

    def read(self, tensor: Any) -> Any:
        from onnx import checker, external_data_helper, numpy_helper

        type_name(tensor.data_type)
        if external_data_helper.uses_external_data(tensor):
            where = external_data_helper.ExternalDataInfo(tensor)
            try:
                rest = (self._folder / where.location).stat().st_size - (where.offset or 0)
                self._bytes += max(where.length or rest, 0)
                if self._bytes > MOST_FILE_BYTES:
                    raise UnsupportedError(
                        "whose external data takes the network "
                        f"over the limit of {MOST_FILE_BYTES >> 20} MiB"
                    )
                return numpy_helper.to_array(tensor, str(self._folder))
            except (OSError, checker.ValidationError) as error:
                raise UnsupportedError(
                    f"whose external data {where.location!r} cannot be read: {error}"
                ) from None
        return numpy_helper.to_array(tensor)


def describe(node: Any) -> str:
    return f"the operator {node.op_type}" + (f" (node {node.name!r})" if node.name else "")


@dataclass(frozen=True)
class OnnxNode:
    label: str
    operator: Operator
    inputs: tuple[str, ...]  # "" for one that is left out
    outputs: tuple[str, ...]
    attributes: dict[str, Any]

    @staticmethod
    def read(node: Any, opsets: Opsets, used: set[str], tensors: Tensors) -> OnnxNode | IfNode:
        if node.op_type == "If" and DOMAINS.get(node.domain) == "":
            return IfNode(node, opsets, tensors)
        operator = _operator(node)
        opset = opsets[DOMAINS[node.domain]]
        schema = _schema(node, opset)
        if not schema.min_input <= len(node.input) <= schema.max_input:
            raise UnsupportedError(f"with {len(node.input)} inputs, which opset {opset} forbids")
        splits = node.op_type == "Split"
        if not splits and (
            any(node.output[operator.outputs :]) or used.intersection(node.output[1:])
        ):
            if node.op_type == "BatchNormalization":  # how opsets 7 to 13 ask for it
                raise UnsupportedError(TRAINING)
            raise UnsupportedError("with a second output, which is not supported")
        attributes = _attributes(node, operator, schema, opset, tensors)
        if splits:
            attributes["count"] = len(node.output)
        outputs = tuple(node.output) if splits else (node.output[0],)
        return OnnxNode(describe(node), operator, tuple(node.input), outputs, attributes)

    def run(self, values: Mapping[str, Any]) -> dict[str, Any]:
        inputs: list[Any] = [values[name] if name else None for name in self.inputs]
        signals = [i for i, x in enumerate(inputs) if isinstance(x, Signal)]
        if not signals and not self.operator.on_constants:
            raise UnsupportedError("on constants alone, which is not supported")
        allowed = self.operator.signals
        if allowed is not None and (fixed := set(signals) - set(allowed)):
            raise UnsupportedError(f"whose input {min(fixed) + 1} is computed, and must be fixed")
        if self.operator.computes:
            require_floats(*inputs)
        with np.errstate(all="ignore"):  # weights that are not finite are refused at the end
            result = self.operator.run(*inputs, **self.attributes)
        results = result if isinstance(result, list) else [result]
        return {
            name: x if isinstance(x, Signal) else np.asarray(x)
            for name, x in zip(self.outputs, results, strict=True)
        }


class IfNode:
    """An If whose condition is fixed. PyTorch writes one to squeeze an axis that may not be 1."""

    def __init__(self, node: Any, opsets: Opsets, tensors: Tensors) -> None:
        self.label, self.outputs, (self.condition,) = describe(node), tuple(node.output), node.input
        self.attributes: dict[str, Any] = {}
        if sorted(branch.name for branch in node.attribute) != ["else_branch", "then_branch"]:
            raise UnsupportedError("whose attributes are not its two branches")
        self.branches = {
            branch.name == "then_branch": (
                {tensor.name: tensors.read(tensor) for tensor in branch.g.initializer},
                [OnnxNode.read(inner, opsets, used, tensors) for inner in branch.g.node],
                [entry.name for entry in branch.g.output],
            )
            for branch in node.attribute
            for used in [names_used(branch.g)]
        }

    def run(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if isinstance(condition := values[self.condition], Signal):
            raise UnsupportedError("whose condition is computed, and must be fixed")
        constants, nodes, results = self.branches[bool(condition.item())]
        inner = ChainMap(dict(constants), values)  # type: ignore[arg-type]
        for node in nodes:
            inner.update(node.run(inner))
        return {name: inner[result] for name, result in zip(self.outputs, results, strict=True)}


def names_used(graph: Any) -> set[str]:
    names = {entry.name for entry in graph.output}
    for node in graph.node:
        names.update(node.input, *(names_used(a.g) for a in node.attribute if a.HasField("g")))
    return names - {""}


def _operator(node: Any) -> Operator:
    if node.domain not in DOMAINS:
        raise UnsupportedError(f"of the domain {node.domain!r}, which is not supported")
    is_ml = node.domain == ML_DOMAIN
    operators = ML_OPERATORS if is_ml else OPERATORS
    if node.op_type == "ZipMap":
        raise UnsupportedError("that gives no tensor. Export with options={'zipmap': False}")
    if node.op_type not in operators:
        supported = ", ".join(name for name, known in operators.items() if known.signals != ())
        within = f" in {ML_DOMAIN}" * is_ml
        raise UnsupportedError(f"that is not supported. Supported{within} are {supported}")
    return operators[node.op_type]


def _schema(node: Any, opset: int) -> Any:
    from onnx import defs

    is_ml = node.domain == ML_DOMAIN
    installed = defs.onnx_ml_opset_version() if is_ml else defs.onnx_opset_version()
    newest = NEWEST_ML_OPSET if is_ml else NEWEST_OPSET
    if not 1 <= opset <= installed:
        raise UnsupportedError(
            f"of opset {opset}, and the installed onnx package knows 1 to "
            f"{installed}. Upgrade it, or export for one of those"
        )
    if not defs.has(node.op_type, opset, DOMAINS[node.domain]):
        raise UnsupportedError(f"that opset {opset} lacks")
    schema = defs.get_schema(node.op_type, opset, DOMAINS[node.domain])
    if schema.since_version > newest:
        raise UnsupportedError(
            f"in its form of opset {schema.since_version}, which is not supported. "
            f"Export for opset {newest} or earlier"
        )
    return schema


def _attributes(
    node: Any, operator: Operator, schema: Any, opset: int, tensors: Tensors
) -> dict[str, Any]:
    """Those that the operator reads, with the defaults of this opset."""
    from onnx import helper

    rules = schema.attributes
    given = {attribute.name: attribute for attribute in node.attribute}
    if len(given) < len(node.attribute):
        raise ValueError("an attribute is given twice")
    if missing := [name for name, rule in rules.items() if rule.required and name not in given]:
        raise UnsupportedError(f"without the attribute {missing[0]!r}, which opset {opset} needs")
    defaults = {name: rule.default_value for name, rule in rules.items() if rule.default_value.type}
    values: dict[str, Any] = {"opset": opset} if "opset" in operator.understood else {}
    for name, attribute in (defaults | given).items():
        if name not in rules:
            raise UnsupportedError(f"with the attribute {name!r}, which opset {opset} lacks")
        if name not in operator.understood:
            raise UnsupportedError(f"with the attribute {name!r}, which is not supported")
        if attribute.type != int(rules[name].type):
            raise UnsupportedError(f"whose attribute {name!r} is not {rules[name].type.name}")
        if name not in (*operator.inert, "consumed_inputs"):
            is_tensor = attribute.type == attribute.TENSOR
            value = helper.get_attribute_value(attribute)
            values[name] = tensors.read(value) if is_tensor else value
    return values
