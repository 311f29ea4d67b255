"""The initial set of a search, from what the user gave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from symreach.api.equations import Equations, boxes
from symreach.api.precise import Number, Precise
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.program.ranges import Range, read_range
from symreach.propagate.initial import InitialSet
from symreach.sets import HybridZonotope, as_set
from symreach.sets.arguments import query_of

MOST_ROOTS = 20_000


@dataclass(frozen=True)
class Start:
    states: HybridZonotope
    roots: InitialSet  # of the states, then the uncertain parameters
    ranges: Sequence[Range | None]  # of each of those, where they were given as such

    def exact(self, arithmetic: Precise, values: Array) -> list[Number] | None:
        """A real start at or next to these floats from `roots`; None if there may be none."""
        return list(map(arithmetic.within, values.tolist(), self.ranges))


def _ranges_of(initial: Any, states: HybridZonotope) -> list[Range] | None:
    """Exactly as they were given, if the set was given as ranges."""
    if not (isinstance(initial, Mapping) and states.names):
        return None
    given = {name_of(key): span for key, span in initial.items()}
    return [read_range(given[name], name) for name in states.names]


def starting(equations: Equations, initial: Any) -> Start:
    names = equations.signature.states
    states = as_set(initial, names, len(names), "The initial set")
    if ranges := _ranges_of(initial, states):
        start = InitialSet.of_box(*boxes(ranges))
    else:
        start = InitialSet.of_pieces(states._pieces(query_of(60.0), MOST_ROOTS))
    if equations.uncertain:
        start = start.times(InitialSet.of_box(*boxes(equations.uncertain.values())))
    own: Sequence[Range | None] = ranges or [None] * len(names)
    return Start(states, start, (*own, *equations.uncertain.values()))
