"""What each verdict needs of its proof."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from .arithmetic.assumptions import require_ieee
from .arithmetic.intervals import Array
from .proving.covers import check_cover
from .proving.sweep import Obligation
from .proving.witnesses import Replay
from .reading.archive import UnprovenError, carefully, document_of
from .reading.claim import Claim, read_claim
from .reading.proof import Proof, Witness, read_proof
from .semantics.counters import counted
from .semantics.dynamics import Dynamics
from .semantics.nodes import MOST_NODE_DEPTH
from .semantics.timing import Timing


@contextmanager
def arithmetic() -> Iterator[None]:
    """Overflow and NaN are part of the rules, and nodes are evaluated by recursion."""
    require_ieee()
    depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(depth, 10 * MOST_NODE_DEPTH))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        sys.setrecursionlimit(depth)


def read(arrays: Mapping[str, Array]) -> tuple[Claim, Proof]:
    """UnreadableError unless both are well formed."""
    claim = carefully(lambda: read_claim(document_of(arrays["claim"])))
    return claim, carefully(read_proof, arrays)


def obligations(dynamics: Dynamics) -> dict[str, Obligation]:
    """Those that "verified" means, by the name of the cover that must meet each."""
    steps, found = dynamics.claim.steps, {}
    plain = [own for own in dynamics.timings if own.is_plain]
    safe = dynamics.safe if any(not own.is_goal for own in plain) else None
    between = dynamics.safe_between if safe and dynamics.is_flow else None
    first = next((own for own in plain if own.is_goal), None)
    goal = dynamics.atoms[first.atoms[0]] if first else None
    if steps is not None and plain:
        found["claim"] = Obligation(dynamics, steps, safe, between, goal)
    if steps is None and safe:
        found["safe"] = Obligation(dynamics, None, safe, between, None)
    if steps is None and goal:
        found["goal"] = Obligation(dynamics, None, None, None, goal)
    for number, own in enumerate(dynamics.timings):
        if not own.is_plain:
            owed = Obligation(dynamics, steps, None, None, None, timing=own)
        elif own.is_goal and own is not first:
            owed = Obligation(dynamics, steps, None, None, dynamics.atoms[own.atoms[0]])
        else:
            continue
        found[f"requirement {number}"] = owed
    return found


def with_counters(dynamics: Dynamics, name: str) -> Obligation:
    """One that implies that of the cover "requirement n", for the cover "counted n"."""
    number = int(name.split()[-1])
    own = Dynamics(counted(dynamics.claim, number, dynamics.timings[number]), dynamics.ops.pulse)
    return Obligation(own, own.claim.steps, own.safe, None, None)


def broken(dynamics: Dynamics, witness: Witness) -> Timing:
    """The requirement that the witness is to break."""
    for number, own in enumerate(dynamics.timings):
        if own.is_goal == (witness.step is None) and witness.requirement in (None, number):
            return own
    raise UnprovenError("the counterexample breaks a requirement that the claim does not have")


def never(dynamics: Dynamics, witness: Witness) -> Obligation:
    """That the witness, with its first signals held for ever, is at no sample in the goal."""
    if not (goal := broken(dynamics, witness)).is_plain:
        raise UnprovenError("there is no rule that a temporal goal is never met")
    outside = dynamics.ops.negation(dynamics.atoms[goal.atoms[0]])
    return Obligation(dynamics, None, outside, None, None, Replay(dynamics, witness).choices())


def check(claim: Claim, proof: Proof, pulse: Callable[[], None] = lambda: None) -> None:
    """UnprovenError unless the proof shows the claim."""
    with arithmetic():
        dynamics, witness = Dynamics(claim, pulse), proof.witness
        if claim.verdict == "verified":
            owed = obligations(dynamics)
        elif witness is None:
            raise UnprovenError("it has no counterexample")
        elif witness.step is not None or claim.steps is not None:
            return Replay(dynamics, witness).check_breaks(broken(dynamics, witness))
        else:
            owed = {"never": never(dynamics, witness)}
        for name, obligation in owed.items():
            if name in proof.covers:
                check_cover(obligation, proof.covers[name])
            elif obligation.timing and (other := f"counted {name.split()[-1]}") in proof.covers:
                check_cover(with_counters(dynamics, other), proof.covers[other])
            else:
                raise UnprovenError(f"it has no cover {name!r}")
        return None
