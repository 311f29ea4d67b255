"""Each rule of the search that narrows a bound or drops a region, on its own and forced on."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import sympy as sp
from flint import arb
from posing import posed, split, step_schedule
from scipy.optimize import linprog

import symreach as sr
from benchmarks.random_systems import TieError, floats, outside, random_system
from symreach.algorithms.branch_and_bound.advice import SplitAdvice
from symreach.algorithms.branch_and_bound.bounds.backward import Swept, Targets, backward_bounds
from symreach.algorithms.branch_and_bound.bounds.cutoff import Caps, Effort, tighten
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.stepwise import StepwiseSweep
from symreach.algorithms.branch_and_bound.bounds.sweep import Sweep
from symreach.algorithms.branch_and_bound.methods.splitting import Splitting
from symreach.algorithms.falsification import enclosures as validated
from symreach.algorithms.falsification.trajectories import simulate
from symreach.algorithms.merging.grouping import by_clusters, by_grid
from symreach.algorithms.merging.options import Resolution, driving_axes
from symreach.algorithms.merging.sweep import MergedSweep
from symreach.arithmetic.interval import Interval
from symreach.common.budget import Deadline
from symreach.errors import ContradictionError
from symreach.kernel.boxing import reduce_order
from symreach.kernel.caps import Cap, within
from symreach.kernel.cut_boxes import CutBoxes, dual_bound
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.majorants import pull_back
from symreach.kernel.quadratic import model_ranges
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program.operations import Jump
from symreach.sets.unions import PolytopeUnion

pytestmark = pytest.mark.slow

FOREVER = Deadline(None)
balls = np.frompyfunc(lambda x: arb(float(x)), 1, 1)
fractions = np.frompyfunc(Fraction, 1, 1)


@pytest.fixture(autouse=True)
def _infinities_have_a_meaning():
    with np.errstate(all="ignore"):
        yield


def halved(regions, halvings, advice):
    return split(regions, Splitting().parts_for(regions, advice, halvings), advice.jumps)


class Case:
    """A random system, and real trajectories with the choices that make them."""

    def __init__(self, seed, count=120, steps=4, **options):
        self.random, self.given = np.random.default_rng(seed), random_system(seed, **options)
        system = self.given.system()
        self.steps = min(steps, self.given.steps)
        self.problem = problem = posed(system, self.given.states, self.steps)
        choices = np.clip(self.random.uniform(-1.4, 1.4, (problem.choices, count)), -1, 1)
        starts = problem.initial.states(np.zeros(count, dtype=int), choices[: problem.shared])
        signals = [
            problem.signals.values(choices[problem.signal_slice(k)]) for k in range(self.steps)
        ]
        paths = list(map(self.given.path, starts.T, np.transpose(signals, (2, 0, 1))))
        self.choices = choices[:, [path is not None for path in paths]]
        self.paths = np.array(list(filter(None, paths)), dtype=object)
        self.roots = np.zeros(len(self.paths), dtype=int)

    def regions(self, halvings):
        roots = Regions.roots_of(self.problem)
        return halved(roots, np.array([halvings]), SplitAdvice.none(self.problem.basis.factors, 1))

    def members(self, regions):
        """(trajectories, regions)."""
        at = self.choices[..., None]
        return ((regions.low[:, None] <= at) & (at <= regions.high[:, None])).all(axis=0)

    def values(self, objectives):
        """(trajectories, objectives)."""
        steps, side, output = np.unravel_index(
            objectives, (self.steps + 1, 2, self.problem.outputs)
        )
        return self.paths[:, steps, output] * (1 - 2 * side).astype(object)

    def backward(self, regions, guides=None):
        """Every objective after the start in every region, each tight at a random trajectory."""
        sweep = Sweep(self.problem, regions, 2)
        (initial, _), *strides = sweep
        objectives = np.arange(2 * self.problem.outputs * (self.steps + 1))[::-1]
        objectives, owners = (
            x.ravel() for x in np.meshgrid(objectives, np.arange(len(regions)), indexing="ij")
        )
        steps = self.problem.objectives(objectives).steps
        usable = (steps > 0) & (steps <= sweep.horizon[owners])
        objectives, owners = objectives[usable], owners[usable]
        if not usable.any():
            pytest.skip("the first step overflows")
        self.traces = simulate(self.problem, self.roots, self.choices, traced=True).traces
        guides = self.random.integers(len(self.roots), size=len(owners))
        swept = Swept(regions, initial, [tape for _, tape in strides])
        targets = Targets(objectives, owners, guides)
        return (owners, objectives, guides), backward_bounds(
            self.problem, swept, targets, self.traces
        )


@pytest.mark.parametrize("seed", range(80))
def test_a_taylor_model_holds_the_true_value_at_each_value_of_its_factors(seed):
    random, given = np.random.default_rng(seed), random_system(seed)
    low, high = np.array([*(given.states | given.parameters | given.disturbances).values()]).T
    basis, count = Basis(2, 2 * (seed % 3 > 0), diagonals=seed % 4 > 0), 8
    sizes = (high - low)[:, None] * np.array([0.5, 0.5, 0.2, 0.2, 0.05, 1e-3, 1e-7, 1e-13])
    coefficients = random.uniform(-1, 1, (len(low), basis.width + 1, count)) * sizes[:, None]
    coefficients[:, 3:] *= random.choice([0, 0.2], count)
    coefficients[:, 0] = random.uniform(low, high, (count, len(low))).T
    remainder = 0.02 * sizes * random.integers(2, size=count)
    reach = (np.abs(coefficients[:, 1:]).sum(axis=1) + remainder) * 1.001 + 1e-15 * np.abs(low)[
        :, None
    ]
    inputs = TaylorModels(
        coefficients, remainder, Interval(*(coefficients[:, 0] + r for r in (-reach, reach)))
    )
    result, tape = Evaluator(step_schedule(given.system())).on_models(inputs, basis)
    bounds = result.bounds
    assert not tape.status.empty.any() and not tape.status.unbounded[-1]
    for piece in np.flatnonzero(~tape.status.unbounded):
        own, found = balls(coefficients[..., piece]), balls(result.coefficients[..., piece])
        known, rest = own.shape[1], balls(result.remainder[:, piece])
        rest += np.abs(found[:, known:]).sum(axis=1)
        for a, b, c, d in balls(np.clip(random.uniform(-1.5, 1.5, (20, 4)), -1, 1)):
            squares = [2 * a * a - 1, a * b, 2 * b * b - 1] if basis.squared else []
            terms = np.array([arb(1), a, b, *squares, c])
            try:
                true = np.array(given.step(list(own @ terms + balls(remainder[:, piece]) * d)))
            except TieError:
                continue
            assert not any(np.abs(true - found[:, :known] @ terms) > rest)
            assert not outside(true, bounds.lo[:, piece], bounds.hi[:, piece]).any()


@pytest.mark.parametrize("seed", range(100, 180))
def test_a_backward_bound_holds_of_every_trajectory_at_every_step_on_the_way(seed):
    case = Case(seed, count=60, steps=3)
    regions = case.regions(seed % 3)
    (owners, objectives, _), found = case.backward(regions)
    values, members = case.values(objectives), case.members(regions)[:, owners]
    assert not (outside(values, -np.inf, found.bound) & members).any()
    for step, (adjoint, total) in enumerate(zip(found.adjoints, found.totals, strict=True)):
        left = values - case.paths[:, step] @ balls(adjoint)
        assert not (outside(left, -np.inf, total) & members).any()


@pytest.mark.parametrize("seed", range(200, 240))
def test_cutoff_tightening_keeps_every_trajectory_that_breaks_the_bound(seed):
    case = Case(seed, count=100, jumps=seed % 4 == 0)
    whole = case.regions(0)
    (owners, objectives, guides), found = case.backward(whole)
    values = case.values(objectives)
    enough = np.quantile(floats(values), case.random.choice([0.7, 0.97]), axis=0)
    breaking = outside(values, -np.inf, enough)
    caps = Caps(whole[owners], Targets(objectives, owners, guides), enough, found)
    assert case.members(caps.contracted(case.problem))[breaking].all()
    bounds = tighten(
        case.problem,
        caps,
        Effort(2 + seed % 2 * 6, 200, settles=seed % 3 == 0),
        case.traces,
        FOREVER,
    )
    assert not outside(values, -np.inf, bounds).any()


@pytest.mark.parametrize("seed", range(20))
def test_the_cap_of_a_zonotope_holds_what_a_linear_program_finds_in_it(seed):
    random = np.random.default_rng(seed)
    scale = 10.0 ** random.integers(-20, 20, (3, 1))
    unit, adjoint = random.normal(size=(3, 7)), random.normal(size=3)
    along, depth = adjoint @ unit[:, 1:], 10 ** random.uniform(-3, 0.5)
    level = adjoint @ unit[:, 0] + np.abs(along).sum() - depth
    nothing = np.full((3, 1), np.inf)
    forms = TaylorModels((unit * scale)[..., None], np.zeros((3, 1)), Interval(-nothing, nothing))
    capped, empty = within(forms, Cap.of(forms, adjoint[:, None] / scale, 1.0, level + 1))
    cap, beyond = capped.bounds, level + 1.01 * depth
    assert not empty and within(forms, Cap.of(forms, adjoint[:, None] / scale, 0.0, beyond))[1]
    for row, lower, upper in zip(unit, cap.lo / scale, cap.hi / scale, strict=True):
        cut = {"A_ub": [-along], "b_ub": [depth - np.abs(along).sum()], "bounds": (-1, 1)}
        least, greatest = (row[0] + s * linprog(s * row[1:], **cut).fun for s in (1, -1))
        assert lower <= least + 1e-9 and greatest - 1e-9 <= upper
        assert upper - lower < 2 * np.abs(row[1:]).sum() or depth > 0.3


def on_zonotope(formula, coefficients, cap=None):
    """The models and tape of a formula in x and y, which are these rows over the factors."""
    x, y = sp.symbols("x y")
    schedule = step_schedule(sr.System({x: formula(x, y), y: y}))
    everything = np.full((2, 1), np.inf)
    models = TaylorModels(
        coefficients[..., None], np.full((2, 1), 1e-12), Interval(-everything, everything)
    ).narrowed()
    inputs = within(models, cap)[0] if cap else models
    return schedule, *Evaluator(schedule).on_models(inputs, Basis(0, 0, diagonals=True))


@pytest.mark.parametrize("seed", range(20))
def test_a_kink_in_a_cap_meets_what_a_linear_program_finds_and_little_more(seed):
    random = np.random.default_rng(seed)
    coefficients = random.normal(size=(2, 9))
    argument = coefficients[0] - coefficients[1]
    along = argument[1:] + 0.3 * random.normal(size=8)
    level = 0.95 * np.abs(along).sum()
    cap = Cap(along[:, None], np.array([level]))
    *_, tape = on_zonotope(lambda x, y: sp.Max(x - y, 0), coefficients, cap)
    cut = {"A_ub": [-along], "b_ub": [-level], "bounds": (-1, 1)}
    least, greatest = (argument[0] + s * linprog(s * argument[1:], **cut).fun for s in (1, -1))
    found = tape.arguments[0, 0]
    assert found.lo.item() <= least + 1e-9 and greatest - 1e-9 <= found.hi.item()
    assert (found.hi - found.lo).item() < 0.6 * np.abs(argument[1:]).sum()


@pytest.mark.parametrize("seed", range(20))
def test_a_product_of_values_that_move_together_is_bounded_along_its_diagonals(seed):
    random, together = np.random.default_rng(seed), (-1) ** seed
    coefficients = random.normal(size=(2, 5))
    coefficients[1, 1:] = 3 * together * coefficients[0, 1:] + 0.1 * coefficients[1, 1:]
    schedule, result, tape = on_zonotope(lambda x, y: x * y, coefficients)
    factors = np.vstack([np.ones(200), np.clip(random.uniform(-2, 2, (4, 200)), -1, 1)])
    points = fractions(coefficients) @ fractions(factors)
    product, model = points.prod(axis=0), fractions(result.coefficients[0, :, 0])
    rest = np.abs(model[5:]).sum() + Fraction(result.remainder[0, 0])
    assert (np.abs(product - model[:5] @ fractions(factors)) <= rest).all()
    box = np.abs(coefficients[:, 1:]).sum(axis=1).prod()
    assert rest < 0.55 * box
    for sign in (1, -1):
        near = coefficients @ factors[:, :10]
        direction = np.outer([sign, 0.0], np.ones(10))
        rows = schedule.evaluate(near).table[schedule.size :]
        bound = pull_back(tape, direction, np.zeros(10, dtype=int), rows, np.arange(10))
        above = fractions(bound.weights.T) @ points + fractions(bound.constant)[:, None]
        assert (above >= sign * product).all()
        assert sign == together or (np.diag(above - sign * product) < 0.02 * box).all()


@pytest.mark.parametrize("seed", range(20))
def test_order_reduction_loses_no_point_and_keeps_the_fixed_columns(seed):
    random = np.random.default_rng(seed)
    scale = 10.0 ** random.integers(-40, 40, (3, 1, 1))
    coefficients = random.normal(size=(3, 14, 2)) * scale * 10.0 ** random.integers(-9, 1, (14, 1))
    remainder = 1e-3 * random.random((3, 2)) * scale[:, 0]
    reduced = reduce_order(
        TaylorModels(coefficients, remainder, None), 3, seed % 5 + 1
    ).coefficients
    assert (reduced[:, :3] == coefficients[:, :3]).all() and reduced.shape[1] <= 11
    for direction in fractions(np.vstack([np.eye(3), random.normal(size=(8, 3))]) / scale.ravel()):
        before, after = (
            np.abs(np.tensordot(direction, fractions(part[:, 3:]), 1)).sum(axis=0)
            for part in (coefficients, reduced)
        )
        assert (before + np.abs(direction) @ fractions(remainder) <= after).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_peak_of_a_quadratic_is_above_all_of_it(seed):
    random, basis = np.random.default_rng(seed), Basis(4, 3)
    coefficients = random.normal(size=(basis.width, 30))
    coefficients[basis.nonlinear] *= 10 ** random.uniform(-2, 1, 30)
    ranges, best, _ = model_ranges(coefficients, np.zeros(30), basis)
    bound = ranges.hi
    points = np.hstack([np.clip(random.uniform(-1.5, 1.5, (4, 3000)), -1, 1), best])
    pairs = zip(*np.triu_indices(3), strict=True)
    products = [points[i] * points[j] * (1 + (i == j)) - (i == j) for i, j in pairs]
    values = coefficients.T @ np.vstack([np.ones(points.shape[1]), points, products])
    assert (values.max(axis=1) <= bound + 1e-13).all()
    assert np.median(bound - values.max(axis=1)) < 0.3


@pytest.mark.parametrize("seed", range(300, 360))
def test_cuts_at_any_guards_leave_each_trajectory_in_a_region_that_bounds_it(seed):
    case = Case(seed, count=50, steps=3, jumps=True)
    problem, random, regions = case.problem, case.random, case.regions(0)
    jumps = [
        v
        for g in problem.transition.schedule.groups
        if isinstance(g.operation, Jump)
        for v in g.variables
    ]
    for _ in range(5):
        count = len(regions)
        steps = random.integers(case.steps, size=count) if jumps else np.full(count, -1)
        chosen = [steps, random.choice(jumps or [0], count), random.choice([-1, 0, 0, 0], count)]
        scores = random.random((problem.basis.factors, count))
        advice = SplitAdvice(scores, np.array(chosen, dtype=float), np.zeros(count))
        regions = halved(regions, random.choice([1, 1, 2], count), advice)
        sweep = Sweep(problem, regions, 1)
        bounds = [forms.bounds for forms, _ in sweep]
        sound = np.arange(case.steps + 1)[:, None, None] <= sweep.horizon
        lower = np.where(sound, [b.lo for b in bounds], -np.inf)
        upper = np.where(sound, [b.hi for b in bounds], np.inf)
        box = sweep.contracted()
        regions = replace(regions, low=box.lo, high=box.hi, lower=lower, upper=upper)[
            ~sweep.status.empty
        ]
    for path, members in zip(case.paths, case.members(regions), strict=True):
        own = regions[members]
        assert not outside(path[..., None], own.lower, own.upper).any(axis=(0, 1)).all()


def test_cuts_at_a_guard_within_a_branch_keep_what_does_not_take_the_branch():
    x = sp.Symbol("x")
    system = sr.System({x: sp.Piecewise((sp.sign(sp.sin(x) - 0.5), x > 0), (0, True))})
    problem = posed(system, {x: (-1, -0.5)}, 1)
    (sign,) = (
        g.variables[0] for g in problem.transition.schedule.groups if g.operation.name == "sign"
    )
    regions = split(Regions.roots_of(problem), np.ones((1, 1), int), np.array([[0], [sign], [0.0]]))
    sweep = Sweep(problem, regions, 1)
    assert len(list(sweep)) == 2 and sweep.status.empty.tolist() == [False, False]


@pytest.mark.parametrize("seed", range(400, 450))
def test_the_pieces_of_a_merged_sweep_hold_every_trajectory(seed):
    case = Case(seed, most_states=2 + (seed % 3 == 0), steps=3)
    nothing = np.full((case.steps + 1, case.problem.outputs), np.inf)
    regroup = partial(by_grid, (2, 9, 17)[seed % 3]) if seed % 4 < 2 else partial(by_clusters, 8)
    axes = case.problem.continuous[: 1 if seed % 5 == 0 else None]  # the rest have ranges
    resolution = Resolution(axes, regroup, 1 + seed % 2, 24)
    flowpipe = MergedSweep(case.problem, Interval(-nothing, nothing), resolution).run(FOREVER)
    assert not outside(case.paths, flowpipe.bounds.lo, flowpipe.bounds.hi).any()
    for step in range(len(flowpipe.pieces)):
        shapes = flowpipe.polytopes(step, case.problem.dim)
        union = PolytopeUnion(shapes.points, shapes.counts, shapes.margins.max(axis=0))
        assert sr.HybridZonotope._of(union, None).contains(floats(case.paths[:30, step])).all()


@pytest.mark.parametrize("seed", range(600, 660))
def test_a_stepwise_sweep_holds_every_trajectory(seed):
    case = Case(seed, steps=5)
    problem = case.problem
    known = Regions.roots_of(problem).hull
    found = StepwiseSweep(problem, problem.transition, known, 3).run(4)
    assert not outside(case.paths, found.lo, found.hi).any()


def test_a_stepwise_sweep_reports_known_bounds_that_it_contradicts():
    x, w = sp.symbols("x w")
    problem = posed(sr.System({x: sp.Min(x, 1) + w}, disturbances={w: (0, 1)}), {x: (0, 2)}, 2)
    wrong = Interval(np.array([[0.0], [5], [0]]), np.array([[2.0], [6], [9]]))
    with pytest.raises(ContradictionError, match="cross"):
        StepwiseSweep(problem, problem.transition, wrong, 1).run(4)


def test_optimised_slopes_narrow_a_chain_of_saturations():
    v, g, w = sp.symbols("v:9"), sp.symbols("g:9"), sp.Symbol("w")
    rows = {v[0]: 0.99 * v[0] + 0.1 * w}
    for i in range(1, 9):
        rows[g[i]] = g[i] + 0.1 * (v[i - 1] - v[i])
        rows[v[i]] = 0.998 * v[i] + 0.1 * sr.saturate(0.8 * g[i] + 1.4 * (v[i - 1] - v[i]), -2, 2)
    problem = posed(
        sr.System(rows, disturbances={w: (-1, 1)}), dict.fromkeys(rows, (-0.5, 0.5)), 90
    )
    roots = Regions.roots_of(problem)
    found = StepwiseSweep(problem, problem.transition, roots.hull, 4).run(12)
    *_, (plain, _) = Sweep(problem, roots, 12)
    assert found.hi[-1, -2] < 0.5 * plain.bounds.hi[-2, 0]
    held = np.sign(np.random.default_rng(0).normal(size=(problem.choices // 10 + 1, 500)))
    paths = simulate(
        problem, np.zeros(500, int), np.repeat(held, 10, axis=0)[: problem.choices]
    ).paths
    assert (found.lo[..., None] <= paths).all() and (paths <= found.hi[..., None]).all()


def test_states_that_only_follow_are_left_out_of_the_plane():
    a, b, c, d = sp.symbols("a b c d")
    rows = {c: c / 2 + a * b, a: a * b, d: d + c, b: sp.sin(a) - b}
    for last, axes in ((rows[b], [1, 3]), (rows[b] + d, [0, 1, 2, 3])):
        system = sr.System(rows | {b: last})
        problem = posed(system, dict.fromkeys(rows, (0, 1)), 1)
        assert driving_axes(problem, 2) == axes


@pytest.mark.parametrize("sharp", [0, np.inf])
@pytest.mark.parametrize("seed", range(500, 520))
def test_an_enclosed_trajectory_holds_the_real_one_closely(seed, sharp, monkeypatch):
    monkeypatch.setattr(validated, "SHARP", sharp)
    case = Case(seed, count=30, steps=12)
    found = validated.enclose(case.problem, case.roots, case.choices, FOREVER)
    paths = case.paths.transpose(1, 2, 0)
    assert not outside(paths, found.lo, found.hi).any()
    assert np.median((found.hi - found.lo) / np.abs(floats(paths)).max(axis=(0, 2))[:, None]) < 1e-7


@pytest.mark.parametrize("seed", range(15))
def test_a_bound_over_a_cut_box_is_that_of_a_linear_program_and_holds_for_any_multipliers(seed):
    random = np.random.default_rng(seed)
    normals, offsets = random.normal(size=(6, 5, 1 + seed % 5)), random.uniform(-0.6, 1.5, (6, 5))
    directions, scale = random.normal(size=(6, normals.shape[2])), 10.0 ** random.integers(-30, 30)
    found = CutBoxes(normals * scale, offsets * scale).support(directions, np.arange(6))[0]
    guessed = dual_bound(directions, normals, offsets, random.normal(size=offsets.shape))
    for i, c in enumerate(directions):
        best = linprog(-c, normals[i], offsets[i], bounds=(-1, 1))
        if best.status == 0:
            assert -best.fun - 1e-12 <= min(found[i], guessed[i]) <= -best.fun + 1e-7
        else:
            assert found[i] < -np.abs(c).sum()
