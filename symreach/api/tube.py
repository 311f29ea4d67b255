"""The reachable sets of all steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from symreach.api.quantities import Quantities
from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.display import Summarised
from symreach.common.types import Coordinates
from symreach.sets import Bounds, HybridZonotope
from symreach.sets.arguments import query_of
from symreach.sets.base import TIME_LIMIT, bounds_from, sound
from symreach.sets.lazy import Answer, LazySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From a count, and names if not the states are meant, to an array (steps + 1, count, names).
Simulator = Callable[..., Array]


class Tube(Summarised, Sequence[HybridZonotope]):
    """A sequence of outer sets: `tube[k]` holds every state that can be reached at step k.

    `System.reach`, `Model.reach`, `Model.backward` and `load` make one; its constructor is for them
    alone. In a tube from `Model.backward`, k counts the steps back from the target.

    Attributes
    ----------
    names
        Of the states.
    dt
        The length of a step, or None if the system has none.
    gap
        From `System.reach`, for each step and state: how much wider the bounds are than the range
        that real trajectories were seen to attain. Otherwise None.
    converged
        From `System.reach`: whether every gap is within the tolerance. Otherwise None.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
    >>> len(tube), [0.2] in tube[3], [0.3] in tube[3]
    (4, True, False)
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
        dt: float | None = None,
        timed: bool = False,
        quantities: Quantities | None = None,
    ) -> None:
        self.dt, self._timed, self._quantities = dt, timed, quantities or Quantities()
        self.names, self.gap, self.converged = names, gap, converged
        self._sets, self._bounds, self._domain, self._simulator = sets, bounds, domain, simulator

    def __len__(self) -> int:
        return len(self._sets)

    def __iter__(self) -> Iterator[HybridZonotope]:
        # The inherited method would take an IndexError from within a set's making for the end.
        return (self[step] for step in range(len(self)))

    @overload
    def __getitem__(self, step: int) -> HybridZonotope: ...

    @overload
    def __getitem__(self, step: slice) -> list[HybridZonotope]: ...

    def __getitem__(self, step: int | slice) -> HybridZonotope | list[HybridZonotope]:
        """The set of one step, or a list of the sets of a slice of steps."""
        if isinstance(step, slice):
            return [self[k] for k in range(len(self))[step]]
        if not -len(self) <= step < len(self):
            raise IndexError(f"The tube has steps 0 to {len(self) - 1}, not {step}.")
        return HybridZonotope._of(self._sets[step % len(self)], self.names)

    def bounds(self, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto") -> Bounds:
        """Proven limits on each state at each step; outer.

        Parameters
        ----------
        time_limit
            Seconds for all steps together, or None for no limit.
        solver
            As for `HybridZonotope.bounds`.

        Returns
        -------
        Bounds
            `lower` and `upper`, each shaped (steps + 1, states).

        Warns
        -----
        LooseResultWarning
            If a limit left the answer loose. It is still sound.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.bounds().lower[:, 0].round(6).tolist()
        [1.0, 0.5, 0.25, 0.125]
        """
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
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Axes | None = None,
        trajectories: int | ArrayLike | None = None,
        **style: object,
    ) -> Axes:
        """Draw the sets, coloured by step. A picture that is coarser than the sets says so.

        Parameters
        ----------
        coordinates
            One, two or three states, by index, name or symbol; by default the first two. One state
            is drawn against the step.
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        trajectories
            A number of trajectories to simulate and draw, or an array from `System.simulate`.
        **style
            `cmap`, `colorbar=False`, and keywords for Matplotlib such as `color` or `alpha`.

        Returns
        -------
        Axes
            The axes drawn on.

        Raises
        ------
        ModelError
            If a coordinate is unknown, or the coordinates or trajectories do not fit the picture.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.plot(trajectories=5).get_ylabel()
        'x'
        """
        return hooks.draw(self, coordinates, kind="sets", ax=ax, trajectories=trajectories, **style)

    def plot_bounds(
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Axes | None = None,
        trajectories: int | ArrayLike | None = None,
        **style: object,
    ) -> Axes:
        """Draw the bounds against the step, with the limits of a model's domain.

        Parameters
        ----------
        coordinates
            States, by index, name or symbol; by default the first ten.
        trajectories
            A number of trajectories to simulate and draw, or an array from `System.simulate`.
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        **style
            Keywords for Matplotlib, such as `color` or `alpha`.

        Returns
        -------
        Axes
            The axes drawn on.

        Raises
        ------
        ModelError
            If a coordinate is unknown, or the coordinates or trajectories do not fit the picture.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.plot_bounds(x).get_xlabel()
        'step'
        """
        return hooks.draw(
            self, coordinates, kind="bounds", ax=ax, trajectories=trajectories, **style
        )

    def plot_growth(self, *, ax: Axes | None = None, **style: object) -> Axes:
        """Draw ng, nb, nc and the number of convex pieces against the step.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        **style
            Keywords for Matplotlib, such as `color` or `alpha`.

        Returns
        -------
        Axes
            The axes drawn on.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.plot_growth().get_ylabel()
        'count'
        """
        return hooks.draw(self, None, kind="growth", ax=ax, **style)

    def save(self, path: hooks.Path) -> None:
        """Write a .npz file that `load` reads. An old file is replaced only by a whole new one.

        Parameters
        ----------
        path
            Where to write.

        Raises
        ------
        FormatError
            If `path` does not end in .npz.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.save("tube.npz")
        >>> len(sr.load("tube.npz"))
        4
        """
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
