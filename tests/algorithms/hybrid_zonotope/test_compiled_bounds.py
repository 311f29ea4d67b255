"""A compiled model's bounds, forward and backward, against a MILP on the same matrices."""

import warnings

import numpy as np
import pytest
import sympy as sp
from examples import p, paper_model, u, w, x, x1, x2, y, z
from oracles import milp_support

import symreach as sr
from benchmarks import compiled, problems
from symreach.algorithms.hybrid_zonotope.successors import tubes
from symreach.algorithms.hybrid_zonotope.successors.planar import Planar
from symreach.algorithms.hybrid_zonotope.successors.precursors import Precursor
from symreach.dynamics.compiled.step import CompiledStep
from symreach.sets.arguments import query_of

pytestmark = pytest.mark.slow

SMOOTH = {x: 0.5 * x + 0.4 * sp.sin(2 * y), y: 0.5 * y + 0.4 * sp.cos(2 * z), z: 0.5 * z - 0.3 * x}
DOMAIN, START = dict.fromkeys(SMOOTH, (-2, 2)), dict.fromkeys(SMOOTH, (-0.7, 0.9))
AXES = np.vstack([np.eye(3), -np.eye(3)])
CASES = {
    "smooth": (SMOOTH, START, {}),
    "narrow": (SMOOTH, dict.fromkeys(SMOOTH, (0.3, 0.31)), {}),
    "cut": (SMOOTH, [START, x + y + z <= 0], {}),
    "relay": (SMOOTH | {x: 0.9 * x - sp.Piecewise((0.3, x + y > 0), (-0.3, True))}, START, {}),
    "fenced": (SMOOTH | {x: 2.5 * x + 0.2 * y}, START, {}),
    "disturbed": (SMOOTH | {z: SMOOTH[z] + w}, START, {"disturbances": {w: (-0.1, 0.2)}}),
    "uncertain": (SMOOTH | {z: SMOOTH[z] + p}, START, {"parameters": {p: (-0.1, 0.2)}}),
    "product": (SMOOTH | {x: 0.5 * x + 0.2 * y * z}, START, {}),
    "two pieces": (SMOOTH, START | {z: {-0.5, 0.6}}, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_search_brackets_the_exact_bounds_within_one_percent(name):
    rows, start, options = CASES[name]
    tube = sr.System(rows, **options).compile(DOMAIN, cells=4).reach(start, 3, check=False)
    last = getattr(tube._sets[3], "base", tube._sets[3])
    query = query_of(None)
    found = last.iteration.paths(query).supports(np.arange(1, 4), np.eye(3, last.dim), query)
    exact = np.array([milp_support(tube[3], axis) for axis in AXES])
    allowed = 0.01 * np.tile(exact[:3] + exact[3:], 2)
    assert found.met.all() and (found.inner[2].ravel() <= exact + 1e-5).all()
    lower, upper = tube.bounds()
    for outer in (found.outer[2].ravel(), np.r_[upper[3], -lower[3]]):
        assert (exact - 1e-5 <= outer).all() and (outer <= exact + allowed + 1e-5).all()


def test_a_loaded_cart_pole_is_bounded_for_twenty_steps(tmp_path):
    problem = problems.cart_pole()
    domain = dict(zip(problem.dynamics, compiled.DOMAIN, strict=True))
    problem.system().compile(domain, tol=1e-3).save(tmp_path / "model.npz")
    lower, upper = sr.load(tmp_path / "model.npz").reach(problem.initial, 20).bounds()
    starts = np.array(np.meshgrid(*problem.initial.values())).reshape(4, -1).T
    paths = problem.system().simulate(starts, 20)
    assert ((lower[:, None] <= paths) & (paths <= upper[:, None])).all()
    assert (upper - lower <= 1.06 * np.ptp(paths, axis=1)).all()


def test_the_checks_in_three_dimensions_name_the_first_step_that_fails():
    rows, start = {x: 1.5 * x, y: 0.5 * y + 0.1 * sp.sin(x), z: 0.5 * z + 0.1 * u}, START
    law = {"control": {u: x}}
    model = sr.System(rows, inputs={u: (-3, 3)}, **law).compile(DOMAIN)
    assert len(model.reach(start, 2)) == 3
    with pytest.raises(sr.DomainError, match=r"step 2 leaves the domain of x.*2\.025"):
        model.reach(start, 5)
    model = sr.System(rows, inputs={u: (-1.5, 1.5)}, **law).compile(dict.fromkeys(rows, (-9, 9)))
    assert len(model.reach(start, 2)) == 3
    for steps in (3, 5):
        with pytest.raises(sr.DomainError, match="step 2, the control law leaves the range of u"):
            model.reach(start, steps)
    with pytest.raises(sr.DomainError, match="control law leaves the range of u"):
        model.successor(model.reach(start, 2)[2])


@pytest.mark.parametrize("target", [{x: (0.1, 0.4), y: (-0.2, 0.3)}, {x: 0.2, y: 0.1}, x + y >= 1])
def test_backward_sets_in_the_plane_are_exact(target, tmp_path):
    rows = {x: 1.2 * x + 0.4 * sp.sin(2 * y) + 0.1 * u, y: 1.3 * y - 0.3 * abs(x) + 0.2 * u}
    model = sr.System(rows, inputs={u: (-1, 0.5)}).compile(dict.fromkeys(rows, (-2, 2)), cells=4)
    model.backward(target, 3).save(tmp_path / "tube.npz")
    for last in (model.backward(target, 3)[3], sr.load(tmp_path / "tube.npz")[3]):
        assert isinstance(last._structure, Precursor)
        for direction in np.random.default_rng(0).normal(size=(2, 2)):
            assert last.support(direction) == pytest.approx(milp_support(last, direction), abs=1e-5)


def test_merged_backward_pieces_give_the_bounds_of_all_pieces():
    last = paper_model().backward({x1: (-0.1, 0.1), x2: (-0.1, 0.1)}, 8)[8]
    bounds = np.array(last.bounds())
    points = np.vstack([piece.vertices for piece in last._structure.pieces(10**5, query_of(None))])
    assert bounds == pytest.approx(np.array([points.min(axis=0), points.max(axis=0)]), abs=1e-7)


def test_a_target_that_nothing_reaches_has_empty_backward_sets():
    tube = sr.System({x: x / 2, y: y / 2}).compile({x: (-1, 1), y: (-1, 1)}).backward({x: 0.4}, 3)
    assert [states.is_empty() for states in tube] == [False, False, True, True]


def test_a_zonotope_that_overflows_rules_out_no_path():
    model = sr.System({x: 1e30 * x, y: sp.sin(y), z: z}).compile(DOMAIN, cells=2)
    iteration = model.reach(START, 14, check=False)._sets[14].iteration
    paths = iteration.paths(query_of(None))
    assert (paths.supports(np.array([14]), np.eye(3), query_of(0)).outer >= 0).all()


@pytest.mark.parametrize("growth", [0.2, -2.5])
def test_backward_bounds_in_three_dimensions_are_within_one_percent(growth):
    rows = {x: 0.8 * x + 0.2 * sp.sin(y), y: y + 0.2 * sp.cos(2 * z), z: 0.4 * z + growth * x}
    last = sr.System(rows).compile(DOMAIN, cells=4).backward(START, 3)[3]
    found = last._structure._search(AXES, query_of(None))
    exact = np.array([milp_support(last, axis) for axis in AXES])
    allowed = 0.01 * np.tile(exact[:3] + exact[3:], 2)
    assert found.met.all() and (found.inner <= exact + 1e-5).all()
    lower, upper = last.bounds()
    for outer in (found.outer, np.r_[upper, -lower]):
        assert (exact - 1e-5 <= outer).all() and (outer <= exact + allowed + 1e-5).all()


@pytest.mark.parametrize("name", ["smooth", "disturbed", "uncertain", "fenced"])
def test_late_steps_hold_the_exact_bounds_and_warn_unless_within_one_percent(name, monkeypatch):
    monkeypatch.setattr(tubes, "EARLY_STEPS", 1)
    rows, start, options = CASES[name]
    tube = sr.System(rows, **options).compile(DOMAIN, cells=4).reach(start, 3, check=False)
    exact = np.array([milp_support(tube[3], axis) for axis in AXES])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lower, upper = tube.bounds()
    excess = (np.r_[upper[3], -lower[3]] - exact) / np.tile(exact[:3] + exact[3:], 2)
    assert (excess >= -1e-5).all()
    assert "tube[k].bounds()" in str(caught[0].message) if caught else (excess <= 0.01001).all()


def test_late_steps_in_the_plane_are_within_one_percent(monkeypatch):
    rows = {x: x + 0.3 * y, y: 0.8 * y - 0.3 * sp.sin(2 * x)}
    model = sr.System(rows).compile(dict.fromkeys(rows, (-2, 2)), cells=24)
    start = dict.fromkeys(rows, (-0.7, 0.9))
    exact = model.reach(start, 12).bounds()
    monkeypatch.setattr(tubes, "EARLY_STEPS", 1)
    late = model.reach(start, 12).bounds()
    excess = np.array([exact.lower - late.lower, late.upper - exact.upper]) / np.ptp(exact, axis=0)
    assert excess.min() >= -1e-7 and 1e-6 < excess.max() <= 0.01


def test_a_planar_tube_past_its_finest_cover_is_solved_exactly(monkeypatch):
    rows = {x: 0.3 * x + y, y: sp.cos(2 * x) - 0.3 * y}
    model = sr.System(rows).compile(dict.fromkeys(rows, (-3, 3)), cells=8)
    start = dict.fromkeys(rows, (-0.7, 0.9))
    exact = np.array(model.reach(start, 4).bounds())
    monkeypatch.setattr(tubes, "LATE_BUDGETS", [])
    monkeypatch.setattr(Planar, "budgets", [1])
    assert np.array(model.reach(start, 4).bounds()) == pytest.approx(exact, abs=1e-4)


def test_a_planar_tube_takes_no_more_work_than_its_steps_one_by_one(monkeypatch):
    rows = {x: x + 0.1 * y, y: 0.94 * y - 0.3 * sp.sin(x)}
    model, advance, pieces = sr.System(rows).compile({x: (-3, 3), y: (-4, 4)}), Planar.advance, []

    def counted(self, front, budget, thin, deadline):
        pieces[-1] += min(len(front), budget)
        return advance(self, front, budget, thin, deadline)

    monkeypatch.setattr(Planar, "advance", counted)
    for parts in (list, lambda tube: [tube]):
        pieces.append(0)
        for part in parts(model.reach({x: (0.5, 1.5), y: (-0.5, 0.5)}, 80)):
            part.bounds(time_limit=None)
    assert 0 < pieces[1] <= pieces[0]


def test_two_states_with_nested_leaves_are_searched_once_their_pieces_are_many(monkeypatch):
    monkeypatch.setattr(tubes, "FEW_FOR_A_SET", 2)
    rows = {x: x / 2 + sp.sin(y + sp.cos(2 * x)) / 2, y: y / 2 - sp.sin(2 * x) / 3}
    model = sr.System(rows).compile(dict.fromkeys(rows, (-2, 2)), cells=16, products="squares")
    tube = model.reach(dict.fromkeys(rows, (0.2, 0.6)), 3)
    exact = np.array([milp_support(tube[3], axis) for axis in np.vstack([np.eye(2), -np.eye(2)])])
    lower, upper = tube.bounds()
    excess = (np.r_[upper[3], -lower[3]] - exact) / np.tile(exact[:2] + exact[2:], 2)
    assert excess.min() >= -1e-5 and 1e-4 < excess.max() <= 0.01


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
def test_the_work_for_a_tube_grows_linearly_with_its_steps(monkeypatch):
    monkeypatch.setattr(tubes, "EARLY_STEPS", 4)
    rows = {x: 0.95 * x + 0.2 * sp.sin(y), y: 0.9 * y - 0.2 * sp.sin(x) + 0.1 * z, z: 0.9 * z}
    model, simulate, counts = sr.System(rows).compile(DOMAIN, tol=0.001), CompiledStep.simulate, []

    def counted(self, step, inputs):
        counts[-1] += inputs.shape[1]
        return simulate(self, step, inputs)

    monkeypatch.setattr(CompiledStep, "simulate", counted)
    for steps in (200, 600):
        counts.append(0)
        model.reach(dict.fromkeys(rows, (0.2, 0.6)), steps, check=False).bounds()
    assert 2 * counts[0] < counts[1] < 4 * counts[0]


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize("readings", [0, 5, 40, 400])
def test_a_long_tube_in_the_plane_has_sound_bounds_whenever_the_time_is_up(readings, clock):
    model = sr.System({x: x / 2, y: sp.sin(x)}).compile({x: (-1, 1), y: (-1, 1)})
    tube = model.reach({x: set(np.linspace(0, 1, 20).tolist()), y: 0}, 130, check=False)
    last = clock.readings + 1 + readings
    clock.on_reading = lambda: setattr(clock, "now", 2.0 * (clock.readings > last))
    upper = tube.bounds(time_limit=1).upper[:, 0]
    assert upper == pytest.approx(0.5 ** np.arange(131), abs=1e-9)
    assert (upper >= 0.5 ** np.arange(131)).all()
