"""Cutting, dropping and merging a compiled set's pieces, each engine at each budget."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from exact_geometry import exact, holds, signs
from examples import w, x, y, z
from scipy.optimize import linprog

import symreach as sr
from symreach.algorithms.hybrid_zonotope.successors.general import General
from symreach.algorithms.hybrid_zonotope.successors.planar import Planar, _merged
from symreach.common.budget import Deadline
from symreach.sets.convex import ConstrainedZonotope, Polytope

pytestmark = pytest.mark.slow

NEVER, STEPS = Deadline(None), 3
FRAMES = [(1, 0), (2.0**-60, 3), (2.0**50, 2**20)]  # a scale, and an offset in units of it


def random_map(random, states, scale, offset, curved):
    """As formulas, and as a function of fractions. It keeps the unit box, put in its frame."""
    dim = len(states)
    A, B = (random.integers(-8, 9, (dim, dim + 1)).astype(object) for _ in range(2))
    scale, half = Fraction(scale), Fraction(1, 2)

    def update(point, noise, absolute=abs, choose=lambda when, a, b: a if when else b):
        unit = np.array([*(value / scale - offset for value in point), 1])
        a, b = A @ unit / (8 * dim + 8), B @ unit / (8 * dim + 8)
        rows = [absolute(a[i]) - half + b[i] / 4 + noise / 16 for i in range(dim)]
        rows[0] += choose(b[0] > Fraction(1, 97), half / 4, a[-1] ** 2 / 8 if curved else 0)
        return [(row + offset) * scale for row in rows]

    def piecewise(when, a, b):
        return sp.Piecewise((a, when), (b, True))

    rows = dict(zip(states, update(states, w, sp.Abs, piecewise), strict=True))
    return sr.System(rows, disturbances={w: (-1, 1)}), update


def flow_and_paths(seed, dim, frame, curved):
    random, (scale, offset), states = np.random.default_rng(seed), frame, (x, y, z)[:dim]
    system, update = random_map(random, states, scale, offset, curved)
    box = dict.fromkeys(states, ((offset - 1) * scale, (offset + 1) * scale))
    model = system.compile(box, cells=4)
    points = [exact((np.vstack([signs(dim), random.uniform(-1, 1, (8, dim))]) + offset) * scale)]
    for _ in range(STEPS):
        points.append(
            np.array([update(q, Fraction(int(random.choice([-1, 1])))) for q in points[-1]])
        )
    return model.reach(box, 1, check=False)[1]._structure.iteration, points


def fronts(engine, iteration, budget):
    ends = (
        iteration.pipeline.lower[iteration.state_inputs],
        iteration.pipeline.upper[iteration.state_inputs],
    )
    front = engine.start([ConstrainedZonotope.between(*ends)], exact=True)
    for _ in range(STEPS):
        yield (front := engine.advance(front, budget, False, NEVER))


def in_a_polygon(front, point):
    lower, upper, margins = front.shapes.extent.lo, front.shapes.extent.hi, front.shapes.margins
    near = point.astype(float)
    boxed = ((lower - 2 * margins <= near) & (near <= upper + 2 * margins)).all(axis=1)
    corners = front.shapes.split()
    return any(holds(exact(corners[k]), [point], margins[k]) for k in np.flatnonzero(boxed))


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", range(2))
def test_polygons_hold_exact_trajectories_at_any_budget(seed, frame):
    iteration, points = flow_and_paths(seed, 2, frame, curved=seed % 2)
    engine = Planar(iteration.pipeline, iteration.cells, iteration.state_inputs)
    assert engine.applies
    for budget in (1, 3, 10_000):
        for front, reached in zip(fronts(engine, iteration, budget), points[1:], strict=True):
            assert all(in_a_polygon(front, point) for point in reached)
        assert front.exact == (budget > 1) or budget == 3  # 3 is enough for some maps


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("budget", [1, 4])
def test_merged_polygons_hold_each_polygon_with_its_margin(frame, budget):
    iteration, _ = flow_and_paths(1, 2, frame, curved=True)
    *_, front = fronts(
        Planar(iteration.pipeline, iteration.cells, iteration.state_inputs), iteration, 10_000
    )
    front = front.take(np.arange(min(len(front), 20)))
    margins = front.shapes.margins
    margins[:] = np.random.default_rng(0).uniform(0, 0.01, margins.shape) * frame[0]
    merged = _merged(front, budget)
    assert len(merged) < len(front)
    for corners, margin in zip(front.shapes.split(), margins, strict=True):
        widened = (exact(corners)[:, None] + signs(2) * exact(margin)).reshape(-1, 2)
        pairs = zip(merged.shapes.split(), merged.shapes.margins, strict=True)
        assert any(holds(exact(shape), widened, spare) for shape, spare in pairs)


def in_a_section(sections, point, scale):
    """By SciPy's solver, to 1e-7 of the frame's scale."""
    for part in sections:
        target = (point - exact(part.centre)).astype(float) / scale
        if (np.abs(target) <= part.size / scale + 1e-7).all():
            sizes = np.abs(part.rows).sum(axis=1) + 1e-300
            rows = np.vstack([part.rows / sizes[:, None], part.generators / scale])
            high = np.r_[np.minimum(part.high / sizes, 2), target + 1e-7]
            low = np.r_[np.maximum(part.low / sizes, -2), target - 1e-7]
            found = linprog(
                0 * rows[0], np.vstack([rows, -rows]), np.r_[high, -low], bounds=(-1, 1)
            )
            if found.status == 0:
                return True
    return False


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(("seed", "dim", "budget"), [(0, 1, 1), (1, 2, 1), (2, 3, 4), (3, 2, 500)])
def test_sections_hold_exact_trajectories_at_any_budget(seed, dim, budget, frame):
    iteration, points = flow_and_paths(seed, dim, frame, curved=seed % 2)
    engine, random = (
        General(iteration.pipeline, iteration.cells, iteration.state_inputs),
        np.random.default_rng(0),
    )
    for front, reached in zip(fronts(engine, iteration, budget), points[1:], strict=True):
        assert all(in_a_section(front.sections, point, frame[0]) for point in reached)
        directions = random.normal(size=(4, dim))
        assert (
            (reached @ exact(directions).T).max(axis=0) <= front.support(directions).values
        ).all()
    assert front.exact == (budget == 500)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("engine", [Planar, General])
@pytest.mark.parametrize("budget", [1, 100])
def test_one_step_holds_a_curve_where_it_sags_most_between_vertices(engine, budget, frame):
    scale, offset = frame
    box = {x: ((offset - 1) * scale, (offset + 1) * scale), y: (0, 1)}
    square = (x / sp.Rational(scale) - offset) ** 2
    model = sr.System({x: x, y: square}).compile(box, cells=3)
    iteration = model.reach(box, 1, check=False)[1]._structure.iteration
    front = next(
        fronts(
            engine(iteration.pipeline, iteration.cells, iteration.state_inputs), iteration, budget
        )
    )
    for t in np.linspace(-1, 1, 17):  # exact in floats
        assert front.contains(np.array([[(t + offset) * scale, t * t]]))[0]
        assert front.support(np.array([[0.0, -1.0]])).values[0] >= -t * t
    assert not front.contains(np.array([[offset * scale, 2.5]]))[0]


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", range(3))
def test_a_polygons_margin_goes_through_each_cut_and_map(seed, frame):
    """A wide margin stands in for rounding, which is too small to be seen missing."""
    random, (scale, offset) = np.random.default_rng(seed), frame
    system, update = random_map(random, (x, y), scale, offset, curved=False)
    box = dict.fromkeys((x, y), ((offset - 1) * scale, (offset + 1) * scale))
    iteration = system.compile(box).reach(box, 1, check=False)[1]._structure.iteration
    engine, margin = (
        Planar(iteration.pipeline, iteration.cells, iteration.state_inputs),
        np.full(2, 0.4 * scale),
    )
    for centre in (random.uniform(-0.6, 0.6, (6, 1, 2)) + offset) * scale:
        front = engine.advance(engine.start([Polytope(centre, margin)], True), 100, False, NEVER)
        for point in exact(centre) + signs(2) * exact(margin):
            assert all(in_a_polygon(front, np.array(update(point, Fraction(n)))) for n in (-1, 1))
