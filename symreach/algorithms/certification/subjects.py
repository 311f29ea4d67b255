"""What a search is to prove, and what the file calls its quantities."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from symreach.checker.check import never, obligations, with_counters
from symreach.checker.proving.covers import quantity_of
from symreach.checker.proving.multipliers import narrowed
from symreach.checker.proving.sweep import Limits, Obligation
from symreach.checker.reading.archive import document_of
from symreach.checker.reading.claim import read_claim
from symreach.checker.reading.proof import Multipliers, Witness
from symreach.checker.semantics.dynamics import Dynamics, behind
from symreach.checker.semantics.nodes import JUMPS, Node
from symreach.common.budget import spend

Key = tuple[int, int, int, int]  # a quantity, as the file gives it
Box = dict[Key, tuple[float, float]]


@lru_cache(maxsize=2)
def dynamics_of(claim: bytes) -> Dynamics:
    return Dynamics(read_claim(document_of(np.frombuffer(claim, np.uint8))), spend)


@dataclass(frozen=True)
class Subject:
    """An obligation, in a form that another process can be sent."""

    claim: bytes
    name: str  # of the cover
    witness: Witness | None = None
    multipliers: tuple[Multipliers, ...] = ()

    def __reduce__(self) -> tuple[Callable[[bytes], Subject], tuple[bytes]]:
        return _received, (pickle.dumps((self.claim, self.name, self.witness, self.multipliers)),)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self._whole.dynamics

    @cached_property
    def owed(self) -> Obligation:
        return narrowed(self._whole, self.multipliers) if self.multipliers else self._whole

    @cached_property
    def _whole(self) -> Obligation:
        given = dynamics_of(self.claim)
        if self.witness:
            return never(given, self.witness)
        is_counted = self.name.startswith("counted")
        return with_counters(given, self.name) if is_counted else obligations(given)[self.name]

    @cached_property
    def names(self) -> dict[Node, tuple[int, int]]:
        """What the file calls each variable, and each jump that is worth splitting."""
        dynamics = self.dynamics
        steps = [*dynamics.sample.assigns.values(), *dynamics.sample.checks]
        steps += dynamics.rates.values() if dynamics.is_flow else []
        steps += dynamics.substep.assigns.values() if dynamics.system.substeps > 1 else []
        comparisons = behind(dynamics.atoms.values())
        read = behind([*steps, *(node.args[0] for node in comparisons if node.kind == "above")])
        checks = behind(node.args[1] for node in read if node.kind == "require")
        read -= checks - behind(node.args[0] for node in checks if node.kind == "above")
        read |= behind(arg for node in read if node.kind == "cases" for arg in node.args[:-1:2])
        found = {node: (x.number, 0) for x, node in dynamics.nodes.items()}
        for number, jumps in dynamics.jumps.items():
            found |= {jump: (number, k) for k, jump in enumerate(jumps) if jump in read}
        return found

    @cached_property
    def has_jumps(self) -> bool:
        return any(node.kind in JUMPS for node in self.names)

    @property
    def is_conditioned(self) -> bool:
        """Whether the start is more than ranges."""
        return self.dynamics.start_condition is not self.dynamics.ops.true

    def limits(self, box: Box) -> Limits:
        return {quantity_of(self.dynamics, *key): ends for key, ends in box.items()}


@lru_cache(maxsize=2)
def _received(fields: bytes) -> Subject:
    """A worker sets each up once, since all the nodes that it asks for count towards a limit."""
    return Subject(*pickle.loads(fields))
