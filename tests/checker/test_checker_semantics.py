"""What the checker takes formulas and steps to mean, against Arb and SciPy."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from certificates import dynamics, network, point
from examples import u, w, x, y
from oracles import in_arb
from scipy.integrate import solve_ivp

import symreach as sr
from benchmarks.random_systems import floats, outside, random_system
from symreach.checker.check import arithmetic
from symreach.checker.proving.sweep import ROOT, Course, Obligation, Quantity, Sweep
from symreach.checker.reading.formulas import OF_ONE
from symreach.checker.reading.proof import Accuracy
from symreach.checker.semantics.scope import Batch, Columns, Enclosure, Scope

ANYWHERE = {x: (-9, 9), y: (-9, 9)}


def scope_of(own, *values):
    pieces = 1 if isinstance(values[0], Fraction) else len(values[0].lo)
    given = [v if isinstance(v, Fraction) else Enclosure(None, v) for v in values]
    return Scope(
        Batch(own.ops, pieces, Columns(0)), dict(zip(own.carried, given, strict=True)), {}, {}
    )


def true_value(formula, a, b):
    """None where it is undefined."""
    if formula.func in (sp.acot, sp.asec, sp.acsc, sp.acoth, sp.asech, sp.acsch, sp.frac):
        value = formula.xreplace({x: sp.Rational(a)}).evalf(60)
        return in_arb(value, {}) if value.is_real else None
    try:
        value = in_arb(formula, {x: a, y: b})
    except StopIteration:
        return None
    return value if value.is_finite() else None


FORMULAS = [getattr(sp, name)(x) for name in OF_ONE] + [
    *(x**p for p in (0, 5, -3, sp.Rational(2, 3), sp.Rational(-1, 2), y, sp.pi)),
    *(sp.atan2(x, y), sp.Mod(x, y), sp.Mod(x, -sp.Rational(2, 3)), sp.Heaviside(x - y, 7), 2**x),
    *(sp.Max(x, y, 1), sp.Min(x * y, x, sp.E), x / y + sp.pi),
    sp.Piecewise((sp.sqrt(x - y), x >= y), (sp.log(-x), x < 0)),
    sp.Piecewise((1, sp.Xor(x > 0, y > 0, x > y)), (2, sp.Equivalent(x > 1, y > 1)), (3, True)),
]


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_a_formula_is_enclosed_and_is_in_doubt_wherever_it_is_undefined(formula):
    own, random = dynamics(sr.System({x: formula, y: y}), ANYWHERE), np.random.default_rng(0)
    node = own.sample.assigns[own.finish[own.carried[0]]]
    centres = random.uniform(-3, 3, (2, 40)) * random.choice([1, 0.3], 40)
    radii = random.choice([0, 1e-3, 1], (2, 40))
    with arithmetic():
        scope = scope_of(own, *(point(c - r, c + r) for c, r in zip(centres, radii, strict=True)))
        bounds, doubt = scope.bounds(node), np.broadcast_to(scope.doubt(node), 40)
        for i, share in enumerate(random.uniform(-1, 1, 40)):
            a, b = (centres[:, i] + share * radii[:, i]).tolist()
            exact, value = scope_of(own, Fraction(a), Fraction(b)), true_value(formula, a, b)
            assert exact.doubt(node).any() == (value is None) and (doubt[i] or value is not None)
            if value is not None:
                at_point = exact.bounds(node)[0]
                assert float(at_point.hi - at_point.lo) < 1e-9 * (1 + abs(float(value)))
                for found in (at_point, bounds[i]):
                    assert not (value < float(found.lo) or value > float(found.hi))


@pytest.mark.parametrize(
    "condition",
    [
        *(rel(3 * x + y, 1) for rel in (sp.Lt, sp.Le, sp.Eq, sp.Ne, sp.Ge, sp.Gt)),
        *(rel(x, sp.Max(x, y, 0), evaluate=False) for rel in (sp.Lt, sp.Ge, sp.Eq)),
        sp.Gt(sp.Min(x, y), y, evaluate=False),
        sp.Eq(2 * x, 2 * sr.saturate(x, -1, 2)),
        sp.Lt(abs(x - y), x - y, evaluate=False),
        sp.Le(y, sp.Min(x, y), evaluate=False),
        sp.Implies(x > y, sp.Eq(sp.Mod(x + 1, 3), 0)),
        sp.ITE(x > 0, y <= 0, sp.floor(x / 3) < sp.ceiling(y)),
    ],
    ids=str,
)
def test_a_condition_is_decided_at_whole_numbers_even_at_ties(condition):
    own = dynamics(sr.System({x: x, y: y}), ANYWHERE, safe=condition)
    a, b = np.mgrid[-3:4, -3:5].reshape(2, -1).astype(float)
    true = [bool(condition.subs({x: int(p), y: int(q)})) for p, q in zip(a, b, strict=True)]
    with arithmetic():
        scope = scope_of(own, point(a), point(b))
        assert scope.holds(own.safe).tolist() == true == (~scope.fails(own.safe)).tolist()


def landed(own, boxes, steps, substeps=1, order=4, level=0):
    """Bounds on the states after some steps from each box; infinite where that fails."""
    limits = [
        {Quantity(0, ROOT, s): ends for s, ends in zip(own.carried, box, strict=True)}
        for box in boxes
    ]
    owed, accuracy = (
        Obligation(own, steps + 1, None, None, None),
        Accuracy(8, order, np.array([substeps])),
    )
    with arithmetic():
        (sweep := Sweep(owed, accuracy, 0, Course(False, 0, steps, level, False), limits)).run()
    whole = point(np.full(len(own.carried), -np.inf), np.full(len(own.carried), np.inf))
    return [sweep.landed.get(i, [whole])[0] for i in range(len(boxes))]


@pytest.mark.parametrize("seed", range(40))
def test_no_trajectory_of_a_random_map_leaves_its_piece(seed):
    case, random = random_system(seed, modes=seed % 5 == 4), np.random.default_rng(seed)
    own, ranges = dynamics(case.system(), case.states), case.states | case.parameters
    low, high = np.array(list(ranges.values())).T
    for share in (1, 0.05):
        first = low + (high - low) * (1 - share) * random.random(len(low))
        box = list(zip(first.tolist(), (first + share * (high - low)).tolist(), strict=True))
        case.states, case.parameters = (
            {s: box[list(ranges).index(s)] for s in given}
            for given in (case.states, case.parameters)
        )
        (found,), ends, n = (
            landed(own, [box], case.steps),
            case.paths(random, 20)[:, -1],
            len(case.states),
        )
        assert len(floats(ends)) and not outside(ends, found.lo[:n], found.hi[:n]).any()


@pytest.mark.parametrize("seed", [*range(12), 5062])
def test_a_piece_has_the_same_bounds_in_any_batch(seed):
    """The search and the checker group pieces differently."""
    case, random = random_system(seed, jumps=True, modes=seed % 7 == 6), np.random.default_rng(seed)
    own = dynamics(case.system(), case.states)
    low, high = np.array(list((case.states | case.parameters).values())).T
    boxes = []
    for share in (1, 0.3, 0.1, 0.01):
        first = low + (high - low) * (1 - share) * random.random(len(low))
        boxes.append(np.column_stack([first, first + share * (high - low)]).tolist())
    for box, together in zip(boxes, landed(own, boxes, case.steps), strict=True):
        (alone,) = landed(own, [box], case.steps)
        assert alone.hi - alone.lo == pytest.approx(together.hi - together.lo, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "substeps"), [("euler", 1), ("euler", 3), ("rk4", 1), ("rk4", 2)]
)
def test_each_method_holds_laws_and_updates_and_moves_outputs_and_time(method, substeps):
    t, out = sp.symbols("t out")
    parts = {"control": {u: -x - y}, "outputs": {out: x * t}, "updates": {y: x / 2}, "time": t}
    system = sr.System.discretize(
        {x: u + sp.sin(out) + y}, 0.5, method=method, substeps=substeps, **parts
    )
    a, b, h = 1.0, 2.0, 0.5 / substeps
    for step in range(3):
        law, held, b = -a - b, b, a / 2
        for now in 0.5 * step + h * np.arange(substeps):
            k = [law + np.sin(a * now) + held]
            for ahead in (h / 2, h / 2, h):
                k.append(law + np.sin((a + ahead * k[-1]) * (now + ahead)) + held)
            a += h * (k[0] if method == "euler" else np.dot(k, [1, 2, 2, 1]) / 6)
    (found,) = landed(dynamics(system, ANYWHERE), [[(1.0, 1.0), (2.0, 2.0)]], 3)
    assert np.allclose([found.lo, found.hi], [a, b], rtol=0, atol=1e-11)


RATES = [
    *(f(x) for f in (sp.sin, sp.cos, sp.exp, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.sinc, sp.tan)),
    *(sp.log(2 + x), sp.asin(x / 3), 1 / (2 + x), (2 + x) ** sp.Rational(4, 3), x * y**2, x * w),
    *(abs(x - 0.4), sp.Max(x, y), sp.Piecewise((x**2, x > 0.4), (0.4 * x, True))),
    sr.interp(x, [0, 0.4, 1], [0, 1, -1]),
    network()(x, y)[0],
    sp.sin(3 * sp.Symbol("t")) * x + w,
    abs(x - 0.4) + w,
]


@pytest.mark.parametrize("rate", RATES, ids=str)
def test_no_solution_leaves_its_piece_however_few_the_substeps_or_low_the_order(rate):
    t, random = sp.Symbol("t"), np.random.default_rng(0)
    noise = {w: (-0.05, 0.1)} if rate.has(w) else {}
    system = sr.System.discretize(
        {x: y, y: -x + rate / 2}, 0.5, method="exact", time=t, disturbances=noise
    )
    boxes = [[(0.3 - r, 0.3 + r), (0.35 - r, 0.35 + r)] for r in (0, 0.01, 0.1)]
    own = dynamics(system, ANYWHERE)
    found = [landed(own, boxes, 2, *how) for how in ((2, 1), (2, 3), (3, 6), (4, 4, 2))]
    f = (
        (lambda s, a, b, c: float(rate.subs({x: a, y: b})))
        if rate.has(sp.Function) and str(rate)[:3] in ("int", "net")
        else sp.lambdify([t, x, y, w], rate)
    )
    for i, box in enumerate(boxes):
        ends = []
        for corner, values in zip(
            np.ndindex(2, 2),
            ([-0.05] * 5, [0.1] * 5, *random.choice([-0.05, 0.1], (2, 5))),
            strict=True,
        ):
            state = [box[k][side] for k, side in enumerate(corner)]
            for part, value in enumerate(values if noise else [0.0]):
                span = np.array([part, part + 1]) / (5 if noise else 1)
                state = solve_ivp(
                    lambda s, z, c=value: [z[1], f(s, *z, c) / 2 - z[0]],
                    span,
                    state,
                    "DOP853",
                    rtol=1e-9,
                    atol=1e-10,
                ).y[:, -1]
            ends.append(state)
        for bounds in (own[i] for own in found):
            assert ((bounds.lo - 1e-7 <= ends) & (ends <= bounds.hi + 1e-7)).all()
        assert (found[-1][i].hi - found[-1][i].lo < 1.7 * np.ptp(ends, axis=0) + 0.01).all()
