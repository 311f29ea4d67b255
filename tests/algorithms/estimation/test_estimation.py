"""Estimates against exact LP bounds, particles that fit the data, and true trajectories."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import symreach as sr

a, b, c, p, t, u, w1, w2, w3, v1, v2, y1, y2 = sp.symbols("a b c p t u w1 w2 w3 v1 v2 y1 y2")
NOISE = {v1: (-0.1, 0.1), v2: (-0.1, 0.1)}
pytestmark = pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 2)])
def test_linear_bounds_are_within_five_percent_of_the_exact_ones(n, m):
    rng, count = np.random.default_rng(n), 20
    A, C = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    A /= np.abs(np.linalg.eigvals(A)).max()
    xs, ws, vs, ys = (sp.symbols(f"{s}0:{k}") for s, k in zip("xwvy", (n, n, m, m), strict=True))
    system = sr.System(
        dict(zip(xs, A @ xs + ws, strict=True)),
        outputs=dict(zip(ys, C @ xs + vs, strict=True)),
        disturbances=dict.fromkeys(ws, (-0.1, 0.1)) | dict.fromkeys(vs, (-0.3, 0.3)),
    )
    x, data = rng.uniform(-1, 1, n), []
    for _ in range(count):
        data.append(C @ x + rng.uniform(-0.3, 0.3, m))
        x = A @ x + rng.uniform(-0.1, 0.1, n)
    lo, hi = system.estimate(dict.fromkeys(xs, (-1, 1)), data).bounds()
    state, rows, ends = np.eye(n, n * count), [], []
    for k in range(count):
        rows += [C @ state, -C @ state]
        ends += [0.3 + data[k], 0.3 - data[k]]
        if k in (13, 19):
            cuts = np.vstack(rows), np.hstack(ends)
            low, high = (
                np.array([s * linprog(s * row, *cuts, bounds=(-1, 1)).fun for row in state])
                for s in (1, -1)
            )
            assert (lo[k] <= low + 1e-7).all()
            assert (hi[k] >= high - 1e-7).all()
            assert ((hi - lo)[k] <= 1.05 * (high - low)).all()
        state = A @ state + 0.1 * np.eye(n, n * count, n * (k + 1))


def filtered(step, sense, cloud, state, spread, noise, count):
    """Each step's reading and particles that fit. They are resampled evenly over the cells of a
    grid, and often pushed to the ends of the noise, so that they reach the edges."""
    rng, spread = np.random.default_rng(0), np.array(spread)[:, None]
    size = cloud.shape[1]
    for _ in range(count):
        reading = sense(*state) + rng.uniform(-noise, noise, 2)
        cloud = cloud[:, (np.abs(sense(*cloud).T - reading) <= noise).all(axis=1)]
        yield reading, cloud
        folded = np.abs(cloud) if len(cloud) == 3 else cloud
        cells = (24 * (cloud - cloud.min(1)[:, None]) / np.ptp(folded, axis=1)[:, None]).astype(int)
        _, cell, sizes = np.unique(
            10_000 ** np.arange(len(cloud)) @ cells, return_inverse=True, return_counts=True
        )
        weights = 1.0 / sizes[cell] ** 2
        cloud = np.repeat(cloud, rng.multinomial(size, weights / weights.sum()), axis=1)
        cloud = step(*cloud) + spread * rng.uniform(-3, 3, cloud.shape).clip(-1, 1)
        state = step(*state) + spread[:, 0] * rng.uniform(-1, 1, len(state))


def test_the_zeta_example_holds_its_particles_tightly():
    def step(a, b):
        return np.array([3 * a - a**2 / 7 - 4 * a * b / (4 + a), -2 * b + 3 * a * b / (4 + a)])

    def sense(a, b):
        return np.array([a - np.sin(b / 2), (1 - a) * b])

    system = sr.System(
        dict(zip((a, b), step(a, b) + np.array([w1, w2]), strict=True)),
        outputs={y1: a - sp.sin(b / 2) + v1, y2: (1 - a) * b + v2},
        disturbances=dict.fromkeys((w1, w2), (-0.5, 0.5)) | dict.fromkeys((v1, v2), (-0.2, 0.2)),
    )
    observer, ratios = system.observer({a: (5, 5.5), b: (0.4, 0.9)}), []
    cloud = np.random.default_rng(1).uniform([5, 0.4], [5.5, 0.9], (400_000, 2)).T
    for reading, fitting in filtered(step, sense, cloud, [5.2, 0.65], [0.5, 0.5], 0.2, 7):
        states = observer.update(reading)
        assert states.contains(fitting.T[::20]).all()
        lo, hi = states.bounds()
        ratios.append((hi - lo) / np.ptp(fitting, axis=1))
        observer.predict()
    assert np.mean(ratios) <= 1.1


def test_two_beacons_leave_two_mirrored_parts():
    def step(a, b, c):
        return np.array([a + np.cos(c) / 2, b + np.sin(c) / 2, c])

    def sense(a, b, _):
        return np.array([np.hypot(a + 5, b), np.hypot(a - 5, b)])

    system = sr.System(
        {a: a + sp.cos(c) / 2 + w1, b: b + sp.sin(c) / 2 + w2, c: c + u + w3},
        inputs={u: (-1, 1)},
        outputs={y1: sp.sqrt((a + 5) ** 2 + b**2) + v1, y2: sp.sqrt((a - 5) ** 2 + b**2) + v2},
        disturbances={w1: (-0.05, 0.05), w2: (-0.05, 0.05), w3: (-0.03, 0.03)} | NOISE,
    )
    observer, ratios = system.observer({a: (-8, 8), b: (-8, 8), c: (-0.5, 0.5)}), []
    cloud = np.random.default_rng(1).uniform([-4.4, 4.6, -0.5], [-3.6, 5.4, 0.5], (120_000, 3)).T
    for reading, fitting in filtered(
        step, sense, cloud, [-4, 5, 0.05], [0.05, 0.05, 0.03], 0.1, 12
    ):
        states = observer.update(reading)
        for mirror in (1, -1):
            assert states.contains(fitting.T[::50] * [1, mirror, mirror]).all()
        boxes = observer._filtering.estimate.pieces.models.bounds
        upper = boxes[:, boxes.lo[1] > 4]
        assert ((boxes.lo[1] > 4) | (boxes.hi[1] < -4)).all()
        ratios.append((upper.hi.max(axis=1) - upper.lo.min(axis=1)) / np.ptp(fitting, axis=1))
        observer.predict({u: 0})
    assert np.mean(ratios) <= 1.1


DRIFT = {a: 0.9 * a + 0.2 * b + w1, b: 0.9 * b - 0.2 * sp.sin(a)}
KINDS = {
    "many parts": ({a: a + 0.3 + w1, b: b + w1}, [sp.sin(3 * a) + v1, sp.cos(2 * b + a) + v2]),
    "squares": (DRIFT, [a**2 + v1, a * b + v2]),
    "jumps": (
        {a: sp.Piecewise((a - 1, a > 0), (a + b / 4 + 1, True)) + w1, b: b},
        [sp.floor(a) + v1, abs(b) + v2],
    ),
    "time": ({a: a * sp.cos(t) + w1, b: b + a / 4}, [a + t * b + v1, b**2 + v2]),
    "poles": (DRIFT, [1 / (a + 2) + v1, b + v2]),
    "shared noise": ({a: a / 2 + v1 * b, b: b - v2}, [a + v1, b + v1 + v2]),
    "no noise": ({a: a + w1, b: b / 2 + w1}, [a - b, a * b]),
    "scales": ({a: a / 2 + 1e8 * w1, b: b / 1e3 + w1 / 1e9}, [a + 1e7 * v1, 1e9 * b + v2]),
    "a state that vanishes": ({a: sp.sin(a) + w1, b: sp.S.Zero}, [a + v1, b + v2]),
}


@pytest.mark.parametrize("point", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_true_state_is_never_lost(kind, point):
    dynamics, outputs = KINDS[kind]
    system = sr.System(
        dynamics,
        outputs=dict(zip((y1, y2), outputs, strict=True)),
        disturbances={w1: (-0.1, 0.1)} | NOISE,
        time=t,
    )
    both = sp.lambdify([a, b, t, w1, v1, v2], [*dynamics.values(), *outputs], "math")
    rng, states, data = np.random.default_rng(2), [[0.75, -1.25]], []
    for k in range(6):
        values = both(*states[-1], k, *rng.choice([-3, -1, 3], 3) / 32)  # sums stay exact
        states.append(values[:2])
        data.append(np.where(rng.random(2) < 0.2, np.nan, values[2:]))
    initial = {a: 0.75, b: -1.25} if point else {a: (-2.5, 2.5), b: (-2, 2)}
    tube = system.estimate(initial, data, rtol=0.5)
    (lo, hi), true = tube.bounds(), np.array(states[:-1])
    assert tube.conflict is None
    assert ((lo <= true) & (true <= hi)).all()
    assert true[-1] in tube[5]


def test_pieces_that_miss_a_reading_do_not_displace_the_others():
    system = sr.System(
        {a: a + sp.sin(b), b: b}, outputs={y1: sp.sin(3 * a * b) + v1}, disturbances=NOISE
    )
    points = np.random.default_rng(0).uniform(-2, 2, (20_000, 2))
    points[:, 0] += np.sin(points[:, 1])
    fitting = points[np.abs(np.sin(3 * points.prod(axis=1)) - 0.75) <= 0.1]
    observer = system.observer({a: (-2, 2), b: (-2, 2)}, rtol=0.1)
    observer.predict()
    assert observer.update([0.75]).contains(fitting).all()


def test_an_output_that_is_not_measured_need_not_be_defined():
    system = sr.System({a: a}, outputs={y1: sp.sqrt(a) + v1, y2: a + v2}, disturbances=NOISE)
    lo, hi = system.observer({a: (-3, -1)}).update({y2: -2}).bounds()
    assert [*lo, *hi] == pytest.approx([-2.1, -1.9])


def test_noise_that_a_law_feeds_back_is_known_from_the_reading():
    system = sr.System({a: a + u}, control={u: -y1}, outputs={y1: a + v1}, disturbances=NOISE)
    lo, hi = system.estimate({a: (0, 1)}, [1.05, np.nan]).bounds()
    assert [lo[1, 0], hi[1, 0]] == pytest.approx([-0.1, -0.05])


def test_an_exact_flow_is_followed_under_known_inputs():
    system = sr.System.discretize(
        {a: u - a**2},
        dt=0.25,
        method="exact",
        inputs={u: (0, 1)},
        outputs={y1: a + v1},
        disturbances=NOISE,
    )
    true = np.tanh(np.arange(6) / 4)
    lo, hi = system.estimate(
        {a: (-0.5, 0.5)}, true + 0.09 * (-1) ** np.arange(6), inputs={u: 1}
    ).bounds()
    assert ((lo[:, 0] <= true) & (true <= hi[:, 0])).all()
    assert (hi - lo)[1:].max() < 0.03


def test_a_pole_of_the_step_is_named():
    system = sr.System({a: 1 / a}, outputs={y1: a + v1}, disturbances=NOISE)
    with pytest.raises(sr.DomainError, match="no finite bounds: 1/a in the update of a"):
        system.estimate({a: (-1, 1)}, [0, 1], rtol=0.5)


def test_noise_that_enters_through_a_curve_causes_no_halving():
    system = sr.System(
        {a: a / 2 + w1**2}, outputs={y1: a + sp.cos(v1)}, disturbances={w1: (-1, 1), v1: (-1, 1)}
    )
    observer = system.observer({a: (0, 1)})
    observer.predict()
    lo, hi = observer.update([2]).bounds()
    assert 0.99 < lo[0] <= 1
    assert 2 - np.cos(1) <= hi[0] < 1.47
    assert observer._filtering.estimate.pieces.size == 1


def test_a_parameter_narrows():
    system = sr.System(
        {a: p * a + u},
        inputs={u: (0, 2)},
        parameters={p: (0.1, 0.9)},
        outputs={y1: a + v1},
        disturbances=NOISE,
    )
    tube = system.estimate({a: (0, 5)}, 2 + 2 * 0.5 ** np.arange(8), inputs={u: 1})
    lo, hi = tube.bounds([p])
    assert 0.45 < lo[-1, 0] <= 0.5 <= hi[-1, 0] < 0.55


@pytest.mark.parametrize("output", [a, a**3])
def test_a_conflict_names_its_output_and_keeps_the_earlier_sets(output):
    system = sr.System({a: a, b: b}, outputs={y1: b + v1, y2: output + v2}, disturbances=NOISE)
    tube = system.estimate({a: (0, 3), b: (0, 3)}, {y1: [1] * 9, y2: [1, 1, 1.3] + [1] * 6})
    assert tube.conflict == 2
    assert "of y2 at step 2" in str(tube)
    assert [1, 1] in tube[1]
    assert tube[2].is_empty()
    assert tube[8].is_empty()


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("bend", [0, 0.1])
def test_the_size_stays_bounded(bend, moving):
    system = sr.System(
        {a: 0.8 * a + 0.3 * b + w1, b: 0.8 * b - bend * sp.sin(a) + w2},
        outputs={y1: a + bend * b**2 + v1},
        disturbances={w1: (-0.1, 0.1), w2: (-0.1, 0.1)} | NOISE,
    )
    observer, sizes = system.observer({a: (-1, 1), b: (-1, 1)}, rtol=0.2), []
    for reading in np.random.default_rng(0).uniform(-0.05, 0.05, 44):
        observer.update([reading])
        sizes.append(observer._filtering.estimate.pieces.normals.shape)
        if moving:
            observer.predict()
    assert [0, 0] in observer.states
    assert (np.max(sizes[22:], axis=0) <= 1.5 * np.max(sizes[:22], axis=0)).all()
