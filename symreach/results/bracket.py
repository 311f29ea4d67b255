"""An inner and an outer set around an invariant set, a basin or the safe parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from symreach.algorithms.invariance.bracket import Bracketed
from symreach.algorithms.invariance.game import Game
from symreach.algorithms.parameters.space import ParameterSpace
from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.display import Summarised
from symreach.common.labels import in_order
from symreach.common.types import Coordinate, Coordinates, MappingLike, Name, Number, VectorLike
from symreach.errors import ModelError
from symreach.model.problem import Problem
from symreach.sets import Bounds, HybridZonotope
from symreach.sets.arguments import query_of, vector
from symreach.sets.base import bounds_from
from symreach.sets.lazy import LazySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUMMARY_TIME = 2.0  # seconds for each set's bounds

PARAMETERS = "safe parameters"
# By whether there is a target, and whether there are free inputs.
NAMES = {
    (False, False): "invariant set",
    (False, True): "control invariant set",
    (True, False): "basin",
    (True, True): "controllable set",
}


class Bracket(Summarised):
    """What `invariant`, `basin` or `safe_parameters` found: `inner` ⊆ the true set ⊆ `outer`.

    It refuses `in`, since a state between the two is undecided. Ask `inner` or `outer`. For
    `safe_parameters`, the parameters take the place of the states.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> found = sr.System({x: x**2}).invariant({x: (0, 2)})
    >>> [0.5] in found.inner, [1.5] in found.outer
    (True, False)
    """

    def __init__(
        self,
        inner: LazySet,
        outer: LazySet,
        names: tuple[str, ...],
        *,
        domain: Bounds,
        gap: float,
        converged: bool,
        what: str,
        policy: Any = None,
        input_names: tuple[str, ...] = (),
        halfspaces: tuple[Array, Array] | None = None,
    ) -> None:
        # For the library alone. `policy` has `inputs(state)`, or is a function that makes one.
        self._inner, self._outer = (HybridZonotope._of(part, names) for part in (inner, outer))
        self._names, self._input_names = names, input_names
        self._domain = Bounds(*(np.array(end, dtype=float) for end in domain))
        self._gap, self._converged, self._what = float(gap), bool(converged), what
        self._given_policy, self._halfspaces = policy, halfspaces

    @property
    def _policy(self) -> Any:
        if callable(self._given_policy) and not hasattr(self._given_policy, "inputs"):
            self._given_policy = self._given_policy()
        return self._given_policy

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_given_policy": self._policy}

    def __contains__(self, state: object) -> NoReturn:
        """Refused, since the answer may be undecided."""
        raise TypeError(
            "A Bracket leaves some states undecided. Ask `state in bracket.inner` for a proof that "
            "a state belongs, or `state not in bracket.outer` for a proof that it does not."
        )

    @property
    def inner(self) -> HybridZonotope:
        """States that are proven to belong."""
        return self._inner

    @property
    def outer(self) -> HybridZonotope:
        """Every state that belongs is in this set."""
        return self._outer

    @property
    def gap(self) -> float:
        """The share of the volume of `outer` that is undecided."""
        return self._gap

    @property
    def converged(self) -> bool:
        """Whether `gap` met `rtol`. Both sets are sound either way."""
        return self._converged

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._names

    @property
    def halfspaces(self) -> tuple[Array, Array] | None:
        """(H, h) if the answer is exactly the polytope H x <= h, and otherwise None."""
        if self._halfspaces is None:
            return None
        H, h = self._halfspaces
        return H.copy(), h.copy()

    def inputs(self, state: VectorLike | MappingLike[Name, Number]) -> HybridZonotope:
        """Values of the free inputs that are proven to work from a state: a safety filter.

        Parameters
        ----------
        state
            A value for each state, in order or as `{symbol: value}`.

        Returns
        -------
        HybridZonotope
            Inner, and named by the inputs; its `nearest` corrects a wanted input. It is empty for
            a state from which nothing is proven.

        Raises
        ------
        ModelError
            If the system has no free input, or `state` does not give each state a finite value.

        Examples
        --------
        >>> x, u = sp.symbols("x u")
        >>> system = sr.System({x: 2 * x + u}, inputs={u: (-1, 1)})
        >>> allowed = system.invariant({x: (-2, 2)}).inputs({x: 0.75})
        >>> bool(allowed.nearest([1])[0] <= -0.5 + 1e-6)
        True
        """
        if self._what == PARAMETERS:
            raise ModelError("A set of safe parameters has no inputs to choose.")
        if not self._input_names or self._policy is None:
            raise ModelError(
                f"This {self._what} has no inputs to choose, since the system has no free input. "
                "Declare one with `inputs=`, and give it no law."
            )
        values = in_order(state, self._names, "The state")
        point = vector(values, f"The state ({', '.join(self._names)})", len(self._names))
        return HybridZonotope._of(self._policy.inputs(point), self._input_names)

    def plot(
        self,
        coordinates: Coordinates | None = None,
        *,
        at: MappingLike[Coordinate, Number] | None = None,
        ax: Axes | None = None,
        **style: object,
    ) -> Axes:
        """Draw what is inside, undecided and outside, over the domain.

        Parameters
        ----------
        coordinates
            One or two states, by index, name or symbol. By default the first two that `at` leaves,
            with a preference for those that are not finite-valued.
        at
            `{state: value}` for states that are not drawn: the picture is a slice. By default each
            is at the middle of the domain, or at a value of its own near that.
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        **style
            Keywords for Matplotlib, such as `alpha`. `color` and `label` are those of `inner`.

        Returns
        -------
        Axes
            The axes drawn on.

        Raises
        ------
        ModelError
            If a state is unknown, more than two are to be drawn, or `at` gives a state that is
            drawn or a value outside the domain.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> sr.System({x: x**2}).invariant({x: (0, 2)}).plot().get_title()
        'invariant set'
        """
        return hooks.draw(self, coordinates, at=at, ax=ax, **style)

    def save(self, path: hooks.Path) -> None:
        """Write a file that `load` reads. An old file is replaced only by a whole new one.

        Parameters
        ----------
        path
            A .npz file. It holds both sets, and what `inputs` needs.

        Raises
        ------
        FormatError
            If the suffix is another, or the file would be too large.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> sr.System({x: x**2}).invariant({x: (0, 2)}).save("invariant.npz")
        >>> [0.5] in sr.load("invariant.npz").inner
        True
        """
        hooks.write(self, path)

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        subject = f"{self._what.capitalize()} over ({', '.join(self._names)})"
        outer = _bounds(self._outer)
        if _is_empty(outer):
            return f"{subject}: empty. It is proven that no {self._member} belongs.", []
        if self._halfspaces is not None:
            headline = f"{subject}: exact, a polytope of {len(self._halfspaces[1])} half-spaces"
            return headline, self._table({"bounds": outer})
        state = "converged" if self._converged else "not converged"
        if _is_empty(inner := _bounds(self._inner)):
            headline = (
                f"{subject}: no {self._member} is proven to belong, so `inner` is empty; {state}"
            )
            return headline, self._table({"outer": outer})
        headline = f"{subject}: {100 * self._gap:.3g} % undecided, {state}"
        return headline, self._table({"inner": inner, "outer": outer})

    @property
    def _member(self) -> str:
        return "value" if self._what == PARAMETERS else "state"

    def _table(self, columns: dict[str, Bounds]) -> list[tuple[str, ...]]:
        rows = [
            (name, *(f"[{low[k]:.6g}, {high[k]:.6g}]" for low, high in columns.values()))
            for k, name in enumerate(self._names)
        ]
        return [("parameter" if self._what == PARAMETERS else "state", *columns), *rows]


def _bounds(given: HybridZonotope) -> Bounds:
    answer = given._structure.support(axis_directions(given.dim), query_of(SUMMARY_TIME))
    return bounds_from(answer.values)


def _is_empty(bounds: Bounds) -> bool:
    return bool((bounds.upper == -np.inf).any())


def bracket_of_parameters(space: ParameterSpace, found: Bracketed) -> Bracket:
    domain = Bounds(space.outer.lo, space.outer.hi)
    return Bracket(
        found.inner,
        found.outer,
        names=space.names,
        domain=domain,
        what=PARAMETERS,
        gap=found.gap,
        converged=not found.warning,
    )


def bracket_of(problem: Problem, game: Game, found: Bracketed) -> Bracket:
    return Bracket(
        found.inner,
        found.outer,
        names=problem.signature.states,
        domain=Bounds(game.outer.lo, game.outer.hi),
        what=NAMES[game.target is not None, game.controls > 0],
        input_names=problem.signature.free,
        gap=found.gap,
        converged=not found.warning,
        policy=found.policy,
        halfspaces=found.halfspaces,
    )
