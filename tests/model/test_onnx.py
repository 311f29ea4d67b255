"""An ONNX file is read as the function that it defines, or refused by name."""

import tracemalloc
from fractions import Fraction

import numpy as np
import onnx
import pytest
import sympy as sp
from onnx import TensorProto, defs, helper
from onnx_graphs import ML, Graph, random_graph, run
from trees import precise_value

import symreach as sr
from symreach.algorithms.falsification.replay.precise import to_float
from symreach.model.networks import onnx_nodes, signal
from symreach.model.networks.onnx_operators import NEWEST_OPSET, OPERATORS

MEANS = [1.0, 2.0, 4.0]
STATISTICS = np.ones((4, 3))
KERNEL = np.ones((2, 2, 2))


@pytest.fixture
def load(tmp_path):
    return lambda graph, **options: sr.Network.load(graph.save(tmp_path / "a.onnx", **options))


def test_random_graphs_agree_with_onnxruntime(load):
    seen = set()
    for seed in range(250):
        graph = random_graph(seed)
        seen |= {node.op_type for node in graph.nodes}
        network, size = load(graph), sum(map(np.prod, graph.inputs.values()))
        points = np.random.default_rng(seed).normal(size=(4, size)).astype(np.float32)
        values = run(graph, points).reshape(4, -1).astype(float)
        expected = pytest.approx(values, abs=1e-4 * max(1, abs(values).max()))
        assert network.evaluate(points) == expected, seed
        if size <= 12 and network.n_outputs <= 12:  # also as the analyses and the replay see it
            states = sp.symbols(f"s:{max(size, network.n_outputs)}")
            outputs = network(*states[:size])
            system = sr.System([*outputs, *states][: len(states)], states=states)
            after = system.simulate(np.pad(points, [(0, 0), (0, len(states) - size)]), 1)[1]
            assert after[:, : network.n_outputs] == expected, seed
            point = points[0].tolist()
            known = dict(zip(states, map(Fraction, point), strict=False))
            replayed = [to_float(precise_value(y, known, 100)) for y in outputs]
            assert replayed == pytest.approx(network.evaluate(point), abs=1e-9), seed
            substituted = outputs[0].subs(dict(zip(states, point, strict=False)))
            assert float(substituted) == pytest.approx(replayed[0], abs=1e-9), seed
    assert seen == set(OPERATORS)


def test_every_attribute_of_every_version_is_accounted_for():
    unread = {
        (schema.name, name)
        for schema in defs.get_all_schemas_with_history()
        if not schema.domain and schema.name in OPERATORS and schema.since_version <= NEWEST_OPSET
        for name in schema.attributes
        if name not in OPERATORS[schema.name].understood
    }
    assert unread == {("Constant", n) for n in ("sparse_value", "value_string", "value_strings")}


@pytest.mark.parametrize("operator", OPERATORS)
def test_no_operator_ignores_an_attribute(operator, load):
    graph, schema = Graph([1, 3], 20), defs.get_schema(operator, 20)
    required = {name: 1 for name, rule in schema.attributes.items() if rule.required}
    graph.aside(operator, *[...] * schema.min_input, mystery=1, **required)
    with pytest.raises(sr.FormatError, match=f"{operator} with the attribute 'mystery'"):
        load(graph)


def row(opset=17, kind=TensorProto.FLOAT):
    return Graph([1, 3], opset, kind)


REFUSED = [
    (row().then("Dropout", 0.5, True), "Dropout in training mode"),
    (row(6).then("Dropout"), "Dropout in training mode"),
    (row().then("BatchNormalization", *STATISTICS, training_mode=1), "in training mode"),
    (row(6).then("BatchNormalization", *STATISTICS), "in training mode"),
    (row(9).then("BatchNormalization", *STATISTICS, more_outputs="abcd"), "in training mode"),
    (row().then("Dropout", more_outputs=["mask"]).then("Mul", "mask"), "a second output"),
    (row(kind=TensorProto.INT64).then("Div", 2), "Div on integers"),
    (row(kind=TensorProto.UINT8).then("Neg"), "Neg on integers"),
    (row().then("Cast", to=TensorProto.INT32), "Cast to INT32"),
    (row(kind=TensorProto.COMPLEX64).then("Neg"), "input with the type COMPLEX64"),
    (row().then("Mul", np.complex64(1j)), "with the type COMPLEX64"),
    (row().then("Gather", [0.5]), "indices of the type float32"),
    (row().then("Relu", domain="com.example"), "domain 'com.example'"),
    (row(999).then("Relu"), "opset 999"),
    (row().then("Clip", min=0.0), "'min', which opset 17 lacks"),
    (row(6).then("Clip", 0.0, 1.0), "3 inputs, which opset 6 forbids"),
    (row(11).then("Unsqueeze"), "without the attribute 'axes'"),
    (row().then("Add", MEANS, broadcast=1), "'broadcast', which opset 17 lacks"),
    (row(6).then("Add", np.ones((3, 1)), broadcast=1), "does not fit"),
    (row(6).then("Add", 1.0), "broadcast=0"),
    (row().then("LeakyRelu", alpha="0.1"), "'alpha' is not FLOAT"),
    (row().then("LeakyRelu", alpha=np.nan), "not finite"),
    (row().then("Clip", np.nan), "limits nan"),
    (row().then("Div", [1.0, 0.0, 1.0]), "divides by zero"),
    (row().then("Div", np.inf), "not finite"),
    (Graph([2, 2]).then("MatMul", ..., ...), "MatMul of two computed tensors"),
    (row().then("Pow", 2.0, ...), "Pow whose input 2 is computed"),
    (row().then("Pow", MEANS), "several exponents"),
    (row().then("Max", np.nan), "limit that is not finite"),
    (row().then("Celu", alpha=-1.0), "not positive"),
    (row(11).then("Celu"), "Celu that opset 11 lacks"),
    (Graph([1, 2, 2], 6).then("PRelu", [0.1, 0.2]), "no defined axis"),
    (row(kind=TensorProto.BOOL).then("Not"), "other than a comparison"),
    (row().then("ArgMax", axis=1).then("Gather", [1.0, 2.0], ...), "comparison that fits it"),
    (row().then("Scaler", domain=ML, offset=[0.0, 1.0], scale=[1.0, 2.0]), "2 scales do not fit"),
    (row().then("LinearRegressor", domain=ML, coefficients=MEANS, targets=3), "3 targets"),
    (row().then("LinearRegressor", domain=ML, post_transform="PROBIT"), "post_transform=PROBIT"),
    (row().then("ArrayFeatureExtractor", [-1], domain=ML), "index is negative"),
    (row().then("SVMRegressor", domain=ML), "Supported in ai.onnx.ml are Scaler"),
    (row().then("ZipMap", domain=ML), "'zipmap': False"),
    (row().then("ArgMax", axis=1).then("Add", 1), "Add on integers"),
    (row(20).then("Gelu", approximate="fast"), "approximate=fast"),
    (row().then("Split", [1, 1], axis=1, more_outputs="b"), "cannot be split"),
    (row(kind=TensorProto.INT64).then("GatherElements", ..., ...), "not made by an ArgMax"),
    (Graph([1, 2, 2]).then("Conv", KERNEL[:, :1], group=2), "group=2"),
    (Graph([1, 2, 2]).then("Conv", KERNEL, dilations=[2]), r"dilations=\[2\]"),
    (Graph([1, 2, 2]).then("Conv", KERNEL, pads=[0, 1]), r"pads=\[0, 1\]"),
    (Graph([1, 2, 2]).then("Conv", KERNEL, auto_pad="SAME_UPPER"), "auto_pad=SAME_UPPER"),
    (Graph([1, 2, 3]).then("Conv", KERNEL), "does not cover"),
    (Graph([-1, -1]).then("MatMul", np.eye(3)).then("Dropout", 0.5, True), "training mode"),
    (Graph(["batch", "n"]).then("Gather", [0, 1], axis=1), "axis 1 of its input open"),
]


@pytest.mark.parametrize(("graph", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_what_is_not_understood_is_refused_by_name(graph, reason, load):
    with pytest.raises(sr.FormatError, match=reason):
        load(graph)


def test_forms_that_onnx_knows_and_the_reader_does_not_are_refused(load, monkeypatch, tmp_path):
    graph = row()
    graph.then("Add", graph.aside("Constant", value_string="1"))
    with pytest.raises(sr.FormatError, match="'value_string', which is not supported"):
        load(graph)
    model = row().then("Relu").model()
    model.functions.append(helper.make_function("", "Relu", ["a"], ["a"], [], []))
    onnx.save(model, tmp_path / "own.onnx")
    with pytest.raises(sr.FormatError, match="defines its own Relu"):
        sr.Network.load(tmp_path / "own.onnx")
    monkeypatch.setattr(onnx_nodes, "NEWEST_OPSET", 13)
    with pytest.raises(sr.FormatError, match="Relu in its form of opset 14"):
        load(row().then("Relu"))


@pytest.mark.parametrize(
    "shape", [["batch", "features"], [-1, 3], [0, 3], [None, None], ["n"], None, [3, "batch"]]
)
def test_open_axes_take_the_size_that_the_weights_fit(shape, load):
    columns = shape == [3, "batch"]
    graph = Graph(shape).then("Sub", np.reshape(MEANS, (3, 1) if columns else 3))
    assert load(graph).evaluate([5, 5, 5]).tolist() == [4, 3, 1]
    graph.then("MatMul", *((np.ones((2, 3)), ...) if columns else (np.ones((3, 2)),)))
    assert load(graph).evaluate([5, 5, 5]).tolist() == [8, 8]


def test_an_open_axis_is_found_through_a_flatten(load):
    graph = Graph(["batch", "history", 2]).then("Flatten").then("MatMul", np.ones((6, 1)))
    assert load(graph).evaluate(range(6)).tolist() == [15]


# onnxruntime runs few of these, so the values are worked out from the operators' definitions.
BY_HAND = [
    (Graph([1, 3, 1, 1], 6).then("Add", MEANS, broadcast=1, axis=1), [1, 1, 1], [2, 3, 5]),
    (Graph([2, 2], 6).then("Mul", [2.0, 3.0], broadcast=1, axis=0), [1] * 4, [2, 2, 3, 3]),
    (Graph([2, 2], 6).then("Div", [2.0, 4.0], broadcast=1), [4] * 4, [2, 1, 2, 1]),
    (Graph([2], 6).then("Sub", np.eye(2), ..., broadcast=1, axis=0), [1, 2], [0, -1, -2, -1]),
    (Graph([3], 11).then("Unsqueeze", axes=[1]).then("Mul", [1.0, 2.0]), MEANS, [1, 2, 2, 4, 4, 8]),
    (row(1).then("Reshape", shape=[3]).then("Cast", to="FLOAT"), MEANS, MEANS),
    (row(6).then("Dropout", is_test=1).then("Clip", max=3.0), [-1e39, 2, 4], [-1e39, 2, 3]),
    (row().then("Dropout", 0.5, False, more_outputs=["unused"]), MEANS, MEANS),
    (row().then("Clip", 3.0, 2.0), MEANS, [2, 2, 2]),
    (row(kind=TensorProto.INT64).then("Cast", to=1).then("Div", 2.0), MEANS, [0.5, 1, 2]),
    (
        Graph([1, 1, 2], 7).then(
            "BatchNormalization",
            *np.array([[[2.0, 3.0]], [[0, 1]], [[1, 0]], [[3, 8]]]),
            spatial=0,
            epsilon=1.0,
        ),
        [5, 5],
        [4, 6],
    ),
    (
        Graph([1, 1], kind=TensorProto.DOUBLE).then("Gemm", [[2.0]], [3.0], alpha=4.0, beta=0.5),
        [1],
        [9.5],
    ),
]


@pytest.mark.parametrize(("graph", "point", "expected"), BY_HAND)
def test_older_and_rarer_forms(graph, point, expected, load):
    assert load(graph).evaluate(point).tolist() == expected


@pytest.mark.skipif(defs.onnx_opset_version() < 29, reason="this onnx lacks opset 29")
def test_gemm_keeps_leading_axes_from_opset_29(load):
    graph = Graph([1, 2, 2], 29).then("Gemm", [[1.0], [10.0]], transA=1)
    assert load(graph).evaluate([1, 2, 3, 4]).tolist() == [31, 42]


def test_integer_constants_divide_towards_zero(load):
    graph = row()
    graph.then("Mul", graph.aside("Cast", graph.aside("Div", [7, -7, 7], [2, 2, -2]), to=1))
    assert load(graph).evaluate([1, 1, 1]).tolist() == run(graph, [1, 1, 1]).ravel().tolist()


def test_consecutive_operators_are_not_folded_in_floats(load):
    graph = Graph([1, 1], kind=TensorProto.DOUBLE)
    graph.then("Div", 3.0).then("Add", 1e17).then("Add", 1.0).then("MatMul", [[0.1]])
    graph.then("Sub", 1e16).then("Mul", 3.0)
    ends = [((Fraction(v, 3) + 10**17 + 1) * Fraction(0.1) - 10**16) * 3 for v in (0, 1)]
    x = sp.Symbol("x")
    bounds = sr.System({x: load(graph)(x)[0]}).reach({x: (0, 1)}, 1).bounds()
    assert [bounds.lower[1, 0], bounds.upper[1, 0]] == pytest.approx(list(map(float, ends)))


def test_dense_linear_layers_are_merged_exactly(load):
    """The first two give ((1e17 x + y + x + 1)/3, 1e17 x/3), whose difference floats lose."""
    graph = Graph([1, 2], kind=TensorProto.DOUBLE)
    graph.then("Gemm", [[1e17, 1.0], [0.0, 1.0]], [0.0, 1.0])
    graph.then("MatMul", [[1.0, 1.0], [1.0, 0.0]]).then("Div", 3.0)
    graph.then("Gemm", [[3.0], [-3.0]], [2.0])
    x, y = sp.symbols("x y")
    system = sr.System({x: load(graph)(x, y)[0], y: y})
    assert system.simulate([4, 16], 1)[1, 0] == pytest.approx(4 + 16 + 1 + 2)


def refusal_and_memory(path):
    tracemalloc.start()
    try:
        with pytest.raises(sr.FormatError) as caught:
            sr.Network.load(path)
        return str(caught.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("in_a_node", [False, True])
@pytest.mark.parametrize("with_length", [False, True])
def test_external_data_counts_towards_the_limit(in_a_node, with_length, tmp_path):
    with open(tmp_path / "weights", "wb") as file:
        file.truncate(76 * 2**20)
    tensor = TensorProto(name="w", data_type=TensorProto.FLOAT, dims=[19 * 2**20])
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="weights")
    if with_length:
        tensor.external_data.add(key="length", value=str(76 * 2**20))
    graph = row()
    if in_a_node:
        graph.then("Add", graph.aside("Constant", value=tensor))
    else:
        graph.then("Add", "w").constants.append(tensor)
    message, memory = refusal_and_memory(graph.save(tmp_path / "a.onnx"))
    assert "limit of 64 MiB" in message and memory < 2**23


def test_external_data_within_the_limit_is_read(load, tmp_path):
    graph = row().then("Sub", MEANS).then("Mul", [1.0, 2.0, 3.0])
    network = load(graph, save_as_external_data=True, location="weights", size_threshold=0)
    assert network.evaluate([5, 5, 5]).tolist() == [4, 6, 3]
    (tmp_path / "weights").unlink()
    with pytest.raises(sr.FormatError, match="external data 'weights' cannot be read"):
        sr.Network.load(tmp_path / "a.onnx")


def test_a_layer_that_is_too_wide_is_refused_before_it_is_built(tmp_path):
    column, line = np.ones((4000, 1)), np.ones((1, 2500))
    squared = row()
    squared.then("Add", squared.aside("Mul", np.ones((5000, 1)), np.ones(5000)))
    for graph, limit in [
        (Graph([1, 10**7]).then("Relu"), "10,000,000 neurons, over the limit of 4,096"),
        (Graph(["batch", 1]).then("MatMul", np.ones((1, 4097))), "4,097 neurons"),
        (Graph([1, 1]).then("Mul", column).then("MatMul", line), "10,000,000 neurons"),
        (Graph([1, 1]).then("Mul", column).then("Add", line), "10,000,000 neurons"),
        (Graph(["batch", "n"]).then("MatMul", np.ones((5000, 1))), "5,000 neurons"),
        (Graph([1, "n"]).then("Gemm", np.ones((2, 5000)), transB=1), "5,000 neurons"),
        (row().then("Expand", [10**6, 3]), "3,000,000 neurons"),
        (row().then("Expand", [10**9, 3]), "3,000,000,000 entries"),
        (Graph([1, 4000]).then("Concat", ..., ..., axis=1), "8,000 neurons"),
        (squared, "25,000,000 entries"),
    ]:
        message, memory = refusal_and_memory(graph.save(tmp_path / "a.onnx"))
        assert limit in message and memory < 2**23


def test_the_layers_together_have_a_limit(load, monkeypatch):
    monkeypatch.setattr(signal, "MOST_WEIGHTS", 20)
    assert load(row().then("Relu").then("MatMul", np.eye(3))).n_outputs == 3
    with pytest.raises(sr.FormatError, match="over 20 weights in all"):
        load(row().then("Relu").then("Tanh").then("Relu"))


def test_where_reads_only_the_branch_that_it_takes(load):
    graph = Graph([1, 1])
    graph.last = graph.aside(
        "Where", graph.aside("Greater", ..., 0.0), graph.aside("Log", ...), ...
    )
    x = sp.Symbol("x")
    system, starts = sr.System({x: load(graph)(x)[0]}), [[-1.25], [2.0]]
    assert system.simulate(starts, 1)[1] == pytest.approx(run(graph, starts)[:, 0])
    assert system.verify({x: (-1.3, -1.2)}, 1, safe=x < -1.1).status == "verified"
    assert system.verify({x: -1.26}, 1, goal=x > -1).status == "violated"
