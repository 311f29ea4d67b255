"""The rules that narrow a start lose none of its points."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from certificates import dynamics
from examples import u, x, y

import symreach as sr
from symreach.algorithms.certification.certify import Certification
from symreach.algorithms.certification.multipliers import multipliers_of
from symreach.algorithms.certification.subjects import dynamics_of
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.limits import Limits
from symreach.checker.arithmetic.intervals import Interval
from symreach.checker.check import arithmetic, obligations
from symreach.checker.proving.multipliers import narrowed
from symreach.checker.proving.sweep import Course, Sweep
from symreach.checker.reading.proof import Accuracy
from symreach.common.budget import Deadline
from symreach.model.documents.writing import claim_text
from symreach.model.regions import Region


def test_multipliers_bound_a_slanted_start_and_no_others_cut_it():
    start = [y >= x / 2 - 1, y <= x / 3 + 1, x >= 0]  # its corners are (0, -1), (0, 1) and (12, 5)
    owed = obligations(dynamics(sr.System({x: x, y: y}), start, safe=x < 13))["claim"]
    random = np.random.default_rng(0)
    true = dict(zip(owed.roots(True), [(0, 12), (-1, 5)], strict=True))
    with arithmetic():
        rows = multipliers_of(owed)
        assert {s: (own.lo, own.hi) for s, own in narrowed(owed, rows).narrowed.items()} == true
        pairs, numbers = [pair for row in rows for pair in row], len(owed.dynamics.claim.formulas)
        for _ in range(300):
            row = [*rows[random.integers(len(rows))], pairs[random.integers(len(pairs))]]
            number = int(random.integers(numbers + 2))
            weight = Fraction(int(random.integers(-2, 3)))
            for own in (
                row,
                row[1:],
                [*row[:-1], (number, weight), (number, -weight)],
                [(number, weight)],
            ):
                for s, found in narrowed(owed, [own]).narrowed.items():
                    assert found.lo <= true[s][0] and true[s][1] <= found.hi


def test_a_piece_that_the_rounding_of_a_row_would_empty_stays_in_the_claim():
    # With the binary at -1, the row asks the factor to be 1e-16 less than -1.
    start = sr.HybridZonotope([[0.25]], [[-5]], [0], [[1]], [[-1]], [-1e-16])
    assert start.contains([4.75])
    question = starting(sr.System({x: x})._asked(1, safe=x < 0), start)
    with pytest.raises(sr.SolverError, match="it may not be safe"):
        Certification(*question, None, Limits(Deadline(None), 10**5)).entries()


def narrowed_start(start, limits):
    """For each piece, the box of (x, y, u); and which pieces may hold a start."""
    problem = sr.System({x: x, y: y, u: u})._asked(1, safe=x < 9)
    problem = replace(problem, initial=Region.read(start, ("x", "y", "u"), "The start"))
    owed = obligations(dynamics_of(claim_text(problem, "verified").tobytes()))["claim"]
    pieces, accuracy = [{}] * limits.shape[-1], Accuracy(4, 1, np.ones(1, int))
    sweep = Sweep(owed, accuracy, 0, Course(True, 0, 0, 0, False), pieces)
    with arithmetic():
        box = sweep.start_box(
            {s: Interval(*own) for s, own in zip(owed.roots(True), limits, strict=True)}
        )
    return np.array([(own.lo, own.hi) for own in box.values()]), sweep.is_open


def test_conditions_narrow_the_box_of_a_start_as_by_hand():
    start = [{x: (0, 9), y: (-1, 2), u: {0, 1, 4}}, x + 2 * y <= 3, u - y >= 1.5, x * y < 5]
    limits = np.tile([[-math.inf], [math.inf]], (3, 1, 3))
    limits[1, 0], limits[2, 1] = [-9, 0.5, 0.5], [9, 9, 2]
    box, is_open = narrowed_start(start, limits)
    assert box[..., 0].tolist() == [[0, 5], [-1, 1.5], [1, 4]]
    assert box[..., 1].tolist() == [[0, 2], [0.5, 1.5], [4, 4]]
    assert is_open.tolist() == [True, True, False]


@pytest.mark.parametrize("seed", range(12))
def test_narrowing_keeps_each_start_that_lies_on_the_edges_of_its_conditions(seed):
    random = np.random.default_rng(seed)
    point = [sp.Rational(int(n), 32) for n in random.integers(-60, 61, 3)]
    start = [dict.fromkeys((x, y, u), (-2, 2))]
    for relation in random.choice([sp.Le, sp.Ge], 3):
        weights = [sp.Rational(int(n), 7) * 10 ** (n % 3) for n in random.choice([-5, -1, 3, 4], 3)]
        start.append(relation(np.dot(weights, (x, y, u)), np.dot(weights, point)))
    rooms = random.choice([0, 0, 1e-3, math.inf], (3, 2, 50)) * [[-1], [1]]
    limits = np.array(point, dtype=float)[:, None, None] + rooms
    box, is_open = narrowed_start(start, limits)
    assert is_open.all() and (box != limits.clip(-2, 2)).any()
    for exact, (lows, highs) in zip(point, box, strict=True):
        assert lows.max() <= float(exact) <= highs.min()
