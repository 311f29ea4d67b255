"""Checks that sets stay where a compiled system is valid. Each raises a `DomainError` if not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.sets import Successor
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array, axis_directions
from symreach.errors import DomainError, SolverError
from symreach.kernel.edges import edge_tolerance
from symreach.program.affine import Rows
from symreach.sets import Bounds, HybridZonotope, matrices
from symreach.sets.base import bounds_from
from symreach.sets.lazy import LazySet, Plain, Query


def check_steps(
    system: CompiledSystem,
    sets: Sequence[LazySet],
    iteration: Iteration,
    done: int,
    subject: Callable[[int], str],
    query: Query,
) -> None:
    """That these sets, of the steps from `done` on, lie in the domain and keep the law in range."""
    count = len(sets)
    in_box, in_range = np.zeros((2, count), dtype=bool)
    if done + count > 1 and iteration.is_searched:
        in_box, in_range = _proven_at_once(system, iteration, done, count, query.share(0.5))
    names = tuple(system.signature.variables[i] for i in system.unsure)
    for k, states in enumerate(sets):
        check_states(system, states, subject(k), query, in_box=in_box[k])
        if system.law and names and not in_range[k]:
            law = system.law.showing(system.unsure.tolist())
            inputs = Successor(Iteration(law, np.arange(states.dim), states), 1)
            what = f"On {subject(k).replace('The', 'the')}, the control law"
            _check_in_box(inputs, names, system.box(names), what, "range", query)


def check_states(
    system: CompiledSystem, states: LazySet, subject: str, query: Query, *, in_box: bool = False
) -> None:
    names = system.signature.states
    if not in_box:
        _check_in_box(states, names, system.box(names), subject, "domain", query)
    if _is_box(system.domain):
        return
    shown = HybridZonotope._of(states, None).project(range(len(names)))
    try:
        inside = any(
            shown.is_subset(domain, time_limit=query.deadline.remaining)
            for domain in _domains(system)
        )
    except SolverError as error:
        raise DomainError(f"{subject} could not be shown to lie in the domain. {error}") from None
    if not inside:
        raise DomainError(
            f"{subject} leaves the domain, though not its bounding box: "
            f"{_spans(shown, names)}. Widen the domain."
        )


def check_inputs(system: CompiledSystem, inputs: HybridZonotope, query: Query) -> None:
    """That each is in its range, and that one which has only some values takes no others."""
    pipeline, names = system.dynamics, system.signature.inputs
    _check_in_box(inputs._structure, names, system.box(names), "The set U", "range", query)
    places = system.signature.indices(names).tolist()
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


def _proven_at_once(
    system: CompiledSystem, iteration: Iteration, done: int, count: int, query: Query
) -> tuple[Array, Array]:
    """Which sets one search shows to lie in the domain's box, and to keep the law in range."""
    states, paths = system.signature.states, iteration.paths(query)
    # The stages that limit the law's inputs follow its own, and take those as arguments.
    first = len(system.law.stages) if system.law else 0
    limited = iteration.pipeline.stages[first : first + len(system.unsure)]
    parts = [
        paths.along(np.eye(len(states), len(iteration.state_inputs))),
        *(stage.args for stage in limited),
    ]
    errors = [np.zeros(len(states)), *(iteration.pipeline.slack(rows) for rows in parts[1:])]
    rows = Rows(
        matrices.above([own.matrix for own in parts]),
        np.concatenate([own.constant for own in parts]),
        error=np.concatenate(errors),
    )
    lower, upper = system.box((*states, *(system.signature.variables[i] for i in system.unsure)))
    spare = edge_tolerance(lower, upper)
    kept = paths.keeps(rows, done + count, Interval(lower - spare, upper + spare), query)[done:]
    in_box, in_range = (np.asarray(own.all(axis=1)) for own in np.hsplit(kept, [len(states)]))
    return in_box, in_range


def _domains(system: CompiledSystem) -> Iterator[HybridZonotope]:
    """As it is, then with the tolerance of its edges, which a set that is flat needs."""
    yield (domain := HybridZonotope._of(system.domain, None))
    spare = edge_tolerance(*system.box(system.signature.states))
    yield domain + Bounds(-spare, spare)


def _is_box(structure: LazySet) -> bool:
    if not isinstance(structure, Plain) or any(structure.sizes[1:]):
        return False
    return bool((np.bincount(structure.matrices.G.indices, minlength=1) <= 1).all())


def _spans(states: HybridZonotope, names: tuple[str, ...]) -> str:
    return ", ".join(
        f"{n} spans [{a:.6g}, {b:.6g}]" for n, a, b in zip(names, *states.bounds(), strict=True)
    )


def _check_in_box(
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
            + ("Widen it." if limit == "domain" else "Widen that range, or saturate the input.")
        )
