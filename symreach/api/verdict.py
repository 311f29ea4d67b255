"""The answer to a question of safety."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

from symreach.api.tube import Tube
from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.display import Summarised

# For "safe" and "goal": the states that the condition reads, and where it holds among points.
Areas = dict[str, tuple[set[int], Callable[[Array], Array]]]


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample(Summarised):
    """A real trajectory, replayed on the system's own formulas. Columns can be picked by symbol."""

    states: Array  # (steps + 1, states)
    inputs: Array  # (steps, inputs), those with a law among them
    disturbances: Array  # (steps, disturbances)
    parameters: Array  # the uncertain ones
    step: int  # the first that is not safe; the last if the goal is never met
    _names: tuple[str, ...]

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        rows = [(str(k), *(f"{x:.9g}" for x in self.states[k])) for k in sorted({0, self.step})]
        return f"Counterexample that fails at step {self.step}", [("step", *self._names), *rows]


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Summarised):
    """`status` is "verified" (a proof), "violated" (see `counterexample`) or "unknown".

    `tube` is sound, and only as tight as the verdict needed. `step` is the step that is violated
    or still open.
    """

    status: Literal["verified", "violated", "unknown"]
    message: str
    tube: Tube
    counterexample: Counterexample | None
    step: int | None
    _areas: Areas
    _tube_to_draw: Callable[[], Tube] | None = None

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

    def plot(self, coordinates: Any = None, *, ax: Any = None, **style: Any) -> Any:
        """Draw the tube, the unsafe and goal regions, and the counterexample. Returns the axes.

        Since `tube` can be far too coarse to look at, up to 10 s go to a tighter one.
        """
        return hooks.draw(self, coordinates, ax=ax, **style)

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        rows = self.counterexample._summary()[1] if self.counterexample else []
        return f"{self.status}: {self.message}", rows
