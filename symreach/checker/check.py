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
from .semantics.dynamics import Dynamics
from .semantics.nodes import MOST_NODE_DEPTH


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
    claim = dynamics.claim
    safe, goal = dynamics.safe if claim.safe else None, dynamics.goal if claim.goal else None
    between = dynamics.safe_between if safe and dynamics.is_flow else None
    if claim.steps is not None:
        return {"claim": Obligation(dynamics, claim.steps, safe, between, goal)}
    found = {"safe": Obligation(dynamics, None, safe, between, None)} if safe else {}
    return found | ({"goal": Obligation(dynamics, None, None, None, goal)} if goal else {})


def never(dynamics: Dynamics, witness: Witness) -> Obligation:
    """That the witness, with its first signals held for ever, is at no sample in the goal."""
    outside = dynamics.ops.negation(dynamics.goal)
    return Obligation(dynamics, None, outside, None, None, Replay(dynamics, witness).choices())


def check(claim: Claim, proof: Proof, pulse: Callable[[], None] = lambda: None) -> None:
    """UnprovenError unless the proof shows the claim."""
    with arithmetic():
        dynamics, witness = Dynamics(claim, pulse), proof.witness
        if claim.verdict == "verified":
            owed = obligations(dynamics)
        elif witness is None:
            raise UnprovenError("it has no counterexample")
        elif witness.step is not None:
            return Replay(dynamics, witness).check_unsafe(witness.step, witness.instant)
        elif claim.steps is not None:
            return Replay(dynamics, witness).check_misses_goal(claim.steps)
        else:
            owed = {"never": never(dynamics, witness)}
        for name, obligation in owed.items():
            if name not in proof.covers:
                raise UnprovenError(f"it has no cover {name!r}")
            check_cover(obligation, proof.covers[name])
        return None
