"""Random systems through every question, against trajectories worked out in Arb or by SciPy.

`python -m benchmarks.soundness [COUNT [FIRST_SEED [PROCESSES]]]` fails on any escape, wrong verdict
or crash, and on any verdict without a certificate that the checker accepts. The kinds take turns
and the totals are printed as they grow, so a run may be cut short.
"""

from __future__ import annotations

import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks import soundness_kinds
from benchmarks.measure import conclude, table
from benchmarks.random_systems import RandomSystem, floats, outside, random_system
from symreach.algorithms.branch_and_bound import loop
from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.branch_and_bound.methods.cutoff import CutoffTightening
from symreach.algorithms.branch_and_bound.methods.evolution import Evolution
from symreach.algorithms.branch_and_bound.methods.merging import ClusterMerging, GridMerging
from symreach.algorithms.branch_and_bound.methods.protocol import Method
from symreach.algorithms.branch_and_bound.strategy import Strategy, strategy_for
from symreach.algorithms.propagation.problem import ReachProblem

TRAJECTORIES = 50
LIMITS = {"time_limit": None, "memory_limit": 6_000}  # a count of regions, so that runs repeat
# Searches this short seldom stall, so half of them start with a method for that.
METHODS = (
    None,
    GridMerging(12),
    None,
    ClusterMerging(most_turns=1, pieces_in_plane=8, pieces_in_space=8),
    CutoffTightening(),
    None,
)
KINDS = {
    "time and tables": soundness_kinds.timed,
    "all time": soundness_kinds.forever,
    "flows": soundness_kinds.flow,
    "estimates": soundness_kinds.estimate,
}
FAILURES = ("wrong answers", "crashes", "not certified")
REPORT_EVERY = 200  # seeds


def _strategy(method: Method | None, problem: ReachProblem, goal: Goal) -> Strategy:
    usual = strategy_for(problem, goal)
    if method is None:
        return replace(usual, at_jumps=(ClusterMerging(most_turns=1), Evolution(most_turns=1)))
    options = replace(usual.options, patience=0)
    return replace(usual, at_jumps=(), when_stalled=(method,), options=options)


def check(seed: int) -> Counter[str]:
    """What was tried. An AssertionError says what was wrong."""
    case, random = random_system(seed, modes=seed % 7 == 6), np.random.default_rng([seed, 1])
    system, paths = case.system(), case.paths(random, TRAJECTORIES)
    chosen = partial(_strategy, METHODS[seed % len(METHODS)])
    tally = Counter({"systems": 1, "trajectories": len(paths)})
    with warnings.catch_warnings(), mock.patch.object(loop, "strategy_for", chosen):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        try:
            tube = system.reach(case.states, case.steps, **LIMITS)
        except sr.DomainError as error:
            assert "grows past" in str(error) and case.steps > 3, f"false refusal: {error}"
            return tally + Counter(["blow up"])
        _check_tube(tube, paths)
        tally["converged"] += tube.converged
        if len(paths):
            tally.update(_check_verdict(case, system, paths, random))
        if seed % 10 == 0:
            tally[_check_model(case, system, paths)] += 1
    return tally


def _check_tube(tube: sr.Tube, paths: np.ndarray) -> None:
    lower, upper = tube.bounds()
    assert not outside(paths, lower, upper).any(), "a trajectory leaves the bounds"
    assert (tube.gap >= 0).all() and (tube.gap <= upper - lower).all(), "the gap makes no sense"
    assert tube[-1].contains(floats(paths[:10, -1])).all(), "a trajectory leaves the last set"


def _check_verdict(
    case: RandomSystem, system: sr.System, paths: np.ndarray, random: np.random.Generator
) -> list[str]:
    """With a threshold close to what the trajectories attain, on one side or the other."""
    state, sign = random.integers(len(case.states)), int(random.choice([-1, 1]))
    values = sign * paths[..., state]
    seen = floats(values)
    limit = seen.max() + np.ptp(seen) * random.choice([-1e-3, 0.02, 0.2])
    safe = sign * list(case.states)[state] <= sp.Rational(limit)
    verdict = system.verify(case.states, case.steps, safe=safe, **LIMITS)
    assert not outside(paths, *verdict.tube.bounds()).any(), "a trajectory leaves a verdict's tube"
    if verdict.status == "verified":
        assert not outside(values, -np.inf, limit).any(), "verified, but a trajectory fails"
    certified = soundness_kinds.certified(verdict)
    if found := verdict.counterexample:
        start, ranges = np.r_[found.states[0], found.parameters], case.states | case.parameters
        for given, allowed in ((start, ranges), (found.disturbances, case.disturbances)):
            low, high = np.reshape(list(allowed.values()), (-1, 2)).T
            assert ((low <= given) & (given <= high)).all(), "a counterexample is out of range"
        path = case.path(start, np.asarray(found.disturbances))
        assert not (path and sign * path[found.step][state] <= limit), "a false counterexample"
    return [verdict.status, *certified]


def _check_model(case: RandomSystem, system: sr.System, paths: np.ndarray) -> str:
    try:
        model = system.compile(case.states, cells=3)
    except (sr.DomainError, sr.ModelError) as error:  # a mesh needs bounded values
        assert "exceeds 1e100" in str(error) or "no finite error" in str(error), error
        return "too large to compile"
    assert model.phi.contains(floats(np.hstack([paths[:10, 0], paths[:10, 1]]))).all(), "leaves Φ̄"
    return "compiled"


def kind_of(seed: int) -> str:
    """Four seeds in 17, a prime, so that `check` still meets all of its own variants."""
    turn, place = divmod(seed % 17, 4)
    return list(KINDS)[turn] if place == 3 else "maps"


def check_kind(kind: str, seed: int) -> Counter[str]:
    """As `check`, for one of the `KINDS`."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        return Counter(["systems", *KINDS[kind](np.random.default_rng([seed, 2]))])


def _failure(error: Exception) -> str:
    if isinstance(error, soundness_kinds.NotCertifiedError):
        return "not certified"
    return "wrong answers" if isinstance(error, AssertionError) else "crashes"


def _guarded(seed: int) -> Counter[str]:
    kind, began = kind_of(seed), time.process_time()
    try:
        tally = check(seed) if kind == "maps" else check_kind(kind, seed)
    except Exception as error:
        print(f"seed {seed} ({kind}): {traceback.format_exc(limit=-2)}", flush=True)
        tally = Counter(["systems", _failure(error)])
    tally["CPU ms"] = round(1000 * (time.process_time() - began))
    return tally


def _row(kind: str, tally: Counter[str]) -> list[object]:
    shown = ("systems", *FAILURES, "CPU ms")
    rest = ", ".join(f"{n} {name}" for name, n in sorted(tally.items()) if n and name not in shown)
    seconds = tally["CPU ms"] / 1000 / tally["systems"]
    return [kind, *(tally[name] for name in shown[:-1]), seconds, rest]


def main(count: int = 10_000, first: int = 0, processes: int | None = None) -> None:
    tallies: defaultdict[str, Counter[str]] = defaultdict(Counter)
    seeds = range(first, first + count)
    with ProcessPoolExecutor(processes) as pool:
        for done, tally in enumerate(pool.map(_guarded, seeds, chunksize=4), 1):
            tallies[kind_of(seeds[done - 1])].update(tally)
            if done % REPORT_EVERY == 0 or done == count:
                print(f"\nSeeds {first} to {seeds[done - 1]}")
                heading = ["Kind", "Systems", "Wrong answers", "Crashes", "Not certified"]
                heading += ["CPU s each", "Tried"]
                table(heading, (_row(*item) for item in tallies.items()))
    conclude({name: (sum(t[name] for t in tallies.values()), 0) for name in FAILURES})


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
