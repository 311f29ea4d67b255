"""A counterexample as the checker takes it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from symreach.algorithms.falsification.replay.failure import Failure
from symreach.checker.proving.ranges import Ranges
from symreach.checker.reading.proof import MOST_FLOW_SUBSTEPS, Accuracy, Witness
from symreach.checker.semantics.dynamics import Dynamics, behind
from symreach.checker.semantics.nodes import written_out
from symreach.common.arrays import Array
from symreach.common.budget import current_deadline, spend
from symreach.model.problem import Problem
from symreach.sets import HybridZonotope

NEAR = 1e-8  # of its terms: a start so near a plane of a flat set is meant to be on it
MOST_REFINEMENTS = 4  # each takes four times the sub-steps
INWARDS = 1000  # times what a row misses: the share of the way that a start moves into its set
DENSE_COPIES = 8  # of a set's matrices, as arrays and as lists
JUST_AFTER = Fraction(1, 2**40)  # of a step: past the sample, a disturbance may have another value


def witness_of(problem: Problem, failure: Failure, accuracy: Accuracy) -> Witness:
    n, count = len(problem.states), len(problem.disturbances)
    start = list(map(Fraction, failure.start.tolist()))
    if isinstance(problem.initial, HybridZonotope):
        start[:n] = factors_at(problem.initial, failure.start[:n])
    signals = np.array(failure.signals[:, : len(problem.signals)], dtype=float)
    for i, w in enumerate(problem.signals):
        if problem.is_flow and w in problem.finite:  # these are places in the set
            signals[:, i] = [float(problem.value_at(w, place)) for place in signals[:, i]]
    readings = signals[:, signals.shape[1] - count :]
    held = readings[:, None]
    if failure.disturbances is not None and failure.disturbances.size:
        held = failure.disturbances.reshape(len(signals) - 1, -1, count)
    given, last = dict(failure.at_instant), readings[min(failure.step, len(readings) - 1)]
    at_instant = np.array(
        [given.get(w.name, x) for w, x in zip(problem.disturbances, last, strict=True)]
    )
    step, instant = failure.step if failure.unsafe else None, Fraction(failure.instant)
    if step is not None and not instant and step < problem.steps and (at_instant != last).any():
        instant = JUST_AFTER
    return Witness(
        accuracy, start, signals, held, step, instant, at_instant.astype(float), failure.requirement
    )


def refinements(witness: Witness, is_flow: bool) -> Iterator[Witness]:
    """The same trajectory, followed ever more closely."""
    for k in range(1 + MOST_REFINEMENTS * is_flow):
        substeps = np.minimum(witness.accuracy.substeps * 4**k, MOST_FLOW_SUBSTEPS)
        yield replace(witness, accuracy=replace(witness.accuracy, substeps=substeps))


def in_time() -> dict[str, float]:
    """The options with which HiGHS stops at the time limit."""
    spend()
    return {"time_limit": current_deadline(math.inf).remaining}


def factors_at(states: HybridZonotope, point: Array) -> list[Fraction]:
    """Those of a point of the set next to this one. They meet its constraints exactly, if a small
    change of those that have room can make them."""
    from scipy import optimize  # slow to import

    spend(DENSE_COPIES * 8 * (states.dim + states.nc) * (states.ng + states.nb))
    G = np.hstack([states.Gc.toarray(), states.Gb.toarray()])
    A = np.hstack([states.Ac.toarray(), states.Ab.toarray()])
    (n, m), is_binary = G.shape, np.arange(G.shape[1]) >= states.ng
    # The unknowns are (factor + 1) / 2, and the greatest miss of a state as a share of its size.
    sizes = np.abs(G).sum(axis=1) + (~G.any(axis=1))
    wanted, unit = (point - states.c + G.sum(axis=1)) / sizes, 2 * G / sizes[:, None]
    level = states.b + A.sum(axis=1)
    rows = [
        optimize.LinearConstraint(np.column_stack([unit, -np.ones(n)]), ub=wanted),
        optimize.LinearConstraint(np.column_stack([unit, np.ones(n)]), lb=wanted),
        optimize.LinearConstraint(np.column_stack([2 * A, np.zeros(len(A))]), level, level),
    ]
    cost, is_whole = np.r_[np.zeros(m), 1.0], np.r_[is_binary, 0]
    found = optimize.milp(
        cost, constraints=rows, integrality=is_whole, bounds=(0, 1), options=in_time()
    )
    guess = np.zeros(m) if found.x is None else np.clip(2 * found.x[:m] - 1, -1, 1)
    guess = np.where(is_binary, np.sign(guess), guess)
    miss, slack = np.abs(A @ guess - states.b), states._structure.matrices.row_slack
    if (is_off := miss > slack / 2).any():  # at a corner, no factor has room for the change
        share = min(INWARDS * (miss[is_off] / np.abs(A[is_off]).sum(axis=1)).max(), 1.0)
        guess += share * (_inside(A, states.b, guess, is_binary) - guess)
    factors, room = list(map(Fraction, guess.tolist())), 1 - np.abs(guess)
    exact = [{j: Fraction(a) for j, a in enumerate(row) if a} for row in A.tolist()]
    return repaired(exact, list(map(Fraction, states.b.tolist())), factors, room)


def _inside(A: Array, b: Array, guess: Array, is_binary: Array) -> Array:
    """Factors with the same binaries that meet A ξ = b, each off its ends if it can be."""
    from scipy import optimize, sparse  # slow to import

    m, one = len(guess), sparse.eye_array(len(guess))
    # The unknowns are the factors, and the room of each up to a limit.
    ends = np.where(is_binary[:, None], guess[:, None], [-1.0, 1.0])
    found = optimize.linprog(
        np.r_[np.zeros(m), -np.ones(m)],
        A_ub=sparse.block_array([[one, one], [-one, one]]),
        b_ub=np.ones(2 * m),
        A_eq=np.hstack([A, np.zeros_like(A)]),
        b_eq=b,
        bounds=np.vstack([ends, np.tile([0.0, 1 / m], (m, 1))]),
        options=in_time(),
    )
    return np.clip(found.x[:m], -1, 1) if found.success else guess


def on_flat_set(dynamics: Dynamics, start: list[Fraction]) -> list[Fraction]:
    """A start beside a flat set, moved onto each of the set's planes that it nearly meets."""
    variables = [dynamics.nodes[x] for x in dynamics.choices]
    rows, levels = [], []
    for node in behind([dynamics.start_condition]):
        if node.kind == "above":
            terms = written_out(node.args[0]).terms.items()
            row = {variables.index(x) if x in variables else -1: w for x, w in terms}
            parts = [w * start[j] for j, w in row.items()]
            miss = abs(sum(parts) - node.data.threshold)
            if -1 not in row and miss <= NEAR * sum(map(abs, parts)):
                rows.append(row)
                levels.append(node.data.threshold)
    room = []
    for x, own in zip(start, dynamics.choices.values(), strict=True):
        outer = Ranges(dynamics, own).outer
        room.append(np.clip(np.minimum(float(x) - outer.lo, outer.hi - float(x)).max(), 0, 1))
    return repaired(rows, levels, list(start), np.array(room) + NEAR)


def repaired(
    rows: list[dict[int, Fraction]], levels: list[Fraction], factors: list[Fraction], room: Array
) -> list[Fraction]:
    """So that each row times the factors is its level: by Gauss and Jordan's elimination in
    fractions, on the factors with the most room."""
    misses = [
        x - sum(a * factors[j] for j, a in row.items()) for x, row in zip(levels, rows, strict=True)
    ]
    pivots = {}
    for i, row in enumerate(rows):
        if row and room[j := max(row, key=lambda j: abs(row[j]) * Fraction(float(room[j])))]:
            pivots[i] = j
            for k, other in enumerate(rows):
                spend()
                if k != i and (share := other.get(j, 0) / row[j]):
                    merged = {c: other.get(c, 0) - share * row.get(c, 0) for c in other | row}
                    rows[k] = {c: a for c, a in merged.items() if a}
                    misses[k] -= share * misses[i]
    for i, j in pivots.items():
        factors[j] += misses[i] / rows[i][j]
    return factors
