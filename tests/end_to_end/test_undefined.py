"""A state at which the model is undefined or unbounded is never taken for one that is absent."""

import math
import sys
import warnings

import numpy as np
import pytest
import sympy as sp
from examples import SMOOTH, random_formula, u, w, x, y

import symreach as sr

pytestmark = pytest.mark.slow

NARROW_LAW = {
    "control": {u: sp.Piecewise((-30, (x > 2.7) & (x < 2.8)), (0, True))},
    "inputs": {u: (-2, 2)},
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("question", ["reach", "verify"])
def test_a_law_that_leaves_its_range_on_a_narrow_band_is_an_error(exact, question):
    system = sr.System({x: x - u}, **NARROW_LAW)
    if exact:
        system = sr.System.discretize({x: -u}, 1, method="exact", **NARROW_LAW)
    claim = {"safe": x < 20} if question == "verify" else {}
    with pytest.raises(sr.DomainError, match="u"):
        getattr(system, question)({x: (0, 10)}, 1, **claim)


def test_a_law_out_of_its_range_never_puts_a_target_outside_its_basin():
    system = sr.System.discretize(
        {x: u}, 1, method="exact", control={u: 5 * x}, inputs={u: (-1, 1)}
    )
    with pytest.raises(sr.DomainError, match="control law of u"):
        system.basin({x: (0.51, 0.6)}, {x: (-1, 1)})
    assert system.basin({x: (0.51, 0.6)}, {x: (0.51, 0.6)}).outer.contains([0.511])


@pytest.mark.parametrize(("edge", "below"), [(1, 1e-13), (2**46, 5)])
def test_a_start_just_outside_a_domain_is_an_error(edge, below):
    with pytest.raises(sr.DomainError, match="sqrt"):
        sr.System({x: sp.sqrt(x - edge)}).verify({x: (edge - below, 2 * edge)}, 1, safe=x >= 0)


def test_an_estimate_that_overflows_in_a_gap_recovers_with_the_next_readings():
    system = sr.System({x: 8 * x - 21}, outputs={y: x + w}, disturbances={w: (-0.5, 0.5)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        tube = system.estimate({x: (0, 5)}, {y: [np.nan] * 109 + [3.0] * 20})
    lower, upper = tube.bounds()
    assert tube.conflict is None and (lower <= 3).all() and (upper >= 3).all()
    assert upper[-1, 0] - lower[-1, 0] <= 1.001


def test_a_domain_too_large_for_floats_is_refused():
    with pytest.raises(sr.ModelError, match="nothing can be proven"):
        sr.System({x: x / 2}).invariant({x: (-sys.float_info.max, sys.float_info.max)})


@pytest.mark.parametrize("wanted", [1e155, -1e300, 1e20])
def test_the_safe_input_nearest_to_a_huge_one_is_the_extreme_safe_one(wanted):
    bracket = sr.System({x: x + u}, inputs={u: (-1, 1)}).invariant({x: (-1, 1)})
    (nearest,) = bracket.inputs([0.5]).nearest([wanted])
    assert nearest == pytest.approx(0.5 if wanted > 0 else -1.0, abs=0.05)
    assert abs(0.5 + nearest) <= 1


def planted(kind, distance):
    """More of a system, and a term that is harmless but where `distance` is below 1."""
    if kind == "law":
        law = sp.Piecewise((3, distance < 1), (0, True))
        return {"control": {u: law}, "inputs": {u: (-1, 1)}}, u / 100
    term = {
        "sqrt": sp.sqrt(distance - 1),
        "log": sp.log(distance - 1),
        "asin": sp.asin(2 / (1 + distance)),
        "gap": sp.Piecewise((1, distance >= 1)),
    }[kind]
    return {}, sp.tanh(term) / 100


@pytest.mark.parametrize("seed", range(40))
def test_a_planted_undefined_region_never_gives_a_proof_or_converged_bounds(seed):
    random = np.random.default_rng(seed)
    kind, exact = ["law", "sqrt", "log", "asin", "gap"][seed % 5], seed % 4 == 3
    rows = [s / 2 + random_formula(random, [x, y], 1, SMOOTH) / 4 for s in (x, y)]
    centre, when = random.uniform(-0.9, 0.9, 2), 0 if exact else int(random.integers(3))
    for _ in range(when):  # a real trajectory comes to the region at that step
        centre = [float(row.subs({x: centre[0], y: centre[1]})) for row in rows]
    radius = 10 ** random.uniform(-7, -2)
    more, term = planted(kind, ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / radius**2)
    dynamics, start = {x: rows[0] + (0 if when else term), y: rows[1]}, {x: (-1, 1), y: (-1, 1)}
    if when:  # a state of its own reads the term, so that the others go as worked out above
        dynamics[w], start[w] = term, 0
    system = sr.System(dynamics, **more)
    if exact:
        system = sr.System.discretize(dynamics, 0.1, method="exact", **more)
    limits = {"time_limit": None, "memory_limit": 100_000}

    def attempt(question, *args, **options):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sr.LooseResultWarning)
                return question(start, *args, **options, **limits)
        except sr.DomainError:
            return None

    verdict = attempt(system.verify, when + 1, safe=abs(x) < 100)
    assert verdict is None or verdict.status == "unknown"
    tube = attempt(system.reach, when + 1, rtol=0.5)
    assert tube is None or not tube.converged
    if not exact and seed < 10:
        verdict = attempt(system.verify, math.inf, safe=sp.And(*(abs(s) < 100 for s in start)))
        assert verdict is None or verdict.status != "verified"


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("term", "span", "more"),
    [
        (sp.sqrt(x**8 - 1), (-70, 100), {}),
        (sp.sqrt(sp.cosh(x) - 2), (-30, 40), {}),
        (u, (-30, 40), {"control": {u: sp.cosh(x) - 3}, "inputs": {u: (0, 1e18)}}),
    ],
    ids=["power", "cosh", "law"],
)
def test_a_term_that_is_huge_elsewhere_excuses_no_step_past_an_edge(exact, term, span, more):
    system = sr.System({x: x, y: term}, **more)
    if exact:
        system = sr.System.discretize({x: 0, y: term}, 1, method="exact", **more)
    with pytest.raises(sr.DomainError):
        system.verify({x: span, y: 0}, 1, safe=y >= -1)


@pytest.mark.parametrize("safe", [sp.log(x) < sp.oo, 1 / (x + 0.5) > -sp.oo], ids=str)
def test_a_comparison_with_infinity_still_needs_its_other_side(safe):
    system = sr.System({x: x - 1})
    assert system.verify({x: (4, 5)}, 3, safe=safe).status == "verified"
    with pytest.raises(sr.DomainError):
        system.verify({x: (1.5, 2)}, 3, safe=safe)


@pytest.mark.parametrize("safe", [w > 0, y < sp.oo], ids=str)
def test_a_claim_that_any_state_meets_still_needs_defined_trajectories_for_ever(safe):
    def status(rows):
        system = sr.System(rows, parameters={w: 1})
        return system.verify({x: (20, 21), y: 0}, math.inf, safe=safe).status

    with pytest.raises(sr.DomainError, match="sqrt"):
        status({x: x - 1, y: sp.sqrt(x)})
    assert status({x: x / 2 + 1, y: sp.sqrt(x)}) == status({x: x - 1, y: x}) == "verified"


def test_a_term_that_cancels_in_a_table_must_still_be_defined():
    cases = [(k * (x - k) + k * (k - 1) // 2 + w * sp.sqrt(y), x < k + 1) for k in range(5)]
    system = sr.System({x: sp.Piecewise(*cases, (10, True)), y: y}, parameters={w: 0})
    with pytest.raises(sr.DomainError, match="sqrt"):
        system.verify({x: (0, 1), y: (-1, 1)}, 1, safe=x < 2)


def test_an_estimate_warns_if_it_holds_states_at_which_the_step_is_undefined():
    system = sr.System({x: sp.sqrt(x)}, outputs={y: x + w}, disturbances={w: (-9, 9)})
    with pytest.warns(sr.LooseResultWarning, match="sqrt.* stay defined"):
        assert system.observer({x: (-3, 1)}).predict().contains([[0], [1]]).all()
    assert system.observer({x: (0, 1)}).predict().contains([1])
