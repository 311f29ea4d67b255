"""Invariant sets, basins and their inputs, against closed forms and simulations in NumPy."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp

import symreach as sr
from symreach.algorithms.invariance.cells import intermediates
from symreach.algorithms.invariance.cells.trajectories import CellPropagation

x, y, u, w, p, m, t, o = sp.symbols("x y u w p m t o")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")]
LIMITS = {"rtol": 0.1, "memory_limit": 3e7}
PLANE, CENTRE = {x: (-3, 3), y: (-6, 6)}, {x: (-0.3, 0.3), y: (-0.6, 0.6)}
NOTCHES = {-0.5, -0.25, 0, 0.25, 0.5}


@pytest.fixture(autouse=True)
def _small_tables(monkeypatch):
    monkeypatch.setattr("symreach.algorithms.invariance.policy.TABLE_CELLS", 300)


def drawn(box, count=3000):
    """As rows. A set stands for its values."""
    random = np.random.default_rng(0)
    return np.column_stack(
        [
            random.choice(sorted(side), count)
            if isinstance(side, set)
            else random.uniform(*side, count)
            for side in box.values()
        ]
    )


def within(box, states):
    ends = np.array([(min(side), max(side)) for side in box.values()])
    return ((ends[:, 0] <= states) & (states <= ends[:, 1])).all(axis=1)


def good(step, states, domain, target=None, steps=300):
    """Whether each stays in the domain: to the end, or until it is in the target."""
    going, arrived = np.ones(len(states), dtype=bool), np.zeros(len(states), dtype=bool)
    for _ in range(steps + 1):
        going &= within(domain, states)
        arrived |= going & (target is not None and within(target, states))
        states = np.where(going[:, None], np.column_stack(step(*states.T)), states)
    return going if target is None else arrived


def check(found, states, truth, undecided=0.2):
    inner, outer = found.inner.contains(states), found.outer.contains(states)
    assert 0.02 < truth.mean() < 0.98
    assert not states[inner & ~truth].tolist()
    assert not states[truth & ~outer].tolist()
    assert (outer & ~inner).sum() <= undecided * outer.sum()
    assert (outer & ~inner).sum() / outer.sum() == pytest.approx(found.gap, abs=0.05)


def pendulum(gravity=1, push=0, **given):
    law = {u: sr.saturate(-17.6 * x - 5.61 * y, -5, 5)}
    rows = {x: x + 0.1 * y, y: gravity * sp.sin(x) + y + 0.1 * u + push}
    return sr.System(rows, control=law, **given)


def swing(a, b, gravity=1, push=0):
    return a + 0.1 * b, gravity * np.sin(a) + b + 0.1 * np.clip(-17.6 * a - 5.61 * b, -5, 5) + push


def test_a_pendulum_stays_where_simulation_says():
    states = drawn(PLANE)
    check(pendulum().invariant(PLANE, **LIMITS), states, good(swing, states, PLANE))


@pytest.mark.parametrize("steps", [0, 7, math.inf])
def test_a_pendulum_arrives_where_and_when_simulation_says(steps):
    states, target = drawn(PLANE), {x: (-0.7, 0.7), y: (-1, 1)}
    found = pendulum().basin(target, PLANE, steps=steps, **LIMITS)
    check(found, states, good(swing, states, PLANE, target, min(steps, 300)))


def test_no_disturbance_drives_a_pendulum_out_of_the_inner_set():
    found = pendulum(push=w, disturbances={w: (-0.1, 0.1)}).invariant(PLANE, **LIMITS)
    states, random = drawn(PLANE), np.random.default_rng(1)
    pushes = (
        lambda a, b: 0.1,
        lambda a, b: -0.1,
        lambda a, b: 0.1 * np.sign(b),
        lambda a, b: random.choice([-0.1, 0.1], len(a)),
    )
    runs = [good(lambda a, b, f=f: swing(a, b, push=f(a, b)), states, PLANE) for f in pushes]
    check(found, states, np.all(runs, axis=0))


def test_a_parameter_keeps_its_value():
    """Each value undoes itself in the second step; a disturbance would not."""
    rows, domain = {x: 0.5 * x * x + (1 - 2 * m) * p, m: 1 - m}, {x: (-2, 2), m: {0, 1}}
    found = sr.System(rows, parameters={p: (-0.6, 0.6)}).invariant(domain, **LIMITS)
    states = drawn(domain)
    runs = [
        good(lambda a, k, c=c: (0.5 * a * a + (1 - 2 * k) * c, 1 - k), states, domain)
        for c in np.linspace(-0.6, 0.6, 9)
    ]
    check(found, states, np.all(runs, axis=0))
    shaken = sr.System(rows, disturbances={p: (-0.6, 0.6)}).invariant(domain, **LIMITS)
    assert not shaken.outer.contains(states).any()


@pytest.mark.parametrize("target", [None, {x: (1.9, 2.1), m: {0, 1}}])
def test_a_relay_keeps_its_modes_apart(target):
    relay = sp.Piecewise((1, x < 1), (0, x > 2), (m, True))
    system = sr.System({x: x + 0.5 * m - 0.2 * sp.sqrt(x), m: relay})
    domain = {x: (0.3, 2.7), m: {0, 1}}
    states = drawn(domain)

    def step(a, k):
        return a + 0.5 * k - 0.2 * np.sqrt(a), np.where(a < 1, 1, np.where(a > 2, 0, k))

    if target:
        found = system.basin(target, domain, steps=9, **LIMITS)
    else:
        found = system.invariant(domain, **LIMITS)
    check(found, states, good(step, states, domain, target, 9 if target else 300))
    assert [1.5, 0.5] not in found.outer


def test_states_that_are_all_listed_are_decided_one_by_one():
    system, values = sr.System({x: sp.Mod(x * x, 11)}), np.arange(11.0)[:, None]
    found = system.basin({x: 4}, {x: set(range(11))}, **LIMITS)
    expected = [4 in {pow(k, 2**n, 11) for n in range(11)} for k in range(11)]
    assert (
        found.inner.contains(values).tolist() == found.outer.contains(values).tolist() == expected
    )


def cubic(**signals):
    """Monotone, so that its worst signals are the ends of their ranges."""
    return sr.System({x: x + x**3 + u + w}, **signals)


@pytest.mark.parametrize("kind", ["disturbances", "parameters"])
@pytest.mark.parametrize("inputs", [(-0.5, 0.5), NOTCHES], ids=["range", "listed"])
@pytest.mark.parametrize("others", [(-0.2, 0.2), {-0.2, 0.2}], ids=["range", "listed"])
def test_the_controller_chooses_the_inputs_and_nothing_else(kind, inputs, others):
    domain, system = {x: (-1, 1)}, cubic(inputs={u: inputs}, **{kind: {w: others}})
    found, states = system.invariant(domain, **LIMITS), drawn(domain)
    check(found, states, np.abs(states[:, 0]) ** 3 <= 0.3)
    for (a,) in states[found.inner.contains(states)][:5]:
        for (chosen,) in extremes(found, [a]):
            assert chosen in inputs if isinstance(inputs, set) else abs(chosen) <= 0.5
            assert found.inner.contains([[a + a**3 + chosen + d] for d in others]).all()


def extremes(found, state):
    """The allowed inputs that are nearest to some careless ones."""
    allowed = found.inputs(state)
    return [allowed.nearest([wanted]) for wanted in (-9, 0.1, 9)]


@pytest.mark.parametrize("steps", [1, 3, math.inf])
def test_allowed_inputs_arrive_in_time_whatever_the_disturbance(steps):
    system, domain = cubic(inputs={u: (-0.5, 0.5)}, disturbances={w: (-0.05, 0.05)}), {x: (-1, 1)}
    found = system.basin({x: (-0.2, 0.2)}, domain, steps=steps, **LIMITS)
    edge, states = 0.2, drawn(domain)
    for _ in range(min(steps, 60)):
        edge = np.roots([1, 0, 1, -0.45 - edge]).real.max()
    check(found, states, np.abs(states[:, 0]) <= edge)
    inner, random = np.sort(states[found.inner.contains(states), 0]), np.random.default_rng(2)
    for a in [*inner[:2], *inner[-2:], *inner[::700]]:
        for _ in range(min(steps, 40)):
            if abs(a) > 0.2:
                a += a**3 + found.inputs([a]).nearest([9 * a])[0] + random.choice([-0.05, 0.05])
        assert abs(a) <= 0.2


@pytest.mark.parametrize("widest", [0.0006, 0])
def test_a_cell_whose_way_is_not_found_again_is_split_or_withdrawn(widest, monkeypatch):
    def forgetful(search, cells, *given, real=intermediates.intermediates_of):
        low, high = search.tree.lower[cells, 0], search.tree.upper[cells, 0]
        lost = (low <= 0.6) & (high >= 0.6) & (high - low > widest)
        found = real(search, cells[~lost], *given)
        return found._replace(failed=np.r_[found.failed, cells[lost]])

    monkeypatch.setattr(intermediates, "intermediates_of", forgetful)
    system = cubic(inputs={u: (-0.5, 0.5)}, parameters={w: 0})
    found = system.basin({x: (-0.4, 0.4)}, {x: (-1, 1)}, steps=1, **LIMITS)
    assert ([0.6] in found.inner) == (widest > 0) == (not found.inputs([0.6]).is_empty())
    assert found.inner.contains([[0.599], [0.601]]).all()


def test_a_controllable_set_has_what_any_sequence_of_inputs_brings_in():
    system = sr.System({x: x + y / 2, y: y + sp.sin(x) / 4 + u}, inputs={u: {-1, 1}})
    domain, target = {x: (-3, 3), y: (-3, 3)}, {x: (-0.4, 0.4), y: (-0.6, 0.6)}
    states = drawn(domain)

    def run(pushes):
        def step(a, b):
            return a + b / 2, b + np.sin(a) / 4 + next(pushes)

        return good(step, states, domain, target, 3)

    runs = [run(iter(pushes)) for pushes in itertools.product([-1, 1], repeat=4)]
    check(system.basin(target, domain, steps=3, **LIMITS), states, np.any(runs, axis=0))


def test_inputs_are_not_borrowed_from_across_a_jump():
    system = sr.System({x: sp.Piecewise((u + 0.9, x <= 0), (u - 0.9, True))}, inputs={u: (-2, 2)})
    found = system.invariant({x: (-1, 1)}, **LIMITS)
    for a, shift in ((1e-13, -0.9), (-1e-13, 0.9), (0, 0.9)):
        assert all(abs(chosen + shift) <= 1 + 1e-9 for (chosen,) in extremes(found, [a]))


@pytest.mark.parametrize(
    ("safe", "low", "high"),
    [(u * u <= 0.07, -(0.15 ** (1 / 3)), 0.15 ** (1 / 3)), (o + w <= 0.7, -(0.4 ** (1 / 3)), 0.3)],
    ids=["input", "output and disturbance"],
)
def test_safe_may_read_signals_and_outputs(safe, low, high):
    system = cubic(inputs={u: NOTCHES}, disturbances={w: (-0.1, 0.1)}, outputs={o: 2 * x})
    found, states = system.invariant({x: (-1, 1)}, safe=safe, **LIMITS), drawn({x: (-1, 1)})
    check(found, states, (low <= states[:, 0]) & (states[:, 0] <= high))


def test_a_double_integrator_brakes_along_its_curve_and_a_filter_keeps_it_there():
    system = sr.System({x: x + y / 4 + u / 32, y: y + u / 4}, inputs={u: (-1, 1)})
    domain = {x: (-1, 1), y: (-2, 2)}
    found = system.invariant(domain, safe=x**2 + y**2 <= 9, **LIMITS)
    assert found.halfspaces is None  # the curved condition is never active, but forces cells
    states, times = drawn(domain), np.arange(12)[:, None] / 4
    ahead = np.sign(states[:, 1]) * states[:, 0] + np.abs(states[:, 1]) * times - times**2 / 2
    check(found, states, (ahead <= 1).all(axis=0))
    random = np.random.default_rng(3)
    for state in states[found.inner.contains(states)][:6]:
        wanted = random.choice([-1, 1])
        for _ in range(25):
            (chosen,) = found.inputs(state).nearest([wanted])
            state = state + np.array([state[1] / 4 + chosen / 32, chosen / 4])
            assert abs(chosen) <= 1
            assert state in found.inner
    assert found.inputs([0, 0]).contains([[-1], [0], [1]]).all()
    assert found.inputs([1, 2]).is_empty()


def test_conditions_and_sets_as_domain_and_target():
    system, box = sr.System({x: x * x - y * y, y: 2 * x * y}), {x: (-1.5, 1.5), y: (-1.5, 1.5)}
    states = drawn(box)
    radii = np.hypot(*states.T)
    check(system.invariant(x**2 + y**2 <= 2, **LIMITS), states, radii <= 1)
    ring = [box, (x**2 + y**2 <= 0.25) | (x**2 + y**2 >= 0.49)]
    found = system.basin(x**2 + y**2 <= 0.04, ring, steps=3, **LIMITS)
    powers = radii ** (2 ** np.arange(4)[:, None])
    check(found, states, (powers[3] <= 0.2) & ~((powers > 0.5) & (powers < 0.7)).any(axis=0))
    diamond = sr.region(abs(x) + abs(y) <= 1, box)
    found = system.basin(diamond, box, steps=0, **LIMITS)
    check(found, states, np.abs(states).sum(axis=1) <= 1)


def test_an_open_end_is_not_part_of_a_range():
    system, ends = sr.System({x: sp.Max(x - 0.5, 0)}), sp.Interval.open
    assert [0.3] in system.invariant({x: sp.Interval(0, 1)}, **LIMITS).inner
    assert [0.3] not in system.invariant({x: ends(0, 1)}, **LIMITS).inner
    assert [0.3] not in system.basin({"x": ends(-1, 0)}, {x: (-1, 1)}, memory_limit=1e6).inner


def test_irrational_ends_and_a_flat_domain():
    system = sr.System({x: sp.sin(x) + y, y: y})
    found = system.invariant({x: (-sp.pi, sp.pi), y: 0.5}, **LIMITS)
    assert found.inner.contains([[-3.14159, 0.5], [3.14159, 0.5]]).all()
    assert not found.outer.contains([[3.1416, 0.5], [0, 0.51]]).any()


def test_the_model_need_not_be_defined_where_it_is_unsafe_or_has_arrived():
    domain, system = {x: (-3, 3)}, sr.System({x: sp.log(x)})
    found, states = system.basin(x <= 0.1, domain, steps=1, **LIMITS), drawn(domain)
    check(found, states, states[:, 0] <= math.exp(0.1))
    root = sr.System({x: sp.sqrt(x)})
    check(root.invariant(domain, safe=x >= 0.1, **LIMITS), states, states[:, 0] >= 0.1)
    with pytest.raises(sr.DomainError, match="sqrt"):
        root.invariant(domain, **LIMITS)


def test_an_empty_answer_says_so():
    system, domain = sr.System({x: x * x + 1}), {x: (-2, 2)}
    for found in (system.invariant(domain), system.basin(x >= 5, domain)):
        assert found.converged
        assert found.outer.is_empty()
        assert "empty" in str(found)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [({"time_limit": t}, "time") for t in (0, 0.1, 0.4, 1)] + [({"memory_limit": 1e6}, "memory")],
)
def test_both_sets_are_sound_at_a_limit(limit, cause, clock):
    clock.tick, states = 0.001 * (cause == "time"), drawn(PLANE)
    with pytest.warns(sr.LooseResultWarning, match=f"Raise {cause}_limit"):
        found = pendulum().basin(CENTRE, PLANE, rtol=1e-4, **limit)
    assert not found.converged
    check(found, states, good(swing, states, PLANE, CENTRE), undecided=1)


class Copying(ThreadPoolExecutor):
    """Gives each task its own copy of everything, as another process would have."""

    tasks = 0

    def submit(self, *given):
        self.tasks += 1
        return super().submit(*pickle.loads(pickle.dumps(given)))


def test_an_executor_gives_the_same_sets():
    states, system = drawn(PLANE, 50_000), pendulum(push=w, disturbances={w: (-0.02, 0.02)})
    with Copying(1) as executor:
        here, there = (system.basin(CENTRE, PLANE, executor=e, **LIMITS) for e in (None, executor))
    assert executor.tasks
    assert here.gap == there.gap
    assert (here.inner.contains(states) == there.inner.contains(states)).all()
    assert (here.outer.contains(states) == there.outer.contains(states)).all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.invariant(x >= 0), "unbounded.*x from above"),
        (lambda s: s.invariant({x: (0, math.inf)}), "unbounded"),
        (lambda s: s.invariant({y: (0, 1)}), "takes only x"),
        (lambda s: s.invariant([x >= 1, x <= 0]), "empty"),
        (lambda s: s.invariant({x: (0, 1)}, safe=x <= t), "a condition reads t"),
        (lambda s: s.invariant({x: (0, 1)}, safe=y <= 1), "y in safe"),
        (lambda s: s.invariant({x: (0, 1)}, rtol=0), "rtol"),
        (lambda s: s.basin(u >= 0, {x: (0, 1)}), "target reads u"),
        (lambda s: s.basin(x <= 0, {x: (0, 1)}, steps=-1), "steps"),
        (lambda s: sr.System({x: x * t}, time=t).invariant({x: (0, 1)}), "the model reads t"),
    ],
)
def test_a_bad_question_names_its_cause(ask, message):
    with pytest.raises(sr.ModelError, match=message):
        ask(sr.System({x: x * x + u}, inputs={u: (0, 1)}, time=t))


def test_a_part_of_a_cell_that_takes_over_its_result_wins_only_if_it_keeps_the_limits(monkeypatch):
    """A slow spiral: near the edge of its basin, a state leaves the domain only after a turn."""
    taken, take_over = [], CellPropagation._take_over

    def counted(self, known, branches):
        before = branches.alive.sum()
        take_over(self, known, branches)
        taken.append(before - branches.alive.sum())

    monkeypatch.setattr(CellPropagation, "_take_over", counted)
    rows = {x: x + y / 5, y: 0.93 * y - sp.sin(x) / 5}
    domain, target = {x: (-1.5, 1), y: (-1, 1.2)}, {x: (-0.1, 0.1), y: (-0.1, 0.1)}
    found = sr.System(rows).basin(target, domain, rtol=0.002)
    starts = drawn(domain, 50_000)
    (a, b), is_going, has_won = starts.T, np.ones(len(starts), bool), np.zeros(len(starts), bool)
    for _ in range(400):
        is_going &= (a >= -1.5) & (a <= 1) & (b >= -1) & (b <= 1.2)
        has_won |= is_going & (np.maximum(abs(a), abs(b)) <= 0.1)
        a, b = a + b / 5, 0.93 * b - np.sin(a) / 5
    assert sum(taken) > 0 and found.converged
    assert (
        has_won[found.inner.contains(starts)].all() and found.outer.contains(starts[has_won]).all()
    )
