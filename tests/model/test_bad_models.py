"""Bad formulas, ranges and options get an error that shows what is at fault."""

import re

import numpy as np
import pytest
import sympy as sp
from examples import DOMAIN, START, p, pendulum, u, w, x, x1, y

import symreach as sr

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        (sp.sin(x + y), "y in the update of x is not declared"),
        (x + sp.Symbol("x", positive=True), "assumptions"),
        (1 + sp.gamma(x) * x, "gamma(x) in the update of x uses gamma"),
        (sp.Function("f")(x), "register_function"),
        (x + sp.I, "complex"),
        (x + sp.sqrt(-2), "complex"),
        (x + sp.oo, "finite"),
        (x * sp.nan, "finite"),
        (float("nan"), "finite"),
        ("x + 1", "Text is never parsed"),
        (x > 0, "is no number"),
        (None, "must be a SymPy formula"),
    ],
)
def test_a_bad_formula_is_a_model_error(formula, shown):
    with pytest.raises(sr.ModelError, match=re.escape(shown)):
        sr.System({x: formula})


@pytest.mark.parametrize(
    ("formula", "span", "shown"),
    [
        (x + sp.sin(sp.log(x - 1)), (0.5, 4), "log(x - 1) in the update of x needs x - 1 > 0"),
        (sp.log(x), (0, 1), "log(x)"),
        (2 * sp.sqrt(x), (-1e-6, 1), "sqrt(x)"),
        (1 / (x - 0.3), (0, 1), "pole"),
        (1 / (x**2 - 2) ** 2, (0, 2), "pole"),
        (sp.tan(x), (6.64, 8.38), "tan(x) in the update of x needs x away from its poles"),
        (sp.asin(2 * x), (0, 1), "asin(2*x)"),
        (sp.Piecewise((1, x < 0), (2, x > 0.5)), (-1, 1), "none does"),
        (sp.exp(sp.exp(x)), (0, 10), "exceeds 1e100"),
    ],
)
def test_a_function_outside_its_domain_is_a_domain_error(formula, span, shown):
    with pytest.raises(sr.DomainError, match=re.escape(shown)):
        sr.System({x: formula}).compile({x: span})


@pytest.mark.parametrize(
    "span", [(1, 0), (0, np.inf), (-sp.oo, 0), (np.nan, 1), "01", (0, 1, 2), (0, y), (0, 1j), None]
)
def test_a_bad_range_is_refused_by_name(span):
    system = sr.System({x: x / 2})
    attempts = (
        lambda: system.compile({x: span}),
        lambda: system.reach({x: span}, 2),
        lambda: system.verify({x: span}, 2, safe=x < 1),
        lambda: sr.graph(x, {x: span}),
        lambda: sr.System({y: y + x}, inputs={x: span}),
    )
    for attempt in attempts:
        with pytest.raises(sr.ModelError, match="range of x"):
            attempt()


@pytest.mark.parametrize(
    ("attempt", "shown"),
    [
        (lambda: sr.System({}), "at least one state"),
        (lambda: sr.System({"x": x}), "not a SymPy symbol"),
        (lambda: sr.System([x, y]), "states="),
        (lambda: sr.System([x, y], states=[x]), "2 formulas for 1 states"),
        (lambda: sr.System({x: x}, inputs={x: (0, 1)}), "declared twice"),
        (lambda: sr.System({x: x, sp.Symbol("x", real=True): x}), "both named x"),
        (lambda: sr.System({x: u}, control={u: w, w: u}), "circle"),
        (lambda: sr.System({x: u}, control={u: p}), "p in the control law of u"),
        (lambda: sr.System.discretize({x: -x}, 0), "dt must be positive"),
        (lambda: sr.System.discretize({x: -x}, 0.1, method="rk5"), "'euler', 'rk4' or 'exact'"),
        (lambda: pendulum().compile({x1: (0, 1)}), "no range for x2"),
        (lambda: pendulum().compile(DOMAIN | {y: (0, 1)}), "range for y"),
        (lambda: pendulum().compile(DOMAIN, tol=0.1, cells=3), "not both"),
        (lambda: pendulum().compile(DOMAIN, tol=0), "tol must be positive"),
        (lambda: pendulum().compile(DOMAIN, tol=[1, 2, 3]), "3 entries"),
        (lambda: pendulum().compile(DOMAIN, cells=2.5), "whole number"),
        (lambda: pendulum().compile(DOMAIN, cells=10**9), "limit of 10,000"),
        (lambda: pendulum().compile(DOMAIN, error="none"), "'cell' or 'uniform'"),
        (lambda: pendulum().reach(START, -1), "steps"),
        (lambda: pendulum().reach(START, 10**9), "limit is 100,000"),
        (lambda: pendulum().reach(START, 1, rtol=-1), "rtol"),
        (lambda: pendulum().reach(START, 1, rtol=0), "atol must be positive"),
        (lambda: pendulum().reach(START, 1, time_limit=-1), "time_limit"),
        (lambda: pendulum().reach(START, 1, workers=0), "workers"),
        (lambda: pendulum().reach(sr.box([0], [1]), 1), "dimension 1"),
        (lambda: pendulum().verify(START, 1), "safe="),
        (lambda: pendulum().verify(START, 1, safe=x1), "no condition"),
        (lambda: pendulum().verify(START, 1, safe="x1 > 0"), "never parsed"),
        (lambda: pendulum().simulate([1, 2, 3], 1), "2 entries"),
        (
            lambda: sr.System({x: u}, inputs={u: (0, 1)}).compile({x: (0, 1)}).phi,
            "needs a control law",
        ),
        (lambda: sr.graph(sp.floor(x), {x: (0, 1e9)}), "limit is 10,000"),
        (lambda: sr.saturate(x, 1, -1), "low <= high"),
    ],
)
def test_a_bad_argument_is_a_model_error(attempt, shown):
    with pytest.raises(sr.ModelError, match=re.escape(shown)):
        attempt()


@pytest.mark.parametrize(
    ("formula", "tol"),
    [
        (sp.sin(x), 1e-12),
        (sp.sin(x), 1e-20),
        (sp.sin(3e3 * x), 1e-3),
        (x * y, 1e-10),
        (sp.atan2(y, x + 5), 1e-8),
    ],
)
def test_a_tolerance_out_of_reach_is_refused_with_one_that_is_not(formula, tol):
    domain = {x: (-4, 4), y: (-1, 1)}
    with pytest.raises(sr.ModelError, match="limit of 10,000 cells") as refusal:
        sr.graph(formula, domain, tol=tol)
    offered = float(re.search(r"tol=(\S+) can", str(refusal.value)).group(1))
    assert sr.graph(formula, domain, tol=offered).nb > 1000


@pytest.mark.parametrize(
    "attempt",
    [
        lambda **tol: sr.graph(sp.sin(x), {x: (0, 1e12)}, **tol),
        lambda **tol: sr.region(sp.sin(x) > 0.5, {x: (0, 1e12)}, **tol),
        lambda **tol: sr.System({x: sp.sin(x), y: y}).compile({x: (0, 1e12), y: (0, 1)}, **tol),
    ],
)
def test_the_tolerance_offered_for_a_vast_domain_works(attempt):
    with pytest.raises(sr.ModelError, match="limit of 10,000 cells") as refusal:
        attempt()
    attempt(tol=float(re.search(r"tol=(\S+) can", str(refusal.value)).group(1)))


def test_only_a_range_given_as_a_law_is_sent_to_inputs():
    with pytest.raises(sr.ModelError, match="goes in inputs="):
        sr.System({x: u}, control={u: (0, 1)})
    with pytest.raises(sr.ModelError) as refusal:
        sr.System({sp.Symbol("control law"): (0, 1)})
    assert "inputs=" not in str(refusal.value)


def test_errors_are_also_the_fitting_built_ins():
    for error, built_in in (
        (sr.ModelError, ValueError),
        (sr.DomainError, ValueError),
        (sr.FormatError, ValueError),
        (sr.SolverError, RuntimeError),
    ):
        assert issubclass(error, sr.SymreachError) and issubclass(error, built_in)


def test_a_name_is_never_executed(tmp_path):
    marker = tmp_path / "ran"
    name = sp.Symbol(f"__import__('pathlib').Path({str(marker)!r}).touch()")
    system = sr.System({name: sp.sin(name)})
    system.simulate([1.0], 2)
    assert system.verify({name: (0, 1)}, 2, safe=name < 0.5).status == "violated"
    system.compile({name: (-1, 1)}).reach({name: (0, 1)}, 2).save(tmp_path / "tube.npz")
    assert sr.load(tmp_path / "tube.npz").names == (name.name,)
    assert not marker.exists()
