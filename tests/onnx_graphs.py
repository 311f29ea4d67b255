"""ONNX files for the tests: written step by step, or at random."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

ML = "ai.onnx.ml"


class Graph:
    """Each step takes the last result as its first input, or where `...` stands."""

    def __init__(self, shape, opset=17, kind=TensorProto.FLOAT):
        self.shape, self.opset, self.kind = shape, opset, kind
        self.nodes, self.constants, self.last = [], [], "x"
        self.more_inputs, self.more_outputs = {}, []  # shapes by name, and names

    @property
    def inputs(self):
        return {"x": self.shape, **self.more_inputs}

    def name_of(self, value):
        if value is ... or value is None or isinstance(value, str):
            return self.last if value is ... else value or ""
        array = np.asarray(value)
        if array.dtype == float and self.kind != TensorProto.DOUBLE:
            array = array.astype(np.float32)
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def aside(self, operator, *inputs, more_outputs=(), **attributes):
        outputs = [f"t{len(self.nodes)}", *more_outputs]
        names = list(map(self.name_of, inputs))
        self.nodes.append(helper.make_node(operator, names, outputs, **attributes))
        return outputs[0]

    def then(self, operator, *inputs, **attributes):
        inputs = inputs if any(value is ... for value in inputs) else (..., *inputs)
        self.last = self.aside(operator, *inputs, **attributes)
        return self

    def model(self):
        graph = helper.make_graph(
            self.nodes,
            "net",
            [helper.make_tensor_value_info(name, self.kind, s) for name, s in self.inputs.items()],
            [onnx.ValueInfoProto(name=name) for name in (self.last, *self.more_outputs)],
            self.constants,
        )
        opsets = [helper.make_opsetid("", self.opset)]
        opsets += [helper.make_opsetid(ML, 1)] * any(node.domain == ML for node in self.nodes)
        return helper.make_model(graph, opset_imports=opsets, ir_version=8)

    def save(self, path, **options):
        onnx.save(self.model(), path, **options)
        return path


def run(graph, points):
    """What onnxruntime computes for each row. Open axes are 1; several outputs are end to end."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(graph.model().SerializeToString(), options)
    shapes = [[n if isinstance(n, int) else 1 for n in shape] for shape in graph.inputs.values()]
    ends, results = np.cumsum([np.prod(shape) for shape in shapes]), []
    for point in np.asarray(points, np.float32).reshape(-1, ends[-1]):
        parts = map(np.reshape, np.split(point, ends[:-1]), shapes)
        outputs = session.run(None, dict(zip(graph.inputs, parts, strict=True)))
        results.append(np.hstack([y.ravel() for y in outputs]) if outputs[1:] else outputs[0])
    return np.array(results)


def random_graph(seed):
    """Eight valid steps, which may read earlier tensors. onnxruntime gives the shape after each."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 4, rng.integers(1, 5)).tolist()
    graph = Graph(shape, opset=int(rng.integers(7, 22)))
    graph.earlier = {}
    if rng.random() < 0.3:
        graph.more_inputs["a"], graph.earlier["a"] = shape, tuple(shape)
    size = sum(map(np.prod, graph.inputs.values()))
    steps = (_arithmetic, _product, _activation, _rearrangement, _function, _junction, _along_axis)
    for _ in range(8):
        graph.then("Identity")
        shape = run(graph, np.zeros(size)).shape[1:]
        if not shape or np.prod(shape) > 60:
            break
        graph.earlier[graph.last] = shape
        steps[rng.integers(len(steps))](graph, rng, shape)
    graph.more_outputs = [n for n in graph.earlier if n != graph.last and rng.random() < 0.1]
    return graph


def _function(graph, rng, shape):
    names = ["Elu", "Softplus", "Abs", "Exp", "Log", "Sqrt", "Reciprocal", "Pow", "Sin", "Cos"]
    names += ["Tan", "Selu", "PRelu", "Softsign", "HardSigmoid"]
    since = {"Erf": 9, "Celu": 12, "HardSwish": 14, "Mish": 18}
    names += [name for name, opset in since.items() if graph.opset >= opset] * 2
    operator = rng.choice(names + ["Gelu"] * 9 * (graph.opset >= 20))
    if operator in ("Log", "Sqrt", "Reciprocal"):
        graph.then("Abs").then("Add", 0.5).then(operator)
    elif operator in ("Exp", "Pow", "Tan"):
        graph.then("Tanh").then(operator, *[float(rng.integers(4))] * (operator == "Pow"))
    elif operator == "Gelu":
        graph.then(operator, approximate=str(rng.choice(["none", "tanh"])))
    elif operator == "PRelu":
        graph.then(operator, rng.normal(size=shape[rng.integers(len(shape) + 1) :]))
    elif operator == "Celu":
        graph.then(operator, alpha=rng.uniform(0.5, 2))
    else:
        has_alpha = operator in ("Elu", "Selu", "HardSigmoid")
        graph.then(operator, **{"alpha": rng.normal()} if has_alpha else {})


def _junction(graph, rng, shape):
    """Of the last tensor and an earlier one."""
    other = str(rng.choice([name for name, sides in graph.earlier.items() if sides == shape]))
    constant = rng.normal(size=shape)
    names = ["Add", "Sub", "Mul", "Div", "Sum", "Max", "Min", "Concat"]
    names += ["Greater", "Less", "Equal", "Expand"] * (graph.opset >= 11)
    operator = rng.choice(names + ["And", "Or"] * (graph.opset >= 12))
    if operator == "Div":
        graph.then("Div", graph.aside("Add", graph.aside("Abs", other), 1.0))
    elif operator in ("Greater", "Less"):
        graph.then("Where", graph.aside(operator, ..., constant), other, ...)
    elif operator in ("And", "Or"):
        above = graph.aside("Not", graph.aside("LessOrEqual", ..., constant))
        both = graph.aside(operator, above, graph.aside("GreaterOrEqual", constant / 2, other))
        graph.then("Where", both, constant, ...)
    elif operator == "Equal":
        graph.then("Where", graph.aside("Equal", rng.integers(2, size=shape), 1), ..., constant)
    elif operator == "Expand":
        value = numpy_helper.from_array(np.array([0.5], np.float32))
        filled = graph.aside("ConstantOfShape", graph.aside("Shape", ...), value=value)
        graph.then("Expand", [2, *[1] * len(shape)]).then("Mul", graph.aside("Exp", filled))
    elif operator == "Concat":
        parts = [other, ..., constant][: rng.integers(2, 4)]
        graph.then("Concat", *parts, axis=int(rng.integers(len(shape))))
    else:
        third = operator in ("Sum", "Max", "Min") and rng.random() < 0.5
        graph.then(operator, other, *[constant] * third)


def _along_axis(graph, rng, shape):
    axis = int(rng.integers(-len(shape) * (graph.opset >= 11), len(shape)))
    reductions = [f"Reduce{name}" for name in ("Sum", "Mean", "Max", "Min", "LogSumExp", "Prod")]
    operator = rng.choice(["Softmax", "LogSoftmax", "Split", "ArgMax", "ArgMin", *reductions])
    keep = int(rng.integers(2))
    if operator.startswith("Arg"):  # the noise keeps single and double precision off ties
        scores = graph.aside("Add", graph.aside("Tanh", ...), rng.normal(size=shape) / 4)
        last = {"select_last_index": int(rng.integers(2))} if graph.opset >= 12 else {}
        index = graph.aside(operator, scores, axis=axis, keepdims=keep, **last)
        if keep and graph.opset >= 11:
            graph.then("GatherElements", index, axis=axis)
        else:
            graph.last = graph.aside("Cast", index, to=TensorProto.FLOAT)
    elif operator == "Split" and shape[axis] > 1:
        sizes, rest = [1, shape[axis] - 1], f"rest{len(graph.nodes)}"
        if graph.opset < 13:
            graph.then("Split", split=sizes, axis=axis, more_outputs=[rest])
        elif graph.opset < 18:
            graph.then("Split", sizes, axis=axis, more_outputs=[rest])
        else:
            graph.then("Split", num_outputs=2, axis=axis, more_outputs=[rest])
        graph.then("Concat", graph.aside("Relu", rest), ..., axis=axis)
    elif operator in reductions and graph.opset < (13 if operator == "ReduceSum" else 18):
        graph.then(operator, axes=[axis], keepdims=keep)
    elif operator in reductions:
        graph.then(operator, [axis], keepdims=keep)
    elif operator != "Split":
        graph.then(operator, axis=axis)


def _arithmetic(graph, rng, shape):
    operator = rng.choice(["Add", "Sub", "Mul", "Div", "Neg", "BatchNormalization"])
    sides = [rng.choice([1, n if n > 1 else 2]) for n in shape][rng.integers(len(shape) + 1) :]
    constant = rng.uniform(0.5, 2, sides) * rng.choice([-1, 1], sides)
    if operator == "BatchNormalization" and len(shape) > 1:
        graph.then(operator, *rng.uniform(0.5, 2, (4, shape[1])), epsilon=rng.random())
    elif operator in ("Neg", "BatchNormalization"):
        graph.then("Neg")
    elif operator == "Div" or rng.random() < 0.5:
        graph.then(operator, graph.aside(rng.choice(["Mul", "Div"]), constant, 1.5))
    else:
        graph.then(operator, constant, ...)


def _product(graph, rng, shape):
    n, first = int(rng.integers(1, 4)), rng.random() < 0.5
    if len(shape) == 2 and rng.random() < 0.7:
        flip_a, flip_b = rng.integers(2, size=2).tolist()
        if first:
            rows, inner = shape[:: -1 if flip_a else 1]
            inputs, result = (..., rng.normal(size=(n, inner) if flip_b else (inner, n))), (rows, n)
        else:
            inner, columns = shape[:: -1 if flip_b else 1]
            inputs = (rng.normal(size=(inner, n) if flip_a else (n, inner)), ...)
            result = (n, columns)
        bias = [rng.normal(size=result[rng.integers(3) :])][: graph.opset < 11 or rng.integers(2)]
        alpha, beta = rng.choice([1.0, -0.3, 2.0], 2).tolist()
        graph.then("Gemm", *inputs, *bias, alpha=alpha, beta=beta, transA=flip_a, transB=flip_b)
    elif len(shape) > 2 and rng.random() < 0.5:
        bias = [rng.normal(size=n)][: rng.integers(2)]
        graph.then("Conv", rng.normal(size=(n, *shape[1:])), *bias, strides=[n] * len(shape[2:]))
    else:
        inner = shape[-1] if first else shape[-2:][0]
        matrix = (inner, n) if first else (n, inner)
        other = rng.normal(
            size=[(inner,), matrix, (*(shape[:-2] or [2]), *matrix)][rng.integers(3)]
        )
        graph.then("MatMul", *((..., other) if first else (other, ...)))


def _activation(graph, rng, shape):
    operator = rng.choice(["Relu", "Tanh", "Sigmoid", "LeakyRelu", "Clip", "Dropout", "Cast"])
    if operator == "Clip":
        limits = {"min": -rng.random(), "max": rng.random()}
        limits.pop(rng.choice(["min", "max", "neither"]), None)
        if graph.opset < 11:
            graph.then("Clip", **limits)
        else:
            graph.then("Clip", limits.get("min"), limits.get("max"))
    elif operator == "Cast":
        graph.then("Cast", to=TensorProto.DOUBLE).then("Cast", to=TensorProto.FLOAT)
    elif operator == "LeakyRelu" and rng.random() < 0.7:
        graph.then(operator, alpha=rng.normal())
    else:
        graph.then(operator)


def _rearrangement(graph, rng, shape):
    def with_inputs_from(opset, operator, **values):
        if graph.opset < opset:
            graph.then(operator, **values)
        else:
            graph.then(operator, *values.values())

    rank = len(shape)
    axis = int(rng.integers(-rank * (graph.opset >= 11), rank))
    n, choice = shape[axis], rng.integers(7)
    if choice == 0:
        graph.then("Flatten", axis=axis)
    elif choice == 1:
        graph.then("Transpose", **[{}, {"perm": rng.permutation(rank).tolist()}][rng.integers(2)])
    elif choice == 2:
        graph.then("Gather", rng.integers(-n, n, [(), (3,), (2, 2)][rng.integers(3)]), axis=axis)
    elif choice == 3 and graph.opset >= 10 and rng.random() < 0.6:
        graph.then("Slice", [rng.integers(-n - 2, n + 2)], [-99], [axis], [-rng.integers(1, 3)])
    elif choice == 3:
        start = int(rng.integers(-n - 2, n))
        with_inputs_from(10, "Slice", starts=[start], ends=[2**63 - 1], axes=[axis])
    elif choice == 4:
        with_inputs_from(13, "Squeeze" if n == 1 else "Unsqueeze", axes=[axis])
    elif choice == 5:
        graph.then("Reshape", [[0, -1], [-1], [-1, 1, shape[-1]]][rng.integers(3)])
    else:
        side = graph.aside("Gather", graph.aside("Shape", ...), [axis])
        rest = graph.aside("Constant", value=numpy_helper.from_array(np.array([-1])))
        graph.then("Reshape", graph.aside("Concat", side, rest, axis=0))
