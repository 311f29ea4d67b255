"""Backward linear bounds, against fractions and Arb."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from model_runs import FORMULAS, on_boxes, points_in, random_boxes, schedule_of, true_values, x, y
from rationals import assert_just_above, exact, scattered, unit_points

from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.majorants import AffineBound, choices_past, pull_back
from symreach.kernel.taylor import Basis, TaylorModels


def pulled_back(formulas, lower, upper, basis, direction, hints):
    """With a column for each piece."""
    schedule = schedule_of(formulas)
    tape, every = on_boxes(schedule, lower, upper, basis)[1], np.arange(lower.shape[1])
    return pull_back(tape, direction, every, schedule.evaluate(hints).table[schedule.size :], every)


@pytest.mark.parametrize("diagonals", [False, True])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_bound_that_is_pulled_back_holds_all_over_its_piece(name, diagonals):
    random, formulas = np.random.default_rng(0), FORMULAS[name]
    lower, upper = random_boxes(random, [0, 1e-6, 0.05, 0.7, 0.7, 2, 2, 2])
    direction, hints = random.normal(size=(2, 8)), random.uniform(lower, upper)
    bound = pulled_back(formulas, lower, upper, Basis(2, 0, diagonals), direction, hints)
    for piece in range(8):
        for point in [hints[:, piece], *points_in(random, lower[:, piece], upper[:, piece])]:
            true = exact(direction[:, piece]) @ true_values(formulas, point)
            true -= exact(bound.weights[:, piece]) @ exact(point)
            assert_just_above(bound.constant[piece], true, 1e-10 if piece < 2 else 1e3)


@pytest.mark.parametrize("formula", [-(x**2), -abs(x - y), -((x + y) ** 2) - abs(y)], ids=str)
def test_a_bound_touches_a_concave_function_at_the_hint(formula):
    hint, box = np.array([[0.3], [-0.6]]), (-np.ones((2, 1)), np.ones((2, 1)))
    bound = pulled_back([formula], *box, Basis(2, 0), np.ones((1, 1)), hint)
    true = true_values([formula], hint[:, 0]) - exact(bound.weights.T) @ exact(hint[:, 0])
    assert_just_above(bound.constant, true, 1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_an_affine_bound_is_just_above_its_best_corner(seed):
    random = np.random.default_rng(seed)
    weights, box = scattered(random, 4, 20), Interval(*np.sort(scattered(random, 2, 4, 20), axis=0))
    size = (np.abs(weights) * box.magnitude).sum(axis=0)
    constant, spare = random.normal(size=20) * size, 1e-14 * size
    bound, own = AffineBound(weights, constant), exact(constant)
    best = np.maximum(exact(weights) * exact(box.lo), exact(weights) * exact(box.hi))
    assert_just_above(bound.over(box), own + best.sum(axis=0), spare)
    assert_just_above(bound.plus(size).constant, own + exact(size), spare)
    shorter = bound.without(box[1:])
    assert (shorter.weights == weights[:1]).all()
    assert_just_above(shorter.constant, own + best[1:].sum(axis=0), spare)


@pytest.mark.parametrize("rest", [0, 0.1])
def test_a_bound_through_models_holds_at_every_corner_of_their_factors(rest):
    random, pieces = np.random.default_rng(0), np.array([2, 0, 0, 1])
    models = TaylorModels(random.normal(size=(3, 3, 3)), np.full((3, 3), float(rest)), None)
    weights, constant = random.normal(size=(3, 4)), random.normal(size=4)
    found = AffineBound(weights, constant).through(models, 2, lambda own: own[..., pieces])
    for factors in unit_points(random, 2):
        values = np.tensordot(np.r_[1, factors], exact(models.coefficients[..., pieces]), (0, 1))
        best = (exact(weights) * values + abs(exact(weights)) * Fraction(rest)).sum(axis=0)
        true = exact(constant) + best - factors @ exact(found.weights)
        assert_just_above(found.constant, true, 1e-13)


def test_cuts_lower_a_bound_over_the_factors():
    bound = AffineBound(np.array([[1.0, 1.0], [2.0, 2.0]]), np.array([5.0, 5.0]))
    cuts = CutBoxes(np.array([[[1.0, 1, 0]], [[0, 1, 1]]]), np.array([[0.0], [-1.5]]))
    assert_just_above(bound.over_factors(), 8, 1e-13)
    assert_just_above(bound.over_factors(cuts, np.array([1, 0])), np.array([5, 6]), 1e-13)


def test_only_choices_that_cannot_pass_the_cutoff_are_dropped():
    """4 a - b peaks at 5 over the box, so it passes 4 only for a >= 0.75 and b <= 0."""
    box, slopes = Interval(-np.ones((3, 3)), np.ones((3, 3))), np.tile([[4.0], [-1], [0]], 3)
    found = quietly(choices_past)(np.array([4.0, -9, 5]), np.full(3, 5.0), slopes, box, 0.0)
    assert_just_above(-found.lo, -exact([[0.75, -1, 1], [-1] * 3, [-1] * 3]), 1e-8)
    assert_just_above(found.hi, exact([[1] * 3, [0, 1, -1], [1] * 3]), 1e-8)


def test_a_bound_keeps_a_curvature_whose_product_with_the_weight_underflows():
    schedule, ends = schedule_of([sp.log(x)]), np.array([[1e90, 2e90], [0, 0]])
    tape, first = on_boxes(schedule, ends[:, :1], ends[:, 1:], Basis(2, 1))[1], np.zeros(1, int)
    near = schedule.evaluate(ends).table[schedule.size :]
    bound = pull_back(tape, np.array([[-1e-149]]), first, near, first)
    assert (bound.constant + bound.weights[0] * ends[0] >= -1e-149 * np.log(ends[0])).all()
