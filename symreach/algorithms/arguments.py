"""Checks on the options of compile, reach and verify."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.hybrid_zonotope.translate import PRODUCTS, MeshOptions
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.common.labels import by_name, names_any
from symreach.common.ranges import read_number
from symreach.errors import ModelError
from symreach.model.problem import Problem, names_of
from symreach.sets.arguments import whole_number

TIME_LIMIT = 60.0
MEMORY_LIMIT = 2**30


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


def mesh_options(
    names: tuple[str, ...], tol: Any, cells: Any, error: Any, products: Any
) -> MeshOptions:
    if tol is not None and cells is not None:
        raise ModelError("Give either tol or cells, not both.")
    if error not in ("cell", "uniform"):
        raise ModelError(f"error must be 'cell' or 'uniform', not {error!r}.")
    if products not in tuple(PRODUCTS):
        raise ModelError(
            f"products must be one of {', '.join(map(repr, PRODUCTS))}, not {products!r}."
        )
    tolerances = None if tol is None else per_row(tol, names, "tol")
    return MeshOptions(
        tolerances,
        None if cells is None else whole_number(cells, "cells", 1),
        error == "uniform",
        products,
    )


def search_limits(
    time_limit: Any, memory_limit: Any, workers: Any, executor: Any, progress: Any, seed: Any
) -> Limits:
    memory = np.inf if memory_limit is None else amount(memory_limit, "memory_limit")
    return Limits(
        Deadline(time_limit), memory, workers, executor, progress, whole_number(seed, "seed", 0)
    )
