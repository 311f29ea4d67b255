"""The reachable sets of all steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.display import Summarised
from symreach.sets import Bounds, HybridZonotope
from symreach.sets.arguments import query_of
from symreach.sets.base import TIME_LIMIT, bounds_from, sound
from symreach.sets.lazy import Answer, LazySet

Simulator = Callable[[int], Array]  # from a count to (steps + 1, count, states)


class Tube(Summarised, Sequence[HybridZonotope]):
    """`tube[k]` holds every state that can be reached at step k.

    Attributes
    ----------
    names
        Of the states.
    gap
        From `System.reach`, for each step and state: how much wider the bounds are than the
        range that real trajectories were seen to attain. Otherwise None.
    converged
        From `System.reach`: whether every gap is within the tolerance. Otherwise None.
    """

    def __init__(
        self,
        sets: Sequence[LazySet],
        names: tuple[str, ...],
        *,
        bounds: Bounds | None = None,
        gap: Array | None = None,
        converged: bool | None = None,
        domain: Bounds | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        self.names, self.gap, self.converged = names, gap, converged
        self._sets, self._bounds, self._domain, self._simulator = sets, bounds, domain, simulator

    def __len__(self) -> int:
        return len(self._sets)

    def __iter__(self) -> Iterator[HybridZonotope]:
        # The inherited method would take an IndexError from within a set's making for the end.
        return (self[step] for step in range(len(self)))

    def __getitem__(self, step: Any) -> Any:
        if isinstance(step, slice):
            return [self[k] for k in range(len(self))[step]]
        if not -len(self) <= step < len(self):
            raise IndexError(f"The tube has steps 0 to {len(self) - 1}, not {step}.")
        return HybridZonotope._of(self._sets[step % len(self)], self.names)

    def bounds(self, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto") -> Bounds:
        """Proven limits on each state at each step, shaped (steps + 1, states)."""
        bounds, query = self._bounds, query_of(time_limit, solver)
        if bounds is None:
            directions = axis_directions(len(self.names))
            answers = [
                part.support(directions, query.share(min(1.0, 3 / (len(self) - k))))
                for k, part in enumerate(self._sets)
            ]
            whole = Answer(np.array([a.values for a in answers]), all(a.settled for a in answers))
            bounds = bounds_from(sound(whole, "some bounds may be too wide"))
            if whole.settled:
                self._bounds = bounds
        return Bounds(bounds.lower.copy(), bounds.upper.copy())

    def plot(
        self, coordinates: Any = None, *, ax: Any = None, trajectories: Any = None, **style: Any
    ) -> Any:
        """Draw one, two or three states, coloured by step. Returns the axes.

        `trajectories` is a number to simulate, or an array from `System.simulate`.
        """
        return hooks.draw(self, coordinates, kind="sets", ax=ax, trajectories=trajectories, **style)

    def plot_bounds(
        self, coordinates: Any = None, *, ax: Any = None, trajectories: Any = None, **style: Any
    ) -> Any:
        """Draw the bounds against the step, with the limits of the model's domain."""
        return hooks.draw(
            self, coordinates, kind="bounds", ax=ax, trajectories=trajectories, **style
        )

    def plot_growth(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw ng, nb, nc and the number of convex pieces against the step."""
        return hooks.draw(self, None, kind="growth", ax=ax, **style)

    def save(self, path: hooks.Path) -> None:
        """Write a .npz file."""
        hooks.write(self, path)

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        steps = len(self) - 1
        headline = f"Tube of {steps} step{'s' * (steps != 1)} over ({', '.join(self.names)})"
        if self.converged is not None:
            headline += ", converged" if self.converged else ", not converged"
        if self._bounds is None:
            return headline, []
        columns = {"lower": self._bounds.lower, "upper": self._bounds.upper, "gap": self.gap}
        shown = {title: values[-1] for title, values in columns.items() if values is not None}
        rows = [
            (name, *(f"{values[i]:.6g}" for values in shown.values()))
            for i, name in enumerate(self.names)
        ]
        return headline, [(f"step {steps}", *shown), *rows]
