"""Networks that are no chains, as exporters write them, in every kind of analysis."""

import numpy as np
import pytest
from examples import x, y
from onnx import TensorProto, ValueInfoProto, helper
from onnx_graphs import Graph, run

import symreach as sr

RANDOM = np.random.default_rng(0)
W1, B1, W2 = (RANDOM.normal(size=shape) for shape in ((2, 3), 3, (3, 1)))
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 65)] * 2), axis=-1).reshape(-1, 2)
START = {x: (-1, 1), y: (-1, 1)}


@pytest.fixture
def load(tmp_path):
    return lambda graph: sr.Network.load(graph.save(tmp_path / "a.onnx"))


def gelu_by_erf(g):
    h = g.last
    g.then("Div", 2**0.5).then("Erf").then("Add", 1.0).then("Mul", h).then("Mul", 0.5)


def gelu_by_tanh(g):
    h = g.last
    g.then("Pow", 3.0).then("Mul", 0.044715).then("Add", h).then("Mul", 0.7978846).then("Tanh")
    g.then("Add", 1.0).then("Mul", h).then("Mul", 0.5)


HIDDEN = {
    "skip": lambda g: g.then("Add", g.aside("Relu", g.aside("MatMul", ..., W1.T @ W1))),
    "gate": lambda g: g.then("Mul", g.aside("Sigmoid", ...)),
    "max": lambda g: g.then("Max", g.aside("Gather", ..., [1, 2, 0], axis=1)).then("Min", 0.5),
    "elu": lambda g: g.then("Elu"),
    "softplus": lambda g: g.then("Softplus"),
    "gelu": lambda g: g.then("Gelu"),
    "gelu by erf": gelu_by_erf,
    "gelu by tanh": gelu_by_tanh,
    "softmax": lambda g: g.then("Softmax"),
    "log softmax": lambda g: g.then("LogSoftmax"),
    "argmax": lambda g: g.then("ArgMax", axis=1).then("Cast", to=1).then("Expand", [1, 3]),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_every_analysis_is_sound_and_tight(kind, load):
    graph = Graph(["batch", 2], 20).then("Gemm", W1, B1)
    HIDDEN[kind](graph)
    network = load(graph.then("MatMul", W2))
    values, some = network.evaluate(GRID)[:, 0], slice(None, None, 401)
    assert values[some] == pytest.approx(run(graph, GRID[some]).ravel(), abs=1e-5)
    system, margin = sr.System({x: network(x, y)[0], y: y}), 0.03 * np.ptp(values)
    bounds = system.reach(START, 1).bounds()
    assert values.min() - margin <= bounds.lower[1, 0] <= values.min()
    assert values.max() <= bounds.upper[1, 0] <= values.max() + margin
    law = sr.System({x: x, y: y}), network(x, y)[0]
    verdicts = [law[0].verify(START, 1, safe=law[1] <= values.max() + m) for m in (margin, -margin)]
    assert [verdict.status for verdict in verdicts] == ["verified", "violated"]
    image = system.compile(START, tol=0.2).successor(START)
    assert image.contains(np.column_stack([values, GRID[:, 1]])[::1500]).all()


def test_inputs_and_outputs_are_end_to_end_in_the_order_of_the_file(load):
    graph = Graph(["n", 2])
    graph.more_inputs["a"] = ["m", 1]
    graph.then("Concat", "a", ..., axis=1).then("MatMul", [[1.0], [10.0], [100.0]])
    graph.more_outputs = [graph.aside("Exp", [0.0]), "x"]
    assert load(graph).evaluate([1, 2, 3]).tolist() == [213, 1, 1, 2]
    graph.shape = ["n", "features"]
    assert load(graph).n_inputs == 3
    graph.more_inputs["a"] = ["n", "others"]
    with pytest.raises(sr.FormatError, match="open in several inputs"):
        load(graph)
    graph.shape, graph.more_inputs["a"] = [1, 4000], [1, 4000]
    with pytest.raises(sr.FormatError, match="8,000 neurons"):
        load(graph)


def test_softmax_does_not_overflow(load):
    network = load(Graph([1, 1]).then("MatMul", [[1e4, -1e4, 0.0]]).then("Softmax"))
    assert network.evaluate([[1], [-1]]).tolist() == [[1, 0, 0], [0, 1, 0]]
    system = sr.System({x: network(x)[0]})
    assert system.simulate([[1], [0], [-1]], 1)[1, :, 0] == pytest.approx([1, 1 / 3, 0])
    bounds = system.reach({x: (-1, 1)}, 1).bounds()
    assert [bounds.lower[1, 0], bounds.upper[1, 0]] == pytest.approx([0, 1], abs=0.011)


@pytest.mark.parametrize(("last", "expected"), [(0, 0), (1, 1)])
def test_argmax_settles_a_tie_as_the_file_says(last, expected, load):
    graph = Graph([1, 1]).then("MatMul", [[1.0, 1.0, -1.0]])
    network = load(graph.then("ArgMax", axis=1, select_last_index=last))
    system = sr.System({x: network(x)[0]})
    assert network.evaluate([3])[0] == system.simulate([3], 1)[1, 0] == expected
    assert system.verify({x: (3, 4)}, 1, safe=x >= 2).status == "violated"


def test_a_squashed_gaussian_policy_gives_its_log_probability(load):
    graph = Graph(["batch", 2])
    log_std = graph.aside("Clip", graph.aside("MatMul", ..., W1[::-1]), -20.0, 2.0)
    std, mean = graph.aside("Exp", log_std), graph.then("Gemm", W1, B1).last
    graph.then("Sub", 0.25).then("Pow", 2.0).then("Div", graph.aside("Pow", std, 2.0))
    graph.then("Mul", -0.5).then("Sub", graph.aside("Log", std)).then("ReduceSum", [1], keepdims=0)
    graph.more_outputs = [graph.aside("Cast", graph.aside("Tanh", mean), to=TensorProto.FLOAT)]
    network, points = load(graph), GRID[::401]
    expected = run(graph, points)
    assert network.evaluate(points) == pytest.approx(expected, rel=1e-5, abs=1e-6)
    after = sr.System(network(x, y)[:2], states=[x, y]).simulate(points, 1)[1]
    assert after == pytest.approx(expected[:, :2], rel=1e-5, abs=1e-6)


def test_an_if_on_a_shape_takes_one_branch(load):
    def graph(width, condition=None):
        g = Graph(["batch", width])
        side = g.aside("Gather", g.aside("Shape", ...), [1])
        test = condition(g) if condition else g.aside("Equal", side, [1])
        branches = {
            name: helper.make_graph(
                [helper.make_node(operator, ["x"], [name])], name, [], [ValueInfoProto(name=name)]
            )
            for name, operator in (("then_branch", "Neg"), ("else_branch", "Relu"))
        }
        g.last = g.aside("If", test, **branches)
        return g

    assert load(graph(1)).evaluate([3]).tolist() == [-3]
    assert load(graph(2)).evaluate([3, -3]).tolist() == [3, 0]
    with pytest.raises(sr.FormatError, match="If whose condition is computed"):
        load(graph(1, lambda g: g.aside("Greater", ..., 0.0)))
