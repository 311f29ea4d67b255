"""What a tube bounds besides its states."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from symreach.errors import LooseResultWarning
from symreach.sets import Bounds


@dataclass(eq=False)
class Quantities:
    """Outputs, inputs with a law, and parameters. Each has bounds shaped (steps + 1,).

    `compute(names, time_limit)` searches for those that are not `known`, and warns if it falls
    short. `loose` has the time limit under which that happened, so that a longer one tries again.
    `outputs` are those of `names` that a table shows unasked; by default all known at the start.
    """

    names: tuple[str, ...] = ()
    known: dict[str, Bounds] = field(default_factory=dict)
    compute: Callable[[tuple[str, ...], float | None], dict[str, Bounds]] | None = None
    outputs: tuple[str, ...] | None = None
    loose: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.outputs is None:
            self.outputs = tuple(name for name in self.names if name in self.known)

    def find(self, names: Sequence[str], time_limit: float | None) -> list[str]:
        """Make `names` known, and return what the search had to say about loose bounds."""
        limit = math.inf if time_limit is None else time_limit
        wanted = tuple(
            name
            for name in dict.fromkeys(names)
            if name not in self.known or self.loose.get(name, math.inf) < limit
        )
        if not wanted or self.compute is None:
            return []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LooseResultWarning)
            found = self.compute(wanted, time_limit)
        notes = []
        for warning in caught:
            if issubclass(warning.category, LooseResultWarning):
                notes.append(str(warning.message))
            else:
                warnings.warn(warning.message, stacklevel=2)
        for name in wanted:
            new, old = found[name], self.known.get(name, found[name])
            self.known[name] = Bounds(np.fmax(new.lower, old.lower), np.fmin(new.upper, old.upper))
            self.loose.pop(name, None)
            if notes:
                self.loose[name] = limit
        return notes

    def bounds(self, names: Sequence[str], time_limit: float | None) -> dict[str, Bounds]:
        """Loose bounds come with a warning each time that they are asked for."""
        notes = self.find(names, time_limit)
        if loose := ", ".join(name for name in dict.fromkeys(names) if name in self.loose):
            message = f"The search for {loose} met a limit. The bounds are sound but may be wide."
            warnings.warn(" ".join(notes) or message, LooseResultWarning, stacklevel=3)
        return {name: self.known[name] for name in names}
