"""Checks on what users pass to sets, with errors that give the shapes."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.common.labels import in_order
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.kernel.tolerances import tolerance
from symreach.sets.lazy import Query
from symreach.sets.matrices import Matrices, beside, zeros
from symreach.solve import SOLVERS

Names = tuple[str, ...] | None


def numbers_of(value: Any, what: str, *, infinite: bool = False) -> Array:
    """A fresh float array of real numbers."""
    try:
        array = np.array(value.toarray() if sparse.issparse(value) else value)
        if array.dtype.kind not in "biufO" or any(
            isinstance(x, str) for x in array[array.dtype == object].flat
        ):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be an array of real numbers, not {value!r:.80}.") from None
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ModelError(f"{what} holds NaN or an infinite value; it must be finite.")
    return array


def vector(value: Any, what: str, length: int | None = None, *, infinite: bool = False) -> Array:
    """From a flat list, a row or a column."""
    array = numbers_of([] if value is None else value, what, infinite=infinite)
    if sum(side != 1 for side in array.shape) > 1 and array.size:
        raise ModelError(f"{what} must be a vector, but its shape is {array.shape}.")
    if length is not None and array.size != length:
        raise ModelError(f"{what} has {array.size} entries, but {length} are needed.")
    return array.ravel()


def matrix(value: Any, what: str, columns: int, names: Names) -> Array:
    """Dense, with `columns` columns, which may be labelled; a flat list is one row."""
    array = np.atleast_2d(numbers_of(in_order(value, names, what), what))
    if array.ndim != 2 or array.shape[1] != columns:
        raise ModelError(f"{what} has shape {array.shape}, but the set has dimension {columns}.")
    return array


def block(value: Any, what: str, rows: int, because: str) -> Any:
    """Sparse, with `rows` rows; None if it is absent."""
    if sparse.issparse(value) and value.ndim == 2:
        numbers_of(value.tocoo().data, what)
        result = sparse.csr_array(value, dtype=float, copy=True)
        result.sum_duplicates()
    else:
        array = numbers_of([] if value is None else value, what)
        if array.ndim > 2:
            raise ModelError(f"{what} must be a matrix, but its shape is {array.shape}.")
        flat = array.reshape(1, -1) if rows == 1 else array.reshape(-1, 1)
        result = sparse.csr_array(array if array.ndim == 2 else flat)
    if 0 in result.shape:
        return None
    if result.shape[0] != rows:
        raise ModelError(f"{what} has shape {result.shape}, but {because} has {rows} entries.")
    return result


def assemble(Gc: Any, Gb: Any, c: Any, Ac: Any, Ab: Any, b: Any) -> Matrices:
    centre, values = vector(c, "c"), vector(b, "b")
    if not len(centre):
        raise ModelError("c is empty, but a set needs at least one dimension.")
    generators, constraints = [], []
    for kind, G, A in (("c", Gc, Ac), ("b", Gb, Ab)):
        G, A = block(G, f"G{kind}", len(centre), "c"), block(A, f"A{kind}", len(values), "b")
        if G is not None and A is not None and G.shape[1] != A.shape[1]:
            raise ModelError(
                f"G{kind} has shape {G.shape} and A{kind} has shape {A.shape}, but each needs one "
                "column for each factor."
            )
        width = max(0 if M is None else M.shape[1] for M in (G, A))
        generators.append(zeros(len(centre), width) if G is None else G)
        constraints.append(zeros(len(values), width) if A is None else A)
    binary = np.repeat([False, True], [G.shape[1] for G in generators])
    drift = tolerance(0 * centre, centre) * binary.any()  # a union's centre is a rounded sum
    return Matrices(beside(generators), centre, beside(constraints), values, binary, drift)


def names_of(names: Iterable[Any] | None, dim: int) -> Names:
    if names is None:
        return None
    texts = tuple(map(name_of, [names] if isinstance(names, str) else names))
    if len(texts) != dim or len(set(texts)) != dim:
        raise ModelError(f"A set of dimension {dim} needs {dim} different names, not {texts}.")
    return texts


def indices_of(coordinates: Any, names: Sequence[str] | None, dim: int) -> list[int]:
    """Coordinates given by index, name or symbol."""
    if isinstance(coordinates, slice):
        return list(range(dim)[coordinates])
    if isinstance(coordinates, str) or not isinstance(coordinates, Iterable):
        coordinates = [coordinates]
    indices = []
    for key in coordinates:
        if isinstance(key, numbers.Integral) and -dim <= int(key) < dim:
            indices.append(int(key) % dim)
        elif names and name_of(key) in names:
            indices.append(names.index(name_of(key)))
        else:
            known = f", or one of {', '.join(names)}" if names else ""
            raise ModelError(f"There is no coordinate {key!r}. Give an index below {dim}{known}.")
    if not indices:
        raise ModelError("At least one coordinate is needed.")
    return indices


def whole_number(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def query_of(time_limit: float | None, solver: str = "auto") -> Query:
    if solver not in SOLVERS:
        raise ModelError(f"solver must be one of {', '.join(map(repr, SOLVERS))}, not {solver!r}.")
    return Query(Deadline(time_limit), solver)
