"""The answer to a question of safety."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NoReturn

from symreach.common import hooks
from symreach.common.display import Summarised
from symreach.common.types import Coordinates
from symreach.results.areas import Areas
from symreach.results.counterexample import Counterexample
from symreach.results.tube import Tube
from symreach.sets import HybridZonotope

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Summarised):
    """What `System.verify` found. It refuses to be a bool, so that "unknown" passes for neither.

    Attributes
    ----------
    status
        "verified" (a proof), "violated" (see `counterexample`) or "unknown".
    message
        What was proven, or what failed or is open and what to try.
    tube
        Outer, and only as tight as the verdict needed. With no last step, it has the first few.
    counterexample
        A `Counterexample` if the status is "violated", and otherwise None.
    step
        The step that is violated or still open, or None.
    invariant
        If `safe` was verified for ever, the proof: a set that holds the initial set, is safe, and
        maps into itself in one step. Otherwise None. If the proof needed the uncertain parameters
        to be constant, they are its last coordinates.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> system = sr.System({x: x / 2})
    >>> verdict = system.verify({x: (1, 2)}, 3, safe=x > 0)
    >>> verdict.status, verdict.counterexample
    ('verified', None)
    """

    status: Literal["verified", "violated", "unknown"]
    message: str
    tube: Tube
    counterexample: Counterexample | None
    step: int | None
    _areas: Areas
    _tube_to_draw: Callable[[], Tube] | None = None
    invariant: HybridZonotope | None = None

    def __bool__(self) -> NoReturn:
        raise TypeError(
            'A Verdict is not True or False, since it may be "unknown". '
            'Compare its status, as in verdict.status == "verified".'
        )

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            raise TypeError(f"Compare the verdict's status, as in verdict.status == {other!r}.")
        return self is other

    __hash__ = object.__hash__

    def plot(
        self, coordinates: Coordinates | None = None, *, ax: Axes | None = None, **style: object
    ) -> Axes:
        """Draw the tube, the unsafe and goal regions, and the counterexample or the invariant.

        Since `tube` can be far too coarse to look at, up to 10 s go to a tighter one. With
        `method="exact"`, a picture against time shows the bounds between samples.

        Parameters
        ----------
        coordinates
            One, two or three states, or one output, input or parameter. By default two states, with
            a preference for those that the conditions read; but if a condition reads one quantity
            and time, or one that is no state, that quantity against time. A region is shaded only
            in a flat picture that shows all that its condition reads.
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        **style
            As for `Tube.plot`, or for `Tube.plot_bounds` where bounds are drawn against time.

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
        >>> system = sr.System({x: x / 2})
        >>> system.verify({x: (1, 2)}, 3, safe=x > 0).plot().get_title()
        'verified'
        """
        return hooks.draw(self, coordinates, ax=ax, **style)

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        rows = self.counterexample._summary()[1] if self.counterexample else []
        return f"{self.status}: {self.message}", rows
