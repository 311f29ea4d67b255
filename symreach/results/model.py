"""A system compiled over a domain."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from symreach.algorithms.arguments import step_count
from symreach.algorithms.fitting.advice import NO_ADVICE, Adviser
from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.successors.steps import (
    backward_sets,
    fitted_sets,
    forward_sets,
    open_loop_successor,
    tube_sets,
)
from symreach.algorithms.hybrid_zonotope.successors.tightened import Fit
from symreach.algorithms.initial_set.roots import digest_of
from symreach.algorithms.limits import LAST_GRACE
from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.budget import enforced
from symreach.common.display import Summarised
from symreach.common.labelled import labelled
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.errors import DomainError, ModelError, SolverError
from symreach.model.signature import Signature
from symreach.results.leaf import HEADING, Leaf, leaves_of
from symreach.results.tube import Simulator, Tube
from symreach.sets import Bounds, HybridZonotope, as_set
from symreach.sets.arguments import query_of
from symreach.sets.base import TIME_LIMIT
from symreach.sets.hybrid_zonotope import SetLike
from symreach.sets.lazy import Query


@dataclass(frozen=True, eq=False, repr=False)
class Model(Summarised):
    """A system compiled over a domain. `System.compile`, `compile_for` and `load` make one.

    Its sets `psi`, `theta` and `phi` are outer, with disturbances and uncertain parameters
    projected out.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
    >>> model.phi.names, [2, 1] in model.phi
    (('x', 'x⁺'), True)
    """

    _system: CompiledSystem
    _simulate: Callable[[HybridZonotope, int], Simulator] | None = None
    _advise: Adviser | None = None

    @property
    def _signature(self) -> Signature:
        return self._system.signature

    @property
    def error(self) -> Array:
        """For each state: away from jumps, no point of `psi` is farther from the true update.

        The array also takes a state's symbol or name as its index.
        """
        return labelled(self._system.errors, self._signature.states)

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        """A `Leaf` for each function on a mesh: those of the dynamics, then those of the law."""
        return (
            *leaves_of(self._system.dynamics),
            *(leaves_of(self._system.law) if self._system.law else ()),
        )

    def _needs_law(self, what: str) -> Pipeline:
        if self._system.law is None:
            raise ModelError(
                f"{what} needs a control law. Give System one with control=, or use psi."
            )
        return self._system.law

    @cached_property
    def psi(self) -> HybridZonotope:
        """Ψ̄, over (x, u, x⁺); outer: it holds every transition of the open loop."""
        states = self._signature.states
        return self._system.graph(self._system.dynamics, (*states, *self._signature.inputs), states)

    @cached_property
    def theta(self) -> HybridZonotope:
        """Θ, over (x, u); outer: it holds every input that the law may give.

        Raises
        ------
        ModelError
            If the system has no control law.
        """
        names = (*self._signature.states, *self._signature.inputs)
        shown = self._signature.indices(names).tolist()
        return self._system.image(self._needs_law("theta").showing(shown), names)

    @cached_property
    def phi(self) -> HybridZonotope:
        """Φ̄, over (x, x⁺); outer: it holds every transition of the closed loop.

        Raises
        ------
        ModelError
            If the system has inputs but no control law.
        """
        if self._signature.inputs:
            self._needs_law("phi")
        return self._system.graph(self._system.loop, self._signature.states, self._signature.states)

    def _states(self, thing: Any, what: str) -> HybridZonotope:
        names = self._signature.states
        return as_set(thing, names, len(names), what, strict=True).rename(names)

    def successor(
        self,
        R: SetLike,
        U: SetLike | None = None,
        *,
        check: bool = True,
        time_limit: float | None = TIME_LIMIT,
    ) -> HybridZonotope:
        """The states one step on: under the law (Theorem 3), or any input in U (Theorem 1).

        Parameters
        ----------
        R
            A set of states, `{state: (low, high)}`, or conditions that bound every state.
        U
            A set of all the inputs, which replaces the law. Without it, an input that has no law
            takes any value in its range.
        check
            Whether to check that states and inputs stay where the model is valid. If not, what
            leaves the domain's box or an input's range is dropped.
        time_limit
            Seconds for the checks, or None for no limit.

        Returns
        -------
        HybridZonotope
            Outer.

        Raises
        ------
        ModelError
            If R or U does not match the states or the inputs.
        DomainError
            With `check`, if R may leave the domain, or an input its range.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
        >>> round(model.successor({x: (1, 2)}).support([1]), 6)
        1.0
        """
        states, query, names = self._states(R, "R"), query_of(time_limit), self._signature.inputs
        checks = query if check else None
        if U is None:
            return forward_sets(self._system, states, 1, checks, lambda _: "The set R")[1]
        inputs = as_set(U, names, len(names), "U", strict=True)
        return open_loop_successor(self._system, states, inputs, checks)

    def reach(
        self,
        initial: SetLike,
        steps: int,
        *,
        check: bool = True,
        time_limit: float | None = TIME_LIMIT,
    ) -> Tube:
        """The successor of a set, again and again.

        Parameters
        ----------
        initial
            A set of states, `{state: (low, high)}`, or conditions that bound every state.
        steps
            How many steps to take.
        check
            Whether to check that states and inputs stay where the model is valid. If not, what
            leaves the domain's box or an input's range is dropped.
        time_limit
            Seconds for the checks, or None for no limit.

        Returns
        -------
        Tube
            Outer. The tube that `System.compile_for` made the model for has `gap` and `converged`,
            if `initial` is given as it was there. In any other, the errors of the steps add up.

        Raises
        ------
        ModelError
            If `initial` does not match the states, or `steps` is not a count.
        DomainError
            With `check`, if a set before the last may leave the domain, or an input its range.
            Always, if the time of a step lies outside its range in the domain. Its `domain` is one
            that will do, if one was found.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
        >>> round(model.reach({x: (1, 2)}, 2)[2].support([1]), 6)
        0.5
        """
        start, count = self._states(initial, "The initial set"), step_count(steps)
        query = query_of(time_limit)
        simulator = self._simulate and self._simulate(start, count)
        if fit := self._fit_for(initial, count, query):
            bounds = Bounds(*fit.ranges.inputs[:, : count + 1, : start.dim].copy())
            return self._tube(
                fitted_sets(self._system, fit, start, count),
                simulator=simulator,
                bounds=bounds,
                gap=fit.gap[: count + 1].copy(),
                converged=fit.converged,
            )
        stepped = partial(tube_sets, start, count)
        try:
            sets = stepped(self._system, query if check else None)
        except DomainError as error:
            advice = self._advise(initial, count, stepped, query.deadline) if self._advise else None
            text, domain = advice or NO_ADVICE
            advised = DomainError(f"{error} {text}")
            advised.domain = domain
            raise advised from None
        return self._tube(sets, simulator=simulator)

    def _fit_for(self, initial: SetLike, steps: int, query: Query) -> Fit | None:
        """If this is the tube that the model was compiled for, or its beginning."""
        if (fit := self._system.fit) and steps <= fit.ranges.steps:
            with suppress(ModelError, SolverError), enforced(query.deadline.later(LAST_GRACE)):
                return fit if digest_of(self._signature.states, initial) == fit.start else None
        return None

    def _tube(self, sets: list[HybridZonotope], **known: Any) -> Tube:
        names, structures = self._signature.states, [part._structure for part in sets]
        return Tube(structures, names, domain=self._system.box(names), **known)

    def precursor(self, T: SetLike) -> HybridZonotope:
        """Every state of the domain from which T may be reached in one step.

        Parameters
        ----------
        T
            A set of states, `{state: (low, high)}` or a condition. It may be unbounded, and may
            leave states out.

        Returns
        -------
        HybridZonotope
            Outer: a state of the domain outside it cannot reach T, and one inside it need not.

        Raises
        ------
        ModelError
            If T does not match the states.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
        >>> round(model.precursor({x: (0, 1)}).support([1]), 4)
        2.0
        """
        return self.backward(T, 1)[1]

    def backward(self, T: SetLike, steps: int) -> Tube:
        """The precursor of a set, again and again.

        Parameters
        ----------
        T
            A set of states, `{state: (low, high)}` or a condition. It may be unbounded, and may
            leave states out.
        steps
            How many steps to go back.

        Returns
        -------
        Tube
            Outer: `tube[k]` holds every state from which T may be reached in k steps, for some
            inputs and disturbances, along a path within the domain.

        Raises
        ------
        ModelError
            If T does not match the states, or `steps` is not a count.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
        >>> round(model.backward({x: (0, 0.5)}, 2)[2].support([1]), 4)
        2.0
        """
        names, system = self._signature.states, self._system
        target = as_set(
            T, names, len(names), "The target", lambda: system.reachable_box, strict=True
        )
        return self._tube(backward_sets(system, target.rename(names), step_count(steps)))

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
        >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
        >>> model.save("model.npz")
        >>> sr.load("model.npz").phi.names
        ('x', 'x⁺')
        """
        hooks.write(self, path)

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        states, psi = self._signature.states, self.psi
        errors = ", ".join(
            f"{name}: {error:.3g}"
            for name, error in zip(states[:12], self._system.errors, strict=False)
        )
        headline = f"Model with Ψ̄ of ng={psi.ng}, nb={psi.nb}, nc={psi.nc}; proven errors {errors}"
        headline += ", …" * (len(states) > 12)
        return headline, [HEADING, *(leaf._row() for leaf in self.leaves)] if self.leaves else []
