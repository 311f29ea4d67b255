"""Checks on the options that users pass to the algorithms."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from symreach.algorithms.limits import Limits
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.common.labels import by_name, names_any
from symreach.common.ranges import read_number
from symreach.errors import ModelError
from symreach.model.problem import Problem, names_of
from symreach.sets.arguments import whole_number

MOST_STEPS = 100_000


def amount(value: Any, what: str, *, zero: bool = False) -> float:
    number = float(read_number(value, what))
    if number < 0 or not (number or zero):
        raise ModelError(f"{what} must be {'at least 0' if zero else 'positive'}, not {value!r}.")
    return number


def per_row(value: Any, names: tuple[str, ...], what: str, *, zero: bool = False) -> Array:
    """One number for all rows, a list, or labelled input."""
    if (named := by_name(value, names, what)) is not None:
        value = list(named.values())
    entries = (
        list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * len(names)
    )
    if len(entries) != len(names):
        raise ModelError(f"{what} has {len(entries)} entries, but there are {len(names)} rows.")
    return np.array([amount(entry, what, zero=zero) for entry in entries])


def absolute_tolerances(atol: Any, problem: Problem) -> Array:
    """For each state, then each output; NaN for the default, which outputs may be left to."""
    states, outputs = problem.signature.states, names_of(problem.outputs)
    names, result = (*states, *outputs), np.full(len(states) + len(outputs), np.nan)
    if atol is None:
        return result
    if isinstance(atol, Mapping) or names_any(atol, names):
        given = (*states, *(name for name in outputs if names_any(atol, [name])))
    else:
        given = states if np.shape(atol) == (len(states),) else names
    result[list(map(names.index, given))] = per_row(atol, given, "atol", zero=True)
    return result


def search_limits(
    time_limit: Any, memory_limit: Any, workers: Any, executor: Any, progress: Any, seed: Any
) -> Limits:
    memory = np.inf if memory_limit is None else amount(memory_limit, "memory_limit")
    return Limits(
        Deadline(time_limit), memory, workers, executor, progress, whole_number(seed, "seed", 0)
    )


def step_count(steps: Any) -> int:
    if (count := whole_number(steps, "steps", 0)) > MOST_STEPS:
        raise ModelError(f"steps is {count:,}, and the limit is {MOST_STEPS:,}.")
    return count


def horizon_of(steps: Any) -> float:
    """A count, or infinity."""
    endless = isinstance(steps, numbers.Number) and steps == math.inf
    return math.inf if endless else step_count(steps)
