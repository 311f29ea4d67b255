"""The reachable sets of all steps."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from fractions import Fraction
from itertools import islice
from typing import TYPE_CHECKING, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from symreach.algorithms.hybrid_zonotope.successors.tubes import axis_supports
from symreach.arithmetic.interval import Interval
from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.display import Summarised
from symreach.common.ranges import name_of
from symreach.common.types import Coordinates
from symreach.errors import ModelError
from symreach.results.frames import frame_of
from symreach.results.quantities import Quantities
from symreach.sets import Bounds, HybridZonotope
from symreach.sets.arguments import indices_of, query_of, whole_number
from symreach.sets.base import TIME_LIMIT, bounds_from, sound
from symreach.sets.boxed import enclosure
from symreach.sets.compact import resolved
from symreach.sets.lazy import LazySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# From a count, and names if not the states are meant, to an array (steps + 1, count, names).
# That of a differential equation also takes a number of points for each step.
Simulator = Callable[..., Array]


def conflict_text(step: int, faults: Sequence[str]) -> str:
    if not faults:
        return f"no state is left at step {step}"
    return f"no state fits the measurement of {' and '.join(faults)} at step {step}"


class Tube(Summarised, Sequence[HybridZonotope]):
    """A sequence of outer sets: `tube[k]` holds every state that can be reached at step k.

    `System.reach`, `System.estimate`, `Model.reach`, `Model.backward` and `load` make one; its
    constructor is for them alone. In a tube from `Model.backward`, k counts the steps back from the
    target. In one from `System.estimate`, `tube[k]` holds the states that fit the data up to k.

    Attributes
    ----------
    names
        Of the states.
    dt
        The length of a step, or None if the system has none.
    gap
        From `System.reach` or a model of `compile_for`, for each step and state: how much wider
        the bounds are than the range that real trajectories were seen to attain. Otherwise None.
    converged
        Likewise: whether every gap is within the tolerance. Otherwise None.
    conflict
        From `System.estimate`: the first step at which no state fits the data. The sets from there
        on are empty. Otherwise None.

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
        between: Quantities | None = None,
        conflict: int | None = None,
        faults: tuple[str, ...] = (),
    ) -> None:
        self.conflict, self._faults = conflict, faults
        self._between = between  # with a row for each interval, and the states among them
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

    @property
    def times(self) -> Array | None:
        """The time of each step, shaped (steps + 1,), or None if there is no `dt`."""
        if self.dt is None:
            return None
        typed = Fraction(str(self.dt))  # so that three steps of 0.1 give 0.3
        return np.array([float(step * typed) for step in range(len(self))])

    def _named(self, coordinates: Coordinates) -> list[str]:
        """Indices and slices count the states alone."""
        if isinstance(coordinates, slice):
            return [self.names[i] for i in indices_of(coordinates, self.names, len(self.names))]
        keys = coordinates if isinstance(coordinates, Iterable) else [coordinates]
        known, names = (*self.names, *self._quantities.names), []
        for key in [keys] if isinstance(keys, str) else keys:
            if isinstance(key, numbers.Integral) and -len(self.names) <= int(key) < len(self.names):
                names.append(self.names[int(key)])
            elif name_of(key) in known:
                names.append(name_of(key))
            else:
                raise ModelError(
                    f"There is no coordinate {key!r}. Give an index below {len(self.names)}, "
                    f"or one of {', '.join(known)}."
                )
        if not names:
            raise ModelError("At least one coordinate is needed.")
        return names

    def bounds(
        self,
        coordinates: Coordinates | None = None,
        *,
        between: bool = False,
        time_limit: float | None = TIME_LIMIT,
        solver: str = "auto",
    ) -> Bounds:
        """Proven limits at each step; outer.

        Parameters
        ----------
        coordinates
            States, outputs, inputs with a law and parameters, by name or symbol; by default the
            states. An input takes a search of its own the first time that it is asked for.
        between
            For a system with `method="exact"`: row k then holds all times from step k to step
            k + 1. Each coordinate takes a search the first time.
        time_limit
            Seconds for all steps together, or None for no limit.
        solver
            As for `HybridZonotope.bounds`.

        Returns
        -------
        Bounds
            `lower` and `upper`, each shaped (steps + 1, coordinates); with `between`, one row less.

        Raises
        ------
        ModelError
            If a coordinate is unknown, or `between` is asked of a tube that has only samples.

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
        names = list(self.names) if coordinates is None else self._named(coordinates)
        bounds, query = self._bounds, query_of(time_limit, solver)
        if between:
            if self._between is None:
                raise ModelError(
                    "This tube knows only its samples. between=True needs one from reach or "
                    'verify, of a system made with discretize(..., method="exact").'
                )
            rows = self._between.bounds(names, time_limit)
            return Bounds(*np.stack([rows[name] for name in names], axis=-1))
        others = [name for name in names if name not in self.names]
        if bounds is None and len(others) < len(names):
            whole, remedy = axis_supports(self._sets, len(self.names), query)
            bounds = bounds_from(sound(whole, "some bounds may be too wide", remedy))
            if whole.settled:
                self._bounds = bounds
        columns = self._quantities.bounds(others, time_limit)
        if bounds is not None:
            columns |= zip(self.names, map(Bounds, bounds.lower.T, bounds.upper.T), strict=True)
        return Bounds(*np.stack([columns[name] for name in names], axis=-1))

    def enclosure(self, pieces: int, *, time_limit: float | None = TIME_LIMIT) -> Tube:
        """A tube with the same bounds and smaller matrices, for another tool to take.

        Parameters
        ----------
        pieces
            The most convex pieces that each set may have.
        time_limit
            Seconds for the bounds, and as many for finding the pieces of all steps; or None for no
            limit. A short one makes the sets coarser.

        Returns
        -------
        Tube
            Outer. It has this tube's `gap`, `dt`, `conflict`, outputs, inputs and bounds between
            samples.

        Raises
        ------
        ModelError
            If `pieces` is not a whole number of at least 1.

        Warns
        -----
        LooseResultWarning
            If a limit left the bounds loose. They are still sound.

        Examples
        --------
        >>> x, y = sp.symbols("x y")
        >>> tube = sr.System({x: x, y: y + x**2}).reach({x: (-1, 1), y: (0, 0.1)}, 3)
        >>> len(tube.enclosure(2)[3].pieces())
        2
        """
        count = whole_number(pieces, "pieces", 1)
        lower, upper = self.bounds(time_limit=time_limit)
        query, smaller = query_of(time_limit), copy(self)
        smaller._bounds = Bounds(lower, upper)
        smaller._sets = [
            enclosure(
                part,
                count,
                Interval(lower[k], upper[k]),
                query.share(min(1.0, 3 / (len(self) - k))),
            )
            for k, part in enumerate(map(resolved, islice(self._sets, self.conflict)))
        ]
        smaller._sets += [self._sets[k] for k in range(len(smaller._sets), len(self))]  # all empty
        return smaller

    def to_frame(
        self, coordinates: Coordinates | None = None, *, time_limit: float | None = TIME_LIMIT
    ) -> DataFrame:
        """The bounds as a pandas table; outer.

        Parameters
        ----------
        coordinates
            As for `bounds`; by default the states and the outputs.
        time_limit
            As for `bounds`.

        Returns
        -------
        DataFrame
            Indexed by step. It has a column `time` if there is a `dt`, and `x_lower` and `x_upper`
            for each coordinate x.

        Raises
        ------
        ImportError
            If pandas is not installed.
        ModelError
            If a coordinate is unknown.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.to_frame().round(6).loc[2].to_dict()
        {'x_lower': 0.25, 'x_upper': 0.5}
        """
        usual = (*self.names, *(self._quantities.outputs or ()))
        names = self._named(usual if coordinates is None else coordinates)
        return frame_of(names, lambda: self.bounds(names, time_limit=time_limit), self.times)

    def plot(
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Axes | None = None,
        trajectories: int | ArrayLike | None = None,
        time: bool | None = None,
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
        time
            Whether to count in time and not in steps, as for `plot_bounds`.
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
        return hooks.draw(
            self, coordinates, kind="sets", ax=ax, trajectories=trajectories, time=time, **style
        )

    @overload
    def plot_bounds(
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Axes | None = None,
        trajectories: int | ArrayLike | None = None,
        panels: Literal[False] = False,
        time: bool | None = None,
        **style: object,
    ) -> Axes: ...

    @overload
    def plot_bounds(
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Iterable[Axes] | None = None,
        trajectories: int | ArrayLike | None = None,
        panels: Literal[True],
        time: bool | None = None,
        **style: object,
    ) -> list[Axes]: ...

    def plot_bounds(
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Axes | Iterable[Axes] | None = None,
        trajectories: int | ArrayLike | None = None,
        panels: bool = False,
        time: bool | None = None,
        **style: object,
    ) -> Axes | list[Axes]:
        """Draw the bounds against the step or the time, with the limits of a model's domain.

        With `method="exact"` the band is that of `bounds(between=True)`, which gets up to 10 s if
        it is not yet known, and each sample's bounds are a bar.

        Parameters
        ----------
        coordinates
            As for `bounds`; by default the first ten states.
        ax
            Matplotlib axes to draw on, one for each panel; by default those of a new figure.
        trajectories
            A number of trajectories to simulate and draw, or, if only states are drawn, an array
            from `System.simulate`.
        panels
            Whether each coordinate gets axes of its own.
        time
            Whether to draw against time. By default, only if the system was given `time=`, or
            `System` was given `dt=`.
        **style
            Keywords for Matplotlib, such as `color` or `alpha`.

        Returns
        -------
        Axes or list of Axes
            The axes drawn on; with `panels`, a list of them.

        Raises
        ------
        ModelError
            If a coordinate is unknown, the axes or trajectories do not fit the picture, or time is
            asked for and there is no `dt`.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> tube = sr.System({x: x / 2}).reach({x: (1, 2)}, 3)
        >>> tube.plot_bounds(x).get_xlabel()
        'step'
        """
        return hooks.draw(
            self,
            coordinates,
            kind="bounds",
            ax=ax,
            trajectories=trajectories,
            panels=panels,
            time=time,
            **style,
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
        if self.conflict is not None:
            return f"{headline}: {conflict_text(self.conflict, self._faults)}", []
        if self._bounds is None:
            return headline, []
        columns = {"lower": self._bounds.lower, "upper": self._bounds.upper, "gap": self.gap}
        shown = {title: values[-1] for title, values in columns.items() if values is not None}
        rows = [
            (name, *(f"{values[i]:.6g}" for values in shown.values()))
            for i, name in enumerate(self.names)
        ]
        return headline, [(f"step {steps}", *shown), *rows]
