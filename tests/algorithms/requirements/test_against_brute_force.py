"""Random formulas, on systems whose every trajectory can be listed or written down."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from temporal_logic import holds, in_sympy, looks_ahead, meets, random_formula

import symreach as sr

m, w, x, v, t = sp.symbols("m w x v t")
STATES = 5


def automaton(random):
    """A table of next states for each of two disturbances, and three sets of states."""
    table = random.integers(STATES, size=(2, STATES))
    table[1] = np.where(random.random(STATES) < 0.6, table[0], table[1])
    rows = [sp.Array(row.tolist())[m] for row in table]
    system = sr.System(
        {m: sp.Piecewise((rows[0], w < 0.5), (rows[1], True))}, disturbances={w: {0, 1}}
    )
    a, b, c = random.integers(STATES - 1, size=3).tolist()
    atoms = [m <= a, m > b, sp.Ne(m, c)]
    return system, table, atoms, lambda state: (state <= a, state > b, state != c)


def paths_of(table, starts, steps):
    paths = {(start,) for start in starts}
    for _ in range(steps):
        paths = {(*path, int(row[path[-1]])) for path in paths for row in table}
    return paths


def drawn(random, atoms, *options, unit=1):
    while True:
        formula = random_formula(random, len(atoms), *options)
        condition = in_sympy(formula, atoms, unit)
        if (ahead := looks_ahead(condition, unit)) and ahead == whole_ahead(formula):
            return formula, condition, ahead


def whole_ahead(formula):
    parts = [part for part in formula[1:] if isinstance(part, tuple)]
    own = formula[-1] if formula[0] in ("always", "eventually", "until") else 0
    return own + max(map(whole_ahead, parts), default=0)


def check_automaton(seed, certifies):
    random = np.random.default_rng(seed)
    system, table, atoms, truths_of = automaton(random)
    asked = {
        f"r{i}": (kind, *drawn(random, atoms, 2)) for i, kind in enumerate(["safe", "goal"] * 2)
    }
    steps = int(max(own[3] for own in asked.values()) + random.integers(3))
    starts = set(random.integers(STATES, size=2).tolist())
    named = {
        kind: {name: own[2] for name, own in asked.items() if own[0] == kind}
        for kind in ("safe", "goal")
    }
    verdict = system.verify({m: starts}, steps, **named)
    paths = paths_of(table, starts, steps)
    for name, (kind, formula, _, ahead) in asked.items():
        own = verdict.requirements[name]
        is_true = all(meets(formula, kind, list(map(truths_of, path)), ahead) for path in paths)
        assert own.status == ("verified" if is_true else "violated"), (name, own.message)
        if not is_true:
            path = tuple(own.counterexample.states[:, 0].astype(int).tolist())
            assert path in paths
            truths = list(map(truths_of, path))
            assert not meets(formula, kind, truths, ahead)
            if kind == "safe":
                first = next(k for k in range(steps + 1) if not holds(formula, truths, k))
                assert own.step == first
        if certifies:
            own.certify(certifies)


@pytest.mark.parametrize("seed", range(16))
def test_automata_get_the_verdicts_of_a_list_of_all_their_paths(seed, tmp_path):
    check_automaton(seed, tmp_path / "proof.npz" if seed < 4 else None)


def check_endless(seed, certifies):
    random = np.random.default_rng(seed)
    system, table, atoms, truths_of = automaton(random)
    a, b, c = (("atom", int(i)) for i in random.permutation(3))
    wait = int(random.integers(1, 5))
    formula = [
        ("implies", a, ("eventually", ("not", b), 0, wait)),
        ("implies", ("not", a), ("until", c, b, 0, wait)),
        drawn(random, atoms, 2, (0, 1, 2))[0],
    ][seed % 3]
    reached = {state for path in paths_of(table, {0}, STATES) for state in path}
    paths = paths_of(table, reached, whole_ahead(formula))
    is_true = all(holds(formula, list(map(truths_of, path)), 0) for path in paths)
    verdict = system.verify({m: 0}, math.inf, safe=in_sympy(formula, atoms))
    assert verdict.status == ("verified" if is_true else "violated"), verdict.message
    if not is_true:
        path = verdict.counterexample.states[:, 0].astype(int).tolist()
        assert all(after in table[:, before] for before, after in itertools.pairwise(path))
        assert not holds(formula, list(map(truths_of, path)), verdict.step)
    if certifies:
        verdict.certify(certifies)


@pytest.mark.parametrize("seed", range(9))
def test_automata_get_the_right_verdicts_for_all_time(seed, tmp_path):
    check_endless(seed, tmp_path / "proof.npz" if seed < 3 else None)


def check_rotation(seed, certifies):
    """x = cos(rate t) passes each threshold between the samples. A grid of times stands in for
    them all, so a claim counts only if it is the same with the thresholds moved either way."""
    random = np.random.default_rng(seed)
    rate, levels, fine = float(random.uniform(1.5, 5)), random.uniform(-0.95, 0.95, 2).tolist(), 24
    system = sr.System.discretize({x: rate * v, v: -rate * x}, 0.5, method="exact", time=t)
    moment, blur = (1, 0) if seed % 4 < 2 else (round(float(random.uniform(0.1, 1.2)), 3), 0.03)
    atoms, kind = [x > levels[0], v < levels[1], t >= moment], ("safe", "goal")[seed % 2]
    ends = 0, Fraction(1, 2), 1, 2
    formula, condition, ahead = drawn(random, atoms, 2, ends, 1, unit=Fraction(1, 2))
    steps = math.ceil(ahead) + int(random.integers(4))
    times = np.arange(steps * fine + 1) / fine / 2
    answers = {
        meets(
            formula,
            kind,
            np.c_[np.cos(rate * times) > a, -np.sin(rate * times) < b, times >= c],
            ahead,
            fine,
        )
        for a, b in itertools.product(*([own - 0.06, own, own + 0.06] for own in levels))
        for c in {moment - blur, moment + blur}
    }
    if len(answers) > 1:
        return False
    verdict = system.verify({x: (0.999, 1.001), v: 0}, steps, **{kind: condition})
    assert verdict.status == ("verified" if answers.pop() else "violated"), verdict.message
    if certifies:
        verdict.certify(certifies)
    return True


@pytest.mark.parametrize("first", range(0, 16, 4))
def test_flows_get_the_verdicts_of_their_closed_form(first, tmp_path):
    proof = None if first else tmp_path / "proof.npz"
    assert sum(check_rotation(seed, proof) for seed in range(first, first + 4)) >= 2
