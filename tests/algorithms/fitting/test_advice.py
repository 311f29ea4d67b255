"""The domain that a `DomainError` of `model.reach` advises."""

import numpy as np
import pytest
import sympy as sp
from examples import START, pendulum, u, x, x1, x2, y

import symreach as sr

t, q = sp.Symbol("t"), sp.Symbol("q", positive=True)
CASES = {
    "every limit": (pendulum(), {x1: (-3.2, 3.2), x2: (-1, 1)}, START, {}),
    "even cells": (pendulum(), {x1: (-1, 1), x2: (-1, 1)}, START, {"cells": 9}),
    "an edge": (sr.System({x: x + 1 - sp.sqrt(x) / 10}), {x: (0, 2)}, {x: (0, 1)}, {}),
    "time": (
        sr.System({x: x / 2 + sp.sin(t)}, time=t, dt=0.1),
        {x: (0, 1), t: (0, 0.3)},
        {x: (0, 1)},
        {},
    ),
    "mode": (
        sr.System({y: sp.Piecewise((1, x > 2.2), (y, True)), x: x + 1 - 2 * y}),
        {y: {0}, x: (0, 1)},
        {y: 0, x: (0, 0.1)},
        {},
    ),
    "a wider law": (
        sr.System({x: x + u}, control={u: x}, inputs={u: (-1, 1)}),
        {x: (-1, 1), u: (-500, 500)},
        {x: (0, 0.5)},
        {},
    ),
    "a narrower law": (
        sr.System({x: x + u}, control={u: x}, inputs={u: (-500, 500)}),
        {x: (-1, 1), u: (-1, 1)},
        {x: (0, 0.5)},
        {},
    ),
    "a positive state": (sr.System({q: q / 4}), {q: (0.5, 1)}, {q: (0.6, 1)}, {}),
    "near a pole": (
        sr.System({y: y / 2, x: x + sp.log(y)}),
        {y: (0.5, 1), x: (-1, 1)},
        {y: (0.6, 1), x: 0},
        {},
    ),
    "undefined after the end": (
        sr.System({x: x - 1, y: sp.log(x)}),
        {x: (7, 8), y: (0, 3)},
        {x: (7.5, 7.8), y: 0},
        {},
    ),
    "shape": (
        sr.System({x: x + y, y: y}),
        [{x: (0, 1), y: (0, 1)}, x + y <= 1],
        {x: (0, 0.1), y: (0.6, 0.7)},
        {},
    ),
}


def failure(model, start, steps=8):
    with pytest.raises(sr.DomainError, match="compile_for") as caught:
        model.reach(start, steps)
    return caught.value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_the_advised_domain_is_in_the_message_and_does_for_all_steps(name):
    system, domain, start, options = CASES[name]
    error = failure(system.compile(domain, **options), start)
    assert all(f"{key}: {span}" in str(error) for key, span in error.domain.items())
    assert len(system.compile(error.domain, **options).reach(start, 8)) == 9


def test_the_advice_keeps_the_range_that_the_domain_gave_an_input():
    model = sr.System({x: x + u}, inputs={u: (-5, 5)}).compile({x: (0, 1), u: np.r_[0, 0.5]})
    domain = failure(model, {x: (0, 1)}).domain
    assert domain["u"] == (0, 0.5) and 4.5 <= domain["x"][1] < 6


def test_a_model_for_another_start_advises_a_domain_for_compile():
    error = failure(pendulum().compile_for({x1: (0, 0.1), x2: 0}, 2), START)
    assert len(pendulum().compile(error.domain).reach(START, 8)) == 9


def test_no_domain_is_advised_where_a_real_trajectory_breaks_the_model():
    system = sr.System({x: 2 * x + u}, control={u: -x / 2}, inputs={u: (-1, 1)})
    error = failure(system.compile({x: (0, 4)}), {x: (0, 1)})
    assert error.domain is None and "No domain will do" in str(error)


def test_a_mesh_too_coarse_for_any_domain_is_blamed():
    model = sr.System({x: x**2}).compile({x: (-1, 1)}, cells=1, error="uniform")
    error = failure(model, {x: (-0.9, 0.9)})
    assert error.domain is None and "smaller tol" in str(error)


def test_with_no_time_left_the_error_gives_no_domain_and_blames_no_mesh():
    with pytest.raises(sr.DomainError, match="compile_for finds") as caught:
        sr.System({x: x + 1}).compile({x: (0, 2)}).reach({x: (0, 1)}, 8, time_limit=0)
    assert caught.value.domain is None


def test_a_loaded_model_has_no_formulas_to_advise_from(tmp_path):
    sr.System({x: 2 * x}).compile({x: (0, 4)}).save(tmp_path / "model.npz")
    assert failure(sr.load(tmp_path / "model.npz"), {x: (0, 1)}).domain is None
