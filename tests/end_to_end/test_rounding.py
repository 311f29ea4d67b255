"""Cases where rounding could decide the answer. Each right value is worked out by hand."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from examples import p, u, x, y, z

import symreach as sr

TRIANGLE = sr.polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])


@pytest.mark.parametrize("seed", range(4))
def test_a_set_that_has_become_thin_still_holds_its_trajectories(seed):
    random = np.random.default_rng(seed)
    for A in [[[0.9, 0], [-0.5, 0]], *random.uniform(-0.6, 0.6, (12, 2, 2)).round(1).tolist()]:
        rows = [a * x + b * y + 1 for a, b in A]
        tube = sr.System(rows, states=[x, y]).reach({x: (0, 1), y: (0, 1)}, 25)
        point = [Fraction(1, 2)] * 2
        for states in tube[1:]:
            point = [Fraction(a) * point[0] + Fraction(b) * point[1] + 1 for a, b in A]
            assert states.contains(np.array(point, dtype=float))
            assert not states.contains(states.bounds().upper + 1e-6)


@pytest.mark.parametrize(
    ("update", "options", "value"),
    [
        (sp.floor(sp.pi / p), {"parameters": {p: sp.pi / 6}}, 6),
        (sp.floor(3 / p) + sp.ceiling(7 / (p + 4)), {"parameters": {p: 3}}, 2),
        (sp.floor(3 * sp.sqrt(p)), {"parameters": {p: sp.Rational(1, 9)}}, 1),
        (sp.sign(sp.sin(p)), {"parameters": {p: sp.pi}}, 0),
        (sp.sign(sp.sin(p) ** 2 + sp.cos(p) ** 2 - 1), {"parameters": {p: 1}}, 0),
        (sp.Heaviside(sp.cos(p), 0), {"parameters": {p: sp.pi / 2}}, 0),
        (sp.Piecewise((1, sp.tanh(p) < 1), (2, True)), {"parameters": {p: 100}}, 1),
        (sp.sign(u / sp.pi - x), {"control": {u: sp.pi * x}}, 0),
        (sp.sign(sp.sqrt(2) * u - 2 * x), {"control": {u: sp.sqrt(2) * x}}, 0),
        (x * (sp.exp(p) - 1) / p, {"parameters": {p: 1e-70}}, 1),
        (x * sp.exp(-2 * p) / (1 - sp.tanh(p)), {"parameters": {p: 60}}, 0.5),
    ],
)
def test_constants_that_cancel_or_meet_a_jump_are_exact(update, options, value):
    system = sr.System({x: update}, **options)
    lower, upper = (end[1, 0] for end in system.reach({x: 1}, 1).bounds())
    assert value - 1e-12 <= lower <= value <= upper <= value + 1e-12
    assert system.compile({x: (0.5, 2)}).phi.contains([1, value])


def test_a_range_that_ends_just_short_of_a_float_is_enclosed():
    assert sr.System({x: x}).reach({x: (sp.tanh(100), 2)}, 0).bounds().lower[0, 0] < 1


def test_a_program_with_irrational_constants_can_go_to_another_process():
    loop = sr.System({x: sp.sin(sp.pi * x) / sp.E})._step.schedule
    assert pickle.loads(pickle.dumps(loop)).program.outputs == loop.program.outputs


@pytest.mark.parametrize(
    ("system", "start", "steps", "safe"),
    [
        (sr.System({x: x + x * (1 - x)}), {x: (0.25, 0.5)}, 14, x < 1),
        (sr.System({x: x + 0.9 * (1 - x)}), {x: (0, 0.5)}, 60, x < 1),
        (sr.System({x: x / 2 + u}, control={u: sp.tanh(10 * x)}), {x: (0, 10)}, 3, u < 1),
        (sr.System({x: x}), {x: (2000, 2001)}, 0, sp.tanh(x) < sp.tanh(x + 1)),
        (sr.System({x: x, y: y}), TRIANGLE, 1, x + y <= 1),
        (sr.System({x: sp.sign(x - y), y: y}), sr.polytope(vertices=[[0, 0], [1, 1]]), 1, x > -0.5),
        (sr.System({x: x}), sr.box([0.1], [0.3]), 1, x <= 0.3),
    ],
)
def test_rounding_alone_is_no_violation(system, start, steps, safe):
    assert system.verify(start, steps, safe=safe, memory_limit=100_000).status != "violated"


@pytest.mark.parametrize("safe", [sp.sqrt(x) < 2, sp.exp(x) > 1, x / 3 < sp.Rational(4, 3)])
def test_a_condition_that_fails_only_at_a_boundary_is_violated(safe):
    assert sr.System({x: x}).verify({x: (0, 4)}, 1, safe=safe).status == "violated"


def test_a_counterexample_starts_within_a_polytope():
    found = sr.System({x: x, y: y}).verify(TRIANGLE, 1, safe=x + 2 * y <= 1.9).counterexample
    a, b = map(Fraction, found.states[0])
    assert a >= 0 and b >= 0 and a + b <= 1 and a + 2 * b > 1.9


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
def test_a_root_may_start_on_the_edge_of_a_polytope():
    upper = sr.System({x: sp.sqrt(x), y: y}).reach(TRIANGLE, 1).bounds().upper
    assert upper[1] == pytest.approx([1, 1], abs=0.01)


def test_a_chaotic_counterexample_is_right_to_its_last_step():
    found = sr.System({x: 4 * x * (1 - x)}).verify({x: 0.3}, 250, safe=x < 0.8).counterexample
    angle = sp.asin(sp.sqrt(sp.Rational(0.3), evaluate=False), evaluate=False).evalf(200)
    assert found.states[250, 0] == pytest.approx(float(sp.sin(2**250 * angle) ** 2), abs=1e-9)


def test_pieces_one_float_apart_can_be_grouped(tmp_path):
    first, *rest = (sr.box([a], [a]) for a in 1e4 + np.spacing(1e4) * np.arange(7))
    assert first.union(*rest).enclosure(4).contains([1e4])
    o = 2048
    rows = {x: o - 0.8 * (x - o) + 0.1 * sp.sign(z - o), y: o + 0.3 * (x - o)}
    system = sr.System(rows | {z: o + 0.1 * sp.sign(y - o)})
    tube = system.reach({x: (o - 0.3, o + 0.3), y: (o - 0.2, o + 0.2), z: o}, 3, rtol=1e-4)
    tube.save(tmp_path / "far.npz")
    assert sr.load(tmp_path / "far.npz")[3].contains(system.simulate([o + 0.1] * 2 + [o], 3)[3])
