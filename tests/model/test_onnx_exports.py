"""What scikit-learn and policies with a table of actions export, from the file to a certificate."""

import numpy as np
import pytest
from certificates import certified
from examples import x, y
from onnx import TensorProto
from onnx_graphs import ML, Graph, run

import symreach as sr

RANDOM = np.random.default_rng(0)
W1, B1, W2, CUBE = (RANDOM.normal(size=shape) for shape in ((2, 3), 3, (3, 1), (2, 3, 2)))
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), axis=-1).reshape(-1, 2)
START = {x: (-1, 1), y: (-1, 1)}


@pytest.fixture
def load(tmp_path):
    return lambda graph: sr.Network.load(graph.save(tmp_path / "a.onnx"))


def scaled(shape=(None, 2)):
    return Graph(shape).then("Scaler", domain=ML, offset=[0.3, -2.0], scale=[1.7, 0.4])


def regressed(graph, weights, **attributes):
    coefficients = weights.ravel().tolist()
    return graph.then("LinearRegressor", domain=ML, coefficients=coefficients, **attributes)


def hidden():
    return scaled().then("Cast", to=TensorProto.FLOAT).then("MatMul", W1).then("Add", B1)


def best(**attributes):
    return hidden().then("ArgMax", axis=1, **attributes)


def pick_own_score():
    graph = hidden()
    return graph.then("Gather", graph.aside("ArgMax", ..., axis=1), axis=1)


def quadratic():
    graph = Graph([None, 2])
    pair = graph.aside("ArrayFeatureExtractor", ..., [[1], [0]], domain=ML)
    graph.then("Concat", graph.aside("ReduceProd", pair, axes=[1]), axis=1)
    return regressed(graph, W2)


def classifier():
    graph = best().then("ArrayFeatureExtractor", np.int32([-1, 7, 3]), ..., domain=ML)
    return graph.then("Reshape", [-1]).then("Cast", to=TensorProto.INT64)


EXPORTS = {
    "linear": lambda: regressed(scaled(), B1[:2], intercepts=[0.5]),
    "ridge": lambda: regressed(scaled(), W1, targets=3, intercepts=B1.tolist()),
    "a vector": lambda: regressed(scaled([2]), W1, targets=3),
    "perceptron": lambda: hidden().then("Relu").then("MatMul", W2).then("Reshape", [-1, 1]),
    "quadratic": quadratic,
    "classifier": classifier,
    "own score": pick_own_score,
    "rows": lambda: best(keepdims=0).then("Gather", W1.T, ...),
    "middle axis": lambda: best().then("Gather", CUBE, ..., axis=-2),
    "one entry": lambda: best(keepdims=0).then("Squeeze").then("Gather", B1, ...),
    "elements": lambda: best().then("GatherElements", W2.T, ..., axis=1),
    "two tables": lambda: best().then("Gather", [1, 0, 1], ...).then("Gather", [0.5, 4.0], ...),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_gives_what_onnxruntime_does(kind, load):
    graph, points = EXPORTS[kind](), 9 * GRID[::13]
    expected = run(graph, points).reshape(len(points), -1)
    assert load(graph).evaluate(points) == pytest.approx(expected, abs=1e-5)


def test_the_number_of_features_may_be_open(load):
    assert load(regressed(scaled([None, None]), W1, targets=3)).n_inputs == 2


@pytest.mark.parametrize("operator", ["GreaterOrEqual", "LessOrEqual"])
def test_a_tie_satisfies_a_comparison_that_allows_it(operator, load):
    graph = Graph([1, 1]).then(operator, 0.5).then("Where", 2.0, -2.0)
    starts, system = [[0.25], [0.5], [0.75]], sr.System({x: load(graph)(x)[0]})
    assert system.simulate(starts, 1)[1].tolist() == run(graph, starts)[:, 0].tolist()
    assert system.verify({x: 0.5}, 1, goal=x < 0).status == "violated"


def test_softsign_is_bounded_over_a_wide_range(load):
    system = sr.System({x: load(Graph([1, 1]).then("Softsign"))(x)[0]})
    assert system.verify({x: (-1e3, 1e3)}, 1, goal=abs(x) < 1).status == "verified"


def smooth():
    graph = hidden().then("Sin").then("PRelu", [0.1, -0.3, 2.0]).then("Selu").then("Softsign")
    return regressed(graph.then("Cos"), W2)


def switching():
    graph = scaled().then("MatMul", W1[:, :2] * [1, -1])
    action = graph.aside("Gather", [[-1.0], [0.5]], graph.aside("ArgMax", ..., axis=1, keepdims=0))
    first = graph.aside("ArrayFeatureExtractor", "x", [0], domain=ML)
    ends = graph.aside("GreaterOrEqual", first, -0.3), graph.aside("LessOrEqual", first, 0.6)
    graph.last = graph.aside("Where", graph.aside("And", *ends), action, first)
    return graph


@pytest.mark.parametrize("export", [smooth, switching])
def test_verdicts_on_a_saved_system_are_certified(export, load, tmp_path):
    values = run(export(), GRID)
    sr.System({x: load(export())(x, y)[0], y: y}).save(tmp_path / "system.npz")
    system, margin = sr.load(tmp_path / "system.npz"), 0.2 * np.ptp(values)
    for shift, status in ((margin, "verified"), (-margin, "violated")):
        verdict = system.verify(START, 1, goal=x <= float(values.max() + shift))
        assert verdict.status == status
        certified(verdict, tmp_path, memory_limit=10**7)
