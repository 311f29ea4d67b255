"""A system compiled over a domain, and the identities that step sets through it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.precursors import recognised
from symreach.algorithms.hybrid_zonotope.successors.sets import Graph, Successor
from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.display import Summarised
from symreach.common.labelled import labelled
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.errors import DomainError, ModelError, SolverError
from symreach.kernel.edges import edge_tolerance
from symreach.model.signature import Signature
from symreach.results.leaf import HEADING, Leaf, leaves_of
from symreach.results.tube import Simulator, Tube
from symreach.sets import Bounds, HybridZonotope, as_set, matrices
from symreach.sets.arguments import query_of, whole_number
from symreach.sets.base import TIME_LIMIT, bounds_from
from symreach.sets.hybrid_zonotope import SetLike
from symreach.sets.lazy import LazySet, Plain, Query

MOST_STEPS = 100_000


def step_count(steps: Any) -> int:
    if (count := whole_number(steps, "steps", 0)) > MOST_STEPS:
        raise ModelError(f"steps is {count:,}, and the limit is {MOST_STEPS:,}.")
    return count


@dataclass(frozen=True, eq=False, repr=False)
class Model(Summarised):
    """A system compiled over a domain. `System.compile` and `load` make one.

    Its sets `psi`, `theta` and `phi` are outer, with disturbances and uncertain parameters
    projected out.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
    >>> model.phi.names, [2, 1] in model.phi
    (('x', 'x⁺'), True)
    """

    _signature: Signature
    _dynamics: Pipeline  # from every variable to the next states and parameters
    _law: Pipeline | None  # from the variables that have no law to every variable
    _domain: LazySet
    _errors: Array
    _unsure: Array  # the controlled inputs whose law may leave their range
    _simulate: Callable[[HybridZonotope, int], Simulator] | None = None
    _horizon: int | None = None  # the most steps whose times lie in the domain

    @property
    def error(self) -> Array:
        """For each state: away from jumps, no point of `psi` is farther from the true update.

        The array also takes a state's symbol or name as its index.
        """
        return labelled(self._errors, self._signature.states)

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        """A `Leaf` for each function on a mesh: those of the dynamics, then those of the law."""
        return (*leaves_of(self._dynamics), *(leaves_of(self._law) if self._law else ()))

    @cached_property
    def _loop(self) -> Pipeline:
        """Theorem 2: Ψ̄ ∩ Θ, with each input that has a law substituted rather than constrained."""
        if self._law is None:
            return self._dynamics
        lower, upper = self._dynamics.lower[self._unsure], self._dynamics.upper[self._unsure]
        return self._law.limiting(self._unsure.tolist(), lower, upper).then(self._dynamics)

    @cached_property
    def _fenced_loop(self) -> Pipeline:
        """For sets that are not checked: it drops what lies outside the domain's box, as Φ̄ does."""
        states, loop = range(self._domain.dim), self._loop
        fenced = loop.with_inputs_shown(states).limiting(states, *self._box(self._signature.states))
        return replace(fenced, outputs=loop.outputs)

    def _graph(
        self, pipeline: Pipeline, shown: tuple[str, ...], updated: tuple[str, ...]
    ) -> HybridZonotope:
        pipeline = pipeline.showing(range(len(updated))).with_inputs_shown(
            self._signature.indices(shown).tolist()
        )
        return self._over_domain(pipeline, (*shown, *(f"{name}⁺" for name in updated)))

    def _over_domain(self, pipeline: Pipeline, names: tuple[str, ...]) -> HybridZonotope:
        return HybridZonotope._of(
            Graph(Iteration(pipeline, np.arange(self._domain.dim), self._domain)), names
        )

    def _needs_law(self, what: str) -> Pipeline:
        if self._law is None:
            raise ModelError(
                f"{what} needs a control law. Give System one with control=, or use psi."
            )
        return self._law

    @cached_property
    def psi(self) -> HybridZonotope:
        """Ψ̄, over (x, u, x⁺); outer: it holds every transition of the open loop."""
        states = self._signature.states
        return self._graph(self._dynamics, (*states, *self._signature.inputs), states)

    @cached_property
    def theta(self) -> HybridZonotope:
        """Θ, over (x, u); outer: it holds every input that the law may give.

        Raises
        ------
        ModelError
            If the system has no control law.
        """
        names = (*self._signature.states, *self._signature.inputs)
        return self._over_domain(
            self._needs_law("theta").showing(self._signature.indices(names).tolist()), names
        )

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
        return self._graph(self._loop, self._signature.states, self._signature.states)

    def _box(self, names: tuple[str, ...]) -> Bounds:
        places = self._signature.indices(names)
        return Bounds(self._dynamics.lower[places], self._dynamics.upper[places])

    def _states(self, thing: Any, what: str) -> HybridZonotope:
        names = self._signature.states
        return as_set(thing, names, len(names), what, strict=True).rename(names)

    @cached_property
    def _reachable_box(self) -> Bounds:
        """Around the domain and its successors: no other part of a target matters."""
        states = self._signature.states
        after = self._graph(self._loop, states, states).project(slice(len(states), None))._frame()
        before = self._box(states)
        return Bounds(np.minimum(before.lower, after.lower), np.maximum(before.upper, after.upper))

    def _check_values(self, inputs: HybridZonotope, query: Query) -> None:
        """That each input which has only some values takes no others."""
        pipeline, names = self._dynamics, self._signature.inputs
        places = self._signature.indices(names).tolist()
        for stage in (stage for stage in pipeline.stages if not stage.width):
            if (variable := int(pipeline.plain_inputs(stage.args)[0])) not in places:
                continue
            i, (low, high) = places.index(variable), stage.vertices[..., 0].T
            spare = edge_tolerance(low.min(), high.max())
            for piece in inputs.project([i])._pieces(query):
                top, bottom = (end.bound for end in piece.extremes(axis_directions(1)))
                if not ((low - spare <= -bottom) & (top <= high + spare)).any():
                    raise DomainError(
                        f"The set U gives {names[i]} other values than those it was declared with: "
                        f"it needs [{-bottom:.6g}, {top:.6g}]."
                    )

    def _with_parameters(self, states: HybridZonotope) -> HybridZonotope:
        if not (names := self._signature.parameters):
            return states
        return states.product(HybridZonotope._of(Plain(matrices.box(*self._box(names))), names))

    def _without_parameters(self, structure: LazySet) -> HybridZonotope:
        return HybridZonotope._of(structure, self._signature.augmented).project(
            self._signature.states
        )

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
        states, query, signature = self._states(R, "R"), query_of(time_limit), self._signature
        if U is None:
            return self._steps(states, 1, check, query, lambda _: "The set R")[1]
        inputs = as_set(U, signature.inputs, len(signature.inputs), "U", strict=True)
        if check:
            self._check_states(states._structure, "The set R", query)
            _check(
                inputs._structure,
                signature.inputs,
                self._box(signature.inputs),
                "The set U",
                "range",
                query,
            )
            self._check_values(inputs, query)
        else:
            states = states & HybridZonotope._of(self._domain, None)
            inputs = inputs & HybridZonotope._of(
                Plain(matrices.box(*self._box(signature.inputs))), None
            )
        augmented = signature.indices((*signature.states, *signature.inputs))
        iteration = Iteration(
            self._dynamics.showing(range(states.dim)), augmented, states.product(inputs)._structure
        )
        return HybridZonotope._of(Successor(iteration, 1), signature.states)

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
            Outer. The errors of the steps add up; `System.reach` says how tight its result is.

        Raises
        ------
        ModelError
            If `initial` does not match the states, or `steps` is not a count.
        DomainError
            With `check`, if a set before the last may leave the domain, or an input its range.
            Always, if the time of a step lies outside its range in the domain.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: x / 2}).compile({x: (-4, 4)})
        >>> round(model.reach({x: (1, 2)}, 2)[2].support([1]), 6)
        0.5
        """
        start, count = self._states(initial, "The initial set"), step_count(steps)
        if self._horizon is not None and count > self._horizon:
            raise DomainError(
                f"At step {self._horizon}, the time is outside its range in the domain, which "
                f"allows {self._horizon} steps and not {count}. Widen that range, from 0."
            )
        sets = self._steps(
            start, count, check, query_of(time_limit), lambda k: f"The set at step {k}"
        )
        names = self._signature.states
        simulator = self._simulate and self._simulate(start, count)
        return Tube(
            [part._structure for part in sets], names, domain=self._box(names), simulator=simulator
        )

    def _steps(
        self,
        start: HybridZonotope,
        count: int,
        check: bool,
        query: Query,
        where: Callable[[int], str],
    ) -> list[HybridZonotope]:
        first = self._with_parameters(start)._structure
        augmented, loop = np.arange(first.dim), self._loop if check else self._fenced_loop
        if type(first) is Successor and first.iteration.pipeline is loop:
            iteration, done = first.iteration, first.count
        else:
            iteration, done = Iteration(loop, augmented, first), 0
        sets = [first, *(Successor(iteration, done + k) for k in range(1, count + 1))]
        in_box, in_range = np.zeros((2, count + 1), dtype=bool)
        if check and count and done + count > 1 and iteration.is_searched:
            in_box, in_range = self._proven(iteration, done, count, query.share(0.5))
        for k, states in enumerate(sets[:-1] if check else []):
            self._check_states(states, where(k), query, in_box=in_box[k])
            if self._law and len(self._unsure) and not in_range[k]:
                names = tuple(self._signature.variables[i] for i in self._unsure)
                inputs = Successor(
                    Iteration(self._law.showing(self._unsure.tolist()), augmented, states), 1
                )
                _check(
                    inputs,
                    names,
                    self._box(names),
                    f"On {where(k).replace('The', 'the')}, the control law",
                    "range",
                    query,
                )
        return [start, *map(self._without_parameters, sets[1:])]

    def _proven(
        self, iteration: Iteration, done: int, count: int, query: Query
    ) -> tuple[Array, Array]:
        """Which sets one search shows to lie in the domain's box, and to keep the law in range."""
        loop, states, limited = iteration.pipeline, self._signature.states, len(self._unsure)
        # The stages that limit the law's inputs follow its own, and take those as arguments.
        after = loop.stages[len(self._law.stages) :] if self._law else ()
        later = sum(len(stage.args) for stage in after)
        probes = np.eye(later + len(loop.outputs))
        weights = np.vstack([probes[later : later + len(states)], probes[:limited]])
        lower, upper = self._box((*states, *(self._signature.variables[i] for i in self._unsure)))
        spare = edge_tolerance(lower, upper)
        steps = np.arange(max(done, 1), done + count + bool(limited))
        found = iteration.search(steps, weights, query, np.r_[upper + spare, spare - lower])
        met = np.zeros((done + count + 2, len(weights)), dtype=bool)
        met[steps] = found.met.reshape(len(steps), 2, -1).all(axis=1)
        in_box, in_range = (np.asarray(m.all(axis=1)) for m in np.hsplit(met, [len(states)]))
        return in_box[done:], in_range[done + 1 :]

    def _domains(self) -> Iterator[HybridZonotope]:
        """As it is, then with the tolerance of its edges, which a set that is flat needs."""
        yield (domain := HybridZonotope._of(self._domain, None))
        spare = edge_tolerance(*self._box(self._signature.states))
        yield domain + Bounds(-spare, spare)

    def _check_states(
        self, states: LazySet, where: str, query: Query, *, in_box: bool = False
    ) -> None:
        names = self._signature.states
        if not in_box:
            _check(states, names, self._box(names), where, "domain", query)
        if not _is_box(self._domain):
            shown = HybridZonotope._of(states, None).project(range(len(names)))
            try:
                inside = any(
                    shown.is_subset(domain, time_limit=query.deadline.remaining)
                    for domain in self._domains()
                )
            except SolverError as error:
                raise DomainError(
                    f"{where} could not be shown to lie in the domain. {error}"
                ) from None
            if not inside:
                raise DomainError(
                    f"{where} leaves the domain, though not its bounding box: "
                    f"{_spans(shown, names)}. Widen the domain."
                )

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
        names, augmented = self._signature.states, self._signature.augmented
        target = as_set(
            T, names, len(names), "The target", lambda: self._reachable_box, strict=True
        )
        target = target.rename(names)
        update, n = self._graph(self._loop, augmented, augmented), len(augmented)
        sets, current = [target._structure], self._with_parameters(target)
        for _ in range(step_count(steps)):
            current = update.intersect(current, np.eye(2 * n)[n:]).project(range(n))
            current = HybridZonotope._of(recognised(current._structure), augmented)
            sets.append(self._without_parameters(current._structure)._structure)
        return Tube(sets, self._signature.states, domain=self._box(self._signature.states))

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
            f"{name}: {error:.3g}" for name, error in zip(states[:12], self._errors, strict=False)
        )
        headline = f"Model with Ψ̄ of ng={psi.ng}, nb={psi.nb}, nc={psi.nc}; proven errors {errors}"
        headline += ", …" * (len(states) > 12)
        return headline, [HEADING, *(leaf._row() for leaf in self.leaves)] if self.leaves else []


def _is_box(structure: LazySet) -> bool:
    if not isinstance(structure, Plain) or any(structure.sizes[1:]):
        return False
    return bool((np.bincount(structure.matrices.G.indices, minlength=1) <= 1).all())


def _spans(states: HybridZonotope, names: tuple[str, ...]) -> str:
    return ", ".join(
        f"{n} spans [{a:.6g}, {b:.6g}]" for n, a, b in zip(names, *states.bounds(), strict=True)
    )


def _check(
    structure: LazySet,
    names: tuple[str, ...],
    box: Bounds,
    subject: str,
    limit: str,
    query: Query,
) -> None:
    """That the first coordinates of a set lie in a box."""
    lower, upper = box
    spare = edge_tolerance(lower, upper)
    directions = axis_directions(len(names)) @ np.eye(len(names), structure.dim)
    enough = np.r_[upper + spare, spare - lower]
    if isinstance(structure, Successor):
        values, settled = structure.support(directions, query, enough)
    else:
        values, settled = structure.support(directions, query)
    beyond = np.flatnonzero((values > enough).reshape(2, -1).any(axis=0))
    if len(beyond):
        i, (low, high) = beyond[0], bounds_from(values)
        raise DomainError(
            f"{subject} {'leaves' if settled else 'may leave'} the {limit} of {names[i]}, "
            f"[{lower[i]:.6g}, {upper[i]:.6g}]: it needs [{low[i]:.6g}, {high[i]:.6g}]. "
            f"Widen that {limit}"
            + (
                ", or use System.reach, which needs none."
                if limit == "domain"
                else ", or saturate the input."
            )
        )
