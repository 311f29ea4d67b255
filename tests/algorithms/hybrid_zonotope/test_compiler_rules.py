"""Each rule of the compiler that proves a bound, on its own, against Arb or fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from examples import KINKED, PAIRED, SMOOTH, random_points, x, y
from flint import arb, fmpq
from oracles import holds, in_arb
from trees import SympyParser, tree_of

from symreach.algorithms.hybrid_zonotope.bands import Patch, cell_errors, even_simplices
from symreach.algorithms.hybrid_zonotope.leaves.ranges import analyse
from symreach.algorithms.hybrid_zonotope.meshes.curvature import estimate_curvature
from symreach.algorithms.hybrid_zonotope.meshes.grids import adaptive_mesh, even_mesh
from symreach.algorithms.hybrid_zonotope.options import MeshOptions
from symreach.algorithms.hybrid_zonotope.translate import Translator
from symreach.arithmetic.interval import Interval, quietly


def program_of(formulas, symbols):
    parser = SympyParser(symbols)
    return parser.builder.finish([parser.read(formula, "the test") for formula in formulas])


def at(formula, point):
    return in_arb(formula, dict(zip((x, y), point, strict=False)))


def random_leaf(seed):
    """A formula, and a box whose place, size and values each have a scale of their own."""
    random = np.random.default_rng(seed)
    dim, unary = 1 + seed % 2, SMOOTH + (KINKED if seed % 3 == 0 else [])
    sizes = 2.0 ** random.integers(-40, 40, dim)
    centres = sizes * random.choice([0, 0.5, -3, 2.0**20], dim)
    scaled = [
        (s - sp.Rational(c)) / sp.Rational(r)
        for s, c, r in zip((x, y), centres, sizes, strict=False)
    ]
    inner = [unary[random.integers(len(unary))](2 * s + sp.Rational(1, 3)) for s in scaled]
    if dim == 2:
        inner = [PAIRED[random.choice([0, 3, 6])](inner[0], scaled[1] + scaled[0] / 2)]
    formula = SMOOTH[random.integers(len(SMOOTH))](inner[0]) * 2 ** sp.Integer(
        random.integers(-60, 60)
    )
    return (
        random,
        formula,
        program_of([formula], [x, y][:dim]),
        Interval(centres - sizes, centres + sizes),
    )


def true_value(formula, patch, unit):
    return at(
        formula,
        [arb(o) + arb(s) * arb(u) for o, s, u in zip(patch.origin, patch.step, unit, strict=True)],
    )


def mix(weights, values):
    return sum(
        arb(float(w)) * (v if isinstance(v, arb) else arb(float(v)))
        for w, v in zip(weights, values, strict=True)
    )


def some_weights(random, corners):
    """Dyadic, so that they sum to exactly 1: the middle of each edge, the centre, and others."""
    cuts = np.sort(random.integers(0, 65, (3, corners - 1)), axis=1)
    others = np.diff(cuts, prepend=0, append=64) / 64
    edges = (np.eye(corners) + np.roll(np.eye(corners), 1, axis=0)) / 2
    return [*edges, *others, *([np.array([21, 21, 22]) / 64] if corners == 3 else [])]


@pytest.mark.parametrize("seed", range(24))
@quietly
def test_a_remainder_holds_the_error_of_the_interpolant(seed):
    random, formula, program, box = random_leaf(seed)
    patch = Patch.over(program, box)
    sizes = 2.0 ** -random.integers(0, 12, (8, 1, 1))
    shapes = random.integers(0, 9, (8, patch.dim + 1, patch.dim)) / 8
    simplices = sizes * shapes + (1 - sizes) * random.integers(0, 17, (8, 1, patch.dim)) / 16
    found = patch.remainder(simplices, patch.at(simplices))
    for i, simplex in enumerate(simplices):
        corners = [true_value(formula, patch, corner) for corner in simplex]
        for weights in some_weights(random, len(simplex)):
            value = true_value(formula, patch, weights @ simplex)
            error, noise = (value - mix(weights, corners)).mid(), 1e-60 * abs(value)  # Arb's own
            assert float(found.error.lo[i, 0]) - noise <= error
            assert error <= float(found.error.hi[i, 0]) + noise
            assert abs(value - corners[0]).mid() <= float(found.swing[i, 0])


@pytest.mark.parametrize("seed", range(24, 36))
@quietly
def test_the_error_over_a_cell_holds_whatever_is_interpolated(seed):
    random, formula, program, box = random_leaf(seed)
    patch = Patch.over(program, box, 2)
    cells = even_simplices(patch.dim, 2)
    values = patch.at(cells).mid * random.uniform(0.99, 1.01, (*cells.shape[:2], 1))
    error = cell_errors(patch, cells, values, np.zeros(1), rounds=seed % 3)
    for i, cell in enumerate(cells):
        for weights in some_weights(random, len(cell)):
            gap = true_value(formula, patch, weights @ cell) - mix(weights, values[i, :, 0])
            assert float(error.lo[i, 0]) <= gap.mid() <= float(error.hi[i, 0])


@pytest.mark.parametrize("seed", range(36, 60))
@quietly
def test_a_mesh_covers_its_box_and_its_bands_hold_the_leaf(seed):
    random, formula, program, box = random_leaf(seed)
    uniform = seed % 8 >= 6
    if seed % 4 == 1:
        mesh = even_mesh(Patch.over(program, box, 3), 3, uniform)
    else:
        patch = Patch.over(program, box)
        allowed = np.ptp(patch.at(even_simplices(patch.dim, 8) / 8).mid) * [0.02, 0.4][seed % 2]
        mesh = adaptive_mesh(patch, np.array([allowed]), uniform, 10_000)
        assert mesh.thickness.max() <= allowed
    assert (mesh.vertices.min(axis=(0, 1)) <= box.lo).all()
    assert (mesh.vertices.max(axis=(0, 1)) >= box.hi).all()
    edges = (mesh.vertices[:, 1:] - mesh.vertices[:, :1]) / (box.hi - box.lo)
    assert np.abs(np.linalg.det(edges)).sum() == pytest.approx(math.factorial(len(box.lo)))
    # Vertices are rounded, which the slack of a row covers.
    noise = 1e-7 * np.ptp(mesh.values) + 1e-15 * np.abs(mesh.values).max()
    for i in random.permutation(len(edges))[:12]:
        for weights in some_weights(random, len(box.lo) + 1):
            value = at(formula, [mix(weights, axis) for axis in mesh.vertices[i].T])
            above = float(value - mix(weights, mesh.values[i, :, 0]))
            assert -noise <= above <= mesh.thickness[i, 0] + noise


@pytest.mark.parametrize("seed", range(60, 72, 2))
@quietly
def test_a_leaf_changes_by_no_more_than_its_response(seed):
    _, formula, program, box = random_leaf(seed)
    response = estimate_curvature(Patch.over(program, box)).response
    for share in (0.3, 1e-2, 1e-6):
        move = (box.hi - box.lo) * share
        most = float(response.change(move)[0])
        for start in np.linspace(box.lo[0], box.hi[0] - 1.001 * move[0], 25):
            assert abs(at(formula, [arb(start) + move[0]]) - at(formula, [start])).mid() <= most


def nested_branches(random, depth, scale, guards=()):
    """A formula, and for each tagged term in it the argument and the guards that it is under."""
    a, b = (int(w) for w in random.choice([-2, -1, 1, 3], 2))
    side = [a * x, a * x + b * y, x * y / scale, scale * sp.sin(3 * y / scale)][random.integers(4)]
    edge = scale * sp.Rational(int(random.integers(-4, 5)), 8)
    if not depth:
        argument = (side - edge) / scale + sp.Rational(int(random.integers(10**6)), 10**9)
        return sp.atan(argument) + x / scale, [(argument, guards)]
    kinds = random.choice([sp.Gt, sp.Le, sp.Ge], 3)
    conditions = [kind(side, edge + k * scale / 4) for k, kind in enumerate(kinds)]
    conditions = conditions[: random.integers(1, 4)]
    if random.random() < 0.3:
        conditions[0] = conditions[0] | (y > scale / 2)
    pairs, terms = [], []
    for k, condition in enumerate([*conditions, sp.true]):
        own = (*guards, condition, *(~c for c in conditions[:k]))
        value, inner = nested_branches(random, int(random.integers(depth)), scale, own)
        pairs.append((value, condition))
        terms += inner
    return sp.Piecewise(*pairs, evaluate=False), terms


@pytest.mark.parametrize("seed", range(16))
@quietly
def test_ranges_hold_wherever_a_nested_branch_is_taken(seed):
    random = np.random.default_rng(seed)
    scale = 2 ** sp.Integer(random.choice([-100, 0, 90]))
    formula, terms = nested_branches(random, 3, scale)
    program, size = program_of([formula], [x, y]), float(scale)
    found = analyse(program, np.full(2, -size), np.full(2, size))
    ranges = {
        program.node(v).origin.subject: span
        for v, span in found.args.items()
        if program.node(v).operation.name == "atan"
    }
    on_edges = random.integers(-8, 9, (15, 2)) / 8 * size
    for a, b in np.vstack([random_points(random, [(-size, size)] * 2, 15), on_edges]):
        point = {x: a, y: b}
        assert found.outputs.lo[0] <= float(in_arb(formula, point)) <= found.outputs.hi[0]
        argument = next(arg for arg, guards in terms if all(holds(g, point) for g in guards))
        sign = 1 if tree_of(argument) in ranges else -1  # SymPy takes a sign out of atan
        span = ranges[tree_of(sign * argument)]
        assert span.lo[0] <= float(in_arb(sign * argument, point)) <= span.hi[0]


def exact_rows(rows, values):
    return [
        sum(Fraction(w) * values[v] for v, w in zip(rows.used, row, strict=True)) + Fraction(c)
        for row, c in zip(rows.weights.tolist(), rows.constant.tolist(), strict=True)
    ]


def band_edges(pipeline, point):
    """The output at each choice of an edge of each band, for stages of one argument and leaf."""
    for sides in itertools.product([0, 1], repeat=len(pipeline.stages)):
        values = list(map(Fraction, point))
        for stage, side in zip(pipeline.stages, sides, strict=True):
            (arg,), ends = exact_rows(stage.args, values), stage.vertices[..., 0]
            i = np.argmin(np.maximum(ends[:, 0] - float(arg), float(arg) - ends[:, 1]))
            (a, b), (low, high) = map(Fraction, ends[i]), map(Fraction, stage.values[i, :, 0])
            band = side * Fraction(stage.thickness[i, 0])
            values.append(low + (arg - a) / (b - a) * (high - low) + band)
        yield exact_rows(pipeline.outputs, values)[0]


@pytest.mark.parametrize("seed", range(12))
def test_a_product_of_squares_is_enclosed_and_within_its_error(seed):
    random = np.random.default_rng(seed)
    sizes = 10.0 ** random.uniform(-30, 30, 2)
    centres = sizes * random.choice([0, 0.5, -3, 1e4], 2)
    curve = 2 + sp.sin(2 * (x - centres[0]) / sizes[0])
    formula, lower, upper = (x if seed % 2 else curve) * y, centres - sizes, centres + sizes
    translator = Translator(program_of([formula], [x, y]), lower, upper, "squares")
    compiled = translator.compile(MeshOptions(cells=int(random.integers(2, 6))))
    for point in random_points(random, zip(lower, upper, strict=True), 30).tolist():
        truth = in_arb(formula, dict(zip((x, y), point, strict=True)))
        gaps = [
            float(arb(fmpq(*edge.as_integer_ratio())) - truth)
            for edge in band_edges(compiled.pipeline, point)
        ]
        assert min(gaps) <= compiled.rounding[0] and max(gaps) >= -compiled.rounding[0]
        assert max(map(abs, gaps)) <= compiled.errors[0]
    assert compiled.rounding[0] < 1e-4 * compiled.errors[0]


CORNERS = [
    (sp.Abs, abs),
    (sp.sign, lambda a: (a > 0) - (a < 0)),
    (sp.floor, math.floor),
    (sp.ceiling, math.ceil),
    (lambda a: sp.Max(a, 1), lambda a: max(a, 1)),
    (lambda a: sp.Heaviside(a, 0), lambda a: a > 0),
    (lambda a: sp.Heaviside(a, 1), lambda a: a >= 0),
]


@pytest.mark.parametrize("seed", range(20))
def test_kinks_and_jumps_are_meshed_exactly_even_at_their_edges(seed):
    random = np.random.default_rng(seed)
    scale = Fraction(2) ** int(random.choice([-200, 0, 150]))
    terms = [
        (*CORNERS[i], int(random.choice([-2, -1, 1, 2])) / scale, int(random.integers(-2, 3)))
        for i in [1 + seed % 2, *random.integers(len(CORNERS), size=3)]
    ]
    program = program_of([f(sp.Rational(a) * x + b) for f, _, a, b in terms], [x])
    ends = np.array([[-2.0], [2.0]]) * float(scale)
    pipeline = Translator(program, *ends, "auto").compile(MeshOptions()).pipeline
    (stage,) = pipeline.stages
    for point in (scale * Fraction(k, 4) for k in range(-8, 9)):
        held = []
        for cell, (first, last) in zip(stage.vertices[..., 0], stage.values, strict=True):
            a, b = map(Fraction, cell)
            if a <= point <= b:
                leaves = first + float((point - a) / (b - a or 1)) * (last - first)
                held.append(exact_rows(pipeline.outputs, [point, *map(Fraction, leaves)]))
        truth = [float(exact(a * point + b)) for _, exact, a, b in terms]
        assert any(np.allclose(np.array(row, dtype=float), truth, atol=1e-12) for row in held)
        assert len(held) == 1 or (2 * point / scale).denominator == 1
