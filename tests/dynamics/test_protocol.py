"""Each kind of step keeps the contract of `Transition`, and the defaults are enough to search."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.algorithms.branch_and_bound.goals.tolerance import Tolerances
from symreach.algorithms.branch_and_bound.reach import reach
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.floats import Simulation
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.reduction import unreduced
from symreach.arithmetic.interval import Interval
from symreach.common.budget import Deadline, OutOfBudgetError, enforced
from symreach.dynamics.protocol import Layout, StepTape, Trace, Transition
from symreach.dynamics.request import Dynamics
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, box_models
from symreach.model.declarations import METHODS
from symreach.model.monitors import monitors_of
from symreach.model.runge_kutta import step_formulas
from symreach.sets.lazy import Query

x, y, z, w = sp.symbols("x y z w")
ROWS = {x: 0.5 * x + 0.4 * sp.sin(2 * y), y: 0.5 * y + 0.3 * x * z, z: sp.Abs(z) / 2 - 0.3 * x + w}
START, SHAKEN = dict.fromkeys(ROWS, (-0.3, 0.4)), {"disturbances": {w: (-0.1, 0.1)}}


class Logistic(Transition):
    """x⁺ = 3 x (1 - x), by intervals alone."""

    layout = Layout(1, 1, (frozenset({0}),), frozenset({0}), is_total=True)

    def enclose(self, step, models, basis, modes=None):
        image, status = 3 * models.bounds * (1 - models.bounds), Status(models.bounds.lo.shape[1])
        outputs = models.first(0).with_ranges(status.settled(image))
        return outputs, StepTape(step, models.bounds, outputs.bounds, status)

    def simulate(self, step, inputs):
        return Trace(step, inputs, 3 * inputs * (1 - inputs))


def a_map():
    problem = posed(sr.System(ROWS, **SHAKEN), START, 2)
    return problem.transition, problem.exogenous.outer


def a_flow():
    system = sr.System.discretize(ROWS | {z: -z + w}, 0.2, method="exact", **SHAKEN)
    problem = posed(system, START, 2, throughout=monitors_of(system._problem.states))
    return problem.transition, problem.exogenous.outer


def a_flow_in_parts():
    system = sr.System.discretize(ROWS | {z: -z + w}, 0.2, method="exact", **SHAKEN)
    problem = posed(system, START, 2, throughout=monitors_of(system._problem.states), parts=3)
    return problem.transition, problem.exogenous.outer


def a_compiled_model():
    model = sr.System(ROWS, **SHAKEN).compile(dict.fromkeys(ROWS, (-1, 1)), cells=4)
    paths = Iteration(model._system.loop, np.arange(3), sr.box(START)._structure).paths(
        Query(Deadline(None))
    )
    dynamics = paths._dynamics(paths.along(np.eye(3)), True, False, None)
    return dynamics.step, dynamics.signals.outer


@pytest.mark.parametrize("width", [0.02, 0.4])
@pytest.mark.parametrize("kind", [a_map, a_flow, a_flow_in_parts, a_compiled_model])
def test_a_step_in_floats_is_within_its_models_and_below_its_backward_bounds(kind, width):
    (step, others), random = kind(), np.random.default_rng(0)
    n = step.layout.states
    corner = random.uniform(-0.4, 0.1, (n, 1))
    low = np.vstack([corner, others.lo[:, None]])
    high = np.vstack([corner + width, others.hi[:, None]])
    factors = random.uniform(-1, 1, (len(low), 400))
    points = (low + high) / 2 + (high - low) / 2 * factors
    trace, basis = step.simulate(0, points), Basis(len(low), 0)
    with np.errstate(all="ignore"):
        models, tape = step.enclose(0, box_models(low, high), basis)
        directions, first = random.normal(size=(step.layout.outputs, 8)), np.zeros(8, dtype=int)
        bound = step.pull_back(tape, directions, first, trace, np.arange(8))
    assert tape.status.is_defined.all()
    linear = models.coefficients[:, 0] + models.coefficients[:, basis.linear, 0] @ factors
    assert (np.abs(trace.outputs - linear) <= models.radius_past(basis.width) + 1e-9).all()
    assert (models.bounds.radius[:n, 0] < np.ptp(trace.outputs[:n], axis=1) + 0.05).all()
    assert (
        directions.T @ trace.outputs <= bound.weights.T @ points + bound.constant[:, None]
    ).all()


def test_a_step_with_no_more_than_it_must_have_is_searched_to_a_tolerance():
    box = Interval(np.array([0.25]), np.array([0.75]))
    problem = ReachProblem(Dynamics(Logistic()), InitialSet.of_box(box, box), 2, ("x",))
    tolerances = Tolerances(0.02, np.array([np.nan]), ("x",), 1)
    found = reach(problem, tolerances, Limits(Deadline(None)))
    # [9/16, 3/4] after one step, over which the map falls.
    low, high = 9 / 16, 3 * 9 / 16 * 7 / 16
    assert found.converged
    assert (
        low - 0.004 < found.bounds.lo[2, 0] <= low and high <= found.bounds.hi[2, 0] < high + 0.004
    )


def test_a_step_that_never_looks_at_the_budget_is_stopped_all_the_same():
    models = box_models(np.array([[0.25]]), np.array([[0.75]]))
    propagation = Propagation(lambda _: Logistic(), models, Basis(1, 0), unreduced)
    simulation = Simulation(lambda _: Logistic(), np.array([[0.5]]))
    with enforced(Deadline(1).later(-2)):
        with pytest.raises(OutOfBudgetError):
            list(propagation.run(range(3), lambda _, own: StageInputs(own)))
        with pytest.raises(OutOfBudgetError):
            list(simulation.run(3, lambda _: np.zeros((0, 1))))


def test_a_signal_with_no_name_gets_its_number():
    assert Dynamics(Logistic()).name_of(1) == "signal 2"


@pytest.mark.parametrize("method", METHODS)
def test_every_entry_takes_the_step_of_a_method(method):
    system, start = sr.System.discretize({x: x}, 0.1, method=method), {x: (1, 2)}
    top = system.simulate([2], 1)[1, 0]
    assert top == pytest.approx(2 * np.exp(0.1), abs=0.011)
    assert system.reach(start, 1).bounds().upper[1, 0] == pytest.approx(top, abs=0.01)
    compiled = system.compile({x: (0, 3)}).reach(start, 1)
    assert compiled.bounds().upper[1, 0] == pytest.approx(top, abs=0.05)
    assert system.verify(start, 1, safe=x < 2.1).status == "violated"
    assert [0.5] not in system.invariant({x: (0.25, 1)}).outer


def test_a_method_with_no_formulas_is_not_taken_to_stand_still():
    problem = sr.System.discretize({x: x}, 0.1)._problem
    with pytest.raises(KeyError, match="midpoint"):
        step_formulas(replace(problem, method="midpoint"))
