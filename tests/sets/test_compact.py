"""Merged sets hold what they replace, and little more."""

import itertools
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import symreach as sr
from symreach.arithmetic.interval import Interval
from symreach.kernel.polytopes import Polytopes
from symreach.sets import Bounds
from symreach.sets.boxed import Boxed
from symreach.sets.coalescing import coalesced, with_fewer_corners
from symreach.sets.compact import compact

pytestmark = pytest.mark.slow

x, y, z, u = sp.symbols("x y z u")
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
PENDULUM = sr.System(
    {x: x + 0.1 * y, y: sp.sin(x) + y + 0.1 * u},
    control={u: sr.saturate(-17.60 * x - 5.61 * y, -20, 20)},
    inputs={u: (-20, 20)},
    dt=0.1,
)
START = {x: (-sp.pi, sp.pi), y: (-0.1, 0.1)}


def polytopes(parts):
    counts = np.array(list(map(len, parts)))
    points = np.vstack(parts)
    return Polytopes(points, counts, np.zeros((len(parts), points.shape[1])))


def as_set(shapes):
    return sr.HybridZonotope._of(
        Boxed.of(shapes, Interval(shapes.box.lo.min(0), shapes.box.hi.max(0))), None
    )


def tiles(keep):
    return polytopes([SQUARE + at for at in itertools.product(range(8), repeat=2) if keep(*at)])


@pytest.mark.parametrize(
    ("keep", "area", "most"),
    [
        (lambda i, j: True, 64, 1),
        (lambda i, j: i != 4, 56, 2),
        (lambda i, j: i < 4 or j < 4, 48, 8),
        (lambda i, j: (i, j) != (2, 5), 63, 8),
    ],
    ids=["solid", "gap", "notch", "hole"],
)
def test_tiles_are_joined_but_no_gap_is_filled(keep, area, most):
    joined = coalesced(tiles(keep), np.full(2, 0.01))
    assert len(joined) <= most
    assert as_set(joined).volume() == pytest.approx(area)


def test_a_piece_inside_another_goes():
    bars = [SQUARE * [9, 1] + [0, 4], SQUARE * [1, 9] + [4, 0]]
    specks = [0.5 * SQUARE + at for at in ([0.2, 4.2], [8.2, 4.2], [4.2, 0.2], [4.2, 8.2])]
    joined = coalesced(polytopes(bars + specks), np.full(2, 0.01))
    assert len(joined) == 2
    assert as_set(joined).volume() == pytest.approx(17)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), ([1e-6, 1e5], 0), (1, 1e6)])
def test_fewer_corners_hold_a_disc_closely(scale, shift):
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    fewer = with_fewer_corners(polytopes([circle * scale + shift]), np.full(2, 0.01) * scale)
    assert len(fewer.points) <= 32
    assert np.linalg.norm((fewer.points - shift) / scale, axis=1).max() < 1.02
    assert as_set(fewer).contains(circle * scale + shift).all()


def switching(dim, count):
    """Pieces in two modes, which is the last coordinate; some reach out of the unit box."""
    random = np.random.default_rng(dim)
    parts = [
        random.uniform(0, 1, dim) + random.uniform(-0.2, 0.2, (random.integers(30, 100), dim))
        for _ in range(count)
    ]
    for k, part in enumerate(parts):
        part[:, -1] = k % 2
    box = Interval(np.zeros(dim), np.ones(dim))
    return parts, Boxed.of(polytopes(parts), box), box


@pytest.mark.parametrize("dim", [3, 5])
def test_polytopes_hold_the_points_that_an_lp_finds(dim):
    parts, given, _ = switching(dim, 4)
    random = np.random.default_rng(0)
    points = np.vstack(
        [random.uniform(p.min(0), p.max(0), (8, dim)) for p in parts] + [parts[0][:8]]
    )

    def in_hull(part, point):
        rows = np.vstack([part.T, np.ones(len(part))])
        return linprog(np.zeros(len(part)), A_eq=rows, b_eq=np.r_[point, 1]).status == 0

    expected = [0 <= q.min() <= q.max() <= 1 and any(in_hull(p, q) for p in parts) for q in points]
    assert 0 < sum(expected) < len(expected)
    assert sr.HybridZonotope._of(given, None).contains(points).tolist() == expected


@pytest.mark.parametrize(("dim", "count"), [(3, 6), (3, 600), (5, 600)])
def test_a_switching_set_keeps_its_points_modes_and_bounds(dim, count, tmp_path):
    parts, given, box = switching(dim, count)
    names, bounds = tuple("abcde"[:dim]), Bounds(box.lo[None], box.hi[None])
    tube = sr.Tube([compact(given, box, np.ones(dim))], names, bounds=bounds)
    tube.save(tmp_path / "tube.npz")
    assert (tmp_path / "tube.npz").stat().st_size < 200_000
    points = np.vstack(parts)[::17]
    points = points[((points >= 0) & (points <= 1)).all(axis=1)]
    for (states,) in (tube, sr.load(tmp_path / "tube.npz"), tube.enclosure(5)):
        assert states.contains(points).all()
        lower, upper = states.bounds()
        assert lower.min() >= 0 and upper.max() <= 1
        assert np.abs(states.plot([0, 1]).dataLim.get_points() - 0.5).max() < 0.5 + 1e-6
    points[:, -1] = 0.5
    assert not tube[0].contains(points).any()


def test_a_few_samples_of_many_pieces_need_no_matrices():
    apart = polytopes([SQUARE + 2 * np.array(at) for at in np.ndindex(15, 15)])
    box = Interval(np.zeros(2), np.full(2, 29.0))
    lazy = compact(Boxed.of(apart, box), box, np.ones(2))
    states = sr.HybridZonotope._of(lazy, None)
    assert len(states.pieces()) > 200
    assert states.contains(states.sample(3, seed=0)).all()
    assert not any("matrices" in vars(part) for part in (lazy, lazy.made, lazy.made.base))


def test_the_pendulum_saves_small_and_keeps_its_shape(tmp_path):
    tube = PENDULUM.reach(START, 12)
    tube.save(tmp_path / "tube.npz")
    assert (tmp_path / "tube.npz").stat().st_size < 1e6
    loaded, (lower, upper) = sr.load(tmp_path / "tube.npz"), tube.bounds()
    assert loaded[12].ng < 1000 and loaded[12].nb < 100
    starts = itertools.product(np.linspace(-np.pi, np.pi, 301), (-0.1, 0, 0.1))
    points, area = np.array(list(starts)), 0.4 * np.pi
    for k, states in enumerate(loaded):
        assert states.contains(points).all()
        low, high = states.bounds()
        assert (low >= lower[k]).all() and (high <= upper[k]).all()
        if k == 1:  # the map's determinant is at most 1.1
            assert states.volume() < 1.1 * area
        a, b = points.T
        push = np.clip(-17.60 * a - 5.61 * b, -20, 20)
        points = np.column_stack([a + 0.1 * b, np.sin(a) + b + 0.1 * push])


def refined(states):
    rules = {x: 0.9 * x + 0.1 * sp.sin(x), y: 0.8 * y + x**2, z: z + x * y}
    system = sr.System(dict(list(rules.items())[:states]), outputs={u: 2 * x}, dt=0.5)
    return system.reach(dict(list({x: (-1, 1), y: (0, 0.1), z: (0, 0.1)}.items())[:states]), 2)


def model():
    return PENDULUM.compile({x: (-4, 4), y: (-8, 8)}, cells=8)


TUBES = {
    "line": lambda: refined(1),
    "plane": lambda: refined(2),
    "space": lambda: refined(3),
    "compiled": lambda: model().reach(START, 2),
    "compiled line": lambda: sr.System({x: sp.sin(x)}).compile({x: (-2, 2)}).reach({x: (0, 1)}, 2),
    "backward": lambda: model().backward({x: (-0.5, 0.5), y: (-0.5, 0.5)}, 2),
}


@pytest.mark.parametrize("kind", TUBES)
def test_an_enclosure_has_few_pieces_and_the_same_bounds(kind, tmp_path):
    tube = TUBES[kind]()
    tube.save(tmp_path / "whole.npz")
    tube.enclosure(3).save(tmp_path / "small.npz")
    lower, upper = tube.bounds()
    points = [states.sample(30, seed=0) for states in tube]
    for small, most in [
        (pickle.loads(pickle.dumps(tube.enclosure(1))), 1),
        (sr.load(tmp_path / "whole.npz").enclosure(3), 3),
        (sr.load(tmp_path / "small.npz"), 3),
    ]:
        assert np.array_equal(small.bounds(), tube.bounds())
        assert np.array_equal(small.gap, tube.gap)
        assert (small.dt, small.converged, small.names) == (tube.dt, tube.converged, tube.names)
        if tube.gap is not None:
            assert np.array_equal(small.bounds([u]), tube.bounds([u]))
        for k, states in enumerate(small):
            assert len(states.pieces()) <= most and states.nb <= most
            assert states.contains(points[k]).all()
            low, high = states.bounds()
            assert (low >= lower[k] - 1e-9).all() and (high <= upper[k] + 1e-9).all()


def test_an_enclosure_follows_a_curve():
    tube = refined(2)
    assert [0, 0.7] in tube.enclosure(1)[1]
    assert [0, 0.7] not in tube.enclosure(4)[1]


def test_the_enclosure_of_an_empty_set_is_empty():
    shrinking = sr.System({x: x / 4, y: sp.sin(y)}).compile({x: (-1, 1), y: (-1, 1)})
    small = shrinking.backward({x: (0.5, 1), y: (0, 1)}, 1).enclosure(2)
    assert [len(states.pieces()) for states in small] == [1, 0]


@pytest.mark.parametrize("pieces", [0, -1, 2.5, True, "3", None])
def test_pieces_must_be_a_count(pieces):
    with pytest.raises(sr.ModelError, match="pieces must be a whole number"):
        refined(1).enclosure(pieces)
