"""A fault in the search or the front end gives a false verdict, and the checker does not follow."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from certificates import status
from examples import u, w, x, y

import symreach as sr
from symreach.algorithms.branch_and_bound import verify
from symreach.algorithms.branch_and_bound.bounds.tree import Splits
from symreach.algorithms.certification.certify import Certification
from symreach.algorithms.certification.entries import entries_of
from symreach.algorithms.falsification.replay import exact as replay
from symreach.algorithms.initial_set import roots
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation import specification
from symreach.common.budget import Deadline
from symreach.dynamics.flow import programs as flow_programs
from symreach.kernel import quadratic
from symreach.model import programs, runge_kutta
from symreach.model.assumptions import AssumptionChecks
from symreach.model.expressions import as_tree, number
from symreach.model.parser import Parser
from symreach.program.ranges import Range

pytestmark = pytest.mark.slow

FAULTS, MEMORY = {}, 40_000  # a count of pieces, which ends the searches that cannot succeed
t, positive = sp.Symbol("t"), sp.Symbol("p", positive=True)


def fault(wrong):
    """The function plants the fault, and returns a question whose verdict is then `wrong`."""
    return lambda plant: FAULTS.setdefault(plant.__name__, (plant, wrong))


def blind(patch):
    """The library also compares its bounds with trajectories, which would catch some faults."""
    patch(verify.Verification, "_replays", lambda *_: False)
    patch(verify, "_check_what_was_seen", lambda *_: None)


@fault("verified")
def the_range_of_a_law_is_not_checked(patch):
    patch(programs, "_check_range", lambda *_: None)
    law = sp.Piecewise((-3, (x > 2.7) & (x < 2.8)), (0, True))
    return (
        sr.System({x: x - u}, control={u: law}, inputs={u: (-2, 2)}),
        {x: (0, 10)},
        1,
        {"safe": x < 20},
    )


@fault("verified")
def a_domain_has_slack(patch):
    power = Parser._power
    patch(
        Parser,
        "_power",
        lambda self, whole, base, p: power(self, whole, base + Fraction(1, 10**12), p),
    )
    return sr.System({x: sp.sqrt(x - 1)}), {x: (1 - 1e-13, 2)}, 1, {"safe": x >= -1}


@fault("verified")
def an_assumption_is_not_checked(patch):
    patch(AssumptionChecks, "require", lambda *_: None)
    return sr.System({positive: positive - 1}), {positive: (1, 2)}, 5, {"safe": positive < 3}


@fault("verified")
def the_length_of_a_step_is_rounded(patch):
    def rounded(self, start, share):
        length = as_tree(Fraction(round(float(self._problem.dt), 3)))
        return {s: start[s] + length * rate for s, rate in self._rates_at(start, share).items()}

    patch(runge_kutta._Stepper, "euler", rounded)
    return sr.System.discretize({x: -x}, 0.0016), {x: 1}, 200, {"goal": x < 0.7}  # it ends at 0.726


@fault("verified")
def nested_remainders_are_folded(patch):
    modulo = Parser._modulo
    patch(
        Parser,
        "_modulo",
        lambda self, whole, a, b: modulo(self, whole, a, b - 2 * (b.constant == 7)),
    )
    system = sr.System.discretize({x: sp.Mod(2 * y, 7), y: 0}, 1, method="rk4")
    return system, {x: 0, y: 3}, 1, {"safe": x < 5}


@fault("verified")
def an_irrational_constant_is_rounded_down(patch):
    of_sides = roots._of_sides
    patch(
        roots,
        "_of_sides",
        lambda sides: of_sides(
            [
                [Range(*(Fraction(float(end) - 1e-9) for end in own)) for own in side]
                for side in sides
            ]
        ),
    )
    return sr.System({x: x, y: sp.floor(x**2 + 1e-12)}), {x: sp.sqrt(6), y: 0}, 1, {"safe": y < 5.5}


@fault("verified")
def one_of_a_set_of_starts_is_lost(patch):
    of_sides = roots._of_sides
    patch(roots, "_of_sides", lambda sides: of_sides([side[:-1] for side in sides]))
    return sr.System({x: x}), {x: {0, 1, sp.pi}}, 1, {"safe": x < 2}


@fault("verified")
def the_peak_of_a_model_is_too_low(patch):
    blind(patch)

    def too_low(coefficients, *rest, right=quadratic._peaks):
        right(coefficients, *rest)
        rest[3][:] -= 0.02 * np.abs(coefficients[:, :, 1:]).sum(axis=2).reshape(rest[3].shape[1:])

    patch(quadratic, "_peaks", too_low)
    return (
        sr.System({x: 2 * x - y, y: y}),
        {x: (0, 1), y: (0, 1)},
        1,
        {"safe": x + y < 1.995 + x * y / 100},
    )


@fault("verified")
def a_split_loses_a_part(patch):
    blind(patch)
    children_of = Splits.children_of

    def shrunk(self, regions):
        children, parents = children_of(self, regions)
        return replace(children, high=0.9 * children.low + 0.1 * children.high), parents

    patch(Splits, "children_of", shrunk)
    return (
        sr.System({x: sp.exp(-((4000 * (x - 0.7321)) ** 2))}),
        {x: (0, 0.8)},
        1,
        {"safe": x < 0.9},
    )


@fault("verified")
def the_time_between_samples_is_forgotten(patch):
    patch(specification, "readings", lambda formula, _: [(formula, False)])
    system = sr.System.discretize({x: y, y: -x}, 2.5, method="exact")
    return system, {x: 0, y: (0.9, 1.1)}, 1, {"safe": x < 1}


@fault("verified")
def the_clock_stands_still_in_the_rates(patch):
    rates = flow_programs.moving_rates

    def frozen(problem):
        zero = {problem.time: number(0)}
        return {s: runge_kutta.substituted(f, zero) for s, f in rates(problem).items()}

    patch(flow_programs, "moving_rates", frozen)
    return sr.System.discretize({x: t}, 1, method="exact", time=t), {x: 0}, 2, {"safe": x < 1}


@fault("verified")
def a_disturbance_is_read_too_narrow_for_ever(patch):
    ranges = property(lambda self: [Range(own.low, own.high / 2) for own in self.signals.values()])
    patch("symreach.model.problem.Problem.search_ranges", ranges)
    return sr.System({x: x / 2 + w}, disturbances={w: (0, 1)}), {x: 0}, math.inf, {"safe": x < 1.5}


@fault("violated")
def an_open_end_is_taken_for_a_start(patch):
    patch(replay, "exact_start", lambda problem, arithmetic, values, _: [Fraction(1)])
    patch(verify, "_check_within", lambda *_: None)
    return sr.System({x: x}), {x: sp.Interval.open(0, 1)}, 1, {"safe": x < 1}


@fault("violated")
def the_replay_rounds_the_time(patch):
    patch(replay._Trajectory, "_time", lambda self, k: {self.problem.time: k * Fraction(0.1)})
    form = Parser._form
    patch(
        Parser,
        "_form",
        lambda self, e: (
            form(self, e) * (1 + Fraction(e.name == "t" if e.head == "Variable" else 0, 10**9))
        ),
    )
    return sr.System({x: x}, time=t, dt=0.1), {x: 0}, 3, {"safe": t <= 0.3}


@pytest.mark.filterwarnings("ignore:.*lets it be 0")
@pytest.mark.parametrize("name", FAULTS)
def test_a_false_verdict_gets_no_certificate_and_its_best_proof_is_rejected(
    name, tmp_path, request
):
    (plant, wrong), patches = FAULTS[name], pytest.MonkeyPatch()
    request.addfinalizer(patches.undo)
    system, start, steps, ask = plant(patches.setattr)
    verdict = system.verify(start, steps, **ask)
    assert verdict.status == wrong

    with pytest.raises(sr.SolverError, match=r"proof .*that the checker accepts"):
        verdict.certify(path := tmp_path / "proof.npz", memory_limit=MEMORY)
    assert not path.exists() and not list(tmp_path.iterdir())
    asked, limits = verdict._asked, Limits(Deadline(None), MEMORY)
    attempt = Certification(asked.problem, asked.roots, verdict._failure, limits)
    with pytest.raises(sr.SolverError):
        attempt.entries()
    assert attempt.draft.covers or attempt.draft.witness
    assert status(entries_of(attempt.claim, attempt.draft), tmp_path) == 1

    patches.undo()
    try:
        assert system.verify(start, steps, memory_limit=100_000, **ask).status != wrong
    except sr.DomainError:
        assert wrong == "verified"
