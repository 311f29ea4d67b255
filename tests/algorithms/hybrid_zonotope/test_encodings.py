"""The three encodings of a mesh, by `scipy.optimize.milp` on the raw matrices."""

import numpy as np
import pytest
import sympy as sp
from examples import (
    DOMAIN,
    JUMPING,
    KINKED,
    SMOOTH,
    START,
    numeric,
    pendulum,
    pendulum_paths,
    random_formula,
    random_points,
    x,
    y,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import milp_distance, milp_support

import symreach as sr

ENCODINGS = "sos", "incremental", "logarithmic"


def assert_alike_and_enclosing(formula, domain, random, **options):
    sets = [sr.graph(formula, domain, encoding=name, **options) for name in ENCODINGS]
    arguments = random_points(random, domain.values(), 2)
    on_graph = np.hstack([arguments, numeric(list(domain), [formula])(arguments)])
    for point in on_graph:
        assert max(milp_distance(own, point) for own in sets) < 1e-5
        beside = point + random.normal(size=len(point))
        assert np.ptp([milp_distance(own, beside) for own in sets]) < 1e-4
    direction = random.normal(size=sets[0].dim)
    assert np.ptp([milp_support(own, direction) for own in sets]) < 1e-4


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 7), st.sampled_from(["cell", "uniform"]))
def test_the_encodings_of_one_argument_agree(seed, cells, error):
    random = np.random.default_rng(seed)
    formula = random_formula(random, [x], 2, SMOOTH + KINKED + JUMPING)
    assert_alike_and_enclosing(formula, {x: (-2.1, 1.7)}, random, cells=cells, error=error)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([{"cells": 1}, {"cells": 3}, {"tol": 0.3}]))
def test_the_encodings_of_triangles_agree(seed, size):
    random = np.random.default_rng(seed)
    formula = random_formula(random, [x], 1, SMOOTH) * random_formula(random, [y], 1, SMOOTH)
    domain = {x: (-1, 1.5), y: (0, 2)}
    assert_alike_and_enclosing(formula, domain, random, products="delaunay", **size)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_no_encoding_fills_a_jump_or_the_inside_of_a_curve(encoding):
    stairs = sr.graph(sp.floor(x), {x: (0.5, 3.5)}, encoding=encoding)
    assert milp_distance(stairs, np.array([2, 1.5])) == pytest.approx(0.5, abs=1e-5)
    bowl = sr.graph(x**2 + y**2 * x, {x: (0, 1), y: (0, 1)}, cells=4, encoding=encoding)
    assert milp_distance(bowl, np.array([0.5, 0, 0.5])) > 0.05


def test_the_binaries_of_twenty_cells_are_twenty_nineteen_and_five():
    sets = [sr.graph(sp.sin(x), {x: (-4, 4)}, cells=20, encoding=name) for name in ENCODINGS]
    assert [own.nb for own in sets] == [20, 19, 5]


@pytest.mark.parametrize("encoding", ENCODINGS[1:])
def test_a_model_s_sets_hold_the_trajectories_and_have_the_bounds_of_the_paper_s(encoding):
    last, papers = (
        pendulum().compile(DOMAIN, cells=8, encoding=name).reach(START, 2)[2]
        for name in (encoding, "sos")
    )
    assert last.nb < papers.nb
    assert milp_support(last, [1, 1]) == pytest.approx(papers.support([1, 1]), abs=1e-5)
    assert max(milp_distance(last, state) for state in pendulum_paths(4, 2)[2]) < 1e-5


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("formula", "corners", "binaries"),
    [
        (sp.Max(x, 0), [(-3, 0), (0, 0), (2, 2)], [1, 1, 1]),
        (sr.saturate(x, -1, 1), [(-3, -1), (-1, -1), (1, 1), (2, 1)], [3, 2, 2]),
    ],
)
def test_a_neuron_and_a_saturation_relax_to_their_convex_hull(encoding, formula, corners, binaries):
    graph = sr.graph(formula, {x: (-3, 2)}, encoding=encoding)
    assert graph.nb == binaries[ENCODINGS.index(encoding)]
    for direction in np.random.default_rng(0).normal(size=(8, 2)):
        found = milp_support(graph.convex_relaxation(), direction)
        assert found == pytest.approx((corners @ direction).max(), abs=1e-6)


@pytest.mark.parametrize("encoding", ["SOS2", None, ["sos"]])
def test_an_unknown_encoding_is_refused_with_the_known_ones(encoding):
    system = sr.System({x: sp.sin(x)})
    for call in (
        lambda: sr.graph(sp.sin(x), {x: (0, 1)}, encoding=encoding),
        lambda: system.compile({x: (0, 1)}, encoding=encoding),
        lambda: system.compile_for({x: (0, 1)}, 2, encoding=encoding),
    ):
        with pytest.raises(sr.ModelError, match="'sos', 'incremental', 'logarithmic'"):
            call()


def test_an_argument_that_is_always_zero_takes_no_share_of_the_tolerance():
    model = sr.System({x: x * y * sp.sin(x * y), y: y}).compile(
        {x: (-1, 1), y: 0}, tol=0.01, products="squares"
    )
    assert model.error[x] <= 0.01 and [0.5, 0, 0, 0] in model.phi
