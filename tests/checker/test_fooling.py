"""The checker cannot be fooled by mistake: by another claim, a missing leaf, or any other hints."""

import math
from fractions import Fraction
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pytest
import sympy as sp
from certificates import certified, claim, edited, network, status
from examples import u, w, x, y

import symreach as sr
from symreach.algorithms.certification.certify import Certification
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.limits import Limits
from symreach.common.budget import Deadline

pytestmark = pytest.mark.slow

t = sp.Symbol("t")


class Case(NamedTuple):
    """`ask(limit)` is true at `true` and false at `false`, by a closed form or a simulation."""

    system: sr.System
    start: object
    steps: float
    ask: object
    true: float
    false: float


def exact(rates, dt, **parts):
    return sr.System.discretize(rates, dt, method="exact", **parts)


@cache
def cases():
    relay = sp.Piecewise((x - 1, x > 0), (x + 0.5, True))
    steered = sr.System({x: x / 2 + u, y: x}, control={u: network()(x, y)[0]})
    corners = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1).T
    top = float(steered.simulate(corners, 2)[1:, :, 0].max())
    return {
        # 4 x (1 - x) is 1 at 1/2 alone, which the second step reaches from 0.146.
        "map": Case(
            sr.System({x: 4 * x * (1 - x)}),
            {x: (0.1, 0.2)},
            2,
            lambda c: {"safe": x < c},
            1.001,
            0.999,
        ),
        "jump": Case(
            sr.System({x: relay}), {x: (-0.3, 0.2)}, 3, lambda c: {"safe": x > c}, -1.01, -0.99
        ),
        "signal": Case(
            sr.System({x: x / 2 + sp.sin(3 * w)}, disturbances={w: (0, 1)}),
            {x: 0},
            2,
            lambda c: {"safe": x < c},
            1.51,
            1.49,
        ),
        "network": Case(
            steered,
            {x: (-1, 1), y: (-1, 1)},
            2,
            lambda c: {"safe": x < c},
            max(top, 1) + 0.02,
            max(top, 1) - 0.001,
        ),
        # The samples are at most 0.8, and the peak between them is 1.1.
        "flow": Case(
            exact({x: y, y: -x}, 2.5),
            {x: 0, y: (0.9, 1.1)},
            1,
            lambda c: {"safe": x < c},
            1.11,
            1.09,
        ),
        "goal": Case(
            sr.System({x: sp.cos(5 * x)}, time=t),
            {x: (0.2, 1.1)},
            1,
            lambda c: {"goal": (x < c) & (t > 0)},
            0.72,
            0.7,
        ),
        "for ever": Case(
            sr.System({x: 0.9 * x + w}, disturbances={w: (0, 0.1)}),
            {x: 0},
            math.inf,
            lambda c: {"safe": x < c},
            1.05,
            0.99,
        ),
        "goal for ever": Case(
            sr.System({x: x / 2 + w}, disturbances={w: (0, 1)}),
            {x: (50, 99)},
            math.inf,
            lambda c: {"goal": x < c},
            2.1,
            1.9,
        ),
        "disc": Case(
            sr.System({x: x + y, y: y}), x**2 + y**2 <= 1, 1, lambda c: {"safe": x < c}, 1.45, 1.41
        ),
        # The lesser of two steps in a row is at most 3/4, at the fixed point.
        "until": Case(
            sr.System({x: 4 * x * (1 - x)}),
            {x: (0.2, 0.8)},
            2,
            lambda c: {"safe": {"low": x < 2, "dips": sr.until(x > 0.01, x < c, 1)}},
            0.76,
            0.74,
        ),
        # From the second sample on, its peak of 1.1 lies between two.
        "always": Case(
            exact({x: y, y: -x}, 1),
            {x: 0, y: (0.9, 1.1)},
            2,
            lambda c: {"goal": sr.always(x < c, 1) & (x > 0.5)},
            1.15,
            1.08,
        ),
        # It falls from 1 to 0.8, 0.65 and 0.5375, and is put back to 1 from below 0.3.
        "counter": Case(
            sr.System(
                {x: sp.Piecewise((1, x < 0.3), (0.75 * x + w, True))}, disturbances={w: (0, 0.05)}
            ),
            {x: 0},
            math.inf,
            lambda c: {"safe": sp.Implies(x > 0.9, sr.eventually(x < c, 3))},
            0.56,
            0.53,
        ),
    }


NAMES = ["map", "jump", "signal", "network", "flow", "goal", "for ever", "goal for ever", "disc"]
NAMES += ["until", "always", "counter"]


@cache
def proof(name, is_true):
    case = cases()[name]
    verdict = case.system.verify(
        case.start, case.steps, **case.ask(case.true if is_true else case.false)
    )
    assert verdict.status == ("verified" if is_true else "violated")
    with TemporaryDirectory() as folder:
        return certified(verdict, Path(folder))


def false_claim(name, is_true):
    """The verdict of that proof, for the limit at which it is wrong."""
    case = cases()[name]
    limit, verdict = (case.false, "verified") if is_true else (case.true, "violated")
    return claim(case.system, case.start, case.steps, verdict, **case.ask(limit))


@pytest.mark.parametrize("is_true", [True, False], ids=["verified", "violated"])
@pytest.mark.parametrize("name", NAMES)
def test_a_proof_with_a_false_claim_is_rejected(name, is_true, tmp_path):
    own = proof(name, is_true)
    assert status(own | {"claim": false_claim(name, is_true)}, tmp_path) == 1
    opposite = edited(
        own["claim"], lambda c: c.update(verdict="violated" if is_true else "verified")
    )
    assert status(own | {"claim": opposite}, tmp_path) == 1
    for other in NAMES:
        assert status(own | {"claim": false_claim(other, is_true)}, tmp_path) == 1


def cover_of(arrays):
    return next(key for key in arrays if key.endswith("/trees")).removesuffix("trees")


@pytest.mark.parametrize("name", NAMES)
def test_a_proof_with_a_leaf_removed_is_rejected(name, tmp_path):
    own = proof(name, True)
    prefix = cover_of(own)
    leaves = np.flatnonzero(own[f"{prefix}trees"][:, 0] < 0)
    for leaf in np.random.default_rng(0).permutation(leaves)[:12]:
        cut = {
            key: np.delete(own[key], leaf, axis=0)
            for key in (f"{prefix}trees", f"{prefix}thresholds")
        }
        assert status(own | cut, tmp_path) == 1


def test_a_proof_with_a_cell_removed_with_its_whole_tree_is_rejected(tmp_path):
    own = proof("for ever", True)
    prefix = cover_of(own)
    pending = np.cumsum(np.where(own[f"{prefix}trees"][:, 0] < 0, -1, 1))
    ends = [int(np.argmax(pending == -k)) + 1 for k in range(1, 2 + len(own[f"{prefix}ranks"]))]
    assert len(ends) > 1
    for cell, rows in enumerate(map(slice, ends[:6], ends[1:])):
        cut = {
            prefix + key: np.delete(own[prefix + key], rows, axis=0)
            for key in ("trees", "thresholds")
        }
        cut |= {
            prefix + key: np.delete(own[prefix + key], cell, axis=0)
            for key in ("lower", "upper", "steps", "ranks")
        }
        assert status(own | cut, tmp_path) == 1


def changed(arrays, random):
    """With a few numbers of the proof replaced, or rows repeated."""
    arrays = {key: array.copy() for key, array in arrays.items()}
    keys = [key for key, array in arrays.items() if "/" in key and array.size]
    for key in random.choice(keys, random.integers(1, 4)):
        flat = arrays[key].reshape(-1)
        place = random.integers(flat.size)
        if flat.dtype.kind == "i":
            flat[place] = random.choice(
                [flat[place] + 1, flat[place] - 1, 0, -1, 2, random.choice(flat)]
            )
        else:
            flat[place] = random.choice(
                [flat[place] + random.normal() / 20, -flat[place], 0, 1e300, -np.inf]
            )

    def change(document):
        for own in (*document["covers"].values(), document["witness"] or {}):
            name = random.choice(["noise", "order", "lead", "step", "instant", "start", "nothing"])
            if name in ("instant", "start") and name in own:
                shifted = [
                    str(Fraction(v) + Fraction(random.normal() / 4)) for v in np.ravel(own[name])
                ]
                own[name] = shifted if name == "start" else shifted[0]
            elif name in own:
                own[name] = int(random.integers(0, 9))

    return arrays | {"proof": edited(arrays["proof"], change)}


@pytest.mark.parametrize("is_true", [True, False], ids=["verified", "violated"])
@pytest.mark.parametrize("name", NAMES)
def test_no_random_change_to_a_proof_gets_a_false_claim_accepted(name, is_true, tmp_path):
    random, false = np.random.default_rng(len(name)), {"claim": false_claim(name, is_true)}
    found = [status(changed(proof(name, is_true), random) | false, tmp_path) for _ in range(36)]
    assert 0 not in found and found.count(1) >= 8  # many are well formed, and so are followed


def one_cell(lower, upper, rank=-1, lead=0, landing=1, name="safe"):
    """The start and one cell, neither of them split."""
    own = proof("for ever", True)
    hints = {"noise": 4, "order": 2, "lead": lead, "multipliers": []}
    arrays = {"proof": edited(own["proof"], lambda p: p.update(covers={name: hints}))}
    given = {
        "trees": [[-1, landing, 0]] * 2,
        "thresholds": [0.0] * 2,
        "substeps": [1],
        "edge_counts": [0],
    }
    given |= {
        "lower": [[lower]],
        "upper": [[upper]],
        "steps": [0],
        "ranks": [rank],
        "edges": np.zeros(0),
    }
    given["quantities"] = np.zeros((0, 4), int)
    return arrays | {f"{name}/{key}": np.array(array) for key, array in given.items()}


def test_a_lead_excuses_no_step_and_a_cell_cannot_vouch_for_its_own_goal(tmp_path):
    system, start = sr.System({x: -x / 2}), {x: (3, 4)}

    def answer(hints, **ask):
        return status(hints | {"claim": claim(system, start, math.inf, **ask)}, tmp_path)

    assert answer(one_cell(-9.0, 9.0), safe=x > -2.1) == 1
    assert answer(one_cell(-9.0, 9.0, lead=3), safe=x > -2.1) == 0
    assert {answer(one_cell(-9.0, 9.0, lead=lead), safe=x > -1.9) for lead in (0, 1, 2, 9)} == {1}
    assert answer(one_cell(-9.0, 9.0, lead=3, landing=0), safe=x > -2.1) == 1
    for rank in (-1, 0, 7):
        assert answer(one_cell(-9.0, 9.0, rank, name="goal"), goal=x > 5) == 1
    assert answer(one_cell(-4.0, 4.0, 0, name="goal"), goal=abs(x) < 2.1) == 0


def test_a_claim_about_all_time_that_reads_the_time_is_rejected(tmp_path):
    timed = claim(sr.System({x: x / 2}, time=t), {x: 1}, math.inf, safe=t < 5)
    assert status(one_cell(0.0, 1.0) | {"claim": timed}, tmp_path) == 1


ROOT = sp.sqrt(x) > 0.5


@pytest.mark.parametrize(
    ("rows", "start", "steps", "ask"),
    [
        ({x: x}, [{x: -2}, x ** (x + 4) > 3], 1, {"safe": x > 1}),
        ({x: x + 2}, {x: (-1, -0.5)}, 1, {"goal": ROOT}),
        ({x: x - 3}, {x: (1, 2)}, 1, {"goal": ROOT}),
        ({x: x / 2 - 1}, {x: (1, 2)}, math.inf, {"safe": x < 5, "goal": ROOT}),
    ],
    ids=["a start", "a goal before it is met", "a goal after it is met", "a goal for ever"],
)
def test_undefined_is_neither_empty_nor_false(rows, start, steps, ask):
    question = starting(sr.System(rows)._asked(steps, **ask), start)
    with pytest.raises(sr.SolverError, match="that the checker accepts"):
        Certification(*question, None, Limits(Deadline(None), 10**5)).entries()


@pytest.mark.parametrize("relation", [sp.Le, sp.Ge])
@pytest.mark.parametrize(
    "value", [sp.Rational(n, d) for n, d in ((1, 10), (3, 10), (1, 3), (2, 7))]
)
def test_a_flow_never_reads_a_disturbance_at_a_double_beside_its_range(value, relation, tmp_path):
    rate = sp.Piecewise((1, relation(w, value)), (0, True))  # which is 1, so x goes from 2 to 3
    system = sr.System.discretize({x: rate}, 1, method="exact", disturbances={w: (value, value)})
    hints = one_cell(0.0, 0.0, landing=0, name="claim")
    for limit, wanted in ((2.5, 1), (3.5, 0)):
        asked = claim(system, {x: (0, 2)}, 1, safe=x < limit)
        assert status(hints | {"claim": asked}, tmp_path) == wanted


def test_two_ranges_that_end_at_a_network_share_no_factor(tmp_path):
    system, identity = sr.System({x: x, y: y}), sr.Network([[[1.0]], [[1.0]]], [[0], [0]], "linear")
    own = certified(system.verify({x: 0, y: 0}, 0, safe=abs(x - y) > 0.01), tmp_path)
    wide = sr.System({x: identity(x)[0], y: y})

    def unknown_ends(document):  # sin(1e30) is -0.09, and sin(1e30 + 2) is -0.87
        formulas = document["formulas"]
        for row, number in zip(document["start"]["ranges"], (10**30, 10**30 + 2), strict=True):
            n = len(formulas)
            formulas += [
                ["Number", [], str(number)],
                ["sin", [n], None],
                ["Network", [n + 1], [0, 0]],
            ]
            row[1] = [[n + 2, n + 2, False, False]]

    false = edited(claim(wide, {x: 0, y: 0}, 0, "violated", safe=abs(x - y) > 0.01), unknown_ends)
    assert status(own | {"claim": false}, tmp_path) == 1


def test_a_witness_keeps_the_assumption_of_a_disturbance_between_samples_too(tmp_path):
    own = certified(
        exact({x: w}, 1, disturbances={w: (-1, 1)}).verify({x: 0}, 1, safe=x > -0.5), tmp_path
    )
    own["witness/signals"] = np.ones_like(own["witness/signals"])
    assert status(own, tmp_path) == 0

    def positive(document):
        document["system"]["assumptions"] = [
            [document["system"]["disturbances"][0][0], [[1], None]]
        ]

    assert status(own | {"claim": edited(own["claim"], positive)}, tmp_path) == 1
