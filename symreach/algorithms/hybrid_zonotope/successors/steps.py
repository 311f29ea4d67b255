"""The identities that step a set through a compiled system, forwards and backwards."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.precursors import recognised
from symreach.algorithms.hybrid_zonotope.successors.sets import Successor
from symreach.algorithms.hybrid_zonotope.successors.tightened import (
    Fit,
    TightenedIteration,
    TightenedSuccessor,
)
from symreach.algorithms.hybrid_zonotope.successors.validity import (
    check_inputs,
    check_states,
    check_steps,
)
from symreach.errors import DomainError
from symreach.sets import HybridZonotope
from symreach.sets.lazy import Query


def open_loop_successor(
    system: CompiledSystem, states: HybridZonotope, inputs: HybridZonotope, check: Query | None
) -> HybridZonotope:
    """Theorem 1: [0 0 I](Ψ̄ ∩ (R × U)). Without a `check`, what is out of range is dropped."""
    signature = system.signature
    if check:
        check_states(system, states._structure, "The set R", check)
        check_inputs(system, inputs, check)
    else:
        states = states & HybridZonotope._of(system.domain, None)
        inputs = inputs & HybridZonotope._of(system.box_set(signature.inputs)._structure, None)
    given = signature.indices((*signature.states, *signature.inputs))
    update = system.dynamics.showing(range(states.dim))
    iteration = Iteration(update, given, states.product(inputs)._structure)
    return HybridZonotope._of(Successor(iteration, 1), signature.states)


def forward_sets(
    system: CompiledSystem,
    start: HybridZonotope,
    count: int,
    check: Query | None,
    subject: Callable[[int], str],
) -> list[HybridZonotope]:
    """Theorem 3, so many times: [0 I](Φ̄ ∩ R). `subject` names the set of a step, for errors."""
    first = system.with_parameters(start)._structure
    loop = system.loop if check else system.fenced_loop
    if type(first) is Successor and first.iteration.pipeline is loop:
        iteration, done = first.iteration, first.count
    else:
        iteration, done = Iteration(loop, np.arange(first.dim), first), 0
    later = [Successor(iteration, done + k) for k in range(1, count + 1)]
    if check and count:
        check_steps(system, [first, *later[:-1]], iteration, done, subject, check)
    return [start, *map(system.without_parameters, later)]


def tube_sets(
    start: HybridZonotope, count: int, system: CompiledSystem, check: Query | None
) -> list[HybridZonotope]:
    """`forward_sets` from time 0."""
    if (horizon := system.horizon) is not None and count > horizon:
        raise DomainError(
            f"At step {horizon}, the time is outside its range in the domain, which "
            f"allows {horizon} steps and not {count}. Widen that range, from 0."
        )
    return forward_sets(system, start, count, check, lambda k: f"The set at step {k}")


def fitted_sets(
    system: CompiledSystem, fit: Fit, start: HybridZonotope, count: int
) -> list[HybridZonotope]:
    """Theorem 3 again, from the start that the model was compiled for. It needs no check."""
    first = system.with_parameters(start)._structure
    iteration = TightenedIteration(system.loop, np.arange(first.dim), first, fit.ranges)
    later = [TightenedSuccessor(iteration, k) for k in range(1, count + 1)]
    return [start, *map(system.without_parameters, later)]


def backward_sets(
    system: CompiledSystem, target: HybridZonotope, count: int
) -> list[HybridZonotope]:
    """So many times: [I 0](Φ̄ ∩_[0 I] T)."""
    names = system.signature.augmented
    update, n = system.graph(system.loop, names, names), len(names)
    sets, current = [target], system.with_parameters(target)
    for _ in range(count):
        current = update.intersect(current, np.eye(2 * n)[n:]).project(range(n))
        current = HybridZonotope._of(recognised(current._structure), names)
        sets.append(system.without_parameters(current._structure))
    return sets
