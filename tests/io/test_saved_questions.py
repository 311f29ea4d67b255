"""A loaded system simulates and verifies as the saved one did; a loaded verdict says the same."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from certificates import certified, edited, network
from examples import u, w, x, y
from scipy.special import sici
from sympy.physics.mechanics import dynamicsymbols

import symreach as sr
from symreach.io import npz

t, k, out = sp.symbols("t k out")
q, X, base = dynamicsymbols("q"), sp.MatrixSymbol("X", 2, 1), sp.IndexedBase("a", real=True)
SYMBOLS = [
    (q, q.diff()),
    (X[0], X[1]),
    (base[0], base[1]),
    (sp.Dummy("d"), sp.Symbol("n $\\x$", nonnegative=True)),
    (sp.Symbol("r", real=True), sp.Function("f", real=True)(t)),
]


def through_file(thing, folder):
    thing.save(path := folder / "saved.npz")
    return sr.load(path)


def full(method):
    return sr.System.discretize(
        {
            x: -k * x
            + u
            + w * sp.sqrt(2)
            + sp.besselj(0, 1) * sr.interp(t, [0, 0.3], [sp.Rational(1, 3), 0.1])
        },
        0.1,
        method=method,
        substeps=1 + (method == "rk4"),
        time=t,
        updates={y: sp.Piecewise((y + 1, t <= 0.3), (sp.Float("0.1", 30), True))},
        control={u: sr.saturate(network(activation="relu")(out, y)[0], -1, 1)},
        inputs={u: (-1, 1)},
        outputs={out: 2 * x},
        disturbances={w: {-0.1, 0, sp.pi / 30}},
        parameters={k: sp.Interval.Lopen(sp.Rational(1, 3), sp.E)},
    )


@pytest.mark.parametrize("method", ["euler", "rk4", "exact"])
def test_a_loaded_system_has_the_same_trees_and_gives_the_same_answers(method, tmp_path):
    system, start = full(method), {x: (0, 0.1), y: 0}
    loaded = through_file(system, tmp_path)
    for name in ("rates", "updates", "outputs", "inputs", "parameters", "finite", "dt", "timed"):
        assert getattr(loaded._problem, name) == getattr(system._problem, name)
    assert np.array_equal(*(own.simulate([0.1, 0], 5, seed=1) for own in (system, loaded)))
    first, second = (own.verify(start, 4, safe=(t < 0.3) | (x < 2)) for own in (system, loaded))
    assert first.message == second.message and first.status == second.status == "verified"
    assert np.array_equal(first.tube.bounds(), second.tube.bounds())
    assert (
        "Piecewise((y + 1, t <= 3/10), (" in repr(loaded)
        and "<2 points>" in repr(loaded)
        and "interp" in loaded._repr_latex_()
    )
    assert (
        repr(through_file(loaded, tmp_path))
        == repr(pickle.loads(pickle.dumps(loaded)))
        == repr(loaded)
    )


@pytest.mark.parametrize(("a", "b"), SYMBOLS, ids=str)
def test_a_loaded_system_takes_conditions_in_the_users_own_symbols(a, b, tmp_path):
    loaded = through_file(sr.System({a: a / 2, b: b + a**2}), tmp_path)
    assert loaded.states == (a, b)
    assert loaded.verify({a: (0, 1), b: 1}, 2, safe=b < 2.2).status == "violated"


@pytest.mark.parametrize(
    ("start", "steps", "ask", "status"),
    [
        ({x: (0, sp.sqrt(2)), y: {0, 1}}, 3, {"safe": x < 9, "goal": x < 1.2}, "verified"),
        (x**2 + y**2 <= 1, 2, {"safe": x > -0.9}, "violated"),
        (sr.zonotope([[1, 1], [0, 1]], [0, 0]), 2, {"goal": x > 0}, "violated"),
        ({x: (0, 1), y: 0}, math.inf, {"safe": x < 2}, "verified"),
        ({x: (0, 1), y: 0}, 3, {"safe": x < 2, "time_limit": 0}, None),
    ],
)
@pytest.mark.parametrize("is_flow", [False, True])
def test_a_loaded_verdict_says_the_same_and_can_be_certified(
    start, steps, ask, status, is_flow, tmp_path
):
    noise = {"disturbances": {w: (0, 0.01)}}
    system = sr.System({x: x / 2 + w, y: y / 2}, **noise)
    if is_flow:
        system = sr.System.discretize({x: w - x, y: -y}, 0.125, method="exact", **noise)
    verdict = system.verify(start, steps, **ask)
    loaded = through_file(verdict, tmp_path)
    assert verdict.system is system and loaded.system.states == (x, y)
    assert (repr(loaded), loaded.step) == (repr(verdict), verdict.step) and status in (
        None,
        loaded.status,
    )
    assert np.array_equal(loaded.tube.bounds(), verdict.tube.bounds())
    for name in ("states", "disturbances", "time") if verdict.counterexample else ():
        assert np.array_equal(*(getattr(own.counterexample, name) for own in (loaded, verdict)))
    if verdict.invariant:
        points = np.random.default_rng(0).uniform(-1, 2, (50, 2)) * [1, 0]
        assert (loaded.invariant.contains(points) == verdict.invariant.contains(points)).all()
    if status:
        assert np.array_equal(*(certified(own, tmp_path)["claim"] for own in (loaded, verdict)))


def test_a_verdict_is_saved_without_the_quantities_that_are_undefined(tmp_path):
    parts = {"control": {u: sp.sqrt(1 - x) + 1}, "outputs": {out: sp.log(x), y: 2 * x}}
    verdict = sr.System({x: x + u}, **parts).verify({x: (0, 1)}, 1, safe=x < 5)
    tube = through_file(verdict, tmp_path).tube
    assert tube.bounds([y]).upper[0, 0] == pytest.approx(2, abs=0.05)
    with pytest.raises(sr.ModelError):
        tube.bounds([out])


def test_a_loaded_verdict_paves_its_start_only_once_that_is_needed(monkeypatch, tmp_path):
    verdict = sr.System({x: x / 2, y: y}).verify(x**2 + y**2 <= 1, 1, safe=x < 2)
    with monkeypatch.context() as patches:
        patches.setattr("symreach.algorithms.initial_set.roots.paving", None)
        loaded = through_file(verdict, tmp_path)
    assert len(loaded.tube.plot(trajectories=3).lines) == len(
        verdict.tube.plot(trajectories=3).lines
    )


def test_a_loaded_verdict_is_drawn(tmp_path):
    verdict = sr.System({x: x / 2}).verify({x: (1, 2)}, 3, safe=x > 0.3)
    assert through_file(verdict, tmp_path).plot().get_title() == verdict.plot().get_title()


def test_a_registered_function_must_be_registered_again(tmp_path, monkeypatch):
    registered = {}
    for module in ("custom", "reader", "documents.restoring"):
        monkeypatch.setattr(f"symreach.model.{module}.USER_FUNCTIONS", registered)
    sr.register_function(sp.Si, value=lambda z: sici(z)[0], derivative=sp.sinc)
    loaded = through_file(sr.System({x: sp.Si(x)}), tmp_path)
    assert loaded.simulate([1], 1)[1, 0] == pytest.approx(sici(1)[0])
    registered.clear()
    with pytest.raises(sr.FormatError, match=r"'Si'.*register_function"):
        sr.load(tmp_path / "saved.npz")


def nested(document):
    document["formulas"] += [["sin", [len(document["formulas"]) + i - 1], None] for i in range(999)]


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        (nested, "nested over"),
        (lambda d: d["symbols"].clear(), "has no symbol"),
        (lambda d: d["symbols"].append(["MatrixElement", "X", [2, 1], ["print(1)", 0]]), "index"),
        (lambda d: d["symbols"].append(["sympify", "print(1)"]), "unknown kind"),
        (lambda d: d["system"]["updates"][0].__setitem__(1, 10**6), "formula's number"),
    ],
)
def test_a_damaged_system_is_a_format_error_even_with_a_digest_that_fits(change, shown, tmp_path):
    sr.System({x: x / 2}).save(path := tmp_path / "system.npz")
    with np.load(path) as file:
        arrays = dict(file) | {"system": edited(file["system"], change)}
    np.savez(path, **arrays)
    with pytest.raises(sr.FormatError, match="changed since it was saved"):
        sr.load(path)
    del arrays["digest"]
    np.savez(
        path, **arrays, digest=npz._digest([npz._fingerprint(*item) for item in arrays.items()])
    )
    with pytest.raises(sr.FormatError, match=shown):
        sr.load(path)
