"""Runs formulas in x and y on Taylor models, and reads such models in fractions."""

import math
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import sympy as sp
from oracles import in_arb
from rationals import exact
from trees import SympyParser

from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.taylor import Basis, box_models
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.schedule import Schedule

x, y = sp.symbols("x y")
FORMULAS = {
    "polynomial": [x * y - x**2 / 3, (x + y) * (x - 2 * y) + y**3],
    "smooth": [sp.sin(x * y) + sp.exp(x / 2), sp.tanh(x - y) * sp.cos(y)],
    "partial": [sp.sqrt(x + 4) / (y + 4), sp.log(x + y + 7)],
    "kinked": [sp.Abs(x - y) * y, sp.Max(x, y / 3) - sp.Min(1, x + y)],
    "jumping": [sp.floor(3 * x) + y, sp.sign(x + y) * x],
    "branching": [sp.Piecewise((sp.sqrt(x), x > 0), (x * y, True)), x - y],
    "binary": [sp.atan2(y, x + 4), (x + 4) ** y],
}


def schedule_of(formulas):
    parser = SympyParser([x, y])
    return Schedule(parser.builder.finish([parser.read(f, "the test") for f in formulas]))


def random_boxes(random, widths):
    """Lower and upper ends within [-3, 3], with a column for each of the `widths`."""
    lower = random.uniform(-1.5, 1, (2, len(widths)))
    return lower, lower + np.array(widths) * random.uniform(0.5, 1, lower.shape)


@quietly
def on_boxes(schedule, lower, upper, basis, limits=None):
    """The models of the outputs, and the tape."""
    return Evaluator(schedule).on_models(
        box_models(lower, upper).padded(basis.width), basis, limits
    )


def one_node(operation, lower, upper, basis=None):
    """The recording of an operation on its own inputs, over boxes shaped (arity, pieces)."""
    builder = Builder(list("xyz"[: operation.arity]))
    node = builder.apply(operation, *map(Affine.variable, range(operation.arity)))
    lower, upper = (np.reshape(end, (operation.arity, -1)).astype(float) for end in (lower, upper))
    return on_boxes(Schedule(builder.finish([node])), lower, upper, basis or Basis(0, 0))[1]


@quietly
def range_of(operation, lower, upper):
    """By the compiled rules on intervals alone."""
    builder = Builder(list("xyz"[: operation.arity]))
    node = builder.apply(operation, *map(Affine.variable, range(operation.arity)))
    ends = (np.reshape(end, (operation.arity, -1)).astype(float) for end in (lower, upper))
    return Evaluator(Schedule(builder.finish([node]))).ranges(Interval(*ends))[0][0]


def points_in(random, lower, upper, count=4):
    """Rows of floats in one box: its corners, and `count` others."""
    corners = [[a, b] for a in (lower[0], upper[0]) for b in (lower[1], upper[1])]
    return np.vstack([corners, np.clip(random.uniform(lower, upper, (count, 2)), lower, upper)])


def factors_at(point, lower, upper):
    """Where `box_models` puts a point, in fractions."""
    own = exact(box_models(lower[:, None], upper[:, None]).coefficients[..., 0])
    return [(p - row[0]) / (sum(row[1:]) or 1) for p, row in zip(exact(point), own, strict=True)]


def chebyshev(power, value):
    earlier, own = value, 1
    for _ in range(power):
        earlier, own = own, 2 * value * own - earlier
    return own


def monomials(factors, squared, degree=2):
    """The values of the first columns of a model, as `Basis` describes them."""
    higher = [
        math.prod(chebyshev(term.count(i), factors[i]) for i in range(squared))
        for own in range(2, degree + 1)
        for term in combinations_with_replacement(range(squared), own)
    ]
    return np.array([1, *factors, *higher], dtype=object)


def as_fraction(ball):
    """The middle of an Arb ball."""
    mantissa, exponent = ball.mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def true_values(formulas, point):
    """In fractions, to over 70 digits."""
    return np.array([as_fraction(in_arb(f, {x: point[0], y: point[1]})) for f in formulas])
