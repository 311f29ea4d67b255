"""One side of one node, against fractions and Arb."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from flint import arb
from model_runs import as_fraction, one_node
from rationals import exact

from symreach.kernel.leaf_majorants import majorant
from symreach.kernel.taylor import Basis
from symreach.program.functions import Multiply, named, power
from symreach.program.operations import Clip, Magnitude
from symreach.program.tables import Table, _lookup

OPERATIONS = {
    "sin": (named("sin"), arb.sin),
    "square": (power(Fraction(2)), lambda x: x * x),
    "product": (Multiply(), lambda x, y: x * y),
    "magnitude": (Magnitude(), abs),
    "clip": (Clip(-1.0, 0.5), lambda x: min(max(x, arb(-1)), arb(0.5))),
}


def majorant_in(found, piece, weight, near, slope=np.nan):
    code, args = found.code, found.arguments[:, piece]
    given = found.nodes[0, piece], args[0], args[-1], weight, (near[0], near[-1]), slope
    return majorant(code.stages[0], code.grids, code.numbers, *given)


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_majorant_holds_all_over_the_box_wherever_it_is_tight(name):
    (operation, function), rng = OPERATIONS[name], np.random.default_rng(0)
    lower, upper = np.sort(rng.uniform(-2, 2, (2, operation.arity, 30)), axis=0)
    found = one_node(operation, lower, upper, Basis(0, 0, True))
    for piece, weight in enumerate(rng.normal(size=30)):
        near = rng.uniform(-3, 3, operation.arity)
        *slopes, constant = exact(majorant_in(found, piece, weight, near))
        sides = np.linspace(lower[:, piece], upper[:, piece], 30 // operation.arity**3).T
        for point in product(*sides):
            true = Fraction(weight) * as_fraction(function(*map(arb, point)))
            d = exact(point) - exact(found.arguments["centre"][:, piece])
            assert true <= constant + np.dot(slopes[: len(d)], d) + Fraction(1, 10**14)


def test_a_majorant_touches_a_concave_table_at_the_hint():
    table = Table("roof", _lookup([[0.0, 1.0, 2.0, 3.0]], [0.0, 3.0, 5.0, 6.0], Fraction(0)))
    slope, _, constant = majorant_in(one_node(table, 0, 3), 0, 1.0, [0.5])
    assert constant + slope * (0.5 - 1.5) == pytest.approx(1.5)
