"""A local model at its arguments' Taylor models, against fractions."""

from fractions import Fraction

import numpy as np
import pytest
from model_runs import monomials
from rationals import exact, unit_points

from symreach.kernel.composition import _find_diagonals, compose
from symreach.kernel.tapes import ArgumentRecord, NodeRecord, RowRecord, Workspace
from symreach.kernel.taylor import Basis


def records_of(forms, remainder, centre, radius, **model):
    count, width = forms.shape
    spread = np.abs(forms[:, 1:]).sum(axis=1) + remainder
    rows = RowRecord.array(
        count, centre=forms[:, 0], spread=spread, remainder=remainder, width=width
    )
    args = ArgumentRecord.array(count, centre=centre, radius=radius)
    node = NodeRecord.array(1, u_lo=-2, u_hi=2, v_lo=-2, v_hi=2, **model)[0]
    return node, args, (args[0], args[-1], rows[0], rows[-1], forms[0], forms[-1])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("squared", "degree"), [(0, 2), (1, 2), (2, 2), (1, 5), (2, 4)])
@pytest.mark.parametrize("kind", ["line", "parabola", "product", "product with diagonals"])
def test_a_composition_holds_the_local_model_at_the_true_arguments(kind, squared, degree, seed):
    """The arguments have two error columns, which are small for an even seed."""
    random, arity = np.random.default_rng(seed), 1 + ("product" in kind)
    basis = Basis(2, squared, degree=degree)
    forms = random.normal(size=(arity, basis.width + 2))
    forms[:, 1 + squared :] *= 1 if seed % 2 else 1e-3
    spread = np.abs(forms[:, 1:]).sum(axis=1) + 1e-4
    centre, slopes = (
        forms[:, 0] + 0.1 * spread * random.uniform(-1, 1, arity),
        random.normal(size=arity),
    )
    value, curvature = random.normal(), random.normal() * (kind != "line")
    model = {"value": value, "curvature": curvature, "error": 1e-5}
    node, args, operands = records_of(forms, 1e-4, centre, 1.11 * spread, **model)
    args["slope"], result = slopes, np.empty(forms.shape[1])
    if "diagonals" in kind:
        _find_diagonals(node, *operands, 1e-14)
    remainder = compose(
        node, arity == 1, *operands, basis, 1e-14, Workspace.of(0, 0, 0, basis), result
    )
    for factors in unit_points(random, 4):
        columns = np.r_[monomials(factors[:2], squared, degree), factors[2:]]
        d = exact(forms) @ columns + Fraction(1e-4) * random.choice([-1, 1], arity) - exact(centre)
        true = Fraction(value) + exact(slopes) @ d + Fraction(curvature) * d[0] * d[-1]
        missed = abs(true - exact(result) @ columns) + Fraction(1e-5)
        assert missed <= Fraction(node.lost) + Fraction(remainder)
    assert remainder < 0.01
    assert node.lost < 0.1 or seed % 2 or (kind != "line" and squared < 2)


def test_diagonals_are_narrow_where_two_arguments_move_together():
    forms = np.array([[5.0, 2, 0], [-1, 2.7, 0.3]])
    node, _, operands = records_of(forms, 0.0, forms[:, 0], [2, 3])
    _find_diagonals(node, *operands, 1e-14)
    assert [node.u_lo, node.v_lo, node.u_hi, node.v_hi] == pytest.approx([-2, -0.2, 2, 0.2])
