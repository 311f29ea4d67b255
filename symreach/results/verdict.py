"""The answer to a question of safety."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, NoReturn

from symreach.algorithms.arguments import search_limits
from symreach.algorithms.falsification.replay.failure import Failure
from symreach.algorithms.limits import CERTIFY_TIME_LIMIT, MEMORY_LIMIT
from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.display import Summarised, rounded_down
from symreach.common.types import Coordinates
from symreach.errors import ModelError
from symreach.results.counterexample import Counterexample
from symreach.results.margins import RequirementMargins
from symreach.results.question import Question
from symreach.results.tube import Tube
from symreach.sets import HybridZonotope

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from symreach.system import System


class Certificate(NamedTuple):
    """Its arrays are sought only once the file is known to be writable."""

    entries: Callable[[], dict[str, Array]]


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
        to be constant, they are its last coordinates. A temporal condition may be proven without
        such a set, or with counters after the states.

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
    invariant: HybridZonotope | None = None
    _question: Question | None = None
    _failure: Failure | None = None
    _margins: RequirementMargins | None = None
    _numbers: tuple[int, ...] = ()  # of its requirements, among those of `_margins`
    _named: dict[str, Verdict] = field(default_factory=dict)

    @property
    def requirements(self) -> dict[str, Verdict]:
        """The verdict on each named requirement; empty if they were given no names."""
        return dict(self._named)

    @property
    def margin(self) -> float:
        """A proven lower bound on the least slack, in the units of the comparison that has it.

        It is at least 0 if the status is "verified", and -inf if no bound is found. The first
        reading takes a search of up to 10 s, which serves all the named requirements.
        """
        if self._margins is None:
            raise ModelError("This verdict did not come from System.verify, so it has no margin.")
        return float(self._margins.values[list(self._numbers)].min())

    @property
    def system(self) -> System:
        """The system that was verified."""
        return self._asked.system

    @property
    def _asked(self) -> Question:
        if self._question is None:
            raise ModelError("This verdict did not come from System.verify, so it has no system.")
        return self._question

    def save(self, path: hooks.Path) -> None:
        """Write it, with its system and its question, to a file that `load` reads back.

        The file records the verdict and proves nothing; `certify` writes a proof.

        Parameters
        ----------
        path
            A .npz file.

        Raises
        ------
        FormatError
            If the suffix is not .npz, or the file would be too large.
        OSError
            If it cannot be written.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> sr.System({x: x / 2}).verify({x: (1, 2)}, 3, safe=x > 0).save("verdict.npz")
        >>> verdict = sr.load("verdict.npz")
        >>> verdict.status, verdict.system.states
        ('verified', (x,))
        """
        hooks.write(self, path)

    def certify(
        self,
        path: hooks.Path,
        *,
        time_limit: float | None = CERTIFY_TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> None:
        """Write the claim with a proof that `python -m symreach.checker FILE` accepts.

        The proof is sought anew, in the checker's plainer rules, so this can take several times as
        long as `verify` did. The file is written only once the checker has accepted it.

        Parameters
        ----------
        path
            A .npz file.
        time_limit, memory_limit
            Seconds and bytes; None for no limit.
        workers, executor, progress, seed
            As for `System.verify`.

        Raises
        ------
        ModelError
            If the verdict is "unknown", a formula has a registered function, or an option cannot
            be used.
        SolverError
            If no proof is found within the limits.
        FormatError
            If the suffix is not .npz, or the file would be too large.
        OSError
            If it cannot be written.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> sr.System({x: x / 2}).verify({x: (1, 2)}, 3, safe=x > 0).certify("proof.npz")
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        if self.status == "unknown":
            raise ModelError(
                f'An "unknown" verdict claims nothing, so it has no certificate: {self.message}'
            )
        from symreach.algorithms.certification.certify import Certification  # slow to import

        def entries() -> dict[str, Array]:
            with limits.enforced():
                search = Certification(asked.problem, asked.roots, self._failure, limits)
            return search.entries()

        asked = self._asked
        hooks.write(Certificate(entries), path)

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
        self,
        coordinates: Coordinates | None = None,
        *,
        ax: Axes | Sequence[Axes] | None = None,
        **style: object,
    ) -> Axes | list[Axes]:
        """Draw the tube, the unsafe and goal regions, and the counterexample or the invariant.

        Since `tube` can be far too coarse to look at, up to 10 s go to a tighter one. With
        `method="exact"`, a picture against time shows the bounds between samples. Named
        requirements, unless `coordinates` are given, each get a panel against time.

        Parameters
        ----------
        coordinates
            One, two or three states, or one output, input or parameter. By default two states, with
            a preference for those that the conditions read; but if a condition reads one quantity
            and time, or one that is no state, that quantity against time. A region is shaded only
            in a flat picture that shows all that its condition reads.
        ax
            Matplotlib axes to draw on; by default those of a new figure. Panels need a list.
        **style
            As for `Tube.plot`, or for `Tube.plot_bounds` where bounds are drawn against time.

        Returns
        -------
        Axes
            The axes drawn on; for named requirements, a list of them.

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
        if self._named:
            rows = [("requirement", "status", "margin", "")]
            rows += [
                (name, own.status, rounded_down(own.margin), own.message)
                for name, own in self._named.items()
            ]
        return f"{self.status}: {self.message}", rows
