"""Networks from arrays and files, in every kind of analysis."""

import codecs

import numpy as np
import pytest
import sympy as sp
from examples import u, x, y
from onnx import TensorProto, helper, numpy_helper, save
from onnx.reference import ReferenceEvaluator

import symreach as sr

RANDOM = np.random.default_rng(0)
W1, B1, W2, B2 = (
    RANDOM.normal(size=shape).astype(np.float32).astype(float) for shape in ((6, 2), 6, (2, 6), 2)
)
POINTS = RANDOM.uniform(-1, 1, (200, 2))
ACTIVATIONS = {
    "relu": lambda a: np.maximum(a, 0),
    "tanh": np.tanh,
    "sigmoid": lambda a: 1 / (1 + np.exp(-a)),
}

NNET = """// A comment
// and another, with numbers: 1, 2
2,2,1,2,
2,2,1,
0,
-1,-2,
1,2,
0.5,0,10,
2,4,3,
1,-1,
0.5,2,
0.25,
-0.5,
1.5,-2,
0.125,
"""


def nnet_by_hand(points):
    a, b = ((np.clip(points, [-1, -2], [1, 2]) - [0.5, 0]) / [2, 4]).T
    return (
        3 * (1.5 * np.maximum(a - b + 0.25, 0) - 2 * np.maximum(0.5 * a + 2 * b - 0.5, 0) + 0.125)
        + 10
    )


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_network_works_inside_any_formula_in_every_analysis(activation):
    network = sr.Network([W1, W2], [B1, B2], activation)

    def law(points):
        return np.clip((ACTIVATIONS[activation](points @ W1.T + B1) @ W2.T + B2)[:, 1], -1, 1)

    system = sr.System(
        {x: x + 0.1 * y, y: 0.8 * y + 0.2 * u}, control={u: sr.saturate(network(x, y)[1], -1, 1)}
    )
    after = np.column_stack(
        [POINTS[:, 0] + 0.1 * POINTS[:, 1], 0.8 * POINTS[:, 1] + 0.2 * law(POINTS)]
    )
    start = {x: (-1, 1), y: (-1, 1)}
    assert system.simulate(POINTS, 1)[1] == pytest.approx(after)
    model, tube = system.compile(start, tol=0.005), system.reach(start, 3)
    assert model.theta.contains(np.column_stack([POINTS, law(POINTS)])).all()
    assert not model.theta.contains(
        np.column_stack([POINTS, law(POINTS) + (1e-6 if activation == "relu" else 0.03)])
    ).any()
    assert model.successor(start).contains(after).all() and tube[1].contains(after).all()
    top = tube.bounds().upper[:, 0].max()
    assert [system.verify(start, 3, safe=x <= top + margin).status for margin in (1e-3, -0.05)] == [
        "verified",
        "violated",
    ]


def test_a_neuron_that_never_switches_costs_no_binary():
    network = sr.Network([[[1, 0], [0, 1], [1, 1]], [[1, 1, 1]]], [[5, -5, 0], [0]])
    assert sr.graph(network(x, y)[0], {x: (-1, 1), y: (-1, 1)}).nb == 1


def test_outputs_are_small_expressions_that_sympy_can_evaluate():
    network = sr.Network([W1, W2], [B1, B2], "tanh")
    output = network(x, sp.sin(y))[0]
    assert str(output) == "net(x, sin(y))[0]" and output.free_symbols == {x, y}
    assert float(output.subs({x: 1, y: 0})) == pytest.approx(network.evaluate([1, 0])[0])
    with pytest.raises(sr.ModelError, match="takes 2 inputs, but was given 3"):
        network(x, y, u)
    with pytest.raises(sr.ModelError, match=r"shape is \(6, 2\), and layer 1 has 6"):
        sr.Network([W1, W1], [B1, B1])


@pytest.mark.parametrize(
    "data",
    [
        NNET.encode(),
        codecs.BOM_UTF8 + NNET.replace("\n", "\r\n").encode(),
        NNET.replace("\n", "\n \n").encode(),
        NNET.replace(",\n", "\r").encode(),
        NNET.replace(",", ", ").strip().encode("utf-16"),
        ("// café\n" + NNET).encode("cp1252"),
        NNET.replace("\n0,\n", "\nthis line is not used, 2 words\n").encode(),
    ],
)
def test_nnet_reads_the_same_however_it_was_saved(data, tmp_path):
    (tmp_path / "a.nnet").write_bytes(data)
    network, points = sr.Network.load(tmp_path / "a.nnet"), 3 * POINTS
    assert network.evaluate(points)[:, 0] == pytest.approx(nnet_by_hand(points))
    assert sr.System({x: network(x, y)[0], y: y}).simulate(points, 1)[1, :, 0] == pytest.approx(
        nnet_by_hand(points)
    )


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("0.5,2,", "0.5,two,", 11),
        ("0.5,2,", "0.5,", 11),
        ("0.25,", "nan,", 12),
        ("0.125,\n", "", 15),
        ("0.125,\n", "0.125,\n7,\n", 16),
        ("2,2,1,\n0", "2,2,\n0", 4),
        ("2,4,3", "2,0,3", 9),
    ],
)
def test_a_damaged_nnet_file_gives_the_line(old, new, line, tmp_path):
    (tmp_path / "a.nnet").write_text(NNET.replace(old, new))
    with pytest.raises(sr.FormatError, match=f"line {line}:"):
        sr.Network.load(tmp_path / "a.nnet")


def test_nnet_normalisation_is_not_rounded(tmp_path):
    """3 × ((x - 1e17)/3) is x - 1e17. With 1/3 and 1e17/3 as floats, it is 1.55 off."""
    (tmp_path / "a.nnet").write_text("1,1,1,1\n1,1\n0\n0\n0\n1e17,0\n3,1\n3\n0\n")
    network = sr.Network.load(tmp_path / "a.nnet")
    bounds = sr.System({x: network(x + 10**17)[0]}).reach({x: (0, 1)}, 1).bounds()
    assert [bounds.lower[1, 0], bounds.upper[1, 0]] == pytest.approx([0, 1], abs=1e-9)


def test_a_nnet_file_too_wide_to_normalise_is_refused(tmp_path):
    ones = "1," * 5000
    (tmp_path / "a.nnet").write_text(f"1,5000,1,5000\n5000,1\n0\n0\n{ones}\n0\n0\n{ones}\n0\n")
    with pytest.raises(sr.FormatError, match="at most 4,096 inputs"):
        sr.Network.load(tmp_path / "a.nnet")


def chain(path, shape, *steps):
    """Each step is (operator, constant inputs, attributes)."""
    nodes, constants = [], []
    for k, (operator, arrays, attributes) in enumerate(steps):
        names = [f"c{k}_{i}" for i in range(len(arrays))]
        arrays = [a.astype(np.float32) if a.dtype == float else a for a in map(np.asarray, arrays)]
        constants += map(numpy_helper.from_array, arrays, names)
        nodes.append(helper.make_node(operator, [f"t{k}", *names], [f"t{k + 1}"], **attributes))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, s)]
        for name, s in (("t0", shape), (f"t{len(steps)}", None))
    ]
    save(
        helper.make_model(
            helper.make_graph(nodes, "net", *ends, constants),
            opset_imports=[helper.make_opsetid("", 17)],
        ),
        path,
    )
    return path


EXPORTS = {
    "pytorch": (
        ["batch", 2],
        ("Gemm", [W1, B1], {"transB": 1}),
        ("Relu", [], {}),
        ("Gemm", [W2, B2], {"transB": 1}),
        ("Tanh", [], {}),
        ("Mul", [2.0], {}),
    ),
    "keras": (
        [None, 2],
        ("MatMul", [W1.T], {}),
        ("Add", [B1], {}),
        ("Sigmoid", [], {}),
        ("Identity", [], {}),
        ("MatMul", [W2.T], {}),
        ("Add", [B2], {}),
    ),
    "matlab": (
        [1, 1, 1, 2],
        ("Sub", [[[[[0.5, -1.0]]]]], {}),
        ("Conv", [W1.reshape(6, 1, 1, 2), B1], {}),
        ("Relu", [], {}),
        ("Conv", [W2.reshape(2, 6, 1, 1), B2], {}),
        ("Flatten", [], {}),
    ),
    "assorted": (
        [2],
        ("Reshape", [[1, -1]], {}),
        ("Div", [[2.0, 4.0]], {}),
        ("Gemm", [W1.T, B1], {"alpha": 0.5, "beta": 2.0}),
        ("BatchNormalization", [B1, B1, B1, B1**2], {}),
        ("LeakyRelu", [], {"alpha": 0.25}),
        ("MatMul", [W2.T], {}),
        ("Clip", [-0.5, 1.0], {}),
    ),
}


@pytest.mark.parametrize("style", EXPORTS)
def test_onnx_evaluates_as_the_reference_does(style, tmp_path):
    path = chain(tmp_path / "a.onnx", *EXPORTS[style])
    network, reference = sr.Network.load(path), ReferenceEvaluator(str(path))
    shape, points = (
        [side if isinstance(side, int) else 1 for side in EXPORTS[style][0]],
        POINTS[:20].astype(np.float32),
    )
    expected = np.array(
        [reference.run(None, {"t0": point.reshape(shape)})[0].ravel() for point in points]
    )
    assert network.evaluate(points) == pytest.approx(expected, abs=1e-5)
    assert sr.System(list(network(x, y)), states=[x, y]).simulate(points, 1)[1] == pytest.approx(
        expected, abs=1e-5
    )


def test_an_onnx_file_that_cannot_be_used_says_why(tmp_path):
    path = chain(tmp_path / "a.onnx", [1, 2], ("MatMul", [W1.T], {}), ("Hardmax", [], {}))
    with pytest.raises(sr.FormatError, match="operator Hardmax that is not supported"):
        sr.Network.load(path)
    with pytest.raises(sr.FormatError, match="damaged at the operator MatMul"):
        sr.Network.load(chain(path, [1, 2], ("MatMul", [W1], {})))
    for data in (path.read_bytes()[:60], b"", b"not a network"):
        path.write_bytes(data)
        with pytest.raises(sr.FormatError, match=r"a\.onnx"):
            sr.Network.load(path)


def test_a_weight_that_overflows_with_its_input_is_refused_by_name():
    x = sp.Symbol("x")
    (output,) = sr.Network([[[1e308]], [[1.0]]], [[0], [0]], "tanh")(2 * x)
    with pytest.raises(sr.ModelError, match="Rescale the variables"):
        sr.System({x: output}).reach({x: (0, 1)}, 1)
