"""Long Piecewise formulas, and conditions whose parts guard one another."""

import cProfile
import pstats

import numpy as np
import pytest
import sympy as sp
from examples import x, y
from oracles import in_arb, milp_support, plain
from trees import SympyParser

import symreach as sr
from symreach.arithmetic.interval import quietly
from symreach.program.schedule import Schedule


def cases(*pairs):
    return sp.Piecewise(*pairs, evaluate=False)


def stairs(count, value=lambda j: j % 3):
    return cases(*[(value(j), x <= j + 1) for j in range(count)], (0, True))


def fan(count):
    return cases(*[(j % 3, x + j * y <= j + 1) for j in range(count)], (0, True))


def schedule(formula):
    parser = SympyParser([x, y])
    return Schedule(parser.builder.finish([parser.read(formula, "the test")]))


def calls(work):
    with cProfile.Profile() as profile:
        work()
    return pstats.Stats(profile).total_calls


@pytest.mark.parametrize("make", [stairs, fan])
def test_four_times_the_branches_take_about_four_times_the_work(make):
    def work(count):
        formula = make(count)
        return calls(lambda: sr.System({x: formula, y: y}).compile({x: (0, count), y: (0, 1)}))

    work(4)  # the first call imports
    assert work(80) < 6 * work(20)


@pytest.mark.parametrize(
    ("formula", "most"),
    [(stairs(256), 10), (stairs(128, lambda j: sp.sin(x + j)), 10), (fan(128), 16)],
    ids=["constants", "curves", "fan"],
)
def test_a_long_piecewise_is_a_shallow_program(formula, most):
    assert len(schedule(formula).groups) <= most


def test_fifty_branches_keep_the_size_of_their_values():
    system, domain = sr.System({x: stairs(50)}), {x: (0, 50)}
    model = system.compile(domain)
    for envelope in (sr.graph(stairs(50), domain), model.phi):
        assert [end[1] for end in envelope.bounds()] == pytest.approx([0, 2], abs=1e-8)
        assert envelope.contains([[0.5, 1.5], [0.5, 0], [47.5, 2]]).tolist() == [False, True, True]
        assert abs(envelope.Gc[[1]]).max() <= 4
    assert 0 < model.error[0] < 1e-9
    assert [end[1, 0] for end in system.reach(domain, 1).bounds()] == pytest.approx([0, 2])
    assert system.verify(domain, 1, goal=x <= 2.001).status == "verified"
    assert system.verify(domain, 1, goal=x <= 1.999).status == "violated"


@pytest.mark.parametrize(
    "update",
    [x / 3 + 1e9, sp.Abs(x - sp.Rational(1, 3)) * 1e9, cases((1e3 * x, x > 0), (x / 3, True))],
)
def test_the_error_of_an_exact_model_covers_its_rounding(update):
    model = sr.System({x: update}).compile({x: (-1, 1)})
    top = max(in_arb(update, {x: end}).mid() for end in (-1, 1))
    found = milp_support(plain(model.phi), np.array([0, 1]))
    assert top < found <= top + model.error[0] < top + 1e-3


def random_condition(random, sides):
    def comparison():
        kind = random.choice([sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne], p=[0.2] * 4 + [0.15, 0.05])
        scale = int(random.choice([1, -2]))
        return kind(scale * sides[random.integers(len(sides))], scale * int(random.integers(-4, 5)))

    joined = sp.And(comparison(), comparison())
    return (
        joined | sp.Eq(sides[0], int(random.integers(-4, 5))) if random.random() < 0.3 else joined
    )


@pytest.mark.parametrize("seed", range(24))
@quietly
def test_the_first_condition_that_holds_wins_even_on_an_edge(seed):
    random = np.random.default_rng(seed)
    sides = [[x], [x**2 - 3], [x, y, x + y]][seed % 3]
    values = [sp.Integer(7), x - y, sp.sin(x), x * y, sp.Abs(y)]
    pairs = [
        (values[random.integers(5)] + j, random_condition(random, sides))
        for j in range(random.integers(2, 9))
    ]
    formula = cases(*pairs, (-5, True))
    points = np.column_stack([np.arange(-5, 5.5, 0.5), random.integers(-4, 5, 21)])
    truth = [float(in_arb(formula, {x: a, y: b})) for a, b in points]
    assert schedule(formula).evaluate(points.T).outputs[0] == pytest.approx(truth)
    if seed < 7:
        envelope = sr.graph(formula, {x: (-5, 5), y: (-4, 4)}, cells=1)
        assert envelope.contains(np.column_stack([points, truth])).all()


def test_a_missing_case_matters_only_where_it_is_reached():
    holed = cases((1, x < 0), (sp.nan, x < 1), (2, x < 2), (3, x <= 3))
    assert sr.graph(holed, {x: (1, 3)}).bounds().upper[1] == pytest.approx(3)
    for span in ((0.5, 3), (1, 3.5)):
        with pytest.raises(sr.DomainError, match="none does"):
            sr.graph(holed, {x: span})


@pytest.mark.parametrize(
    "condition",
    [
        sp.Piecewise((sp.sqrt(x), x > 0), (0, True)) > 0.5,
        sp.Piecewise((sp.sqrt(x), x > 0), (-sp.sqrt(-x), True)) > 0.5,
        (x >= 0) & (sp.sqrt(x) > 0.5),
        ~((x < 0.1) | (1 / x >= 4)),
        sp.Not(sp.Implies(x > 0.1, sp.log(x) <= sp.log(0.25))),
        (x > 0.1) & (sp.log(8 * x) >= 0) & (sp.sqrt(sp.log(8 * x)) > sp.sqrt(sp.log(2))),
    ],
)
def test_the_parts_of_a_condition_are_evaluated_only_where_they_matter(condition):
    """Each condition is x > 0.25."""
    formula, domain = sp.Piecewise((1, condition), (0, True)), {x: (-1, 1)}
    system = sr.System({x: formula})
    for envelope in (sr.graph(formula, domain), system.compile(domain).phi):
        found = envelope.contains([[-1, 0], [0.2, 0], [0.3, 1], [-1, 1], [0.2, 1], [0.3, 0]])
        assert found.tolist() == [True] * 3 + [False] * 3
    assert [end[1, 0] for end in system.reach(domain, 1).bounds()] == pytest.approx([0, 1])
    assert system.verify(domain, 1, safe=x < 1.5).status == "verified"


def test_a_part_may_be_guarded_in_region_and_in_verify():
    area = sr.region((x >= 0) & (sp.sqrt(x) > 0.5), {x: (-1, 1)}, tol=1e-3)
    assert [end[0] for end in area.bounds()] == pytest.approx([0.25, 1], abs=2e-3)
    safe = sp.Implies(x >= 0, sp.sqrt(x) < 1.1)
    assert sr.System({x: -x}).verify({x: (-1, 1)}, 2, safe=safe).status == "verified"


def test_a_part_that_its_neighbour_does_not_protect_is_a_domain_error():
    with pytest.raises(sr.DomainError, match="sqrt"):
        sr.graph(sp.Piecewise((1, (x > -0.5) & (sp.sqrt(x) > 0.5)), (0, True)), {x: (-1, 1)})
