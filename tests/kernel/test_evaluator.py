"""Programs on intervals and on Taylor models, against Arb, fractions and SciPy's LP solver."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from model_runs import (
    FORMULAS,
    factors_at,
    monomials,
    on_boxes,
    points_in,
    random_boxes,
    schedule_of,
    true_values,
    x,
    y,
)
from rationals import exact
from scipy.optimize import linprog

from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.caps import Cap, CappedModels
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.taylor import Basis, box_models
from symreach.program import lowering
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.functions import named
from symreach.program.operations import Clip, Magnitude
from symreach.program.schedule import Schedule

BASES = {"linear": Basis(2, 0), "quadratic": Basis(2, 2), "diagonals": Basis(2, 1, diagonals=True)}
WIDTHS = [0, 1e-9, 0.05, 0.7, 2]


def column(*values):
    return np.array(values, dtype=float)[:, None]


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("name", FORMULAS)
def test_models_and_intervals_hold_the_true_values(name, basis):
    random, formulas, basis = np.random.default_rng(0), FORMULAS[name], BASES[basis]
    schedule, (lower, upper) = schedule_of(formulas), random_boxes(random, WIDTHS)
    models, tape = on_boxes(schedule, lower, upper, basis)
    boxes, suspect = quietly(Evaluator(schedule).on_intervals)(Interval(lower, upper))
    assert tape.status.is_defined.all() and not suspect.any()
    for piece, (low, high) in enumerate(zip(lower.T, upper.T, strict=True)):
        own = exact(models.coefficients[..., piece])
        rest = abs(own[:, basis.width :]).sum(axis=1) + exact(models.remainder[:, piece])
        for point in points_in(random, low, high):
            true = true_values(formulas, point)
            fit = own[:, : basis.width] @ monomials(factors_at(point, low, high), basis.squared)
            assert (abs(true - fit) <= rest).all()
            for bounds in (models.bounds[:, piece], boxes[:, piece]):
                assert ((exact(bounds.lo) <= true) & (true <= exact(bounds.hi))).all()
    for bounds in (models.bounds, boxes):
        assert (bounds.radius[:, 0] < 1e-11).all() and (bounds.radius[:, 1] < 1e-7).all()


@pytest.mark.parametrize(("squared", "order"), [(0, 2), (2, 3)])
def test_the_error_of_a_smooth_model_falls_with_the_order_of_its_basis(squared, order):
    lower, basis = np.full((2, 2), 0.6), Basis(2, squared)
    models = on_boxes(
        schedule_of(FORMULAS["smooth"]), lower, lower + np.array([1e-2, 1e-3]), basis
    )[0]
    coarse, fine = models.radius_past(basis.width).T
    assert np.log10(coarse / fine) == pytest.approx([order] * 2, abs=0.1)


def test_outputs_share_the_error_of_a_node_that_both_read():
    schedule = schedule_of([sp.sin(x) + y, sp.sin(x) - y])
    models = on_boxes(schedule, column(-2, 0), column(2, 1), Basis(2, 0))[0]
    first, second = models.coefficients[:, 3:, 0]
    assert (first == second).all() and first.sum() > 0.1
    assert models.remainder.max() < 1e-12


def test_a_piece_that_leaves_a_domain_or_overflows_is_not_defined():
    schedule = schedule_of([sp.log(x), sp.exp(y)])
    lower, upper = np.array([[1.0, -1, 1], [0, 0, 0]]), np.array([[2.0, 2, 2], [1, 1, 1e3]])
    models, tape = on_boxes(schedule, lower, upper, Basis(2, 0))
    boxes, suspect = quietly(Evaluator(schedule).on_intervals)(Interval(lower, upper))
    assert suspect.tolist() == (~tape.status.is_defined).tolist() == [False, True, True]
    assert not tape.status.empty.any()
    for bounds in (models.bounds, boxes):
        assert (bounds.lo[0, 1], bounds.hi[1, 2]) == (-np.inf, np.inf)


def test_a_kink_is_exact_on_the_side_that_is_assumed_and_a_side_out_of_reach_is_empty():
    limits = np.array([[[0, np.inf]], [[-np.inf, 0]], [[3, np.inf]]])
    box = -np.ones((2, 3)), np.ones((2, 3))
    models, tape = on_boxes(schedule_of([sp.Abs(x)]), *box, Basis(2, 0), limits)
    assert tape.status.empty.tolist() == [False, False, True]
    assert models.coefficients[0, 1, :2] == pytest.approx([1, -1])
    assert models.radius_past(2)[0, :2].max() < 1e-12


def test_a_cap_decides_a_jump():
    schedule, start = schedule_of([sp.sign(x + y)]), box_models(-np.ones((2, 2)), np.ones((2, 2)))
    capped = CappedModels.of(start, Cap(np.ones((2, 2)), np.array([1.5, -0.5])))
    bounds = quietly(Evaluator(schedule).on_models)(capped, Basis(2, 0))[0].bounds
    assert (bounds.lo.tolist(), bounds.hi.tolist()) == ([[1, -1]], [[1, 1]])


def test_an_input_that_is_whole_keeps_to_whole_ends():
    schedule, box = schedule_of([x, y]), Interval(column(0.5, 0.5), column(3.5, 3.5))
    found = Evaluator(schedule, {0}).on_intervals(box)[0]
    assert (found.lo[:, 0].tolist(), found.hi[:, 0].tolist()) == ([1, 0.5], [3, 3.5])


@pytest.mark.parametrize("width", [3, 30])
def test_rows_read_from_a_layer_are_the_exact_product(width):
    """Some kinks are open, and have a column; the others are decided."""
    random, builder = np.random.default_rng(width), Builder(["x", "y"])
    inputs, shifts = (
        [Affine.variable(0), Affine.variable(1)],
        random.permutation(4 * width).tolist(),
    )
    layers = [[], []]
    for k in range(2 * width):  # two layers, whose variables interleave
        operation, form = (Clip(0.0, np.inf), Magnitude())[k % 2], inputs[k % 3 % 2]
        layers[k % 2].append(builder.apply(operation, form + Fraction(shifts[k], 2 * width)))
    weights = random.integers(-3, 4, (20, 2 + 2 * width))
    weights[:, 2 + width :] *= random.random((20, width)) < 0.3
    variables = [*inputs, *layers[0], *layers[1]]
    sums = [Affine.combine(zip(row, variables, strict=True), 1) for row in weights.tolist()]
    box = -np.ones((2, 3)), np.array([[1.0, 0, 3]] * 2)
    schedule = Schedule(builder.finish(sums))
    assert schedule.code.stages["block_size"].any() == (width == 30)
    whole = Schedule(replace(schedule.program, outputs=tuple(variables)))
    found, parts = (on_boxes(own, *box, Basis(2, 0))[0] for own in (schedule, whole))
    expected = np.tensordot(weights, parts.coefficients, 1)
    expected[:, 0] += 1
    assert np.allclose(found.coefficients, expected, rtol=0, atol=1e-12)
    assert np.allclose(found.remainder, np.abs(weights) @ parts.remainder, rtol=0.5, atol=1e-13)


@pytest.mark.parametrize("name", FORMULAS)
def test_python_runs_the_same_source_to_the_same_result(name):
    """That also checks every index, which compiled code does not."""
    schedule, box = schedule_of(FORMULAS[name]), random_boxes(np.random.default_rng(1), WIDTHS)
    given = box_models(*box).padded(4), BASES["diagonals"]._replace(squared=0), None
    found, again = (
        Evaluator(schedule).on_models(*given, compiles)[0] for compiles in (True, False)
    )
    for ends in ((found.bounds.lo, again.bounds.lo), (found.bounds.hi, again.bounds.hi)):
        assert np.allclose(*ends, rtol=1e-11, atol=1e-13)
    assert np.allclose(found.coefficients[:, :3], again.coefficients[:, :3], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_a_wide_network_has_the_same_models_without_the_shortcut_and_they_hold(
    activation, monkeypatch
):
    random, builder, wide = np.random.default_rng(0), Builder(["x", "y"]), 32
    operation = named("tanh") if activation == "tanh" else Clip(0.0, np.inf)
    function = np.tanh if activation == "tanh" else lambda t: np.maximum(t, 0)
    layers = [random.normal(size=shape) / 4 for shape in [(wide, 2), (wide, wide), (2, wide)]]
    forms = [Affine.variable(0), Affine.variable(1)]
    for weights in layers:
        sums = [Affine.combine(zip(row, forms, strict=True)) for row in exact(weights)]
        forms = [builder.apply(operation, form) for form in sums]
    given = Schedule(builder.finish(sums)), column(-1, -1), column(1, 1), Basis(2, 0)
    models = on_boxes(*given)[0]
    assert models.coefficients.shape[1] == 3 + 2 * wide  # each node has a column
    assert given[0].code.stages["block_size"].any()
    monkeypatch.setattr(lowering, "WIDE_LAYER", np.inf)
    plain = on_boxes(Schedule(given[0].program), *given[1:])[0]
    assert np.allclose(models.coefficients, plain.coefficients, rtol=1e-12, atol=1e-15)
    assert np.allclose(models.remainder, plain.remainder, rtol=1e-12, atol=0)
    own = models.coefficients[..., 0]
    for point in random.uniform(-1, 1, (5, 2)):
        true = layers[2] @ function(layers[1] @ function(layers[0] @ point))
        left = true - own[:, :3] @ np.r_[1, point]
        assert linprog(np.zeros(2 * wide), A_eq=own[:, 3:], b_eq=left, bounds=(-1, 1)).success
